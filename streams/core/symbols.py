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
from streams.core.alarms.handling import Handling
from streams.core.alarms.triage import Triage
from streams.core.bars.rules import CLOSED, REJECTED
from streams.core.config import Config
from streams.core.forecasting.series_model import describe
from streams.core.ingest.ticks import TickBlock, Ticks
from streams.core.messages import Alert, Outputs, Reason
from streams.core.portfolio.book import PortfolioMonitor
from streams.core.portfolio.close_publisher import ClosePublisher, lengthened
from streams.core.portfolio.inputs import PortfolioInput, give, settle
from streams.core.portfolio.remarks import Remarks, nonpositive_ticks
from streams.core.quarantine import quarantine_alert
from streams.core.state.bar_log import BarLog
from streams.core.state.codec import pack_one, unpack_one
from streams.core.state.counters import Counters
from streams.core.state.entries import Entries, History, Setup
from streams.core.state.model_changes import ModelChange
from streams.core.state.schema import LoggedAnswers, LoggedStatus, StoredSymbol
from streams.core.step import Step
from streams.core.table import SymbolTable
from streams.core.times import BEFORE_ALL
from streams.core.valuation.prices import LatestPrices, PriceBoard
from streams.core.views import SymbolView, TableView

ROWS_A_VIEW = 500
"""The most that are copied at once, since the ticks wait meanwhile."""


