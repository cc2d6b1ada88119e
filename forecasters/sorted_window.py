"""A rolling window that is kept sorted in place, for empirical quantiles.

Its state is two arrays. `window[0]` is a ring buffer of the values as they came, and `window[1]`
has them in ascending order. `pushed` counts all the values that it has had.
"""

import numpy as np

from forecasters.compiled import inlined_kernel, lean_kernel
from forecasters.protocol import Floats, Ints, State
from forecasters.rows import oldest_first


def make_window(size: int, values: Floats | None = None) -> State:
    """The state of a window that holds the last of these values."""
    window, held = np.zeros((2, size)), 0 if values is None else min(len(values), size)
    if values is not None and held:
        window[:, :held] = values[-held:], np.sort(values[-held:])
    return {"window": window, "pushed": np.array([held], np.int64)}


def pop_window(state: State) -> Floats:
    """Take a window out of a model's state, and give its values, the oldest first."""
    window, pushed = state.pop("window"), state.pop("pushed")
    return oldest_first(window[0], pushed.item(), window.shape[1])


@lean_kernel
def push(window: Floats, pushed: Ints, value: float) -> None:
    """Add a value. If the window is full, its oldest goes."""
    size, slot = window.shape[1], pushed[0]
    last = min(slot, size - 1)
    if slot >= size:
        oldest, slot, above = window[0, slot % size], 0, last
        while slot < above:
            middle = (slot + above) // 2
            if window[1, middle] < oldest:
                slot = middle + 1
            else:
                above = middle
    while slot > 0 and window[1, slot - 1] > value:
        window[1, slot] = window[1, slot - 1]
        slot -= 1
    while slot < last and window[1, slot + 1] < value:
        window[1, slot] = window[1, slot + 1]
        slot += 1
    window[0, pushed[0] % size] = window[1, slot] = value
    pushed[0] += 1


@inlined_kernel
def ascending(window: Floats, pushed: Ints) -> Floats:
    return window[1, : min(pushed[0], window.shape[1])]
