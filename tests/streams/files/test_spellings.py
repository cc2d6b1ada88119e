"""Numbers and times as files spell them."""

import pytest

from streams.errors import TailgaugeError
from tests.support.tapes import daily, rows


def prices(read, cells, separator, **hints):
    lines = (f'2024-01-{10 + i}{separator}"{cell}"\n' for i, cell in enumerate(cells))
    return [
        price for _, price in rows(read(f"date{separator}close\n" + "".join(lines), **hints))["X"]
    ]


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        (["1,234.5", "1,236"], ",", [1234.5, 1236]),
        (["1.234,5", "1.236"], ",", [1234.5, 1236]),
        (["1 234,5", "1\u202f236"], ";", [1234.5, 1236]),
        (["1'234.5", "1’236"], ";", [1234.5, 1236]),
        (["1,23,456", "1,23,457"], ",", [123456, 123457]),
        (["$1,234.50", "US$ 1,236.00", "1237 USD"], ",", [1234.5, 1236, 1237]),
        (["10,5 €", "R$ 11", "12 zł", "(1,5)"], ";", [10.5, 11, 12, -1.5]),
        (["1.05E+01", "+11", "１２", "−1", "2-"], ",", [10.5, 11, 12, -1, -2]),
        (["null", "N/A", "#N/A", ".", "#NV", "—", "9"], ",", [9]),
        (["998", "1,002", "999"], ",", [998, 1002, 999]),
        (["998", "1.002", "999"], ",", [998, 1002, 999]),
        (["1", "1,002", "1,001"], ",", [1, 1.002, 1.001]),
        (["1.234", "1.236"], ",", [1.234, 1.236]),
        (["1,234", "1,236"], ";", [1.234, 1.236]),
    ],
)
def test_numbers(read, cells, separator, expected):
    assert prices(read, cells, separator) == expected


@pytest.mark.parametrize(
    ("cells", "separator"), [(["1,234", "1,236"], ","), (["1.234", "1.236"], ";")]
)
def test_three_digits_after_a_mark_need_a_flag(read, cells, separator):
    with pytest.raises(TailgaugeError, match=r"line 2: .*--decimal point or --decimal comma"):
        prices(read, cells, separator)
    readings = {prices(read, cells, separator, decimal=mark)[0] for mark in ("point", "comma")}
    assert readings == {1.234, 1234}


@pytest.mark.parametrize(
    ("header", "cells", "first"),
    [
        ("Open", ['"1,23"', '"1,2"'], 1.234),
        ("Change", ["-3", "2"], 1234),
        ("Vol", ["1.5", "2"], 1234),
    ],
)
def test_a_neighbouring_column_settles_the_mark(read, header, cells, first):
    content = daily([f'"1,234",{cells[0]}', f'"1,236",{cells[1]}'], f"date,close,{header}")
    assert rows(read(content))["X"][0][1] == first


@pytest.mark.parametrize("cell", ["10,25", "1,2345.5", "1.5K", "12 34", "ca. 10", "1-2"])
def test_a_number_in_another_spelling_than_its_column_is_refused(read, cell):
    with pytest.raises(TailgaugeError, match=r"line 4: .* is not a number with a decimal point"):
        prices(read, ["10.5", "10.25", cell, "10.75"], ",")


def times(read, *cells, header="time", **hints):
    lines = (f"{cell}\t{i + 1}\n" for i, cell in enumerate(cells))
    found = rows(read(f"{header}\tprice\n" + "".join(lines), **hints))["X"]
    return [time for time, _ in sorted(found, key=lambda row: row[1])]


@pytest.mark.parametrize(
    "cell",
    [
        *("2024-03-15", "2024/3/15", "20240315", "20240315.0", "15.03.2024", "15. 3. 2024"),
        *("3/15/2024", "3/15/24", "15/03/24", "15-Mar-24", "15MAR2024", "Mar 15, 2024", "15032024"),
        *("Friday, March 15th, 2024", "15. März 2024", "15 mars 2024", "15 de marzo de 2024"),
        *("ven. 15 mars 2024", "15 mrt 2024", "2024年3月15日", "45366", "1710460800"),
        *("2024-03-15 00:00:00+09:00", "2024-03-15T00:00:00.000Z", "3/15/2024 12:00:00 AM"),
    ],
)
def test_dates(read, cell):
    assert times(read, cell, header="date") == ["2024-03-15"]


@pytest.mark.parametrize(
    "cell",
    [
        *("2024-03-15T14:30:05Z", "2024-03-15 14:30:05", "2024-03-15T16:30:05+02", "1710513005"),
        *("1710513005000", "1710513005000000", "1710513005000000000", "1710513005.0"),
        *("20240315143005", "20240315T143005Z", "20240315 143005000", "20240315-14:30:05"),
        *("3/15/2024 2:30:05 PM", "15.03.2024 15:30:05.000 GMT+0100", "15/03/2024 14.30.05"),
        *("2024-03-15 10:30:05 EDT", "20240315 10:30:05 US/Eastern", "2024-03-15 14:30:05 UTC"),
        *("Fri Mar 15 15:30:05 CET 2024", "Fri, 15 Mar 2024 09:30:05 -0500", "45366.604224537"),
    ],
)
def test_times(read, cell):
    assert times(read, cell, header="datetime") == ["2024-03-15T14:30:05Z"]


