"""A tape written in any supported spelling reads back the same. Each seed is one spelling."""

import csv
import gzip
import io
import json
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from streams.files.series import Prices, PriceSeries, Spool
from tests.support.tapes import workbook, zipped

HEADERS = [
    ("Date", "Symbol", "Close", "Volume"),
    ("TIMESTAMP", "TICKER", "PRICE", "SIZE"),
    ("Datum", "Kürzel", "Schlusskurs", "Umsatz"),
    ("Fecha", "Símbolo", "Último", "Volumen"),
    ("Date", "Symbole", "Clôture", "Volume"),
]
DATES = ["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%Y", "%b %d, %Y"]
CLOCKS = [" %H:%M:%S", " %I:%M:%S %p", " %H:%M:%S.%f", " %H:%M:%S%z"]
NUMBERS = [("", "."), (",", "."), (".", ","), (" ", ","), ("'", "."), ("", ",")]
BERLIN = ZoneInfo("Europe/Berlin")


def make_tape(pick):
    """Prices around 1,000 from October into November, over a change of the clocks."""
    step = pick.choice([timedelta(days=1), timedelta(hours=5, seconds=7)])
    times = [datetime(2023, 10, 2, tzinfo=UTC) + i * step for i in range(pick.randint(70, 160))]
    walk = np.random.default_rng(pick.getrandbits(30)).normal(0, 0.01, (3, len(times))).cumsum(1)
    symbols = pick.choice([["X"], ["AAA", "BB.L", "Café"]])
    prices = (1000 * np.exp(walk) * [[1], [0.3], [4]]).round(2).tolist()
    return times, dict(zip(symbols, prices, strict=False)), step.seconds == 0


def time_writer(pick, is_daily):
    """A function from a time to its cell, and the flags that it needs."""
    if pick.random() < 0.2:
        unit = pick.choice([1, 10**3, 10**6, 10**9])
        return lambda time: str(int(time.timestamp()) * unit), {}
    form = pick.choice(DATES) + ("" if is_daily else pick.choice(CLOCKS))
    is_local = not is_daily and pick.random() < 0.5
    hints = {"timezone": "Europe/Berlin"} if is_local and "%z" not in form else {}
    return lambda time: time.astimezone(BERLIN if is_local else UTC).strftime(form), hints


def make_rows(pick, times, prices, write_time):
    group, mark = pick.choice(NUMBERS)
    money = pick.choice(["{}", "{}", "${}", "{} €", "EUR {}"])
    date, symbol, close, volume = pick.choice(HEADERS)

    def cell(price):
        return money.format(f"{price:,.2f}".translate({44: group, 46: mark}))

    if len(prices) > 1 and pick.random() < 0.5:
        header = [date, *prices]
        rows = [
            [write_time(t), *(cell(p[i]) for p in prices.values())] for i, t in enumerate(times)
        ]
    else:
        order = pick.sample(range(4), 4)
        order = [i for i in order if i != 1 or len(prices) > 1]
        header = [(date, symbol, close, volume)[i] for i in order]
        cells = [
            (write_time(time), name, cell(symbol_prices[i]), str(pick.randint(0, 9999)))
            for i, time in enumerate(times)
            for name, symbol_prices in prices.items()
        ]
        missing = pick.choice(["", "null", "N/A", "#N/A", "."])
        cells.append((write_time(times[-1] + timedelta(days=1)), next(iter(prices)), missing, "0"))
        rows = [[row[i] for i in order] for row in cells]
    return header, rows[:: pick.choice([1, -1])]


def make_file(pick, header, rows):
    kind = pick.choice(["text"] * 6 + ["xlsx", "jsonl"])
    if kind == "jsonl":
        return "\n".join(json.dumps(dict(zip(header, row, strict=True))) for row in rows).encode()
    rows.insert(pick.randrange(len(rows)), pick.choice([[], [""] * len(header)]))
    above = pick.choice([[], [["Price history"], []], [["From:", "2023-10-02"], ["Rows:", "99"]]])
    below = pick.choice([[], [[], ["Source: a vendor, 2024"]]])
    cells = [*above, header, *rows, *below]
    if kind == "xlsx":
        return workbook(Sheet=cells)
    text, quoting = io.StringIO(), pick.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    ends = pick.choice(["\n", "\r\n", "\r"])
    csv.writer(
        text, delimiter=pick.choice(",;\t|"), quoting=quoting, lineterminator=ends
    ).writerows(cells)
    content = text.getvalue().encode(pick.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return pick.choice([content, content, gzip.compress(content), zipped(X_csv=content)])


def check(read, seed):
    pick = random.Random(seed)
    times, prices, is_daily = make_tape(pick)
    write_time, hints = time_writer(pick, is_daily)
    tape = read(make_file(pick, *make_rows(pick, times, prices, write_time)), **hints)
    stamps = [int(time.timestamp()) * 10**6 for time in times]
    found = {
        name: [part.tolist() for part in series.whole()] for name, series in tape.series.items()
    }
    assert found == {name: [stamps, symbol_prices] for name, symbol_prices in prices.items()}


@pytest.mark.parametrize("seed", range(120))
def test_any_spelling(read, seed):
    check(read, seed)


@pytest.mark.parametrize("seed", range(1000, 1030))
def test_any_spelling_in_small_chunks(read, small_chunks, seed):
    check(read, seed)


@pytest.mark.parametrize("disorder", [0, 3, 1000])
@pytest.mark.parametrize("seed", range(5))
def test_runs_in_any_order_merge_as_a_stable_sort_would(small_chunks, seed, disorder):
    draw, spool = np.random.default_rng(seed), Spool()
    time, price = np.arange(400) // 3 + draw.integers(0, disorder + 1, 400), np.arange(400.0)
    runs = np.split(np.arange(400), np.unique(draw.integers(1, 400, 12)))
    runs = [runs[i] for i in draw.permutation(len(runs))] if seed % 2 else runs
    merged = PriceSeries([spool.keep(Prices(time[rows], price[rows])) for rows in runs]).whole()
    written = np.concatenate(runs)
    assert (
        merged.price.tolist() == price[written[np.argsort(time[written], kind="stable")]].tolist()
    )
