"""Which cells are the table, and which columns the times, symbols and prices."""

import numpy as np
import polars as pl
import pytest

from streams.core.times import DAY, MINUTE, SECOND, show_time
from streams.errors import TailgaugeError
from streams.files.hints import Hints
from streams.files.readers.prices.reader import read_tape
from streams.files.readers.prices.spacing import infer_spacing
from tests.support.tapes import PLAIN, READ, daily, rows, weekdays

BODY = "2024-01-12,10.5\n2024-01-15,11\n"
ONE_SERIES = {
    "plain": PLAIN,
    "no header": BODY,
    "adjusted first": "Date,Open,Close,Adj Close\n2024-01-15,1,2,11\n2024-01-12,1,2,10.5",
    "adjusted, but empty": "Date,Close,Adj Close\n2024-01-12,10.5,\n2024-01-15,11,\n",
    "unnamed time": ",Price\n01/12/2024,10.5\n1/13/2024,N/A\n01/15/2024,11\n",
    "pandas' index": ",date,X\n0,2024-01-12,10.5\n1,2024-01-15,11\n",
    "R's row names": '"Date" "Close"\n"1" 2024-01-12 10.5\n"2" 2024-01-15 11\n',
    "quotes": "ts,bid,ask\n1705017600000,10,11\n1705100000000,,11\n1705276800000,10.5,11.5\n",
    "reversed": "close,date\n10.5,2024-01-12\n11,2024-01-15\n",
    "one unknown column": "date,zzz,volume\n2024-01-12,10.5,5\n2024-01-15,11,900\n",
    "numbered": "date,1. open,4. close\n2024-01-12,1,10.5\n2024-01-15,1,11\n",
    "units": "Date,Closing Price (USD),Vol.\n2024-01-12,10.5,1K\n2024-01-15,11,2M\n",
    "metastock": "<TICKER>,<PER>,<DATE>,<TIME>,<CLOSE>\nX,D,20240112,000000,10.5\nX,D,20240115,000000,11\n",  # noqa: E501
    "three date columns": "year,month,day,close\n2024,1,12,10.5\n2024,1,15,11\n",
    "two dates": "timestamp,date,close\n2025-01-01,2024-01-12,10.5\n2025-01-01,2024-01-15,11\n",
    "german": "Datum;Erster;Schlusskurs in EUR\n12.01.2024;9;10,50\n15.01.2024;9;11,00\n",
    "french": "Séance;Ouv.;Cours de clôture\n12/01/2024;9;10,5\n15/01/2024;9;11\n",
    "italian": "Data,Apertura,Ultimo\n2024-01-12,9,10.5\n2024-01-15,9,11\n",
    "polish": "Data,Otwarcie,Zamkniecie\n2024-01-12,9,10.5\n2024-01-15,9,11\n",
    "title": f'Prices of "X\n\nExported,2024-02-01 10:00\nRows,2\n{PLAIN}',
    "title, no header": f"sep=,\nPrices of X,\n{BODY}",
    "dated title": f"2024-02-01\n{PLAIN}",
    "comments": f"# X, from 2024\n{PLAIN}# 2 rows, 0 errors\n",
    "excel's hint": f"sep=,\n{PLAIN}",
    "units row": f"date,close\n,USD\n{BODY}",
    "group row": "When,Figures,\ndate,close,open\n2024-01-12,10.5,1\n2024-01-15,11,1\n",
    "note": f"{PLAIN}\nTotal,21.5\n2024 Vendor Inc., all rights reserved, no warranty\n",
    "code fence": f"```csv\n{PLAIN}```\n",
    "joined": "date,close\n2024-01-12,10.5\n,\ndate,close\n2024-01-15,11\n",
    "two lines in a cell": 'date,"Adj\nClose",note\n2024-01-12,10.5,"a\nb"\n2024-01-15,11,\n',
    "trailing separators": "date,close\n2024-01-12,10.5,\n2024-01-15,11,\n",
    "space after comma": '"date", "close"\n"Jan 12, 2024", "10.5"\n"Jan 15, 2024", "11"\n',
    "aligned": "date        close\n2024-01-12   10.5\n2024-01-15   11.0\n",
    "field over ticker": f"Price,Close\nTicker,X\nDate,\n{BODY}",
    "quantmod": "Index,X.Open,X.Close,X.Adjusted\n2024-01-12,1,2,10.5\n2024-01-15,1,2,11\n",
}


