"""Split the gap between a close and an adjusted close into dividends and splits."""

from functools import lru_cache

import numpy as np

from streams.core.positions.portfolios import Markup
from streams.files.series import PriceSeries

LEAST_SPLIT = np.log(1.24)
"""A larger step in the gap is a split, of which 5 for 4 is the smallest that is common."""


@lru_cache(maxsize=2048)
def markup_of(adjusted: PriceSeries, quoted: PriceSeries) -> tuple[Markup, Markup]:
    """Give what turns an adjusted close into the close of one of today's shares.

    Also give how many of today's shares each date's share has become.
    """
    ours, theirs = adjusted.whole(), quoted.whole()
    time, here, there = np.intersect1d(ours.time, theirs.time, return_indices=True)
    is_usable = (ours.price[here] > 0) & (theirs.price[there] > 0)
    time, gap = time[is_usable], theirs.price[there][is_usable] / ours.price[here][is_usable]
    if not len(time):
        time, gap = ours.time[:1], np.ones(1)
    steps = np.log(gap[:-1] / gap[1:])
    splits = np.where(np.abs(steps) > LEAST_SPLIT, steps, 0.0)
    shares = np.exp(np.append(splits[::-1].cumsum()[::-1], 0.0))
    return Markup(time, gap / shares), Markup(time, shares)
