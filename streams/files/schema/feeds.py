"""Find which of a feed's records are ticks, and name the columns that headers would not settle.

What is plainly headed is left to the rules for any table. A ValueError names a flag to pass.
"""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import chain

from streams.core.ingest.json_paths import JsonPath
from streams.files.feed import Feed, Where
from streams.files.formats.messages import Messages, Row, best_levels
from streams.files.hints import Hints
from streams.files.schema.feed_fields import Fields, Price, field_meaning, is_id, is_named_time
from streams.files.schema.headers import PRICE_ROLES, listed, role_of
from streams.files.table import Skipped

MOST_TYPES = 20

_TYPE = re.compile(r"(.*\.)?(e|ev|T|(?i:(msg|message|event)?_?type|event|kind|channel|table))")
_TRADE = re.compile(r"(?i)x?t|(agg|public|market)?_?trades?|match(es)?|executions?|fills?")
_ALSO_TRADE = re.compile(r"(?i)trade|match|^$")
_ENVELOPE = re.compile(r"(?i)(data|payload|body|message|msg|params|result|event|tick|trade)\.")


def find_feed(messages: Messages, hints: Hints) -> Feed:
    records, fields = _find_records(messages, hints)
    feed = Feed(hints, records, paths=messages.paths(records), topic=messages.topic)
    fields = _one_type(feed, fields)
    priced = _price_fields(fields, hints)
    fields = fields.having(priced) if priced else fields.fullest()
    symbol = _symbol(feed, fields)
    prices = [] if hints.price_column else fields.prices(symbol)
    # With no symbol, `gold.price` and `oil.price` are the series of a wide tape.
    is_wrapped = len(prices) == 1 and bool(_ENVELOPE.match(prices[0][0]))
    is_long = bool(symbol or records or messages.keys or is_wrapped)
    if is_long:
        _price(feed, fields, prices, symbol)
        priced = _price_fields(fields, feed.hints)
        fields = fields.having(priced) if priced else fields
    price = (feed.hints.price_column or "").split(",")[0]
    time = _time(feed, fields, price, symbol, is_table=not records and "." not in price)
    if is_long and priced:
        feed.needed = priced
    elif time and is_long:
        feed.needed = fields.figures()
    elif time:
        feed.needed = frozenset({time, *(x for x in fields.figures() if fields.moves(x, None))})
    return feed


def tick_rows(
    feed: Feed, messages: Messages, lines: list[int], skipped: Skipped
) -> tuple[list[int], list[Row]]:
    """Return the rows and their lines, without heartbeats and other types of message."""
    rows, owners = messages.rows(feed.records, _listed_paths(feed.hints))
    skipped.note("with no price", [lines[i] for i in sorted({*range(len(lines))} - {*owners})])
    kept_lines, kept, needed, where = [], [], feed.needed, feed.where
    for row, owner in zip(rows, owners, strict=True):
        if where and (kind := row.get(where.column)) != where.value:
            skipped.note("of another type", [lines[owner]], str(kind or ""))
        elif needed and needed.isdisjoint(row):
            skipped.note("with no price", [lines[owner]])
        else:
            kept_lines.append(lines[owner])
            kept.append(row)
    return kept_lines, kept


def _listed_paths(hints: Hints) -> list[str]:
    """Return the columns that the flags ask for from within a list, such as `bids.0.price`."""
    given = (hints.time_column, hints.price_column, hints.symbol_column)
    names = (name.strip() for names in given if names for name in names.split(","))
    return [name for name in names if re.search(r"\.\d+(\.|$)", name)]


def _price_fields(fields: Fields, hints: Hints) -> frozenset[str]:
    if given := hints.price_column:
        return frozenset({given, *map(str.strip, given.split(","))} & fields.kinds.keys())
    return frozenset(chain.from_iterable(fields.possible_prices))


def _find_records(messages: Messages, hints: Hints) -> tuple[JsonPath | None, Fields]:
    """Choose the list that holds the prices, unless the messages themselves do."""
    found, priced = {}, {}
    for path in (None, *messages.lists()[:50]):
        rows, owners = messages.rows(path, _listed_paths(hints))
        found[path] = fields = Fields(rows)
        names = _price_fields(fields, hints)
        priced[path] = len({i for i, row in zip(owners, rows, strict=True) if names & row.keys()})
    lists = [path for path in found if path and priced[path] > priced[None]]
    if not any(priced.values()):
        full = {path: fields.fullest() for path, fields in found.items()}
        timed = [k for k, x in full.items() if x.instants and (x.figures() or best_levels(x.rows))]
        lists = [] if None in timed else list(filter(None, timed))
    named = [path for path in found if path and hints.sheet in (str(path), path.steps[-1])]
    lists = named or [path for path in lists if _TRADE.fullmatch(path.steps[-1])] or lists
    if len(lists) > 1:
        names_of_lists = listed(list(map(str, lists)))
        raise ValueError(f"its messages hold several lists: {names_of_lists}. Choose with --sheet")
    chosen = lists[0] if lists else None
    if chosen and not hints.symbol_column and not found[chosen].fullest().symbols():
        outer = (x for x in found if x and x != chosen and str(chosen).startswith(f"{x}."))
        if between := next((path for path in outer if found[path].fullest().symbols()), None):
            raise ValueError(
                f"its symbols are in the list '{between}', and its prices in '{chosen}' within "
                "that. Give each record its symbol"
            )
    return chosen, found[chosen]