@pytest.mark.parametrize("name", ONE_SERIES)
def test_one_series(read, name):
    tape = read(ONE_SERIES[name])
    assert (rows(tape), tape.natural_bar(), tape.cautions) == ({"X": READ}, DAY, [])


FOUR = "2024-01-12,10.5,1,7,7\n2024-01-15,11,2,7,7\n"
CROSSED = "2024-01-12,10.5,7,1,7\n2024-01-15,11,7,2,7\n"
LONG = "A,2024-01-12,10.5\nB,2024-01-12,1\nB,2024-01-15,2\nA,2024-01-15,11\n"
SEVERAL = {
    "wide": "date,A,B\n2024-01-12,10.5,1\n2024-01-15,11,2\n",
    "long": f"ticker,date,close\n{LONG}",
    "long, by name": f"Name,date,close\n{LONG}",
    "long, by content": f"firm,date,close\n{LONG}",
    "long, no header": LONG,
    "fields over tickers": f"Price,Close,Close,Low,Low\nTicker,A,B,A,B\nDate,,,,\n{FOUR}",
    "tickers over fields": f",A,A,B,B\n,Close,Low,Close,Low\n{CROSSED}",
    "merged cells": f",A,,B,\nDates,PX_LAST,PX_VOLUME,PX_LAST,PX_VOLUME\n{CROSSED}",
    "flattened": f"Date,Close_A,Close_B,Volume_A,Volume_B\n{FOUR}",
    "flattened, ticker first": f"Date,A Adj Close,A Close,B Adj Close,B Close\n{CROSSED}",
}


@pytest.mark.parametrize("name", SEVERAL)
def test_several_series(read, name):
    assert rows(read(SEVERAL[name])) == {"A": READ, "B": [("2024-01-12", 1), ("2024-01-15", 2)]}


@pytest.mark.parametrize("header", ["date,LOW,TS,NA", "date,AAPL,MID,X", ",7203,0700,9984"])
def test_tickers_that_look_like_other_things(read, header):
    tape = read(f"{header}\n2024-01-12,10.5,,1\n2024-01-15,11,2,\n")
    assert list(tape.series) == header.split(",")[1:]
    assert "skipped: 2 with no price" in tape.readings[0]


def bars(order, header=None):
    random = np.random.default_rng(0)
    close = 50 * np.exp(random.normal(0, 0.01, 60).cumsum())
    columns = {"o": np.r_[50, close[:-1]], "c": close, "v": random.lognormal(4, 1, 60)}
    columns["h"] = np.maximum(columns["o"], close) + random.random(60) / 9
    columns["l"] = np.minimum(columns["o"], close) - random.random(60) / 9
    columns["t"] = 1_718_000_040 + 60 * np.arange(60)
    frame = pl.DataFrame({key: columns[key] for key in order})
    return (f"{header}\n" if header else "") + frame.write_csv(include_header=False), close.tolist()


@pytest.mark.parametrize(
    ("order", "header"),
    [("tohlcv", None), ("tlhocv", None), ("tochlv", None), ("tohlcv", "aika,aa,bb,cc,dd,ee")],
)
def test_the_close_of_bars_with_no_known_header_is_found_by_low_high_and_open(read, order, header):
    content, closes = bars(order, header)
    tape = read(content)
    assert (tape.series["X"].whole().price.tolist(), tape.natural_bar()) == (closes, MINUTE)


