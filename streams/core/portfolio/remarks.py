"""What portfolios need to know of a symbol beyond its bars: prices with no return, and splits.

A price of zero or below makes no bar, since it has no return. A position still gains its quantity
times the change in price, so the latest such price of each bar is kept, and sent with the closes.
"""

import msgspec
import numpy as np

from streams.core.bars.builder import Bars, BuiltBars
from streams.core.bars.rules import Fate
from streams.core.bars.splits import Splits
from streams.core.bars.timetable import Timetable
from streams.core.ingest.ticks import HIGHEST_PRICE, Ticks
from streams.core.portfolio.records import Closes, KnownSplit
from streams.core.positions.currencies import is_rate
from streams.core.times import BEFORE_ALL, DAY

OLD_NEWS = 4 * DAY
"""A split that comes in the feed this long after its time belongs to a tape that is being sent."""
MOST_BARS = 5000


class Remarks(msgspec.Struct, omit_defaults=True):
    nonpositive: dict[int, tuple[int, float]] = {}
    """By bar, the time and price of its latest tick, where that price is zero or below."""
    ended: int = BEFORE_ALL
    """The last of those bars that has closed."""
    announced: dict[int, int] = {}
    """By the time of a split in an old tape, when it arrived."""

    def note_prices(self, ticks: Ticks, timetable: Timetable) -> None:
        noted = dict(self.nonpositive)
        for time, price in zip(ticks.time.tolist(), ticks.price.tolist(), strict=True):
            bar = timetable.bar_of(time)
            noted[bar] = max((time, price), noted.get(bar, (time, price)), key=lambda x: x[0])
        self.nonpositive = dict(sorted(noted.items())[-MOST_BARS:])

    def note_closes(self, bars: Bars, open_from: int) -> bool:
        """The bars before `open_from` have closed. Say whether one of them has such a price."""
        self.nonpositive, before = self.outlasting(bars), self.ended
        self.ended = max([before, *(bar for bar in self.nonpositive if bar < open_from)])
        return self.ended > before

    def note_split(self, time: int, received: int) -> None:
        if received - time > OLD_NEWS:
            self.announced = self.announced | {time: received}

    def outlasting(self, bars: Bars) -> dict[int, tuple[int, float]]:
        """The prices that no close of these bars came after."""
        closed = dict(zip(bars.time.tolist(), bars.closed_at.tolist(), strict=True))
        return {b: x for b, x in self.nonpositive.items() if x[0] > closed.get(b, BEFORE_ALL)}

    def forget(self, bars: list[int]) -> None:
        self.nonpositive = {bar: x for bar, x in self.nonpositive.items() if bar not in bars}

    def laid_over(
        self, closes: Closes, after: int, through: int, still_open: Bars | None = None
    ) -> Closes:
        """These closes, with those of zero or below in the bars `after` one and `through` another.

        Their worth is 1, and stands for nothing: a portfolio works it out from the close before.
        """
        noted = self.nonpositive if still_open is None else self.outlasting(still_open)
        if not (prices := {bar: x[1] for bar, x in noted.items() if after < bar <= through}):
            return closes
        added = Closes(
            np.array(list(prices)), np.array(list(prices.values())), np.ones(len(prices))
        )
        every = closes.part(~np.isin(closes.time, added.time)).joined(added)
        return every.part(every.time.argsort())

    def known(self, splits: Splits) -> list[KnownSplit]:
        return [KnownSplit(*x, self.announced.get(x.time, x.time)) for x in splits.all]


def nonpositive_ticks(symbol: str, ticks: Ticks, built: BuiltBars, part: slice) -> Ticks:
    """Those of this `part` that were in time, and were refused for their price alone.

    An exchange rate has none, since that can only be a fault.
    """
    part = slice(0) if is_rate(symbol) else part
    prices = ticks.price[part]
    chosen = (built.fates[part] == Fate.BAD_PRICE) & (prices >= -HIGHEST_PRICE) & (prices <= 0.0)
    return Ticks(ticks.time[part][chosen], prices[chosen], ticks.kind[part][chosen])
