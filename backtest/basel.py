"""The regulator's backtests of a desk, from chapter MAR32 of the Basel Framework.

They differ from the other tests: only the last 250 days count, and a day that lacks a figure
counts against the model.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.assessment import Design, SeriesForecasts
from backtest.battery import ResultRow
from backtest.coverage import Zone
from backtest.traffic_light import BASEL_BARS, MULTIPLIERS
from forecasters.protocol import Flags, Floats, Ints

LEVEL, DESK_LEVEL = 0.99, 0.975
AMBER_FROM, RED_FROM = 5, 10
"""MAR32.9."""
MOST_AT_LEVEL, MOST_AT_DESK_LEVEL = 12, 30
"""With more exceptions, a desk must use the standardised approach (MAR32.19)."""
HYPOTHETICAL = " (hypothetical)"
"""After a symbol, this names the series of its hypothetical profit and loss."""
_DAY = 86_400_000_000

SCHEMA = pl.Schema(
    {
        **dict.fromkeys(("symbol", "model"), pl.String),
        **dict.fromkeys(("first", "last", "days", "exceptions"), pl.Int64),
        "zone": pl.String,
        "multiplier": pl.Float64,
        **dict.fromkeys(("exceptions_actual", "exceptions_hypothetical", "missing"), pl.Int64),
        "exceptions_97.5": pl.Int64,
        "desk_test": pl.String,
        **dict.fromkeys(("spearman", "ks"), pl.Float64),
        **dict.fromkeys(("attribution_zone", "missing_days", "untested"), pl.String),
    }
)
QUARTERS_SCHEMA = pl.Schema(
    dict.fromkeys(("symbol", "model", "quarter"), pl.String)
    | {"exceptions": pl.Int64, "zone": pl.String}
)


class Desk(NamedTuple):
    """Every day of a series, with NaN for a figure that is missing."""

    symbol: str
    time: Ints
    var: Floats
    """By model, level and day."""
    outcome: Floats
    """The actual profit and loss, or the only one."""
    hypothetical: Floats | None = None
    risk_theoretical: Floats | None = None
    is_hypothetical: bool = False
    """Whether the only outcome is."""

    @classmethod
    def of(cls, series: SeriesForecasts) -> "Desk":
        return cls(series.symbol, series.time, series.var, series.returns)

    @property
    def is_numbered(self) -> bool:
        """Rows that came with no times are numbered from 1, and are taken for days."""
        return bool(len(self.time) and self.time[0] >= 1 and self.time[-1] < _DAY / 1000)

    @property
    def is_daily(self) -> bool:
        steps = np.diff(self.time)
        return self.is_numbered or bool(len(steps) and abs(np.median(steps) / _DAY - 1) < 0.1)

    def with_days(self, times: Ints) -> "Desk":
        """Add days that have no figures, if they lie between its first and its last."""
        times = np.setdiff1d(times[(times > self.time[0]) & (times < self.time[-1])], self.time)
        places = self.time.searchsorted(times)
        figures = {
            name: np.insert(x, places, np.nan, axis=-1)
            for name in ("var", "outcome", "hypothetical", "risk_theoretical")
            if (x := getattr(self, name)) is not None
        }
        return self._replace(time=np.insert(self.time, places, times), **figures)

    def exceptions(self, model: int, level: int) -> list[Flags]:
        """Mark them for each kind of outcome, from the model's first VaR on (MAR32.5)."""
        var = self.var[model, level]
        start = int(np.argmax(~np.isnan(var))) if not np.isnan(var).all() else len(var)
        outcomes = (x for x in (self.outcome, self.hypothetical) if x is not None)
        return [~(outcome[start:] >= -var[start:]) for outcome in outcomes]


