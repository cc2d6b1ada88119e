"""Build the headers of a table's columns from one header row or several."""

from collections import Counter
from collections.abc import Sequence

from streams.files.cells.kinds import kind_of
from streams.files.formats.grid import JUDGED_COLUMNS, GridRow, RowShape, used_width
from streams.files.schema.headers import role_of
from streams.files.table import Header, unnamed


def choose_headers(candidates: list[GridRow], shape: RowShape) -> list[GridRow]:
    """Choose the row of field names, then any row of tickers, then any that names only the time."""

    def merit(row: GridRow) -> tuple[object, ...]:
        others = [cell for i, cell in enumerate(row[1]) if cell and i != shape.anchor]
        columns = sum(kind != "empty" for kind in shape.kinds) - 1
        known = sum(role_of(cell) is not None for cell in others)
        is_dated = shape.anchor < len(row[1]) and role_of(row[1][shape.anchor]) == "time"
        is_full = min(len(others), JUDGED_COLUMNS - 1) >= columns
        label = label_of(row, shape)
        is_named = label in ("symbol", "label")
        # With `Close, Close` above `AAPL, MSFT`, either row may win, since both are then used.
        return (
            bool(known) and (is_full or known > 1),
            known and is_dated,
            is_full,
            known,
            is_dated,
            label != "other",  # Such as a row of currencies.
            len(set(others)),
            is_named,
            -row[0] if is_named else row[0],
        )

    if not candidates:
        return []
    candidates = _without_title(candidates, shape)
    best = max(candidates, key=merit)
    width, rest = len(best[1]), [row for row in candidates if row is not best]
    fields = [cell for i, cell in enumerate(_filled_in(best[1])) if i != shape.anchor]
    is_repeated = len(set(fields)) < len(fields) and sum(map(bool, best[1])) < width + 1
    tickers = [
        row
        for row in rest
        if (label_of(row, shape) == "symbol" and any(row[1][shape.anchor + 1 :]))
        or (is_repeated and _tells_apart(best[1], row[1], shape.anchor))
    ]
    timed = [row for row in rest if label_of(row, shape) == "time" and row not in tickers[-1:]]
    return [best, *tickers[-1:], *(row for row in timed[-1:] if sum(map(bool, row[1])) == 1)]


def _without_title(candidates: list[GridRow], shape: RowShape) -> list[GridRow]:
    """Drop title rows above a full header row: those like `Level: Net`, or beyond a gap."""
    line, cells = last = candidates[-1]
    if label_of(last, shape) != "time" or sum(map(bool, cells)) < len(shape.kinds):
        return candidates
    return [
        row
        for above, row in zip(range(len(candidates) - 1, -1, -1), candidates, strict=True)
        if not above
        or label_of(row, shape) == "symbol"
        or (row[0] == line - above and not row[1][0].endswith(":"))
    ]


def label_of(row: GridRow, shape: RowShape) -> str | None:
    return role_of(row[1][shape.anchor]) if shape.anchor < len(row[1]) else None


def _filled_in(cells: Sequence[str]) -> list[str]:
    """Fill the blanks from the left, since a merged cell has its text in its first column."""
    filled: list[str] = []
    for cell in cells:
        filled.append(cell or (filled[-1] if filled else ""))
    return filled


def _tells_apart(fields: list[str], tickers: list[str], anchor: int) -> bool:
    tickers = [*tickers, *[""] * (len(fields) - len(tickers))]
    used = [i for i in range(len(fields)) if i != anchor and (fields[i] or tickers[i])]
    pairs = [(_filled_in(fields)[i], _filled_in(tickers)[i]) for i in used[:JUDGED_COLUMNS]]
    return len(set(pairs)) == len(pairs) > len({field for field, _ in pairs})


def headers_of(
    header_rows: list[list[str]], shape: RowShape | None, body: list[list[str]]
) -> list[Header]:
    """With no `shape` there is one row of headers, and only the first row of the body is sure."""
    body = [cells for cells in body if shape.fits(cells)] if shape else body[:1]
    widths = Counter(map(used_width, body or header_rows))
    if not header_rows:
        return [Header(unnamed(i), "") for i in range(max(widths))]
    fields, *others = header_rows
    if len(fields) == widths.most_common(1)[0][0] - 1 and _has_row_names(fields, body[0], shape):
        fields = ["", *fields]
    if shape is None:
        return name_columns(fields)
    width = max(map(len, (fields, *others)))
    fields, *others = ([*cells, *[""] * (width - len(cells))] for cells in (fields, *others))
    tickers = next((cells for cells in others if sum(map(bool, cells)) > 1), None)
    if tickers:
        used = [bool(field or ticker) for field, ticker in zip(fields, tickers, strict=True)]
        fields, tickers = (
            [cell if is_used else "" for cell, is_used in zip(_filled_in(cells), used, strict=True)]
            for cells in (fields, tickers)
        )
    if others and shape.anchor < width:
        stacked = [cells[shape.anchor] for cells in header_rows if shape.anchor < len(cells)]
        fields[shape.anchor] = next((cell for cell in stacked if role_of(cell) == "time"), "")
    return name_columns(fields, tickers, shape.anchor)


def _has_row_names(fields: list[str], row: list[str], shape: RowShape | None) -> bool:
    """R writes no header over those. Otherwise the row's extra cell is a fault."""
    if shape and shape.kinds[shape.anchor] == "moment":
        return role_of(fields[0]) != "time" or shape.anchor == 1
    return kind_of(row[len(fields) - 1]) == "text" or bool(shape and role_of(fields[0]) != "time")


def name_columns(
    fields: Sequence[str], tickers: Sequence[str] | None = None, anchor: int = -1
) -> list[Header]:
    headers, taken = [], set()
    for i, text in enumerate(fields):
        field = " ".join(text.split())
        field = "" if field.startswith(("Unnamed: ", "__index_level_")) else field
        ticker = tickers[i] if tickers and i != anchor and tickers[i] else None
        name = f"{field} {ticker}".strip() if ticker else field or unnamed(i)
        headers.append(Header(f"{name} ({unnamed(i)})" if name in taken else name, field, ticker))
        taken.add(name)
    return headers
