"""One test's own topics on the broker, read and written as a user's program would."""

import json
import uuid
from contextlib import closing

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka.admin import ConfigResource

from tests.support.processes import wait_for


class Topics:
    def __init__(self, address, prefix=None):
        self.address, self.prefix = address, prefix or f"test-{uuid.uuid4().hex[:12]}"
        self.flags = ("--kafka", address, "--topic-prefix", self.prefix)

    def admin(self):
        return closing(KafkaAdminClient(bootstrap_servers=self.address))

    def create(self, name, partitions=1, **settings):
        """In `settings`, an underscore stands for a dot."""
        configs = {key.replace("_", "."): str(value) for key, value in settings.items()}
        wanted = {"num_partitions": partitions, "replication_factor": -1, "configs": configs}
        with self.admin() as admin:
            admin.create_topics({f"{self.prefix}.{name}": wanted}, wait_for_metadata=True)

    def alter(self, name, **settings):
        configs = {key.replace("_", "."): str(value) for key, value in settings.items()}
        resource = ConfigResource("TOPIC", f"{self.prefix}.{name}", configs)
        with self.admin() as admin:
            assert admin.alter_configs([resource]) == {"topic": {resource.name: "OK"}}

    def expire(self, name):
        """Have retention delete all that the topic holds, and then keep what comes."""
        self.alter(name, retention_ms=1)
        wait_for(lambda: len(set(self.bounds(name))) == 1, "retention to empty the topic")
        self.alter(name, retention_ms=-1)

    def send(self, messages, name="ticks", **where):
        """Messages are (key, value) pairs."""
        with closing(KafkaProducer(bootstrap_servers=self.address, linger_ms=5)) as producer:
            topic = f"{self.prefix}.{name}"
            for sent in [producer.send(topic, key=k, value=v, **where) for k, v in messages]:
                sent.get(timeout=60)

    def records(self, name):
        with closing(self._consumer(isolation_level="read_committed")) as consumer:
            ends = consumer.end_offsets(self._partitions(consumer, name))
            consumer.assign(list(ends))
            consumer.seek_to_beginning()
            records = []
            while any(consumer.position(tp) < end for tp, end in ends.items()):
                records += [r for polled in consumer.poll(timeout_ms=500).values() for r in polled]
            return records

    def read(self, name):
        return [json.loads(record.value) for record in self.records(name)]

    def bounds(self, name):
        """The sums of its partitions' first offsets, and of their ends."""
        with closing(self._consumer()) as consumer:
            parts = self._partitions(consumer, name)
            edges = (consumer.beginning_offsets, consumer.end_offsets)
            return tuple(sum(edge(parts).values()) for edge in edges)

    def commits(self, name="ticks"):
        """The committed offset on each partition of the ticks or a source, and its end."""
        group = self.prefix if name == "ticks" else f"{self.prefix}.sources"
        with closing(self._consumer(group_id=group)) as consumer:
            ends = consumer.end_offsets(self._partitions(consumer, name))
            return [(consumer.committed(tp) or 0, end) for tp, end in sorted(ends.items())]

    def uncommitted(self):
        """How many tick messages lie beyond the group's committed offsets."""
        return sum(end - committed for committed, end in self.commits())

    def drain(self, *workers):
        def is_drained():
            return all(worker.is_ready() for worker in workers) and not self.uncommitted()

        wait_for(is_drained, "committed offsets to reach the end")

    def _consumer(self, **options):
        return KafkaConsumer(bootstrap_servers=self.address, enable_auto_commit=False, **options)

    def _partitions(self, consumer, name):
        topic = f"{self.prefix}.{name}"
        return [TopicPartition(topic, index) for index in consumer.partitions_for_topic(topic)]
