"""The state of many symbols, with a row for each, and the one path that their ticks take.

    ticks -> bars -> price checks -> returns -> forecasts -> scores and backtests -> alarms

Each stage makes one call for all the rows of a block. How the ticks are cut into blocks changes no
bar, forecast or alert.
"""

import threading
from collections.abc import Iterable

import msgspec
import numpy as np

from backtest.running_scores import read_scores
from forecasters.protocol import Flags, Floats, Ints
from forecasters.rows import Rows, first_bars
from streams.core.alarms.breaches import BreachEvents
from streams.core.alarms.evaluator import AlarmEvaluator, BlockAlerts, StoredAlarms
from streams.core.bars.builder import BarBuilder, BuiltBars
from streams.core.bars.checks import PriceChecks
from streams.core.bars.splits import Splits
from streams.core.config import Config
from streams.core.forecasting.horizons import horizon_forecasts
from streams.core.forecasting.model_set import Made, ModelSet, Recorded
from streams.core.ingest.answers import Answer
from streams.core.ingest.reports import Failure, Silence
from streams.core.ingest.ticks import NO_TICKS, TickBlock
from streams.core.messages import Alert, Forecast, Outputs, Risk
from streams.core.scoring.backtest_state import BacktestState
from streams.core.scoring.comparison import StoredComparison
from streams.core.scoring.forecast_history import PastForecasts
from streams.core.scoring.horizon_backtest import StoredHorizons
from streams.core.scoring.warm_up import WarmUps
from streams.core.state.codec import Array, pack, unpack
from streams.core.state.entries import History, Setup
from streams.core.state.level_changes import adapt_all
from streams.core.state.model_changes import ShelvedModel, StoredModels, still_usable
from streams.core.step import Step, forecasts_of
from streams.core.times import AFTER_ALL, BEFORE_ALL, format_time, parse_time
from streams.core.valuation.prices import Marks
from streams.core.views import LastBar, PendingRequest, SymbolClock, TableView

_LAST_BAR = np.dtype([("time", "i8"), ("price", "f8"), ("change", "f8")])


class StoredRow(msgspec.Struct):
    bars: dict[str, Array]
    models: StoredModels
    last_bar: LastBar | None
    alarms: StoredAlarms
    checks: list[float] = []
    horizons: StoredHorizons | None = None
    comparison: StoredComparison | None = None


