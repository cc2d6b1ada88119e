"""Correct a symbol: run it again from a snapshot, on its entries with the changes made."""

import math

import msgspec
import numpy as np
from msgspec.structs import replace

from streams.core.alarms.breaches import column_key
from streams.core.alarms.evaluator import StoredAlarms
from streams.core.alarms.prices import suspects
from streams.core.bars.builder import last_close_of, with_last_close
from streams.core.bars.splits import Splits
from streams.core.config import Config
from streams.core.corrections import alerts
from streams.core.corrections.closes import Bounds, Edit, RefusedCorrectionError
from streams.core.corrections.rerun import rerun, rewrite_log, runs_of
from streams.core.ingest.corrections import Correction, decode_correction, unknown_symbol
from streams.core.ingest.lines import Line
from streams.core.ingest.ticks import NO_TICKS, TickBlock
from streams.core.messages import Alert, Outputs
from streams.core.portfolio.close_publisher import closes_after
from streams.core.portfolio.records import Closes, InputRecord
from streams.core.state.bar_log import BarLog
from streams.core.state.codec import pack, unpack
from streams.core.state.entries import Entries, bars_of, with_columns
from streams.core.state.recompute import redo_bars
from streams.core.state.schema import AuditEntry, StoredSymbol
from streams.core.symbols import Symbols
from streams.core.table import StoredRow
from streams.core.times import AFTER_ALL, BEFORE_ALL, parse_time
from streams.errors import DamagedStateError


def correct_symbol(symbols: Symbols, name: str, line: Line, outputs: Outputs) -> list[AuditEntry]:
    """Give the changes that were made. After a RefusedCorrectionError, nothing has changed."""
    try:
        correction = decode_correction(line.text)
    except ValueError as error:
        raise RefusedCorrectionError(f"This correction cannot be used: {error}.") from None
    if symbols.log is None:
        raise RefusedCorrectionError(
            "Only `tailgauge serve` keeps the bars that a correction needs."
        )
    if name in symbols.portfolios:
        raise RefusedCorrectionError(
            f"{name} is a portfolio. Correct its symbols, and it will follow."
        )
    if name in symbols.retired:
        raise RefusedCorrectionError(
            f"{name} has been retired, and has no bars. Send its tape with `tailgauge publish`."
        )
    if name not in symbols.table.rows:
        raise RefusedCorrectionError(unknown_symbol(name))
    if any(entry.id == correction.id for entry in symbols.log.archives[name].audit):
        return []
    try:
        corrected = _Corrected(symbols, symbols.log, name, correction, line.received)
    except DamagedStateError as error:
        raise RefusedCorrectionError(str(error)) from None
    corrected.install(outputs)
    return [entry for entry in symbols.log.archives[name].audit if entry.id == correction.id]


