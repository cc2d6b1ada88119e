"""Columns that could pass for the price, or for a symbol, and series that could be lost."""

import io

import pandas as pd
import pytest

from streams.errors import TailgaugeError
from tests.support.tapes import READ, prices_of, rows, table, walk, weekdays

A, B, C = walk(180, 1), walk(40, 2), walk(900, 3)
VOLUMES = [1000 + 7 ** (i + 3) % 90_001 for i in range(40)]


@pytest.mark.parametrize(
    ("header", "symbols"),
    [
        ("EUR Rate,GBP Rate,JPY Rate", "EUR,GBP,JPY"),
        ("Close (A),Close (B),Close (C)", "A,B,C"),
        ("Price (EUR),Price (GBP),Price (JPY)", None),
        ("Growth,Value,Quality", None),
        ("Large,Mid,Small", None),
        ("IBM,SYM,GE", None),
        ("Gold Price,Oil Price,Copper", None),
    ],
)
def test_no_series_of_a_wide_tape_is_lost_to_a_header_like_a_prices(read, header, symbols):
    wanted = dict(zip((symbols or header).split(","), (A, B, C), strict=True))
    assert prices_of(read(table(f"Date,{header}", A, B, C))) == wanted


def test_another_price_beside_the_close_is_named_and_an_average_is_not(read):
    average = pd.Series(A).rolling(10, min_periods=1).mean().tolist()
    tape = read(table("Date,Close,SMA,Gold", A, average, B))
    assert prices_of(tape) == {"X": A}
    assert "may be prices too: 'Gold'. To choose" in tape.cautions[0]


def test_two_forms_of_one_close_are_not_two_symbols(read):
    tape = read(table("Date,Close (raw),Close (split adjusted)", A, B))
    assert (prices_of(tape), "'Close (split adjusted)'" in tape.cautions[0]) == ({"X": A}, True)


BID, ASK = [price - 0.25 for price in A], [price + 0.25 for price in A]
ONE_PRICE = {
    "a last of zero": ("bid,ask,last", BID, ASK, "0.000"),
    "an adjusted close of zero": ("close,adj close", A, 0),
    "an order's price": ("action,price,bid_px_00,ask_px_00", "A", BID, BID, ASK),
    "a book": ("asks[0].price,bids[0].price,asks[1].price,bids[1].price", ASK, BID, C, B),
    "bars of each side": ("bid_o,bid_c,ask_o,ask_c", B, BID, C, ASK),
    "a prefix": ("PX_BID,PX_ASK", BID, ASK),
    "a fund": ("NAV per Share,Total Net Assets", A, C),
    "an adjustment": ("Close,AdjustmentClose", B, A),
    "an inflected header": ("Kurs otwarcia,Kurs zamknięcia", B, A),
    "pandas' series": ("0", A),
    "a value and its scale": ("Value,Decimals", A, 2),
}


@pytest.mark.parametrize("name", ONE_PRICE)
def test_the_price_is_told_from_its_neighbours(read, name):
    header, *columns = ONE_PRICE[name]
    tape = read(table(f"date,{header}", *columns))
    assert (prices_of(tape), tape.cautions) == ({"X": pytest.approx(A)}, [])


def test_a_trade_with_no_header_is_the_price_between_its_quote(read):
    content = table("", A, BID, ASK, VOLUMES)
    assert prices_of(read(content)) == {"X": A}


def test_ids_and_volumes_are_not_symbols(read):
    content = table("date,key,serial,traded,A", 1690, list(range(7, 47)), VOLUMES, A)
    tape = read(content)
    assert prices_of(tape) == {"A": A}
    assert "ids or volumes: 'key', 'serial', 'traded'" in tape.cautions[0]
    assert len(read(content, wide=True).series) == 4


def test_unknown_fields_of_one_ticker_are_not_symbols(read):
    with pytest.raises(TailgaugeError, match="--price-column"):
        read(table("date,paper,aa,bb", "IBM", A, B))


def test_an_unknown_price_is_judged_within_one_symbol(read):
    one, other = (table("", name, 1.23, prices, VOLUMES) for name, prices in (("A", A), ("B", B)))
    lines = sorted((one + other).split())
    assert prices_of(read("\n".join(["date,ticker,aa,bb,cc", *lines]))) == {"A": A, "B": B}


@pytest.mark.parametrize("header", ["PERMNO", "gvkey", "code"])
def test_ids_part_series_that_follow_one_another(read, header):
    content = table(f"date,{header},close", [11] * 20 + [22] * 20, A)
    assert prices_of(read(content)) == {"11": A[:20], "22": A[20:]}


def test_words_that_part_repeated_dates_are_symbols_however_alike_the_prices(read):
    near = walk(180, 4)
    content = table("date,D1,value", "one", A) + table("", "two", near)
    assert prices_of(read(content)) == {"one": A, "two": near}


def test_a_header_that_pandas_numbered_is_a_repeat(read):
    with pytest.raises(TailgaugeError, match="2 columns are headed 'Close'"):
        read(table("Date,Close,Close.1", A, B))


def test_the_row_numbers_that_pandas_saves_in_parquet_are_no_series(read):
    frame, content = pd.DataFrame({"Date": weekdays(3), "A": A[:3], "B": B[:3]}), io.BytesIO()
    frame.set_axis([5, 6, 9]).to_parquet(content)
    assert prices_of(read(content.getvalue())) == {"A": A[:3], "B": B[:3]}


@pytest.mark.parametrize(
    "headers",
    [
        "Index Level :,Net\nCurrency :,USD\n\nDate,World",
        "Name,World\nCode,@W(P)\nCURRENCY,U$",
        "Ticker,World",
    ],
)
def test_a_series_is_not_named_by_its_title_or_its_currency(read, headers):
    assert rows(read(f"{headers}\n2024-01-12,10.5\n2024-01-15,11\n")) == {"World": READ}


def test_a_ticker_like_a_word_for_time_does_not_speak_for_one_like_a_price(read):
    assert list(read(table("Date,IBM,PX,GE,DAY", A, B, C, A)).series) == ["IBM", "PX", "GE", "DAY"]
