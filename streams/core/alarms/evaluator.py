"""All the alarms of a table's symbols, and which of them are firing.

Breaches are found by a kernel. The other alarms are rare, so the arrays only pick out the symbols
that may have one, and Python then looks at each of those.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import msgspec
import numpy as np

from backtest.challengers import ChallengerWin
from backtest.drift import DriftChange
from backtest.running import AlarmChange
from forecasters.protocol import Floats, Ints
from forecasters.rows import Rows, spans_of
from streams.core.alarms.alarm import ended, reissued
from streams.core.alarms.breaches import BreachAlarms, BreachEvents, column_key
from streams.core.alarms.feed import FeedAlarms, FeedState
from streams.core.alarms.health import HealthAlarm, HealthState
from streams.core.alarms.limits import LimitAlarms, no_bands
from streams.core.alarms.prices import price_alerts, suspects
from streams.core.alarms.statistical import challenger_alert, statistical_alert
from streams.core.bars.builder import BuiltBars
from streams.core.bars.checks import FROZEN, JUMP, Checked
from streams.core.bars.rules import REJECTED
from streams.core.config import Config
from streams.core.ingest.ticks import TickBlock
from streams.core.messages import Alert
from streams.core.scoring.backtest_state import ScoredBlock
from streams.core.state.model_changes import ModelChange
from streams.core.times import AFTER_ALL, parse_time

_STATISTICAL = ("kupiec", "christoffersen", "traffic_light", "drift")
"""A model's stored backtest has these as firing. The others are judged afresh."""


class BlockAlerts(NamedTuple):
    breaches: BreachEvents | None
    others: list[Alert]

    def unordered(self) -> list[Alert]:
        return [*(self.breaches.alerts() if self.breaches else ()), *self.others]

    def alerts(self) -> Iterator[Alert]:
        """In time order. They are put into words only when this is iterated."""
        yield from in_time_order(self.unordered())


def in_time_order(alerts: Iterable[Alert]) -> list[Alert]:
    """Those of one time keep their order. A time may also be a row's number."""
    by_time: dict[str, list[Alert]] = defaultdict(list)
    for alert in alerts:
        by_time[alert.time].append(alert)
    times = sorted(by_time, key=lambda time: time.removesuffix("Z").zfill(12))
    return list(chain.from_iterable(map(by_time.__getitem__, times)))


class StoredAlarms(msgspec.Struct):
    feed: FeedState
    health: dict[str, HealthState]
    firing: list[Alert]
    is_live: bool
    muted: dict[str, int]


class SymbolAlarms:
    """One symbol's alarms, other than its breaches."""

    def __init__(self, symbol: str, config: Config) -> None:
        self.symbol = symbol
        self.feed = FeedAlarms(symbol)
        self.limits = LimitAlarms(symbol, config)
        self.health = {model.label: HealthAlarm(symbol, model.label) for model in config.models}
        self.firing: dict[str, Alert] = {}
        self.muted: dict[str, int] = {}
        """By model or by `column_key`, a bar whose provisional breach was withdrawn by a change of
        settings or a correction. Another in that bar would have the same id."""


