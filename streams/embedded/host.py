"""The embedded monitor: journal a request, apply it, answer; checkpoint now and then."""

from functools import partial
from pathlib import Path

import msgspec
from aiohttp import web

from streams.core.messages import Outputs
from streams.core.partition import Message, Partition
from streams.core.times import format_duration
from streams.embedded.store import History, Store, StoreError
from streams.live.host import Host, Plan, now
from streams.live.routes import query, reply, require_ready

LARGEST_PAGE = 1000


class EmbeddedHost(Host):
    def __init__(self, plan: Plan, folder: Path) -> None:
        super().__init__(plan)
        # A folder that is locked or unwritable is refused before any slow work.
        self._store = self._core.submit(Store, folder).result()

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/v1/ticks", self._post_ticks),
            web.get("/v1/risk/history", partial(self._get_history, "risk")),
            web.get("/v1/alerts/history", partial(self._get_history, "alerts")),
        ]

    async def start(self) -> None:
        await self.off_loop(self._recover)
        self.recovered = True

    async def submit(self, body: bytes) -> Outputs:
        return await self.off_loop(self._submit, body)

    async def heartbeat(self) -> None:
        await self.off_loop(self._send_clocks)

    async def write_input(self, records: list[tuple[str, bytes]]) -> None:
        await self.submit(b"\n".join(body for _, body in records))

    async def checkpoint(self) -> None:
        await self.off_loop(self._checkpoint)

    async def close(self) -> None:
        await self.off_loop(self._store.close)

    def _recover(self) -> None:
        partition = Partition(self.plan.rules, self._store.records())
        for message in self._store.journal():
            self._apply(partition, message)
        self._store.publish(self.take_up(partition), [])
        self.partitions = {0: partition}
        # The journal does not hold the warm-up, so no tick may be taken until it is stored.
        self._checkpoint()

    def _submit(self, body: bytes) -> Outputs:
        self.raise_failure()
        # 1. Journal the input. If the disk refuses, nothing has changed.
        message = self._store.append(now(), body)
        # 2. Apply it and store the outputs. If that is cut short, recovery does it again.
        try:
            return self._apply(self.partitions[0], message)
        except Exception as error:
            self.fail(error)
            raise

    def _apply(self, partition: Partition, message: Message) -> Outputs:
        outputs = self.apply(partition, [message])
        self._store.publish(outputs.risk, outputs.alerts)
        return outputs

    def _send_clocks(self) -> None:
        if records := self.due_clocks(self.partitions[0]):
            self._submit(b"\n".join(records.values()))

    def _checkpoint(self) -> None:
        self.raise_failure()
        if checkpoint := self.partitions[0].checkpoint():
            self._store.save(checkpoint)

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

    async def _get_history(self, name: History, request: web.Request) -> web.Response:
        require_ready(self)
        given = query(request, ["symbol", "after", "limit"])
        after = _whole_number(given, "after", 0, range(2**62))
        limit = _whole_number(given, "limit", LARGEST_PAGE, range(1, LARGEST_PAGE + 1))
        rows = await self.off_loop(self._store.history, name, after, given.get("symbol"), limit)
        outputs = [msgspec.Raw(json) for _, json in rows]
        return reply({name: outputs, "after": rows[-1][0] if rows else after})


def _whole_number(given: dict[str, str], key: str, default: int, allowed: range) -> int:
    text = given.get(key, str(default))
    if not (text.isdecimal() and len(text) < 20 and int(text) in allowed):
        message = f"{key} must be a whole number from {allowed[0]} to {allowed[-1]}."
        raise web.HTTPBadRequest(text=message)
    return int(text)
