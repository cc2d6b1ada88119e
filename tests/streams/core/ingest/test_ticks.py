import json

import pytest

from streams.core.ingest.ticks import Kind, decode_tick


def decode(**fields):
    return decode_tick(json.dumps({"symbol": "A", **fields}).encode())


@pytest.mark.parametrize(
    "ts",
    [
        1718000000.25,
        1718000000250,
        1718000000250000,
        1718000000250000999,
        "1718000000250",
        "2024-06-10T06:13:20.25Z",
        "2024-06-10T02:13:20.250000999-04:00",
        "2024-06-10 06:13:20.250",
    ],
)
def test_every_spelling_of_a_time_is_the_same_instant(ts):
    assert decode(ts=ts, price=193, venue="x") == ("A", 1718000000250000, 193.0, Kind.PRICE)


def test_a_quote_is_its_mid_unless_a_side_is_missing():
    assert decode(ts=1, bid=9.0, ask=10.0)[2] == 9.5
    assert decode(ts=1, bid=0.0, ask=10.0)[2] == 0.0
    assert decode(ts=1, bid=9.0, ask=10.0, price=9.9)[2] == 9.9


def test_nesting_has_one_limit_and_brackets_in_text_do_not_count():
    def nested(depth):
        return decode(ts=1, price=2, note='\\"' + "[" * 99, x=json.loads("[" * depth + "]" * depth))

    assert nested(63)[2] == 2
    with pytest.raises(ValueError, match="nested more than 64 deep"):
        nested(64)


def test_control_records_and_a_ticks_own_fields_of_those_names():
    assert decode(clock=5) == ("A", 5_000_000, 0.0, Kind.CLOCK)
    assert decode(close_through="1970-01-01")[1:] == (0, 0.0, Kind.CLOSE_THROUGH)
    assert decode(ts=5, price=1, clock={"source": "gps"})[3] == Kind.PRICE


@pytest.mark.parametrize(
    ("line", "says"),
    [
        (b'{"symbol": "A", "price": 1}', "no ts"),
        (b'{"symbol": "A", "ts": 1, "price": null}', "no price"),
        (b'{"symbol": "A", "ts": 1, "bid": 1}', "both a bid and an ask"),
        (b'{"ts": 1, "price": 1}', "symbol"),
        (b'{"symbol": "", "ts": 1, "price": 1}', "1 to 100"),
        (b'{"symbol": "A\\n", "ts": 1, "price": 1}', "printable"),
        (b'{"symbol": "\xff", "ts": 1, "price": 1}', "UTF-8"),
        (b'{"symbol": "A", "ts": true, "price": 1}', "bool"),
        (b'{"symbol": "A", "ts": "10/06/2024", "price": 1}', "ISO 8601"),
        (b'{"symbol": "A", "ts": 1e300, "price": 1}', "between the years"),
        (b'{"symbol": "A", "ts": ' + b"9" * 400 + b', "price": 1}', "between the years"),
        (b'{"symbol": "A", "ts": "0001-01-01T00:00+23:00", "price": 1}', "between the years"),
        (b'{"symbol": "A", "ts": 1, "price": "1"}', "price"),
        (b'{"symbol": "A", "ts": 1, "price": NaN}', "malformed"),
        (b'{"symbol": "A", "ts": 1, "price": 1e999}', "out of range"),
        (b'{"symbol": "A", "clock": []}', "array"),
        (b'{"x": ' + b"[" * 100_000, "nested"),
        (b'{"symbol": "A", "ts": 20250611, "price": 1}', "a date or an epoch"),
        (b"[1]", "array"),
    ],
    ids=lambda value: str(value)[:50],
)
def test_a_malformed_tick_is_told_why(line, says):
    with pytest.raises(ValueError, match=says):
        decode_tick(line)