def show_day(time: int) -> str:
    """Give its date, or its number if the rows had no times."""
    return f"row {time}" if 0 < time < _DAY / 1000 else str(np.datetime64(time // _DAY, "D"))


def zone_of(exceptions: int) -> Zone:
    return "red" if exceptions >= RED_FROM else "amber" if exceptions >= AMBER_FROM else "green"


def attribution_zone(spearman: float, ks: float) -> Zone:
    """MAR32.42."""
    if spearman < 0.70 or ks > 0.12:
        return "red"
    return "green" if spearman > 0.80 and ks < 0.09 else "amber"


def last_year(desk: Desk, design: Design) -> Iterator[ResultRow]:
    """A row for each model that has a daily 99% VaR."""
    if LEVEL not in design.levels or not desk.is_daily:
        return
    level, (attribution, unattributed) = design.levels.index(LEVEL), _attribution(desk)
    for i, model in enumerate(design.models):
        marks = [x[-BASEL_BARS:] for x in desk.exceptions(i, level)]
        if not (days := len(marks[0])):
            continue
        counts = [int(x.sum()) for x in marks]
        figures = [
            x for x in (desk.var[i, level], desk.outcome, desk.hypothetical) if x is not None
        ]
        missing = desk.time[-days:][np.isnan([x[-days:] for x in figures]).any(axis=0)].tolist()
        row: ResultRow = {
            "symbol": desk.symbol,
            "model": model,
            "first": int(desk.time[-days]),
            "last": int(desk.time[-1]),
            "days": days,
            "exceptions": max(counts),
            "missing": len(missing),
            "missing_days": ", ".join(map(show_day, missing)) or None,
            **attribution,
        }
        if len(counts) > 1:
            row["exceptions_actual"], row["exceptions_hypothetical"] = counts
        # In part of a year the count can only rise, so a bad result stands and a good one does not.
        if days == BASEL_BARS or max(counts) >= AMBER_FROM:
            row["zone"] = zone_of(max(counts))
        if days == BASEL_BARS:
            row["multiplier"] = MULTIPLIERS[min(max(counts), RED_FROM)]
        if DESK_LEVEL in design.levels:
            row |= _desk_test(desk.exceptions(i, design.levels.index(DESK_LEVEL)), marks)
        short = f"multiplier: there are fewer than {BASEL_BARS} days" * (days < BASEL_BARS)
        yield row | {"untested": "; ".join(filter(None, (short, unattributed))) or None}


def quarters(desk: Desk, design: Design) -> list[list[tuple[str, int]]]:
    """By model, the exceptions in the 250 days up to the end of each quarter, such as 2022Q3."""
    if LEVEL not in design.levels or desk.is_numbered or not desk.is_daily:
        return [[] for _ in design.models]
    days = desk.time.astype("M8[us]").astype("M8[D]")
    following = np.append(days[1:], np.busday_offset(days[-1], 1, roll="backward"))
    quarter, next_one = (x.astype("M8[M]").astype(np.int64) // 3 for x in (days, following))
    found: list[list[tuple[str, int]]] = []
    for i in range(len(design.models)):
        marks = desk.exceptions(i, design.levels.index(LEVEL))
        so_far, start = (
            np.pad(np.cumsum(marks, axis=1), ((0, 0), (1, 0))),
            len(days) - len(marks[0]),
        )
        ends = np.flatnonzero(quarter != next_one) + 1 - start
        ends = ends[ends >= BASEL_BARS]
        counts: Ints = (so_far[:, ends] - so_far[:, ends - BASEL_BARS]).max(axis=0)
        names = (f"{1970 + x // 4}Q{x % 4 + 1}" for x in quarter[ends + start - 1])
        found.append(list(zip(names, counts.tolist(), strict=True)))
    return found


def _desk_test(at_desk_level: list[Flags], at_level: list[Flags]) -> ResultRow:
    """MAR32.18 and MAR32.19."""
    if not (days := min(len(at_desk_level[0]), len(at_level[0]))):
        return {}
    wide, deep = (
        max(int(x[-BASEL_BARS:].sum()) for x in each) for each in (at_desk_level, at_level)
    )
    fails = deep > MOST_AT_LEVEL or wide > MOST_AT_DESK_LEVEL
    result = "fail" if fails else "pass" if days == BASEL_BARS else None
    return {"exceptions_97.5": wide, "desk_test": result}


def _attribution(desk: Desk) -> tuple[ResultRow, str]:
    """The test of MAR32.34 to MAR32.42, or why there is none."""
    hypothetical = desk.outcome if desk.is_hypothetical else desk.hypothetical
    if desk.risk_theoretical is None:
        return {}, ""
    if hypothetical is None:
        return {}, "attribution: there is no hypothetical profit and loss"
    both = np.array([hypothetical[-BASEL_BARS:], desk.risk_theoretical[-BASEL_BARS:]])
    if (days := int((~np.isnan(both)).all(axis=0).sum())) < BASEL_BARS:
        return {}, f"attribution: only {days} of the last {BASEL_BARS} days have both figures"
    if not np.ptp(both, axis=1).all():
        return {}, "attribution: a profit and loss is the same on every day"
    spearman = np.corrcoef([pl.Series(x).rank("average").to_numpy() for x in both])[0, 1]
    below = [np.searchsorted(np.sort(x), both.ravel(), side="right") for x in both]
    ks = int(np.abs(below[0] - below[1]).max()) / BASEL_BARS
    zone = attribution_zone(round(spearman, 12), ks)
    return {"spearman": float(spearman), "ks": ks, "attribution_zone": zone}, ""
