"""Make a correction's changes to a symbol's entries, or say why they cannot be made."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streams.core.bars.splits import MOST_SPLITS, Split, Splits, parse_ratio
from streams.core.bars.timetable import Timetable
from streams.core.ingest.corrections import Correction
from streams.core.messages import Reason
from streams.core.state.bar_log import CORRECTABLE_BARS
from streams.core.state.entries import Entries
from streams.core.state.schema import AuditEntry
from streams.core.times import AFTER_ALL, BEFORE_ALL, DAY, parse_time, show_time

START_AGAIN = (
    "To mend an older bar, retire the symbol and publish its corrected tape. Its portfolios then "
    "forecast on that tape, and keep their past returns."
)

AuditFields = tuple[int, float | None, float | None, float | None]
"""The time, old price, new price and split of an `AuditEntry`."""


class RefusedCorrectionError(Exception):
    def __init__(self, why: str, reason: Reason = "bad_correction") -> None:
        super().__init__(why)
        self.reason = reason


class Bounds(NamedTuple):
    """Where a symbol's bars can be changed."""

    timetable: Timetable
    after: int
    """No snapshot is kept from before this bar."""
    open_from: int
    suspects: dict[int, float | None]
    """By bar, the closes that are suspect, and None for those that have been accepted."""


class Edit:
    """`parts` are a symbol's entries since its oldest snapshot, in runs. They are changed here."""

    def __init__(self, symbol: str, parts: list[Entries], bounds: Bounds, splits: Splits) -> None:
        self._symbol, self.parts, self._bounds = symbol, [x.copy() for x in parts], bounds
        self._before = parts, splits
        self.splits, self.new_splits = splits, list[Split]()
        self.audit: list[AuditEntry] = []
        self.bars: list[int] = []
        """Those whose close has been replaced, added or removed."""
        self._split_times: list[int] = []
        """The times at which a split may have come or gone."""
        bars = self._column("bar")
        unpriced = bars[np.isnan(self._column("price"))].max(initial=bounds.after)
        recent = bars[-CORRECTABLE_BARS] if len(bars) > CORRECTABLE_BARS else BEFORE_ALL
        self._oldest = int(max(unpriced + 1, recent))

    def make(self, correction: Correction, received: int) -> None:
        seen = set[tuple[bool, int]]()
        for change in correction.changes:
            time, is_split = parse_time(change.ts), change.split is not None
            key = is_split, time // DAY if is_split else self._bounds.timetable.bar_of(time)
            if key in seen:
                raise RefusedCorrectionError(
                    f"{self._symbol} has two changes at {show_time(time)}. Keep one."
                )
            seen.add(key)
            made: AuditFields | None
            if change.split is not None:
                made = self._split(Split(time, parse_ratio(change.split)))
            elif change.accept:
                made = self._accept(self._bounds.timetable.bar_of(time))
            else:
                made = self._close(time, change.price)
            if made:
                self.audit.append(AuditEntry(correction.id, received, *made, correction.reason))
        if not self.audit:
            why = f"{self._symbol} is already as the correction says, so nothing has changed."
            raise RefusedCorrectionError(why, "unchanged")

    @property
    def first(self) -> int:
        """The earliest bar that may differ, or AFTER_ALL if none has closed that could."""
        spanning = self._column("bar")[
            self._column("time") >= min(self._split_times, default=AFTER_ALL)
        ]
        return min([*self.bars, *spanning[:1].tolist()], default=AFTER_ALL)

    def remeasure(self, first_part: int, last_close: tuple[float, int], *, is_log: bool) -> None:
        """Work out the returns again from that part on, as `build_bars` would.

        `last_close` is the price and time of the close before that part.
        """
        (parts, splits), bars, first = self._before, self._column("bar"), self.first
        # A return keeps the splits that it was measured with, though the settings may have gained
        # or lost one since, unless this correction declares one there.
        unlisted: dict[int, float] = defaultdict(lambda: 1.0)
        for entry, growth in _growths(parts[first_part:], last_close, splits):
            if math.isfinite(ratio := entry["growth"] / growth) and not math.isclose(ratio, 1.0):
                unlisted[int(bars.searchsorted(entry["bar"]))] *= ratio
        for place in self._column("time").searchsorted(self._split_times).tolist():
            unlisted.pop(place, None)
        for entry, growth in _growths(self.parts[first_part:], last_close, self.splits):
            if entry["bar"] >= first:
                entry["growth"] = ratio = growth * unlisted[int(bars.searchsorted(entry["bar"]))]
                entry["change"] = math.log(ratio) if is_log else ratio - 1.0

    def _close(self, time: int, price: float | None) -> AuditFields | None:
        timetable, symbol = self._bounds.timetable, self._symbol
        if timetable.has_calendar and timetable.is_shut(np.array([time]))[0]:
            raise RefusedCorrectionError(
                f"The market of {symbol} was shut at {show_time(time)}. Give a time in the bar, as "
                "/v1/history has it. Times with no offset are UTC."
            )
        if (bar := timetable.bar_of(time)) >= self._bounds.open_from:
            raise RefusedCorrectionError(
                f"The bar of {show_time(bar)} has not closed for {symbol}. Send the right price as "
                "a tick, or correct the bar once it has closed."
            )
        self._check_age(bar)
        k = next(
            (k for k, x in enumerate(self.parts) if (x["bar"] >= bar).any()), len(self.parts) - 1
        )
        entries = self.parts[k]
        i = int(entries["bar"].searchsorted(bar))
        old = entries["price"].item(i) if i < len(entries) and entries["bar"][i] == bar else None
        if old == price:
            return None
        if price is None:
            self.parts[k] = np.delete(entries, i)
        elif old is None:
            is_scored = entries["is_scored"][i] if i < len(entries) else True
            added = np.array(
                (bar, time, price, *[np.nan] * 4, is_scored, True, np.nan), entries.dtype
            )
            self.parts[k] = np.insert(entries, i, added)
        else:
            entries["price"][i] = price
        self.bars.append(bar)
        return bar, old, price, None

    def _accept(self, bar: int) -> AuditFields | None:
        """This changes no figure, so the bar may be of any age."""
        if bar in (suspects := self._bounds.suspects):
            return None if suspects[bar] is None else (bar, suspects[bar], suspects[bar], None)
        listed = ", ".join(show_time(x) for x, price in suspects.items() if price is not None)
        raise RefusedCorrectionError(
            f"The close of {self._symbol} at {show_time(bar)} is not suspect, so there is nothing "
            f"to accept. {f'Its suspect closes are at {listed}.' if listed else 'It has none.'}"
        )

    def _split(self, split: Split) -> AuditFields | None:
        if len(self.splits.all) >= MOST_SPLITS:
            raise RefusedCorrectionError(f"{self._symbol} has had {MOST_SPLITS:,} splits.")
        known = [each for each in self.splits.all if each.time // DAY == split.time // DAY]
        times, prices, growth = map(self._column, ("time", "price", "growth"))
        if (known or [split._replace(ratio=1.0)]) == [split]:
            i, factors = int(times.searchsorted(split.time)), self.splits.factors(times)
            worths = prices * factors
            if not 0 < i < len(times) or math.isclose(worths[i] / worths[i - 1], growth[i]):
                return None
        for time in (each.time for each in (split, *known)):
            # The bar whose return spans it, or an old enough one if no such bar is kept.
            spanning = self._column("bar")[times >= time][:1].tolist()
            bar = self._bounds.timetable.bar_of(time)
            self._check_age(bar if bar <= self._bounds.after else max([bar, *spanning]))
            self._split_times.append(time)
        self.splits = Splits([*self.splits.all, split])
        self.new_splits.append(split)
        return split.time, None, None, split.ratio

    def _check_age(self, bar: int) -> None:
        if bar >= self._oldest:
            return
        bars = self._column("bar")
        if len(kept := bars[bars >= self._oldest]) >= CORRECTABLE_BARS:
            reach = f"its last {CORRECTABLE_BARS} bars, from {show_time(kept[0].item())} on"
        else:
            reach = (
                f"its bars after {show_time(self._oldest - 1)}, as no state is kept from before, "
                "such as in a warm-up on returns or under an earlier release"
            )
        raise RefusedCorrectionError(
            f"The bar of {show_time(bar)} is too old to correct: {self._symbol} can be corrected "
            f"in {reach}. {START_AGAIN}"
        )

    def _column(self, name: str) -> Entries:
        return np.concatenate([entries[name] for entries in self.parts])


def _growths(
    parts: list[Entries], last_close: tuple[float, int], splits: Splits
) -> Iterator[tuple[Any, float]]:
    """Each entry, with its ratio to the close before under these splits."""
    worth = last_close[0] * splits.factors(np.array([last_close[1]])).item()
    for entries in parts:
        worths = entries["price"] * splits.factors(entries["time"])
        for entry, now in zip(entries, worths.tolist(), strict=True):
            yield entry, now / worth
            worth = now