def test_headers_that_are_out_of_step_with_their_columns_are_disbelieved(read):
    content, _ = bars("tohlvc", "time,open,high,low,close,volume")
    with pytest.raises(TailgaugeError, match="outside its row's low and high"):
        read(content)


def test_trades_and_quotes_with_no_header(read):
    def prices(line):
        lines = (line(1_718_000_000_123 + 977 * i, 64 + i % 3 / 4, 3**i % 17) for i in range(30))
        ((symbol, series),) = read("\n".join(lines)).series.items()
        return symbol, series.whole().price[:3].tolist()

    wanted = [64, 64.25, 64.5]
    assert prices(lambda t, p, q: f"{t // 977},{q},{p},{t},buy") == ("X", wanted)
    assert prices(lambda t, p, q: f"EUR/USD,{t},{p - 0.125},{p + 0.125},{q}") == ("EUR/USD", wanted)
    with pytest.raises(TailgaugeError, match="--price-column"):
        prices(lambda t, p, q: f"{t},{p},{2 * p}")


def test_a_column_of_exchanges_does_not_part_a_series(read):
    lines = (f"{1_718_000_000 + i // 2},{'NPQ'[i % 3]},{100 + i / 100}" for i in range(90))
    assert list(read("time,venue,price\n" + "\n".join(lines)).series) == ["X"]


@pytest.mark.parametrize("line", ["Line {0} of a long title", "Note {0},{0}"])
@pytest.mark.parametrize("count", [2, 40, 700])
def test_a_title_may_have_two_hundred_lines(read, line, count):
    title = "".join(line.format(i) + "\n" for i in range(200))
    assert read(title + daily([10.5] * count)).summaries["X"].prices == count


def test_every_row_is_accounted_for(read):
    content = "Title\n\ndate,close\n2024-01-11,null\n\n2024-01-12,10.5\nFebruary\n" + PLAIN[:11]
    (file,) = read(content + "2024-01-15,11\nMean,10.75\n").files
    assert {(skip.reason, skip.count, skip.first_line) for skip in file.skipped} == {
        ("above the table", 1, 1),
        ("with no price", 1, 4),
        ("empty", 1, 5),
        ("holding no figures", 1, 7),
        ("repeating the header", 1, 8),
        ("below the table", 1, 10),
    }


@pytest.mark.parametrize(
    ("content", "hints"),
    [
        ("a,b,c\n1,2024-01-12,10.5\n2,2024-01-15,11\n", {"time_column": "b", "price_column": "3"}),
        ("d,x,y\n2024-01-12,10,11\n2024-01-15,11,11\n", {"price_column": "x,y"}),
        ("d,X,close\n2024-01-12,10.5,1\n2024-01-15,11,1\n", {"wide": True, "price_column": "X"}),
        ("d,symbol,close\n2024-01-12,A,10.5\n2024-01-15,B,11\n", {"symbol_column": "none"}),
        ("date,Y\n" + BODY, {"symbol": "X"}),
        ("2023-01-01,5\n" + PLAIN + "2025-01-01,7\n", {"header_line": 2, "last_line": 4}),
        (PLAIN.replace(",", "~"), {"separator": "~"}),
        (PLAIN.encode("cp500"), {"encoding": "cp500"}),
    ],
)
def test_a_flag_overrides_each_guess(read, content, hints):
    assert rows(read(content, **hints)) == {"X": READ}


def twice(header, line):
    return header + "\n" + "".join(line.format(day) for day in weekdays(20))


