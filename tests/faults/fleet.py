"""Real workers on a real broker under a live feed, and the faults that can be done to them."""

import json
import random
import shutil
import signal
import sys
import time
from contextlib import closing, suppress

from kafka import KafkaConsumer, KafkaProducer, TopicPartition
from kafka.errors import KafkaError

from tests.faults.market import Market, assert_equals_replay, expected_counts, write_settings
from tests.faults.victim import KAFKA_STEPS, TAKEOVER_STEPS, set_trap
from tests.support.processes import select, wait_for
from tests.support.topics import Topics

VICTIM = (sys.executable, "-m", "tests.faults.victim")
PARTITIONS = 3


class Fleet:
    """Every worker starts in a new, empty folder."""

    def __init__(self, broker, service, folder, seed, *, unchecked=False):
        self.broker, self._service, self._folder = broker, service, folder
        self.random, self._unchecked, self.workers = random.Random(seed), unchecked, []
        self._topics = Topics(broker.address)
        quick = {"partitions": PARTITIONS, "checkpoint": "1s", "kafka_session_timeout": "6s"}
        self._settings = write_settings(folder, **quick)
        self._producer, self._seed, self.market = None, seed, None

    def open_market(self):
        self._producer = KafkaProducer(
            bootstrap_servers=self.broker.address, enable_idempotence=False
        )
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
            *self._topics.flags,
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
        """Until the workers are ready, and have each partition once between them."""

        def owned(worker):
            samples = worker.samples() if worker.is_ready() else []
            return [s.labels["partition"] for s in samples if s.name == "tailgauge_ticks_total"]

        def are_shared():
            shares = [owned(worker) for worker in self.workers]
            everything = sorted(int(index) for share in shares for index in share)
            return all(shares) and everything == list(range(PARTITIONS))

        wait_for(are_shared, "the workers to share the partitions")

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
        wait_for(self._is_drained, "committed offsets to reach the end")
        log = self._read("ticks")
        assert set(self.market.bodies) <= set(log), "the broker lost ticks that it had acknowledged"
        risk, alerts = (list(map(json.loads, self._read(name))) for name in ("risk", "alerts"))
        counts = expected_counts(log)
        samples = [sample for worker in self.workers for sample in worker.samples()]
        firing = self.workers[0].get("/v1/alerts")["alerts"]
        told = assert_equals_replay(
            self._folder, self.market, counts, risk, alerts, firing, samples
        )
        rejected = {json.loads(record)["id"] for record in self._read("rejected")}
        assert len(rejected) == counts["malformed"] + counts["late"], "the rejections differ"
        assert not any(select(samples, "messages_missed_total"))
        return told

    def _send(self, bodies):
        """As a feed should: a message that is not acknowledged is sent again before the next."""
        topic = f"{self._topics.prefix}.ticks"

        def is_taken():
            sent = {s: self._producer.send(topic, key=s.encode(), value=x) for s, x in left.items()}
            for symbol, future in sent.items():
                with suppress(KafkaError):
                    future.get()
                    del left[symbol]
            return not left

        left = dict(bodies)
        wait_for(is_taken, "the broker to take the feed")

    def _is_drained(self):
        """A portfolio's records may follow the last tick, so the end must also stand still."""
        options = {"group_id": self._topics.prefix, "enable_auto_commit": False}
        with closing(KafkaConsumer(bootstrap_servers=self.broker.address, **options)) as consumer:
            parts = [TopicPartition(f"{self._topics.prefix}.ticks", i) for i in range(PARTITIONS)]
            committed = sum(consumer.committed(part) or 0 for part in parts)
        return committed == len(self._read("ticks"))

    def _read(self, name):
        """Tansu understates its end offsets, except in the answer to a fetch."""
        with closing(KafkaConsumer(bootstrap_servers=self.broker.address)) as consumer:
            topic, values = f"{self._topics.prefix}.{name}", []
            parts = [TopicPartition(topic, i) for i in consumer.partitions_for_topic(topic)]
            ends = consumer.end_offsets(parts)
            consumer.assign(parts)
            consumer.seek_to_beginning()
            while any(
                consumer.position(p) < max(ends[p], consumer.highwater(p) or 0) for p in parts
            ):
                values += [r.value for own in consumer.poll(500).values() for r in own]
            return values


def restart(fleet, number=signal.SIGKILL, step=None):
    """The first worker comes back under its own name, as under a supervisor."""
    worker = fleet.workers[0]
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


def restart_broker(fleet):
    """Its clients are held still as it goes, so that it loses nothing. They are not warned."""
    fleet.linger()
    (worker,) = fleet.workers
    with fleet.market.turn:
        worker.process.send_signal(signal.SIGSTOP)
        time.sleep(0.5)
        fleet.broker.shut_down()
        worker.process.send_signal(signal.SIGCONT)
    wait_for(lambda: not worker.is_ready(), "/readyz to notice")
    fleet.linger()
    fleet.broker.start()


def take_over(fleet, number=signal.SIGKILL, step=None):
    """One worker goes for good. Once the other has its partitions, a new one joins."""
    worker = fleet.random.choice(fleet.workers)
    fleet.linger()
    if step:
        set_trap(worker.folder, step)
    fleet.end(worker, None if step else number)
    fleet.settle()
    fleet.start()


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
    worker.process.send_signal(signal.SIGCONT)
    fleet.workers.append(worker)
