"""Everything that a partition keeps by name, for its symbols and its portfolios.

A name has an id for good, with its counters and its published closes. It has a row of the table
only while it is watched. Retiring it frees the row for reuse, and yet nothing is applied twice.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from forecasters.protocol import Ints
from forecasters.rows import Rows
from streams.core.alarms.alarm import retirement
from streams.core.bars.rules import CLOSED, NEEDS_SAVING
from streams.core.config import Config
from streams.core.forecasting.series_model import describe
from streams.core.ingest.ticks import TickBlock, Ticks
from streams.core.messages import Alert, Outputs, Reason
from streams.core.portfolio.book import PortfolioMonitor
from streams.core.portfolio.close_publisher import ClosePublisher
from streams.core.quarantine import quarantine_alert
from streams.core.step import Step
from streams.core.table import SymbolTable
from streams.core.times import BEFORE_ALL
from streams.core.views import SymbolView, TableView

ROWS_A_VIEW = 500
"""The most that are copied at once, since the ticks wait meanwhile."""


class Symbols:
    def __init__(self, config: Config) -> None:
        self.config, self.table, self.publisher = (
            config,
            SymbolTable(config),
            ClosePublisher(config),
        )
        self.names: list[str] = []
        """By id."""
        self.ids: dict[str, int] = {}
        self.state = Rows(row=-1, offset=-1, used=np.zeros(3, np.int64))
        """By id: the row that takes its ticks, the offset of its last line, and its accepted,
        repeated and out-of-order prices."""
        self.rejected: dict[str, Counter[Reason]] = defaultdict(Counter)
        self.portfolios: dict[str, PortfolioMonitor] = {}
        self.watched: dict[str, None] = {}
        """The symbols and portfolios that have figures to show, in the order in which they came."""
        self.retired: set[str] = set()
        self.quarantined: set[str] = set()
        self.unsaved: set[str] = set()

    def id_of(self, name: str) -> int:
        if name not in self.ids:
            self.ids[name] = len(self.names)
            self.names.append(name)
            self.state.reset(self.ids[name])
            self.publisher.add(self.ids[name], name)
        return self.ids[name]

    def is_new(self, name: str) -> bool:
        """True until it receives market data or positions."""
        return name not in self.watched and name not in self.retired

    def watch(self, symbol: str) -> int:
        """Give its row, which is added if it has none."""
        if symbol not in self.table.rows:
            index = self.id_of(symbol)
            self.state["row"][index] = self.table.add(symbol)
            self.watched[symbol] = None
            self.retired.discard(symbol)
        return self.table.rows[symbol]

    def add_portfolio(self, portfolio: PortfolioMonitor) -> PortfolioMonitor:
        self.id_of(name := portfolio.symbol)
        self.portfolios[name], self.watched[name] = portfolio, None
        self.retired.discard(name)
        return portfolio

    def feed(
        self,
        ids: Ints,
        starts: Ints,
        stops: Ints,
        ticks: Ticks,
        outputs: Outputs,
        score_from: int = BEFORE_ALL,
    ) -> Step:
        """Run the ticks of these watched symbols through the table, and publish their closes.

        With a `score_from`, the closes are history, which is kept for portfolios but not sent.
        """
        step = self.table.feed(TickBlock(self.state["row"][ids], starts, stops, ticks), score_from)
        tallies, (breaches, others) = step.built.tallies, step.raised
        self.unsaved.update(map(self.names.__getitem__, ids[tallies[:, NEEDS_SAVING] > 0].tolist()))
        self.unsaved.update(alert.symbol for alert in others)
        if breaches and len(breaches.events):
            self.unsaved.update(map(step.symbols.__getitem__, breaches.events["row"].tolist()))
        if len(step.built.bars.rows):
            closed, bars = ids.repeat(tallies[:, CLOSED]), step.built.bars
            if step.failures:
                is_sound = ~np.isin(bars.rows, list(step.failures))
                closed, bars = closed[is_sound], bars.part(is_sound)
            is_history = score_from != BEFORE_ALL
            outputs.forwarded += self.publisher.publish(closed, bars, is_history=is_history)
        return step

    def retire(self, name: str) -> list[Alert]:
        clock, firing = BEFORE_ALL, self.firing([name])
        if (row := self.table.rows.get(name)) is not None:
            clock = (
                BEFORE_ALL if name in self.quarantined else self.table.bars.marks["clock"].item(row)
            )
            self.table.remove(name)
        self.state["row"][self.ids[name]] = -1
        self.watched.pop(name, None)
        self.portfolios.pop(name, None)
        self.quarantined.discard(name)
        self.retired.add(name)
        return retirement(name, firing, clock)

    def quarantine(self, name: str, time: int, error: Exception) -> Alert:
        alert = quarantine_alert(name, time, describe(error))
        if portfolio := self.portfolios.get(name):
            portfolio.table.withdraw(0, alert)
        else:
            self.table.withdraw(self.watch(name), alert)
        self.state["row"][self.ids[name]] = -1
        self.quarantined.add(name)
        return alert

    def firing(self, names: Iterable[str]) -> list[Alert]:
        """The open alerts of these. This and the next two methods may be called from any thread."""
        names, found = list(names), dict[str, list[Alert]]()
        for start in range(0, len(names), ROWS_A_VIEW):
            found |= self.table.firing(names[start : start + ROWS_A_VIEW])
        for name in self.portfolios.keys() & names:
            if portfolio := self.portfolios.get(name):
                found |= portfolio.table.firing([name])
        return [alert for name in names for alert in found.get(name, ())]

    def table_views(self, names: list[str], *, with_scores: bool = True) -> Iterator[TableView]:
        """The portfolios among these, one by one, and then the symbols."""
        for portfolio in filter(None, map(self.portfolios.get, names)):
            yield self._view_of(portfolio)
        for start in range(0, len(names), ROWS_A_VIEW):
            yield self.table.table_view(names[start : start + ROWS_A_VIEW], with_scores=with_scores)

    def view(self, name: str) -> SymbolView | None:
        """One symbol or portfolio, with its history."""
        portfolio = self.portfolios.get(name)
        table = portfolio.table if portfolio else self.table
        with portfolio.lock if portfolio else table.lock:
            if (row := table.rows.get(name)) is None:
                return None
            view = self._view_of(portfolio) if portfolio else table.table_view([name])
            return SymbolView(view, 0, table.backtests.history.get(row))

    def _view_of(self, portfolio: PortfolioMonitor) -> TableView:
        if portfolio.symbol in self.quarantined:
            return portfolio.table.table_view([portfolio.symbol])
        return portfolio.table_view()
