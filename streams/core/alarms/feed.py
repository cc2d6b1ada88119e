"""Faults of a symbol's feed: prices that cannot be used, and prices that do not come."""

import msgspec
import numpy as np
from numpy.typing import NDArray

from streams.core.alarms.alarm import Alarm, status_of
from streams.core.bars.builder import Bars, Fate
from streams.core.ingest.ticks import Kind, Ticks
from streams.core.messages import Alert
from streams.core.times import BEFORE_ALL, SECOND, show_length, show_time


class FeedState(msgspec.Struct):
    priced: int = BEFORE_ALL
    """The time of the latest price that was used."""
    stale: bool = False
    last_bad_price: int | None = None
    """While that alarm fires."""


class FeedWatch:
    def __init__(self, symbol: str, state: FeedState | None = None) -> None:
        self._symbol, self.state = symbol, state or FeedState()

    def follow(
        self, ticks: Ticks, fates: NDArray[np.uint8], bars: Bars, score_from: int
    ) -> list[Alert]:
        alerts = self._bad_prices(ticks, fates, bars, score_from)
        if self.state.stale:
            used = (ticks.kind == Kind.PRICE) & (fates == Fate.USED)
            for i in np.flatnonzero(used & (ticks.time > self.state.priced))[:1].tolist():
                alerts.append(self._resumed(int(ticks.time[i]), float(ticks.price[i])))
        self.state.priced = max(self.state.priced, bars.priced)
        return alerts

    def silence(self, since: int, seconds: float) -> list[Alert]:
        """A host has seen no price later than `since`. It is void if one has come meanwhile."""
        if self.state.stale or self.state.priced != since:
            return []
        self.state.stale = True
        message = (
            f"{self._symbol}: no usable price has come for {show_length(round(seconds * SECOND))}. "
            f"The last is dated {show_time(since - since % SECOND)}, so VaR and ES may be out of "
            "date."
        )
        return [self._stale_feed().alert("firing", since, message, seconds)]

    def _stale_feed(self) -> Alarm:
        return Alarm("stale_feed", "warning", self._symbol)

    def _resumed(self, time: int, price: float) -> Alert:
        self.state.stale, gap = False, time - self.state.priced
        message = (
            f"{self._symbol}: prices have resumed, with {price:.8g} at "
            f"{show_time(time - time % SECOND)}, dated "
            f"{show_length(gap)} after the one before."
        )
        return self._stale_feed().alert("resolved", time, message, gap / SECOND)

    def _bad_prices(
        self, ticks: Ticks, fates: NDArray[np.uint8], bars: Bars, score_from: int
    ) -> list[Alert]:
        """Fire at a first unusable price, and resolve when a bar after the last one has closed."""
        state = self.state
        if state.last_bad_price is None and not np.count_nonzero(fates):
            return []
        bad = np.flatnonzero((fates == Fate.BAD_PRICE) & (ticks.time >= score_from))
        events = [(int(i), int(ticks.time[i]), float(ticks.price[i]), True) for i in bad]
        closes = zip(bars.closed_by.tolist(), bars.time.tolist(), bars.close.tolist(), strict=True)
        events += [(*close, False) for close in closes]
        alerts = []
        for _, time, price, is_bad in sorted(events):
            last = state.last_bad_price
            if is_bad:
                state.last_bad_price = time if last is None else max(last, time)
            elif last is not None and time > last:
                state.last_bad_price = None
            if (last is None) != (state.last_bad_price is None):
                alerts.append(self._bad_price(time, price, firing=is_bad))
        return alerts

    def _bad_price(self, time: int, price: float, *, firing: bool) -> Alert:
        message = (
            f"the price {price:g} at {show_time(time)} gives no return and was left out. VaR and "
            "ES do not reflect it."
            if firing
            else f"prices are usable again. The bar of {show_time(time)} closed at {price:g}."
        )
        alarm = Alarm("bad_price", "warning", self._symbol)
        return alarm.alert(status_of(firing), time, f"{self._symbol}: {message}", price)
