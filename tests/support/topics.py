"""One test's own topics on the broker, read and written as a user's program would."""

import json
import uuid
from contextlib import closing

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition


class Topics:
    def __init__(self, address, prefix=None):
        self.address, self.prefix = address, prefix or f"test-{uuid.uuid4().hex[:12]}"
        self.flags = ("--kafka", address, "--topic-prefix", self.prefix)

    def admin(self):
        return closing(KafkaAdminClient(bootstrap_servers=self.address))

    def send(self, messages, **where):
        """Messages are (key, value) pairs."""
        with closing(KafkaProducer(bootstrap_servers=self.address, linger_ms=5)) as producer:
            topic = f"{self.prefix}.ticks"
            for sent in [producer.send(topic, key=k, value=v, **where) for k, v in messages]:
                sent.get(timeout=60)

    def read(self, name):
        with closing(KafkaConsumer(bootstrap_servers=self.address)) as consumer:
            ends = self._ends(consumer, name)
            consumer.assign(list(ends))
            consumer.seek_to_beginning()
            values = []
            while any(consumer.position(tp) < end for tp, end in ends.items()):
                for records in consumer.poll(timeout_ms=500).values():
                    values += [json.loads(record.value) for record in records]
            return values

    def uncommitted(self):
        """How many tick messages lie beyond the group's committed offsets."""
        options = {"group_id": self.prefix, "enable_auto_commit": False}
        with closing(KafkaConsumer(bootstrap_servers=self.address, **options)) as consumer:
            ends = self._ends(consumer, "ticks")
            return sum(end - (consumer.committed(tp) or 0) for tp, end in ends.items())

    def _ends(self, consumer, name):
        topic = f"{self.prefix}.{name}"
        partitions = consumer.partitions_for_topic(topic)
        return consumer.end_offsets([TopicPartition(topic, index) for index in partitions])
