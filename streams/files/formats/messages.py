"""Take the records out of a feed's messages. A record's columns are named by their paths."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import msgspec

from streams.core.ingest.json_paths import JsonPath, listed_at, values_at
from streams.core.ingest.sources import KEY
from streams.files.feed import Sent
from streams.files.formats.documents import DEEPEST, Keys, flat

Row = dict[str, Any]

_BOOK_SIDES = ("bids", "asks", "b", "a")

# Numbers are kept as they are written, since a nanosecond epoch does not fit a float.
_decode_strictly = msgspec.json.Decoder(float_hook=str).decode


def decode(text: str) -> Any:
    try:
        return _decode_strictly(text)
    except msgspec.DecodeError:  # Python writes a missing number as NaN, which JSON lacks.
        return _decode_strictly(without_nan(text))


def without_nan(text: str) -> str:
    return re.sub(r"(?<=[:,]) ?NaN(?=[,}\]])", "null", text)


class Messages(NamedTuple):
    documents: list[Any]
    keys: Sequence[str | None] = ()
    """These are their Kafka keys, if the file has them."""
    topic: str | None = None

    @classmethod
    def of(cls, records: list[Any]) -> "Messages":
        if not (records and all(map(_is_kcat, records))):
            return cls(records)
        topics = {str(record["topic"]) for record in records}
        payloads = [_payload(record["payload"]) for record in records]
        keys = [record.get("key") for record in records]
        return cls(payloads, keys, topics.pop() if len(topics) == 1 else None)

    def rows(self, path: JsonPath | None, more: Iterable[str] = ()) -> tuple[list[Row], list[int]]:
        """Return the records at a path, and the index of each one's message.

        Each also has its envelope's columns, as in `$.symbol`, and the paths in `more`.
        """
        records, found, _ = listed_at(self.documents, path, is_array_a_record=False)
        owners: list[int] = found.tolist()
        rows = [flat(record) if type(record) is dict else {} for record in records]
        if path:
            envelopes = [_envelope(document, path) for document in self.documents]
            rows = [row | envelopes[owner] for row, owner in zip(rows, owners, strict=True)]
        if self.keys:
            rows = [row | {KEY: self.keys[i]} for row, i in zip(rows, owners, strict=True)]
        for name in more:
            values = values_at(records, JsonPath(tuple(name.split("."))))
            rows = [x if y is None else x | {name: y} for x, y in zip(rows, values, strict=True)]
        return rows, owners

    def lists(self) -> list[JsonPath]:
        """Find the lists of objects, other than the sides of an order book."""
        found = (
            steps
            for steps, value in _walk(self.documents, ())
            if _is_objects(value) and steps[-1] not in _BOOK_SIDES
        )
        return list(map(JsonPath, dict.fromkeys(found)))

    def paths(self, records: JsonPath | None) -> dict[str, JsonPath]:
        """Return the path of each column. They differ where a key has a dot."""
        start = records.steps if records else ()
        every = dict.fromkeys(steps for steps, _ in _walk(self.documents, ()))
        inner = (JsonPath(steps[len(start) :]) for steps in every if steps[: len(start)] == start)
        outer = (JsonPath(steps, from_root=True) for steps in every)
        return {"$." * x.from_root + ".".join(x.steps): x for x in (*inner, *outer)}


def best_levels(rows: list[Row]) -> list[str]:
    """Return the paths of the first bid and the first ask of an order book, if there is one."""
    found: dict[str, str] = {}
    for row in rows:
        for name, levels in row.items():
            if name.rpartition(".")[2] in _BOOK_SIDES and type(levels) is list and levels:
                first = levels[0]
                key = ".price" if type(first) is dict else ".0" if type(first) is list else ""
                found[name] = f"{name}.0{key}"
    return sorted(found.values(), reverse=True) if len(found) == 2 else []


def is_message(document: Any) -> bool:
    """A list of bare values is a row of a table."""
    return type(document) is dict or _is_objects(document)


def as_sent(texts: list[bytes]) -> Sent:
    if not (texts and _is_kcat(_payload(texts[0].decode()))):
        return texts, [None] * len(texts)
    records = list(filter(_is_kcat, (_payload(text.decode()) for text in texts)))
    keys = [str(record["key"]).encode() if record.get("key") else None for record in records]
    payloads = (record["payload"] for record in records)
    return [x.encode() if type(x) is str else msgspec.json.encode(x) for x in payloads], keys


def _is_kcat(document: Any) -> bool:
    """Detect what `kcat -J` writes: a Kafka record, with its message as the payload."""
    return type(document) is dict and {"topic", "partition", "offset", "payload"} <= set(document)


def _payload(payload: Any) -> Any:
    try:
        return decode(payload) if isinstance(payload, str) else payload
    except (msgspec.DecodeError, RecursionError):
        return None


def _is_objects(value: Any) -> bool:
    return type(value) is list and bool(value) and type(value[0]) is dict


def _envelope(document: Any, path: JsonPath) -> Row:
    if type(document) is not dict:
        return {}
    inside = ".".join(("$", *path.steps, ""))
    cells = flat(document, "$.").items()
    return {k: v for k, v in cells if type(v) is not list and not f"{k}.".startswith(inside)}


def _walk(value: Any, steps: Keys) -> Iterator[tuple[Keys, Any]]:
    """Yield each key's path and value. A list stands for its objects, as it does in a source."""
    for item in value if type(value) is list else [value]:
        if type(item) is list and not steps:
            yield from _walk([x for x in item if type(x) is dict], steps)
        elif type(item) is dict and len(steps) <= DEEPEST:
            for key, inner in item.items():
                yield (*steps, key), inner
                if type(inner) in (dict, list):
                    yield from _walk(inner, (*steps, key))
