"""Whatever is killed and whenever, workers end with a replay's forecasts, counts and alarms.

FAULTS and SEED in the environment make a run longer, or another: see `make faults`.
"""

import os
import signal
from contextlib import ExitStack, closing
from functools import partial

import pytest

from tests.faults import fleet as do
from tests.faults.brokers import Noida, Tansu
from tests.faults.plan import FAULTS, SEED, planned
from tests.faults.victim import KAFKA_STEPS, TAKEOVER_STEPS

pytestmark = pytest.mark.timeout(300 + 60 * FAULTS)

WITH_RETURNS = {
    "kill": do.restart,
    "SIGTERM": partial(do.restart, number=signal.SIGTERM),
    "kill while starting": do.kill_while_starting,
    "join and leave": do.join_and_leave,
    "broker restart": do.restart_broker,
    **{f"kill at {s}": partial(do.restart, step=s) for s in (*KAFKA_STEPS, *TAKEOVER_STEPS)},
}
WITH_TAKEOVERS = {
    "takeover after a kill": do.take_over,
    "pause before symbols": partial(do.pause, step="before symbols"),
    "takeover after SIGTERM": partial(do.take_over, number=signal.SIGTERM),
    "pause": do.pause,
    **{
        f"takeover at {s}": partial(do.take_over, step=s)
        for s in ("amid symbols", "symbols stored")
    },
    **{f"pause at {s}": partial(do.pause, step=s) for s in ("applied", "symbols stored")},
}


@pytest.fixture
def make_fleet(service, tmp_path):
    with ExitStack() as running:

        def make(kind, names, **options):
            if not kind.binary():
                (pytest.fail if os.environ.get("CI") else pytest.skip)(
                    "no broker: run `make install`"
                )
            broker = kind(tmp_path / "broker").start()
            running.callback(broker.stop)
            fleet = running.enter_context(
                closing(do.Fleet(broker, service, tmp_path, SEED, **options))
            )
            for name in names:
                fleet.start(name)
                fleet.settle()
            fleet.open_market()
            return fleet

        yield make


def endure(fleet, faults):
    for fault in faults:
        fault(fleet)
        fleet.settle()
    print(fleet.check())


def test_a_worker_that_is_killed_at_each_step_ends_as_the_replay(make_fleet):
    endure(make_fleet(Noida, ["one"]), planned(WITH_RETURNS))


def test_workers_that_take_over_from_dead_and_paused_ones_end_as_the_replay(make_fleet):
    endure(make_fleet(Tansu, [None, None]), planned(WITH_TAKEOVERS, short=2))


def test_the_harness_fails_without_the_offset_check(make_fleet):
    fleet = make_fleet(Noida, ["one"], unchecked=True)
    with pytest.raises(AssertionError, match="the counts differ"):
        endure(fleet, [WITH_RETURNS["kill at symbols stored"]] * 2)
