"""Real workers on three real brokers under a live feed, and the faults that can be done to them."""

import json
import random
import shutil
import signal
import sys
import time
from collections import Counter
from contextlib import suppress

from kafka import KafkaProducer
from kafka.errors import KafkaError

from tests.faults.market import Market, assert_equals_replay, expected_counts, write_settings
from tests.faults.victim import KAFKA_STEPS, TAKEOVER_STEPS, set_trap
from tests.support.processes import select, wait_for, wait_until_shared
from tests.support.topics import Topics

VICTIM = (sys.executable, "-m", "tests.faults.victim")
PARTITIONS = 3
EVICTED = "The group went on without this worker"
SOURCED = ("DDD", "EEE")
"""These symbols come through a source, each message on any of its partitions."""
SOURCE = '[[sources]]\nname = "feed"\ntopic = "{}"\nsymbol = "$key"\ntime = "ts"\nprice = "price"\n'


class Fleet:
    """Every worker starts in a new, empty folder."""

    def __init__(self, broker, service, folder, seed, *, unchecked=False):
        self.broker, self._service, self._folder = broker, service, folder
        self.random, self._unchecked, self.workers = random.Random(seed), unchecked, []
        self.topics = Topics(broker.address)
        quick = {"partitions": PARTITIONS, "checkpoint": "1s", "kafka_session_timeout": "6s"}
        self._settings = write_settings(folder, **quick)
        self._producer, self._seed, self.market = None, seed, None
        self._sourced, self._spread = () if unchecked else SOURCED, random.Random(seed)
        if self._sourced:
            self.topics.create("feed", PARTITIONS)
            with self._settings.open("a") as settings:
                settings.write(SOURCE.format(f"{self.topics.prefix}.feed"))

    def open_market(self):
        """Also have the state compacted every few seconds, and not every ten minutes."""
        eager = {
            "segment_ms": 5000,
            "min_cleanable_dirty_ratio": 0.01,
            "delete_retention_ms": 10**5,
        }
        for name in ("state", "firing"):
            self.topics.alter(name, **eager)
        self._producer = KafkaProducer(bootstrap_servers=self.broker.address, acks="all")
        self.market = Market(self._seed, self._send)

    def close(self):
        if self.market:
            with suppress(AssertionError):
                self.market.finish()
            self._producer.close(1)

    def start(self, name=None, trap=None):
        flags = (
            "--config",
            self._settings,
            *self.topics.flags,
            *(("--worker-id", name) if name else ()),
        )
        worker = self._service("serve", *flags, command=VICTIM)
        worker.name = name
        if self._unchecked:
            (worker.folder / "unchecked").touch()
        if trap:
            set_trap(worker.folder, trap)
        self.workers.append(worker.start(ready=False))
        return worker

    def settle(self):
        wait_until_shared(self.workers, PARTITIONS)

    def await_progress(self):
        """Until every partition has been stored past all that had been sent by now."""
        ends = [end for _, end in wait_for(self._commits, "the brokers")]

        def is_past():
            assert all(worker.process.poll() is None for worker in self.workers), "a worker ended"
            commits = self._commits()
            return commits and all(
                committed > end for (committed, _), end in zip(commits, ends, strict=True)
            )

        wait_for(is_past, "the workers to carry on")

    def end(self, worker, number=None):
        """With no signal, it is expected to kill itself."""
        status = worker.stop(number) if number else worker.process.wait(60)
        assert status == (0 if number == signal.SIGTERM else -signal.SIGKILL), worker.log
        self.workers.remove(worker)
        shutil.rmtree(worker.folder)

    def linger(self, most=2.0):
        time.sleep(self.random.uniform(0, most))

    def check(self):
        self.market.finish()
        self.settle()
        # A portfolio's records may follow the last tick, so the end must also stand still.
        wait_for(
            lambda: not (self.topics.uncommitted() or self.topics.uncommitted()), "the commits"
        )
        log = [record.value for record in self.topics.records("ticks")]
        fed = [record.value for record in self.topics.records("feed")] if self._sourced else []
        assert set(self.market.bodies) <= {*log, *fed}, "the broker lost ticks that it had taken"
        assert self._sourced_ticks(log) == self._sourced_ticks(fed), "the forwarded ticks differ"
        risk, alerts = map(self.topics.read, ("risk", "alerts"))
        counts = expected_counts(log)
        samples = [sample for worker in self.workers for sample in worker.samples()]
        firing = self.workers[0].get("/v1/alerts")["alerts"]
        told = assert_equals_replay(
            self._folder,
            self.market,
            counts,
            risk,
            alerts,
            firing,
            samples,
            self.workers[0].forecasts(),
        )
        rejected = {rejection["id"] for rejection in self.topics.read("rejected")}
        assert len(rejected) == counts["malformed"] + counts["late"], "the rejections differ"
        assert not any(select(samples, "messages_missed_total"))
        return told

    def _send(self, bodies):
        """As a feed should: a message that is not acknowledged is sent again before the next."""
        prefix, is_last = self.topics.prefix, b"close_through" in bodies[SOURCED[0]]
        if is_last and self._sourced:  # A source carries only prices, and these must follow them.
            wait_for(lambda: (x := self._commits("feed")) and all(a == b for a, b in x), "the feed")
        spread = {s: self._spread.randrange(PARTITIONS) for s in self._sourced if not is_last}

        def send(symbol, body):
            topic = f"{prefix}.feed" if symbol in spread else f"{prefix}.ticks"
            return self._producer.send(topic, body, symbol.encode(), partition=spread.get(symbol))

        def is_taken():
            sent = {symbol: send(symbol, body) for symbol, body in left.items()}
            for symbol, future in sent.items():
                with suppress(KafkaError):
                    future.get()
                    del left[symbol]
            return not left

        left = dict(bodies)
        wait_for(is_taken, "the broker to take the feed")

    def _sourced_ticks(self, bodies):
        lines = (json.loads(line) for body in bodies for line in body.splitlines())
        ticks = (x for x in lines if isinstance(x, dict) and "price" in x)
        return Counter((x["symbol"], x["ts"]) for x in ticks if x["symbol"] in self._sourced)

    def _commits(self, name="ticks"):
        with suppress(KafkaError):
            return self.topics.commits(name)
        return None