class _Corrected:
    """A symbol as the right prices would have left it."""

    def __init__(
        self, symbols: Symbols, log: BarLog, name: str, correction: Correction, received: int
    ) -> None:
        self._symbols, self._log, self._name, config = symbols, log, name, symbols.config
        bars, runs = symbols.table.bars, runs_of(log, name)
        self._row = row = symbols.table.rows[name]
        suspect: dict[int, float | None] = {
            bar: None for bar, _ in _accepted(log.archives[name].audit)
        }
        suspect |= {bar: x.value for bar, x in suspects(symbols.firing([name])).items()}
        open_from = bars.marks["open_from"].item(row)
        bounds = Bounds(config.timetable(name), runs[0].start.last, open_from, suspect)
        self._edit = edit = Edit(name, [run.entries for run in runs], bounds, bars.splits(row))
        edit.make(correction, received)
        first = max(k for k, run in enumerate(runs) if run.start.last < edit.first)
        self._runs, self._start = runs[first:], log.load(name, runs[first].start.serial)
        assert self._start.state.row is not None
        close = last_close_of(unpack(self._start.state.row.bars))
        edit.remeasure(first, close, is_log=config.returns == "log")
        self._parts, self._answers = edit.parts[first:], symbols.answers(name)
        start = self._start.state, self._start.setup
        self._done = rerun(symbols, name, self._runs, start, self._redo)

    def install(self, outputs: Outputs) -> None:
        symbols, name, row, table = self._symbols, self._name, self._row, self._symbols.table
        present, redone, splits = symbols.save(name), self._done[-1].state, table.bars.splits(row)
        assert present.row is not None
        assert redone.row is not None
        occasion = f"correction-{present.closes.corrections + 1}"
        alarms, news = self._alarms(present.row, redone.row, splits, occasion)
        state = self._joined(present, redone, alarms)
        with table.lock:
            symbols.restore(name, state, self._done[-1].setup, (), outputs)
            symbols.restore_answers(name, self._answers, with_standing=False)
            table.bars.put_fed_splits(row, [*table.bars.fed_splits(row), *self._edit.new_splits])
        # The open bar's price may be beyond the new forecasts.
        crossed = list(table.feed(TickBlock.of(row, NO_TICKS)).raised.alerts())
        self._log.archives[name].audit += self._edit.audit
        rewrite_log(symbols, name, self._runs[0].start, self._done)

        were, are = alerts.breaches_of(self._runs), alerts.breaches_of(self._done)
        restated = sum(
            np.count_nonzero(x.entries["is_restated"] & (x.entries["bar"] >= self._edit.first))
            for x in self._done
        )
        counts = len(were - are), len(are - were)
        told = alerts.correction_alert(name, self._edit.audit, int(restated), counts, occasion)
        withdrawn = alerts.of_breaches(name, were - are, "withdrawn", symbols.config, occasion)
        risk = table.follow_up(row, list(range(len(symbols.config.models))), occasion)
        outputs.add(risk, [told, *withdrawn, *news, *crossed])
        outputs.corrected.add(name)
        outputs.forwarded += self._tell_portfolios()

    def _redo(self, spare: Symbols, k: int) -> tuple[Entries, list[msgspec.Raw]]:
        entries, name, answers = self._parts[k], self._name, None
        if self._runs[k].end is None:
            answers = self._answers
        elif spare.table.has_answers:  # As they stood when that segment was sealed.
            sealed, was = self._log.load(name, self._runs[k].end or 0), Symbols(spare.config)
            was.restore(name, sealed.state, sealed.setup, (), Outputs())
            answers = was.answers(name)
        given = {name: answers} if answers else {}
        redone = redo_bars(spare, {name: entries}, given, keeps_forecasts=False)
        if answers:
            spare.restore_answers(name, answers, with_standing=False)
        return entries if redone is None else redone, []

    def _joined(
        self, present: StoredSymbol, redone: StoredSymbol, alarms: StoredAlarms
    ) -> StoredSymbol:
        """The open bars, the counters and the portfolios are as they were."""
        assert present.row is not None
        assert redone.row is not None
        bars = with_last_close(unpack(present.row.bars), *last_close_of(unpack(redone.row.bars)))
        models = replace(redone.row.models, changes=present.row.models.changes)
        corrections = present.closes.corrections + 1
        closes = replace(
            present.closes,
            closes=redone.closes.closes,
            forgotten=redone.closes.forgotten,
            corrections=corrections,
        )
        row = replace(redone.row, bars=pack(bars), models=models, alarms=alarms)
        return replace(present, row=row, closes=closes)

    def _alarms(
        self, present: StoredRow, redone: StoredRow, splits: Splits, occasion: str
    ) -> tuple[StoredAlarms, list[Alert]]:
        """The feed's alarms and the batched models' do not follow from closes, so they stay."""
        config, time = self._symbols.config, redone.last_bar.time if redone.last_bar else BEFORE_ALL
        batched = {model.label for model in config.models if model.is_batched}

        def is_of_closes(alert: Alert) -> bool:
            is_health = alert.kind == "model_failing" and alert.model in batched
            return alert.kind not in ("breach", "stale_feed", "bad_price") and not is_health

        before, after = (list(filter(is_of_closes, x.alarms.firing)) for x in (present, redone))
        accepted = _accepted([*self._log.archives[self._name].audit, *self._edit.audit])
        settled = [x for bar, x in suspects(after).items() if (bar, x.value) in accepted]
        after = [alert for alert in after if alert not in settled]
        time = max([time, *(parse_time(alert.time) for alert in before)])
        firing, news = alerts.reconcile(before, after, time, occasion)
        # By this factor, the correction changes the open bar's ratio to the last close.
        moved = _worth(present, splits) / _worth(redone, self._edit.splits)
        moved *= _factor(present, self._edit.splits) / _factor(present, splits)
        muted = dict(present.alarms.muted)
        for alert in (x for x in present.alarms.firing if not is_of_closes(x)):
            if alert.kind != "breach" or _still_crosses(alert, moved, redone, config):
                firing.append(alert)
            else:
                news.append(alerts.end(alert, time, occasion))
                muted[column_key(alert.model, alert.level)] = parse_time(alert.time)
        health = redone.alarms.health | {label: present.alarms.health[label] for label in batched}
        return replace(present.alarms, health=health, firing=firing, muted=muted), news

    def _tell_portfolios(self) -> list[InputRecord]:
        """They are sent the open bars too, in case they have been given those early."""
        symbols, edit = self._symbols, self._edit
        entries = np.concatenate([with_columns(run.entries, 0) for run in self._done])
        closes = Closes(**unpack(self._start.state.closes.closes))
        if len(entries):  # A retired symbol may have come back with bars that it had before.
            closes = closes.part(closes.time < entries["bar"][0])
        closes = closes.joined(
            closes_after(closes, bars_of(entries, np.zeros(len(entries), np.int64)))
        )
        still_open = symbols.table.bars.still_open(self._row, self._name, AFTER_ALL)
        after, through = closes.part(closes.time < edit.first).last, max([closes.last, *edit.bars])
        restated = closes.part(closes.time >= edit.first).joined(closes_after(closes, still_open))
        return symbols.publisher.restate(
            symbols.ids[self._name], restated, after, through, edit.bars
        )


def _accepted(audit: list[AuditEntry]) -> set[tuple[int, float | None]]:
    """The bar and price of each close that a person has accepted."""
    return {(entry.time, entry.new_price) for entry in audit if entry.is_acceptance}


def _worth(row: StoredRow, splits: Splits) -> float:
    close, closed_at = last_close_of(unpack(row.bars))
    return close * splits.factors(np.array([closed_at])).item()


def _factor(row: StoredRow, splits: Splits) -> float:
    """That of the splits at the latest price."""
    return splits.factors(np.array([row.alarms.feed.priced])).item()


def _still_crosses(provisional: Alert, moved: float, row: StoredRow, config: Config) -> bool:
    """Whether the price that raised it is beyond the new VaR. `moved` scales its growth."""
    change, columns = -(provisional.value or 0.0), config.columns
    change = change + math.log(moved) if config.returns == "log" else (1.0 + change) * moved - 1.0
    cells = list(zip(columns.every_label, columns.every_level, strict=True))
    column = cells.index((provisional.model or "", provisional.level or 0.0))
    return bool(change < -unpack(row.models.backtests)["standing"][column, 0])
