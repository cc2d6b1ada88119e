"""Make the TimesFM studies affordable: a network that multiplies in bfloat16, and a cache of it."""

import hashlib
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from forecasters.batched import root_mean_square
from forecasters.protocol import Floats
from forecasters.timesfm.forecaster import LONGEST_STRIDE
from forecasters.timesfm.network import Network, Output

BATCH = 256
DECILES = (LONGEST_STRIDE, 5)


def rounded(module: Any) -> Any:
    """Return a copy whose transformer multiplies matrices in bfloat16, and sums in float32."""
    module = nnx.clone(module)
    for _, part in nnx.iter_graph(module.stacked_xf):
        if isinstance(part, nnx.Linear | nnx.LinearGeneral):
            part.dot_general = _rounded_product
    return module


def _rounded_product(left: Any, right: Any, dimensions: Any, **_: Any) -> Any:
    left, right = left.astype(jnp.bfloat16), right.astype(jnp.bfloat16)
    return jax.lax.dot_general(left, right, dimensions, preferred_element_type=jnp.float32)


class RoundedNetwork(Network):
    def __init__(self, module: Any, window: int, batch: int) -> None:
        super().__init__(rounded(module), window, batch)


class CachedNetwork(RoundedNetwork):
    """Runs each context once, for all models and all runs. `file` must be for these weights."""

    def __init__(self, file: Path, module: Any, window: int, batch: int) -> None:
        super().__init__(module, window, batch)
        self._file = file

    def run(self, contexts: Sequence[Floats]) -> list[Output]:
        keys = [hashlib.sha256(context.tobytes()).digest() for context in contexts]
        with closing(sqlite3.connect(self._file)) as cache, cache:
            cache.execute("CREATE TABLE IF NOT EXISTS outputs (key PRIMARY KEY, numbers)")

            def stored(key: bytes) -> Any:
                return cache.execute("SELECT numbers FROM outputs WHERE key = ?", [key]).fetchone()

            if new := {key: x for key, x in zip(keys, contexts, strict=True) if not stored(key)}:
                for key, output in zip(new, super().run(list(new.values())), strict=True):
                    numbers = np.append(output.deciles, output.embedding).astype(np.float32)
                    cache.execute("INSERT INTO outputs VALUES (?, ?)", [key, numbers.tobytes()])
            rows = [np.frombuffer(stored(key)[0], np.float32) for key in keys]
        count = np.prod(DECILES)
        return [
            Output(row[count:], root_mean_square(context), np.float64(row[:count]).reshape(DECILES))
            for row, context in zip(rows, contexts, strict=True)
        ]
