import json

import pytest

from streams.core.ingest.lines import Message
from streams.core.ingest.ticks import Kind, decode_tick
from streams.core.partition import Partition
from tests.support.ticks import START, make_config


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
        *(
            (b'{"symbol": "A", "ts": 1, "price": "%s"}' % x, "price .* is not a number")
            for x in (b"1,234", b"1_0", b"nan", b"inf", b"1e999", b"$5", b"\xd9\xa1")
        ),
        (b'{"symbol": "A", "ts": 1, "bid": "", "ask": 2}', "both a bid and an ask"),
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


def closes_and_rejections(*bodies):
    """They are sent in two ways: in messages of their own, and after another line."""
    opening = json.dumps({"symbol": "A", "ts": START - 60, "price": 100}).encode()
    closing = json.dumps({"symbol": "A", "close_through": START + 3600}).encode()
    found = []
    for batches in (
        [[opening], [*bodies, closing]],
        [[opening + b"\n" + bodies[0], *bodies[1:], closing]],
    ):
        partition, offsets = Partition(make_config(), None), iter(range(99))
        for batch in batches:
            outputs = partition.apply([Message(next(offsets), 2 * 10**15, x) for x in batch])
        found.append(([x.price for x in outputs.risk], [x.reason for x in outputs.rejections]))
    assert found[0] == found[1] or b"\n" in bodies[0]
    return found[0]


def at(minute, **fields):
    return {"symbol": "A", "ts": START + 60 * minute, **fields}


@pytest.mark.parametrize(
    ("fields", "price"),
    [
        ({"price": "101.25"}, 101.25),
        ({"price": " +1.0125e2 "}, 101.25),
        *(({"price": 101, "bid": x, "ask": x}, 101) for x in ("", None, "n/a", [], 0.01)),
        ({"price": "", "bid": "100", "ask": "101"}, 100.5),
        ({"bid": 100.02, "ask": 100}, 100.01),
        ({"bid": 0.01, "ask": 0.02}, 0.015),
    ],
    ids=str,
)
def test_a_price_is_read_as_feeds_spell_it(fields, price):
    assert closes_and_rejections(json.dumps(at(0, **fields)).encode()) == (
        [pytest.approx(price)],
        [],
    )


@pytest.mark.parametrize(
    ("bid", "ask"), [(144, 100), (0.01, 100), ("0.01", "100"), (100, 99_999), (0.01, 0.65)]
)
def test_a_crossed_quote_or_a_stub_is_rejected_and_its_neighbours_kept(bid, ask):
    lines = [at(0, bid=99, ask=101), at(1, bid=bid, ask=ask), at(2, bid=100, ask=102)]
    bodies = (json.dumps(line).encode() for line in lines)
    assert closes_and_rejections(*bodies) == ([100, 101], ["bad_quote"])


@pytest.mark.parametrize("indent", [None, 2])
def test_an_array_of_ticks_is_read_item_by_item(indent):
    array = json.dumps([at(0, price=101), 7, at(1, price="102")], indent=indent).encode()
    single = json.dumps(at(2, price=103)).encode()
    assert closes_and_rejections(array, single) == ([101, 102, 103], ["malformed"])
    assert closes_and_rejections(b"\xef\xbb\xbf " + array + b"\n")[0] == [101, 102]
