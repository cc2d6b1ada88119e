"""Acknowledgements and silences, in the core."""

import json

import pytest
from msgspec.structs import replace

from streams.core.alarms import handling
from streams.core.alarms.handling import Acknowledge, EndSilence, Seen, Silence, StartSilence
from streams.core.alarms.present import present_alarms
from streams.core.ingest.lines import Message
from streams.core.partition import Partition
from streams.core.times import AFTER_ALL, BEFORE_ALL, HOUR, SECOND, format_time
from streams.hosts.alarm_watch import due_records
from tests.support.desk import DAYS, Desk, market
from tests.support.ticks import START, make_config, tick

LOSS_LIMIT = [{"symbols": "BOOK", "loss_money": 1000}]


def standing(desk, symbol, kind):
    desk.watch.refresh([desk.partition])
    return [x for x in present_alarms(desk.partition.view(symbol)) if x.alert.kind == kind]


def acknowledge(desk, symbol, kind):
    alarms = standing(desk, symbol, kind)
    seen = [Seen(symbol, x.alert.id, x.gauge) for x in alarms]
    desk.write([handling.encode(Acknowledge(seen, "In hand"))])
    return alarms[0].alert


def review(desk):
    """Give the alerts that a host's look at the handled alarms leads to."""
    before = len(desk.alerts)
    desk.write(2 * list(due_records(desk.partition, desk.now)))
    return desk.alerts[before:]


def silence(until, key="s1", **filters):
    blank = Silence(key, (), (), (), (), None, "Why", format_time(0), format_time(until), "")
    return handling.encode(StartSilence(replace(blank, **filters)))


def trail(partition):
    events = partition.trail.read((BEFORE_ALL, 0, 0, 0), AFTER_ALL, lambda _: True, 100)
    return [event.shown() for event in events]


@pytest.fixture
def desk(tmp_path):
    made = Desk(tmp_path, "symbol,quantity\nAAA,100\n", limits=LOSS_LIMIT)
    made.publish(tape := market(260))
    made.last = tape.row(-1, named=True)
    return made


def test_an_acknowledged_limit_outlasts_restarts_and_speaks_again_a_tenth_further_on(desk):
    def lose(money, hour):
        desk.tick(260, hour, AAA=desk.last["AAA"] - money / 100)
        return [alert for alert in review(desk) if alert.kind == "limit"]

    lose(1200, 1)
    lose(1500, 2)
    first = acknowledge(desk, "BOOK", "limit")
    for is_final in (False, True):
        desk.restart(is_final=is_final)
        (alarm,) = standing(desk, "BOOK", "limit")
        assert (alarm.alert.acknowledged.note, alarm.figure) == ("In hand", pytest.approx(1500))
    assert lose(1640, 3) == []
    (again,) = lose(1660, 4)
    assert (again.alarm_id, again.status, again.actionable) == (first.alarm_id, "firing", True)
    assert (again.id != first.id, again.value) == (True, pytest.approx(1660))
    assert "worse since it was acknowledged. It is now 1,660" in again.message
    desk.restart()
    assert [x.alert for x in standing(desk, "BOOK", "limit")] == [again]
    assert lose(3000, 5) == []

    acknowledge(desk, "BOOK", "limit")
    desk.restart()
    assert standing(desk, "BOOK", "limit")[0].alert.acknowledged
    lose(0, 6)
    lose(1100, 7)
    assert [x.alert.acknowledged for x in standing(desk, "BOOK", "limit")] == [None]
    desk.restart()
    assert desk.partition.handling() == handling.Handling()
    entries = [(x["action"], x["alert"], x["note"]) for x in trail(desk.partition)]
    assert entries == [("acknowledgement", x.id, "In hand") for x in (first, again)]


def test_an_acknowledged_breach_speaks_again_as_it_deepens_and_when_it_is_confirmed(desk):
    def fall(share, hour):
        desk.tick(260, hour, BBB=desk.last["BBB"] * (1 - share))
        return review(desk)

    fall(0.10, 1)
    acknowledge(desk, "BBB", "breach")
    assert fall(0.105, 2) == fall(0.02, 3) == []
    (again,) = fall(0.12, 4)
    assert (again.status, f"now at {desk.last['BBB'] * 0.88:.8g}" in again.message) == (
        "provisional",
        True,
    )
    acknowledge(desk, "BBB", "breach")
    desk.send({"symbol": "BBB", "close_through": DAYS[260]})
    (confirmed,) = standing(desk, "BBB", "breach")
    assert (confirmed.alert.status, confirmed.alert.acknowledged) == ("confirmed", None)
    acknowledge(desk, "BBB", "breach")
    desk.restart()
    assert standing(desk, "BBB", "breach")[0].alert.acknowledged


