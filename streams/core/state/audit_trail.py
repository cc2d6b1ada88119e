"""Store a partition's audit trail in pages, and read it back. Nothing is ever removed from it."""

from collections.abc import Callable, Iterable

import msgspec

from streams.core.audit import AuditEvent, AuditKey
from streams.core.state import codec
from streams.core.state.bar_log import BarLog
from streams.core.state.schema import AuditLink, audit_key

PAGE_BYTES = 2**16
"""The last page is written again with each checkpoint that adds to it, until it has this many."""


class _Page(msgspec.Struct):
    events: list[AuditEvent]


class AuditTrail:
    def __init__(self, log: BarLog, links: list[AuditLink]) -> None:
        """`links` is the ledger's list, which is kept up to date."""
        self._log, self._links = log, links
        self.unwritten: list[AuditEvent] = []

    def write(self) -> None:
        events, self.unwritten = self.unwritten, []
        if events and self._links and not self._links[-1].is_full:
            events = self._page(last := self._links.pop()) + events
            self._log.drop([audit_key(last.serial)])
        page, size = list[AuditEvent](), 0
        for event in events:
            page.append(event)
            size += len(msgspec.msgpack.encode(event))
            if size >= PAGE_BYTES or event is events[-1]:
                serial, times = self._log.next_serial(), [x.key[0] for x in page]
                self._log.put(audit_key(serial), codec.encode(_Page(page), compress=True))
                self._links.append(AuditLink(serial, min(times), max(times), size >= PAGE_BYTES))
                page, size = [], 0

    def read(
        self, after: AuditKey, until: int, is_wanted: Callable[[AuditEvent], bool], limit: int
    ) -> list[AuditEvent]:
        """The first of the wanted events after that key, which arrived by the time `until`."""

        def best(events: Iterable[AuditEvent]) -> list[AuditEvent]:
            wanted = (x for x in events if x.key > after and x.key[0] <= until and is_wanted(x))
            return sorted(wanted, key=lambda event: event.key)[:limit]

        found = best(self.unwritten)
        for link in self._links:
            last = found[-1].key[0] if len(found) == limit else until
            if link.last >= after[0] and link.first <= last:
                found = best(found + self._page(link))
        return found

    def _page(self, link: AuditLink) -> list[AuditEvent]:
        return self._log.read(audit_key(link.serial), _Page, "the audit trail").events