class AlarmEvaluator:
    def __init__(self, config: Config) -> None:
        self._config, self.breaches = config, BreachAlarms(config)
        self.symbols: dict[int, SymbolAlarms] = {}
        self.unsaved: set[str] = set()
        """The symbols whose alarms, other than breaches, may have changed."""
        bands = no_bands(len(config.columns.tails) * bool(config.limits))
        self.state = Rows(
            is_live=False, is_stale=False, is_unsettled=False, bands=bands, suspect_from=AFTER_ALL
        )
        """A row `is_live` once a bar has closed since its warm-up. It `is_unsettled` while an alarm
        needs to see every bar. A forecast within its `bands` neither fires nor resolves a limit.
        Its figures are suspect from the bar `suspect_from` on."""

    def reset(self, row: int, symbol: str) -> None:
        self.state.reset(row)
        self.breaches.reset(row)
        self.symbols[row] = SymbolAlarms(symbol, self._config)
        self.update_firing(row, [])

    def evaluate(
        self,
        block: TickBlock,
        built: BuiltBars,
        scored: ScoredBlock | None,
        checked: Checked | None,
        score_from: int,
    ) -> tuple[list[Alert], dict[int, Exception]]:
        """Give the alerts other than breaches, and the errors by row. A row with one has none."""
        is_picked = self.state["is_unsettled"][block.rows] | (built.tallies[:, REJECTED] > 0)
        picked, changes = set(block.rows[is_picked].tolist()), defaultdict(list)
        if scored and checked:
            for change in scored.changes:
                changes[scored.bars.rows.item(change.bar)].append(
                    (scored.bars.time.item(change.bar), change)
                )
            picked.update(self._troubled_rows(scored, checked).tolist())
        alerts, failures = list[Alert](), dict(scored.forecasts.failures if scored else {})
        if not (picked or changes):
            return alerts, failures
        places = {row: k for k, row in enumerate(block.rows.tolist())} if picked else {}
        closed = dict(spans_of(built.bars.rows)) if picked else {}
        spans = dict(spans_of(scored.bars.rows)) if scored and picked else {}
        for row in (picked | changes.keys()) - failures.keys():
            try:
                found = [self._statistical(row, *change) for change in changes[row]]
                if row in picked:
                    k, feed = places[row], self.symbols[row].feed
                    ticks, bars = slice(block.starts[k], block.stops[k]), closed.get(row, slice(0))
                    found += feed.check(block.ticks, ticks, built, bars, score_from)
                    if scored and checked and row in spans:
                        found += self._of_prices(row, scored, checked, spans[row], score_from)
                        found += self._of_models(row, scored, spans[row], score_from)
                alerts += self.update_firing(row, sorted(found, key=self._sort_key))
            except Exception as error:
                failures[row] = error
        return alerts, failures

    def check_limits(
        self, row: int, models: Iterable[int], time: int, figures: Floats, occasion: str
    ) -> list[Alert]:
        """These models' `figures` for the bar after `time` are new, though no bar has closed."""
        alarms, labels = self.symbols[row], self._config.columns.labels
        forecast = (np.array([time]), figures[:, None], alarms.firing, occasion)
        alerts = [x for i in models for x in alarms.limits.check(labels[i], *forecast)]
        return self.update_firing(row, alerts) if alerts else []

    def announce(
        self, row: int, changes: list[AlarmChange], time: int, occasion: str
    ) -> list[Alert]:
        """These alarms of the running tests have changed, though no bar has closed."""
        alerts = (self._statistical(row, time, change) for change in changes)
        return self.update_firing(row, [reissued(alert, time, occasion) for alert in alerts])

    def update_firing(self, row: int, alerts: list[Alert]) -> list[Alert]:
        """Every alert but a breach must pass through here, to be counted as firing or not."""
        alarms, state = self.symbols[row], self.state
        self.unsaved.add(alarms.symbol)
        for alert in alerts:
            if alert.is_open:
                alarms.firing[alert.alarm_id] = alert
            else:
                alarms.firing.pop(alert.alarm_id, None)
        kinds = {alert.kind for alert in alarms.firing.values()}
        state["is_stale"][row] = alarms.feed.state.stale
        state["is_unsettled"][row] = not (
            alarms.feed.is_calm
            and all(health.is_calm for health in alarms.health.values())
            and not alarms.limits.dropped(alarms.firing)
            and "frozen_price" not in kinds
        )
        if "suspect_price" in kinds:
            first = next(
                iter(suspects([*alarms.firing.values(), *(x for x in alerts if x.is_open)]))
            )
            state["suspect_from"][row] = min(first, state["suspect_from"][row])
        else:
            state["suspect_from"][row] = AFTER_ALL
        if self._config.limits:
            state["bands"][row] = alarms.limits.bands(alarms.firing)
        return alerts

    def firing(self, rows: Iterable[int]) -> dict[str, list[Alert]]:
        """The open alerts of each of these rows, by symbol."""
        symbols = {row: self.symbols[row].symbol for row in rows}
        found = {name: list(self.symbols[row].firing.values()) for row, name in symbols.items()}
        for alert in self.breaches.provisional(symbols):
            found[alert.symbol].append(alert)
        return found

    def save(self, row: int, priced: int) -> StoredAlarms:
        stored = self.save_without_breaches(row)
        stored.feed = msgspec.structs.replace(stored.feed, priced=priced)
        stored.firing += self.breaches.provisional({row: self.symbols[row].symbol})
        return stored

    def save_without_breaches(self, row: int) -> StoredAlarms:
        alarms, is_live = self.symbols[row], bool(self.state["is_live"][row])
        health = {model: health.state for model, health in alarms.health.items()}
        return StoredAlarms(
            alarms.feed.state, health, [*alarms.firing.values()], is_live, alarms.muted
        )

    def restore(
        self, row: int, stored: StoredAlarms, change: ModelChange, time: int
    ) -> list[Alert]:
        """End the alarms of models and levels that have left, and reopen those that are back."""
        alarms, (left, _, reopened, occasion) = self.symbols[row], change
        levels = (None, *self._config.levels)
        alarms.feed.state, self.state["is_live"][row] = stored.feed, stored.is_live
        for model in (alarms.health.keys() & stored.health.keys()).difference(left):
            alarms.health[model].state = stored.health[model]
        gone = [x for x in stored.firing if x.model in left or x.level not in levels]
        kept = [alert for alert in stored.firing if alert not in gone]
        alarms.muted = dict(stored.muted)
        for x in (alert for alert in gone if alert.kind == "breach"):
            key = x.model if x.model and x.model in left else column_key(x.model, x.level)
            alarms.muted[key] = parse_time(x.time)
        alarms.firing = {alert.alarm_id: alert for alert in kept if alert.kind != "breach"}
        self.breaches.restore(row, (x for x in kept if x.kind == "breach"), alarms.muted)
        ends = [ended(was, time, _why_gone(was, left), occasion) for was in gone]
        again = [
            reissued(was, time, occasion)
            for was in reopened
            if was.kind in _STATISTICAL and was.level in levels
        ]
        return ends + self.update_firing(row, again)

    def _troubled_rows(self, scored: ScoredBlock, checked: Checked) -> Ints:
        """Those with an odd close, a missed forecast or fit, an error, or a figure out of band."""
        rows, forecasts = scored.bars.rows, scored.forecasts
        is_troubled = np.logical_or.reduce(scored.missed | (forecasts.fits < 0))
        is_troubled |= checked.has(JUMP | FROZEN)
        for _, bar in forecasts.errors:
            is_troubled[bar] = True
        if self._config.limits:
            bands, figures = self.state["bands"][rows], forecasts.coming.swapaxes(0, 1)
            is_troubled |= ((figures <= bands[:, 0]) | (figures > bands[:, 1])).any(axis=(1, 2))
        troubled: Ints = rows[is_troubled]
        return troubled

    def _statistical(
        self, row: int, time: int, change: AlarmChange | DriftChange | ChallengerWin
    ) -> Alert:
        symbol, columns = self.symbols[row].symbol, self._config.columns
        if isinstance(change, ChallengerWin):
            return challenger_alert(symbol, time, change, self._config)
        model, level = columns.every_label[change.column], columns.every_level[change.column]
        return statistical_alert(symbol, model, level, time, change, self._config.false_alarm_every)

    def _of_prices(
        self, row: int, scored: ScoredBlock, checked: Checked, bars: slice, score_from: int
    ) -> Iterator[Alert]:
        alarms, unscored = self.symbols[row], int(scored.bars.time[bars].searchsorted(score_from))
        live = slice(bars.start + unscored, bars.stop)
        found = Checked._make(column[live] for column in checked)
        return price_alerts(alarms.symbol, scored.bars.part(live), found, alarms.firing)

    def _of_models(
        self, row: int, scored: ScoredBlock, bars: slice, score_from: int
    ) -> Iterator[Alert]:
        """The alerts of limits and of the models' health, on one row's `bars` of the block."""
        alarms, forecasts, time = self.symbols[row], scored.forecasts, scored.bars.time[bars]
        unscored = int(time.searchsorted(score_from))
        figures = forecasts.coming[:, bars][:, unscored:]
        for i, label in enumerate(self._config.columns.labels):
            yield from alarms.limits.check(label, time[unscored:], figures, alarms.firing)
            errors = (
                [forecasts.errors.get((i, bar)) for bar in range(bars.start, bars.stop)]
                if forecasts.errors
                else []
            )
            outcomes = scored.missed[i, bars], forecasts.fits[i, bars], errors
            yield from alarms.health[label].check(time, *outcomes, unscored)
        if unscored < len(time):
            yield from alarms.limits.withdraw(time.item(unscored), alarms.firing)

    def _sort_key(self, alert: Alert) -> int:
        """Of one time, the feed's alerts go first, then each model's, then dropped limits'."""
        labels = self._config.columns.labels
        if alert.kind == "limit" and alert.value is None:
            return len(labels)
        return labels.index(alert.model) if alert.model else -1


def _why_gone(was: Alert, left: list[str]) -> str:
    if was.model in left:
        dropped = f"{was.model} has been dropped from the settings, or redefined"
    else:
        dropped = f"the level {was.level} has been dropped from the settings"
    return f"{was.symbol}: {dropped}, which ends its alarms."
