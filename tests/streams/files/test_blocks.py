"""Tables side by side, and cells that are merged."""

import pytest

from streams.errors import TailgaugeError
from tests.support.tapes import READ, prices_of, rows, table, walk, weekdays, workbook

BODY = "2024-01-12,10.5,2024-01-16,2\n2024-01-15,11,,\n"
SHORT = [("2024-01-16", 2)]


@pytest.mark.parametrize(
    ("header", "symbols"),
    [
        ("Date,A,Date,B", "A,B"),
        ("Date,A,Date.1,B", "A,B"),
        (",A,,B", "A,B"),
        ("Date A,A,Datum,B", "A,B"),
        ("Date A,Close,Date B,Close", "A,B"),
        ("A,,B,\nDate,PX_LAST,Date,PX_LAST", "A,B"),
        ("Date,Close,Date.1,Close.1", "X 1,X 2"),
        ("", "X 1,X 2"),
    ],
)
def test_each_block_has_its_own_dates(read, header, symbols):
    assert rows(read(f"{header}\n{BODY}")) == dict(
        zip(symbols.split(","), (READ, SHORT), strict=True)
    )


@pytest.mark.parametrize(
    "content",
    [
        "A,Date,B,Date\n10.5,2024-01-12,2,2024-01-16\n11,2024-01-15,,\n",
        "ts,A,ts,B\n1705017600,10.5,1705363200,2\n1705276800,11,,\n",
        "Date,A,,Date,B\n2024-01-12,10.5,,2024-01-16,2\n2024-01-15,11,,#N/A,#N/A\n",
        "Ticker,Date,Close,Ticker,Date,Close\nA,2024-01-12,10.5,B,2024-01-16,2\nA,2024-01-15,11\n",
    ],
)
def test_blocks_of_other_forms(read, content):
    assert rows(read(content)) == {"A": READ, "B": SHORT}


def test_a_block_is_chosen_by_the_numbers_of_its_columns(read):
    content = f"Date,A,Date,B\n{BODY}"
    assert rows(read(content, time_column="3", price_column="4")) == {"B": SHORT}
    assert rows(read(content, price_column="2", symbol="Y")) == {"Y": READ}
    with pytest.raises(TailgaugeError, match="side by side, and --symbol names one"):
        read(content, symbol="Y")


def test_a_price_that_is_asked_for_goes_with_the_dates_of_its_block(read):
    assert rows(read(f"Date,Close,Datum,B\n{BODY}", price_column="B")) == {"B": SHORT}


def test_blocks_are_read_in_chunks(read, small_chunks):
    one, other = walk(50, 1, 200), walk(90, 2, 90)
    days = [*map(str, weekdays(91)[1:]), *[""] * 110]
    tape = read(table("Date,A,Date,B", one, days, other + [""] * 110))
    assert prices_of(tape) == {"A": one, "B": other}
    assert "110 of other blocks only" in tape.readings[1]


@pytest.mark.parametrize("header", ["date,close,settles,accrued", "date,close,expiry,strike price"])
def test_a_second_date_alone_makes_no_block(read, header):
    content = f"{header}\n2024-01-12,10.5,2024-01-16,2\n2024-01-15,11,2024-01-17,2\n"
    assert rows(read(content)) == {"X": READ}


ONE, TWO = "2024-01-12", "2024-01-15"
MERGED = [
    [["Ticker", "Date", "Close"], ["A", ONE, 10.5], [None, TWO, 11], ["B", ONE, 1], [None, TWO, 2]],
    [["Date", "Ticker", "Close"], [ONE, "A", 10.5], [None, "B", 1], [TWO, "A", 11], [None, "B", 2]],
]


@pytest.mark.parametrize("cells", MERGED)
def test_a_merged_cell_counts_for_each_of_its_rows(read, cells):
    assert rows(read(workbook(S=cells))) == {"A": READ, "B": [(ONE, 1), (TWO, 2)]}


def test_a_remark_on_a_few_rows_is_no_symbol(read):
    prices = walk(50, 1)
    remarks = ["listed", *[""] * 19, "merged", *[""] * 19]
    lines = (f"{r},{day},{p}\n" for r, day, p in zip(remarks, weekdays(40), prices, strict=True))
    assert prices_of(read("remark,date,close\n" + "".join(lines))) == {"X": prices}