@pytest.mark.parametrize("kind", ["drift", "kupiec", "christoffersen", "traffic_light"])
def test_a_failed_test_is_quiet_through_calm_bars_and_speaks_again_after_more_breaches(
    tmp_path, kind
):
    desk, state = Desk(tmp_path, None, models=["historical"], bar="1m"), {"t": 0, "price": 100.0}

    def bars(changes):
        lines = []
        for change in changes:
            state.update(t=state["t"] + 60, price=state["price"] * (1 + change))
            lines.append(tick(state["t"], state["price"]))
        desk.write(
            [
                b"\n".join(
                    [
                        *lines,
                        json.dumps({"symbol": "A", "close_through": START + state["t"]}).encode(),
                    ]
                )
            ]
        )
        return [alert for alert in review(desk) if alert.kind == kind]

    bars([0.001, -0.001] * 200)
    bars([-0.002 * 1.1**k for k in range(20)])
    acknowledge(desk, "A", kind)
    assert bars([0.001] * 5) == []
    (again,) = bars([-0.002 * 1.1**k for k in range(20, 40)])
    assert "It has got worse" in again.message


def test_a_silence_marks_what_it_covers_and_what_still_fires_speaks_when_it_ends(desk):
    desk.write([silence(desk.now + HOUR, symbols=("B*",), kinds=("limit", "breach"))])
    desk.restart()
    raised = desk.tick(260, **{name: desk.last[name] * 0.8 for name in ("AAA", "BBB", "SAP")})
    assert {(x.symbol, x.silenced_by) for x in raised if x.actionable} == {
        ("BBB", "s1"),
        ("BOOK", "s1"),
        ("SAP", None),
    }
    acknowledge(desk, "BOOK", "breach")
    assert review(desk) == []
    desk.now += HOUR
    again = review(desk)
    assert sorted((x.symbol, x.kind, x.silenced_by) for x in again) == [
        ("BBB", "breach", None),
        ("BOOK", "limit", None),
    ]
    assert all(x.actionable and x.id not in {y.id for y in raised} for x in again)
    assert not any(alert.silenced_by for alert in desk.partition.firing())


def test_a_silence_of_a_model_or_of_warnings_hides_no_other_fault(desk):
    until = desk.now + HOUR
    desk.write([silence(until, "m", models=("*",)), silence(until, "l", levels=(0.99,))])
    desk.write([silence(until, "w", symbols=("BOOK",), severity="warning")])
    raised = desk.tick(260, AAA=desk.last["AAA"] * 0.8, SAP=0)
    marks = {alert.kind: alert.silenced_by for alert in raised}
    assert marks == {"breach": "m", "limit": None, "bad_price": None}
    desk.write([handling.encode(EndSilence(key)) for key in ("m", "m", "none")])
    assert {x.silenced_by for x in desk.partition.firing() if x.kind == "breach"} == {"l"}
    actions = [(x["action"], x["silence"]) for x in trail(desk.partition)]
    assert actions == [*(("silence", key) for key in "mlw"), ("end_of_silence", "m")]


def test_how_the_input_is_cut_into_batches_changes_no_mark():
    start = (START + 60) * SECOND
    bodies = [tick(0, 0, "A"), silence(start + 3 * SECOND, symbols=("*",)), tick(0, 0, "B")]
    bodies += [tick(0, 0, "C"), tick(0, 0, "D")]
    messages = [Message(i, start + i * SECOND, body) for i, body in enumerate(bodies)]
    whole = Partition(make_config(), {}).apply(messages).alerts
    singly = Partition(make_config(), {})
    assert whole == [alert for message in messages for alert in singly.apply([message]).alerts]
    assert [x.symbol + "-" * bool(x.silenced_by) for x in whole] == ["A", "B-", "A", "B", "C", "D"]


@pytest.mark.parametrize(
    ("role", "body", "reason"),
    [
        *((role, silence(AFTER_ALL // 100), "forbidden") for role in ("feed", "read", "kafka")),
        ("admin", handling.encode(handling.Wake()), "forbidden"),
        ("admin", b'{"handling": 3}', "malformed"),
        ("admin", b'{"handling":\xff', "malformed"),
        ("admin", b'{"handling":{"action":"end_silence","id":"\xff"}}', "malformed"),
        ("admin", silence(0).replace(b"1970", b"soon"), "malformed"),
    ],
)
def test_a_record_that_may_not_be_sent_or_cannot_be_read_is_rejected(role, body, reason):
    partition = Partition(make_config(), {})
    (rejection,) = partition.apply([Message(0, 0, body, role=role)]).rejections
    assert (rejection.reason, partition.silences()) == (reason, ())
    assert partition.totals.rejected == {reason: 1}
