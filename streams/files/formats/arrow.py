"""Convert Arrow columns to polars. A pandas period becomes the time at which it begins."""

import json
from typing import Any

import polars as pl

_NAME, _DETAILS = b"ARROW:extension:name", b"ARROW:extension:metadata"
_STEPS = {
    **{"Y-DEC": "1y", "A-DEC": "1y", "Q-DEC": "3mo", "M": "1mo", "D": "1d"},
    **{"h": "1h", "H": "1h", "min": "1m", "T": "1m", "s": "1s", "S": "1s"},
}


def from_arrow(table: Any) -> pl.DataFrame:
    """Convert a table or a batch. Other extension types are read as their storage type."""
    import pyarrow

    columns, steps = [], {}
    for field, column in zip(table.schema, table.columns, strict=True):
        name, details = ((field.metadata or {}).get(key, b"") for key in (_NAME, _DETAILS))
        # A type is known to Arrow as an extension only once its library has registered it.
        if isinstance(field.type, pyarrow.BaseExtensionType):
            name, column = field.type.extension_name.encode(), column.cast(field.type.storage_type)
            details = field.type.__arrow_ext_serialize__() if name == b"pandas.period" else b""
        if name == b"pandas.period":
            steps[field.name] = json.loads(details)["freq"]
        columns.append(column)
    cells = pl.DataFrame(pyarrow.table(columns, names=table.schema.names))
    if not steps:
        return cells
    return cells.with_columns(_starts(name, frequency) for name, frequency in steps.items())


def _starts(name: str, frequency: str) -> pl.Expr:
    """Return the start of each period. pandas stores a period as a count since 1970."""
    if frequency not in _STEPS:
        raise ValueError(f"{name!r} has periods of {frequency}, which need pandas' to_timestamp()")
    count, unit = int(_STEPS[frequency][0]), _STEPS[frequency][1:]
    offset = (pl.col(name) * count).cast(pl.String) + unit
    return pl.datetime(1970, 1, 1).dt.offset_by(offset).alias(name)
