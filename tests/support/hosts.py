"""The two live hosts behind one face, so that a test runs on both."""

import json
from contextlib import closing

from streams.hosts.embedded.store import Store
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.state.offline import each_partition
from tests.support.processes import in_process, succeed, wait_for


class Embedded:
    def __init__(self, request, *flags):
        self.make, self.flags = request.getfixturevalue("service"), flags

    def serve(self, *flags, **options):
        self.monitor = self.make("serve", *self.flags, *flags, **options)
        return self.monitor

    def publish(self, tape, *flags):
        in_process("publish", tape, "--url", self.monitor.url, *flags)

    def send(self, records):
        """`records` are by symbol."""
        for ticks in records.values():
            assert self.monitor.request("/v1/ticks", _lines(ticks))[0] in (200, 422)

    def outputs(self, name):
        return self.monitor.history(name)

    def stored(self):
        """Each partition's records, once the monitor has stopped."""
        with closing(Store(self.monitor.folder / "tailgauge-state")) as store:
            yield store.records


class Kafka(Embedded):
    def __init__(self, request, *flags):
        super().__init__(request, *flags)
        self.topics = request.getfixturevalue("topics")

    def serve(self, *flags, **options):
        return super().serve(*self.topics.flags, "--worker-id", "one", *flags, **options)

    def publish(self, tape, *flags):
        succeed("publish", tape, *self.topics.flags, *flags)
        wait_for(lambda: self.monitor.is_ready() and not self.topics.uncommitted(), "the commits")

    def send(self, records):
        self.topics.send((symbol.encode(), _lines(ticks)) for symbol, ticks in records.items())

    def outputs(self, name):
        return self.topics.read(name)

    def stored(self):
        return each_partition(Cluster(self.topics.address, self.topics.prefix, 8))


def _lines(records):
    return "\n".join(map(json.dumps, records)).encode()
