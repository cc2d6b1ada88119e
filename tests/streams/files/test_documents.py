"""JSON as pandas writes it, and as web services wrap it."""

import json

import pandas as pd
import pytest

from streams.errors import TailgaugeError
from tests.support.tapes import READ, rows

TIMES = [1705017600, 1705276800]
FRAME = pd.DataFrame({"Open": [9, 9], "Close": [10.5, 11]}, pd.to_datetime(TIMES, unit="s"))
BARS = [{"t": TIMES[0], "c": 10.5}, {"t": TIMES[1], "c": 11}]
PAIRS = [[TIMES[0], 10.5], [TIMES[1], 11]]


@pytest.mark.filterwarnings("ignore:.*epoch")
@pytest.mark.parametrize("dates", ["epoch", "iso"])
@pytest.mark.parametrize("orient", ["columns", "index", "split"])
@pytest.mark.parametrize("frame", [FRAME, FRAME.reset_index(names="Date")], ids=["index", "column"])
def test_what_pandas_writes(read, frame, orient, dates):
    assert rows(read(frame.to_json(orient=orient, date_format=dates))) == {"X": READ}


DOCUMENTS = {
    "a series": {"2024-01-12": 10.5, "2024-01-15": 11},
    "wrapped twice": {"data": {"pair": "X", "ohlc": BARS}, "errors": [{"code": 0}]},
    "prices among lists": {"caps": [[TIMES[0], 7], [TIMES[1], 8]], "prices": PAIRS},
    "under dates": {"meta": {"a": 1}, "daily": {d: {"4. close": str(p)} for d, p in READ}},
    "objects in records": [{"hd": {"ts": t}, "mid": {"o": 9, "c": p}} for t, p in PAIRS],
    "arrays": {"result": [{"timestamp": TIMES, "in": {"quote": [{"close": [10.5, 11]}]}}]},
    "named rows": {"dataset": {"column_names": ["time", "close"], "data": PAIRS}},
}


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("name", DOCUMENTS)
def test_the_one_table_in_a_document(read, name, indent):
    assert rows(read(json.dumps(DOCUMENTS[name], indent=indent))) == {"X": READ}


def test_lists_under_tickers_are_series(read):
    assert rows(read(json.dumps({"bars": {"A": BARS, "B": BARS[:1]}}))) == {
        "A": READ,
        "B": READ[:1],
    }


def test_tickers_that_are_numbers_are_not_taken_for_the_rows(read):
    frame = FRAME[["Close"]].set_axis(["7203"], axis=1)
    for orient in ("columns", "index"):
        assert rows(read(frame.to_json(orient=orient, date_format="iso"))) == {"7203": READ}


def test_a_flag_chooses_among_several_lists(read):
    content = json.dumps({"daily": BARS, "weekly": BARS[:1]})
    with pytest.raises(TailgaugeError, match=r"'daily', 'weekly'. Choose one with --sheet"):
        read(content)
    assert rows(read(content, sheet="daily")) == {"X": READ}


def test_a_services_complaint_is_quoted(read):
    with pytest.raises(TailgaugeError, match=r"no table in it.*Too many requests"):
        read('{"Note": "Too many requests"}')
