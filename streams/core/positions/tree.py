"""Parents: portfolios that hold the positions of those below them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from msgspec.structs import replace

from streams.core.positions.instruments import Instrument
from streams.core.positions.positions import MOST_POSITIONS, Positions, only_currency


def joined(name: str, parts: Mapping[str, Positions], like: Positions) -> Positions:
    """A parent's positions. It has the time, parents and `capitals` of `like`."""
    sizes, instruments = defaultdict[str, float](float), dict[str, Instrument]()
    quoted: dict[str, str] = {}
    for child, part in sorted(parts.items()):
        check_part(child, part)
        for symbol, size in part.sizes.items():
            sizes[symbol] += size
            if quoted.setdefault(symbol, code := _foreign(part, symbol)) != code:
                both = " and ".join(x or "the base currency" for x in (quoted[symbol], code))
                raise ValueError(f"{name} would hold {symbol} in both {both}: give it one currency")
            instruments[symbol] = _either(symbol, part.instrument(symbol), instruments.get(symbol))
    if len(sizes) > MOST_POSITIONS:
        raise ValueError(f"{name} would have {len(sizes):,} positions, over {MOST_POSITIONS:,}")
    return replace(
        like,
        sizes=dict(sorted(sizes.items())),
        are_weights=False,
        capital=_capital(name, parts, like.capitals),
        instruments={s: x for s, x in sorted(instruments.items()) if x != Instrument()},
        currency=only_currency({part.currency for part in parts.values()} - {""}),
        rates=dict(sorted(rate for part in parts.values() for rate in part.rates.items())),
        parts=dict(sorted(parts.items())),
    )


def with_part(name: str, whole: Positions, child: str, part: Positions | None) -> Positions:
    """The parent `name`, once a portfolio below it holds `part`, or has been retired."""
    others = {other: held for other, held in whole.parts.items() if other != child}
    return joined(name, others | ({child: part} if part else {}), whole)


def check_part(name: str, part: Positions) -> None:
    if part.are_weights and part.capital is None:
        raise ValueError(f"{name} has weights, which its parent cannot add up: give it a capital")


def child_of(parent: str, name: str, part: Positions) -> str:
    """The child through which `parent` holds this part. Its own positions go by its own name."""
    line = (name, *part.parents)
    return line[max(line.index(parent) - 1, 0)]


def ancestors(name: str, parents: Mapping[str, str]) -> Iterator[str]:
    seen = {name}
    while (name := parents.get(name, "")) != "":
        if name in seen:
            raise ValueError(f"{name} is its own parent, or its parent's: break the circle")
        seen.add(name)
        yield name


def _capital(name: str, parts: Mapping[str, Positions], given: Mapping[str, float]) -> float | None:
    """Its own, or else the sum of its children's if each has one."""
    own = parts.get(name)
    if capital := (own and not own.is_capital_implied and own.capital) or given.get(name):
        return capital
    below = {child_of(name, other, part) for other, part in parts.items() if name in part.parents}
    capitals = [_capital(child, parts, given) or 0.0 for child in sorted(below)]
    capitals += [own.capital or 0.0] if own else []
    return sum(capitals) if capitals and all(capitals) else None


def _foreign(part: Positions, symbol: str) -> str:
    """The currency of its price, unless that is the portfolio's own."""
    code = part.instrument(symbol).currency
    return "" if code == part.currency else code


def _either(symbol: str, one: Instrument, other: Instrument | None) -> Instrument:
    """What two children say of one symbol. One may leave out what the other gives."""
    if other is None:
        return one
    if one.proxy and other.proxy and one.proxy != other.proxy:
        raise ValueError(f"the proxy of {symbol} is both {other.proxy} and {one.proxy}")
    return Instrument(
        one.currency or other.currency,
        one.multiplier if other.multiplier == 1.0 else other.multiplier,
        one.is_future or other.is_future,
        one.proxy or other.proxy,
    )