REFUSED = [
    ("", "is empty"),
    ("date,close\n", "no rows of figures"),
    ("date,close\n2024-01-12,\n", "no prices"),
    ("<!DOCTYPE html><p>Access denied", "web page"),
    ("<table>" + "<tr><td>2024-01-12<td>1" * 9, "table in HTML"),
    (b"\x89PNG\r\n\x1a\n\0\0\0\0\0\0\0\0", "not text"),
    (PLAIN + "\n2024-01-16,abc\n", "line 5: 'abc' in column 'close' is not a number"),
    (PLAIN + "2024-01-16,inf\n", "line 4: 'inf'"),
    (PLAIN + "2024-01-16,1,234\n", "line 4: there are 3 fields"),
    ("date,close\n2024-01-12,10,5\n2024-01-15,11,25\n", "line 2: there are 3 fields"),
    (PLAIN + ",1\n", "line 4: an empty cell"),
    ("date,close\n2024-01-1x,9\n" + BODY, "line 2: '2024-01-1x'"),
    ("date,close\nsoon,9\n" + BODY, "line 2: 'soon'"),
    (PLAIN + "Total,21.5\n2024-01-16,9\n", "line 4: 'Total'"),
    ("date,close,close\n2024-01-12,1,2\n", "2 columns are headed 'close'"),
    ("date,A,A\n2024-01-12,1,2\n", "2 columns are headed 'A'"),
    ("date,A,,B\n2024-01-12,1,2,3\n", "column 3 has no header"),
    ("firm,2024-01-12,2024-01-15,2024-01-16\nA,1,2,3\nB,1,2,3\n", "along the top"),
    ("open,close\n1,2\n3,4\n", "--time-column"),
    ("date,open,high,volume\n2024-01-12,1,2,3\n", "--price-column"),
    ("date,symbol,close\n2024-01-11,A,1\n2024-01-12,,1\n", "is not a symbol"),
    ("date,A\x1b[31m\n2024-01-12,1\n", "printable"),
    (twice("date,lot,close", "{0},1,1\n{0},2,2\n"), "'lot'.*--symbol-column"),
    (twice("date,close", "{0},1\n{0},2\n"), "many dates repeat"),
    (twice("date,SPX", "{},-0.01\n"), "look like returns"),
    (daily([0.2, -0.2] * 9, "date,return"), "--fraction or --percent"),
    (daily([1.01, 0.99] * 9, "date,return"), "never negative"),
    (daily([0.01, -0.01] * 9, "date,return") + "2024-01-02,0.02\n", "two returns"),
]


@pytest.mark.parametrize(("content", "says"), REFUSED, ids=[says for _, says in REFUSED])
def test_what_cannot_be_read_with_certainty_is_refused(read, content, says):
    with pytest.raises(TailgaugeError, match=says):
        read(content)


def test_a_flag_that_cannot_be_met_says_so(read):
    with pytest.raises(TailgaugeError, match="Did you mean 'close'"):
        read(PLAIN, price_column="Close")
    with pytest.raises(TailgaugeError, match="2 series, and --symbol names one"):
        read(SEVERAL["wide"], symbol="Y")


SIMPLE = np.random.default_rng(1).normal(0, 0.01, 40).round(6)


@pytest.mark.parametrize(
    ("header", "cells", "hints"),
    [
        ("log_return", np.log1p(SIMPLE), {}),
        ("return", np.log1p(SIMPLE), {}),
        ("SPX", np.log1p(SIMPLE), {}),
        ("Change %", 100 * SIMPLE, {}),
        ("simple return", [f"{100 * r}%" for r in SIMPLE], {}),
        ("Mkt-RF", 100 * SIMPLE, {"values": "simple-returns"}),
    ],
)
def test_returns_compound_to_an_index_that_starts_a_bar_earlier(read, header, cells, hints):
    (series,) = read(daily(cells, f"date,{header}"), **hints).series.values()
    time, price = series.whole()
    assert price == pytest.approx(100 * np.r_[1, np.cumprod(1 + SIMPLE)], rel=1e-12)
    assert (show_time(int(time[0])), series.is_index) == ("2024-01-01", True)


def test_returns_in_percent_are_believed_on_the_word_of_the_title(read):
    content = daily(100 * SIMPLE, ",Mkt-RF")
    assert read(f"Daily returns\n{content}").files[0].values == "log returns in percent"
    with pytest.raises(TailgaugeError, match="--values returns"):
        read(f"Daily profit\n{content}")


