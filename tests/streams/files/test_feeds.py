"""Recorded messages of feeds: their ticks, and the [[sources]] table that `inspect` prints."""

import json
import tomllib

import pytest

from streams.errors import TailgaugeError
from tailgauge.cli import app
from tests.support.tapes import prices_of, rows

# 2024-06-10T13:30:00Z is 19,884 days and 13.5 hours after 1970.
START = (19_884 * 86_400 + 48_600) * 1000
TICKS = [("AAA", 1, 10.5), ("BBB", 2, 200.25), ("AAA", 7, 10.75), ("BBB", 9, 201.5)]
READ = {
    "AAA": [("2024-06-10T13:30:01.250000Z", 10.5), ("2024-06-10T13:30:07.250000Z", 10.75)],
    "BBB": [("2024-06-10T13:30:02.250000Z", 200.25), ("2024-06-10T13:30:09.250000Z", 201.5)],
}


def ms(second):
    return START + 1000 * second + 250


def iso(second):
    return f"2024-06-10T13:30:{second:02}.250Z"


def trade(s, t, p):
    return {
        "e": "trade",
        "E": ms(t) + 3,
        "s": s,
        "t": 1_450_000_000 + 7 * t,
        "p": str(p),
        "q": "1",
        "T": ms(t),
    }


def quote(p, bid, ask):
    return {bid: p - 0.0625, ask: p + 0.0625}


def kcat(key, payload):
    return {"topic": "md", "partition": 0, "offset": 1, "ts": START, "key": key, "payload": payload}


def lines(*shapes, before=()):
    """Each shape makes a message of each tick."""
    messages = [*before, *(shape(*tick) for tick in TICKS for shape in shapes)]
    return "".join(f"{m if isinstance(m, str) else json.dumps(m)}\n" for m in messages)


