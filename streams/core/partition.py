"""The core's entry: the symbols that are fed by one ordered log of input.

That log is a Kafka partition, the embedded host's journal, or one series of a replayed tape.
"""

from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np

from streams.core.alarms.handler import Handler
from streams.core.alarms.handling import Handling, Silence, is_handling
from streams.core.audit import AuditEvent
from streams.core.bars.timetable import Timetable
from streams.core.config import Config
from streams.core.ingest.batch import Batch, Lines
from streams.core.ingest.corrections import OPENING, is_of
from streams.core.ingest.lines import Line, Message
from streams.core.ingest.ticks import Kind, Ticks
from streams.core.ingest.validator import Share, TickValidator
from streams.core.messages import Alert, Outputs, Reason, Rejection, Risk
from streams.core.portfolio.book import PortfolioMonitor
from streams.core.portfolio.records import Delivery
from streams.core.positions.instruments import Instrument
from streams.core.quarantine import resumption
from streams.core.router import Router
from streams.core.state import codec
from streams.core.state.bar_log import SYMBOL_REACH
from streams.core.state.checkpoints import Checkpoint, Checkpointer
from streams.core.state.counters import Counters
from streams.core.state.entries import History
from streams.core.state.reading import StoredPartition
from streams.core.state.recovery import AFRESH, Recovery
from streams.core.state.schema import LEDGER_KEY, AuditEntry, Ledger
from streams.core.step import Step
from streams.core.symbols import Symbols
from streams.core.times import AFTER_ALL, parse_time
from streams.core.valuation.prices import LatestPrices, PriceBoard
from streams.core.views import PendingRequest, PortfolioView, SymbolClock, SymbolView, TableView
from streams.errors import TailgaugeError

KEPT_REFUSALS = 1000
"""Of corrections, for the requests that are waiting to hear."""


