"""The workers' own records are signed, and refused from any other producer."""

import json
import signal
from types import SimpleNamespace

import pytest

from streams.hosts.kafka.signing import HEADER, KEY_PREFIX, SigningKey
from tests.support.processes import wait_for, wait_until_shared
from tests.support.ticks import START, rounds

SERVE = ("serve", "--model", "ewma:warmup=2", "--worker-id")
KEY = SigningKey(b"k" * 32)
CALL = b'{"symbol":"S0","call":{"by":"THIEF","history":true}}'
POSITIONS = b'{"symbol":"BOOK","weights":{"S0":0.25,"S1":0.25,"S2":0.25,"S3":0.25}}'


@pytest.fixture(autouse=True)
def no_idle_closes(monkeypatch):
    monkeypatch.setenv("TAILGAUGE_IDLE", "1h")


def record(body, headers=(), offset=0):
    return SimpleNamespace(offset=offset, value=body, headers=list(headers))


def test_a_signature_vouches_for_one_role_one_body_and_one_key():
    ((_, signature),) = signed = KEY.sign("admin", CALL)
    assert KEY.roles(0, [record(CALL, [("trace", None), *signed])]) == ["admin"]
    others = [
        record(CALL),
        record(None, [(HEADER, None)]),
        record(CALL + b" ", signed),
        record(CALL, [(HEADER, signature.replace(b"admin", b"monitor"))]),
        record(CALL, SigningKey(b"x" * 32).sign("admin", CALL)),
    ]
    assert KEY.roles(0, others) == ["kafka"] * 5


def test_only_internal_records_from_before_an_upgrade_need_no_signature():
    upgraded = SigningKey(KEY.secret, signed_from=(0, 2))
    records = [record(POSITIONS), record(CALL, offset=1), record(CALL, offset=2)]
    assert upgraded.roles(1, records) == ["kafka", "monitor", "kafka"]
    assert upgraded.roles(0, records) == ["kafka"] * 3


def minutes(first, last):
    return rounds(range(60 * first, 60 * last, 60), symbols=4)


def returns_of_book(topics):
    return {x["id"]: x["return"] for x in topics.read("risk") if x["symbol"] == "BOOK"}


def await_book(topics, worker, minute):
    """Until the portfolio's bar of that minute is the latest."""

    def is_there():
        ends = [x["time"] for x in topics.read("risk") if x["symbol"] == "BOOK"]
        return worker.is_ready() and any(f"T06:{13 + minute}:00" in time for time in ends)

    wait_for(is_there, "the portfolio's bar")


def test_forged_records_are_refused_while_a_portfolio_goes_on_over_workers_and_a_restart(
    apache, service, topics, monkeypatch
):
    monkeypatch.setenv("TAILGAUGE_TOKEN", "a-token-that-is-long-enough")
    topics.create("ticks", 2)
    topics.send([(b"S0", CALL)])  # Before there is any key.
    workers = [service(*SERVE, name, *topics.flags).start(ready=False) for name in "ab"]
    wait_until_shared(workers, 2)
    assert workers[0].request("/v1/portfolios/BOOK", POSITIONS, method="PUT")[0] == 202
    topics.send(minutes(0, 7))
    await_book(topics, workers[0], 4)
    signed = [x for x in topics.records("ticks") if x.headers]
    roles = {x.value == POSITIONS: x.headers[0][1].split()[0] for x in signed}
    assert roles == {True: b"admin", False: b"monitor"}

    bar = (START + 5 * 60) * 10**6
    crash = {"of": "S0", "after": bar - 60 * 10**6, "through": bar, "history_until": None}
    crash |= {"time": [bar], "price": [1.0], "worth": [0.01]}
    closes = json.dumps({"symbol": "BOOK", "closes": crash}).encode()
    copied = next(x.headers for x in signed if b'"closes"' in x.value)
    for headers in ([], [(HEADER, b"monitor junk")], copied):
        topics.send([(b"BOOK", closes), (b"S0", CALL)], headers=headers)
    workers[1].stop(signal.SIGKILL)
    workers[1].start()
    topics.send(minutes(7, 10))
    await_book(topics, workers[0], 7)
    topics.drain(*workers)
    assert sum(x.total("ticks_rejected_total", reason="forbidden") for x in workers) == 7
    assert sum(x.total("ticks_rejected_total") for x in workers) == 7
    assert max(abs(x or 0) for x in returns_of_book(topics).values()) < 0.1
    assert not any(x.key == b"THIEF" for x in topics.records("ticks"))


@pytest.mark.parametrize("kept", [True, False], ids=["state with no key", "lost state"])
def test_a_new_key_trusts_earlier_records_only_beside_earlier_state(apache, service, topics, kept):
    topics.create("ticks")
    topics.create("state", cleanup_policy="compact")
    worker = service(*SERVE, "one", *topics.flags).start()
    topics.send([(b"BOOK", POSITIONS), *minutes(0, 7)])
    await_book(topics, worker, 4)
    assert worker.stop() == 0
    topics.send([(b"S0", CALL)])
    signed = sum(bool(x.headers) for x in topics.records("ticks"))
    state = [(x.key, x.value) for x in topics.records("state") if KEY_PREFIX not in x.key]
    with topics.admin() as admin:
        admin.delete_topics([f"{topics.prefix}.state"])
    topics.create("state", cleanup_policy="compact")
    topics.send(state if kept else [], "state")

    worker.start()
    topics.send([(b"S0", CALL), *minutes(7, 10)])
    await_book(topics, worker, 7)
    topics.drain(worker)
    assert worker.total("ticks_rejected_total", reason="forbidden") == (1 if kept else signed + 2)
