"""Live: hand the core's waiting requests to the engines, and turn answers into input records.

An answer goes through the same ordered input as the ticks. So whether it came before its bar closed
is a fact of that input, and recovery scores and misses exactly the same forecasts.
"""

import logging
import threading
import time
from collections.abc import Iterable
from concurrent.futures import CancelledError, Future
from typing import NamedTuple

from forecasters.batched import Request
from forecasters.protocol import Floats
from streams.core.ingest.answers import encode_answer
from streams.core.ingest.reports import encode_failure
from streams.core.times import show_time
from streams.core.views import PendingRequest
from streams.errors import TailgaugeError
from streams.inference.engine import Engine, UnavailableError
from streams.inference.roster import Roster

POLL_SECONDS = 0.05
LONGEST_PAUSE_SECONDS = 60.0
LOG_SECONDS = 60.0
REPORT_SECONDS = 5.0
"""How long a model may fail before the symbols that wait for it raise an alarm."""

log = logging.getLogger("tailgauge")


class _Job(NamedTuple):
    origin: int
    future: Future[Floats] | None
    """None once its record has been handed over, and until the core has applied that."""
    began: float = 0.0


class Dispatcher:
    """Driven from one thread, and it never waits.

    The queue is the core's own state, with one request a symbol and model, so it is bounded and
    survives a restart. At most two batches of each model are with its engine.
    """

    def __init__(self, roster: Roster) -> None:
        self.lanes = {
            label: Lane(engine, 2 * roster.limits.batch_size, roster.limits.in_sample)
            for label, engine in roster.engines.items()
        }

    def start(self) -> None:
        """Load each engine in the background, and log what it is."""
        for lane in self.lanes.values():
            threading.Thread(target=lane.announce, daemon=True).start()

    def exchange(self, pending: Iterable[PendingRequest]) -> list[tuple[str, bytes]]:
        """Give the records to write, each with its symbol."""
        waiting: dict[str, dict[str, PendingRequest]] = {label: {} for label in self.lanes}
        for asked in pending:
            waiting[asked.model][asked.symbol] = asked
        return [
            record for label, lane in self.lanes.items() for record in lane.exchange(waiting[label])
        ]


class Lane:
    """One model's requests."""

    def __init__(self, engine: Engine, room: int, in_sample: bool) -> None:
        self.engine, self._room = engine, room
        self.failures = 0
        self.error: str | None = None
        """Why the latest request failed or was dropped, until one succeeds."""
        self._first_bar = None if in_sample else engine.trained_through
        self._jobs: dict[str, _Job] = {}
        self._served: dict[str, float] = {}
        self._pause = self._paused_until = self._answered = 0.0
        self._failing_since = 0.0
        self._reported: dict[str, int] = {}
        self._complained = False
        self._logged = -LOG_SECONDS
        self._cautioned = set(map(_kind, engine.cautions()))

    def announce(self) -> None:
        try:
            log.info("%s", self.engine.describe())
        except CancelledError:
            return
        except Exception as error:
            self._fail(error)

    def exchange(self, waiting: dict[str, PendingRequest]) -> list[tuple[str, bytes]]:
        records = []
        for symbol, (origin, future, began) in list(self._jobs.items()):
            if symbol not in waiting or waiting[symbol].request.origin != origin:
                # Answered, or its bar has closed and the core has counted it as missed.
                del self._jobs[symbol]
                if future and future.cancel() and self._answered < began:
                    self._note(f"{self.engine.model.label} has not answered before a bar closed.")
            elif future and future.done():
                records += self._collect(symbol, waiting[symbol].request, future)
        if time.monotonic() >= self._paused_until:
            self._submit(waiting)
        return records + self._report(waiting)

    def _report(self, waiting: dict[str, PendingRequest]) -> list[tuple[str, bytes]]:
        error, records = self.error, []
        if error is None or time.monotonic() - self._failing_since < REPORT_SECONDS:
            return []
        for symbol, _, request, _, alarmed in waiting.values():
            if not alarmed and self._reported.get(symbol) != request.origin:
                self._reported[symbol], label = request.origin, self.engine.model.label
                records.append((symbol, encode_failure(symbol, label, request.id, error)))
        return records

    def _collect(
        self, symbol: str, request: Request, future: Future[Floats]
    ) -> list[tuple[str, bytes]]:
        if future.cancelled():  # The engine has been closed.
            return []
        if error := future.exception():
            del self._jobs[symbol]  # It still waits in the core, so it is asked again.
            self._served[symbol] = time.monotonic()
            self._fail(error)
            return []
        if self._complained:
            log.info("%s answers again.", self.engine.model.label)
        self._complained = False
        self._answered = self._served[symbol] = time.monotonic()
        self.error, self._pause, self._jobs[symbol] = None, 0.0, _Job(request.origin, None)
        for caution in self.engine.cautions():
            if (kind := _kind(caution)) not in self._cautioned:
                self._cautioned.add(kind)
                log.warning("Caution: %s", caution)
        return [(symbol, encode_answer(symbol, self.engine.model.label, request, future.result()))]

    def _submit(self, waiting: dict[str, PendingRequest]) -> None:
        room = self._room - sum(job.future is not None for job in self._jobs.values())
        # Whoever has gone longest without an answer is first, so no symbol always misses.
        fresh = sorted(waiting.keys() - self._jobs.keys(), key=lambda s: self._served.get(s, 0.0))
        for symbol in fresh[:room]:
            _, _, request, last_bar, _ = waiting[symbol]
            if self._first_bar is not None and last_bar < self._first_bar:
                future: Future[Floats] = Future()
                future.set_result(request.no_answer())
                self._log(
                    f"{self.engine.model.label} gives no forecast of bars up to "
                    f"{show_time(self._first_bar)}, since it was trained on them."
                )
            else:
                future = self.engine.submit(request)
            self._jobs[symbol] = _Job(request.origin, future, time.monotonic())

    def _fail(self, error: BaseException) -> None:
        self.failures += 1
        self._note(str(error) if isinstance(error, TailgaugeError) else repr(error))
        if time.monotonic() >= self._paused_until:
            shortest = 1.0 if isinstance(error, UnavailableError) else 5.0
            self._pause = min(max(2.0 * self._pause, shortest), LONGEST_PAUSE_SECONDS)
            self._paused_until = time.monotonic() + self._pause

    def _note(self, error: str) -> None:
        if self.error is None:
            self._failing_since = time.monotonic()
        self.error = error
        self._complained |= self._log(f"{error} Its forecasts are missed until it answers.")

    def _log(self, message: str) -> bool:
        if due := time.monotonic() - self._logged >= LOG_SECONDS:
            self._logged = time.monotonic()
            log.warning("%s", message)
        return due


def _kind(caution: str) -> str:
    """Its words without its figures, which change with every answer."""
    return "".join(filter(str.isalpha, caution))
