"""Find what is due after people have handled alarms: one has got worse, or a silence is over."""

from collections.abc import Iterator

from streams.core.alarms.handling import Wake, Worsened, encode
from streams.core.alarms.present import measured, standing_alerts
from streams.core.partition import Partition
from streams.core.views import SymbolView


def due_records(partition: Partition, now: int) -> Iterator[bytes]:
    """For its input. One that is written twice does nothing the second time."""
    handling = partition.handling()
    if handling.next_end() <= now:
        yield encode(Wake())
    gauged = {key: x for key, (x, _) in handling.acknowledged.items() if x.gauge is not None}
    names = sorted({seen.symbol for seen in gauged.values()})
    for table in partition.table_views(names, with_scores=False):
        for view in (SymbolView(table, k) for k in range(len(table.symbols))):
            for alert in (x for x in standing_alerts(view) if x.id in gauged):
                if (alarm := measured(alert, view)).is_worse_than(gauged[alert.id].gauge):
                    yield encode(Worsened(gauged[alert.id], alarm.figure, alarm.words))