class SymbolTable:
    """One thread changes it. Others may call `table_view` and `firing`, and read `pending`."""

    def __init__(self, config: Config) -> None:
        self.config, self.bars, self.models = config, BarBuilder(config), ModelSet(config)
        self.backtests, self.alarms = BacktestState(config), AlarmEvaluator(config)
        self.checks = PriceChecks(config)
        self.rows: dict[str, int] = {}
        self.pending: dict[str, list[PendingRequest]] = {}
        self.lock = threading.RLock()
        """It is held while what readers see is changed, and never while a model forecasts."""
        self._state = Rows(last_bar=np.array((BEFORE_ALL, np.nan, np.nan), _LAST_BAR))
        self._symbols: dict[int, str] = {}
        self._free: list[int] = []
        self._shelves: dict[int, tuple[list[ShelvedModel], int]] = {}
        """By row, the models that have left the settings, and how often the models have changed."""
        self._has_batched = any(model.is_batched for model in config.models)
        self.has_answers = self._has_batched or any(model.is_custom for model in config.models)
        """Whether some model might not give the same forecast if it were run again."""

    def reserve(self, count: int) -> None:
        """On an empty table: hand out its last row first, so the arrays grow once and exactly."""
        self._free = list(range(count))

    def add(self, symbol: str) -> int:
        row = self._free.pop() if self._free else len(self._symbols)
        self.reset(row, symbol)
        self.rows[symbol] = row  # Only now can a reader find it.
        return row

    def reset(self, row: int, symbol: str) -> None:
        self._symbols[row], self._shelves[row] = symbol, ([], 0)
        self._state.reset(row)
        self.bars.reset(row, symbol)
        self.checks.reset(row)
        self.models.reset(row, symbol)
        self.backtests.reset(row)
        self.alarms.reset(row, symbol)

    def remove(self, symbol: str) -> None:
        with self.lock:
            self._free.append(self.rows.pop(symbol))
            self.pending.pop(symbol, None)

    def feed(self, block: TickBlock, score_from: int = BEFORE_ALL) -> Step:
        """Bars before `score_from` train the models, but are not scored and raise no alert."""
        with self.lock:
            built = self.bars.add(block)
        return self.take_bars(block, built, score_from)

    def take_bars(
        self,
        block: TickBlock,
        built: BuiltBars,
        score_from: int,
        made: Made | None = None,
        recorded: Recorded | None = None,
    ) -> Step:
        """Take the bars that were built. A portfolio brings its own, with forecasts `made`."""
        (bars, lows), scored, checked = built.with_returns(), None, None
        symbols = {row: self._symbols[row] for row in block.rows.tolist()}
        if len(bars.rows):
            is_scored = recorded.is_scored if recorded else bars.time >= score_from
            sessions = self.bars.sessions(bars.rows, bars.time)
            checked = self.checks.check(bars, self._previous_closes(built), is_scored)
            forecasts = self.models.forecast(bars, sessions, checked, is_scored, made, recorded)
        with self.lock:
            first = list[Alert]()
            if (
                len(bars.rows)
                and self.config.limits
                and not (recorded and recorded.keeps_forecasts)
            ):
                first = self._check_first_forecasts(built, forecasts.held, is_scored)
            if len(closed := built.bars.rows):
                last = self._state["last_bar"]
                last["time"][closed], last["price"][closed] = built.bars.time, built.bars.close
                last["change"][closed] = built.bars.returns
            if len(bars.rows):
                self.models.publish(bars.rows, forecasts)
                scored = self.backtests.score(bars, forecasts, is_scored)
                self.alarms.state["is_live"][bars.rows[is_scored]] = True
            if recorded and recorded.keeps_forecasts:  # The log has the alarms too.
                failures = forecasts.failures if scored else {}
                self.note_pending(symbols)
                return Step(self.config, symbols, built, scored, BlockAlerts(None, []), failures)
            others, failures = self.alarms.evaluate(block, built, scored, checked, score_from)
            is_suspect = bars.time >= self.alarms.state["suspect_from"][bars.rows]
            standing = self.models.state["standing"]
            held = scored.forecasts.held[0] if scored else standing[0, :0]
            events = self.alarms.breaches.detect(
                lows, bars, held, standing, score_from, [*failures]
            )
        if self._has_batched:
            self.note_pending(set(bars.rows.tolist()))
        raised = BlockAlerts(BreachEvents(events, symbols, self.config), first + others)
        return Step(self.config, symbols, built, scored, raised, failures, checked, is_suspect)

    def accept(self, row: int, answer: Answer, outputs: Outputs) -> None:
        """Take a batched model's answer. A ValueError says why it cannot be one."""
        with self.lock:
            restated = self.models.accept(row, answer)
            self._withhold_if_unmoved(row)
            if risk := self.follow_up(row, restated, answer.model):
                time, figures = self._last_time(row), self.models.state["standing"][row]
                health = self.alarms.symbols[row].health[answer.model]
                alerts = self.alarms.update_firing(row, health.answered(time))
                alerts += self.alarms.check_limits(row, restated[:1], time, figures, "")
                alerts += self.alarms.check_limits(row, restated[1:], time, figures, answer.model)
                outputs.add(risk, alerts)
                # The open bar's price may be beyond this forecast already.
                outputs.add(alerts=self.feed(TickBlock.of(row, NO_TICKS)).raised.alerts())
        self.note_pending([row])

    def check_limits(self, row: int, occasion: str = "") -> list[Alert]:
        """Hold the forecasts that stand to the limits, though no bar has closed."""
        if not self.config.limits or self._last_time(row) == BEFORE_ALL:
            return []
        every, figures = range(len(self.config.models)), self.models.state["standing"][row]
        with self.lock:
            return self.alarms.check_limits(row, every, self._last_time(row), figures, occasion)

    def take_report(self, row: int, report: Silence | Failure) -> list[Alert]:
        """Take a host's report. A ValueError says why it cannot be one."""
        alarms, alerts = self.alarms.symbols[row], []
        if isinstance(report, Silence):
            priced = self.bars.marks["priced"].item(row)
            alerts = alarms.feed.silence(parse_time(report.since), report.seconds, priced)
        elif (
            asked := self.models.batched(row, report.model).request
        ) and asked.id == report.request:
            alerts = alarms.health[report.model].unreachable(self._last_time(row), report.cause)
        self.update_firing(row, alerts)
        self.note_pending([row])
        return alerts

    def update_firing(self, row: int, alerts: list[Alert]) -> list[Alert]:
        """Count these among the row's open alerts, or end those that they resolve."""
        with self.lock:
            return self.alarms.update_firing(row, alerts)

    def withdraw(self, row: int, alert: Alert) -> None:
        """The row will take no more ticks, so its figures go before they are out of date."""
        with self.lock:
            self.models.state["standing"][row] = np.nan
            self.alarms.symbols[row].firing[alert.alarm_id] = alert
            self.pending.pop(alert.symbol, None)

    def last_bar(self, row: int) -> LastBar | None:
        return LastBar.of(*self._state["last_bar"].item(row))

    def suspect_from(self, symbol: str) -> int | None:
        """The bar from which its figures rest on a suspect close."""
        row = self.rows.get(symbol)
        bar = AFTER_ALL if row is None else self.alarms.state["suspect_from"].item(row)
        return None if bar == AFTER_ALL else bar

    def splits_of(self, symbol: str) -> Splits:
        row = self.rows.get(symbol)
        return self.config.splits.get(symbol) or Splits() if row is None else self.bars.splits(row)

    def latest_prices(self, rows: Ints) -> tuple[Marks, Ints]:
        """Also give the time of each."""
        (latest, before), closed = (
            self.bars.last_two_open(rows),
            self._state["last_bar"]["time"][rows],
        )
        is_open, marks = latest["bar"] != BEFORE_ALL, self.bars.marks[rows]
        times = np.where(is_open, latest["time"], marks["closed_at"])
        bars = np.maximum(latest["bar"], closed), np.maximum(before["bar"], closed)
        prices = np.where(is_open, latest["price"], marks["last_close"])
        return Marks(*bars, prices, self.bars.split_factors(rows, times)), times

    def clocks(self, symbols: list[str]) -> list[SymbolClock]:
        rows = np.array([self.rows[symbol] for symbol in symbols], np.int64)
        marks, is_stale = self.bars.marks, self.alarms.state["is_stale"][rows]
        columns = (
            marks["clock"][rows],
            self.bars.closing_times(rows),
            marks["priced"][rows],
            is_stale,
        )
        return list(map(SymbolClock, symbols, *(column.tolist() for column in columns)))

    def firing(self, symbols: Iterable[str]) -> dict[str, list[Alert]]:
        """The open alerts of those of these symbols that it has."""
        with self.lock:
            return self.alarms.firing(self.rows[name] for name in symbols if name in self.rows)

    def table_view(self, symbols: Iterable[str], *, with_scores: bool = True) -> TableView:
        """Of those of these symbols that it has."""
        models, tests, scores = self.models, self.backtests, None
        warmups = [model.options.warmup for model in self.config.models]
        with self.lock:
            firing = self.firing(symbols)
            rows = np.array([self.rows[symbol] for symbol in firing], np.int64)
            seen, refit_failures, errors = (
                np.stack([runner.counts[name][rows] for runner in models.runners], axis=1)
                for name in ("seen", "refit_failures", "errors")
            )
            if with_scores:
                sums = np.stack((tests.history.rolling_sums(rows), tests.scores["sums"][rows]), 2)
                scores = np.moveaxis(read_scores(sums, self.config.columns.tails[:, None]), 0, -1)
            return TableView(
                self.config,
                symbols=list(firing),
                last_bars=self._state["last_bar"][rows],
                latest=np.rec.fromarrays(self.bars.latest(rows), _LAST_BAR),
                figures=models.state["standing"][rows],
                corrections=models.state["correction"][rows],
                warmup_left=np.maximum(warmups - seen, 0),
                refit_failures=refit_failures,
                missed=tests.misses["missed"][rows],
                errors=errors,
                last_errors=[[x.last_errors.get(i) for x in models.runners] for i in rows.tolist()],
                tallies=tests.coverage.state["tallies"][rows],
                drift=tests.drift.progress(rows),
                drift_ages=tests.drift.ages(rows),
                leads=tests.comparison.progress(rows),
                outcomes=tests.history.last_outcomes(rows),
                last_var=tests.history.last_var(rows),
                firing=list(firing.values()),
                is_suspect=self.alarms.state["suspect_from"][rows] < AFTER_ALL,
                never_moved=self.checks.never_moved(rows),
                repeats_weekends=self.checks.repeats_weekends(rows),
                factors=models.state["factors"][rows],
                horizon_tallies=tests.horizons.tallies(rows),
                scores=scores,
                warm_ups=WarmUps.of(tests, rows, self.config) if with_scores else None,
            )

    def save(self, row: int) -> StoredRow:
        config = self.config
        windows = self.models.windows.save(row)
        shelf, changes = self._shelves[row]
        models = StoredModels(
            self.models.save(row),
            [model.label for model in config.models if config.is_seasonal(model)],
            pack(self.backtests.save(row) | {"standing": self.models.state["standing"][row].T}),
            pack(windows),
            pack(self.backtests.history.get(row)._asdict()),
            still_usable(shelf, windows),
            changes,
        )
        with self.lock:
            alarms = self.alarms.save(row, self.bars.marks["priced"].item(row))
        bars, checks = pack(self.bars.save(row)), self.checks.save(row)
        tests = self.backtests.horizons.save(row), self.backtests.comparison.save(row)
        return StoredRow(bars, models, self.last_bar(row), alarms, checks, *tests)

    def restore(
        self, row: int, stored: StoredRow, was: Setup, history: History, outputs: Outputs
    ) -> list[str]:
        """Say what differs from the settings that it `was` stored under, and add the messages."""
        symbol, config = self._symbols[row], self.config
        models, change, flips, words = adapt_all(
            stored.models, symbol, was, config, stored.alarms.firing, history
        )
        self.bars.restore(row, unpack(stored.bars), stored.alarms.feed.priced)
        self.backtests.restore(row, backtests := unpack(models.backtests))
        self.backtests.history.put(row, PastForecasts(**unpack(models.history)))
        self.backtests.horizons.restore(row, stored.horizons)
        self.backtests.comparison.restore(row, stored.comparison)
        self.models.windows.restore(row, unpack(models.windows))
        self.models.restore(row, symbol, models.models, backtests["standing"].T)
        self.checks.restore(row, stored.checks, self.models.windows.plain.get(row))
        self._withhold_if_unmoved(row)
        figures = self.models.state["standing"][row]
        self._shelves[row] = models.shelf, models.changes + bool(words)
        if last := stored.last_bar:
            change_since = np.nan if last.bar_return is None else last.bar_return
            self._state["last_bar"][row] = last.time, last.price, change_since
        time, occasion = self._last_time(row), change.occasion
        outputs.add(alerts=self.alarms.restore(row, stored.alarms, change, time))
        if words:
            has_new_level = not set(config.levels) <= set(was.levels)
            new = [
                i
                for i, x in enumerate(config.columns.labels)
                if has_new_level or x in change.joined
            ]
            tests = self.alarms.announce(row, flips, time, occasion)
            limits = self.alarms.check_limits(row, new, time, figures, occasion)
            outputs.add(
                [] if config.is_for_portfolios else self.follow_up(row, new, occasion),
                tests + limits,
            )
        self.note_pending([row])
        return words

    def _check_first_forecasts(
        self, built: BuiltBars, held: Floats, is_scored: Flags
    ) -> list[Alert]:
        """In a replay, limits hold from the forecast of its first scored bar."""
        bars, firsts, alerts = built.bars, first_bars(built.bars.rows), list[Alert]()
        before = np.append(BEFORE_ALL, bars.time[:-1])
        before[firsts] = self._state["last_bar"]["time"][bars.rows[firsts]]
        rows, before = (column[~np.isnan(bars.returns)] for column in (bars.rows, before))
        new = np.flatnonzero(is_scored & ~self.alarms.state["is_live"][rows])
        for i in new[np.unique(rows[new], return_index=True)[1]].tolist():
            every = range(len(self.config.models))
            alerts += self.alarms.check_limits(rows.item(i), every, before.item(i), held[:, i], "")
        return alerts

    def _previous_closes(self, built: BuiltBars) -> Floats:
        """For each of the bars that have a return."""
        bars, firsts = built.bars, first_bars(built.bars.rows)
        previous = np.append(np.nan, bars.close[:-1])
        previous[firsts] = self._state["last_bar"]["price"][bars.rows[firsts]]
        return previous[~np.isnan(bars.returns)]

    def _withhold_if_unmoved(self, row: int) -> None:
        if self.checks.never_moved(row):
            self.models.state["standing"][row] = np.nan

    def _last_time(self, row: int) -> int:
        return int(self._state["last_bar"]["time"][row])

    def follow_up(self, row: int, models: list[int], occasion: str) -> list[Risk]:
        """A message with the forecasts that these models have for the open bar, if any."""
        columns, (var, es) = self.config.columns, self.models.state["standing"][row].tolist()
        labels, levels, coming = columns.every_label, columns.every_level, list[Forecast]()
        for cells in map(columns.cells, models):
            coming += forecasts_of(labels[cells], levels[cells], var[cells], es[cells])
        if not coming or (last := self.last_bar(row)) is None or last.bar_return is None:
            return []
        symbol, time = self._symbols[row], format_time(last.time)
        whose = (f"{symbol}@{time}/{occasion}", symbol, time, columns.bar)
        figures, is_suspect = (last.price, last.bar_return), self.suspect_from(symbol) is not None
        state, named = self.models.state, {columns.labels[i] for i in models}
        longer = horizon_forecasts(self.config, state["standing"][row], state["factors"][row])
        longer = [forecast for forecast in longer if forecast.model in named]
        return [Risk(*whose, *figures, [], coming, True, suspect=is_suspect, horizons=longer)]

    def note_pending(self, rows: Iterable[int]) -> None:
        for row in rows:
            symbol, health = self._symbols[row], self.alarms.symbols[row].health
            pending = [
                PendingRequest(
                    symbol, label, asked, self._last_time(row), health[label].state.firing
                )
                for label, asked in self.models.requests(row).items()
            ]
            if pending:
                self.pending[symbol] = pending
            else:
                self.pending.pop(symbol, None)
