"""A bar's open, high and low, from its ticks or from what they state.

The order of the ticks and their repeats change nothing. The close is left out, so that a correction
can replace it. A lone price far beyond all the others is left out too, as it may be a bad tick.
"""

import math
from typing import Any

import numpy as np

from forecasters.compiled import inlined_kernel, kernel
from forecasters.protocol import Floats
from streams.core.ingest.ticks import HIGHEST_PRICE, LOWEST_PRICE
from streams.core.times import AFTER_ALL

FIELDS = [
    ("opened_at", "i8"),
    ("open", "f8"),
    *((name, "f8") for name in ("high", "next_high", "low", "next_low")),  # Of distinct prices.
]
BLANK = (AFTER_ALL, math.nan, -math.inf, -math.inf, math.inf, math.inf)
LONE_BEYOND = 0.25
"""Of the range of the other prices."""


@inlined_kernel
def begin(bar: Any) -> None:
    bar["opened_at"], bar["open"], bar["high"], bar["next_high"], bar["low"], bar["next_low"] = (
        BLANK
    )


@inlined_kernel
def note_price(bar: Any, time: int, price: float) -> None:
    """It is not the bar's latest."""
    if time < bar["opened_at"]:
        bar["opened_at"], bar["open"] = time, price
    if price > bar["next_high"] and price != bar["high"]:
        bar["high"], bar["next_high"] = max(price, bar["high"]), min(price, bar["high"])
    if price < bar["next_low"] and price != bar["low"]:
        bar["low"], bar["next_low"] = min(price, bar["low"]), max(price, bar["low"])


@inlined_kernel
def note_stated(bar: Any, time: int, stated: Floats) -> None:
    """A tick may sum up many trades, as a vendor's bar does. Its high and low are not lone."""
    start, high, low = stated[0], stated[1], stated[2]
    if not LOWEST_PRICE <= low <= high <= HIGHEST_PRICE:
        return
    if time < bar["opened_at"]:
        bar["opened_at"], bar["open"] = time, start if low <= start <= high else math.nan
    bar["high"], bar["next_high"] = max(high, bar["high"]), max(high, bar["next_high"])
    bar["low"], bar["next_low"] = min(low, bar["low"]), min(low, bar["next_low"])


@kernel
def ranges_of(bars: Any) -> Floats:
    """By bar, its open, high and low. They are NaN for a bar with too few prices."""
    ranges = np.full((len(bars), 3), np.nan)
    for i in range(len(bars)):
        bar = bars[i]
        most = LONE_BEYOND * (bar["next_high"] - bar["next_low"])
        if most > 0.0:
            high = bar["high"] if bar["high"] - bar["next_high"] <= most else bar["next_high"]
            low = bar["low"] if bar["next_low"] - bar["low"] <= most else bar["next_low"]
            start = high if bar["open"] > high else low if bar["open"] < low else bar["open"]
            ranges[i, 0], ranges[i, 1], ranges[i, 2] = start, high, low
    return ranges
