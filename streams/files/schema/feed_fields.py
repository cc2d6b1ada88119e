"""Rank the fields of a feed's records as its price, symbol and time, by names and by values.

Each method returns the fields that rank first, so more than one means that they tie.
"""

import re
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, TypeVar

import numpy as np

from streams.core.ingest.sources import KEY
from streams.core.times import DAY, MINUTE, SECOND, parse_time
from streams.files.cells.kinds import SAMPLE_CELLS, CellKind, kind_of, usual_kind
from streams.files.formats.messages import Row
from streams.files.schema.headers import PRICE_ROLES, Role, meaning, role_of
from streams.files.schema.time_columns import EARLIEST_UNNAMED_EPOCH
from streams.files.schema.values import FEWEST_ROWS, NEARLY_ALL, find_quote

Price = tuple[str, ...]
"""This is one field, or a bid and an ask."""
Rank = tuple[int, ...]
_Choice = TypeVar("_Choice", str, Price)

# In a table's header these would more often be tickers, or something else.
_FEED_WORDS: dict[str, Role] = {
    **dict.fromkeys(("b", "bp", "bid1Price"), "bid"),
    **dict.fromkeys(("a", "ap", "ask1Price"), "ask"),
    "S": "symbol",
    "T": "time",
}
_PARENTS = ("time", "day", "symbol", "label", "value")
_PRODUCT = r"(inst|instrument|product|symbol|ticker|security|contract) (id|code|name|symbol)"
_ID = r"[uUiafFlLq]|(.* )?(id|seq|sequence|offset|nonce|checksum|number|num)"
_TIME = r"E|(.* )?(at|time|timestamp|ts|date)( .*)?"
_TRADE_TIME = r"(.* )?(trade[ds]?|exec\w*|exch\w*|match\w*|transact\w*)( .*)?"
_OTHER_TIME = (
    r"(.* )?(rec(v|ei\w+|orded)|local|sent|send\w*|publish\w*|ingest\w*|updated|expir\w+|"
    r"maturity|next|settle\w*|prev\w*)( .*)?"
)


class Fields:
    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows
        self.values: dict[str, list[Any]] = defaultdict(list)
        for row in rows:
            for name, value in row.items():
                if value is not None and value != "":
                    self.values[name].append(value)
        self.kinds = {name: _kind(values) for name, values in self.values.items()}

    def having(self, names: frozenset[str]) -> "Fields":
        return Fields([row for row in self.rows if not names.isdisjoint(row)])

    def fullest(self) -> "Fields":
        """Leave out the records with few fields, where no price tells ticks from heartbeats."""
        most = max(map(len, self.rows), default=0)
        return Fields([row for row in self.rows if 2 * len(row) > most])

    def figures(self) -> frozenset[str]:
        """Return the records' own numbers, other than times and ids."""
        own = (name for name in self.named("number") if not name.startswith("$"))
        return frozenset(name for name in own if name not in self.instants and not is_id(name))

    def named(self, kind: CellKind) -> list[str]:
        return [name for name, found in self.kinds.items() if found == kind]

    @cached_property
    def possible_prices(self) -> dict[Price, Rank]:
        """A number in the envelope is not the price of each record."""
        ranks: dict[Price, Rank] = {}
        sides: dict[Role | None, list[str]] = defaultdict(list)
        has_values = any(role_of(name) in ("value", "return") for name in self.named("number"))
        for name in (name for name in self.named("number") if not name.startswith("$")):
            role, rank, depth = field_meaning(name)
            sides[role].append(name)
            if role in PRICE_ROLES:
                ranks[name,] = (0, depth, PRICE_ROLES.index(role), rank)
            elif role is None and not has_values and _is(r".* (price|px)", name):
                ranks[name,] = (1, name.count("."))
        for bid, ask in product(sides["bid"][:5], sides["ask"][:5]):
            (_, rank, depth), (_, other, _) = field_meaning(bid), field_meaning(ask)
            if len(_leaf(bid)) > 1 or self._is_quote(bid, ask):  # `a` and `b` are often ids.
                ranks[bid, ask] = (0, depth, len(PRICE_ROLES), rank + other)
        return ranks

    def prices(self, symbol: str | None) -> list[Price]:
        """One that never moves, such as yesterday's close or a zero, gives way to one that does."""
        possible = self.possible_prices
        moving = {price: rank for price, rank in possible.items() if self.moves(price[0], symbol)}
        return _first(moving or possible)

    def symbols(self) -> list[str]:
        ranks: dict[str, Rank] = {}
        for name in self.named("text") + self.named("number"):
            values, (role, rank, depth) = self.values[name], field_meaning(name)
            is_text, is_outer = self.kinds[name] == "text", name.startswith("$")
            if 2 * len(values) <= len(self.rows) or not {str, int}.issuperset(map(type, values)):
                continue
            if name == KEY:
                ranks[name] = (4,)
            elif role == "symbol" and (is_text or len(_leaf(name)) > 1):
                if all(str(x).lower() not in ("buy", "sell") for x in values) and _can_name(values):
                    ranks[name] = (0, is_outer, depth, rank)
            elif is_text and (match := re.search(rf"\b{_PRODUCT}$", _words(name, whole=True))):
                ranks[name] = (1, is_outer, ("symbol", "code", "id", "name").index(match[2]))
            elif is_text and role in ("label", "identifier") and _leaf(name).lower() != "id":
                if _leaf(name).lower() not in ("market", "name") and self._repeats(name):
                    ranks[name] = (2, is_outer, depth, role == "identifier", rank)
            elif all(re.fullmatch(r"[A-Z]{3,5}/[A-Z]{3,5}", str(x)) for x in values):
                ranks[name] = (3, is_outer)
        return _first(ranks)

    def times(self, price: str, symbol: str | None) -> list[str]:
        """The trade's time is preferred to the message's, and that to the time of its arrival."""
        found = {name: times for name, times in self.instants.items() if not is_id(name)}
        named = set(filter(is_named_time, found))
        ranks: dict[str, Rank] = {}
        for name, times in found.items():
            others = [found[other] for other in named if other != name]
            if _leaf(name) == "t" and _is_stray(times, others):
                continue
            role, rank, _ = field_meaning(name)
            ranks[name] = (
                _is(_OTHER_TIME, name),
                name not in named,
                self._is_bar_edge(name, times, symbol),
                name.startswith("$"),
                -len(_parents(name) & _parents(price)),
                not _is(_TRADE_TIME, name),
                rank if role == "time" else 200,
            )
        return _first(ranks)

    @cached_property
    def instants(self) -> dict[str, list[int]]:
        """Return the fields that may be times, with some of those that a source could read."""
        found, soon = {}, time.time_ns() // 1000 + 400 * DAY
        for name in self.named("moment") + self.named("number"):
            times = list(_times(self.values[name][:200]))
            is_recent = times and EARLIEST_UNNAMED_EPOCH * SECOND <= min(times) <= max(times) < soon
            is_usual = 2 * len(self.values[name]) > len(self.rows)
            is_other = field_meaning(name)[0] in (*PRICE_ROLES, "volume", "other")
            if is_usual and (self.kinds[name] == "moment" or (is_recent and not is_other)):
                found[name] = times
        return found

    def _pairs(self, name: str, symbol: str | None) -> list[tuple[str, str]]:
        return [(str(row.get(symbol or "")), str(row[name])) for row in self.rows if name in row]

    def moves(self, name: str, symbol: str | None) -> bool:
        pairs = self._pairs(name, symbol)
        if 2 * sum(not value.strip("0.") for _, value in pairs) > len(pairs):
            return False
        symbols = len(dict(pairs))
        return len(pairs) < FEWEST_ROWS * symbols or len(set(pairs)) > symbols

    def _repeats(self, name: str) -> bool:
        return 2 * len(set(self.values[name])) <= max(len(self.values[name]), 2)

    def _is_bar_edge(self, name: str, times: list[int], symbol: str | None) -> bool:
        """Detect the start or the end of a bar that is sent again at each change."""
        pairs = self._pairs(name, symbol)
        is_round = all((time + 1000) % MINUTE <= 1000 for time in times)
        return is_round and len(set(pairs)) < NEARLY_ALL * len(pairs)

    def _is_quote(self, bid: str, ask: str) -> bool:
        both = [(row[bid], row[ask]) for row in self.rows if row.get(bid) and row.get(ask)]
        if all(type(side) is int for sides in both for side in sides):
            return False
        with suppress(ValueError, TypeError, OverflowError):
            bids, asks = np.array(both, np.float64).T
            return find_quote({bid: bids, ask: asks}, [bid, ask]) == [bid, ask]
        return False


