"""Faults of a symbol's feed: prices that cannot be used, and prices that do not come."""

import msgspec
import numpy as np

from streams.core.alarms.alarm import Alarm, status_of
from streams.core.bars.builder import BuiltBars
from streams.core.bars.rules import Fate
from streams.core.ingest.ticks import Kind, Ticks
from streams.core.messages import Alert
from streams.core.times import BEFORE_ALL, SECOND, show_length, show_time


class FeedState(msgspec.Struct):
    priced: int = BEFORE_ALL
    """The time of the latest price that was used. In memory it is kept only while `stale`."""
    stale: bool = False
    last_bad_price: int | None = None
    """While that alarm fires."""


class FeedAlarms:
    def __init__(self, symbol: str) -> None:
        self._symbol, self.state = symbol, FeedState()

    @property
    def is_calm(self) -> bool:
        return not self.state.stale and self.state.last_bad_price is None

    def check(
        self, ticks: Ticks, span: slice, built: BuiltBars, closed: slice, score_from: int
    ) -> list[Alert]:
        """This symbol has that `span` of the ticks, and the `closed` part of the bars."""
        time, price, fates = ticks.time[span], ticks.price[span], built.fates[span]
        bad = np.flatnonzero((fates == Fate.BAD_PRICE) & (time >= score_from)).tolist()
        events = [(span.start + i, time.item(i), price.item(i), True) for i in bad]
        if events or self.state.last_bad_price is not None:
            bars = built.bars.part(closed)
            closes = (bars.closed_by.tolist(), bars.time.tolist(), bars.close.tolist())
            events += [(*close, False) for close in zip(*closes, strict=True)]
        alerts = self._bad_prices(sorted(events))
        if self.state.stale:
            is_new = (
                (ticks.kind[span] == Kind.PRICE) & (fates == Fate.USED) & (time > self.state.priced)
            )
            alerts += [
                self._resumed(time.item(i), price.item(i)) for i in np.flatnonzero(is_new)[:1]
            ]
        return alerts

    def silence(self, since: int, seconds: float, priced: int) -> list[Alert]:
        """A host has seen no price later than `since`. That is void unless it is still `priced`."""
        if self.state.stale or priced != since:
            return []
        self.state.stale, self.state.priced = True, priced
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

    def _bad_prices(self, events: list[tuple[int, int, float, bool]]) -> list[Alert]:
        """Fire at a first unusable price, and resolve when a bar after the last one has closed.

        An event is a tick's index, a time, a price, and whether that is unusable or a close.
        """
        state, alerts = self.state, []
        for _, time, price, is_bad in events:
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
