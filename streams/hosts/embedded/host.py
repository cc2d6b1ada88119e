"""The embedded monitor: journal a request, apply it, answer; checkpoint now and then."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from streams.core.alarms.triage import Triage
from streams.core.ingest.lines import Message, bodies_of
from streams.core.ingest.roles import Role
from streams.core.messages import Alert, Outputs
from streams.core.partition import Partition
from streams.core.state.checkpoints import Checkpoint
from streams.core.state.schema import LEDGER_KEY
from streams.errors import StoreError
from streams.hosts.embedded.alert_log import StoredAlerts
from streams.hosts.embedded.receipts import Receipt
from streams.hosts.embedded.store import Store
from streams.hosts.host import Host, Plan, bookmarks_in, next_of, now
from streams.hosts.memory import give_back
from streams.hosts.notices import log
from streams.hosts.spending import SPENDING_KEY, spent_in


class EmbeddedHost(Host):
    """While its disk refuses, it takes no ticks and keeps what it could not write."""

    alerts: StoredAlerts

    def __init__(self, plan: Plan, folder: Path) -> None:
        super().__init__(plan)
        # A folder that is locked or unwritable is refused before any slow work.
        self._store = self._core.submit(Store, folder).result()
        self.alerts = StoredAlerts(self._store, self.off_loop, Triage(plan.config))
        self._unpublished: deque[tuple[int, Outputs]] = deque()
        self._unforwarded: deque[bytes] = deque()
        self._slices: Iterator[Checkpoint] | None = None
        self._unstored: Checkpoint | None = None

    async def start(self) -> None:
        await self.alerts.open()
        # All is read, and may be refused, before anything is written.
        records = self._store.records
        partition = await self.off_loop(Partition, self.plan.config, records)
        journal = await self.off_loop(self._store.journal)
        self.spending.take_up(0, await self.off_loop(spent_in, records), 1)
        if self._store.was_emptied:
            log.warning("The state file was empty, so the monitor starts afresh.")
        await self.start_delivery(await self.off_loop(bookmarks_in, records), self.store_bookmark)
        await self.off_loop(self._recover, partition, journal)
        await self.off_loop(give_back)
        await self.alerts.catch_up()
        self.recovered = True

    async def submit(self, body: bytes, role: Role = "monitor") -> Outputs:
        outputs = await self.off_loop(self._submit, body, role)
        await self.alerts.catch_up()
        return outputs

    async def submit_once(self, body: bytes, role: Role, key: str | None) -> Outputs | Receipt:
        """A `key` that has come before gives the receipt of that time."""
        outcome = await self.off_loop(self._submit_once, body, role, key)
        await self.alerts.catch_up()
        return outcome

    async def risk_history(
        self, after: int, symbol: str | None, limit: int
    ) -> list[tuple[int, bytes]]:
        return await self.off_loop(self._store.history, "risk", after, symbol, limit)

    def _submit_once(self, body: bytes, role: Role, key: str | None) -> Outputs | Receipt:
        self._settle_now()
        return (self._store.receipt(key, body) if key else None) or self._submit(body, role, key)

    def _submit(self, body: bytes, role: Role, key: str | None = None) -> Outputs:
        with self._writing():
            self._settle()
            # 1. Journal the input. If the disk refuses, nothing has changed.
            message = self._store.append(now(), body, role, key)
            # 2. Apply it. From here on a crash loses nothing, since recovery does it again.
            outputs = self._apply(message)
        with suppress(StoreError):
            # 3. Store the outputs, under ids that recovery gives them too.
            self._settle_now()
        return outputs

    def _store_slice(self, is_final: bool = False) -> bool:
        """Whether there are more. One that the disk refused goes on from where it was."""
        with self._writing():
            self._settle()
            # 4. Only then store the state, and last the ledger, which drops the journal.
            self._slices = self._slices or self.partitions[0].checkpoint(is_final=is_final)
            self._unstored = next_of(self._slices)
            if self._unstored is None or self._unstored.ledger:
                self._slices = None
            self._settle()
        return self._slices is not None

    def _apply(self, message: Message) -> Outputs:
        outputs = self.apply(self.partitions[0], [message])
        self.note(outputs)
        self._queue(message.offset, outputs)
        return outputs

    def _queue(self, offset: int, outputs: Outputs) -> None:
        self._unpublished.append((offset, outputs))
        self._unforwarded.extend(bodies_of(line for _, line in outputs.forwarded))

    def _settle(self) -> None:
        """Write all that waits. What portfolios and their symbols say is journalled as input."""
        self._publish()
        while self._unforwarded:
            message = self._store.append_derived(now(), self._unforwarded[0])
            self._unforwarded.popleft()
            self._apply(message)
            self._publish()
        if self._unstored:
            self._store.save(self._unstored, self._undelivered_after())
            self._unstored = None

    def _publish(self) -> None:
        while self._unpublished:
            self._store.publish(*self._unpublished[0])
            self._unpublished.popleft()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        self.raise_failure()
        try:
            yield
        except StoreError as error:
            self.note_trouble(str(error))
            raise
        except Exception as error:
            self.fail(error)
            raise

    def _recover(self, partition: Partition, journal: list[Message]) -> None:
        self.partitions = {0: partition}
        self._store.put(LEDGER_KEY, partition.claim[LEDGER_KEY])  # No record is stored without one.
        self._queue(-1, partition.take_opening())
        for message in journal:
            self._apply(message)
            self._publish()
        # The journal does not hold the warm-up, so no tick may be taken until it is stored.
        for outputs in self.take_up(partition):
            self._queue(-1, outputs)
            while self._store_slice():
                pass

    async def heartbeat(self) -> None:
        with suppress(StoreError):
            await self.off_loop(self._try_again if self.trouble else self._send_due_records)
            await self.alerts.catch_up()

    def _try_again(self) -> None:
        with self._writing():
            self._settle()
            self._store.try_room()
        self.note_trouble(None)

    def _send_due_records(self) -> None:
        clocks, calls = self.due_clocks_and_calls(self.partitions[0], now())
        for body in bodies_of(line for _, line in clocks + calls):
            self._submit(body, "monitor")

    async def write_input(self, records: list[tuple[str, bytes]], role: Role = "monitor") -> None:
        for body in bodies_of(line for _, line in records):
            await self.submit(body, role)

    async def write_handling(self, records: list[tuple[int, bytes]], role: Role) -> None:
        for _, body in records:
            await self.submit(body, role)

    async def write_answers(self, records: list[tuple[str, bytes]]) -> None:
        """No one would send them again, so they wait for the disk."""
        await self.off_loop(self._unforwarded.extend, bodies_of(line for _, line in records))
        with suppress(StoreError):
            await self.off_loop(self._settle_now)
            await self.alerts.catch_up()

    def _settle_now(self) -> None:
        with self._writing():
            self._settle()

    async def announce(self, alert: Alert) -> None:
        (outputs := Outputs()).add(alerts=[alert])
        await self.off_loop(self._store.publish, -1, outputs)
        await self.alerts.catch_up()

    async def store_bookmark(self, key: str, record: bytes) -> None:
        await self.off_loop(self._store.put, key, record)

    async def store_spending(self, partition: int, record: bytes) -> bool:
        await self.off_loop(self._store.put, SPENDING_KEY, record)
        return True

    async def checkpoint(self, *, is_final: bool = False) -> None:
        try:
            while await self.off_loop(self._store_slice, is_final):
                pass
        except StoreError:
            if not self.recovered:  # It is stopping, and must not say that the state was saved.
                raise

    async def close(self) -> None:
        await self.off_loop(self._store.close)

    def _undelivered_after(self) -> int:
        """While stopping there are no delivery workers, and so no telling what may go."""
        if len(self.delivery_workers) < len(self.plan.subscribers):
            return 0
        return min(
            [self.alerts.end, *(worker.bookmark.delivered for worker in self.delivery_workers)]
        )
