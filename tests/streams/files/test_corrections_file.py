import pytest

from streams.errors import TailgaugeError
from streams.files.readers.corrections import read_corrections

DAY = {"symbol": "AAPL", "ts": "2024-06-14T00:00:00Z"}


def read(folder, text):
    (folder / "fixes.csv").write_text(text)
    return read_corrections(folder / "fixes.csv")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Ticker;Date;Close;\nAAPL;14.06.2024;1.193,12;\n", [DAY | {"price": 1193.12}]),
        ("symbol,time,price\nAAPL,2024-06-14,Remove\n", [DAY | {"remove": True}]),
        ("symbol,time,split\nAAPL,2024-06-14,10:1\n", [DAY | {"split": "10:1"}]),
        ("symbol,time,split\nAAPL,2024-06-14,1:10\n", [DAY | {"split": "1:10"}]),
        (
            "symbol,time,price,reason\n7203,2024-06-14T09:00+09:00,5,No\u00a0trade\n",
            [DAY | {"symbol": "7203", "price": 5, "reason": "No trade"}],
        ),
        (
            "symbol,time,price\nAAPL,2024-06-14,remove\nB,2024-06-14,2\nC,2024-06-14,remove\n",
            [
                DAY | {"remove": True},
                DAY | {"symbol": "B", "price": 2},
                DAY | {"symbol": "C", "remove": True},
            ],
        ),
    ],
)
def test_each_row_is_read_as_it_is_meant(tmp_path, text, expected):
    assert read(tmp_path, text) == expected


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("symbol,time,price\nA,2024-06-14,1\nB,2024-06-14,\n", "line 3.*either a price"),
        ("symbol,time,price\nA,2024-06-14,-1\n", "line 2.*is no price"),
        ("symbol,time,price,split\nA,2024-06-14,1,2\n", "line 2.*either a price"),
        ("symbol,time,price,old price\nA,2024-06-14,1,2\n", "'old price' would not be used"),
        ("symbol,time,price\nA,03/04/2024,1\n", "Write the dates as 2024-06-10"),
        ("symbol,time,volume\nA,2024-06-14,1\n", "Head them symbol, time and price"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, says):
    with pytest.raises(TailgaugeError, match=says):
        read(tmp_path, text)
