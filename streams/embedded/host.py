"""The embedded monitor: journal a request, apply it, answer; checkpoint now and then."""

from pathlib import Path

import msgspec
from aiohttp import web

from streams.core.messages import Alert, Outputs
from streams.core.partition import MOST_LINES, Message, Partition
from streams.core.times import format_duration
from streams.embedded.alert_log import StoredAlerts
from streams.embedded.store import Store, StoreError
from streams.live.host import Host, Plan, now
from streams.web.replies import paging, query, reply, require_ready


class EmbeddedHost(Host):
    alerts: StoredAlerts

    def __init__(self, plan: Plan, folder: Path) -> None:
        super().__init__(plan)
        # A folder that is locked or unwritable is refused before any slow work.
        self._store = self._core.submit(Store, folder).result()
        self.alerts = StoredAlerts(self._store, self.off_loop)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/v1/ticks", self._post_ticks),
            web.get("/v1/risk/history", self._get_risk_history),
        ]

    async def start(self) -> None:
        await self.alerts.open()
        await self.start_couriers(await self.off_loop(self._store.records), self.store_bookmark)
        await self.off_loop(self._recover)
        await self.alerts.catch_up()
        self.recovered = True

    async def submit(self, body: bytes) -> Outputs:
        outputs = await self.off_loop(self._submit, body)
        await self.alerts.catch_up()
        return outputs

    async def heartbeat(self) -> None:
        await self.off_loop(self._send_due_records)
        await self.alerts.catch_up()

    async def write_input(self, records: list[tuple[str, bytes]]) -> None:
        await self.submit(b"\n".join(body for _, body in records))

    async def announce(self, alert: Alert) -> None:
        await self.off_loop(self._store.publish, [], [alert])
        await self.alerts.catch_up()

    async def store_bookmark(self, key: str, record: bytes) -> None:
        await self.off_loop(self._store.put, key, record)

    async def checkpoint(self) -> None:
        await self.off_loop(self._checkpoint)

    async def close(self) -> None:
        await self.off_loop(self._store.close)

    def _recover(self) -> None:
        partition = Partition(self.plan.rules, self._store.records())
        journal = self._store.journal()
        unsent = [record for each in journal for record in self._apply(partition, each).forwarded]
        warmed = self.take_up(partition)
        self._store.publish(warmed.risk, [])
        self._forward(partition, unsent + warmed.forwarded)
        self.partitions = {0: partition}
        # The journal does not hold the warm-up, so no tick may be taken until it is stored.
        self._checkpoint()

    def _submit(self, body: bytes) -> Outputs:
        self.raise_failure()
        # 1. Journal the input. If the disk refuses, nothing has changed.
        message = self._store.append(now(), body)
        # 2. Apply it and store the outputs. If that is cut short, recovery does it again.
        try:
            outputs = self._apply(self.partitions[0], message)
            self._forward(self.partitions[0], outputs.forwarded)
        except Exception as error:
            self.fail(error)
            raise
        return outputs

    def _forward(self, partition: Partition, records: list[tuple[str, bytes]]) -> None:
        """What portfolios and their symbols say to each other is journalled like any input."""
        while records:
            body, records = b"\n".join(x for _, x in records[:MOST_LINES]), records[MOST_LINES:]
            records += self._apply(partition, self._store.append(now(), body)).forwarded

    def _apply(self, partition: Partition, message: Message) -> Outputs:
        outputs = self.apply(partition, [message])
        self._store.publish(outputs.risk, outputs.alerts)
        return outputs

    def _send_due_records(self) -> None:
        if records := self.due_records(self.partitions[0]):
            self._submit(b"\n".join(body for _, body in records))

    def _checkpoint(self) -> None:
        self.raise_failure()
        if checkpoint := self.partitions[0].checkpoint():
            self._store.save(checkpoint, self._undelivered_after())

    def _undelivered_after(self) -> int:
        """While stopping there are no couriers, and so no telling what may go."""
        if len(self.couriers) < len(self.plan.subscribers):
            return 0
        return min([self.alerts.end, *(courier.bookmark.delivered for courier in self.couriers)])

    async def _post_ticks(self, request: web.Request) -> web.Response:
        body = await request.read()
        require_ready(self)
        try:
            outputs = await self.submit(body)
        except StoreError as error:
            raise web.HTTPInsufficientStorage(text=str(error)) from None
        accepted = sum(outputs.accepted.values())
        bar = format_duration(self.plan.rules.bar)
        status = 422 if outputs.rejections and not accepted else 200
        return reply({"accepted": accepted, "rejected": outputs.rejections, "bar": bar}, status)

    async def _get_risk_history(self, request: web.Request) -> web.Response:
        require_ready(self)
        given = query(request, ["symbol", "after", "limit"])
        after, limit = paging(given)
        rows = await self.off_loop(self._store.history, "risk", after, given.get("symbol"), limit)
        outputs = [msgspec.Raw(json) for _, json in rows]
        return reply({"risk": outputs, "after": rows[-1][0] if rows else after})