def _one_type(feed: Feed, fields: Fields) -> Fields:
    """Keep the trades, where other types of message have prices too, as orders and bars do."""
    caution = None
    for column in filter(_TYPE.fullmatch, fields.named("text")):
        rows: dict[str, list[Row]] = defaultdict(list)
        for row in fields.rows:
            rows[str(row.get(column) or "")].append(row)
        if not 1 < len(rows) <= MOST_TYPES or column == feed.hints.symbol_column:
            continue
        groups = {name: Fields(rows[name]) for name in sorted(rows, key=lambda x: -len(rows[x]))}
        priced = {name: x for name, x in groups.items() if _price_fields(x, feed.hints)}
        is_one_shape = len({frozenset(x.kinds) | {column} for x in priced.values()}) == 1
        if len(priced) < 2 or (is_one_shape and all(map(_ALSO_TRADE.search, priced))):
            continue
        trade = next(filter(_TRADE.fullmatch, priced), None)
        if trade and _stands_for_all(trade, priced, feed.hints):
            feed.where = Where(column, trade)
            feed.cautions += _untraded(fields, priced[trade], feed.hints)
            return priced[trade]
        if not is_one_shape and not {"snapshot", "update", "delta"}.issuperset(priced):
            caution = (
                f"Several types of message have prices: {listed(list(priced))} under {column!r}. "
                "Each is read if it has the price's column. If one is not of the market's price, "
                "remove it from the file, and give its source a `where`."
            )
    feed.cautions += [caution] if caution else []
    return fields


def _stands_for_all(trade: str, groups: dict[str, Fields], hints: Hints) -> bool:
    """Return False if another type has the same price field for other symbols, as an index may."""
    trades = groups[trade]
    symbol = hints.symbol_column or next(iter(trades.symbols()), None)
    if symbol is None:
        return len(trade) > 2  # T may be a ticker.
    traded, names = set(map(str, trades.values.get(symbol, ()))), _price_fields(trades, hints)
    alike = (group for group in groups.values() if names <= group.kinds.keys())
    return all(traded.issuperset(map(str, group.values.get(symbol, ()))) for group in alike)


def _untraded(every: Fields, trades: Fields, hints: Hints) -> list[str]:
    column = hints.symbol_column or next(iter(trades.symbols()), "")
    priced = every.having(_price_fields(every, hints))
    symbols, traded = (set(map(str, x.values.get(column, ()))) for x in (priced, trades))
    names = listed(sorted(symbols - traded))
    caution = (
        f"Only trades are read, and the first messages have none of {names}. "
        "To read quotes or bars instead, pass --price-column."
    )
    return [caution] if names else []


def _symbol(feed: Feed, fields: Fields) -> str | None:
    if given := feed.hints.symbol_column:
        return None if given == "none" else given
    if not (symbols := fields.symbols()):
        return None
    is_plain = all(map(_is_plain, symbols)) and feed.records is None
    if not is_plain:
        if len({tuple(fields.values[name]) for name in symbols}) > 1:
            raise _tie(symbols, "symbol")
        feed.hints = replace(feed.hints, symbol_column=symbols[0])
    return symbols[0]


def _price(feed: Feed, fields: Fields, prices: list[Price], symbol: str | None) -> None:
    if feed.hints.price_column:
        return
    if not prices:
        is_headed = any(role_of(name) in ("value", "return") for name in fields.kinds)
        if not is_headed and (levels := ",".join(best_levels(fields.rows))):
            raise ValueError(
                "its messages have lists of bids and asks, and no price. If each list begins with "
                f"the best, and is not only what changed, pass --price-column {levels}"
            )
        return
    chosen = list(chain.from_iterable(prices))
    rivals = [name for name in fields.kinds if role_of(name) in PRICE_ROLES]
    usable = [n for n in rivals if fields.kinds[n] == "number" and fields.moves(n, symbol)]
    if feed.records is None and all(map(_is_plain, chosen)) and rivals == usable:
        return
    if len(prices) > 1:
        raise _tie([",".join(price) for price in prices], "price")
    feed.hints = replace(feed.hints, price_column=",".join(prices[0]))


def _time(
    feed: Feed, fields: Fields, price: str, symbol: str | None, *, is_table: bool
) -> str | None:
    if given := feed.hints.time_column:
        return given if given in fields.kinds else None
    times = fields.times(price, symbol)
    headed = [x for x in fields.kinds if len(x) > 1 and role_of(x) in ("time", "year", "day")]
    if is_table and headed:
        return times[0] if times and times[0] in headed else None
    if not times:
        if symbol and (ids := list(filter(is_id, fields.instants))):
            raise ValueError(
                f"its messages have no time, as {listed(ids)} is an id. Record a stream that has "
                "times, or pass --time-column"
            )
        return None
    if len({tuple(fields.values[name]) for name in times}) > 1:
        if not is_table:
            raise _tie(times, "time")
        if symbol:
            feed.cautions.append(f"{_tie(times, 'time')} if the one taken is wrong.")
        return None
    if not is_table or (is_named_time(times[0]) and (symbol or len(times[0]) == 1)):
        feed.hints = replace(feed.hints, time_column=times[0])
    return times[0]


def _is_plain(name: str) -> bool:
    """Return whether the name means the same as a header of any table."""
    role = role_of(name)
    return bool(role) and role == field_meaning(name)[0] and not name.startswith("$")


def _tie(names: list[str], role: str) -> ValueError:
    return ValueError(f"any of {listed(names)} could be the {role}. Pass --{role}-column")
