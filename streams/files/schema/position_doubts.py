"""Stop at a column of positions that is not used, if using it could give other figures."""

import re

import polars as pl

from streams.files.schema.headers import listed, phrase_of
from streams.files.schema.position_columns import (
    MEASURES,
    VOCABULARY,
    Columns,
    PositionHints,
    are_currencies,
    are_sides,
    passed_over,
    words_in,
)
from streams.files.table import Sheet

_SCALE = re.compile(
    r"\b(mult(ipl|iplier)?|factor|scale|point|cont(ract)?|delta(?! dollars))\b|size\b|^kontrakt"
)
_PERIOD = re.compile(r"\b(date|period|quarter|month|week|year|yyyymm)\b")
_OF_A_HOLDING = re.compile(r"div|purchas|acquir|bought|matur|expir|earning|\bterm\b|holding period")
_LATEST = re.compile(r"^(closing|end(ing)?|final|current|new|net) ")
_RATE = re.compile(r"\bfx|(exchange|conversion) ?rate")


def check_passed_over(sheet: Sheet, columns: Columns, hints: PositionHints) -> None:
    kinds, size = sheet.kinds, next(role for role in MEASURES if role in columns)
    used = {role: x for role, x in columns.items() if role not in ("type", "lot", "account")}
    for name in passed_over(sheet, used, hints):
        words, role = words_in(sheet, name), VOCABULARY.role_of(name)
        header, is_figure = phrase_of(name), kinds[name] == "number"
        is_unfilled = not any(word.strip("$0.,") for word in words) and not _LATEST.match(header)
        if _OF_A_HOLDING.search(header) or is_unfilled:
            continue
        is_factor = is_figure and any(not re.fullmatch(r"1([.,]0*)?", word) for word in words)
        if is_factor and _RATE.search(header) and size == "quantity" and "currency" not in columns:
            raise sheet.error(
                f"{name!r} has exchange rates, and no column says of which currencies. Add one, "
                f"or pass --positions-column 'ignore={name}'."
            )
        if role is None and "closed" in words:
            raise sheet.error(
                f"{name!r} says that some rows are closed. Drop those, or to count them pass "
                f"--positions-column 'ignore={name}'."
            )
        is_same_kind = VOCABULARY.meaning(name) == VOCABULARY.meaning(columns[size]) or (
            VOCABULARY.role_of(_LATEST.sub("", header)) == size != role
        )
        is_other = not sheet.first.cells[name].equals(sheet.first.cells[columns[size]])
        suspicions = {
            "date": (role is None and kinds[name] == "moment" and len(words) > 1)
            or (bool(_PERIOD.search(header)) and _repeats_symbols(sheet, name, used)),
            "portfolio": size == "weight" and not is_figure and _repeats_symbols(sheet, name, used),
            "currency": role in (None, "currency")
            and len(words) > 1
            and are_currencies(words)
            and words != words_in(sheet, columns.get("currency", name)),
            "multiplier": role in (None, "multiplier")
            and size == "quantity"
            and is_factor
            and bool(_SCALE.search(header)),
            "side": (role is None and ("short" in words or are_sides(words)))
            or (role is None and is_figure and "short" in header.split())
            or (role is None and "false" in words and bool(re.search("long|short", header)))
            or (role in ("type", "trade") and "sell" in words and "side" not in columns),
            size: is_other and is_same_kind,
        }
        for suspected in (x for x, is_so in suspicions.items() if is_so and x not in hints.columns):
            raise sheet.error(
                f"{name!r} is not used, though it may be the {suspected}: it has "
                f"{listed(sorted(words)[:3])}. Pass --positions-column '{suspected}={name}' if so, "
                f"or --positions-column 'ignore={name}'."
            )


def _repeats_symbols(sheet: Sheet, name: str, columns: Columns) -> bool:
    """Whether the column parts the rows into lists of symbols that overlap, as snapshots do."""
    keys = [columns[role] for role in ("symbol", "portfolio", "date") if role in columns]
    cells = sheet.first.cells.select(*keys, name).drop_nulls().unique()
    is_repeated = cells.select(pl.struct(keys).is_duplicated()).to_series()
    return 1 < cells[name].n_unique() <= len(cells) / 2 and is_repeated.sum() >= len(cells) / 4
