"""Choosing alerts, pacing messages, and putting a group into words."""

import itertools
from typing import get_args

import pytest

from streams.core.alarms.alarm import Alarm
from streams.core.messages import AlertKind
from streams.delivery.digest import make_digest
from streams.delivery.pacing import Pacing
from streams.delivery.selection import parse_selection
from streams.errors import TailgaugeError

_times = itertools.count()


def alert(kind="kupiec", severity="warning", symbol="A", status="firing", value=None, time=None):
    alarm = Alarm(
        kind, severity, symbol, *(() if kind == "stale_feed" else ("garch:p=1,q=2", 0.99))
    )
    time = next(_times) if time is None else time
    return alarm.alert(status, time, f"<{symbol} {status}>", value, value and 0.02)


@pytest.mark.parametrize(
    ("filters", "wanted"),
    [
        ({}, "BTC-USD BTC[1] btc ETH"),
        ({"symbol": ["BTC*"]}, "BTC-USD BTC[1]"),
        ({"symbol": ["BTC[1]", "E?H"]}, "BTC[1] ETH"),
        ({"symbol": ["BTC", ".*"]}, ""),
        ({"symbol": ["!BTC*"]}, "btc ETH"),
        ({"symbol": ["B*", "!*USD"]}, "BTC[1]"),
        ({"model": ["garch:p=1,q=2"], "level": ["99%"]}, "BTC-USD BTC[1] btc ETH"),
        ({"model": ["garch"]}, "ETH"),
        ({"level": ["0.9,0.95"]}, "ETH"),
        ({"kind": ["drift,breach"]}, "BTC-USD btc"),
        ({"severity": ["warning"]}, "BTC-USD BTC[1] ETH"),
        ({"severity": ["critical"], "symbol": ["b*"]}, ""),
    ],
)
def test_filters(filters, wanted):
    alerts = [
        alert("drift", "critical", "BTC-USD"),
        alert(symbol="BTC[1]"),
        alert("breach", "info", "btc"),
        alert("stale_feed", symbol="ETH"),
    ]
    assert " ".join(a.symbol for a in alerts if parse_selection(filters).wants(a)) == wanted


@pytest.mark.parametrize(
    ("filters", "says"),
    [
        ({"kind": ["drfit"]}, "Did you mean 'drift'"),
        ({"severity": ["page"]}, "info, warning, critical"),
        ({"level": ["0.01"]}, "write 0.99"),
        ({"symbol": [""]}, "Write \\* for all"),
    ],
)
def test_a_filter_with_a_slip_is_refused(filters, says):
    with pytest.raises(TailgaugeError, match=says):
        parse_selection(filters)


def messages(arrivals, seconds=40_000):
    """The seconds at which a person is sent one."""
    pacing, sent = Pacing(10, 3600), []
    for second in range(seconds):
        if second in arrivals:
            pacing.note(arrivals[second], second)
        if second >= pacing.due:
            sent.append(second)
            pacing.sent(second)
    return sent


@pytest.mark.parametrize("every", [1, 60, 300])
def test_a_session_of_warnings_is_a_dozen_messages_at_most_and_the_first_is_prompt(every):
    sent = messages(dict.fromkeys(range(0, 23_400, every), alert()))
    assert (sent[0], len(sent) <= 12, sent[-1] >= 23_400 - every) == (10, True, True)


def test_a_page_does_not_wait_behind_warnings_and_a_calm_restores_the_pace():
    storm, page = dict.fromkeys(range(10_000), alert()), alert("limit", "critical")
    sent = messages(storm | {5000: page, 5020: page, 30_000: alert(), 30_011: alert()})
    assert {5010, 5050, 30_010, 30_050} <= set(sent)


@pytest.mark.parametrize("kind", get_args(AlertKind))
def test_a_digest_names_every_kind(kind):
    digest = make_digest([alert(kind, symbol=name) for name in "ABCDEFG"])
    assert kind.split("_")[0] in digest.text.lower()


def test_a_digest_leads_with_the_worst_and_shows_nothing_over_as_going_on():
    def breach(i, status):
        return alert("breach", symbol=f"S{i}", status=status, value=0.03 + i / 1000, time=0)

    digest = make_digest(
        [
            *(breach(i, status) for status in ("provisional", "confirmed") for i in range(100)),
            alert("stale_feed"),
            alert("stale_feed", status="resolved"),
            alert("drift", "critical", "Z"),
        ]
    )
    assert digest.title == "[tailgauge critical] Drift firing on Z, and 101 other alerts"
    assert digest.text.split("\n\n") == [
        "Drift firing: <Z firing>",
        "VaR breach confirmed: 100 alerts on 100 symbols (S99, S98, S97, S96, S95, S94, ...). "
        "The worst: <S99 confirmed>",
        "Stale feed fired, and has resolved: <A firing>",
    ]
    relief = make_digest([alert("drift", "critical", status="resolved")])
    assert (relief.severity, relief.title) == (None, "[tailgauge resolved] Drift resolved on A")
