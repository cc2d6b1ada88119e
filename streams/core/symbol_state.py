"""All that a partition keeps under one name, a symbol's or a portfolio's, and how it is fed."""

from collections.abc import Iterable
from contextlib import suppress

import msgspec
import numpy as np

from streams.core.alarms.alarm import retirement
from streams.core.bars.builder import Fate
from streams.core.bars.splits import Split
from streams.core.config import Config
from streams.core.ingest.answers import decode_answer
from streams.core.ingest.conflation import Zone
from streams.core.ingest.lines import Line, Run
from streams.core.ingest.reports import decode_report
from streams.core.ingest.ticks import Kind, Ticks
from streams.core.messages import Alert, Outputs, Rejection, Risk
from streams.core.portfolio import records
from streams.core.portfolio.book import PortfolioMonitor, PortfolioState
from streams.core.portfolio.close_publisher import ClosePublisher, PublisherState
from streams.core.portfolio.positions import EXAMPLE, decode_positions
from streams.core.quarantine import halted_view, quarantine_alert
from streams.core.state.counters import Counters
from streams.core.symbol import SymbolMonitor, SymbolState, SymbolView
from streams.core.times import AFTER_ALL, BEFORE_ALL, format_time
from streams.errors import TailgaugeError

_TICKS = (Kind.PRICE, Kind.CLOCK, Kind.CLOSE_THROUGH)
_LATE_SPLIT = (
    "A bar after this split has closed, and its return stands. Send a split before its first close."
)
AFRESH = "start afresh with another --state or --topic-prefix, and --warm-up"


class ResidentState(msgspec.Struct):
    terms: dict[str, str]
    ledger: Counters
    state: SymbolState | None
    book: PortfolioState | None
    relay: PublisherState
    is_retired: bool


