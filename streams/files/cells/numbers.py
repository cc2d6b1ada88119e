"""Parse a column as numbers. A cell that is neither a number nor missing is an error."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from streams.files.cells.kinds import CURRENCY, is_missing
from streams.files.hints import DECIMALS, FileHints
from streams.files.schema.headers import with_role
from streams.files.table import Sheet, TableChunk

MARKS = (".", ",")
MARK_NAMES = {".": "point", ",": "comma"}
MOST_NEIGHBOURS = 50


def read_numbers(table: TableChunk, name: str, mark: str, complaint: str) -> pl.Series:
    """Parse floats, with null for a missing value. Any other cell raises with `complaint`."""
    cells = table.cells[name]
    # One NaN or infinity would show in the sum.
    if cells.dtype.is_float() and math.isfinite(cells.sum()):
        return cells.cast(pl.Float64)
    numbers = to_numbers(cells, mark)
    if numbers.null_count() > cells.null_count() and not cells.dtype.is_numeric():
        table.refuse(numbers.is_null() & ~is_missing(cells), cells, complaint)
    table.refuse(numbers.is_infinite().fill_null(False), cells, complaint)
    return numbers


def to_numbers(cells: pl.Series, mark: str) -> pl.Series:
    """Parse floats, with null for any cell that is not a number. A percent sign is ignored."""
    if cells.dtype.is_numeric():
        return cells.cast(pl.Float64).fill_nan(None)
    text = cells.cast(pl.String, strict=False)
    if mark == ".":
        plain = text.cast(pl.Float64, strict=False)
        if plain.null_count() == text.null_count():
            return plain.fill_nan(None)
    text = _bare(text)
    digits = text.str.replace_all(_other(mark), "", literal=True).str.replace(
        ",", ".", literal=True
    )
    return digits.cast(pl.Float64, strict=False).set(~_is_valid(text, mark), None)


def infer_decimal_mark(sheet: Sheet, names: Sequence[str], hints: FileHints) -> str:
    """Infer the decimal mark of these columns. Both 1,234 and 1.234 can be read in two ways."""
    if hints.decimal is not None:
        return DECIMALS[hints.decimal]
    texts = [name for name in names if not sheet.first.cells[name].dtype.is_numeric()]
    doubtful: tuple[TableChunk, str, pl.Series] | None = None
    for table in sheet.tables() if texts else ():
        if mark := evident_mark(table.cells[name] for name in texts):
            return mark
        for name in texts if doubtful is None else ():
            bare = _bare(table.cells[name])
            if (unclear := bare.str.contains("[.,]") & _is_valid(bare, ".")).any():
                doubtful = table, name, unclear
                break
    return _by_other_signs(sheet, *doubtful) if doubtful else "."


def list_mark(sheet: Sheet, hints: FileHints) -> str:
    """Infer a list's decimal mark. The rule for a smooth series would read 5, 1,200 as 5, 1.2."""
    found = DECIMALS.get(hints.decimal or "") or evident_mark(sheet.first.cells)
    return found or ("," if sheet.separator == ";" else ".")


def _by_other_signs(sheet: Sheet, table: TableChunk, name: str, unclear: pl.Series) -> str:
    cells, names = table.cells[name], table.cells.columns
    readings = {mark: to_numbers(cells, mark).drop_nulls().to_numpy() for mark in MARKS}
    steps = {mark: np.abs(np.diff(values)) for mark, values in readings.items()}
    # 998 next to 1,002 shows that the comma separates thousands.
    roughness = {mark: _largest_leap(values) for mark, values in readings.items()}
    if max(roughness.values()) > 100 * min(roughness.values()):
        return min(MARKS, key=roughness.__getitem__)
    if mark := evident_mark(table.cells[other] for other in names[:MOST_NEIGHBOURS]):
        return mark
    for other in with_role(names, "change"):
        for mark in MARKS:
            change = to_numbers(table.cells[other], mark).drop_nulls().abs().to_numpy()
            sizes = steps[mark].sum() / change.sum() if change.sum() else 0.0
            if (
                0.3 < sizes < 3.0
                and not table.cells[other].cast(pl.String).str.contains("[.,]").any()
            ):
                return mark
    seen = "," if "," in cells.filter(unclear)[0] else "."
    # Locales with a decimal comma separate fields with semicolons.
    if (seen == ",") == (sheet.separator == ";"):
        return seen
    problem = (
        f"could have a decimal {MARK_NAMES[seen]} or a thousands {MARK_NAMES[seen]}, and nothing "
        "in the file settles it. Pass --decimal point or --decimal comma."
    )
    raise table.refusal(unclear, cells, problem)


def _largest_leap(values: np.ndarray) -> float:
    positive = values[values > 0]
    return float(np.exp(np.abs(np.diff(np.log(positive))).max(initial=0.0)))


def evident_mark(columns: Iterable[pl.Series]) -> str | None:
    """Return the mark that the most cells require. Cells that need the other are refused later."""
    texts = [column for column in columns if column.dtype == pl.String]
    if not texts:
        return None
    cells = pl.concat(texts).drop_nulls().unique()
    is_bare = cells.str.contains(r"^[0-9.,]+$")  # Most are, and stripping is slow.
    bare = pl.concat((cells.filter(is_bare), _bare(cells.filter(~is_bare))))
    point, comma = (_is_valid(bare, mark) for mark in MARKS)
    lead = int((point & ~comma).sum()) - int((comma & ~point).sum())
    return "," if lead < 0 else "." if (point & ~comma).any() else None


def _bare(text: pl.Series) -> pl.Series:
    """Strip a number down to its sign, digits, points, commas and exponent."""
    return (
        text.cast(pl.String, strict=False)
        .str.normalize("NFKC")
        .str.replace_all(rf'^="|"$|\s*{CURRENCY}\s*|\s*%$|^\+', "")
        .str.replace_all("\N{MINUS SIGN}", "-")
        .str.replace(r"^\((.*)\)$|^([\d.,]+)-$", "-${1}${2}")
        .str.replace_all(r"[ '\u2019](\d{3})", "${1}")
    )


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _is_valid(bare: pl.Series, mark: str) -> pl.Series:
    """Test each cell against this decimal mark.

    Digits are grouped in threes, or twos as in India.
    """
    group = f"[{_other(mark)}]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}})"
    pattern = rf"^-?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?$"
    return bare.str.contains(pattern).fill_null(False)
