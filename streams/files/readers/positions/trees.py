"""Give the portfolios that were read their currencies and their parents."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from streams.core.positions.positions import Positions, converted, currencies_of, only_currency
from streams.core.positions.tree import ancestors, joined
from streams.core.times import BEFORE_ALL
from streams.errors import TailgaugeError

Books = dict[str, tuple[Positions, ...]]


class Rows(NamedTuple):
    """What the files say, by portfolio."""

    own: Books
    parents: dict[str, str]
    capitals: dict[str, float]
    """From rows that have no position."""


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
