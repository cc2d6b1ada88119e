"""Give each line of a batch to the symbol or portfolio that it is for, in that one's own order.

Ticks go through the table for all the symbols at once. Any other record is applied singly, between
the ticks before and after it. So a batch is taken in turns, and one with only ticks takes one turn.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from forecasters.compiled import kernel
from forecasters.protocol import Flags, Floats, Ints
from streams.core import audit
from streams.core.bars.rules import ACCEPTED, OUT_OF_ORDER, Fate
from streams.core.bars.splits import Split
from streams.core.corrections.closes import RefusedCorrectionError
from streams.core.corrections.portfolio import restate_portfolio, start_leg_anew
from streams.core.corrections.symbol import correct_symbol
from streams.core.ingest.answers import decode_answer
from streams.core.ingest.batch import Lines
from streams.core.ingest.lines import Line
from streams.core.ingest.reports import decode_report
from streams.core.ingest.ticks import HIGHEST_PRICE, Kind, Ticks
from streams.core.messages import Outputs, Rejection
from streams.core.portfolio import records
from streams.core.portfolio.book import PortfolioMonitor
from streams.core.portfolio.inputs import FromChild, Held, Revalued
from streams.core.positions import wire
from streams.core.positions.positions import Positions
from streams.core.quarantine import REMEDY
from streams.core.symbols import Symbols
from streams.core.times import format_time
from streams.errors import UnreadableStateError

_LATE_SPLIT = (
    "A bar after this split has closed, and its return stands. Send a split before its first "
    "close, or restate the bars with `tailgauge correct SYMBOL TIME --split RATIO`."
)


class Router:
    """It routes one batch. `ids` has each line's symbol, or -1 for a line that was rejected."""

    def __init__(self, symbols: Symbols, lines: Lines, ids: Ints) -> None:
        self._symbols, self._lines, state = symbols, lines, symbols.state
        time, price, kind, ranges = lines.ticks
        grouped = _group(ids, lines.offsets, time, price, kind, state["offset"], state["row"])
        self._ids, self._bounds, self._last_offsets, self._is_plain, self._order, *ticks = grouped
        self._ticks = Ticks(*ticks, ranges[self._order] if len(ranges) else ranges)  # type: ignore[arg-type,call-arg]
        self.names = list(map(symbols.names.__getitem__, self._ids.tolist()))
        """The names that have lines, in the order of their first."""
        self.outputs = Outputs(self.names, symbols.triage)
        self.refused: list[Rejection] = []
        """The lines of quarantined symbols. Those keep no counts, so the partition must."""
        self.used = np.zeros(3, np.int64)
        """The accepted, repeated and out-of-order prices."""
        self.audited: list[audit.AuditEvent] = []
        self._restated: list[records.Delivery] = []
        """Corrected closes for one portfolio, which is run again once for all of a message's."""

    def run(self) -> None:
        starts, stops = self._bounds[:-1].copy(), self._bounds[1:].copy()
        runs = {k: self._runs(k) for k in (~self._is_plain).nonzero()[0].tolist()}
        while True:
            for k in list(runs):
                starts[k], stops[k] = next(runs[k], (0, 0))
                if stops[k] == 0:
                    del runs[k]
            if len(turn := (starts < stops).nonzero()[0]):
                self._feed(self._ids[turn], starts[turn], stops[turn])
            if not runs:
                break
            stops[:] = 0
        self._symbols.state["offset"][self._ids] = self._last_offsets

    def _feed(self, ids: Ints, starts: Ints, stops: Ints) -> None:
        symbols, outputs = self._symbols, self.outputs
        names = list(map(symbols.names.__getitem__, ids.tolist()))
        try:
            step = symbols.feed(ids, starts, stops, self._ticks, outputs)
        except MemoryError:
            raise
        except Exception as error:  # No one row is to blame, and any may be half changed.
            for name, start, stop in zip(names, starts.tolist(), stops.tolist(), strict=True):
                self._quarantine(name, range(start, stop), error)
            return
        outputs.add(step.risk(), step.raised.alerts())
        outputs.repeating_weekends += step.repeating_weekends()
        used, fates = step.built.tallies[:, ACCEPTED : OUT_OF_ORDER + 1], step.built.fates
        for row, failure in step.failures.items():
            k = names.index(step.symbols[row])
            used[k], fates[starts[k] : stops[k]] = 0, Fate.USED
            self._quarantine(names[k], range(starts[k], stops[k]), failure)
        symbols.state["used"][ids] += used
        self.used += used.sum(axis=0)
        for name, accepted in zip(names, used[:, ACCEPTED].tolist(), strict=True):
            outputs.accepted[name] = outputs.accepted.get(name, 0) + accepted
        for i in fates.nonzero()[0].tolist():
            name, (time, price, _) = names[starts.searchsorted(i, "right") - 1], self._tick(i)
            self._reject(name, _unused(fates[i], time, price, self._line(i)))

    def _runs(self, k: int) -> Iterator[tuple[int, int]]:
        """Apply one name's records. Pause at each run of ticks, and give its start and stop."""
        symbols, name, (i, end) = self._symbols, self.names[k], self._bounds[k : k + 2].tolist()
        while i < end:
            stop = i
            try:
                if self._takes_tick(name, i):
                    symbols.watch(name)
                    while stop < end and self._ticks.kind.item(stop) <= Kind.CLOSE_THROUGH:
                        stop += 1
                else:
                    self._apply(name, i)
                    if self._restated and not (i + 1 < end and self._is_restated_too(i + 1)):
                        restated, self._restated = self._restated, []
                        restate_portfolio(symbols, name, restated, self.outputs)
                    if i + 1 == end and name not in symbols.quarantined:
                        symbols.settle(name, self.outputs)
                    symbols.unsaved.add(name)
            except (MemoryError, UnreadableStateError):
                raise
            except Exception as error:
                self._quarantine(name, range(i, i + 1), error)
            if stop > i:
                yield i, stop
            i = max(stop, i + 1)

    def _is_restated_too(self, i: int) -> bool:
        """Whether this line has corrected closes too, in the message of the one before it."""
        line = self._line(i)
        return line.offset == self._line(i - 1).offset and records.is_restatement(line.text)

    def _takes_tick(self, name: str, i: int) -> bool:
        symbols, kind = self._symbols, self._ticks.kind.item(i)
        if kind > Kind.CLOSE_THROUGH or name in symbols.quarantined or name in symbols.portfolios:
            return False
        return kind == Kind.PRICE or name not in symbols.retired  # Only a price brings it back.

    def _apply(self, name: str, i: int) -> None:
        """A line that is not for the table."""
        symbols, line, (time, ratio, kind) = self._symbols, self._line(i), self._tick(i)
        if name in symbols.quarantined and kind != Kind.RETIRE:
            with suppress(ValueError):
                if kind == Kind.RELAYED:  # Calls are answered, so that a portfolio can go on.
                    if isinstance(call := self._relayed(line), records.Call):
                        self.outputs.forwarded += symbols.publisher.answer(symbols.ids[name], call)
                    return
            self.refused.append(_halted(name, line))
        elif kind <= Kind.CLOSE_THROUGH:
            self.outputs.accepted.setdefault(name, 0)
            if name in symbols.portfolios and kind == Kind.CLOSE_THROUGH:
                symbols.settle(name, self.outputs)
                self.outputs.forwarded += symbols.portfolios[name].release(time)
            elif name in symbols.portfolios:
                why = f"{name} is a portfolio, and has no price of its own. Rename one of them."
                self._reject(name, line.rejected("malformed", why))
        else:
            try:
                self._apply_record(name, kind, Split(time, ratio), line)
            except ValueError as error:
                self._reject(name, line.unusable(str(error)))

    def _apply_record(self, name: str, kind: int, split: Split, line: Line) -> None:
        """A ValueError says why it cannot be used."""
        symbols, table = self._symbols, self._symbols.table
        if kind == Kind.RELAYED:
            self._apply_relayed(name, self._relayed(line))
            return
        if name not in symbols.quarantined:
            symbols.settle(name, self.outputs)
        if kind == Kind.POSITIONS:
            self._hold(name, line)
        elif kind == Kind.CORRECTION:
            try:
                if made := correct_symbol(symbols, name, line, self.outputs):
                    self.audited.append(audit.of_correction(line, name, made))
            except RefusedCorrectionError as refusal:
                self._reject(name, line.rejected(refusal.reason, str(refusal)))
        elif kind == Kind.RETIRE:
            if name not in symbols.retired:
                self.audited.append(audit.AuditEvent.of(line, "retirement", name))
            if portfolio := symbols.portfolios.get(name):
                self._tell_parents(portfolio.schedule.present, name, None, line)
                stop = records.Call(name, stop=True)  # It no longer speaks for its symbols.
                self.outputs.forwarded += (records.encode(x, stop) for x in portfolio.symbols)
            self.outputs.add(alerts=symbols.retire(name))
        elif name in symbols.portfolios:
            raise ValueError(f"{name} is a portfolio")
        elif kind == Kind.SPLIT:
            before = table.bars.fed_splits(row := symbols.watch(name))
            if not table.bars.add_split(row, split):
                self._reject(name, line.rejected("late", _LATE_SPLIT))
            elif table.bars.fed_splits(row) != before:
                self.audited.append(audit.of_split(line, name, split))
                symbols.announce_split(name, split.time, line.received, self.outputs)
        elif symbols.is_new(name):
            raise ValueError("its symbol has had no tick")
        elif name in symbols.retired:
            return  # A host wrote this before it knew.
        elif kind == Kind.REPORT:
            self.outputs.add(alerts=table.take_report(table.rows[name], decode_report(line.text)))
        else:
            table.accept(table.rows[name], decode_answer(line.text), self.outputs)

    def _hold(self, name: str, line: Line) -> None:
        symbols, portfolio = self._symbols, self._symbols.portfolios.get(name)
        known, was = symbols.config.portfolios, portfolio.schedule.present if portfolio else None
        try:
            sent = wire.decode(line.text, wire.PositionsLine)
            positions = wire.positions_of(sent, known, was, line.received)
            if name in symbols.table.rows:
                raise ValueError(f"{name} is a symbol with prices, and no portfolio")
            symbols.config.check_bars_agree(positions.symbols)
            if portfolio:
                portfolio.schedule.check_room()
            if was and was.parts:
                part = records.Part(name, positions, line.received, (line.offset, line.number))
                symbols.give(name, FromChild(part), self.outputs)
        except ValueError as error:
            why = f"These positions cannot be used: {error}. Write them as {wire.EXAMPLE}."
            self._reject(name, line.rejected("malformed", why))
            return
        own = was.parts.get(name, was) if was else None
        self.audited.append(audit.of_positions(line, name, own, positions))
        self._tell_parents(positions, name, positions, line)
        if not positions.symbols:  # Cash alone is only counted in its parents.
            return
        if not portfolio:
            portfolio = symbols.add_portfolio(PortfolioMonitor(name, symbols.config, positions))
            self.outputs.forwarded += portfolio.calls()
            for symbol in sorted(portfolio.listed):  # Its file, if it has one, says otherwise.
                call = records.Call(name, trade="bought" if symbol in positions.exposed else "sold")
                self.outputs.forwarded.append(records.encode(symbol, call))
        elif not (was and was.parts):
            symbols.give(name, Held(positions, line.received), self.outputs)

    def _tell_parents(self, held: Positions, name: str, now: Positions | None, line: Line) -> None:
        part = records.Part(name, now, line.received, (line.offset, line.number))
        self.outputs.forwarded += (records.encode(parent, part) for parent in held.parents)

    def _apply_relayed(self, name: str, content: records.Relayed) -> None:
        symbols, table, forwarded = self._symbols, self._symbols.table, self.outputs.forwarded
        if isinstance(content, records.Call):
            still_open = None
            if content.through is not None and name in table.rows:
                still_open = table.bars.still_open(table.rows[name], name, content.through)
            holders = symbols.publisher.holders
            forwarded += symbols.publisher.answer(symbols.ids[name], content, still_open)
            if symbols.publisher.holders is not holders:
                self.outputs.corrected.add(name)
            return
        if isinstance(content, records.Delivery):
            self._take_closes(name, content)
        elif not (portfolio := symbols.portfolios.get(name)):
            return
        elif isinstance(content, records.Revaluation):
            symbols.give(name, Revalued(content), self.outputs)
        elif portfolio.schedule.held.parts and content.place > portfolio.schedule.heard.get(
            content.of, (-1, 0)
        ):
            symbols.settle(name, self.outputs)
            symbols.give(name, FromChild(content), self.outputs)

    def _take_closes(self, name: str, content: records.Delivery) -> None:
        symbols, forwarded = self._symbols, self.outputs.forwarded
        portfolio = symbols.portfolios.get(name)
        if not (portfolio and portfolio.is_routine(content)):
            symbols.settle(name, self.outputs)
        known = portfolio.corrections.get(content.of, 0) if portfolio else 0
        if content.corrected is not None:
            self._restated += [content] if portfolio else []
        elif not (portfolio and portfolio.wants(content.of)):
            forwarded.append(records.encode(content.of, records.Call(name, stop=True)))
        elif content.corrections >= known:
            if content.corrections > known:
                start_leg_anew(portfolio, content, self.outputs)
            symbols.give(name, content, self.outputs)

    def _quarantine(self, name: str, lines: range, error: Exception) -> None:
        """Also refuse the `lines` that it was being given."""
        self._restated = []
        self.refused += (_halted(name, self._line(i)) for i in lines)
        time = self._line(lines[-1]).received
        self.outputs.add(alerts=[self._symbols.quarantine(name, time, error)])

    def _reject(self, name: str, rejection: Rejection) -> None:
        self.outputs.rejections.append(rejection)
        self._symbols.rejected[name][rejection.reason] += 1

    def _relayed(self, line: Line) -> records.Relayed:
        return records.decode(line.text, line.received + self._symbols.config.bar)

    def _line(self, i: int) -> Line:
        return self._lines.line(self._order.item(i))

    def _tick(self, i: int) -> tuple[int, float, int]:
        time, price, kind, _ = self._ticks
        return time.item(i), price.item(i), kind.item(i)