def restart(fleet, number=signal.SIGKILL, step=None):
    """The worker that has an id comes back under it, as under a supervisor."""
    (worker,) = (worker for worker in fleet.workers if worker.name)
    fleet.linger()
    if step in KAFKA_STEPS:
        set_trap(worker.folder, step)
    fleet.end(worker, None if step in KAFKA_STEPS else number)
    if step in TAKEOVER_STEPS:
        fleet.end(fleet.start(worker.name, trap=step))
    fleet.start(worker.name)


def kill_while_starting(fleet):
    restart(fleet)
    fleet.linger(3.0)
    restart(fleet)


def join_and_leave(fleet):
    guest = fleet.start()
    fleet.settle()
    fleet.linger()
    fleet.end(guest, signal.SIGTERM)


def kill_broker(fleet, number):
    """The workers must carry on without it, before it comes back."""
    fleet.linger()
    fleet.broker.nodes[number].stop(signal.SIGKILL)
    fleet.await_progress()
    fleet.broker.bring_back(number)


def kill_leader(fleet):
    topic = f"{fleet.topics.prefix}.{fleet.random.choice(('ticks', 'state', 'risk'))}"
    kill_broker(fleet, fleet.broker.leader(topic, fleet.random.randrange(PARTITIONS)))


def kill_coordinator(fleet):
    kill_broker(fleet, fleet.broker.coordinator(fleet.topics.prefix))


def kill_coordinator_and_worker(fleet):
    """The takeover and a start both meet a cluster that has yet to notice its loss."""
    number, worker = (
        fleet.broker.coordinator(fleet.topics.prefix),
        fleet.random.choice(fleet.workers),
    )
    fleet.broker.nodes[number].stop(signal.SIGKILL)
    fleet.end(worker, signal.SIGKILL)
    fleet.start(worker.name)
    fleet.settle()
    fleet.broker.bring_back(number)


def restart_brokers_in_turn(fleet):
    for number, node in fleet.broker.nodes.items():
        node.stop()
        fleet.broker.bring_back(number)


def take_over(fleet, number=signal.SIGKILL, step=None):
    """One worker goes for good. Once the other has its partitions, a new one joins."""
    worker = fleet.random.choice(fleet.workers)
    fleet.linger()
    if step:
        set_trap(worker.folder, step)
    fleet.end(worker, None if step else number)
    fleet.settle()
    fleet.start(worker.name)


def pause(fleet, step=None):
    """One worker freezes until the other has its partitions and has stored newer state."""
    worker = fleet.random.choice(fleet.workers)
    fleet.linger()
    if step:
        trap = set_trap(worker.folder, step, signal.SIGSTOP)
        wait_for(lambda: not trap.exists(), f"a worker to reach {step}")
    else:
        worker.process.send_signal(signal.SIGSTOP)
    fleet.workers.remove(worker)
    fleet.settle()
    time.sleep(2.5)
    evictions = worker.log.count(EVICTED)
    worker.process.send_signal(signal.SIGCONT)
    fleet.workers.append(worker)
    wait_for(lambda: worker.log.count(EVICTED) > evictions, "the coordinator to fence the worker")
