"""Give the models what is known of each bar besides its return, live or from the bar log."""

import math

import numpy as np

from forecasters.compiled import kernel
from forecasters.details import COLUMNS, DAY_NUMBER, ENDS_SESSION, HIGH, LOW, OPEN
from forecasters.protocol import Floats, Ints
from streams.core.bars.builder import Bars
from streams.core.config import Config
from streams.core.times import DAY


def details_of(bars: Bars, config: Config, seasonal: tuple[Floats, Floats] | None) -> Floats:
    """For a `seasonal` model, give what each return was divided by, and 1 where a night follows."""
    scales, ends_session = seasonal or (np.ones(len(bars.time)), np.zeros(len(bars.time)))
    prices = bars.time, bars.close, bars.growth, bars.ranges
    return _details(*prices, scales, ends_session, config.returns == "log", config.bar == DAY)


@kernel
def _details(
    time: Ints,
    close: Floats,
    growth: Floats,
    ranges: Floats,
    scales: Floats,
    ends_session: Floats,
    is_log: bool,
    is_daily: bool,
) -> Floats:
    """The range is widened to the close. It is dropped if that doubles it, as one must be wrong."""
    details = np.full((len(time), COLUMNS), np.nan)
    for i in range(len(time)):
        details[i, DAY_NUMBER] = time[i] // DAY if is_daily else math.nan
        details[i, ENDS_SESSION] = ends_session[i]
        start, high, low = ranges[i, 0], max(ranges[i, 1], close[i]), min(ranges[i, 2], close[i])
        if high - low < 2.0 * (ranges[i, 1] - ranges[i, 2]):
            for column, price in ((OPEN, start), (HIGH, high), (LOW, low)):
                ratio = price / close[i] * growth[i]
                details[i, column] = (math.log(ratio) if is_log else ratio - 1.0) / scales[i]
    return details
