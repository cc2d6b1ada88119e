"""A real monitor at its limits: a full disk, too much at once, and batches that come twice."""

import json
import resource
import signal
import sqlite3
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.support.processes import assert_one_line, free_port, tailgauge, wait_for
from tests.support.ticks import tick

SERVE = ("serve", "--model", "ewma:warmup=2", "--level", "99")


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    monkeypatch.setenv("TAILGAUGE_IDLE", "1h")


def minutes(start, count=200):
    return b"\n".join(tick(60 * i, 100 + i % 7) for i in range(start, start + count))


def test_a_batch_that_comes_again_under_its_key_is_answered_and_not_applied(service):
    monitor, key = service(*SERVE).start(), {"Idempotency-Key": "first"}
    # A price for the same instant follows it, so applying it again would change the close.
    first = b"\n".join([tick(0, 10), tick(70, 11), b"junk"])
    status, reply = monitor.request("/v1/ticks", first, key)
    assert (status, reply["reasons"], reply["resent"]) == (200, {"malformed": 1}, False)
    monitor.request("/v1/ticks", tick(70, 12))
    monitor.stop(signal.SIGKILL)
    assert monitor.start().request("/v1/ticks", first, key) == (200, reply | {"resent": True})
    assert monitor.request("/v1/ticks", tick(71, 13), key)[0] == 409
    assert monitor.request("/v1/ticks", tick(71, 13), {"Idempotency-Key": ""})[0] == 400
    monitor.request("/v1/ticks", tick(200, 1))
    assert [bar["price"] for bar in monitor.history("risk")] == [12]
    assert (monitor.total("ticks_total"), monitor.total("ticks_rejected_total")) == (4, 1)
    assert monitor.total("requests_refused_total", reason="resent") == 1


def test_publish_outlives_a_kill_of_the_monitor_and_sends_each_tick_once(service, tmp_path):
    tape = tmp_path / "tape.csv"
    tape.write_text(
        "time,price\n" + "".join(f"{1718000000 + i},{100 + i % 9}\n" for i in range(300))
    )
    monitor = service(*SERVE).start()
    with ThreadPoolExecutor(1) as pool:
        sent = pool.submit(tailgauge, "publish", tape, "--url", monitor.url, "--speed", 100)
        wait_for(lambda: monitor.total("ticks_total") > 20, "the first ticks")
        monitor.stop(signal.SIGKILL)
        monitor.start()
    assert (sent.result().returncode, monitor.total("ticks_total")) == (0, 300)


