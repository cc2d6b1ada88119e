"""Read columns of returns, and compound them into an index, since the core takes prices."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from forecasters.protocol import Floats
from streams.core.config import ReturnKind
from streams.core.times import DAY, show_time
from streams.errors import TailgaugeError
from streams.files.cells.numbers import read_numbers, to_numbers
from streams.files.hints import Hints
from streams.files.schema.headers import role_of
from streams.files.series import Prices, PriceSeries
from streams.files.table import Sheet, TableChunk

BASE = 100.0
LARGEST_FRACTION, LEAST_PERCENT = 0.12, 0.3
"""These bound the root mean square of fractions and of percentages.

Between them, a series could be volatile monthly fractions or calm percentages.
"""
WILDEST_PERCENT = 30.0
CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
"""Data vendors write these codes for a missing return."""
CRSP_CODES = (-44.0, -55.0, -66.0, -77.0, -88.0)
"""These are codes only among fractions. In percent they can be real returns."""


class ReturnFormat(NamedTuple):
    kind: ReturnKind
    percent: bool

    def describe(self) -> str:
        return f"{self.kind} returns{' in percent' * self.percent}"

    def read(self, table: TableChunk, name: str, mark: str, complaint: str) -> pl.Series:
        """Read the column as log returns, with null for a missing-value code."""
        if (cells := table.cells[name]).dtype == pl.String:  # CRSP also has letters for codes.
            cells = cells.replace(list("ABCDE"), [None] * 5)
        values = read_numbers(replace(table, cells=cells.to_frame()), name, mark, complaint)
        is_code = values.round(3).is_in(CODES if self.percent else CODES + CRSP_CODES)
        values = values.set(is_code.fill_null(False), None)
        fractions = values / 100.0 if self.percent else values
        if self.kind == "log":
            return fractions
        problem = "is a loss of 100% or more. Pass --percent or --values log-returns, if it is so."
        table.refuse((fractions <= -1.0).fill_null(False), table.cells[name], problem)
        return fractions.log1p()


def infer_return_format(
    sheet: Sheet, names: Sequence[str], mark: str, hints: Hints, usual: ReturnKind
) -> ReturnFormat | None:
    """Return None for prices. Returns that do not state their kind are of the `usual` kind."""
    if hints.values == "prices":
        return None
    cells = [sheet.first.cells[name] for name in names[:100]]
    values = np.concatenate([to_numbers(column, mark).drop_nulls().to_numpy() for column in cells])
    values = values[np.isfinite(values) & ~np.isin(values.round(3), CODES + CRSP_CODES)]
    header = " ".join(names[:100]).lower()
    is_named = role_of(sheet.header(names[0]).field) == "return" or bool(
        re.search(r"(?<![a-z])(returns?|ret)(?![a-z])", names[0].lower()) and not names[0].isupper()
    )
    size = float(np.sqrt(np.mean(values**2))) if len(values) else 0.0
    if hints.values is None and not _are_returns(sheet, names[0], values, size, is_named=is_named):
        return None
    is_marked = "%" in header or any(
        column.dtype == pl.String and column.str.ends_with("%").any() for column in cells
    )
    percent = hints.percent if hints.percent is not None else is_marked or size > LEAST_PERCENT
    if hints.percent is None and not percent and size > LARGEST_FRACTION:
        raise sheet.error(
            f"the returns in {names[0]!r} are about {size:.2g} in size, which could be "
            f"{size:.0%} or {size:.2g}%. Pass --fraction or --percent."
        )
    said = f"{hints.values} " if hints.values not in (None, "returns") else header * is_named
    is_simple = re.search("simple|change|chg|var", said)
    return ReturnFormat(
        "log" if re.search(r"log|\bln", said) else "simple" if is_simple else usual, percent
    )


def _are_returns(sheet: Sheet, name: str, values: Floats, size: float, *, is_named: bool) -> bool:
    negative = np.count_nonzero(values < 0)
    if is_named and (negative or not len(values) or size < LEAST_PERCENT):
        return True
    if is_named and np.median(values) < 2.0:
        raise sheet.error(
            f"{name!r} is named as returns, but is never negative. If it is 1 plus the return, "
            "subtract 1. Otherwise pass --values prices or --values returns."
        )
    if is_named or negative <= max(0.2 * len(values), 2):
        return False  # A total return index is a price.
    is_balanced = 0.3 < negative / np.count_nonzero(values) < 0.7 and len(values) >= 20
    # A spread stays on one side of zero for long.
    flips = np.mean(np.diff(np.sign(values[values != 0])) != 0)
    if is_balanced and flips > 0.3 and size < LARGEST_FRACTION and not role_of(name):
        return True
    # Price changes look like returns in percent, so those are accepted only if the title says so.
    is_titled = re.search(r"(?i)\breturns?\b", sheet.preamble) and len(values) >= 20
    if is_titled and flips > 0.2 and size < WILDEST_PERCENT and not role_of(name):
        return True
    raise sheet.error(
        f"many values of {name!r} are negative, so they look like returns or spreads. Pass "
        "--values returns, --values prices, or another --price-column."
    )


def compound(symbol: str, log_returns: PriceSeries, spacing: int | None) -> PriceSeries:
    """Compound the returns into an index that is `BASE` one bar before the first return."""
    time, returns = log_returns.whole()
    if (repeats := np.flatnonzero(np.diff(time) == 0)).size:
        raise TailgaugeError(
            f"{symbol} has two returns at {show_time(int(time[repeats[0]]))}, and both would "
            "count. Keep one, or pass --symbol-column, or --last-line if a second table follows."
        )
    levels = np.cumsum(np.r_[0.0, returns])
    if np.abs(levels).max() > 60.0:
        raise TailgaugeError(
            f"The returns of {symbol} compound to more than 1e26 or less than 1e-26. If they are "
            "in percent, pass --percent."
        )
    return PriceSeries.of(
        Prices(np.r_[time[0] - (spacing or DAY), time], BASE * np.exp(levels)), is_index=True
    )
