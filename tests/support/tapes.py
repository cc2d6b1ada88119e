"""Tapes written by hand or at random, and what was read from them."""

import io
import zipfile
from datetime import date, timedelta

import numpy as np
import xlsxwriter

from streams.core.times import show_time
from streams.files.hints import Hints
from streams.files.readers.prices.reader import read_tape

PLAIN = "date,close\n2024-01-12,10.5\n2024-01-15,11\n"
READ = [("2024-01-12", 10.5), ("2024-01-15", 11.0)]


def read_from(folder, content, name="X.csv", splits=None, **hints):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_tape([path], Hints(**hints), splits=splits)


def rows(tape):
    wholes = {symbol: series.whole() for symbol, series in tape.series.items()}
    return {
        symbol: list(zip(map(show_time, times.tolist()), prices.tolist(), strict=True))
        for symbol, (times, prices) in wholes.items()
    }


def weekdays(count, first=date(2024, 1, 2)):
    days = (first + timedelta(i) for i in range(2 * count))
    return [day for day in days if day.weekday() < 5][:count]


def daily(prices, header="date,close"):
    lines = (f"{day},{price}\n" for day, price in zip(weekdays(len(prices)), prices, strict=True))
    return f"{header}\n{''.join(lines)}"


def zipped(**members):
    """A double underscore in a name is a slash, and a single one a dot."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name.replace("__", "/").replace("_", "."), member)
    return content.getvalue()


def workbook(**sheets):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"default_date_format": "dd/mm/yyyy hh:mm"}) as book:
        for name, cells in sheets.items():
            sheet = book.add_worksheet(name)
            for row, values in cells.items() if isinstance(cells, dict) else enumerate(cells):
                sheet.write_row(row, 0, values)
    return content.getvalue()


def walk(start, seed, count=40):
    """Prices in cents that move by about 1% a row."""
    steps = np.random.default_rng(seed).normal(0, 0.01, count)
    return (start * np.exp(steps.cumsum())).round(2).tolist()


def table(header, *columns):
    """Daily rows. A column that is not a list has the same cell in each."""
    count = max(len(column) for column in columns if isinstance(column, list))
    full = (column if isinstance(column, list) else [column] * count for column in columns)
    return daily([",".join(map(str, row)) for row in zip(*full, strict=True)], header)


def prices_of(tape):
    return {symbol: series.whole().price.tolist() for symbol, series in tape.series.items()}