@pytest.mark.parametrize("clock", ["9:30", "09:30:00", "9:30 am", "93000", "0930", "09.30"])
def test_a_date_and_a_time_of_day_in_two_columns(read, clock):
    assert times(read, f"15.03.2024\t{clock}", header="Datum\tZeit") == ["2024-03-15T09:30:00Z"]


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        (["01/02/2024", "13/02/2024"], "2024-02-01"),
        (["01/02/2024", "02/13/2024"], "2024-01-02"),
        (["01/02/2024", "01/03/2024", "02/01/2024"], "2024-01-02"),
        (["01.02.2024", "02.02.2024"], "2024-02-01"),
        ([f"01/{m % 12 + 1:02}/{2023 + m // 12}" for m in range(1, 15)], "2023-02-01"),
        (["24-01-30", "24-01-31", "24-02-01"], "2024-01-30"),
        (["240130", "240131", "240201"], "2024-01-30"),
        (["199911", "199912", "200001"], "1999-11-01"),
        (["2024-01", "2024-02"], "2024-01-01"),
        (["Jan 2024", "Feb 2024"], "2024-01-01"),
        (["12/31/99", "01/03/00"], "1999-12-31"),
        (["-86400000", "1710460800000"], "1969-12-31"),
    ],
)
def test_the_whole_column_settles_the_order_of_day_and_month(read, cells, first):
    assert times(read, *cells, header="date")[0] == first


def test_a_date_far_down_a_long_file_settles_those_at_the_top(read, small_chunks):
    cells = [f"{day:02}/01/2024 10:{minute:02}" for day in range(2, 15) for minute in range(20)]
    assert times(read, *cells)[0] == "2024-01-02T10:00:00Z"
    with pytest.raises(TailgaugeError, match=r"line 2: .* Pass --day-first or --month-first"):
        times(read, *cells[:200])
    assert times(read, *cells[:200], day_first=False)[0] == "2024-02-01T10:00:00Z"


@pytest.mark.parametrize(
    ("cells", "hints", "says"),
    [
        (["2024-01-12", "2024-02-30"], {}, "line 3: '2024-02-30' .* is not a time"),
        (["13/04/2024", "04/14/2024"], {}, "line 3"),
        (["13/04/2024"], {"day_first": False}, "line 2"),
        (["2024-01-12 25:00"], {}, "is not a time"),
        (["1", "2"], {}, "is not a time"),
        (["1705017601", "1705017602000"], {}, "another unit"),
        (["2024-01-12 10:00 IST"], {}, "IST names several time zones"),
        (["2024-03-10 02:30"], {"timezone": "America/New_York"}, "did not exist"),
        (["2024-01-12"], {"time_format": "%d/%m/%Y"}, "does not fit --time-format"),
        (["2024-01-12"], {"timezone": "Mars/Olympus"}, "is unknown"),
    ],
)
def test_a_time_that_cannot_be_read_with_certainty_is_refused(read, cells, hints, says):
    with pytest.raises(TailgaugeError, match=says):
        times(read, *cells, **hints)


def test_flags_name_a_pattern_a_unit_and_a_zone(read):
    assert times(read, "24|075|1430", time_format="%y|%j|%H%M", separator="tab") == [
        "2024-03-15T14:30:00Z"
    ]
    assert times(read, "86400", time_format="s") == ["1970-01-02"]
    assert times(read, "2024-01-12 10:00 IST", timezone="Asia/Kolkata") == ["2024-01-12T04:30:00Z"]
    assert times(read, "1710428400", timezone="Asia/Tokyo") == ["2024-03-15"]
    assert times(read, "2024-03-15", timezone="Asia/Tokyo") == ["2024-03-15"]
    assert times(read, "2024-07-01 09:30", header="Time (ET)") == ["2024-07-01T13:30:00Z"]


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    ("clocks", "hours"),
    [("0:30 1:00 1:30 1:00 1:30 2:00", "04:30 05:00 05:30 06:00 06:30 07:00"),
     ("0:00 1:00 1:00 2:00", "04:00 05:00 06:00 07:00")],
)  # fmt: skip
def test_the_hour_that_is_repeated_goes_by_the_order_of_the_rows(read, clocks, hours, newest_first):
    way = slice(None, None, -1 if newest_first else 1)
    cells = [f"2024-11-03 {clock}" for clock in clocks.split()][way]
    found = times(read, *cells, timezone="America/New_York")
    assert [time[11:16] for time in found] == hours.split()[way]


def test_londons_midnights_are_dates_though_the_first_are_in_winter(read, small_chunks):
    winter = [f"2024-02-{day:02} 00:00:00+00:00" for day in range(1, 29)]
    assert times(read, *winter, "2024-07-01 00:00:00+01:00")[-1] == "2024-07-01"


def test_of_prices_with_one_time_the_newest_is_last_whichever_way_the_file_runs(read):
    content = "time,price\n2024-03-11 09:30,3\n2024-03-08 09:30,2\n2024-03-08 09:30,1\n"
    assert [price for _, price in rows(read(content))["X"]] == [1, 2, 3]
    assert [price for _, price in rows(read(content, newest_first=False))["X"]] == [2, 1, 3]
