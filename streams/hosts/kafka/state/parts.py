"""Split state that is too large for one Kafka record, such as a portfolio's, into several.

The parts go first, and then a head that names them. Two sets of keys are used in turn, so a crash
before the head leaves the last whole version as it was.
"""

from collections.abc import Callable, Mapping

from streams.core.state.codec import damaged

_PART, _HEAD = "part/", b"parts "
"""No msgpack map begins with `_HEAD`, so a head cannot be mistaken for state."""


def split(
    records: Mapping[str, bytes], sides: dict[str, str], largest: int
) -> tuple[dict[str, bytes], dict[str, bytes]]:
    """Return the parts to write first, and the records to write once those are acknowledged.

    `sides` says which set of keys each record last used, and is updated in place.
    """
    parts, heads = {}, dict(records)
    for name, value in records.items():
        if len(value) > largest:
            side = sides[name] = "b" if sides.get(name) == "a" else "a"
            starts = range(0, len(value), largest)
            for i, start in enumerate(starts):
                parts[f"{_PART}{side}{i}/{name}"] = value[start : start + largest]
            heads[name] = _HEAD + f"{side} {len(starts)}".encode()
    return parts, heads


def is_part(name: str) -> bool:
    return name.startswith(_PART)


def whole_name(name: str) -> str:
    return name.split("/", 2)[-1] if is_part(name) else name


def joined(value_of: Callable[[str], bytes], name: str) -> bytes:
    value = value_of(name)
    if not value.startswith(_HEAD):
        return value
    try:
        side, count = value.decode().split()[1:]
        return b"".join(value_of(f"{_PART}{side}{i}/{name}") for i in range(int(count)))
    except (KeyError, ValueError):
        raise damaged(name, "it lacks a part") from None