class Partition:
    """One thread drives it. Any may read `totals`, and call the methods from `names` on."""

    def __init__(
        self,
        config: Config,
        records: Mapping[str, bytes] | None,
        share: Share | None = None,
        first_offset: int = 0,
    ) -> None:
        """Take up this partition's stored `records`, and its share of the portfolios.

        It goes on reading them, so they must come to hold what its checkpoints give. If they are
        empty it begins at `first_offset`. If they are None it logs nothing, and has no checkpoints.
        """
        self._share = share = share or Share()
        self.index, self._symbols, self._opening = share.number, Symbols(config), Outputs()
        symbols, blank = self._symbols, Ledger(share.of, Counters(first_offset - 1))
        stored = StoredPartition({} if records is None else records, share.number, blank)
        self._ledger = ledger = stored.ledger
        _check_partitions(ledger.partitions, share.of)
        self.claim = {LEDGER_KEY: stored.claim or codec.encode(ledger)}
        """The ledger as it was found, for a host to store as the sign that it has taken over."""
        self.changes = Counter[str]()
        """Each change of settings in words, with the number of symbols that it touched."""
        self.is_migrating = stored.old_ledger is not None
        self._from_settings: list[str] = []
        if records is not None:
            recovery = Recovery(symbols, stored, self._opening)
            self.changes, self._from_settings = recovery.run(), recovery.replanned
            stored.log.history_bars = config.history_bars
        self._log, self._refusals = stored.log, deque[Rejection](maxlen=KEPT_REFUSALS)
        self._checkpointer = Checkpointer(
            symbols, stored.log, ledger, stored.places, stored.log_sizes
        )
        self.trail = self._checkpointer.trail
        symbols.handling, self._handler = ledger.handling, Handler(symbols)
        self._validator = TickValidator(config, share, stored.places, symbols.id_of)
        for name in symbols.names:
            if name not in stored.places and symbols.state["offset"][symbols.ids[name]] < 0:
                self._validator.quota.give(name, "watched")  # In format 1, from a warm-up.
        for name in config.portfolios.books:
            if share.home_of(name) == self.index and symbols.is_new(name):
                symbols.add_portfolio(PortfolioMonitor(name, config))
                self._from_settings.append(name)
        for name, open_alerts in ledger.quarantined.items():
            time = next(parse_time(x.time) for x in open_alerts if x.kind == "symbol_halted")
            self._opening.add(alerts=list(resumption(open_alerts, symbols.view(name), time)))
        for name in symbols.watched if config.limits else ():  # A limit may be new.
            self._opening.add(alerts=symbols.check_limits(name))
        rejected = sum(symbols.rejected.values(), Counter[Reason](ledger.counters.rejected))
        used = symbols.state["used"][: len(symbols.names)].sum(axis=0).tolist()
        self.totals = Counters(self.offset, *used, dict(rejected))  # type: ignore[call-arg]

    @property
    def offset(self) -> int:
        """Of the last message applied, or the last offset skipped."""
        return self._ledger.counters.offset

    @property
    def latest_stamp(self) -> int:
        return self._ledger.latest_stamp

    def take_opening(self) -> Outputs:
        """The messages about a change of settings or the end of a quarantine. Given once."""
        opening, self._opening = self._opening, Outputs()
        opening.alerts[:] = map(self._symbols.triage(), opening.alerts)
        return opening

    def audit_settings(self, now: int) -> None:
        """Enter the positions that this start has taken from the settings in the audit trail."""
        files = {"files": dict(self._symbols.config.portfolios.sources)}
        for k, name in enumerate(self._from_settings):
            key = now, self.index, -1, k
            self.trail.unwritten.append(AuditEvent(key, "settings", "positions", name, files))
        self._from_settings = []

    def apply(self, messages: Batch | Iterable[Message]) -> Outputs:
        """Run messages through their symbols. A bad line is rejected, and its neighbours kept."""
        batch = (messages if isinstance(messages, Batch) else Batch.of(messages)).after(self.offset)
        parts = list(self._apply_in_parts(batch))
        if len(parts) == 1:
            return parts[0]
        outputs = Outputs()
        for part in parts:
            outputs.join(part)
        return outputs

    def _apply_in_parts(self, batch: Batch) -> Iterator[Outputs]:
        """A silence concerns every symbol, so the batch is cut wherever one may start or end."""
        while batch.bodies:
            if (ends := self._symbols.handling.next_end()) <= batch.received[0]:
                outputs = Outputs(triage=self._symbols.triage)
                self._handler.pass_time(batch.received.item(0), outputs)
                yield outputs
                continue
            cuts = (i for i, body in enumerate(batch.bodies) if is_handling(body))
            stop = next(cuts, len(batch.bodies))
            if ends < AFTER_ALL and len(later := np.flatnonzero(batch.received[:stop] >= ends)):
                stop = later.item(0)
            part, batch = batch.part(slice(stop or 1)), batch.part(slice(stop or 1, None))
            yield self._route(part) if stop else self._handle(part)

    def _route(self, batch: Batch) -> Outputs:
        invalid = list[Rejection]()
        lines = Lines(batch, self.index, invalid)
        router = Router(self._symbols, lines, self._validator.validate(lines, invalid))
        router.run()
        outputs, uncounted = router.outputs, invalid + router.refused
        outputs.rejections += uncounted
        outputs.rejections.sort(key=lambda rejection: (rejection.offset, rejection.line))
        self._refusals.extend(x for x in outputs.rejections if x.text.startswith(OPENING))
        self.totals = self.totals.using(*router.used.tolist())
        self._count(batch, outputs, uncounted, router.audited)
        return outputs

    def _handle(self, batch: Batch) -> Outputs:
        """Its one message acknowledges alarms, or starts or ends a silence."""
        outputs, sent = (
            Outputs(triage=self._symbols.triage),
            (batch.received.item(0), batch.roles[0]),
        )
        line = Line(self.index, batch.offsets.item(0), 1, batch.bodies[0], *sent)
        self._count(batch, outputs, outputs.rejections, self._handler.apply(line, outputs))
        return outputs

    def _count(
        self, batch: Batch, outputs: Outputs, uncounted: list[Rejection], audited: list[AuditEvent]
    ) -> None:
        """`uncounted` are the rejections that no symbol has counted."""
        ledger = self._ledger
        ledger.counters = ledger.counters.count(batch.offsets.item(-1), uncounted)
        ledger.latest_stamp = max(ledger.latest_stamp, int(batch.stamps.max()))
        self.totals = self.totals.count(self.offset, outputs.rejections)
        if self._symbols.log:
            self.trail.unwritten += audited

    def feed(self, symbol: str, ticks: Ticks, score_from: int) -> Step:
        """Run one symbol's ticks from a file, by the path that `apply` takes once it has decoded.

        Bars before `score_from` train the models, but are not scored and raise no alert.
        """
        symbols = self._symbols
        symbols.watch(symbol)
        ids, starts, stops = np.array([[symbols.ids[symbol]], [0], [len(ticks.time)]])
        step = symbols.feed(ids, starts, stops, ticks, Outputs(), score_from)
        for error in step.failures.values():
            raise error
        return step

    def warm_up(
        self, symbol: str, blocks: Iterable[Ticks], outputs: Outputs, *, is_index: bool = False
    ) -> None:
        """Train a symbol that has no state yet, scoring nothing, and give its standing forecast."""
        symbols = self._symbols
        if self._share.home_of(symbol) != self.index or not symbols.is_new(symbol):
            return
        if not self._validator.quota.admit(symbol, Kind.PRICE):
            why = self._validator.no_room(symbol)
            raise TailgaugeError(f"The warm-up has too many symbols. {why}")
        row, risk = symbols.watch(symbol), list[Risk]()
        for ticks in _with_a_last_stretch(blocks, symbols.config.timetable(symbol)):
            risk = list(self.feed(symbol, ticks, AFTER_ALL).risk(slice(-1, None))) or risk
            if symbols.log and is_index:
                symbols.log.forget_prices(symbol)
            if symbols.log and len(symbols.log.archives[symbol].entries) >= SYMBOL_REACH:
                symbols.snapshot(symbol, seals=True)
        if is_index:
            symbols.table.bars.forget_price(row)
            symbols.publisher.forget_prices(symbols.ids[symbol])
            if symbols.log:
                symbols.snapshot(symbol, seals=True)
        outputs.add(risk, list(map(symbols.triage(), symbols.check_limits(symbol))))
        outputs.forwarded += symbols.publisher.introduce(symbols.ids[symbol])

    def skip_to(self, offset: int) -> None:
        """Pass over the offsets up to this one, at which the log has no message to give."""
        self._ledger.counters = self._ledger.counters.count(max(offset, self.offset), [])

    def checkpoint(self, *, is_final: bool = False) -> Iterator[Checkpoint]:
        """If it `is_final`, every symbol gets a snapshot, so the next start redoes no bar."""
        self._handler.forget_ended()
        return self._checkpointer.checkpoint(is_final=is_final)

    def history(self, name: str, first: int, last: int) -> History:
        """The entries of the bars that start from `first` to `last`."""
        return self._log.history(name, first, last) if name in self._log.archives else ()

    def suspect_from(self, name: str) -> int:
        """The bar from which its figures are suspect, or AFTER_ALL."""
        if portfolio := self._symbols.portfolios.get(name):
            return portfolio.suspect_from
        return AFTER_ALL if (bar := self._symbols.table.suspect_from(name)) is None else bar

    def corrections(self, name: str | None = None) -> dict[str, list[AuditEntry]]:
        """The corrections of this name, or of all that have had any."""
        archives = self._log.archives
        names = archives.keys() if name is None else archives.keys() & {name}
        return {name: list(archives[name].audit) for name in names if archives[name].audit}

    def refusal(self, correction_id: str) -> Rejection | None:
        """Why this correction was refused, if it was, and lately."""
        return next((x for x in self._refusals if is_of(x, correction_id)), None)

    def retired(self) -> set[str]:
        return set(self._symbols.retired)

    def clocks(self) -> list[SymbolClock]:
        table, quarantined = self._symbols.table, self._symbols.quarantined
        return table.clocks([symbol for symbol in table.rows if symbol not in quarantined])

    def portfolios(self, *, with_news: bool = False) -> dict[str, PortfolioView]:
        """Those `with_news` may have to call a symbol. Each is given once for its news."""
        views = {}
        for name, portfolio in self._symbols.portfolios.items():
            if name not in self._symbols.quarantined and (portfolio.has_news or not with_news):
                views[name] = portfolio.view()._replace(board=self._symbols.board)
                portfolio.has_news &= not with_news
        return views

    def latest_prices(self) -> LatestPrices:
        return self._symbols.latest_prices()

    def instruments(self, symbols: Collection[str]) -> dict[str, Instrument]:
        """What its portfolios say of these symbols."""
        held = (portfolio.schedule.present for portfolio in self._symbols.portfolios.values())
        return {
            s: x for each in held for s, x in (each.sold | each.instruments).items() if s in symbols
        }

    def show_prices(self, board: PriceBoard) -> None:
        self._symbols.board = board

    def closes_of(self, symbol: str) -> Delivery | None:
        """What a portfolio would be sent if it took the symbol up now."""
        is_watched = symbol in self._symbols.table.rows
        return self._symbols.publisher.history(self._symbols.ids[symbol]) if is_watched else None

    def names(self) -> list[str]:
        """The symbols and portfolios that it watches, in the order in which they came."""
        return list(self._symbols.watched)

    def count(self) -> int:
        return len(self._symbols.watched)

    def has_portfolios(self) -> bool:
        return bool(self._symbols.portfolios)

    def is_portfolio(self, name: str) -> bool:
        return name in self._symbols.portfolios

    def pending(self) -> list[PendingRequest]:
        return [each for some in list(self._symbols.table.pending.values()) for each in some]

    def firing(self, names: Iterable[str] | None = None) -> list[Alert]:
        """The open alerts of these names, or of all."""
        own = self._symbols.firing(self.names() if names is None else names)
        return list(map(self._symbols.triage().standing, own))

    def handling(self) -> Handling:
        return self._symbols.handling

    def silences(self) -> tuple[Silence, ...]:
        return self._symbols.handling.silences

    def table_views(self, names: list[str], *, with_scores: bool = True) -> Iterator[TableView]:
        return self._symbols.table_views(names, with_scores=with_scores)

    def views(self) -> list[SymbolView]:
        names, views = self.names(), dict[str, SymbolView]()
        for table in self.table_views(names):
            views |= {name: SymbolView(table, k) for k, name in enumerate(table.symbols)}
        return [views[name] for name in names if name in views]

    def view(self, name: str) -> SymbolView | None:
        """Unlike those of `views`, it has the history."""
        return self._symbols.view(name)


def _check_partitions(stored: int, present: int) -> None:
    if stored != present:
        raise TailgaugeError(
            f"The stored state was built on {stored} partitions, and there are now {present}, "
            f"which would part symbols from their state. Kafka cannot take partitions away, so "
            f"{AFRESH}."
        )


def _with_a_last_stretch(blocks: Iterable[Ticks], timetable: Timetable) -> Iterator[Ticks]:
    """Cut each block before its last bars, where a snapshot lets those be corrected."""
    for ticks in blocks:
        starts = np.flatnonzero(np.diff(timetable.bars_of(ticks.time))) + 1
        cuts = [starts[-SYMBOL_REACH - 2]] if len(starts) > 2 * SYMBOL_REACH else []
        yield from map(Ticks, *(np.split(column, cuts) for column in ticks))
