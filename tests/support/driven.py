"""A partition with its storage, which a test feeds and restarts, perhaps under other settings."""

import json

import msgspec

from streams.core.ingest.lines import Message
from streams.core.messages import Outputs
from streams.core.partition import Partition
from streams.core.state import codec
from streams.core.state.schema import Snapshot
from tests.support.ticks import make_config


def stored(partition, records=None, **options):
    """Make a checkpoint, and give `records` as a host would then have them."""
    records = {} if records is None else records
    for each in partition.checkpoint(**options):
        records |= each.records | each.ledger
        for key in each.obsolete:
            del records[key]
    return records


def add(told, later):
    for name in ("risk", "alerts", "rejections"):
        getattr(told, name).extend(getattr(later, name))


class Driven:
    def __init__(self, **settings):
        self.records, self.told, self._settings, self.partition = {}, Outputs(), settings, None
        self.forwarded, self.corrected = [], set()
        self.restart()

    def store(self, **options):
        if self.partition:
            stored(self.partition, self.records, **options)

    def restart(self, **changes):
        """Give what it has to say as it starts."""
        self.store()
        self.changes = changes
        self.partition = Partition(
            make_config(grace="0s", **self._settings | changes), self.records
        )
        opening = self.partition.take_opening()
        add(self.told, opening)
        self.send(json.loads(line) for _, line in opening.forwarded)
        return opening

    def send(self, records):
        told, lines = Outputs(), [json.dumps(record).encode() for record in records]
        while lines:
            message = Message(self.partition.offset + 1, 2 * 10**15, b"\n".join(lines))
            add(told, outputs := self.partition.apply([message]))
            lines = [line for _, line in outputs.forwarded]
            self.forwarded += map(json.loads, lines)
            self.corrected |= outputs.corrected
        add(self.told, told)
        return told

    def latest_snapshot(self, symbol):
        keys = (key for key in self.records if key.startswith(f"snapshot/{symbol}/"))
        record = self.records[max(keys, key=lambda key: int(key.rpartition("/")[2]))]
        return msgspec.msgpack.encode(codec.decode(record, Snapshot, symbol))

    def scored(self, symbol, model):
        bars = (bar for bar in self.told.risk if bar.symbol == symbol)
        return [(bar.time, x.var, x.es) for bar in bars for x in bar.scored if x.model == model]

    def model(self, symbol, label):
        return self.partition.view(symbol).model(label)

    def assert_alarms_add_up(self):
        """Whoever has followed the alerts knows just what is firing."""
        assert len({alert.id for alert in self.told.alerts}) == len(self.told.alerts)
        latest = {alert.alarm_id: alert for alert in self.told.alerts}
        told = {key: alert for key, alert in latest.items() if alert.is_open}
        firing = {alert.alarm_id: alert for alert in self.partition.firing()}
        assert told.keys() == firing.keys()
        # A correction gives an open alert its right figures, and does not send it again.
        for key, alert in firing.items():
            # What is actionable follows the primary model, which may have changed.
            same = msgspec.structs.replace(told[key], actionable=alert.actionable)
            assert same == alert or alert.symbol in self.corrected
