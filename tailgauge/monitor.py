"""A live monitor inside your own process."""

import logging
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
from streams.core.positions import wire
from streams.core.positions.currencies import pair_of
from streams.core.positions.positions import Positions
from streams.core.scoring.reading import Reading, readings
from streams.core.valuation.summary import summary
from streams.core.valuation.what_if import WhatIf, lacking, try_trades, with_parents
from streams.core.views import PortfolioView, SymbolView
from streams.errors import TailgaugeError
from streams.hosts.book_clock import BookClock
from streams.hosts.book_watch import BookWatch
from streams.inference.dispatch import POLL_SECONDS, Dispatcher
from streams.inference.roster import Roster
from tailgauge.keywords import pop_settings, with_keywords

_KEYWORDS = """
    models levels bar returns test_window false_alarm_every grace max_symbols limits breach_levels
    splits splits_file calendars positions positions_columns positions_options base_currency rates
    portfolio_window portfolio_decay batch_size batch_wait in_sample llm_concurrency llm_timeout
    max_requests max_tokens cache cache_megabytes horizons scenarios primary_model
    primary_portfolio_model alert_level
"""


class Update(NamedTuple):
    """The messages that some ticks caused, which a worker would write to its three topics."""

    risk: list[Risk]
    alerts: list[Alert]
    rejected: list[Rejection]