class Symbols:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.table = SymbolTable(config)
        self.publisher = ClosePublisher(config, self.table.suspect_from, self.table.splits_of)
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
        """The names that may have changed in more than their bars. All the parts add to it."""
        self.table.alarms.unsaved = self.publisher.unsaved = self.unsaved
        self.log: BarLog | None = None
        """None where nothing is stored, and while stored bars are applied again."""
        self.board = PriceBoard()
        """The latest prices, as a host last gave them. They only go into views."""
        self.handling = Handling()
        self._setup, self._triage = Setup.of(config), Triage(config)

    def triage(self) -> Triage:
        """What marks alerts as things stand. Any thread may ask for it."""
        self._triage = triage = self._triage.under(self.publisher.holders, self.handling)
        return triage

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
            self._begin_log(symbol)
        return self.table.rows[symbol]

    def add_portfolio(self, portfolio: PortfolioMonitor) -> PortfolioMonitor:
        self._keep_portfolio(portfolio)
        self._begin_log(portfolio.symbol)
        return portfolio

    def give(self, name: str, given: PortfolioInput, outputs: Outputs) -> None:
        closed = give(self.portfolios[name], given, outputs)
        if self.log:
            self.log.add_input(name, given)
        self._log_bars(name, closed)

    def settle(self, name: str, outputs: Outputs) -> None:
        if portfolio := self.portfolios.get(name):
            self._log_bars(name, settle(portfolio, outputs))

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
        block = TickBlock(self.state["row"][ids], starts, stops, ticks)
        step = self.table.feed(block, score_from)
        ended = self._note_nonpositive(ids, block, step)
        if len(step.built.bars.rows):
            counts, bars = step.built.tallies[:, CLOSED], step.built.bars
            closed, is_history = ids.repeat(counts), score_from != BEFORE_ALL
            if self.log:  # Of a symbol that failed, nothing more is stored.
                names = map(self.names.__getitem__, ids[counts > 0].tolist())
                self.log.add(names, counts[counts > 0].tolist(), step.entries(score_from))
            if step.failures:
                is_sound = ~np.isin(bars.rows, list(step.failures))
                closed, bars = closed[is_sound], bars.part(is_sound)
            outputs.forwarded += self.publisher.publish(closed, bars, is_history=is_history)
        for index in ended if score_from == BEFORE_ALL else ():
            outputs.forwarded += self.publisher.introduce(index)
            outputs.forwarded += self.publisher.publish_remarks(index)
        return step

    def check_limits(self, name: str) -> list[Alert]:
        if portfolio := self.portfolios.get(name):
            return portfolio.check_limits()
        return self.table.check_limits(self.table.rows[name])

    def announce_split(self, name: str, time: int, received: int, outputs: Outputs) -> None:
        index = self.ids[name]
        self.publisher.remarks.setdefault(index, Remarks()).note_split(time, received)
        outputs.forwarded += self.publisher.publish_remarks(index)

    def latest_prices(self) -> LatestPrices:
        """Of the symbols that portfolios follow."""
        ids = np.array(self.publisher.held(), np.int64)
        ids = ids[self.state["row"][ids] >= 0]
        marks, times = self.table.latest_prices(self.state["row"][ids])
        for i in np.flatnonzero(np.isin(ids, list(self.publisher.remarks))).tolist():
            noted = self.publisher.remarks[ids.item(i)].nonpositive
            for bar, (time, price) in list(noted.items())[-2:]:
                if time > times[i]:
                    marks.previous[i] = marks.bar[i] if bar > marks.bar[i] else marks.previous[i]
                    marks.bar[i], marks.price[i] = bar, price
        return LatestPrices(list(map(self.names.__getitem__, ids.tolist())), marks)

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
        if self.log:
            self.log.rewind(name, self._setup)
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

    def setup_of(self, name: str, *, is_portfolio: bool) -> Setup:
        return Setup.of(self.config, name) if is_portfolio else self._setup

    def snapshot(self, name: str, *, seals: bool) -> None:
        assert self.log is not None
        if name not in self.log.archives:  # Only portfolios have asked for it.
            self.log.rewind(name, self._setup)
        self.log.snapshot(name, self.save(name), seals=seals)
        if name in self.watched:  # A retired name's list is yet to be written.
            self.unsaved.discard(name)

    def save(self, name: str) -> StoredSymbol:
        index, row, portfolio = self.ids[name], self.table.rows.get(name), self.portfolios.get(name)
        counts = self.state["offset"].item(index), *self.state["used"][index].tolist()
        return StoredSymbol(
            (portfolio.table if portfolio else self).config.terms(name),
            Counters(*counts, dict(self.rejected.get(name, ()))),  # type: ignore[call-arg]
            None if row is None else self.table.save(row),
            portfolio.save() if portfolio else None,
            self.publisher.save(index),
            name in self.retired,
        )

    def restore(
        self, name: str, stored: StoredSymbol, was: Setup, history: History, outputs: Outputs
    ) -> list[str]:
        """Give a name this state, in place of any. Say which settings are not as they were."""
        index, counters, closes = self.id_of(name), stored.counters, stored.closes
        self.state["offset"][index] = counters.offset
        self.state["used"][index] = counters.accepted, counters.repeated, counters.out_of_order
        if counters.rejected:
            self.rejected[name] = Counter(counters.rejected)
        if stored.row and self.config.portfolios.options.is_longer_than(was.portfolio_window):
            closes = lengthened(closes, history := list(history))
        self.publisher.restore(index, closes)
        if stored.is_retired:
            self.retired.add(name)
        if stored.portfolio:
            portfolio = PortfolioMonitor(name, self.config, stored.portfolio.schedule.held)
            words = portfolio.restore(stored.portfolio, was, history, outputs)
            self._keep_portfolio(portfolio)
            return words
        if stored.row is None:
            return []
        with self.table.lock:
            if name in self.table.rows:
                self.table.reset(self.table.rows[name], name)
            return self.table.restore(self.watch(name), stored.row, was, history, outputs)

    def status(self, name: str) -> LoggedStatus:
        table, row = self._place_of(name)
        books, remarks = self.publisher.books(index := self.ids[name]), self.publisher.remarks
        alarms = table.alarms.save_without_breaches(row)
        splits, trades = table.bars.fed_splits(row), self.publisher.trades(index)
        return LoggedStatus(alarms, splits, books, remarks.get(index), trades)

    def restore_status(self, name: str, status: LoggedStatus) -> None:
        table, row = self._place_of(name)
        status.alarms.is_live |= bool(table.alarms.state["is_live"][row])
        table.alarms.restore(row, status.alarms, ModelChange([], [], [], ""), BEFORE_ALL)
        table.bars.put_fed_splits(row, status.splits)
        table.note_pending([row])
        self.publisher.put_books(self.ids[name], status.books, status.trades)
        if status.remarks:
            self.publisher.remarks[self.ids[name]] = status.remarks

    def answers(self, name: str) -> LoggedAnswers:
        models, row = self.table.models, self.table.rows[name]
        batched = {k: x if x is None else pack_one(x) for k, x in models.answers(row).items()}
        return LoggedAnswers(pack_one(models.state["standing"][row]), batched)

    def restore_answers(self, name: str, answers: LoggedAnswers, *, with_standing: bool) -> None:
        models, row = self.table.models, self.table.rows[name]
        batched = {model.label for model in self.config.models if model.is_batched}
        for label, answer in answers.batched.items():
            if answer is not None and label in batched:
                models.recall(row, label, unpack_one(answer))
        if with_standing:
            models.state["standing"][row] = unpack_one(answers.standing)
        self.table.note_pending([row])

    def firing(self, names: Iterable[str]) -> list[Alert]:
        """Their open alerts, with no marks. Any thread may call this and the next two methods."""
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
            yield self._marked(self._view_of(portfolio))
        for start in range(0, len(names), ROWS_A_VIEW):
            some = names[start : start + ROWS_A_VIEW]
            yield self._marked(self.table.table_view(some, with_scores=with_scores))

    def view(self, name: str) -> SymbolView | None:
        """One symbol or portfolio, with its history."""
        portfolio = self.portfolios.get(name)
        table = portfolio.table if portfolio else self.table
        with portfolio.lock if portfolio else table.lock:
            if (row := table.rows.get(name)) is None:
                return None
            view = self._view_of(portfolio) if portfolio else table.table_view([name])
            return SymbolView(self._marked(view), 0, table.backtests.history.get(row))

    def _marked(self, view: TableView) -> TableView:
        triage = self.triage()
        firing = [list(map(triage.standing, alerts)) for alerts in view.firing]
        return view._replace(firing=firing, triage=triage)

    def _note_nonpositive(self, ids: Ints, block: TickBlock, step: Step) -> list[int]:
        """Keep prices of zero or below. Give the symbols of which a bar has closed on one."""
        remarks, built, ended = self.publisher.remarks, step.built, list[int]()
        for k in built.tallies[:, REJECTED].nonzero()[0].tolist():
            name, part = self.names[ids[k]], slice(block.starts[k], block.stops[k])
            ticks = nonpositive_ticks(name, block.ticks, built, part)
            if len(ticks.time):
                timetable = self.config.timetable(name)
                remarks.setdefault(ids.item(k), Remarks()).note_prices(ticks, timetable)
                self.unsaved.add(name)
        for k in np.flatnonzero(np.isin(ids, list(remarks))).tolist() if remarks else ():
            noted, row = remarks[ids.item(k)], block.rows[k]
            if max(noted.nonpositive, default=BEFORE_ALL) > noted.ended:
                open_from = self.table.bars.marks["open_from"].item(row)
                ended += [ids.item(k)] * noted.note_closes(
                    built.bars.part(built.bars.rows == row), open_from
                )
                self.unsaved.add(self.names[ids[k]])
        return ended

    def _place_of(self, name: str) -> tuple[SymbolTable, int]:
        table = self.portfolios[name].table if name in self.portfolios else self.table
        return table, table.rows[name]

    def _keep_portfolio(self, portfolio: PortfolioMonitor) -> None:
        self.id_of(name := portfolio.symbol)
        portfolio.table.alarms.unsaved = self.unsaved
        self.portfolios[name], self.watched[name] = portfolio, None
        self.retired.discard(name)

    def _begin_log(self, name: str) -> None:
        """Its first snapshot is of no bars at all, so that the very first can be corrected."""
        if self.log:
            self.log.rewind(name, self.setup_of(name, is_portfolio=name in self.portfolios))
            self.snapshot(name, seals=True)

    def _log_bars(self, name: str, closed: list[Entries]) -> None:
        if self.log:
            for entries in closed:
                self.log.add([name], [len(entries)], entries)

    def _view_of(self, portfolio: PortfolioMonitor) -> TableView:
        if portfolio.symbol in self.quarantined:
            return portfolio.table.table_view([portfolio.symbol])
        return portfolio.table_view(self.board)
