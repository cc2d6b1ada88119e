"""Each symbol's open bars, clock and splits. Ticks go in, and closed bars come out."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from forecasters.protocol import Flags, Floats, Ints, State
from forecasters.rows import Rows
from forecasters.seasonal import NO_SESSIONS, Sessions
from streams.core.bars.extremes import BLANK, FIELDS, ranges_of
from streams.core.bars.rules import MARKS, PRICE, SPLIT, TALLY_SIZE, BarTerms, Records, build_bars
from streams.core.bars.splits import MOST_SPLITS, Split, Splits
from streams.core.bars.timetable import ALWAYS, Hours, Timetable
from streams.core.config import Config
from streams.core.ingest.ticks import Kind, TickBlock, Ticks
from streams.core.times import AFTER_ALL, BEFORE_ALL, DAY

_NO_SPLITS = Splits()
_NONE = (_NO_SPLITS, _NO_SPLITS)
_STORED_MARKS = ("clock", "open_from", "closed_at")
_OPEN_MARKS = ("clock", "open_from", "priced", "open")
_STORED_BARS = {"start": "bar", "time": "time", "price": "price"} | {x: x for x, _ in FIELDS}
_UNRANGED = dict(zip((name for name, _ in FIELDS), BLANK, strict=True))
"""The open bars of state format 1."""


class Bars(NamedTuple):
    """Closed bars. Those of one row are adjacent, and in time order."""

    rows: Ints
    time: Ints
    """The start of each bar."""
    close: Floats
    returns: Floats
    """From the close before, however long ago, with splits taken out. NaN for a very first bar."""
    growth: Floats
    """The ratio of prices that each return comes from."""
    closed_at: Ints
    """The time of the tick that was each close."""
    closed_by: Ints
    """The index of the tick that closed each bar."""
    ranges: Floats
    """By bar, its open, high and low, or NaN. They may leave out the close."""

    def part(self, chosen: Flags | slice) -> "Bars":
        return Bars._make(column[chosen] for column in self)


class BuiltBars(NamedTuple):
    """What a block of ticks did, as `build_bars` gives it."""

    bars: Bars
    lows: Records
    fates: NDArray[np.uint8]
    tallies: Ints

    @classmethod
    def of_closes(cls, time: Ints, close: Floats, returns: Floats) -> "BuiltBars":
        """Bars of row 0 that no ticks made, with a simple return for each but a very first."""
        returns, zeros = np.append(np.full(len(time) - len(returns), np.nan), returns), 0 * time
        ranges = np.full((len(time), 3), np.nan)
        return cls.of_bars(Bars(zeros, time, close, returns, 1.0 + returns, time, zeros, ranges), 1)

    @classmethod
    def of_bars(cls, bars: Bars, symbols: int) -> "BuiltBars":
        tallies = np.zeros((symbols, TALLY_SIZE), np.int64)
        return cls(bars, np.empty(0, PRICE), np.empty(0, np.uint8), tallies)

    def with_returns(self) -> tuple[Bars, Records]:
        """The bars that have a return, and the lows with their places among those."""
        if not np.count_nonzero(is_first := np.isnan(self.bars.returns)):
            return self.bars, self.lows
        lows = self.lows.copy()
        lows["place"] -= np.append(0, is_first.cumsum())[lows["place"]]
        return self.bars.part(~is_first), lows


def last_close_of(saved: State) -> tuple[float, int]:
    """Its price and time, from what `BarBuilder.save` gave."""
    return saved["last_close"].item(), saved["marks"].item(_STORED_MARKS.index("closed_at"))


def with_last_close(saved: State, price: float, time: int) -> State:
    marks = saved["marks"].copy()
    marks[_STORED_MARKS.index("closed_at")] = time
    return saved | {"marks": marks, "last_close": np.array([price])}


class BarBuilder:
    def __init__(self, config: Config) -> None:
        self._config, hours = config, [ALWAYS, *(each.hours for each in config.calendars)]
        self._timetables = [Timetable(config.bar, each) for each in hours]
        joined = Hours._make(map(np.concatenate, zip(*hours, strict=True)))
        bounds = np.cumsum([0, *(len(each.open) for each in hours)])
        self._terms = BarTerms(config.bar, config.grace, config.returns == "log", joined, bounds)
        blank = np.array(
            (BEFORE_ALL, BEFORE_ALL, BEFORE_ALL, np.nan, BEFORE_ALL, 0, 0, 0, 0), MARKS
        )
        self.state = Rows(marks=blank, opened=np.empty(0, PRICE))
        self._splits: dict[int, tuple[Splits, Splits]] = {}
        """By row: the splits of the settings, and those that came in the feed."""
        self._split_table: Records | None = None
        """All the rows' splits, end to end. None when it has to be built again."""

    @classmethod
    def of(cls, symbol: str, config: Config) -> "BarBuilder":
        """A builder for one symbol, which has row 0."""
        builder = cls(config)
        builder.reset(0, symbol)
        return builder

    @property
    def marks(self) -> Records:
        return self.state["marks"]

    def reset(self, row: int, symbol: str) -> None:
        self.state.reset(row)
        if calendar := self._config.calendar(symbol):
            self.marks["calendar"][row] = self._config.calendars.index(calendar) + 1
        self._set_splits(row, self._config.splits.get(symbol, _NO_SPLITS), _NO_SPLITS)

    def add(self, block: TickBlock) -> BuiltBars:
        state = self.state
        closes, *rest, state["opened"] = build_bars(
            block, self._terms, self.marks, state["opened"], self._all_splits()
        )
        columns = ("row", "bar", "price", "change", "growth", "time", "place")
        bars = Bars._make([*(closes[name].copy() for name in columns), ranges_of(closes)])
        return BuiltBars(bars, *rest)

    def sessions(self, rows: Ints, time: Ints) -> Sessions:
        """What each row's calendar says of the bar that starts at each time."""
        if not self._config.calendars:
            return NO_SESSIONS
        sessions = Sessions._make(np.zeros(len(rows), kind.dtype) for kind in NO_SESSIONS)
        for timetable, chosen in self._by_calendar(rows):
            for column, part in zip(sessions, timetable.sessions(time[chosen]), strict=True):
                column[chosen] = part
        return sessions

    def closing_times(self, rows: Ints) -> Ints:
        """The event time at which each row's oldest open bar will close."""
        times, is_open = np.full(len(rows), AFTER_ALL), self.marks["open"][rows] > 0
        if is_open.any():
            starts = self.state["opened"]["bar"][rows[is_open], 0]
            ends = starts + self._config.bar
            for timetable, chosen in self._by_calendar(rows[is_open]):
                distinct, places = np.unique(starts[chosen], return_inverse=True)
                ends[chosen] = np.array(list(map(timetable.end_of, distinct.tolist())))[places]
            times[is_open] = ends + self._config.grace
        return times

    def last_two_open(self, rows: Ints) -> tuple[Records, Records]:
        """Each row's latest open bar, and the one before. One that it lacks starts BEFORE_ALL."""
        counts, found = self.marks["open"][rows], np.zeros((2, len(rows)), PRICE)
        found["bar"] = BEFORE_ALL
        for back, bars in enumerate(found, start=1):
            has = counts >= back
            bars[has] = self.state["opened"][rows[has], counts[has] - back]
        return found[0], found[1]

    def latest(self, rows: Ints) -> tuple[Ints, Floats, Floats]:
        """Each row's latest open bar, its price, and its return since the last close.

        With no open bar they are BEFORE_ALL and NaN.
        """
        latest, marks = self.last_two_open(rows)[0], self.marks[rows]
        prices = np.where(latest["bar"] == BEFORE_ALL, np.nan, latest["price"])
        now, then = (self.split_factors(rows, x) for x in (latest["time"], marks["closed_at"]))
        growth = prices * now / (marks["last_close"] * then)
        return latest["bar"], prices, np.log(growth) if self._terms.is_log else growth - 1.0

    def split_factors(self, rows: Ints, times: Ints) -> Floats:
        factors = np.ones(len(rows))
        for i in np.flatnonzero(np.isin(rows, list(self._splits))).tolist():
            factors[i] = self.splits(rows.item(i)).factors(times[i : i + 1]).item()
        return factors

    def still_open(self, row: int, symbol: str, through: int) -> Bars:
        """The open bars up to this one, as they would close now. They stay open."""
        twin, state = BarBuilder.of(symbol, self._config), self.save(row)
        twin.restore(0, state, BEFORE_ALL)
        last = state["time"][state["start"] <= through][-1:]
        closing = Ticks(last, np.zeros(len(last)), np.full(len(last), Kind.CLOSE_THROUGH, np.uint8))
        return twin.add(TickBlock.of(0, closing)).bars

    def add_split(self, row: int, split: Split) -> bool:
        """Give False if it is too late: a return that it belongs in has been scored."""
        fed = self.fed_splits(row)
        known = [each for each in self.splits(row).all if each.time // DAY == split.time // DAY]
        if any(each.time <= self.marks["closed_at"][row] for each in (split, *known)):
            return [each.ratio for each in known] == [split.ratio]
        if len(fed) >= MOST_SPLITS:
            raise ValueError(f"its symbol has had {MOST_SPLITS:,} splits")
        self.put_fed_splits(row, [*fed, split])
        return True

    def splits(self, row: int) -> Splits:
        listed, fed = self._splits.get(row, _NONE)
        return Splits([*listed.all, *fed.all]) if fed else listed

    def fed_splits(self, row: int) -> list[Split]:
        return self._splits.get(row, _NONE)[1].all

    def put_fed_splits(self, row: int, fed: Iterable[Split]) -> None:
        self._set_splits(row, self._splits.get(row, _NONE)[0], Splits(fed))

    def note_closes(self, bars: Bars) -> None:
        """These bars have closed, though no ticks were given for them."""
        self.marks["last_close"][bars.rows] = bars.close
        self.marks["closed_at"][bars.rows] = bars.closed_at

    def forget_price(self, row: int) -> None:
        """Give the next close no return, as is right after a warm-up on returns."""
        self.marks["last_close"][row] = np.nan

    def save(self, row: int) -> State:
        mark, fed = self.marks[row], self._splits.get(row, _NONE)[1]
        opened = self.state["opened"][row, : mark["open"]]
        return {
            "marks": np.array([*(mark[name] for name in _STORED_MARKS), 0, 0]),
            "last_close": np.array([mark["last_close"]]),
            "split_times": fed.times,
            "split_ratios": np.array([split.ratio for split in fed.all], np.float64),
            **{key: opened[name].copy() for key, name in _STORED_BARS.items()},
        }

    def restore(self, row: int, state: State, priced: int) -> None:
        mark, count = self.marks[row], len(state["start"])
        for name, value in zip(_STORED_MARKS, state["marks"].tolist(), strict=False):
            mark[name] = value
        mark["last_close"], mark["priced"], mark["open"] = state["last_close"][0], priced, count
        self.state.widen("opened", count)
        for key, name in _STORED_BARS.items():
            self.state["opened"][name][row, :count] = state.get(key, _UNRANGED.get(key))
        if len(state["split_times"]):
            fed = map(Split, state["split_times"].tolist(), state["split_ratios"].tolist())
            self.put_fed_splits(row, fed)

    def save_open(self, rows: Ints) -> tuple[State, State]:
        """Give the rows' clocks, and their open bars, each with its row's place in `rows`."""
        marks, opened = self.marks[rows], self.state["opened"]
        places, slots = np.nonzero(np.arange(opened.shape[1]) < marks["open"][:, None])
        bars = {name: opened[name][rows[places], slots] for name in _STORED_BARS.values()}
        return {name: marks[name] for name in _OPEN_MARKS}, bars | {"place": places}

    def restore_open(self, marks: State, bars: State) -> None:
        """Each has a column `row`, and the bars are in the order of the marks."""
        for name in _OPEN_MARKS:
            self.marks[name][marks["row"]] = marks[name]
        counts = marks["open"]
        self.state.widen("opened", counts.max(initial=0))
        slots = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
        for name in _STORED_BARS.values():
            self.state["opened"][name][bars["row"], slots] = bars[name]

    def _set_splits(self, row: int, listed: Splits, fed: Splits) -> None:
        if listed or fed or row in self._splits:
            self._splits[row], self._split_table = (listed, fed), None

    def _all_splits(self) -> Records:
        if self._split_table is None:
            table: list[tuple[int, float]] = []
            for row, (listed, fed) in self._splits.items():
                every, mark = Splits([*listed.all, *fed.all]) if fed else listed, self.marks[row]
                mark["first_split"], mark["end_of_splits"] = len(table), len(table) + len(every.all)
                table += zip(every.times.tolist(), every.products[1:].tolist(), strict=True)
            self._split_table = np.array(table, SPLIT)
        return self._split_table

    def _by_calendar(self, rows: Ints) -> Iterator[tuple[Timetable, Flags]]:
        """Each calendar that is in use, and which of the rows have it."""
        calendars = self.marks["calendar"][rows]
        for index, timetable in enumerate(self._timetables[1:], start=1):
            if (chosen := calendars == index).any():
                yield timetable, chosen
