"""Find the table in a JSON document, and give its rows as records."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from streams.files.cells.kinds import kind_of
from streams.files.schema.headers import is_ticker, listed, role_of

JsonRecord = dict[str, Any] | list[Any]
Keys = tuple[str, ...]

DEEPEST = 6


class JsonTable(NamedTuple):
    path: Keys
    records: list[JsonRecord]

    @property
    def name(self) -> str:
        return ".".join(self.path)


def find_table(document: Any, wanted: str | None) -> JsonTable | None:
    """Find the table that is `wanted`, or that has times. Raise ValueError if several fit."""
    tables = list(_tables(document, ()))
    names = listed([table.name for table in tables])
    if wanted is not None and len(tables) > 1:
        tables = [table for table in tables if wanted in (table.name, *table.path[-1:])]
        if not tables:
            raise ValueError(f"has no list {wanted!r}. Choose from {names}")
    tables = [table for table in tables if has_time(table.records[0])] or tables
    if tables and all(_is_under_a_ticker(table, tables) for table in tables):
        records: list[JsonRecord] = [
            {**flat(record), "symbol": table.path[-1]}
            for table in tables
            for record in table.records
        ]
        return JsonTable(tables[0].path[:-1], records)
    priced = [t for t in tables if t.path and role_of(t.path[-1].removesuffix("s")) == "price"]
    if len(tables := priced or tables) > 1:
        raise ValueError(f"holds several lists: {names}. Choose one with --sheet")
    return tables[0] if tables else None


def flat(record: JsonRecord, prefix: str = "") -> dict[Any, Any]:
    """Flatten a record. The keys of a nested object are joined to its key, as in `mid.c`."""
    if isinstance(record, list):
        return dict(enumerate(record))
    if not prefix and dict not in map(type, record.values()):
        return record
    cells = {}
    for key, value in record.items():
        if isinstance(value, dict) and prefix.count(".") < DEEPEST:
            cells.update(flat(value, f"{prefix}{key}."))
        else:
            cells[prefix + key] = value
    return cells


def _is_under_a_ticker(table: JsonTable, tables: list[JsonTable]) -> bool:
    is_beside = table.path[:-1] == tables[0].path[:-1]
    is_key = len(table.path) > (len(tables) == 1) and is_ticker(table.path[-1])
    return is_beside and is_key


def _tables(value: Any, path: Keys) -> Iterator[JsonTable]:
    if not value or not isinstance(value, dict | list) or len(path) > DEEPEST:
        return
    if isinstance(value, list):
        if all(isinstance(item, dict | list) for item in value):
            inner = list(_tables(value[0], path)) if len(value) == 1 else []
            inner = [t for t in inner if has_time(t.records[0]) or not has_time(value[0])]
            yield from inner or [JsonTable(path, value)]
    elif records := _from_split(value) or _from_keyed(value) or _from_arrays(value):
        yield JsonTable(path, records)
    else:
        for key, item in value.items():
            yield from _tables(item, (*path, key))


def _from_split(value: dict[str, Any]) -> list[JsonRecord]:
    """Read pandas' "split" layout: separate lists of headers, rows and perhaps an index."""
    names, rows = value.get("columns", value.get("column_names")), value.get("data")
    if not (isinstance(names, list) and isinstance(rows, list)):
        return []
    if not all(isinstance(row, list) and len(row) == len(names) for row in rows):
        return []
    headers = [" ".join(map(str, n)) if isinstance(n, list) else str(n) for n in names]
    if len(set(headers)) < len(headers):
        raise ValueError("has two columns with one name. Rename one")
    records = [dict(zip(headers, row, strict=True)) for row in rows]
    index = value.get("index")
    is_indexed = isinstance(index, list) and len(index) == len(rows)
    return _indexed(list(zip(index or (), records, strict=True))) if is_indexed else list(records)


def _from_keyed(value: dict[str, Any]) -> list[JsonRecord]:
    """Read rows or cells that are keyed by time or number, and perhaps first by column."""
    # Tickers can be numbers too, so keys that are times decide.
    is_timed = _is_time(next(iter(value)))
    if not is_timed and all(isinstance(item, dict) and _is_index(item) for item in value.values()):
        cells = [cell for item in value.values() for cell in item.values()]
        if any(isinstance(cell, dict | list) for cell in cells):
            return []
        keys = dict.fromkeys(key for item in value.values() for key in item)
        return _indexed([(k, {name: item.get(k) for name, item in value.items()}) for k in keys])
    if not _is_index(value) or any(isinstance(item, list) for item in value.values()):
        return []
    return _indexed([(k, v if isinstance(v, dict) else {"value": v}) for k, v in value.items()])


def _from_arrays(value: dict[str, Any]) -> list[JsonRecord]:
    """Read a list of times, and the lists of the same length that are beside it at any depth."""
    timed = (array for array in value.values() if _is_array(array) and _is_time(array[0]))
    if not (count := max(map(len, timed), default=0)):
        return []
    columns: dict[str, list[Any]] = {}
    for key, array in _arrays(value, 0):
        if len(array) == count and columns.setdefault(key, array) is not array:
            raise ValueError(f"has several lists named {key!r}. Give each series a file")
    rows = zip(*columns.values(), strict=True) if len(columns) > 1 else ()
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _arrays(value: dict[str, Any], depth: int) -> Iterator[tuple[str, list[Any]]]:
    for key, item in value.items():
        inner = item[0] if isinstance(item, list) and len(item) == 1 else item
        if _is_array(item):
            yield key, item
        elif isinstance(inner, dict) and depth < DEEPEST:
            yield from _arrays(inner, depth + 1)


def _is_array(value: Any) -> bool:
    return isinstance(value, list) and len(value) > 1 and not isinstance(value[0], dict | list)


def _indexed(rows: list[tuple[Any, dict[str, Any]]]) -> list[JsonRecord]:
    """Add the index to each record, unless it only numbers the rows."""
    if not rows or not (_is_time(rows[0][0]) or _is_time(rows[-1][0])):
        return [record for _, record in rows]
    name = "index" if "time" in rows[0][1] else "time"
    return [{name: key, **record} for key, record in rows]


def _is_index(value: dict[str, Any]) -> bool:
    ends = (next(iter(value), ""), next(reversed(value), ""))
    return all(key.isdecimal() or _is_time(key) for key in ends)


def has_time(record: JsonRecord) -> bool:
    return any(map(_is_time, flat(record).values()))


def _is_time(value: Any) -> bool:
    if not isinstance(value, str | int):
        return False
    return bool(re.fullmatch(r"-?\d{8,}(\.\d+)?", str(value))) or kind_of(str(value)) == "moment"
