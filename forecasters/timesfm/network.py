"""Run TimesFM's forward pass at one fixed shape, so that JAX compiles it once."""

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
        self.compilations = 0
        graph, self._weights = nnx.split(module)

        def forward(weights: Any, values: Any, masks: Any) -> Any:
            self.compilations += 1
            with jax.default_matmul_precision("highest"):  # A GPU would round to ten bits.
                return _forward(nnx.merge(graph, weights), values, masks)

        self._forward = jax.jit(forward)

    def run(self, contexts: Sequence[Floats]) -> list[Output]:
        """Run up to one batch. Short contexts and spare rows are padded. No row affects another."""
        values, masks = np.zeros(self.shape, np.float32), np.zeros(self.shape, bool)
        scales = [root_mean_square(context) for context in contexts]
        for row, (context, scale) in enumerate(zip(contexts, scales, strict=True)):
            # The package takes a deviation under 1e-6 for flat, which small returns can have.
            values[row, -len(context) :] = context / (scale or 1.0)
            masks[row, : -len(context)] = True
        embeddings, deciles = map(np.asarray, self._forward(self._weights, values, masks))
        return [
            Output(embeddings[row], scale, scale * deciles[row].astype(np.float64))
            for row, scale in enumerate(scales)
        ]


def _forward(module: Any, values: Any, masks: Any) -> tuple[Any, Any]:
    """Return the embedding and the deciles of the last patch.

    The package's `forecast` hides the embedding, and projects every patch. These deciles equal its
    own with the continuous quantile head and quantile crossing fixed, and without flip invariance,
    which would erase skew.
    """
    batch = len(values)
    values, masks = values.reshape(batch, -1, PATCH), masks.reshape(batch, -1, PATCH)
    _, (_, mean, deviation) = util.scan_along_axis(
        lambda so_far, patch: util.update_running_stats(*so_far, *patch),
        (jnp.zeros(batch),) * 3,
        (values, masks),
        axis=1,
    )
    counts = jnp.zeros((module.x, batch), jnp.int32)
    attention = jnp.zeros((module.x, batch, values.shape[1], module.h, module.hd))
    empty_cache = util.DecodeCache(counts, counts, attention, attention)
    normed = jnp.where(masks, 0.0, util.revin(values, mean, deviation))
    embedding = module(normed, masks, empty_cache)[0][1][:, -1]

    median = module.output_projection_point(embedding).reshape(batch, module.o, -1)[..., [_MEDIAN]]
    spread = module.output_projection_quantiles(embedding).reshape(batch, -1, module.q)
    spread = spread[:, : module.o, _FIRST_DECILE : _MEDIAN + 1]
    deciles = jax.lax.cummin(median + spread - spread[..., -1:], axis=2, reverse=True)
    return embedding, util.revin(deciles, mean[:, -1], deviation[:, -1], reverse=True)
