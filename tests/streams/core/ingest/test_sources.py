"""Feeds of many shapes become ticks of our format, and nothing in them is lost in silence."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streams.core.ingest.lines import Message
from streams.core.ingest.sources import encode_ticks
from streams.core.ingest.ticks import decode_tick
from streams.core.partition import Partition
from streams.errors import TailgaugeError
from streams.hosts.source_reader import SourceReader
from tailgauge.feed_sources import make_sources
from tailgauge.settings import make_settings
from tests.support.properties import seeded
from tests.support.ticks import make_config

T = 1_718_000_000_250
PLAIN = {"symbol": "s", "time": "t", "price": "p"}


def source(prefix="tailgauge", **table):
    tables = make_settings(sources=[{"name": "vendor", "topic": "md", **table}]).sources
    return make_sources(tables, prefix)[0]


def translate(table, *messages, keys=()):
    bodies = [x if isinstance(x, bytes) else json.dumps(x).encode() for x in messages]
    return source(**table).translate(bodies, keys)


def read(translation):
    lines = b"\n".join(encode_ticks(translation.ticks, 2**20)).splitlines()
    return [(symbol, time // 1000, price) for symbol, time, price, _ in map(decode_tick, lines)]


def rejections(translation, largest=2**20):
    bodies = enumerate(encode_ticks(translation.ticks, largest))
    messages = [Message(i, 2 * 10**15, body, role="feed") for i, body in bodies]
    return Partition(make_config(), None).apply(messages).rejections


def trade(symbol="A", price=1.5, **others):
    return {"s": symbol, "t": T, "p": price, **others}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (PLAIN, [trade(), trade("B", "2.5")]),
        (PLAIN, json.dumps(trade()).encode() + b"\r\n\n" + json.dumps(trade("B", 2.5)).encode()),
        (PLAIN, b"\xef\xbb\xbf" + json.dumps([trade(), trade("B", 2.5)], indent=1).encode()),
        (
            {"records": "payload.trades", "symbol": "instrument.code", "time": "at", "price": "px"},
            {
                "payload": {
                    "trades": [
                        {"instrument": {"code": x}, "at": "2024-06-10T06:13:20.25Z", "px": px}
                        for x, px in (("A", 1.5), ("B", 2.5))
                    ]
                }
            },
        ),
        (
            PLAIN | {"records": "events.trades"},
            {"events": [{"trades": [trade()]}, {"trades": []}, {"trades": trade("B", 2.5)}]},
        ),
        (
            {"records": "data", "symbol": "s", "time": "$.sent", "price": r"last\.px"},
            {"sent": T, "data": [{"s": "A", "last.px": 1.5}, {"s": "B", "last.px": 2.5}]},
        ),
        ({"symbol": "0", "time": "1", "price": "2"}, [["A", T, 1.5], ["B", T, 2.5]]),
        (
            {"symbol": "s", "time": "t", "bid": "b.0.0", "ask": "a.0.0"},
            [
                {"s": "A", "t": T, "b": [["1.4", 9], ["1", 9]], "a": [["1.6", 9]]},
                {"s": "B", "t": T, "b": [[2.4, 9]], "a": [[2.6, 9]]},
                {"s": "B", "t": T, "b": [], "a": [[9, 9]]},
            ],
        ),
        (
            PLAIN | {"where": {"e": "trade"}},
            [trade(e="trade"), trade(price=9, e="mark"), trade("B", 2.5, e="trade"), trade()],
        ),
        (PLAIN | {"symbols": ["?", "!C"]}, [trade(), trade("C"), trade("DD"), trade("B", 2.5)]),
    ],
)
def test_each_shape_gives_its_two_ticks(table, message):
    assert read(translate(table, message)) == [("A", T, 1.5), ("B", T, 2.5)]


def test_the_symbol_may_be_the_kafka_key_or_a_number():
    table = PLAIN | {"symbol": "$key"}
    found = translate(table, [trade(), trade()], {}, trade(), keys=[b"X", None, b"Y"])
    assert ([x[0] for x in read(found)], found.messages.tolist()) == (["X", "X", "Y"], [0, 0, 2])
    assert read(translate(PLAIN, trade(1234))) == [("1234", T, 1.5)]
    for key, says in ((None, "no symbol at its Kafka key"), (b"\0\xff", "printable")):
        (rejection,) = rejections(translate(table, trade(), keys=[key]))
        assert says in rejection.message


@pytest.mark.parametrize("records", [None, "data"])
def test_messages_with_no_price_are_counted_and_passed_over(records):
    idle = [b"", b"PING", {"type": "heartbeat"}, [], 7, None, {"data": []}, {"data": "ok"}]
    idle += [{"data": trade(price=x), **trade(price=x)} for x in (None, "")]
    found = translate(PLAIN | {"records": records}, *idle, {"data": trade(), **trade()})
    assert (found.counts, len(read(found))) == ({"no_price": 10, "tick": 1}, 1)


@pytest.mark.parametrize(
    ("message", "reason", "says"),
    [
        (b'{"s": "A", "t": 1, "p"', "malformed", "is not JSON"),
        (b'{"x": ' + b"[" * 100_000, "malformed", "is not JSON"),
        ({"t": T, "p": 1, "ticker": "A"}, "malformed", "no symbol at s"),
        (trade("A" * 101), "malformed", "no symbol at s"),
        ({"s": "A", "p": 1}, "malformed", "no time at t"),
        (trade(price={"value": 1}), "malformed", "neither a number nor text"),
        (trade(price="n/a"), "malformed", "not a number"),
        (trade(price="9" * 5000), "malformed", "takes 5,"),
        (trade(price=0), "bad_price", "gives no return"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_price_that_cannot_be_used_is_rejected_and_its_neighbours_kept(message, reason, says):
    found = translate(PLAIN, trade("B"), message, trade("C"))
    (rejection,) = rejections(found, 2000)
    assert (rejection.reason, says in rejection.message, len(found.ticks)) == (reason, True, 3)
    assert ("ticker" in rejection.text) == ("ticker" in str(message)[:99])


def test_a_broken_line_costs_only_itself():
    body = b"\n".join([json.dumps(trade()).encode(), b'{"s": "A', json.dumps(trade()).encode()])
    assert translate(PLAIN, body).counts == {"tick": 2, "unreadable": 1}


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text("A1", max_size=2),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["s", "t", "p", "d", "symbol", "retire", "call"]), inner)
    ),
    max_leaves=8,
)


@seeded(300)
@given(
    st.lists(JSON | st.binary(max_size=20), min_size=1, max_size=4),
    st.sampled_from([None, "d", "d.0"]),
)
def test_any_message_is_accounted_for_and_gives_nothing_but_prices(messages, records):
    found = translate(PLAIN | {"records": records, "bid": "d.p", "ask": "d.t"}, *messages)
    assert found.counts.total() >= len(messages)
    assert len(found.ticks) == found.counts["tick"] + found.counts["unreadable"]
    assert "forbidden" not in {x.reason for x in rejections(found)}


def test_a_source_that_gives_no_tick_says_so_with_a_sample(caplog):
    reader = SourceReader(source(**PLAIN))
    reader.read([b'{"hb":1}', b'{"sym": "A",\n"px": 1.5}\x1b'[:-1], *[b"{}"] * 9])
    assert '{"sym": "A", "px": 1.5}' in reader.caution
    assert caplog.messages == [f"Caution: {reader.caution}"]
    reader.read([json.dumps(trade()).encode()])
    assert reader.caution is None


@pytest.mark.parametrize(
    ("table", "says"),
    [
        ({"symbol": "s", "time": "t"}, "path of its price"),
        (PLAIN | {"bid": "b"}, "both its bid and its ask"),
        (PLAIN | {"time": "a..b"}, "not a dotted path"),
        (PLAIN | {"prize": "p"}, "Did you mean 'price'"),
        (PLAIN | {"topic": None}, "needs the name of its topic"),
        (PLAIN | {"topic": "tailgauge.ticks"}, "the monitor's own topics"),
        (PLAIN | {"symbol": "$key", "prefix": None}, "no Kafka key"),
    ],
)
def test_a_table_that_cannot_work_is_refused(table, says):
    with pytest.raises(TailgaugeError, match=says):
        source(**table)
