"""Goel et al.'s trainable layers against our head, on data up to 2014 alone.

They freeze the transformer, and train the model's own input and output blocks. The output block
can learn from cached embeddings. The input block needs a pass back through the transformer for
every window, so it gets only `--steps` batches.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.markdown import show
from benchmarks.studies import goel, timesfm
from benchmarks.studies.timesfm_network import BATCH, RoundedNetwork, rounded
from forecasters.protocol import tails_of
from forecasters.timesfm import head, training
from forecasters.timesfm.forecaster import CONTEXT, PATCH
from forecasters.timesfm.network import embed_patches
from streams.files.hints import Hints
from streams.files.period import parse_period
from streams.inference.timesfm.examples import embed, split_tape
from streams.inference.timesfm.head_files import read_head
from streams.inference.timesfm.weights import Backbone, load, locate
from tailgauge.settings import Settings

TAILS = tails_of(goel.LEVELS)
WINDOWS_A_STEP = 16
BLOCKS = nnx.Any(nnx.PathContains("tokenizer"), nnx.PathContains("output_projection_point"))


class Sample(NamedTuple):
    """Holds a row for each window, in units of its root mean square."""

    contexts: Any
    embeddings: Any
    outcomes: Any

    def take(self, rows: Any) -> "Sample":
        return Sample(*(array[rows] for array in self))


Forecast = Callable[[Any, Sample], tuple[Any, Any]]
"""Gives a module's quantiles for a sample, by window, patch and level, and what they forecast."""


def samples(tape: Path, backbone: Backbone, cache: Path) -> tuple[Sample, Sample]:
    """Return the windows that the head was trained on, and those that it was validated on."""
    settings, period = Settings(returns="simple"), parse_period(*timesfm.VALIDATED)
    read = settings.read_tape([tape], Hints())
    split = split_tape(read, settings.config(read), period.last, period.first, 1, timesfm.EVERY)
    network, parts = RoundedNetwork(backbone.module, CONTEXT, BATCH), []
    for one in split.series:
        contexts = sliding_window_view(one.returns, CONTEXT)[one.ends - CONTEXT]
        contexts = np.float32(contexts / np.sqrt(np.mean(contexts**2, axis=1, keepdims=True)))
        embeddings = np.concatenate(embed(one, network, backbone.sha256, cache, lambda _: None))
        parts.append((contexts, embeddings, one.outcomes, one.validates))
    *arrays, later = map(np.concatenate, zip(*parts, strict=True))
    return Sample(*arrays).take(~later), Sample(*arrays).take(later)


def quantiles(module: Any, embeddings: Any, mean: Any, deviation: Any) -> Any:
    """As in the paper, outputs that were the next bar's deciles are retrained for our levels."""
    outputs = module.output_projection_point(embeddings)[..., 1 : 1 + len(TAILS)]
    return mean[..., None] + deviation[..., None] * outputs


def from_embeddings(module: Any, sample: Sample) -> tuple[Any, Any]:
    mean, deviation = sample.contexts.mean(axis=1), sample.contexts.std(axis=1)
    return quantiles(module, sample.embeddings, mean, deviation)[:, None], sample.outcomes


def from_contexts(module: Any, sample: Sample) -> tuple[Any, Any]:
    """Every patch forecasts the return after it, so one pass learns from 16 returns."""
    values = sample.contexts
    patches = embed_patches(module, values, jnp.zeros(values.shape, bool), len(values), 1)
    return quantiles(module, *patches), jnp.hstack([values[:, PATCH::PATCH], sample.outcomes])


def pinball(forecasts: Any, outcomes: Any) -> Any:
    excess = forecasts - outcomes[..., None]
    return jnp.maximum(excess, 0.0) - TAILS * excess


class Tuning:
    """Trains a module's blocks with the paper's optimiser, and forecasts with their average."""

    def __init__(self, module: Any, forecast: Forecast) -> None:
        graph, blocks, self._frozen = nnx.split(module, BLOCKS, ...)
        optimiser = training.papers_optimiser()
        self._state = blocks, optimiser.init(blocks), blocks, 0

        def apply(blocks: Any, frozen: Any, sample: Sample) -> tuple[Any, Any]:
            return forecast(nnx.merge(graph, blocks, frozen), sample)

        def step(state: Any, frozen: Any, sample: Sample) -> Any:
            blocks, moments, averaged, steps = state
            slopes = jax.grad(lambda at: pinball(*apply(at, frozen, sample)).mean())(blocks)
            change, moments = optimiser.update(slopes, moments, blocks)
            blocks = optax.apply_updates(blocks, change)
            return blocks, moments, training.average(blocks, averaged, steps), steps + 1

        self._apply, self._step = jax.jit(apply), jax.jit(step)

    def train(self, batches: Iterator[Sample]) -> None:
        for batch in batches:
            self._state = jax.block_until_ready(self._step(self._state, self._frozen, batch))

    def forecasts(self, sample: Sample) -> Any:
        apply = partial(self._apply, self._state[2], self._frozen)
        parts = (sample.take(slice(i, i + 32)) for i in range(0, len(sample.outcomes), 32))
        return np.concatenate([np.asarray(apply(part)[0])[:, -1] for part in parts])


def batches(sample: Sample, size: int, steps: int, seed: int) -> Iterator[Sample]:
    order = np.random.default_rng(seed).permutation(len(sample.outcomes))
    return map(sample.take, np.resize(order, (steps, size)))


def main(weights: str, series: int | None, steps: int) -> None:
    tape, backbone = timesfm.write_panel(series)[1], load(locate(weights))
    with patch(timesfm.LOAD, return_value=backbone):
        folder = timesfm.fine_tune(tape, weights, 1)
    train, validation = samples(tape, backbone, folder / "embeddings")
    module, outcomes = rounded(backbone.module), validation.outcomes

    def scores(forecasts: Any) -> Any:
        return np.mean(pinball(forecasts, outcomes[:, 0]), axis=0)

    ours = -head.apply(read_head(folder).weights, validation.embeddings, TAILS)[0][:, 0]

    def rows() -> Iterator[list[str]]:
        def row(name: str, forecasts: Any) -> list[str]:
            rates = np.mean(outcomes < forecasts, axis=0) / TAILS
            cells = zip(scores(forecasts) / scores(ours), rates, strict=True)
            return [name, *(f"{score:.3f}, {rate:.2f}" for score, rate in cells)]

        yield row("our head", ours)
        tuning, epochs, best = Tuning(module, from_embeddings), [], 0
        while len(epochs) <= best + training.PATIENCE:
            count = len(train.outcomes) // training.BATCH
            tuning.train(batches(train, training.BATCH, count, seed=len(epochs)))
            epochs.append(tuning.forecasts(validation))
            best = int(np.argmin([scores(forecasts).mean() for forecasts in epochs]))
        yield row(f"the output block, at epoch {best + 1} of {len(epochs)}", epochs[best])
        tuning = Tuning(module, from_contexts)
        tuning.train(batches(train, WINDOWS_A_STEP, steps, seed=0))
        name = f"both blocks, after {steps * WINDOWS_A_STEP:,} windows"
        yield row(name, tuning.forecasts(validation))

    title = f"Quantile score over our head's, and A/E, on {len(outcomes):,} validation windows"
    show(title, ["trained", "99%", "97.5%", "95%", "90%"], rows())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400, help="batches that train both blocks")
    timesfm.run(main, parser)
