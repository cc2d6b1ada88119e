"""A tape is read rightly or refused. It is never misread."""

import gzip
from datetime import UTC, date, datetime

import numpy as np
import polars as pl
import pytest

from streams.core.times import DAY, MINUTE, SECOND, show_time
from streams.errors import TailgaugeError
from streams.tapes.hints import Hints
from streams.tapes.reader import read_tape
from streams.tapes.spacing import infer_spacing

PLAIN = "date,close\n2024-01-12,10.5\n2024-01-15,11\n"
READ = [("2024-01-12", 10.5), ("2024-01-15", 11.0)]


@pytest.fixture
def read(tmp_path):
    def read(content, name="X.csv", **hints):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_tape([path], Hints(**hints))

    return read


def rows(tape):
    return {
        symbol: list(zip(map(show_time, times.tolist()), prices.tolist(), strict=True))
        for symbol, (times, prices) in tape.series.items()
    }


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        gzip.compress(PLAIN.encode()),
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",", " ; ").replace("\n", "\r\n\r\n"),
        "Date,Open,Close,Adj Close,Volume\n2024-01-15,1,2,11,5\n2024-01-12,1,2,10.5,5\n",
        ",Price\n01/12/2024,10.5\n1/13/2024,N/A\n01/15/2024,11\n",
        "date,last\n12.01.2024,10.5\n15.01.2024,11\n",
        "date,close\n20240112,10.5\n20240115,11\n",
        "ts,bid,ask\n1705017600000,10,11\n1705100000000,,11\n1705276800000,10.5,11.5\n",
        "date,X\n2024-01-12 00:00:00+09:00,10.5\n2024-01-15 00:00:00+09:00,11\n",
    ],
    ids=range(11),
)
def test_one_series_in_any_supported_spelling(read, content):
    tape = read(content)
    assert rows(tape) == {"X": READ}
    assert tape.natural_bar() == DAY


@pytest.mark.parametrize(
    "times",
    [[date(2024, 1, 12), date(2024, 1, 15)], [datetime(2024, 1, d, tzinfo=UTC) for d in (12, 15)]],
)
def test_parquet(tmp_path, times):
    frame = pl.DataFrame({"time": times, "symbol": "Y", "price": [10.5, 11]})
    frame.cast({"symbol": pl.Categorical}).write_parquet(tmp_path / "x.parquet")
    assert rows(read_tape([tmp_path / "x.parquet"], Hints())) == {"Y": READ}


def test_long_and_wide_tapes_whose_tickers_look_like_other_things(read):
    wide = read("date,LOW,TS,NA\n2024-01-12,10.5,,1\n2024-01-15,11,2,\n")
    long = read(
        "ticker,date,close\nLOW,2024-01-12,10.5\nNA,2024-01-12,1\n"
        "TS,2024-01-15,2\nLOW,2024-01-15,11\n"
    )
    expected = {"LOW": READ, "TS": [("2024-01-15", 2)], "NA": [("2024-01-12", 1)]}
    assert rows(wide) == rows(long) == expected
    assert "4 prices (2 more are missing)" in wide.readings[0]


def test_times_of_day_offsets_and_the_order_of_equal_times(read):
    newest_first = "date,time,price\n2024-03-11,9:30:00.5-04:00,3\n" + "".join(
        f"2024-03-08,09:30:00-05:00,{price}\n" for price in (2, 1)
    )
    assert rows(read(newest_first))["X"] == [
        ("2024-03-08T14:30:00Z", 1),
        ("2024-03-08T14:30:00Z", 2),
        ("2024-03-11T13:30:00.500000Z", 3),
    ]


def test_flags_settle_what_the_file_does_not(read):
    content = "when,who,px\n03/04/2024,A,1\n"
    hints = {"time_column": "when", "symbol_column": "who", "price_column": "px"}
    assert rows(read(content, day_first=True, **hints)) == {"A": [("2024-04-03", 1)]}
    assert rows(read(content, day_first=False, **hints)) == {"A": [("2024-03-04", 1)]}
    with pytest.raises(TailgaugeError, match="Did you mean 'close'"):
        read(PLAIN, price_column="Close")


