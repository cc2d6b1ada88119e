"""State that is too large for one Kafka record, such as a portfolio's, as several.

The parts go first, and then a head that names them. Two sets of keys are used in turn, so a crash
before the head leaves the last whole version as it was.
"""

from collections.abc import Mapping

from streams.errors import TailgaugeError

LARGEST_RECORD = 900_000
"""A margin under Kafka's default limit of 1 MB."""
_PART, _HEAD = "part/", b"parts "
"""No msgpack map begins like a head."""


def split(
    records: Mapping[str, bytes], stored: Mapping[bytes, bytes]
) -> tuple[dict[str, bytes], dict[str, bytes]]:
    """What to write first, and what only once that is acknowledged."""
    parts, heads = {}, dict(records)
    for key, value in records.items():
        if len(value) > LARGEST_RECORD:
            side = "b" if stored.get(key.encode(), b"").startswith(_HEAD + b"a") else "a"
            starts = range(0, len(value), LARGEST_RECORD)
            for i, start in enumerate(starts):
                parts[f"{_PART}{side}{i}/{key}"] = value[start : start + LARGEST_RECORD]
            heads[key] = _HEAD + f"{side} {len(starts)}".encode()
    return parts, heads


def _joined(stored: Mapping[str, bytes], key: str) -> bytes:
    value = stored[key]
    if not value.startswith(_HEAD):
        return value
    side, count = value.decode().split()[1:]
    try:
        return b"".join(stored[f"{_PART}{side}{i}/{key}"] for i in range(int(count)))
    except KeyError:
        raise TailgaugeError(
            f"The stored state of {key} lacks a part. Restore the state topic from a backup, or "
            "start afresh with another --topic-prefix."
        ) from None


def whole_records(stored: Mapping[str, bytes]) -> dict[str, bytes]:
    return {key: _joined(stored, key) for key in stored if not key.startswith(_PART)}