FEEDS = {
    "an id named t": (lines(trade, before=[{"result": None, "id": 1}]), "s T p", {}),
    "an envelope, and ids named a and b": (
        lines(lambda s, t, p: {"stream": s, "data": trade(s, t, p) | {"a": 900 + t, "b": 899 + t}}),
        "data.s data.T data.p",
        {},
    ),
    "a mark price named as the trades' is": (
        lines(
            trade,
            lambda s, t, p: {"e": "markPriceUpdate", "E": ms(t), "s": s, "p": "5", "T": ms(3600)},
        ),
        "s T p",
        {"where": {"e": "trade"}},
    ),
    "quotes named a and b": (
        lines(
            lambda s, t, p: (
                {"u": 1_400_000_000 + t, "E": ms(t) + 2, "T": ms(t), "s": s, "B": "3.5", "A": "1"}
                | quote(p, "b", "a")
            )
        ),
        "s T b a",
        {},
    ),
    "a bar that is sent at each change": (
        lines(
            lambda s, t, p: {
                "E": ms(t),
                "s": s,
                "k": {"t": START, "T": START + 59_999, "s": s, "o": "9", "c": str(p)},
            }
        ),
        "s E k.c",
        {},
    ),
    "conditions named c": (
        lines(lambda s, t, p: {"T": "t", "S": s, "p": p, "s": 100, "c": ["@"], "t": iso(t)}),
        "S t p",
        {},
    ),
    "arrays of trades, quotes and bars": (
        lines(
            lambda s, t, p: [
                {"T": "q", "S": s, "c": ["R"], "t": iso(t)} | quote(p + 1, "bp", "ap"),
                {"T": "b", "S": s, "o": 9, "c": 9.5, "t": iso(0)},
                {"T": "t", "S": s, "p": p, "s": 100, "c": ["@"], "t": iso(t)},
            ],
            before=[[{"T": "success", "msg": "connected"}]],
        ),
        "S t p",
        {"where": {"T": "t"}},
    ),
    "quotes named bp and ap": (
        lines(
            lambda s, t, p: [
                {"ev": "Q", "sym": s, "c": 0, "bs": 2, "t": ms(t)} | quote(p, "bp", "ap")
            ]
        ),
        "sym t bp ap",
        {},
    ),
    "a list, and pings": (
        lines(
            lambda s, t, p: {"data": [{"c": None, "p": p, "s": s, "t": ms(t)}], "type": "trade"},
            lambda *_: {"type": "ping"},
        ),
        "s t p",
        {"records": "data"},
    ),
    "orders among the trades": (
        lines(
            lambda s, t, p: {
                "type": "open",
                "product_id": s,
                "price": "1",
                "order_id": "x",
                "time": iso(t),
            },
            lambda s, t, p: {"type": "match", "product_id": s, "price": str(p), "time": iso(t)},
            lambda s, t, p: {"type": "heartbeat", "product_id": s, "time": iso(t)},
            before=[{"type": "subscriptions", "channels": [{"name": "full"}]}],
        ),
        "product_id time price",
        {"where": {"type": "match"}},
    ),
    "a list in a list, timed by the envelope": (
        lines(
            lambda s, t, p: {
                "timestamp": iso(t),
                "events": [{"tickers": [{"product_id": s, "price": str(p)}]}],
            }
        ),
        "product_id $.timestamp price",
        {"records": "events.tickers"},
    ),
    "a snapshot, then updates": (
        lines(
            lambda s, t, p: {
                "type": "update" if t > 1 else "snapshot",
                "data": [{"symbol": s, "price": p, "timestamp": iso(t)}],
            },
            before=[{"channel": "status", "data": [{"version": "2.0.0"}]}],
        ),
        "symbol timestamp price",
        {"records": "data"},
    ),
    "a side named S": (
        lines(
            lambda s, t, p: {
                "ts": ms(t) + 5,
                "data": [{"T": ms(t), "S": "Buy", "s": s, "p": str(p)}],
            }
        ),
        "s T p",
        {"records": "data"},
    ),
    "a symbol in the envelope": (
        lines(
            lambda s, t, p: {"arg": {"instId": s}, "data": [{"px": str(p), "ts": str(ms(t))}]},
            lambda *_: "pong",
            before=[{"event": "subscribe", "arg": {"instId": "AAA"}}],
        ),
        "$.arg.instId ts px",
        {"records": "data"},
    ),
    "in-house": (
        lines(
            lambda s, t, p: {
                "sentAt": iso(30),
                "payload": {
                    "trades": [
                        {
                            "instrument": {"id": 4, "code": s, "venue": "X"},
                            "receivedAt": iso(t + 1),
                            "at": iso(t),
                            "px": p,
                        },
                    ]
                },
            }
        ),
        "instrument.code at px",
        {"records": "payload.trades"},
    ),
    "a key with a dot and a quote": (
        lines(lambda s, t, p: {'a."[b]': [{"symbol": s, "ts": ms(t), "last.px": p}]}),
        r"symbol ts last\.px",
        {"records": r'a\."[b]'},
    ),
    "names in camel case, under data": (
        lines(lambda s, t, p: {"ts": ms(t), "data": {"symbol": s, "lastPrice": p, "markPrice": 1}}),
        "data.symbol ts data.lastPrice",
        {},
    ),
    "a price under ticker": (
        lines(lambda s, t, p: {"ticker": {"pair": s, "time": iso(t), "price": p}}),
        "ticker.pair ticker.time ticker.price",
        {},
    ),
    "a price with no known name": (
        lines(
            lambda s, t, p: {"rows": [{"instrument": {"code": s}, "at": iso(t), "val": p}]},
            lambda s, t, p: {"alive": iso(t)},
        ),
        "instrument.code at val",
        {"records": "rows"},
    ),
    "kcat": (
        lines(
            lambda s, t, p: kcat(s, json.dumps({"at": iso(t), "px": p})),
            lambda s, *_: kcat(s, None),
        ),
        "$key at px",
        {"topic": "md"},
    ),
    "an array of messages": (json.dumps([trade(*tick) for tick in TICKS], indent=2), "s T p", {}),
    "one message": (
        json.dumps({"data": [{"s": s, "t": ms(t), "p": p} for s, t, p in TICKS]}),
        "s t p",
        {"records": "data"},
    ),
}


