"""A live monitor inside your own process."""

import math
import time
from collections import deque
from collections.abc import Iterable, Mapping
from datetime import date
from typing import Any, NamedTuple, Self

import msgspec

from streams.core.ingest.lines import Message, bodies_of
from streams.core.messages import Alert, Rejection, Risk
from streams.core.partition import Partition
from streams.core.scoring.reading import Reading, readings
from streams.errors import TailgaugeError
from streams.hosts.book_clock import BookClock
from streams.inference.dispatch import POLL_SECONDS, Dispatcher
from streams.inference.roster import Roster
from tailgauge.keywords import pop_settings, with_keywords

_KEYWORDS = """
    models levels bar returns test_window false_alarm_every grace max_symbols limits breach_levels
    splits splits_file calendars positions portfolio_window portfolio_decay batch_size batch_wait
    in_sample llm_concurrency llm_timeout max_requests max_tokens cache
"""


class Update(NamedTuple):
    """What some ticks led to: the messages that a worker would put on its three topics."""

    risk: list[Risk]
    alerts: list[Alert]
    rejected: list[Rejection]


class Monitor:
    """The live core, driven by you. It stores nothing, and only ticks move its clocks."""

    @with_keywords(_KEYWORDS)
    def __init__(self, **keywords: Any) -> None:
        """Start a monitor with no symbols."""
        if unknown := [key for key in keywords if key not in _KEYWORDS.split()]:
            raise TypeError(f"Monitor.__init__() got an unexpected keyword argument {unknown[0]!r}")
        settings = pop_settings(_KEYWORDS, keywords)
        self._roster = Roster(settings.config(), settings.engine_limits(), live=True)
        self._config, self._dispatcher = self._roster.config, Dispatcher(self._roster)
        self._dispatcher.start()
        self._untold: list[Update] = []
        self._closed = False
        self._partition = Partition(self._config, {})
        self._books = BookClock(self._config, 0, settings.portfolio_patience(self._config.bar))

    def feed(self, ticks: Mapping[str, object] | Iterable[Mapping[str, object]]) -> Update:
        """Take one or many ticks like {"symbol": "AAPL", "ts": 1718000000.25, "price": 193.1}."""
        listed = [ticks] if isinstance(ticks, Mapping) else list(ticks)
        lines = list(map(msgspec.json.Encoder(enc_hook=_plain).encode, listed))
        self._exchange()
        self._apply(lines)
        self._exchange()
        self._apply(_lines(self._books.due(self._partition.views.values(), 0)))
        return self._tell()

    def wait(self, seconds: float = math.inf) -> Update:
        """Wait for the batched models' forecasts, which `feed` never does. Raise if one fails."""
        deadline, lanes = time.monotonic() + seconds, self._dispatcher.lanes.values()
        if self._closed:
            raise TailgaugeError("This monitor is closed, so no forecast will come. Make another.")
        failures = [lane.failures for lane in lanes]
        self._exchange()
        while self._partition.waiting and time.monotonic() < deadline:
            for lane, before in zip(lanes, failures, strict=True):
                if lane.failures > before and lane.error:
                    raise TailgaugeError(lane.error)
            time.sleep(POLL_SECONDS / 10)
            self._exchange()
        return self._tell()

    def close(self) -> None:
        """Stop the batched models' threads."""
        self._closed = True
        self._roster.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def risk(self) -> list[Reading]:
        """The current forecast and backtest of every symbol, model and level."""
        views = self._partition.views.values()
        return [row for view in views for row in readings(view, self._config)]

    def _exchange(self) -> None:
        self._apply(_lines(self._dispatcher.exchange(self._partition.waiting.values())))

    def _apply(self, lines: list[bytes]) -> None:
        bodies = deque(bodies_of(lines))
        while bodies:
            body = bodies.popleft()
            message = Message(self._partition.offset + 1, time.time_ns() // 1000, body)
            outputs = self._partition.apply([message])
            self._untold.append(Update(outputs.risk, outputs.alerts, outputs.rejections))
            bodies.extend(bodies_of(_lines(outputs.forwarded)))

    def _tell(self) -> Update:
        """Every message since the last call that returned."""
        updates, self._untold = self._untold, []
        return Update(
            [risk for update in updates for risk in update.risk],
            [alert for update in updates for alert in update.alerts],
            [rejection for update in updates for rejection in update.rejected],
        )


def _lines(records: Iterable[tuple[str, bytes]]) -> list[bytes]:
    return [line for _, line in records]


def _plain(value: object) -> object:
    """Numbers from numpy and times from pandas, which JSON does not know."""
    if isinstance(value, date):
        return value.isoformat()
    if item := getattr(value, "item", None):
        return item()
    return dict(value) if isinstance(value, Mapping) else str(value)
