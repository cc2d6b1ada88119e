"""Train a head on fixed embeddings, an epoch at a time.

The first epoch fits its linear part. Later ones keep that regression, and train the rest with Goel
et al.'s (2025) optimiser.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import NDArray

from forecasters.protocol import Floats
from forecasters.timesfm import head
from forecasters.timesfm.linear_fit import UNITS, linear_heads

BATCH = 128
PATIENCE = 5
DROPOUT = 0.5
"""The paper has none. Without dropout a head memorises its few breaches, and VaR is too small."""
FIRST_RATE, LAST_RATE, DECAY_STEPS = 1e-3, 1e-4, 40_000
LARGEST_GRADIENT = 100.0
LONGEST_AVERAGE = 0.9999


class Examples(NamedTuple):
    embeddings: NDArray[np.float32]
    outcomes: NDArray[np.float32]
    """These are the next returns, divided by the context's RMS. They are NaN past the split."""


class TrainingState(NamedTuple):
    """Holds everything that is needed to resume training after an epoch."""

    weights: head.Weights
    optimiser: Any
    averaged: head.Weights
    steps: Any
    best: head.Weights
    best_epoch: Any
    losses: Any
    """These are the validation losses: before training, then after each epoch."""

    @property
    def epochs(self) -> int:
        return len(self.losses) - 1

    @property
    def stalled(self) -> bool:
        return self.epochs - int(self.best_epoch) >= PATIENCE


def papers_optimiser() -> Any:
    rate = optax.cosine_decay_schedule(FIRST_RATE, DECAY_STEPS, LAST_RATE / FIRST_RATE)
    return optax.chain(optax.clip_by_global_norm(LARGEST_GRADIENT), optax.adam(rate))


def average(weights: Any, averaged: Any, steps: Any) -> Any:
    """Update a moving average. It starts short, or a small tape would never leave its start."""
    decay = jnp.minimum(LONGEST_AVERAGE, (1 + steps) / (10 + steps))
    return optax.incremental_update(weights, averaged, 1.0 - decay)


class Trainer:
    def __init__(self, train: Examples, validation: Examples, tails: Floats) -> None:
        self._tails = tails
        self._first = head.untrained(train.embeddings, train.outcomes.shape[1], len(tails))
        self._train, self._validation = jax.device_put((train, validation))
        self._optimiser = papers_optimiser()
        self._score = jax.jit(lambda weights, examples: self._losses(weights, examples)[0])
        self._descend = jax.jit(self._descend_through)

    def start(self) -> TrainingState:
        first, zero = self._first, np.zeros((), np.int32)
        loss = np.array([float(self._score(first, self._validation))])
        return TrainingState(first, self._optimiser.init(first), first, zero, first, zero, loss)

    def epoch(self, state: TrainingState) -> TrainingState:
        """Train one epoch. Its number seeds the shuffle, so resuming does not change the result."""
        epoch, count = state.epochs + 1, len(self._train.outcomes)
        if epoch == 1:
            weights = averaged = self._best_linear_head()
            optimiser, steps = state.optimiser, state.steps
        else:
            order = np.random.default_rng(epoch).permutation(count)
            batches = np.resize(order, (-(-count // BATCH), BATCH))
            weights, optimiser, averaged, steps = self._descend(state[:4], self._train, batches)
        loss = float(self._score(averaged, self._validation))
        best = state.best, state.best_epoch
        if loss < state.losses[int(state.best_epoch)]:
            best = averaged, np.array(epoch, np.int32)
        losses = np.append(state.losses, loss)
        return TrainingState(weights, optimiser, averaged, steps, *best, losses)

    def _best_linear_head(self) -> head.Weights:
        embeddings, outcomes = map(np.asarray, self._train)
        heads = linear_heads(self._first, embeddings, outcomes, self._tails)
        return min(heads, key=lambda weights: float(self._score(weights, self._validation)))

    def _descend_through(self, start: Any, train: Examples, batches: Any) -> Any:
        def step(carried: Any, rows: Any) -> tuple[Any, None]:
            weights, optimiser, averaged, steps = carried
            batch = Examples(train.embeddings[rows], train.outcomes[rows])
            kept = jax.random.bernoulli(jax.random.key(steps), 1 - DROPOUT, (BATCH, head.HIDDEN))
            kept = (kept / (1 - DROPOUT)).at[:, :UNITS].set(1.0)
            slopes = jax.grad(lambda at: sum(self._losses(at, batch, kept)))(weights)
            for name in ("hidden", "hidden_bias"):
                slopes[name] = slopes[name].at[..., :UNITS].set(0.0)
            change, optimiser = self._optimiser.update(slopes, optimiser, weights)
            weights = optax.apply_updates(weights, change)
            return (weights, optimiser, average(weights, averaged, steps), steps + 1), None

        return jax.lax.scan(step, start, batches)[0]

    def _losses(
        self, weights: head.Weights, examples: Examples, kept: Any = 1.0
    ) -> tuple[Any, Any]:
        """Return the mean pinball loss of VaR, and the mean FZ0 loss of ES given that VaR."""
        hold, tails = jax.lax.stop_gradient, self._tails
        var, es = head.apply(weights, examples.embeddings, tails, jnp, hold, kept)
        known = ~jnp.isnan(examples.outcomes)[..., None]
        excess = -jnp.nan_to_num(examples.outcomes)[..., None] - var
        pinball = jnp.maximum(excess, 0.0) - tails * excess
        fz0 = hold(var + jnp.maximum(excess, 0.0) / tails) / es + jnp.log(es) - 1.0
        return jnp.mean(pinball, where=known), jnp.mean(fz0, where=known)
