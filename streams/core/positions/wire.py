"""Positions and trial trades as they are sent, and what they take over from those before."""

from collections.abc import Mapping
from typing import Annotated, TypeVar

import msgspec
from msgspec.structs import replace

from streams.core.ingest.ticks import check_symbol
from streams.core.positions.currencies import code_of
from streams.core.positions.instruments import CASH, SHARE, Instrument
from streams.core.positions.portfolios import Portfolios
from streams.core.positions.positions import (
    MOST_POSITIONS,
    Positions,
    check_has_risk,
    converted,
    make_positions,
)
from streams.core.positions.tree import check_part
from streams.core.times import parse_time

EXAMPLE = '{"symbol": "BOOK", "quantities": {"AAPL": 100, "MSFT": -40}}'


class Terms(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    """A misspelt `capital` would change every fraction, so no other field is allowed."""

    cash: dict[str, float] = {}
    currencies: dict[str, str] = {}
    multipliers: dict[str, float] = {}
    proxies: dict[str, str] = {}
    rates: list[str] = []
    """Exchange rates that the settings do not know of."""
    instruments: dict[str, Instrument] = {}
    """What other portfolios say of its symbols. The routes fill this in."""


class Trades(Terms):
    trades: dict[str, float]


class PositionsLine(Terms):
    symbol: Annotated[str, msgspec.Meta(min_length=1)]
    weights: dict[str, float] | None = None
    quantities: dict[str, float] | None = None
    capital: float | None = None
    ts: int | float | str | None = None


_Sent = TypeVar("_Sent", bound=Terms)


def decode(line: bytes, kind: type[_Sent]) -> _Sent:
    """Here and below, a ValueError says what is wrong."""
    try:
        return msgspec.json.decode(line, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None


def positions_of(
    line: PositionsLine, known: Portfolios, before: Positions | None, received: int
) -> Positions:
    """Its sizes are in units, unless it has `multipliers`. Of a parent, they are its own part."""
    check_symbol(name := line.symbol)
    if (line.weights is None) == (line.quantities is None):
        raise ValueError("give either weights or quantities")
    if before and before.parts and name not in before.parts:
        raise ValueError(f"{name} holds its children's positions: send those to each child")
    if not before and any(listed.parts for listed in known.books.get(name, ())):
        raise ValueError(f"{name} is a parent that has been retired: rename it in the file")
    time = None if line.ts is None else parse_time(line.ts)
    like = Positions({}, line.quantities is None, line.capital, time, sent=received)
    sizes = line.weights or line.quantities or {}
    positions = _made(name, sizes, line, like, known, before, in_contracts=False)
    if positions.parents or (before and before.parts):
        check_part(name, positions)
    if before and not before.parts and not positions.symbols:  # Its bars must come from somewhere.
        kept = {min(before.traded): 0.0, **sizes}
        return _made(name, kept, line, like, known, before, in_contracts=False)
    if not (positions.parents or before):
        check_has_risk(positions)
    return positions


def trades_of(name: str, sent: Trades, known: Portfolios, held: Positions, now: int) -> Positions:
    """They are weights if the portfolio has weights, and a future's are in contracts."""
    like = Positions({}, held.are_weights, held.capital, None, sent=now)
    return _made(name, sent.trades, sent, like, known, held, in_contracts=True)


def unmultiplied(line: PositionsLine, made: Positions) -> list[str]:
    """The futures whose quantities this line gives in units."""
    given = (s for s, size in (line.quantities or {}).items() if size and s not in line.multipliers)
    return sorted(s for s in given if made.instrument(s).multiplier != 1.0)


def _made(
    name: str,
    sizes: Mapping[str, float],
    terms: Terms,
    like: Positions,
    known: Portfolios,
    before: Positions | None,
    *,
    in_contracts: bool,
) -> Positions:
    if stray := sorted({*terms.currencies, *terms.multipliers, *terms.proxies} - {*sizes}):
        raise ValueError(f"{stray[0][:100]} has a currency, multiplier or proxy, but no size")
    if terms.multipliers and like.are_weights:
        raise ValueError("weights take no multipliers")
    sizes = dict(sizes)
    for code, amount in terms.cash.items():
        sizes[CASH + code_of(code)] = sizes.get(CASH + code_of(code), 0.0) + amount
    own = before.sold | before.instruments if before else {}
    earlier = known.instruments | terms.instruments | own
    instruments = {s: _instrument(s, terms, earlier.get(s, SHARE)) for s in sizes}
    for symbol, instrument in instruments.items():
        if symbol in terms.multipliers or (in_contracts and not like.are_weights):
            sizes[symbol] *= instrument.multiplier
    made = make_positions(
        name,
        sizes,
        are_weights=like.are_weights,
        capital=like.capital,
        time=like.time,
        instruments=instruments,
    )
    in_use = [s for steps in before.rates.values() for s, _ in steps] if before else []
    base = known.base_currency or (before.currency if before else "")
    made = converted(made, base, [*terms.rates, *in_use, *known.rates])
    listed = known.books.get(name)
    parents = listed[0].parents if listed else known.parents_of(name, before)
    sold = [(s, x) for s, x in own.items() if s not in sizes and not s.startswith(CASH)]
    return replace(made, sent=like.sent, parents=parents, sold=dict(sold[-MOST_POSITIONS:]))


def _instrument(symbol: str, terms: Terms, earlier: Instrument) -> Instrument:
    if symbol.startswith(CASH):
        return Instrument(code_of(symbol.removeprefix(CASH)))
    return Instrument(
        code_of(terms.currencies.get(symbol, earlier.currency)),
        terms.multipliers.get(symbol, earlier.multiplier),
        terms.multipliers[symbol] != 1.0 if symbol in terms.multipliers else earlier.is_future,
        terms.proxies.get(symbol, earlier.proxy),
    )