def test_what_would_poison_a_result_is_counted(read):
    (unusable, repeated, future) = read(
        PLAIN + "2024-01-15,12\n2024-01-16,0\n2200-01-01,5\n"
    ).cautions
    assert unusable.endswith("which give no return: 1, such as X at 2024-01-16.")
    assert repeated.endswith("which replaces them: 1, such as X at 2024-01-15.")
    assert future.endswith("a live monitor rejects: 1, such as X at 2200-01-01.")


def test_one_series_can_be_named_and_unused_columns_are_listed(read):
    tape = read("date,AAPL,MID\n2024-01-12,1,10.5\n2024-01-15,2,11\n", symbol="Y")
    assert rows(tape) == {"Y": READ}
    assert "1 series (Y)" in tape.readings[0]
    assert "not used: 'AAPL'" in tape.readings[0]
    with pytest.raises(TailgaugeError, match="2 series, and --symbol names one"):
        read("date,A,B\n2024-01-12,1,2\n", symbol="Y")


def days(header, line):
    return header + "\n" + "".join(line.format(f"2024-01-{day}") for day in range(10, 30))


@pytest.mark.parametrize(
    ("content", "says"),
    [
        ("", "cannot be read"),
        ("date,close\n", "no rows"),
        ("date,close\n2024-01-12,\n", "no prices"),
        (gzip.compress(PLAIN.encode())[:30], "cannot be read"),
        (b"PK\x03\x04", "workbook"),
        (PLAIN.encode() + b"2024-01-16,\xa312\n", "line 4: this is not UTF-8"),
        (PLAIN + "\n2024-01-16,abc\n", "line 5: 'abc' in column 'close' is not a price"),
        (PLAIN + "2024-01-16,inf\n", "line 4: 'inf'"),
        (PLAIN + '2024-01-16,"1,234"\n', "line 4: '1,234'"),
        (PLAIN + "2024-01-16,1,234\n", "line 4: there are 3 fields"),
        (PLAIN + "2024-02-30,1\n", "line 4: '2024-02-30' in column 'date' is not a time"),
        (PLAIN + ",1\n", "line 4: an empty cell"),
        ("date,close\n03/04/2024,1\n", "line 2: .* Pass --day-first or --month-first"),
        ("date,close\n13/04/2024,1\n04/14/2024,1\n", "line 3"),
        ("date,close\n13/04/24,1\n", "is not a time"),
        ("date,close\n45303,1\n45306,2\n", "is not a time"),
        ("ts,close\n1705017601,1\n1705017602000,2\n", "another unit"),
        ("2024-01-12,10.5\n2024-01-15,11\n", "--time-column"),
        ("date,close,close\n2024-01-12,1,2\n", "2 columns are headed 'close'"),
        ("date,open,high,volume\n2024-01-12,1,2,3\n", "--price-column"),
        ("date,symbol,close\n2024-01-12,,1\n", "is not a symbol"),
        ("date,A\x1b[31m\n2024-01-12,1\n", "printable"),
        (days("date,SPX", "{},-0.01\n"), "look like returns"),
        (days("date,firm,close", "{0},A,1\n{0},B,2\n"), "'firm'.*--symbol-column"),
        (days("date,close", "{0},1\n{0},2\n"), "many dates repeat"),
    ],
    ids=range(25),
)
def test_what_cannot_be_read_with_certainty_is_refused(read, content, says):
    with pytest.raises(TailgaugeError, match=says):
        read(content)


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


def test_vendors_files_are_read_as_expected_or_refused(reference_data):
    folder, understood = reference_data / "tapes", 0
    for name, symbol, count, *ends in pl.read_csv(folder / "expected.csv").rows():
        try:
            tape = read_tape([folder / name], Hints())
        except TailgaugeError:
            continue
        (times, prices), *others = [tape.series[symbol]] if symbol else tape.series.values()
        found = [(show_time(int(times[i]))[:10], pytest.approx(prices[i])) for i in (0, -1)]
        assert (others, (prices > 0).sum(), [*found[0], *found[1]]) == ([], count, ends), name
        understood += 1
    assert understood >= 10