@pytest.fixture
def inspected(tmp_path, capsys):
    """What the command prints for a folder that has this file."""

    def run(content, *flags):
        (tmp_path / "in").mkdir(exist_ok=True)
        (tmp_path / "in" / "my feed.jsonl").write_text(content)
        app(["inspect", str(tmp_path / "in"), *flags], standalone_mode=False)
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("name", FEEDS)
def test_a_feed_is_read_and_its_table_printed(read, inspected, name):
    content, paths, more = FEEDS[name]
    tape = read(content)
    assert (rows(tape), tape.cautions) == (READ, [])
    roles = ["symbol", "time", *(["price"] if len(paths.split()) == 3 else ["bid", "ask"])]
    table = {"name": "my-feed", **dict(zip(roles, paths.split(), strict=True)), **more}
    shown = inspected(content)
    assert tomllib.loads(shown[shown.index("[[sources]]") :]) == {"sources": [table]}


def test_the_table_is_in_the_json_too(inspected):
    (found,) = json.loads(inspected(lines(trade), "--json"))["sources"]
    table = {"name": "my-feed", "symbol": "s", "time": "T", "price": "p"}
    assert (found["files"], found["table"]) == (["my feed.jsonl"], table)
    assert tomllib.loads(found["toml"]) == {"sources": [table]}


def test_files_of_one_shape_share_a_table_and_a_csv_has_none(tmp_path, inspected):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/b.jsonl").write_text(lines(lambda s, t, p: trade(s, t + 60, p)))
    (tmp_path / "in/c.csv").write_text("symbol,time,price\nC,2024-06-10T13:30:00Z,5\n")
    found = json.loads(inspected(lines(trade), "--json"))
    assert [source["files"] for source in found["sources"]] == [["b.jsonl", "my feed.jsonl"]]


def test_every_message_is_accounted_for_in_any_chunk(read, small_chunks):
    tape = read(FEEDS["orders among the trades"][0] * 5)
    assert prices_of(tape)["AAA"] == [10.5] * 5 + [10.75] * 5
    assert [(x.reason, x.count) for x in tape.files[0].skipped] == [("of another type", 45)]


def record(**fields):
    """A message with a list of one record. The fields are functions of the second and price."""
    return lambda s, t, p: {"data": [{"s": s} | {k: f(t, p) for k, f in fields.items()}]}


AT, PRICE = (lambda t, p: ms(t)), (lambda t, p: p)
UNSETTLED = {
    "two times": (
        record(x=lambda t, p: ms(t + 1), y=AT, p=PRICE),
        "any of 'x', 'y' could be the time. Pass --time-column",
        {"time_column": "y"},
    ),
    "two prices": (
        record(t=AT, markPrice=lambda t, p: p + 1, indexPrice=PRICE),
        "any of 'markPrice', 'indexPrice' could be the price. Pass --price-column",
        {"price_column": "indexPrice"},
    ),
    "two symbols": (
        lambda s, t, p: {"a": {"symbol": "Z"}, "b": {"symbol": s}, "t": ms(t), "p": p},
        "any of 'a.symbol', 'b.symbol' could be the symbol. Pass --symbol-column",
        {"symbol_column": "b.symbol"},
    ),
    "two lists": (
        lambda s, t, p: {"s": s, "x": [{"t": ms(t), "p": 1}], "y": [{"t": ms(t), "p": p}]},
        "several lists: 'x', 'y'. Choose with --sheet",
        {"sheet": "y"},
    ),
    "a book, which may hold only changes": (
        record(t=AT, asks=lambda t, p: [[p + 0.5, 1]], bids=lambda t, p: [[p - 0.5, 1]]),
        "pass --price-column bids.0.0,asks.0.0",
        {"price_column": "bids.0.0,asks.0.0"},
    ),
}


