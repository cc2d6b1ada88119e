"""The embedded host under kill -9: what it acknowledged is kept, and what is resent is harmless."""

import http.client
import random
import signal
import time
from functools import partial

import pytest

from tests.faults.fleet import VICTIM
from tests.faults.market import Market, assert_equals_replay, expected_counts, write_settings
from tests.faults.plan import FAULTS, SEED, planned
from tests.faults.victim import EMBEDDED_STEPS, set_trap
from tests.support.processes import wait_for

pytestmark = pytest.mark.timeout(300 + 20 * FAULTS)


def stop(monitor, number):
    assert monitor.stop(number) == (0 if number == signal.SIGTERM else -number)


def kill_at(monitor, step):
    set_trap(monitor.folder, step)
    assert monitor.process.wait(60) == -signal.SIGKILL


def kill_in_recovery(monitor, step):
    kill_at(monitor, "published")
    set_trap(monitor.folder, step)
    assert monitor.start(ready=False).process.wait(60) == -signal.SIGKILL


KINDS = {
    "kill": partial(stop, number=signal.SIGKILL),
    "SIGTERM": partial(stop, number=signal.SIGTERM),
    **{f"kill at {step}": partial(kill_at, step=step) for step in EMBEDDED_STEPS},
    **{
        f"kill in recovery at {s}": partial(kill_in_recovery, step=s)
        for s in ("applied", "amid state")
    },
}


@pytest.mark.parametrize("keyed", [True, False], ids=["with keys", "without"])
def test_a_monitor_that_is_killed_at_each_step_ends_as_the_replay(service, tmp_path, keyed):
    settings, chance = write_settings(tmp_path, checkpoint="500ms"), random.Random(SEED)
    monitor = service("serve", "--config", settings, command=VICTIM).start()
    batches = []

    def is_taken(body):
        headers = {"Idempotency-Key": str(len(batches))} if keyed else {}
        try:
            return monitor.request("/v1/ticks", body, headers)[0] in (200, 422)
        except (ConnectionError, http.client.HTTPException):
            return False

    def send(bodies):
        """A batch that was acknowledged comes again only now and then, so a loss would show."""
        batches.append(b"\n".join(bodies.values()))
        for _ in range(1 + (len(batches) % 10 == 0)):
            wait_for(partial(is_taken, batches[-1]), "the monitor to take the feed")

    market = Market(SEED, send)
    try:
        for fault in planned(KINDS, short=None if keyed else 5):
            time.sleep(chance.uniform(0, 0.7))
            fault(monitor)
            monitor.start()
    finally:
        market.finish()

    # Without keys a resent tick is counted again, as a repeat or as late.
    counts = expected_counts(market.bodies) if keyed else None
    outputs = (
        monitor.history("risk"),
        monitor.history("alerts"),
        monitor.get("/v1/alerts")["alerts"],
    )
    print(
        assert_equals_replay(
            tmp_path, market, counts, *outputs, monitor.samples(), monitor.forecasts()
        )
    )
    assert all(len({each["id"] for each in listed}) == len(listed) for listed in outputs)
