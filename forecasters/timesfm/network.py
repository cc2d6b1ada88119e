"""Run TimesFM's forward pass at one fixed shape, so that JAX compiles it once.

On a CPU a batch goes through the transformer in groups of rows, and empty groups are skipped. A
smaller shape for a smaller batch would round differently, so live would not equal replay.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from numpy.typing import NDArray
from timesfm.flax import util

from forecasters.batched import root_mean_square
from forecasters.protocol import Floats
from forecasters.timesfm.forecaster import PATCH

GROUPS = 4
"""With more, a part-filled batch is quicker and a full one slower."""
_FIRST_DECILE, _MEDIAN = 1, 5
"""The package's output 0 is the mean."""


class Output(NamedTuple):
    embedding: NDArray[np.float32]
    scale: float
    """This is the context's root mean square, which is the unit of a head's outputs."""
    deciles: Floats
    """These are the first five deciles of the return of each bar ahead."""


class Network:
    def __init__(self, module: Any, window: int, batch: int) -> None:
        self.shape = (batch, -(-window // PATCH) * PATCH)
        self.group = -(-batch // GROUPS) if jax.default_backend() == "cpu" else batch
        self.compilations = 0
        graph, self._weights = nnx.split(module)

        def forward(weights: Any, values: Any, masks: Any, groups: Any) -> Any:
            self.compilations += 1
            with jax.default_matmul_precision("highest"):  # A GPU would round to ten bits.
                return _forward(nnx.merge(graph, weights), values, masks, self.group, groups)

        self._forward = jax.jit(forward)

    def run(self, contexts: Sequence[Floats]) -> list[Output]:
        """Run up to one batch. Short contexts and spare rows are padded. No row affects another."""
        shape = (-(-self.shape[0] // self.group) * self.group, self.shape[1])
        values, masks = np.zeros(shape, np.float32), np.zeros(shape, bool)
        scales = [root_mean_square(context) for context in contexts]
        for row, (context, scale) in enumerate(zip(contexts, scales, strict=True)):
            # The package takes a deviation under 1e-6 for flat, which small returns can have.
            values[row, -len(context) :] = context / (scale or 1.0)
            masks[row, : -len(context)] = True
        groups = -(-len(contexts) // self.group)
        embeddings, deciles = map(np.asarray, self._forward(self._weights, values, masks, groups))
        return [
            Output(embeddings[row], scale, scale * deciles[row].astype(np.float64))
            for row, scale in enumerate(scales)
        ]


def _forward(module: Any, values: Any, masks: Any, size: int, groups: Any) -> tuple[Any, Any]:
    """Return the embedding and the deciles of the last patch.

    The package's `forecast` hides the embedding, and projects every patch. These deciles equal its
    own with the continuous quantile head and quantile crossing fixed, and without flip invariance,
    which would erase skew.
    """
    patches = embed_patches(module, values, masks, size, groups)
    (embedding, mean, deviation), batch = (array[:, -1] for array in patches), len(values)
    median = module.output_projection_point(embedding).reshape(batch, module.o, -1)[..., [_MEDIAN]]
    spread = module.output_projection_quantiles(embedding).reshape(batch, -1, module.q)
    spread = spread[:, : module.o, _FIRST_DECILE : _MEDIAN + 1]
    deciles = jax.lax.cummin(median + spread - spread[..., -1:], axis=2, reverse=True)
    return embedding, util.revin(deciles, mean, deviation, reverse=True)


def embed_patches(
    module: Any, values: Any, masks: Any, size: int, groups: Any
) -> tuple[Any, Any, Any]:
    """Return each patch's embedding, and the mean and deviation of the values up to its end."""
    batch = len(values)
    values, masks = values.reshape(batch, -1, PATCH), masks.reshape(batch, -1, PATCH)
    _, (_, mean, deviation) = util.scan_along_axis(
        lambda so_far, patch: util.update_running_stats(*so_far, *patch),
        (jnp.zeros(batch),) * 3,
        (values, masks),
        axis=1,
    )
    normed = jnp.where(masks, 0.0, util.revin(values, mean, deviation))
    tokens = module.tokenizer(jnp.concatenate([normed, masks.astype(normed.dtype)], axis=-1))
    return _transform(module.stacked_xf, tokens, masks[..., -1], size, groups), mean, deviation


def _transform(stack: Any, tokens: Any, masked: Any, size: int, groups: Any) -> Any:
    """Pass the first `groups` groups of `size` rows through the layers, and skip the others.

    The layers are the outer loop, so that each one's weights are read from memory once.
    """
    graph, layers = nnx.split(stack)
    masked = masked.reshape(-1, size, masked.shape[1])

    def through_layer(grouped: Any, weights: Any) -> tuple[Any, None]:
        def through_group(i: Any, grouped: Any) -> Any:
            return grouped.at[i].set(nnx.merge(graph, weights)(grouped[i], masked[i])[0])

        return jax.lax.fori_loop(0, groups, through_group, grouped), None

    grouped = tokens.reshape(*masked.shape, -1)
    return jax.lax.scan(through_layer, grouped, layers)[0].reshape(tokens.shape)