class Monitor:
    """A live monitor in your own process: you feed it ticks, and it returns forecasts and alerts.

    It stores no state, and only ticks advance its clocks. Its keywords are settings, which
    `__init__` lists.

    Example:
        >>> import tailgauge
        >>> monitor = tailgauge.Monitor(models=["ewma:warmup=20"], levels=[0.99], bar="1m")
        >>> ticks = [
        ...     {"symbol": "AAPL", "ts": 1718000030 + 60 * i, "price": 100 + i % 2}
        ...     for i in range(30)
        ... ]
        >>> update = monitor.feed(ticks)
        >>> round(update.risk[-1].next[0].var, 4)
        0.0231
    """

    @with_keywords(_KEYWORDS)
    def __init__(self, **keywords: Any) -> None:
        """Start a monitor with no symbols."""
        if unknown := [key for key in keywords if key not in _KEYWORDS.split()]:
            raise TypeError(f"Monitor.__init__() got an unexpected keyword argument {unknown[0]!r}")
        settings = pop_settings(_KEYWORDS, keywords)
        self._roster = Roster(settings.config(), settings.engine_limits(), live=True)
        self._config, self._dispatcher = self._roster.config, Dispatcher(self._roster)
        for caution in self._config.portfolios.cautions:
            logging.getLogger("tailgauge").warning(caution)
        self._dispatcher.start()
        self._unreturned: list[Update] = []
        self._closed = False
        self._partition = Partition(self._config, None)
        self._watch = BookWatch()
        self._books = BookClock(self._config, 0, settings.portfolio_wait_length(self._config.bar))

    def feed(self, ticks: Mapping[str, object] | Iterable[Mapping[str, object]]) -> Update:
        """Process ticks, and return the `risk`, `alerts` and `rejected` messages that they cause.

        An invalid tick is returned in `rejected`, and raises no exception.

        Args:
            ticks: One tick or several, each a mapping with `symbol`, `ts` and `price`.

        Example:
            >>> import tailgauge
            >>> monitor = tailgauge.Monitor(models=["ewma"], bar="1m")
            >>> monitor.feed({"symbol": "AAPL", "ts": 1718000000.25, "price": 193.1})
            Update(risk=[], alerts=[], rejected=[])
            >>> update = monitor.feed({"symbol": "AAPL", "ts": 1718000001, "price": -1})
            >>> update.rejected[0].reason
            'bad_price'
        """
        listed = [ticks] if isinstance(ticks, Mapping) else list(ticks)
        lines = list(map(msgspec.json.Encoder(enc_hook=_plain).encode, listed))
        self._exchange()
        self._apply(lines)
        self._exchange()
        self._apply(_lines(self._books.due(self._partition.portfolios(with_news=True), 0)))
        self._apply(_lines(self._watch.due([self._partition], self._partition.offset)))
        return self._collect()

    def wait(self, seconds: float = math.inf) -> Update:
        """Wait for the forecasts of batched models (TimesFM and LLMs), and return their messages.

        `feed` never waits for them. Raise `TailgaugeError` if one of these models fails.

        Args:
            seconds: The longest time to wait.

        Example:
            With no forecast pending, it returns at once.

            >>> import tailgauge
            >>> tailgauge.Monitor(models=["ewma"]).wait(seconds=10)
            Update(risk=[], alerts=[], rejected=[])
        """
        deadline, lanes = time.monotonic() + seconds, self._dispatcher.lanes.values()
        if self._closed:
            raise TailgaugeError("This monitor is closed, so no forecast will come. Make another.")
        failures = [lane.failures for lane in lanes]
        self._exchange()
        while self._partition.pending() and time.monotonic() < deadline:
            for lane, before in zip(lanes, failures, strict=True):
                if lane.failures > before and lane.error:
                    raise TailgaugeError(lane.error)
            time.sleep(POLL_SECONDS / 10)
            self._exchange()
        return self._collect()

    def close(self) -> None:
        """Stop the batched models' threads. Leaving a `with` block does the same.

        Example:
            >>> import tailgauge
            >>> monitor = tailgauge.Monitor(models=["ewma"])
            >>> monitor.close()
            >>> monitor.wait()
            Traceback (most recent call last):
            streams.errors.TailgaugeError: This monitor is closed...
        """
        self._closed = True
        self._roster.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def risk(self) -> list[Reading]:
        """Return the current forecast and backtest of every symbol, model and level.

        These are the rows of `GET /v1/risk`. `var` and `es` are None during the warm-up.

        Example:
            >>> import tailgauge
            >>> monitor = tailgauge.Monitor(models=["ewma"], levels=[0.99], bar="1m")
            >>> update = monitor.feed({"symbol": "AAPL", "ts": 1718000000.25, "price": 193.1})
            >>> [(row.symbol, row.var, row.warmup_bars_left) for row in monitor.risk()]
            [('AAPL', None, 250)]
        """
        return [row for view in self._partition.views() for row in readings(view)]

    def portfolio(self, name: str) -> dict[str, Any]:
        """Return a portfolio's positions, forecasts, limits, and profit or loss since its close.

        This is the reply of `GET /v1/portfolios/NAME`.

        Args:
            name: The portfolio's. That of a dict, a series or a frame with no names is `portfolio`.

        Example:
            >>> import tailgauge
            >>> monitor = tailgauge.Monitor(positions={"A": 100}, portfolio_window=20, bar="1d")
            >>> days = [dict(symbol="A", ts=86400 * i + 60, price=100 + i % 2) for i in range(30)]
            >>> update = monitor.feed([*days, dict(symbol="A", ts=86400 * 30 + 60, price=95)])
            >>> round(monitor.portfolio("portfolio")["pnl_money"])
            -600
        """
        shown: dict[str, Any] = msgspec.to_builtins(summary(self._portfolio(name)[0]))
        return shown

    def what_if(self, name: str, trades: Mapping[str, float], **terms: Mapping[str, Any]) -> WhatIf:
        """Try some trades on a portfolio, and change nothing.

        The result has the forecasts `before` and `after`, the `limits` of the portfolio and its
        parents with their headroom, `within_limits`, and any `cautions`.

        Args:
            name: The portfolio's.
            trades: What to add to each position: a quantity, or a weight if it has weights.
            **terms: `currencies`, `multipliers` and `proxies` of new symbols, and `cash`.

        Example:
            >>> import tailgauge
            >>> monitor = tailgauge.Monitor(positions={"A": 100}, portfolio_window=20, bar="1d")
            >>> days = [dict(symbol="A", ts=86400 * i + 60, price=100 + i % 2) for i in range(30)]
            >>> update = monitor.feed(days)
            >>> tried = monitor.what_if("portfolio", {"A": 100})
            >>> round(tried.before[0].var_money), round(tried.after[0].var_money)
            (99, 198)
        """
        book, known = self._portfolio(name)[1], self._config.portfolios
        try:
            body = msgspec.json.encode({"trades": trades, **terms}, enc_hook=_plain)
            sent = wire.decode(body, wire.Trades)
            sent.instruments = self._partition.instruments(sent.trades)
            sent.rates += filter(pair_of, self._partition.names())
            made = wire.trades_of(name, sent, known, book.figures.positions, time.time_ns() // 1000)
            above = (self._portfolio(x)[1] for x in made.parents if self._partition.is_portfolio(x))
            return with_parents(self._try(book, made), [self._try(x, made) for x in above])
        except ValueError as error:
            raise TailgaugeError(f"These trades cannot be tried: {error}.") from None

    def _portfolio(self, name: str) -> tuple[SymbolView, PortfolioView]:
        if (view := self._partition.view(name)) is None or view.book is None:
            books = list(filter(self._partition.is_portfolio, self._partition.names()))
            raise TailgaugeError(
                f"There is no portfolio {name!r}. It has: {', '.join(books) or 'none'}."
            )
        return view, view.book

    def _try(self, book: PortfolioView, trades: Positions) -> WhatIf:
        found = filter(None, map(self._partition.closes_of, lacking(book.standing, trades)))
        return try_trades(book.standing, trades, {x.of: x for x in found}, book.in_bar().change)

    def _exchange(self) -> None:
        self._apply(_lines(self._dispatcher.exchange(self._partition.pending())))

    def _apply(self, lines: list[bytes]) -> None:
        bodies = deque(bodies_of(lines))
        while bodies:
            body = bodies.popleft()
            message = Message(self._partition.offset + 1, time.time_ns() // 1000, body)
            outputs = self._partition.apply([message])
            self._unreturned.append(Update(outputs.risk, outputs.alerts, outputs.rejections))
            bodies.extend(bodies_of(_lines(outputs.forwarded)))

    def _collect(self) -> Update:
        """Return the messages that the caller has not yet received."""
        updates, self._unreturned = self._unreturned, []
        return Update(
            [risk for update in updates for risk in update.risk],
            [alert for update in updates for alert in update.alerts],
            [rejection for update in updates for rejection in update.rejected],
        )


def _lines(records: Iterable[tuple[str, bytes]]) -> list[bytes]:
    return [line for _, line in records]


def _plain(value: object) -> object:
    """Convert numpy numbers and pandas times, which the JSON encoder does not support."""
    if isinstance(value, date):
        return value.isoformat()
    if item := getattr(value, "item", None):
        return item()
    return dict(value) if isinstance(value, Mapping) else str(value)