def _halted(name: str, line: Line) -> Rejection:
    return line.rejected("halted", f"{name} is halted. {REMEDY}")


def _unused(fate: int, time: int, price: float, line: Line) -> Rejection:
    if fate == Fate.LATE:
        why = (
            f"The bar that holds {format_time(time)} has closed. Send each symbol's ticks in time "
            "order, or raise grace."
        )
        return line.rejected("late", why)
    why = f"The price {price:g} gives no return. It must be from 1e-30 to 1e30."
    why += " A portfolio that holds the symbol is still valued at it." * (
        -HIGHEST_PRICE <= price <= 0
    )
    return line.rejected("bad_price", why)


@kernel
def _group(
    ids: Ints,
    offsets: Ints,
    time: Ints,
    price: Floats,
    kind: NDArray[np.uint8],
    applied: Ints,
    rows: Ints,
) -> tuple[Ints, Ints, Ints, Flags, Ints, Ints, Floats, NDArray[np.uint8]]:
    """Sort the lines by symbol, and leave out those that its state already reflects.

    For each symbol, give its id, where its lines start, its last offset, and whether it has a row
    and only ticks. Then give each line's index in the batch, and its time, price and kind.
    """
    most, place, count = min(len(ids), len(applied)), np.zeros(len(applied), np.int64), 0
    heard, last = np.empty(most, np.int64), np.empty(most, np.int64)
    bounds, is_plain = np.zeros(most + 2, np.int64), np.empty(most, np.bool_)
    for i, symbol in enumerate(ids):
        if symbol < 0:
            continue
        if place[symbol] == 0:
            heard[count], last[count], is_plain[count] = symbol, applied[symbol], rows[symbol] >= 0
            count += 1
            place[symbol] = count
        if offsets[i] > applied[symbol]:  # The offset check, which makes a redelivery harmless.
            k = place[symbol] - 1
            last[k], is_plain[k] = offsets[i], is_plain[k] and kind[i] <= Kind.CLOSE_THROUGH
            bounds[k + 2] += 1
    for k in range(count):
        bounds[k + 2] += bounds[k + 1]
    size = bounds[count + 1]
    order, times = np.empty(size, np.int64), np.empty(size, np.int64)
    prices, kinds = np.empty(size), np.empty(size, np.uint8)
    for i, symbol in enumerate(ids):
        if symbol >= 0 and offsets[i] > applied[symbol]:
            to = bounds[place[symbol]]
            order[to], times[to], prices[to], kinds[to] = i, time[i], price[i], kind[i]
            bounds[place[symbol]] += 1
    return (
        heard[:count],
        bounds[: count + 1],
        last[:count],
        is_plain[:count],
        order,
        times,
        prices,
        kinds,
    )
