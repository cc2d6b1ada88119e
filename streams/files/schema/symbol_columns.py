"""Choose the column that holds each row's symbol."""

from collections.abc import Sequence

import polars as pl

from streams.core.times import DAY
from streams.files.schema.headers import role_of, with_role
from streams.files.schema.values import FEWEST_ROWS, RowSample, separates_series
from streams.files.table import Sheet

_NOT_SYMBOLS = r"(?i)^(true|false|buy|sell|bid|ask|b|s|a|y|n|t|f)$"


def find_symbol(sheet: Sheet) -> str | None:
    """Find a column headed as the symbol. Above numbers, `s` is a size or a standard deviation."""
    names = [name for name in with_role(sheet.names, "symbol") if sheet.first.cells[name].count()]
    names = [name for name in names if _can_name(sheet, name)]
    return next((name for name in names if len(name) > 1 or sheet.kinds[name] == "text"), None)


def infer_symbol(sheet: Sheet, names: Sequence[str], sample: RowSample, price: str) -> str | None:
    """Find a column that is headed as a name or an id, or that splits the prices into series."""
    labels = [*with_role(names, "label"), *with_role(names, "identifier")]
    labels = [name for name in labels if _can_name(sheet, name)]
    texts = [name for name in names if sheet.kinds[name] == "text"]
    # A name reads better than a number.
    labels.sort(key=lambda name: name not in texts)
    for name in dict.fromkeys([*labels, *texts]):
        words = sample.words(name)
        if name == price or words.null_count():
            continue
        distinct = words.n_unique()
        is_few = 2 * distinct <= max(len(words), 2)
        # `market` is just as often an exchange, and `id` a trade id.
        is_named = name in labels and name in texts and name.lower() not in ("id", "market")
        is_before = sheet.names.index(name) < sheet.names.index(price)
        leads = not sheet.is_headed and name in texts and is_before and distinct == 1
        if (
            role_of(name) == "identifier"
            or (is_named and is_few)
            or (leads and not words.str.contains(_NOT_SYMBOLS).all())
            or (name in labels and _is_stacked(sheet.first.cells[name]))
            or (is_few and _separates_dates(words, sample.times))
            or separates_series(words, sample.values(price))
        ):
            return name
    return None


def _can_name(sheet: Sheet, name: str) -> bool:
    """Dates cannot be symbols, and SYM above fractions is a ticker."""
    text = sheet.first.cells[name].drop_nulls().head(1000).cast(pl.String, strict=False)
    kind = sheet.kinds[name]
    return kind != "moment" and not (kind == "number" and text.str.contains(r"[.,]0*[1-9]").any())


def _is_stacked(labels: pl.Series) -> bool:
    """Return whether there are several labels, each with many rows that are all adjacent."""
    distinct = labels.n_unique()
    return 1 < distinct <= len(labels) / FEWEST_ROWS and len(labels.rle()) == distinct


def _separates_dates(labels: pl.Series, times: pl.Series) -> bool:
    """Return whether dates repeat, but never within one label."""
    if (times % DAY != 0).any() or times.n_unique() > 0.75 * len(times):
        return False
    return not pl.DataFrame({"time": times, "label": labels}).is_duplicated().any()