@pytest.mark.skipif(sys.platform != "linux", reason="it limits another process's files")
@pytest.mark.parametrize("ending", ["room is made", "it is killed"])
def test_a_full_disk_refuses_ticks_and_loses_none_that_it_took(service, monkeypatch, ending):
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "250ms")
    monitor, taken = service(*SERVE).start(), 0
    unlimited = resource.prlimit(monitor.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(monitor.process.pid, resource.RLIMIT_FSIZE, (600_000, unlimited[1]))
    while (answer := monitor.request("/v1/ticks", minutes(taken)))[0] == 200:
        taken += answer[1]["accepted"]
        assert taken < 20_000
    assert (answer[0], taken > 0, "has room" in answer[1]["error"]) == (507, True, True)
    assert monitor.request("/readyz") == (503, answer[1])
    assert monitor.request("/v1/ticks", minutes(taken))[0] == 507
    assert monitor.total("requests_refused_total", reason="disk") == 2

    if ending == "it is killed":
        monitor.stop(signal.SIGKILL)
        monitor.start()
    else:
        resource.prlimit(monitor.process.pid, resource.RLIMIT_FSIZE, unlimited)
        wait_for(monitor.is_ready, "the monitor to take ticks again")
    assert monitor.request("/v1/ticks", minutes(taken))[1]["accepted"] == 200
    steady = service(*SERVE).start()
    steady.request("/v1/ticks", minutes(0, taken + 200))
    assert monitor.history("risk") == steady.history("risk")
    assert monitor.total("ticks_total") == taken + 200


def test_requests_that_wait_for_a_busy_core_are_bounded(service):
    rigged = (sys.executable, "-m", "tests.support.rigged")
    monitor = service("serve", "--model", "rigged", command=rigged).start()
    (monitor.folder / "hang").touch()
    large = tick(200, 51).ljust(7 * 2**20)
    with ThreadPoolExecutor(7) as pool:
        pool.submit(
            monitor.request, "/v1/ticks", b"\n".join([tick(0, 100), tick(60, 50), tick(130, 51)])
        )
        try:
            wait_for((monitor.folder / "entered").exists, "the model to be called")
            posts = [pool.submit(monitor.request, "/v1/ticks", large) for _ in range(6)]
            wait_for(lambda: sum(post.done() for post in posts) == 2, "two refusals")
            assert monitor.total("requests_refused_total", reason="busy") == 2
        finally:
            (monitor.folder / "hang").unlink()
    assert sorted(post.result()[0] for post in posts) == [200] * 4 + [503] * 2
    assert monitor.request("/v1/ticks", large.ljust(2**23))[0] == 200
    assert monitor.total("ticks_total") == 8


def test_a_pause_of_the_monitor_is_not_taken_for_a_quiet_market(service, monkeypatch):
    monkeypatch.setenv("TAILGAUGE_IDLE", "2s")
    monitor = service(*SERVE).start()
    monitor.request("/v1/ticks", b"\n".join([tick(0, 10), tick(119.5, 11)]))
    monitor.process.send_signal(signal.SIGSTOP)
    time.sleep(3)
    monitor.process.send_signal(signal.SIGCONT)
    time.sleep(1)
    assert monitor.request("/v1/ticks", tick(119.9, 12))[0] == 200
    assert [bar["price"] for bar in wait_for(lambda: monitor.history("risk"), "the close")] == [12]


DAMAGE = {
    "a record": "UPDATE state SET record = substr(record, 1, 999) WHERE key LIKE 'snapshot/A/%'",
    "a lost record": "DELETE FROM state WHERE key LIKE 'snapshot/A/%'",
    "the journal": "UPDATE journal SET body = CAST(replace(body, '101', '191') AS BLOB)",
    "a page": None,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_state_is_refused_and_left_as_it_is(
    service, monkeypatch, tmp_path, receiver, damage
):
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "1h")
    monitor, file = service(*SERVE, "--state", tmp_path), tmp_path / "state.sqlite"
    for start, number in ((0, signal.SIGTERM), (200, signal.SIGKILL)):
        monitor.start().request("/v1/ticks", minutes(start))
        monitor.stop(number)
    with closing(sqlite3.connect(file)) as database, database:
        database.execute(DAMAGE[damage] or "SELECT * FROM state")
    if DAMAGE[damage] is None:
        file.write_bytes(file.read_bytes()[:-30_000] + b"\xff" * 30_000)
    before = file.read_bytes()
    # A new subscriber is the first thing that a start would write.
    subscriber = receiver.webhook("new")
    monkeypatch.setenv("TAILGAUGE_SUBSCRIBERS", json.dumps([subscriber]))
    result = tailgauge(*SERVE, "--state", tmp_path, "--port", free_port())
    assert_one_line(result, "is damaged", "Restore it from a backup")
    assert file.read_bytes() == before


@pytest.mark.parametrize("kept", [0.5, 0, None], ids=["cut short", "emptied", "missing"])
@pytest.mark.parametrize("is_young", [False, True])
def test_a_lost_write_ahead_log_is_refused_until_the_loss_is_accepted(
    service, tmp_path, kept, is_young
):
    monitor, wal = service(*SERVE, "--state", tmp_path), tmp_path / "state.sqlite-wal"
    if not is_young:
        monitor.start().stop()
    monitor.start()
    for start in range(0, 2000, 200):
        assert monitor.request("/v1/ticks", minutes(start))[0] == 200
    ticks = monitor.total("ticks_total")
    monitor.stop(signal.SIGKILL)
    if kept is None:
        wal.unlink()
    else:
        wal.write_bytes(wal.read_bytes()[: int(kept * wal.stat().st_size)])
    for _ in range(2):
        result = tailgauge(*SERVE, "--state", tmp_path, "--port", free_port())
        assert_one_line(result, "that the monitor acknowledged", "state.sqlite-wal", "delete")
    (tmp_path / "acknowledged").unlink()
    assert monitor.start().total("ticks_total") < ticks
