"""Make portfolios of the rows that were read, with their currencies and their parents."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from streams.core.ingest.ticks import check_symbol
from streams.core.positions.instruments import Instrument
from streams.core.positions.positions import (
    Positions,
    check_capital,
    converted,
    currencies_of,
    make_positions,
    only_currency,
)
from streams.core.positions.tree import ancestors, joined
from streams.core.times import BEFORE_ALL
from streams.errors import TailgaugeError
from streams.files.readers.positions.kinds import instrument_of
from streams.files.readers.positions.rows import Row

Books = dict[str, tuple[Positions, ...]]


class Rows(NamedTuple):
    """What the files say, by portfolio."""

    own: Books
    parents: dict[str, str]
    capitals: dict[str, float]
    """From rows that have no position."""

    def note(self, name: str, rows: list[Row]) -> None:
        """Take what these rows say of their portfolio's parent, and of a parent's capital."""
        check_symbol(name)
        if name in self.own:
            raise ValueError("it is in an earlier file too: rename one")
        for parent in dict.fromkeys(row.parent for row in rows if row.parent):
            check_symbol(parent)
            if self.parents.setdefault(name, parent) != parent:
                raise ValueError(
                    f"its parent is both {self.parents[name]} and {parent}: give it one"
                )
        if not all(row.has_size for row in rows) and (capital := _capital(rows)) is not None:
            check_capital(capital)
            if self.capitals.setdefault(name, capital) != capital:
                raise ValueError("its capital changes, on rows with no position: give it one")


def positions_of(name: str, rows: list[Row], size: str, now: int | None) -> Positions:
    """The rows are of one date. `size` is the role of the column that has their sizes."""
    capital, sizes, time = _capital(rows), defaultdict[str, float](float), rows[0].time
    instruments: dict[str, Instrument] = {}
    for row in rows:
        symbol, instrument = row.symbol, instrument_of(row)
        sizes[symbol] += getattr(row, size) * instrument.multiplier
        first = instruments.setdefault(symbol, instrument)
        if replace(first, multiplier=1.0) != replace(instrument, multiplier=1.0):
            raise ValueError(f"the rows of {symbol} give it different currencies, types or proxies")
    is_implied = size == "value" and capital is None
    if size == "value":
        capital = sum(map(abs, sizes.values())) if capital is None else capital
        sizes.update({symbol: value / (capital or 1.0) for symbol, value in sizes.items()})
    made = make_positions(
        name,
        sizes,
        are_weights=size != "quantity",
        capital=capital,
        time=time,
        instruments=instruments,
    )
    return replace(made, sent=now if time is None else None, is_capital_implied=is_implied)


def _capital(rows: list[Row]) -> float | None:
    if len(capitals := {row.capital for row in rows} - {None}) > 1:
        raise ValueError("its rows give different capitals: give the whole portfolio's")
    return next(iter(capitals), None)


def assembled(rows: Rows, base: str, rates: Collection[str] | None) -> Books:
    """With no `rates` to choose from, every one is taken to exist."""
    books, name = Books(), ""
    names = list(dict.fromkeys([*rows.own, *rows.parents, *rows.parents.values(), *rows.capitals]))
    try:
        lines = {}
        for name in names:
            lines[name] = (name, *ancestors(name, rows.parents))
        for name in rows.own:
            tree = [
                x
                for other in rows.own
                if lines[other][-1] == lines[name][-1]
                for x in rows.own[other]
            ]
            currencies = {currency for positions in tree for currency in currencies_of(positions)}
            own = base or only_currency(currencies)
            known = [currency + own for currency in currencies] if rates is None else rates
            dated = (converted(positions, own, known) for positions in rows.own[name])
            books[name] = tuple(replace(positions, parents=lines[name][1:]) for positions in dated)
        parts = dict(books)
        for name in names:
            below = {other: parts[other] for other in parts if name in lines[other]}
            if not below:
                raise ValueError("it has no positions, and no child with any: drop its row")
            if below.keys() != {name}:
                books[name] = tuple(_of_parent(name, below, lines[name][1:], rows.capitals))
            elif name in rows.capitals:
                raise ValueError("its capital is on a row with no position: move it to the others")
    except ValueError as error:
        raise TailgaugeError(f"The portfolio {name} cannot be used: {error}.") from None
    return {name: books[name] for name in names}


def _of_parent(
    name: str,
    below: Mapping[str, tuple[Positions, ...]],
    parents: tuple[str, ...],
    capitals: dict[str, float],
) -> Iterable[Positions]:
    """It changes whenever one of the portfolios below it does."""
    changes = [(child, positions) for child, dated in below.items() for positions in dated]
    parts: dict[str, Positions] = {}
    within = {name, *(parent for _, positions in changes for parent in positions.parents)}
    capitals = {x: capital for x, capital in capitals.items() if x in within}
    for time in sorted({x.time for _, x in changes}, key=lambda x: BEFORE_ALL if x is None else x):
        parts |= {child: positions for child, positions in changes if positions.time == time}
        currency = changes[0][1].currency
        like = Positions({}, False, None, time, {}, currency, parents=parents, capitals=capitals)
        yield joined(name, parts, like)