@pytest.mark.parametrize("name", UNSETTLED)
def test_what_the_messages_do_not_settle_is_refused_until_a_flag_does(read, inspected, name):
    shape, says, hints = UNSETTLED[name]
    with pytest.raises(TailgaugeError, match=says):
        read(lines(shape))
    assert rows(read(lines(shape), **hints)) == READ
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in hints.items()]
    assert "\n[[sources]]\n" in inspected(lines(shape), *flags)


def test_an_id_is_not_taken_for_a_time_that_the_messages_lack(read):
    with pytest.raises(TailgaugeError, match="no time, as 'u' is an id"):
        read(lines(lambda s, t, p: {"u": 1_400_000_000 + 9 * t, "s": s} | quote(p, "b", "a")))


def test_yesterdays_close_gives_way_to_the_price_that_moves(read):
    ticks = ({"symbol": "A", "ts": ms(t), "close": 9, "last": 10 + t % 2} for t in range(30))
    assert prices_of(read("\n".join(map(json.dumps, ticks)))) == {"A": [10, 11] * 15}


@pytest.mark.parametrize(
    "kind", [lambda s, t: "trade" if s == "AAA" else "index", lambda s, t: "match" if t > 1 else ""]
)
def test_a_type_that_only_labels_symbols_or_trades_drops_none(read, kind):
    tape = read(lines(lambda s, t, p: {"type": kind(s, t), "symbol": s, "ts": ms(t), "price": p}))
    assert rows(tape) == READ


def test_a_symbol_that_is_only_quoted_is_named(read):
    content = lines(trade, lambda s, t, p: {"e": "q", "s": "C", "T": ms(t)} | quote(p, "b", "a"))
    assert (
        "Only trades are read, and the first messages have none of 'C'" in read(content).cautions[0]
    )
    assert list(read(content, price_column="b,a").series) == ["C"]


TAPES = {
    "nested tickers": ({"date": "2024-06-10", "data": {"A": {"price": 5}, "B": {"price": 7}}}, 2),
    "tickers that are a feed's letters": ({"date": "2024-06-10", "T": 5, "S": 7}, 2),
    "a date beside a large number": ({"d": 20240610, "s": "A", "c": 5, "x": 1_500_000_000}, 1),
    "a list beside the price": ({"date": "2024-06-10", "nav": 5, "holds": [{"price": 7}]}, 1),
}


@pytest.mark.parametrize("name", TAPES)
def test_a_tape_is_not_mistaken_for_a_feed(read, name):
    row, count = TAPES[name]
    wanted = [[("2024-06-10", 5)], [("2024-06-10", 7)]][:count]
    assert list(rows(read(f"{json.dumps(row)}\n{{}}\n")).values()) == wanted


def test_types_with_no_trades_among_them_get_a_caution(read):
    order = record(t=AT, p=PRICE, type=lambda *_: "order", side=lambda *_: "buy")
    (caution,) = read(lines(record(t=AT, p=PRICE, type=lambda *_: "px"), order)).cautions
    assert "Several types of message have prices: 'px', 'order' under 'type'" in caution


def local(s, t, p):
    return {"symbol": s, "time": f"2024-06-10 09:30:0{t}", "price": p}


def test_times_with_no_offset_get_a_caution(inspected):
    shown = inspected(lines(local))
    assert "have no offset, and a source takes them as UTC" in shown
    assert "\n[[sources]]\n" in shown


NO_TABLE = {
    "other times for AAA": (local, "--timezone=America/New_York"),
    "is not an ISO 8601 time": (lambda s, t, p: local(s, t, p) | {"time": f"June 10 2024 9:3{t}"},),
    "name no symbol": (lambda s, t, p: {"ts": ms(t), "price": 1 + t},),
}


@pytest.mark.parametrize("says", NO_TABLE)
def test_no_table_is_printed_that_would_read_other_ticks(inspected, says):
    shape, *flags = NO_TABLE[says]
    found = json.loads(inspected(lines(shape), "--json", *flags))
    assert found["sources"] == []
    assert "There is no [[sources]] table" in found["cautions"][-1]
    assert says in found["cautions"][-1]