@lru_cache(maxsize=65_536)
def field_meaning(name: str) -> tuple[Role | None, int, int]:
    """Return the role and rank of the longest known end of a path, and how remote that is.

    A name that any table could have is less remote than one that only a feed would.
    """
    steps = name.removeprefix("$.").split(".")
    for depth in range(len(steps)):
        end = ".".join(steps[depth:])
        spellings = (meaning(end), (_FEED_WORDS.get(end), 100), meaning(_words(end, whole=True)))
        for i, (role, rank) in enumerate(spellings):
            # As headers, `ticker.price` would be a symbol and `data.price` an Italian date.
            if role and not (role in _PARENTS and "." in end and role_of(steps[-1]) == "price"):
                return role, rank, 2 * depth + (i > 0)
    return None, 0, 0


def is_named_time(name: str) -> bool:
    return field_meaning(name)[0] == "time" or _is(_TIME, name)


def is_id(name: str) -> bool:
    return _is(_ID, name)


def _is(pattern: str, name: str) -> bool:
    return bool(re.fullmatch(pattern, _words(name)))


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _parents(name: str) -> set[str]:
    return {name[:i] for i, letter in enumerate(name) if letter == "."}


def _words(name: str, *, whole: bool = False) -> str:
    """Spell `receivedAt` and `received_at` as `received at`. One letter keeps its case."""
    text = (name if whole else _leaf(name))[-200:]
    parts = re.findall(r"[A-Z]?[a-z\d]+|[A-Z]+(?![a-z])", text)
    return text if len(text) == 1 else " ".join(parts).lower()


def _kind(values: list[Any]) -> CellKind | None:
    """Return None for lists and flags."""
    sample = values[:: max(len(values) // SAMPLE_CELLS, 1)]
    scalars = [str(value) for value in sample if type(value) in (str, int)]
    return usual_kind(map(kind_of, scalars)) if 2 * len(scalars) > len(sample) else None


def _can_name(values: list[Any]) -> bool:
    return not any(re.fullmatch(r"-?\d*\.\d+", str(value)) for value in values)


def _times(values: list[Any]) -> Iterator[int]:
    for value in values:
        with suppress(ValueError, TypeError):
            yield parse_time(value)


def _is_stray(times: list[int], others: list[list[int]]) -> bool:
    """Detect an id that passes for seconds: it is days from a time that is given more finely."""
    if not times or any(time % SECOND for time in times):
        return False
    return any(abs(x[0] - times[0]) > DAY and any(time % DAY for time in x) for x in others if x)


def _first(ranks: Mapping[_Choice, Rank]) -> list[_Choice]:
    best = min(ranks.values(), default=None)
    return [name for name, rank in ranks.items() if rank == best]