class Resident:
    """Its ledger outlives retirement, so that nothing is applied twice."""

    def __init__(self, symbol: str, config: Config) -> None:
        self.symbol, self._config, self.ledger = symbol, config, Counters()
        self._monitor: SymbolMonitor | None = None
        self._book = PortfolioMonitor(symbol, config) if symbol in config.portfolios.books else None
        portfolios = config.portfolios
        self._relay = ClosePublisher(
            symbol, portfolios.options.window, portfolios.holders_of(symbol)
        )
        self._is_retired = False
        self._halted: SymbolView | None = None

    @property
    def is_halted(self) -> bool:
        return self._halted is not None

    @property
    def is_new(self) -> bool:
        """Whether no more than a portfolio's call has come for it."""
        return not (self._monitor or self._book or self._is_retired)

    def view(self) -> SymbolView | None:
        watched = self._monitor or self._book
        return watched.view() if watched else self._halted

    def zone(self) -> Zone:
        return self._monitor.zone() if self._monitor else Zone()

    def feed(self, run: Run, outputs: Outputs) -> None:
        known = len(outputs.rejections)
        if run.prices is not None:
            self._feed_ticks(run, outputs)
        else:
            start, (times, ratios, kinds) = 0, (column.tolist() for column in run.ticks)
            for i, kind in enumerate(kinds):
                if kind in _TICKS:
                    continue
                self._feed_ticks(run.part(start, i), outputs)
                start, line = i + 1, run.line(i)
                try:
                    self._feed_record(times[i], ratios[i], kind, line, outputs)
                except ValueError as error:
                    outputs.rejections.append(line.unusable(str(error)))
            self._feed_ticks(run.part(start), outputs)
        self._advance_book(outputs)
        self.ledger = self.ledger.count(run.offset, outputs.rejections[known:])

    def halt(self, before: SymbolView | None, time: int, cause: str) -> Alert:
        """`before` is how it stood before the error."""
        alert = quarantine_alert(self.symbol, time, cause)
        before = before or SymbolMonitor(self.symbol, self._config).view()
        self._halted = halted_view(before, alert, before.trail.var.shape[1])
        self._monitor = self._book = None
        return alert

    def feed_halted(self, run: Run, outputs: Outputs) -> tuple[list[Line], Run]:
        """Give the lines that it refuses, and those from its retirement on.

        Calls are still answered, so that a portfolio goes on without it.
        """
        refused: list[Line] = []
        for i, (kind, line) in enumerate(zip(run.ticks.kind.tolist(), run.lines(), strict=True)):
            if kind == Kind.RETIRE:
                return refused, run.part(i)
            with suppress(ValueError):
                if kind == Kind.RELAYED:
                    if isinstance(call := self._relayed(line), records.Call):
                        outputs.forwarded.extend(self._relay.answer(call, None))
                    continue
            refused.append(line)
        return refused, run.part(0, 0)

    def warm_up(self, blocks: Iterable[Ticks], outputs: Outputs, *, is_index: bool) -> None:
        """Train it, scoring nothing, and give its standing forecast."""
        monitor, risk = self._watched(), list[Risk]()
        for ticks in blocks:
            step = monitor.feed(ticks, score_from=AFTER_ALL)
            self._relay.note(step.bars, is_history=True)
            risk = step.risk(max(len(step.time) - 1, 0)) or risk
        if is_index:
            monitor.bars.forget_price()
            self._relay.forget_prices()
        outputs.risk.extend(risk)
        outputs.forwarded.extend(self._relay.introduce())

    def save(self) -> ResidentState:
        state, book = (own.save() if own else None for own in (self._monitor, self._book))
        kept = (self._relay.save(), self._is_retired)
        return ResidentState(self._terms(), self.ledger, state, book, *kept)  # type: ignore[arg-type]

    def restore(self, record: ResidentState, outputs: Outputs) -> list[str]:
        """Give each change of model in words. What follows from it is added to `outputs`."""
        if self._book and record.state:
            raise TailgaugeError(
                f"The portfolio {self.symbol} has the name of a stored symbol. Rename it."
            )
        self.ledger, self._is_retired = record.ledger, record.is_retired
        if record.book or record.is_retired:
            self._book = (
                PortfolioMonitor(self.symbol, self._config, record.book.agenda.held)
                if record.book
                else None
            )
        for term, now in self._terms().items() if record.state or record.book else ():
            if record.terms.get(term) != now:
                flag = f" (--bar {record.terms[term]})" if term == "bar" else ""
                raise TailgaugeError(
                    f"The stored state of {self.symbol} was built with {term} = "
                    f"{record.terms.get(term)}, and this run has {now}. Go back to that "
                    f"value{flag}, or {AFRESH}."
                )
        self._relay.restore(record.relay)
        if self._book and record.book:
            self._book.restore(record.book)
        if not (change := record.state and self._watched().restore(record.state, outputs)):
            return []
        return [
            *(f"{label} as it was stored is set aside" for label in change.left),
            *(f"{label} starts from the stored returns" for label in change.joined),
        ]

    def _terms(self) -> dict[str, str]:
        return (self._config.for_portfolios() if self._book else self._config).terms(self.symbol)

    def _watched(self) -> SymbolMonitor:
        if self._monitor is None:
            self._monitor, self._is_retired = SymbolMonitor(self.symbol, self._config), False
        return self._monitor

    def _feed_ticks(self, run: Run, outputs: Outputs) -> None:
        if self._book:
            why = f"{self.symbol} is a portfolio, and has no price of its own. Rename one of them."
            outputs.rejections.extend(line.rejected("malformed", why) for line in run.lines())
            return
        if self._is_retired:  # Only a price brings it back.
            run = run.part([*run.ticks.kind.tolist(), Kind.PRICE].index(Kind.PRICE))
        if not len(run.places):
            return
        monitor, ticks = self._watched(), run.ticks
        before, step, after = monitor.bars.irregular, monitor.feed(ticks), monitor.bars.irregular
        accepted = ticks.kind.tolist().count(Kind.PRICE) if run.prices is None else run.prices
        if np.count_nonzero(step.fates):
            for i in np.flatnonzero(step.fates).tolist():
                tick = ticks.time.item(i), ticks.price.item(i)
                outputs.rejections.append(_refusal(step.fates[i], *tick, run.line(i)))
                accepted -= 1
        outputs.risk.extend(step.risk())
        outputs.alerts.extend(step.alerts)
        outputs.forwarded.extend(self._relay.note(step.bars))
        self.ledger = self.ledger.using(accepted, after[0] - before[0], after[1] - before[1])

    def _feed_record(
        self, time: int, ratio: float, kind: int, line: Line, outputs: Outputs
    ) -> None:
        if kind == Kind.RELAYED:
            self._feed_relayed(self._relayed(line), outputs)
            return
        self._advance_book(outputs)
        if kind == Kind.POSITIONS:
            self._hold(line, outputs)
        elif kind == Kind.RETIRE:
            if view := self.view():
                clock = self._monitor.bars.clock if self._monitor else BEFORE_ALL
                outputs.alerts.extend(retirement(self.symbol, view.firing, clock))
            self._monitor, self._book, self._halted, self._is_retired = None, None, None, True
        elif self._book:
            raise ValueError(f"{self.symbol} is a portfolio")
        elif kind == Kind.SPLIT:
            if not self._watched().bars.add_split(Split(time, ratio)):
                outputs.rejections.append(line.rejected("late", _LATE_SPLIT))
        elif self.is_new:
            raise ValueError("its symbol has had no tick")
        elif self._monitor is None:
            return  # It has been retired, and a host wrote this before it knew.
        elif kind == Kind.REPORT:
            outputs.alerts.extend(self._monitor.hear(decode_report(line.text)))
        else:
            risk, alerts = self._monitor.accept(decode_answer(line.text))
            outputs.risk.extend(risk)
            outputs.alerts.extend(alerts)

    def _hold(self, line: Line, outputs: Outputs) -> None:
        try:
            positions = decode_positions(line.text)
            if self._monitor:
                raise ValueError(f"{self.symbol} is a symbol with prices, and no portfolio")
            self._config.check_bars_agree(positions.sizes)
            if self._book:
                self._book.hold(positions, line.received)
        except ValueError as error:
            why = f"These positions cannot be used: {error}. Write them as {EXAMPLE}."
            outputs.rejections.append(line.rejected("malformed", why))
            return
        self._book, self._is_retired = (
            self._book or PortfolioMonitor(self.symbol, self._config, positions),
            False,
        )
        outputs.forwarded.extend(self._book.calls())
        self._advance_book(outputs)

    def _relayed(self, line: Line) -> records.Call | records.Delivery:
        return records.decode(line.text, line.received + self._config.bar)

    def _feed_relayed(self, content: records.Call | records.Delivery, outputs: Outputs) -> None:
        if isinstance(content, records.Call):
            through, monitor = content.through, self._monitor
            still_open = (
                monitor.bars.still_open(through) if monitor and through is not None else None
            )
            outputs.forwarded.extend(self._relay.answer(content, still_open))
            return
        # Closing bars once for a run of routine records gives what closing after each would.
        is_routine = self._book is not None and self._book.is_routine(content)
        if not is_routine:
            self._advance_book(outputs)
        if not (self._book and self._book.take(content)):
            outputs.forwarded.append(
                records.encode(content.of, records.Call(self.symbol, stop=True))
            )
        if not is_routine:
            self._advance_book(outputs)

    def _advance_book(self, outputs: Outputs) -> None:
        if self._book is None:
            return
        for closed in self._book.advance():
            outputs.risk.extend(closed.risk(self._book.score_from))
            outputs.alerts.extend(closed.step.alerts)
        risk, alerts = self._book.restate()
        outputs.risk.extend(risk)
        outputs.alerts.extend(alerts)


def _refusal(fate: int, time: int, price: float, line: Line) -> Rejection:
    if fate == Fate.LATE:
        why = (
            f"The bar that holds {format_time(time)} has closed. Send each symbol's ticks in time "
            "order, or raise grace."
        )
        return line.rejected("late", why)
    why = f"The price {price:g} gives no return. It must be from 1e-30 to 1e30."
    return line.rejected("bad_price", why)
