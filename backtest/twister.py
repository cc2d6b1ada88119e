"""The Mersenne Twister's uniforms, as numpy's `RandomState` gives them, a block at a time.

numba's own generator gives the same numbers, but one at a time and several times slower.
"""

import numpy as np
from numpy.typing import NDArray

from forecasters.compiled import kernel
from forecasters.protocol import Floats

_WORDS, _REACH = 624, 397
BLOCK = _WORDS // 2

Twister = NDArray[np.uint32]


@kernel
def seeded(seed: int) -> Twister:
    state = np.empty(_WORDS, np.uint32)
    for i in range(_WORDS):
        state[i] = seed
        seed = (1_812_433_253 * (seed ^ (seed >> 30)) + i + 1) & 0xFFFFFFFF
    return state


@kernel
def draw_block(state: Twister, uniforms: Floats) -> None:
    """Fill `uniforms` with the next `BLOCK`. The loops' fixed bounds let them be vectorised."""
    for i in range(_WORDS - _REACH):
        state[i] = _twist(state[i], state[i + 1], state[i + _REACH])
    for i in range(_REACH - 1):
        at = i + _WORDS - _REACH
        state[at] = _twist(state[at], state[at + 1], state[i])
    state[_WORDS - 1] = _twist(state[_WORDS - 1], state[0], state[_REACH - 1])
    for i in range(BLOCK):
        high, low = np.int32(_temper(state[2 * i]) >> 5), np.int32(_temper(state[2 * i + 1]) >> 6)
        uniforms[i] = (high * 2.0**26 + low) * 2.0**-53


@kernel
def _twist(word: np.uint32, following: np.uint32, far: np.uint32) -> np.uint32:
    joined = np.uint32((word & 0x80000000) | (following & 0x7FFFFFFF))
    return np.uint32(far ^ (joined >> 1) ^ (0x9908B0DF if following & 1 else 0))


@kernel
def _temper(word: np.uint32) -> np.uint32:
    word = np.uint32(word ^ (word >> 11))
    word = np.uint32(word ^ ((word << 7) & 0x9D2C5680))
    word = np.uint32(word ^ ((word << 15) & 0xEFC60000))
    return np.uint32(word ^ (word >> 18))
