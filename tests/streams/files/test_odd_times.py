"""Times that could be taken for others."""

import io

import pandas as pd
import pytest

from streams.errors import TailgaugeError
from tests.support.tapes import rows


def times(tape):
    return [time for time, _ in rows(tape)["X"]]


@pytest.mark.parametrize("header", ["Date", ""])
def test_six_digits_that_never_pass_twelve_are_months(read, header):
    months = [(2001 + i // 12, i % 12 + 1) for i in range(30)]
    content = f"{header},Close\n" + "".join(f"{y}{m:02},{10 + m}\n" for y, m in months)
    assert times(read(content)) == [f"{y}-{m:02}-01" for y, m in months]


def test_a_few_six_digit_times_are_days_only_if_they_skip_a_weekend(read):
    assert times(read("Date,Close\n200102,1\n200103,1\n200106,1\n200107,1\n"))[0] == "2020-01-02"
    content = "Date,Close\n200106,1\n200107,1\n200108,1\n"
    with pytest.raises(TailgaugeError, match=r"a day or a month.*--time-format %Y%m"):
        read(content)
    assert times(read(content, time_format="%Y%m"))[0] == "2001-06-01"
    assert times(read(content, time_format="%y%m%d"))[0] == "2020-01-06"


@pytest.mark.parametrize(
    ("cell", "form", "wanted"),
    [
        ("20240610 093002 1030000", None, "2024-06-10T09:30:02.103000Z"),
        ("20240610 093002 1030000", "%Y%m%d %H%M%S %f", "2024-06-10T09:30:02.103000Z"),
        ("2024-06-10D09:30:02.103000000", None, "2024-06-10T09:30:02.103000Z"),
        ("2024-06-10 11-PM", None, "2024-06-10T23:00:00Z"),
        ("2024-06-10 11-PM", "%Y-%m-%d %I-%p", "2024-06-10T23:00:00Z"),
        ("2024- 06- 10", None, "2024-06-10"),
    ],
)
def test_a_vendors_spelling(read, cell, form, wanted):
    assert times(read(f"time;price\n{cell};1\n", time_format=form)) == [wanted]


def test_a_time_of_day_with_milliseconds_is_no_epoch(read):
    content = "date,time,price\n2024-06-10,93002103,1\n2024-06-10,103002103,2\n"
    assert times(read(content)) == ["2024-06-10T09:30:02.103000Z", "2024-06-10T10:30:02.103000Z"]


def test_seconds_since_midnight_are_not_a_spreadsheets_days(read):
    content = "time,price\n" + "".join(f"{34_200 + 0.137 * i:.3f},5\n" for i in range(9))
    with pytest.raises(TailgaugeError, match="seconds since midnight"):
        read(content)
    assert times(read(content, time_format="excel"))[0] == "1993-08-19"


def parquet_of(frequency):
    content = io.BytesIO()
    index = pd.period_range("2024-04-01", periods=2, freq=frequency, name="Date")
    pd.DataFrame({"Close": [1.5, 2.5]}, index).to_parquet(content)
    return content.getvalue()


@pytest.mark.parametrize(
    ("frequency", "second"), [("D", "2024-04-02"), ("M", "2024-05-01"), ("Q", "2024-07-01")]
)
def test_pandas_periods_are_the_times_at_which_they_begin(read, frequency, second):
    assert times(read(parquet_of(frequency))) == ["2024-04-01", second]


def test_other_periods_are_refused_with_the_remedy(read):
    with pytest.raises(TailgaugeError, match="to_timestamp"):
        read(parquet_of("W"))
