"""The two places where the wall clock meets event time: the idle clock, and `publish --speed`."""

import json

import numpy as np
import pytest

from streams.core.ingest.lines import Message
from streams.core.partition import Partition
from streams.core.times import SECOND
from streams.files.series import Prices, PriceSeries
from streams.hosts.idle import IdleClock
from streams.hosts.publish import batches
from tests.support.ticks import START, make_config, tick

WALL = (START + 1000) * SECOND


def quiet_since(seconds, wall=WALL):
    partition, clock = Partition(make_config(), {}), IdleClock(idle=5 * SECOND)
    partition.apply([Message(0, wall, tick(seconds, 10))])
    clock.heard(["A"], wall)
    return lambda later: clock.due(partition.clocks(), wall + int(later * SECOND))


def test_the_clock_is_the_last_event_time_plus_the_silence():
    due = quiet_since(30)
    assert due(30.9) == {}
    assert json.loads(due(32)["A"]) == {"symbol": "A", "clock": "2024-06-10T06:14:02Z"}
    assert due(33) == {}


def test_a_short_pause_closes_nothing():
    due = quiet_since(59.9)
    assert due(4.9) == {}
    assert list(due(5)) == ["A"]


def test_the_clock_never_runs_ahead_of_the_wall():
    due = quiet_since(58, wall=(START + 50) * SECOND)
    assert due(10) == {}
    assert json.loads(due(11)["A"])["clock"] == "2024-06-10T06:14:01Z"


def test_a_tape_is_sent_in_time_order_at_its_pace_and_then_closed():
    series = {
        "A": Prices(np.array([0, 20]) * SECOND, np.array([0.1 + 0.2, 2.0])),
        'B"': Prices(np.array([10 * SECOND + 1]), np.array([3e-9])),
    }
    planned = list(batches({k: PriceSeries.of(v) for k, v in series.items()}, speed=10, close=True))
    assert [batch.due for batch in planned] == pytest.approx([0, 1, 2, 2])
    assert [json.loads(body) for batch in planned for body in batch.bodies.values()] == [
        {"symbol": "A", "ts": "1970-01-01T00:00:00Z", "price": 0.1 + 0.2},
        {"symbol": 'B"', "ts": "1970-01-01T00:00:10.000001Z", "price": 3e-9},
        {"symbol": "A", "ts": "1970-01-01T00:00:20Z", "price": 2.0},
        {"symbol": "A", "close_through": "1970-01-01T00:00:20Z"},
        {"symbol": 'B"', "close_through": "1970-01-01T00:00:10.000001Z"},
    ]
