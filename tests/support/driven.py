"""A partition with its storage, which a test feeds and restarts, perhaps under other settings."""

import json

from streams.core.ingest.lines import Message
from streams.core.messages import Outputs
from streams.core.partition import Partition
from tests.support.ticks import make_config


def stored(partition):
    """The records of a whole checkpoint, in the order of writing."""
    slices = (each.symbols | each.ledger for each in partition.checkpoint())
    return {key: record for records in slices for key, record in records.items()}


def add(told, later):
    for name in ("risk", "alerts", "rejections"):
        getattr(told, name).extend(getattr(later, name))


class Driven:
    def __init__(self, **settings):
        self.records, self.told, self._settings, self.partition = {}, Outputs(), settings, None
        self.restart()

    def store(self):
        self.records |= stored(self.partition) if self.partition else {}

    def restart(self, **changes):
        """Give what it has to say as it starts."""
        self.store()
        self.partition = Partition(
            make_config(grace="0s", **self._settings | changes), self.records
        )
        opening = self.partition.take_opening()
        add(self.told, opening)
        return opening

    def send(self, records):
        told, lines = Outputs(), [json.dumps(record).encode() for record in records]
        while lines:
            message = Message(self.partition.offset + 1, 2 * 10**15, b"\n".join(lines))
            add(told, outputs := self.partition.apply([message]))
            lines = [line for _, line in outputs.forwarded]
        add(self.told, told)
        return told

    def scored(self, symbol, model):
        bars = (bar for bar in self.told.risk if bar.symbol == symbol)
        return [(bar.time, x.var, x.es) for bar in bars for x in bar.scored if x.model == model]

    def model(self, symbol, label):
        return self.partition.view(symbol).model(label)

    def assert_alarms_add_up(self):
        """Whoever has followed the alerts knows just what is firing."""
        assert len({alert.id for alert in self.told.alerts}) == len(self.told.alerts)
        latest = {alert.alarm_id: alert for alert in self.told.alerts}
        firing = set(self.partition.firing())
        assert {alert for alert in latest.values() if alert.is_open} == firing
