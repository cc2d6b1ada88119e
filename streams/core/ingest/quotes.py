"""A bid and an ask as one price, unless they cannot both be right."""

import numpy as np

from forecasters.protocol import Flags, Floats

MOST_CROSSED = 1.01
"""Bid over ask. Quotes from several venues do cross by a tick or two."""
WIDEST, WIDEST_UNDER_ONE = 1.25, 3.0
"""Ask over bid. At a few cents, one tick is a large part of the price."""


def is_bad_quote(bid: Floats | float, ask: Floats | float) -> Flags:
    """A side of zero or less is no bad quote, but a bad price."""
    with np.errstate(over="ignore"):
        is_wide = ask > bid * np.where(np.less(ask, 1.0), WIDEST_UNDER_ONE, WIDEST)
        return np.asarray((np.minimum(bid, ask) > 0.0) & (is_wide | (bid > ask * MOST_CROSSED)))


def mid(bid: Floats | float, ask: Floats | float) -> Floats:
    """One side at zero would halve the mid and pass for a crash, so that side is the price."""
    lowest = np.minimum(bid, ask)
    with np.errstate(over="ignore"):
        return np.where(lowest > 0.0, (bid + ask) / 2.0, lowest)


def why_bad(bid: float, ask: float) -> str:
    fault = "far above" if bid > ask else "far below"
    return (
        f"The bid {bid:.8g} is {fault} the ask {ask:.8g}, so their mid is no price. Check the "
        "feed, or send a price instead."
    )
