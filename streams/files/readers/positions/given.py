"""Turn the positions that a Python caller gives into a frame, which is then read like a file."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from streams.core.positions.positions import MOST_LEVERAGE
from streams.errors import TailgaugeError
from streams.files.formats.frames import cells_of, is_frame
from streams.files.schema.position_columns import MEASURES, VOCABULARY


def frame_of(given: Any) -> pl.DataFrame:
    """`given` maps symbols to sizes, or names to such mappings, or is a series or a frame."""
    if isinstance(given, Mapping):
        frame = _of_mapping(given)
    elif not is_frame(given):
        raise TailgaugeError(
            f"A {type(given).__name__} cannot be read as positions. Give a file, a dict of symbols "
            "and sizes, a pandas series, or a frame."
        )
    elif getattr(given, "ndim", 2) == 1:
        name = str(given.name or "")
        frame = _of_sizes(given.items(), name if VOCABULARY.role_of(name) in MEASURES else None)
    else:
        frame = cells_of(given)
    return frame


def _of_mapping(given: Mapping[Any, Any]) -> pl.DataFrame:
    if not given or not all(hasattr(sizes, "items") for sizes in given.values()):
        return _of_sizes(given.items(), None)
    if list(given) in (["weights"], ["quantities"]):
        ((measure, sizes),) = given.items()
        return _of_sizes(sizes.items(), measure)
    frames = [frame_of(sizes).with_columns(portfolio=pl.lit(str(x))) for x, sizes in given.items()]
    if len({tuple(frame.columns) for frame in frames}) > 1:
        raise TailgaugeError("positions has both weights and quantities. Give it as a list of two.")
    return pl.concat(frames)


def _of_sizes(items: Any, measure: str | None) -> pl.DataFrame:
    try:
        symbols, sizes = zip(*((str(symbol), float(size)) for symbol, size in items), strict=True)
    except (TypeError, ValueError):
        raise TailgaugeError(
            "positions must give each symbol a number, such as {'AAPL': 100}."
        ) from None
    return pl.DataFrame({"symbol": symbols, measure or _measure_of(sizes): sizes})


def _measure_of(sizes: tuple[float, ...]) -> str:
    """Weights are fractions, and quantities are whole or large. Others could be either."""
    largest, is_whole = max(map(abs, sizes)), all(size.is_integer() for size in sizes)
    if largest <= 1.0 and not (is_whole and sum(map(bool, sizes)) > 1):
        return "weights"
    if largest > 1.0 and (is_whole or sum(map(abs, sizes)) > MOST_LEVERAGE):
        return "quantities"
    raise TailgaugeError(
        "These positions could be weights or quantities. Say which, as in "
        "positions={'weights': {'AAPL': 1.3, 'MSFT': -0.3}}."
    )
