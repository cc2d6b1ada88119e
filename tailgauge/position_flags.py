"""Parses the flags that say how a file of positions is read."""

from collections.abc import Sequence
from typing import Any, get_type_hints

import msgspec

from forecasters.registry import suggest
from streams.errors import TailgaugeError
from streams.files.readers.positions.reader import in_its_own_flags
from streams.files.schema.position_columns import PositionHints

_OPTIONS = {
    key: kind
    for key, kind in get_type_hints(PositionHints).items()
    if key not in ("columns", "time_column", "symbol_column")
}


def position_hints(columns: Sequence[str], options: Sequence[str]) -> PositionHints:
    given: dict[str, Any] = {}
    for key, text in _pairs(options, "--positions-option", "sheet=2"):
        if key not in _OPTIONS:
            raise TailgaugeError(f"--positions-option has no {key!r}. {suggest(key, _OPTIONS)}")
        try:
            given[key] = msgspec.convert(text, _OPTIONS[key], strict=False)
        except msgspec.ValidationError as error:
            raise TailgaugeError(f"--positions-option {key} cannot be {text!r}. {error}.") from None
    named: dict[str, str] = {}
    for role, name in _pairs(columns, "--positions-column", "quantity=Held"):
        named[role] = f"{named[role]},{name}" if role == "ignore" and role in named else name
    try:
        return PositionHints(columns=named, **given)
    except TailgaugeError as error:
        raise in_its_own_flags(error) from None


def _pairs(texts: Sequence[str], flag: str, example: str) -> list[tuple[str, str]]:
    parts = [text.partition("=") for text in texts]
    for key, _, value in (part for part in parts if not part[2]):
        raise TailgaugeError(f"{flag} {key + value!r} cannot be read. Write it as {example}.")
    return [
        (key.strip().lower().replace("-", "_"), value.strip() or value) for key, _, value in parts
    ]
