"""Parents: portfolios that hold the positions of those below them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from msgspec.structs import replace

from streams.core.positions.instruments import Instrument
from streams.core.positions.positions import MOST_POSITIONS, Positions


def joined(name: str, parts: Mapping[str, Positions], like: Positions) -> Positions:
    """A parent's positions. It has the time, parents and own capital of `like`."""
    sizes, instruments = defaultdict[str, float](float), dict[str, Instrument]()
    for child, part in sorted(parts.items()):
        check_part(child, part)
        for symbol, size in part.sizes.items():
            sizes[symbol] += size
            instruments[symbol] = _either(symbol, part.instrument(symbol), instruments.get(symbol))
    if len(sizes) > MOST_POSITIONS:
        raise ValueError(
            f"{name} would have {len(sizes):,} positions, of {MOST_POSITIONS:,} at most"
        )
    # A parent's own positions carry the capital of all that is below it.
    above = {parent for part in parts.values() for parent in part.parents}
    capitals = [0.0 if child in above else part.capital or 0.0 for child, part in parts.items()]
    own = (parts[name].capital if name in parts else None) or like.own_capital
    return replace(
        like,
        sizes=dict(sorted(sizes.items())),
        are_weights=False,
        capital=own or (sum(capitals) if all(capitals) else None),
        instruments={s: x for s, x in sorted(instruments.items()) if x != Instrument()},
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


def _either(symbol: str, one: Instrument, other: Instrument | None) -> Instrument:
    """What two children say of one symbol. One may leave out what the other gives."""
    if other is None:
        return one
    for term in ("currency", "proxy"):
        if len(given := {getattr(one, term), getattr(other, term)} - {""}) > 1:
            raise ValueError(f"the {term} of {symbol} is both {' and '.join(sorted(given))}")
    return Instrument(
        one.currency or other.currency,
        one.multiplier if other.multiplier == 1.0 else other.multiplier,
        one.is_future or other.is_future,
        one.proxy or other.proxy,
    )
