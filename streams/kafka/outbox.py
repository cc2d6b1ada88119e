"""A worker's outputs on their way to the topics. Each send returns once the broker has it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import faust
import msgspec

from streams.core.messages import Alert, Outputs
from streams.core.symbol import SymbolView
from streams.kafka.alert_log import firing_records
from streams.kafka.faust_fixes import Keyed, partition_count, send
from streams.kafka.topics import ALERT_PARTITION, Cluster, home_partition


class Outbox:
    def __init__(self, app: faust.App, cluster: Cluster, patience: float) -> None:
        self._app, self._cluster, self._patience = app, cluster, patience

    async def outputs(self, outputs: Outputs, views: Mapping[str, SymbolView]) -> None:
        encode = msgspec.json.encode
        await self._send("risk", ((risk.symbol, encode(risk)) for risk in outputs.risk))
        await self.alerts(outputs.alerts)
        await self.firing(outputs.alerts, views)
        await self._send("rejected", ((bad.reason, encode(bad)) for bad in outputs.rejections))
        await self.input(outputs.forwarded)

    async def alerts(self, alerts: Iterable[Alert]) -> None:
        records = ((alert.symbol, msgspec.json.encode(alert)) for alert in alerts)
        await self._send("alerts", records, ALERT_PARTITION)

    async def firing(self, alerts: Iterable[Alert], views: Mapping[str, SymbolView]) -> None:
        await self._send("firing", firing_records(alerts, views), ALERT_PARTITION)

    async def input(self, records: Iterable[tuple[str, bytes]]) -> None:
        await self._send("ticks", records)

    async def _send(
        self, name: str, records: Iterable[tuple[str, bytes | None]], partition: int | None = None
    ) -> None:
        if not (keyed := list(records)):
            return
        topic, shares = self._cluster.topic(name), defaultdict[int, list[Keyed]](list)
        count = await partition_count(self._app, topic) if partition is None else 0
        for key, value in keyed:
            home = home_partition(key, count) if partition is None else partition
            shares[home].append((key.encode(), value))
        await send(self._app, topic, shares, self._patience)
