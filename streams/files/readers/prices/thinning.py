"""Of a dense tape, only the ticks that can change a bar, a forecast or an alert."""

from collections.abc import Iterable, Iterator

import numpy as np

from forecasters.compiled import kernel
from forecasters.protocol import Floats, Ints
from streams.core.ingest.ticks import HIGHEST_PRICE, LOWEST_PRICE
from streams.files.series import Prices

DENSE = 8
"""Ticks a bar. Of fewer, most would be kept."""
GATHERED = 65_536


def thinned(blocks: Iterable[Prices], bar: int, grace: int) -> Iterator[Prices]:
    """For prices in time order, with no splits, and bars that are aligned to the epoch.

    Time is cut into stretches wherever a bar starts, and wherever one's grace ends, so a bar opens
    or closes only at a stretch's first usable price. A close is a stretch's last. The first price
    beyond VaR is below all before it in its stretch. Those are kept, and every unusable price.
    """
    held: list[Prices] = []
    count = 0
    for block in blocks:
        time, price = block
        if len(time) > DENSE * ((time[-1] - time[0]) // bar + 1):
            rows = np.empty(len(time), np.int64)
            rows = rows[: _telling(_frozen(time), _frozen(price), bar, grace, rows)]
            block = Prices(time[rows], price[rows])
        # The core has a cost for each block, however short.
        if held and count + len(block.time) > GATHERED:
            yield Prices.joined(held)
            held, count = [], 0
        held.append(block)
        count += len(block.time)
    if held:
        yield Prices.joined(held)


def _frozen(values: np.ndarray) -> np.ndarray:
    """Some blocks are read-only, and numba would compile once for each kind."""
    view = values.view()
    view.flags.writeable = False
    return view


@kernel
def _telling(time: Ints, price: Floats, bar: int, grace: int, rows: Ints) -> int:
    """Fill in the rows to keep, and give their count."""
    count = row = 0
    while row < len(time):
        now, lowest = time[row], np.inf
        end = now + bar - max(now % bar, (now - grace) % bar)
        while row < len(time) and time[row] < end:
            after = row + 1
            rows[count] = row
            if not LOWEST_PRICE <= price[row] <= HIGHEST_PRICE:
                count += 1
            else:
                is_followed = (
                    after < len(time)
                    and time[after] < end
                    and LOWEST_PRICE <= price[after] <= HIGHEST_PRICE
                )
                count += (price[row] < lowest) | (not is_followed)
                lowest = min(lowest, price[row])
            row = after
    return count
