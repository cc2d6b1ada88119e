"""Who may send which record, and the trail that the changes leave."""

import json

import pytest

from streams.core.ingest.lines import Message
from streams.core.state import audit_trail
from streams.core.times import AFTER_ALL, BEFORE_ALL
from tests.support.books import positions_file
from tests.support.driven import Driven
from tests.support.ticks import START

MARKET_DATA = [{"ts": START + 200, "price": 1}, {"clock": START}, {"close_through": START}]
CHANGES = {
    "split": {"ts": START + 999, "split": 2},
    "positions": {"symbol": "BOOK", "weights": {"A": 1}},
    "correction": {
        "correction": {"id": "a", "reason": "r", "changes": [{"ts": START, "price": 1.1}]}
    },
    "retirement": {"retire": True},
}
INTERNAL = [
    {"call": {"by": "BOOK", "history": True}},
    {
        "closes": {
            "of": "A",
            "after": 0,
            "through": 1,
            "history_until": 1,
            "time": [1],
            "price": [1],
            "worth": [1],
        }
    },
    {"report": {"of": "silence", "since": "2024-06-10", "seconds": 9}},
    {"forecast": {"model": "m", "request": "r", "var": [1], "es": [1]}},
]


def send(driven, role, *records):
    body = "\n".join(json.dumps({"symbol": "A", **record}) for record in records).encode()
    offset = driven.partition.offset + 1
    return driven.partition.apply([Message(offset, 2 * 10**15 + offset, body, role=role)])


def trail(driven, after=(BEFORE_ALL, 0, 0, 0), limit=10**6):
    return driven.partition.trail.read(after, AFTER_ALL, lambda _: True, limit)


@pytest.fixture
def driven():
    driven = Driven()
    send(driven, "feed", *({"ts": START + 60 * i, "price": 1} for i in range(3)))
    return driven


@pytest.mark.parametrize("role", ["admin", "anonymous", "kafka", "feed"])
def test_no_outsider_may_send_an_internal_record(driven, role):
    told = send(driven, role, *INTERNAL, *({**x, "symbol": "NEW"} for x in INTERNAL))
    assert ([x.reason for x in told.rejections], told.forwarded) == (["forbidden"] * 8, [])
    assert driven.partition.names() == ["A"]


def test_a_feed_may_send_only_prices_and_clocks(driven):
    told = send(driven, "feed", *CHANGES.values(), *MARKET_DATA)
    assert [(x.reason, x.line) for x in told.rejections] == [("forbidden", i) for i in (1, 2, 3, 4)]
    assert (told.accepted, driven.partition.names(), trail(driven)) == ({"A": 1}, ["A"], [])


def test_each_change_is_entered_once_with_its_role_and_a_refused_one_is_not(driven):
    send(driven, "admin", CHANGES["split"], CHANGES["split"], {"symbol": "BOOK", "weights": {}})
    send(driven, "kafka", CHANGES["positions"], CHANGES["correction"], CHANGES["correction"])
    driven.restart()
    send(driven, "anonymous", {"symbol": "BOOK", "weights": {"A": 1, "B": -0.5}})
    send(driven, "admin", CHANGES["retirement"], CHANGES["retirement"])
    events = [event.shown() for event in trail(driven)]
    assert [(x["role"], x["action"], x["symbol"]) for x in events] == [
        ("admin", "split", "A"),
        ("kafka", "positions", "BOOK"),
        ("kafka", "correction", "A"),
        ("anonymous", "positions", "BOOK"),
        ("admin", "retirement", "A"),
    ]
    assert (events[2]["changes"][0]["old_price"], events[2]["changes"][0]["new_price"]) == (1, 1.1)
    assert events[3]["changes"] == {"B": {"old": None, "new": -0.5}}


def test_a_long_trail_is_whole_through_restarts_and_can_be_read_in_pages(driven, monkeypatch):
    monkeypatch.setattr(audit_trail, "PAGE_BYTES", 1000)
    for size in range(1, 101):
        send(driven, "admin", {"symbol": "BOOK", "quantities": {"A": size}})
        if size % 7 == 0:
            driven.restart()
    sizes, after = [], (BEFORE_ALL, 0, 0, 0)
    while page := trail(driven, after, 9):
        sizes, after = sizes + [x.details["changes"]["A"]["new"] for x in page], page[-1].key
    assert sizes == list(range(1, 101))
    assert 5 < sum(key.startswith("audit-") for key in driven.records) < 14


def test_positions_from_the_settings_are_entered_when_their_file_changes(tmp_path):
    driven, counts = Driven(), []
    for weight in (1, 1, 0.5):
        driven.restart(positions=[str(positions_file(tmp_path, f"symbol,weight\nA,{weight}\n"))])
        driven.partition.audit_settings(len(counts))
        counts.append(len(trail(driven)))
    assert (counts, {x.role for x in trail(driven)}) == ([1, 1, 2], {"settings"})
