"""Translate a source's messages, count what becomes of them, and notice if none gives a tick."""

from collections import Counter
from collections.abc import Sequence

from streams.core.ingest.sources import Source, Translation, quoted
from streams.hosts.notices import log

PATIENCE = 10
"""A feed may open with a few messages that have no price. The log waits for this many."""


class SourceReader:
    def __init__(self, source: Source) -> None:
        self.source, self._sample, self._is_logged = source, b"", False
        self.counts = Counter[str]()
        """By outcome, since this process began."""

    def read(self, bodies: Sequence[bytes], keys: Sequence[bytes | None] = ()) -> Translation:
        translation = self.source.translate(bodies, keys)
        self.counts = self.counts + translation.counts
        if not self.counts["tick"]:  # The longest is the least likely to be a heartbeat.
            self._sample = max([self._sample, *bodies], key=len)[:1000]
            if self.counts.total() >= PATIENCE and not self._is_logged:
                self._is_logged = True
                log.warning("Caution: %s", self.caution)
        return translation

    @property
    def caution(self) -> str | None:
        if (counts := self.counts)["tick"] or not counts.total():
            return None
        remedy = "`tailgauge inspect` on a file of its messages prints the table that reads them."
        if counts["filtered"]:
            remedy = "None of its symbols matches `symbols`. Letter case counts."
        return (
            f"The source {self.source.name} has given no tick. Its records, {counts.total():,} so "
            f"far, are in messages such as: {quoted(self._sample) or 'an empty one'}. {remedy}"
        )