@pytest.mark.parametrize(("scale", "code"), [(100, -99.99), (100, -999), (1, -66), (1, "C")])
def test_a_code_for_a_missing_return_is_no_loss(read, scale, code):
    tape = read(daily([code, code, *(scale * SIMPLE)], "date,simple return"))
    assert tape.series["X"].whole().price == pytest.approx(100 * np.r_[1, np.cumprod(1 + SIMPLE)])
    assert "2 with no return, or a code for none" in tape.readings[0]


def test_a_table_under_other_headers_is_not_read_as_more_prices(read):
    prices = daily(100 + SIMPLE, "Date,Close")
    end = prices.count("\n")
    with pytest.raises(TailgaugeError, match=f"another table begins at line {end + 2}"):
        read(content := prices + "\nEx-Date,Dividend\n2019-03-04,0.5\n")
    assert read(content, last_line=end + 1).summaries["X"].prices == len(SIMPLE)
    joined = read(prices + "TIME, close\n2031-03-04,100\nSource,Exchange\n")
    assert joined.summaries["X"].prices == len(SIMPLE) + 1


def test_a_second_table_is_named_with_the_flag_that_leaves_it_out(read):
    months = "".join(f"{2015 + i // 12}{i % 12 + 1:02},{100 * r}\n" for i, r in enumerate(SIMPLE))
    content = f"Monthly returns\n,A\n{months}\nAnnual\n,A\n2015,1.5\n2016,-2.5\n"
    with pytest.raises(TailgaugeError, match="pass --last-line 44"):
        read(content)
    assert read(content, last_line=44).summaries["A"].prices == 41


def test_the_minus_sign_by_which_crsp_marks_a_quote_is_dropped(read):
    tape = read("PERMNO,date,PRC\n7,2024-01-12,-10.5\n7,2024-01-15,11\n")
    assert rows(tape) == {"7": READ}
    assert "--values prices" in tape.cautions[0]


def test_a_total_return_index_is_a_price(read):
    assert rows(read("date,Total Return\n" + BODY)) == {"X": READ}


@pytest.mark.parametrize(
    ("seconds", "spacing"),
    [
        (np.arange(50) * 7 * 86_400, DAY),
        (np.cumsum([86_400, 82_800, 86_400, 259_200]), DAY),
        (np.cumsum([300] * 77 + [63_300] + [300] * 77), 5 * MINUTE),
        (np.cumsum([0, 60, 120, 120, 120, 180]), MINUTE),
        (np.arange(50) * 5, 5 * SECOND),
        (np.cumsum([1, 0, 7, 2, 1, 30]), None),
    ],
)
def test_bars_are_told_from_raw_ticks(seconds, spacing):
    assert infer_spacing([seconds * SECOND]) == spacing


@pytest.mark.parametrize(("header", "bar"), [("close", SECOND), ("price", MINUTE)])
def test_a_price_each_second_is_a_tick_and_a_close_each_second_a_bar(read, header, bar):
    lines = (f"{1_718_000_000 + i},{100 + i % 3}\n" for i in range(30))
    assert read(f"time,{header}\n" + "".join(lines)).natural_bar() == bar


def test_every_vendors_file_is_read_as_expected(reference_data):
    folder = reference_data / "tapes"
    expected = pl.read_csv(folder / "expected.csv").rows()
    assert len(expected) == len(list(folder.iterdir())) - 1
    for name, symbol, count, *ends in expected:
        tape = read_tape([folder / name], Hints())
        (summary,) = [tape.summaries[symbol]] if symbol else tape.summaries.values()
        found = [(show_time(t)[:10], pytest.approx(p)) for t, p in (summary.first, summary.last)]
        assert (summary.prices, [*found[0], *found[1]]) == (count, ends), name
