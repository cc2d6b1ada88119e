"""The caps of a live monitor, which outlast a kill and hold for a group of workers."""

import asyncio
import signal

import polars as pl
import pytest

from streams.errors import StoreError, TailgaugeError
from streams.hosts.spending import SPENDING_KEY, Spending, spent_in
from streams.inference.engine import UnavailableError
from streams.inference.llm import budget
from streams.inference.llm.budget import Budget, Spent
from tests.support.hosts import Embedded, Kafka
from tests.support.prices import daily_tape, write
from tests.support.processes import wait_for

NOON = 1_700_049_600
"""Of 15 November 2023, in UTC."""


@pytest.fixture
def clock(monkeypatch):
    class Clock:
        now = NOON

        def time(self):
            return self.now

    monkeypatch.setattr(budget, "time", clock := Clock())
    return clock


def spend_all(worker, tokens=0):
    count = 0
    with pytest.raises(TailgaugeError, match=r"cap of .* is reached"):  # noqa: PT012
        while True:
            worker.charge(tokens)
            count += 1
    return count


@pytest.mark.slow  # In `make test`, test_live.py checks the stored count across a kill.
@pytest.mark.parametrize("kind", [Embedded, Kafka])
def test_requests_that_were_open_at_a_kill_still_count(
    kind, request, scripted, tmp_path, monkeypatch
):
    tape = daily_tape().filter(pl.col("symbol") == "SP500")[:40]
    flags = ("--model", "llm:model=m", "--warm-up", write(tape, tmp_path / "history.csv"))
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "1h")
    scripted.script = scripted.hang
    monitor = kind(request).serve(*flags, "--max-requests", "11", "--cache", "none").start()
    wait_for(lambda: scripted.open == 8, "the forecast's requests")
    assert monitor.stop(signal.SIGKILL) == -signal.SIGKILL

    monitor.start()
    wait_for(lambda: "cap of --max-requests 11 is reached" in monitor.log, "the cap", 60)
    assert monitor.stop() == 0
    assert 8 <= len(scripted.requests) <= 11


@pytest.mark.parametrize(("caps", "tokens"), [((80, None), 0), ((10**6, 800), 10)])
def test_workers_that_pass_partitions_around_spend_one_cap_between_them(clock, caps, tokens):
    one, two = (Budget(*caps, daily=True) for _ in range(2))
    for partition in range(8):
        one.take_up(partition, Spent(), 8)
    for _ in range(24):
        one.charge(tokens)
    two.keep(())
    for partition in (6, 7):
        two.take_up(partition, one.held()[partition], 8)
    one.keep(range(6))
    # Each partition has ten requests, and three are gone.
    assert (spend_all(one, tokens), spend_all(two, tokens)) == (6 * 7, 2 * 7)
    with pytest.raises(TailgaugeError, match="share of it is 2 partitions in 8"):
        two.charge(tokens)


def test_the_caps_begin_again_at_midnight_utc_and_a_late_refund_adds_nothing(clock):
    daily = Budget(100, 50, daily=True)
    yesterdays = daily.charge(50)
    clock.now = NOON + 12 * 3600 - 1
    assert spend_all(daily, 10) == 0
    clock.now += 1
    daily.charge(10)
    daily.refund(yesterdays, 49)
    assert spend_all(daily, 10) == 4


@pytest.mark.parametrize("fault", ["a full disk", "a rebalance"])
def test_no_request_may_go_until_its_charge_is_stored(fault):
    records, paid = {}, Budget(10, None, daily=True)

    async def save(partition, record):
        if is_failing and fault == "a full disk":
            raise StoreError("No room")
        records.update({} if is_failing else {SPENDING_KEY: record})
        return not is_failing

    async def charge():
        spending = Spending(paid, save)
        spending.take_up(0, spent_in(records), 1)
        running = asyncio.create_task(spending.run())
        await asyncio.sleep(0)
        await asyncio.wrap_future(paid.store(paid.charge(70)))
        running.cancel()

    is_failing = True
    with pytest.raises(UnavailableError, match="could not be stored"):
        asyncio.run(charge())
    is_failing = False
    asyncio.run(charge())
    assert (spent_in(records).requests, spent_in(records).tokens) == (1, 70)
