"""The portfolios of the settings."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from forecasters.portfolio import AUTO, LABELS, PortfolioOptions
from forecasters.protocol import Floats, Ints
from streams.core.positions.currencies import major_of
from streams.core.positions.instruments import Instrument
from streams.core.positions.positions import Positions
from streams.core.times import DAY


class Markup(NamedTuple):
    """A factor for each of a symbol's closes. The last holds from then on."""

    time: Ints
    factor: Floats

    def at(self, bars: Ints) -> Floats:
        """A daily bar starts at midnight, and its close may be stamped later that day."""
        return self.factor[np.maximum(self.time.searchsorted(bars + DAY) - 1, 0)]


@dataclass(frozen=True)
class Portfolios:
    """Each with its positions in time order, and how all are simulated."""

    books: Mapping[str, tuple[Positions, ...]] = field(default_factory=dict)
    options: PortfolioOptions = field(default_factory=lambda: PortfolioOptions(seasonal=False))
    readings: tuple[str, ...] = ()
    """How their files were read."""
    sources: tuple[tuple[str, str | None], ...] = ()
    """Each file's name and hash."""
    base_currency: str = ""
    rates: tuple[str, ...] = ()
    """The symbols that are known to be exchange rates."""
    are_logged: bool = False
    """True while logged inputs are applied again, as those say what the files had then."""
    models: tuple[str, ...] = LABELS
    """State that was stored before there was `portfolio-auto` has only the first two."""
    chosen_model: str | None = None
    """The primary model, if the settings name one."""
    cautions: tuple[str, ...] = ()
    unpriced: tuple[str, ...] = ()
    """A sentence for each portfolio that holds symbols which the tape lacks."""
    markups: Mapping[str, Markup] = field(default_factory=dict)
    """By symbol, what turns the tape's adjusted close into the close at which it is valued."""

    @property
    def primary(self) -> str:
        return self.chosen_model or AUTO

    @cached_property
    def symbols(self) -> dict[str, set[str]]:
        """All that each ever needs."""
        return {book: {s for p in dated for s in p.symbols} for book, dated in self.books.items()}

    @cached_property
    def instruments(self) -> dict[str, Instrument]:
        """What the files last say of each symbol."""
        listed = (positions for dated in self.books.values() for positions in dated)
        return {s: x for positions in listed for s, x in positions.instruments.items()}

    def holders_of(self, symbol: str) -> list[str]:
        return [book for book, held in self.symbols.items() if symbol in held]

    def parents_of(self, name: str, before: Positions | None) -> tuple[str, ...]:
        """Of one that the files do not watch. A tree that has left them stays as it was."""
        for part in (dated[-1].parts.get(name) for dated in self.books.values()):
            if part:
                return part.parents
        stored = before.parents if before else ()
        return () if stored and stored[-1] in self.books else stored

    def digest(self, name: str) -> int:
        """Of its rows. A tree has one digest, so that a parent and its children change together."""
        listed = self.books.get(name, ())
        if listed and listed[0].parents:
            listed = self.books[listed[0].parents[-1]]
        return zlib.crc32(msgspec.msgpack.encode(tuple(map(_as_written, listed))))


def _as_written(positions: Positions) -> Positions:
    """Leave out what the rows do not say. A plain file has the digest of the first release."""
    instruments = positions.instruments.values()
    is_plain = not any(x.proxy or x.currency != major_of(x.currency) for x in instruments)
    if is_plain and not (positions.rates or positions.parts or positions.parents):
        return Positions(positions.sizes, positions.are_weights, positions.capital, positions.time)
    parts = {name: _as_written(part) for name, part in positions.parts.items()}
    return replace(positions, sent=None, rates={}, parts=parts)
