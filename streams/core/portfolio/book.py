"""The monitor of one portfolio: its symbols' closes in, and a series like any symbol's out.

A bar's return is that of the positions at the close before, so the backtest is of hypothetical
profit and loss: trading within the bar neither causes a breach nor hides one.
"""

import copy as shallow
import threading
from collections.abc import Iterator

import msgspec
import numpy as np
from msgspec.structs import replace

from forecasters.portfolio import AUTO
from forecasters.protocol import Floats, Ints
from streams.core.alarms.book import BookAlarms
from streams.core.bars.builder import BuiltBars
from streams.core.config import Config
from streams.core.forecasting.model_set import Made
from streams.core.ingest.ticks import NO_TICKS, TickBlock, encode_close_through
from streams.core.messages import Alert, Outputs, Risk, or_none
from streams.core.portfolio.closing import Closing, next_closing
from streams.core.portfolio.legs import Leg, LegState
from streams.core.portfolio.records import Call, Delivery, InputRecord, Part, Revaluation, encode
from streams.core.portfolio.scenarios import ScenarioWindow
from streams.core.portfolio.staleness import Staleness, stale_alerts
from streams.core.portfolio.step import PortfolioStep, with_figures
from streams.core.positions.positions import Positions
from streams.core.positions.schedule import PositionSchedule, first_bar
from streams.core.positions.tree import child_of
from streams.core.state.codec import Array, copy, pack, unpack
from streams.core.state.entries import History, Setup
from streams.core.table import StoredRow, SymbolTable
from streams.core.times import AFTER_ALL, BEFORE_ALL, format_duration, format_time
from streams.core.valuation.figures import Figures
from streams.core.valuation.forecast import suspect_positions
from streams.core.valuation.prices import PriceBoard
from streams.core.valuation.standing import Standing
from streams.core.views import PortfolioView, TableView

FIRST_PRICE = 100.0
"""A portfolio's price is an index of its returns."""


class StoredPortfolio(msgspec.Struct, rename={"schedule": "agenda", "named": "told"}):
    series: StoredRow
    legs: dict[str, LegState]
    window: dict[str, Array]
    seasonal: dict[str, Array]
    schedule: PositionSchedule
    score_from: int
    named: list[str]
    corrections: dict[str, int] = {}
    is_short: bool = False
    listed: list[str] = []
    breaches: list[Alert] = []
    last_value: float | None = None


class PortfolioMonitor:
    """How the closes are cut into records, and which symbol sends first, changes nothing."""

    def __init__(self, name: str, config: Config, first: Positions | None = None) -> None:
        """With no `first` positions it has those of the settings."""
        self.symbol, self._config = name, config.for_portfolios()
        self._options = config.portfolios.options
        self.table = SymbolTable(self._config)
        """Its own returns are scored like a symbol's, in row 0."""
        self.table.add(name)
        self._alarms = BookAlarms(name, self._config, self.table.alarms)
        self.lock = threading.RLock()
        """It is held while the portfolio is changed or read."""
        self.has_news = True
        """Whether it may now have to call a symbol. The host that makes the calls resets it."""
        self._front = BEFORE_ALL
        self._laggards: set[str] = set()
        """The symbols at the lowest watermark. No bar can close until each has sent more."""
        self._window = ScenarioWindow(self._config)
        self._legs: dict[str, Leg] = {}
        self._named: set[str] = set()
        self.corrections: dict[str, int] = {}
        """By symbol, how many of its corrections the closes reflect."""
        self._is_short = False
        """The window has been lengthened, and the symbols are yet to send their earlier closes."""
        self.listed = config.portfolios.symbols.get(name, set())
        listed = config.portfolios.books.get(name, ())
        self.schedule = (
            PositionSchedule(first, settings=config.portfolios.digest(name))
            if first
            else PositionSchedule(listed[0])
        )
        self._follow_settings()
        # Earlier bars fill the window, but the portfolio did not exist to be scored on them.
        self.score_from = first_bar(self._held, config) + 1
        self._figures = Figures.unknown(self._held, config)
        self._view: PortfolioView | None = None
        """None once anything in it may have changed."""
        self._standing: Standing | None = None
        self._last_value: float | None = None

    @property
    def symbols(self) -> list[str]:
        return sorted(self._legs)

    @property
    def suspect_from(self) -> int:
        """The bar of the first suspect close of any symbol that it holds."""
        return min(self._legs[symbol].suspect_from for symbol in self._figures.positions.symbols)

    def hold(self, positions: Positions, received: int) -> None:
        with self.lock:
            self.schedule.add(positions, received, self._window.last, self._config)
            self._follow(positions)

    def hold_part(self, part: Part) -> None:
        """A ValueError says why this parent cannot hold them. Nothing has changed then."""
        with self.lock:
            sent = part.of, part.positions, part.received
            self.schedule.add_part(self.symbol, *sent, self._window.last, self._config)
            self.schedule.heard[part.of] = part.place
            self._follow(part.positions or self._held)

    def release(self, time: int) -> list[InputRecord]:
        """Ask the symbols that it waits for to send what they have, and its children to do so."""
        parts, records = self.schedule.present.parts.items(), []
        for symbol in sorted(self._next_closing().awaited):
            if self._legs[symbol].through < (bar := self._config.timetable(symbol).bar_of(time)):
                records.append(encode(symbol, Call(self.symbol, through=bar)))
        children = {child_of(self.symbol, *part) for part in parts} - {self.symbol}
        return records + [(name, encode_close_through(name, time)) for name in sorted(children)]

    def revalue(self, found: Revaluation) -> list[Alert]:
        """It is of no use once a bar has closed, or the positions have changed."""
        is_current = (found.after, found.updates) == (self._window.last, self.schedule.updates)
        if not is_current or found.loss.bar < self.score_from:
            return []
        with self.lock, self.table.lock:
            self._view = None
            return self._alarms.of_open_bar(self._figures, found.loss, f"at-{found.seen}")

    def check_limits(self, occasion: str = "") -> list[Alert]:
        """Hold the forecasts that stand to the limits, though no bar is scored."""
        if not len(self._window.bars):
            return []
        with self.lock, self.table.lock:
            return self._alarms.of_standing(self._window.last, self._figures, occasion)

    def replan(self, schedule: PositionSchedule, listed: list[str]) -> None:
        self.schedule, self.listed = copy(schedule), set(listed)
        self._track_symbols()
        self._refresh_figures()

    def calls(self) -> list[InputRecord]:
        lacking = (symbol for symbol in self.symbols if not self._legs[symbol].has_history)
        return [encode(symbol, Call(self.symbol, history=True)) for symbol in lacking]

    def is_routine(self, delivery: Delivery) -> bool:
        """Whether it brings the symbol's next close, in time. Closing bars can then be put off."""
        leg = self._legs.get(delivery.of)
        if leg is None or not leg.joins(delivery) or delivery.after != leg.last:
            return False
        is_next = bool(delivery.time) and delivery.time[0] > leg.through
        is_same = not delivery.splits or leg.splits_after(delivery) == leg.splits
        return is_next and is_same and not leg.is_cleared_by(delivery)

    def wants(self, symbol: str) -> bool:
        return symbol in self._legs

    def has_closes_of(self, symbol: str) -> bool:
        return self._legs[symbol].last != BEFORE_ALL

    def take(self, delivery: Delivery) -> None:
        if (leg := self._legs.get(delivery.of)) is None:
            return
        if delivery.corrections:
            self.corrections[delivery.of] = delivery.corrections
        if not (len(self._window.bars) or leg.has_history) and delivery.history_until is not None:
            self.score_from = max(self.score_from, delivery.history_until + 1)
        with self.lock:
            self._view, is_split = (
                None,
                leg.has_history and leg.splits_after(delivery) != leg.splits,
            )
            if delivery.starts_anew or is_split:
                self.schedule.restate()
            if is_in_time := leg.is_in_time(delivery):
                self._laggards.discard(delivery.of)
            else:
                self._laggards.clear()
            # Only a symbol that was held can have been left out of a bar.
            was_held = delivery.of in self._held.symbols
            leg.take(delivery, self._window.last if was_held else BEFORE_ALL)
            # A symbol that only catches up with the others changes what none of them is asked.
            catches_up = is_in_time and leg.last <= self._front <= leg.through
            self.has_news |= not catches_up or len(self._config.calendars) > 0

    def advance(self) -> Iterator[PortfolioStep]:
        """Close the bars up to the lowest watermark of the positions."""
        if self._is_short and all(self._legs[symbol].has_history for symbol in self._held.symbols):
            with self.lock:
                self._window.lengthen(self._held, self._legs)
                self._is_short = False
        while not self._laggards:
            if not len((closing := self._next_closing()).bars):
                lowest = min(self._legs[symbol].through for symbol in closing.awaited)
                self._laggards = {s for s in self._held.symbols if self._legs[s].through == lowest}
                return
            with self.lock:
                closed, self.has_news = self._close(closing), True
            yield closed

    def restate(self) -> tuple[list[Risk], list[Alert]]:
        """Forecast on positions that came since the last close, once their symbols are known."""
        if self.schedule.is_restated or self._is_short or (latest := self._known_latest()) is None:
            return [], []
        if (last := self.table.last_bar(0)) is None or last.bar_return is None:
            return [], []
        self.schedule.is_restated = True
        figures, found = self._forecast(latest)
        occasion = f"positions-{self.schedule.updates}"
        with self.lock, self.table.lock:
            self._figures, self._view = figures, None
            alerts = self.table.update_firing(
                0, self._stale_alerts(latest, self._window.bars[-1:], found, occasion)
            )
            return self.follow_up(occasion), alerts + self.check_limits(occasion)

    def follow_up(self, occasion: str) -> list[Risk]:
        """A message with the forecasts that stand for the open bar."""
        if (last := self.table.last_bar(0)) is None or last.bar_return is None:
            return []
        time = format_time(last.time)
        whose = (f"{self.symbol}@{time}/{occasion}", self.symbol, time)
        bar = (format_duration(self._config.bar), last.price, last.bar_return)
        return [with_figures(Risk(*whose, *bar, [], [], True), self._figures, self._config)]

    def table_view(self, board: PriceBoard) -> TableView:
        """Its figures are on the latest positions, though no bar may have closed on those."""
        with self.lock:
            table = self.table.table_view([self.symbol])
            warmups = np.array([[model.options.warmup for model in self._config.models]])
            warmup_left = np.maximum(warmups - max(len(self._window.bars) - 1, 0), 0)
            book = self.view()._replace(board=board)
            figures, factors = self._by_column()[None], self._factors(self._figures)[None]
            table = table._replace(book=book, figures=figures, factors=factors)
            is_suspect, is_flat = np.array([[book.figures.is_suspect], [book.figures.is_flat]])
            return table._replace(
                warmup_left=warmup_left, is_suspect=is_suspect, never_moved=is_flat
            )

    def view(self) -> PortfolioView:
        with self.lock:
            self._view = self._view or self._make_view()
            return self._view

    def _make_view(self) -> PortfolioView:
        closing, last = self._next_closing(), self._window.last
        legs = {symbol: shallow.copy(leg) for symbol, leg in self._legs.items()}
        self._front = front = max(legs[symbol].last for symbol in closing.traded)
        behind = {
            symbol: (leg.through if leg.has_history else None, leg.last < last)
            for symbol, leg in legs.items()
            if not leg.has_history or (symbol in closing.awaited and leg.through < front)
        }
        leader = min(symbol for symbol in closing.traded if legs[symbol].last == front)
        if not (self._standing and self._standing.figures is self._figures):
            layout, window = self._window.layout(self._figures.positions), self._window
            whose = self.symbol, self._config, self._figures
            self._standing = Standing(
                *whose, layout, legs, window.bars, window.scales, window.outlook
            )
        layout = self._standing.layout
        # A close that was sent before its bar ended is found suspect only later.
        suspect = suspect_positions(layout, [legs[s] for s in layout.symbols], np.array([last]))[0]
        ahead = (legs[s] for s in layout.positions.traded if legs[s].last > last)
        coming = min((x for leg in ahead for x in leg.bars(last, AFTER_ALL)[:1]), default=AFTER_ALL)
        return PortfolioView(
            figures=self._figures._replace(suspect=suspect),
            last=last,
            front=front,
            leader=leader,
            behind=behind,
            standing=self._standing,
            legs=legs,
            coming=int(coming),
            updates=self.schedule.updates,
            quiet_band=self._alarms.quiet_band(self._figures, last),
            breaches=self._alarms.last_breaches,
            last_value=self._last_value,
        )

    def save(self) -> StoredPortfolio:
        return StoredPortfolio(
            self.table.save(0),
            {symbol: self._legs[symbol].save() for symbol in self.symbols},
            pack({"bars": self._window.bars, "scales": self._window.scales}),
            pack(self._window.seasonal.state.save() if self._window.seasonal else {}),
            self.schedule,
            self.score_from,
            sorted(self._named),
            self.corrections,
            self._is_short,
            sorted(self.listed),
            self._alarms.last_breaches,
            self._last_value,
        )

    def restore(
        self, state: StoredPortfolio, was: Setup, history: History, outputs: Outputs
    ) -> list[str]:
        """Say what differs from the settings that it `was` stored under, and add the messages."""
        options, models = self._options, state.series.models
        # Its models keep their backtests under another window or decay.
        redefined = {
            label: replace(model, definition=self._config.definitions.get(label, model.definition))
            for label, model in models.models.items()
        }
        series = replace(state.series, models=replace(models, models=redefined))
        words = self.table.restore(0, series, was, history, outputs)
        self._legs = {symbol: Leg.of(leg) for symbol, leg in state.legs.items()}
        self._window.bars, self._window.scales = (
            unpack(state.window)[key] for key in ("bars", "scales")
        )
        if self._window.seasonal:
            self._window.seasonal.state.restore(unpack(state.seasonal))
        self.schedule, self.score_from = state.schedule, state.score_from
        self._named, self.corrections = set(state.named), dict(state.corrections)
        self._is_short, self._alarms.last_breaches = state.is_short, state.breaches
        self._last_value = state.last_value
        if self._config.portfolios.are_logged:
            self.listed = set(state.listed)
        else:
            self._follow_settings()
        if (was.portfolio_window, was.portfolio_decay) != (options.window, options.decay):
            words.append(
                f"portfolios now have a window of {options.window:,} and a decay of {options.decay}"
            )
            self._window.trim()
        if AUTO in self._config.definitions.keys() - dict(was.models).keys():
            self.schedule.count_undated_at(self._window.last, self._config)
        if len(self._window.bars) and words:
            self.schedule.restate()
            self._stand_on_new_columns(was)
        if options.window >= len(self._window.bars) > was.portfolio_window:
            self._legs, self._is_short = {symbol: Leg() for symbol in self._legs}, True
            outputs.forwarded += self.calls()
        if len(self._window.bars) and self._config.horizons:
            self.table.models.state["factors"][0] = self._factors(self._forecast(self._held)[0])
        self._refresh_figures()
        return words

    def _stand_on_new_columns(self, was: Setup) -> None:
        """The open bar will be scored on the new models and levels too."""
        is_new = [column not in was.columns for column in Setup.of(self._config).columns]
        self._figures = self._forecast(self._held)[0]
        self.table.models.state["standing"][0][:, is_new] = self._by_column()[:, is_new]

    def _refresh_figures(self) -> None:
        self._view = None
        if len(self._window.bars):
            self._figures = self._forecast(self._known_latest() or self._held)[0]
        else:
            self._figures = Figures.unknown(self._held, self._config)

    @property
    def _held(self) -> Positions:
        return self.schedule.held

    def _by_column(self) -> Floats:
        return self._figures.by_column[:, : len(self._config.columns.tails)]

    def _factors(self, figures: Figures) -> Floats:
        return figures.factors[: len(self._config.models)]

    def _known_latest(self) -> Positions | None:
        latest = self.schedule.latest
        return latest if latest and all(self._legs[s].has_history for s in latest.symbols) else None

    def _follow_settings(self) -> None:
        self.schedule.follow_settings(self.symbol, self._window.last, self._config)
        self._track_symbols()

    def _follow(self, positions: Positions) -> None:
        self._legs = {symbol: Leg() for symbol in sorted(positions.symbols)} | self._legs
        self._laggards, self.has_news, self._view = set(), True, None

    def _track_symbols(self) -> None:
        """Those of the settings are kept even while not held, since they send without a call."""
        wanted = sorted(self.listed | self.schedule.symbols())
        self._legs = {symbol: self._legs.get(symbol) or Leg() for symbol in wanted}

    def _next_closing(self) -> Closing:
        return next_closing(self._window.last, self._held, self.schedule.coming, self._legs)

    def _close(self, closing: Closing) -> PortfolioStep:
        bars, before, previous = closing.bars, self._held, (self._window.last, self._figures)
        self.schedule.closed(int(bars[-1]), closing.changes)
        closed = self._window.close(bars, before, self._held, self._legs, self.score_from)
        (figures, found), fresh = closed.forecasts, len(closed.returns)

        last = self.table.last_bar(0)
        prices = np.append(last.price if last else FIRST_PRICE, 1.0 + closed.returns).cumprod()
        built = BuiltBars.of_closes(bars, prices[-len(bars) :], closed.returns)
        made = Made(
            np.stack([x.losses for x in figures], axis=2)[:, :, len(figures) - fresh :],
            np.stack(list(map(self._factors, figures)))[len(figures) - fresh :],
        )
        scored = slice(np.searchsorted(bars, self.score_from), None)
        with self.table.lock:
            alerts = self._alarms.before_close(bars, figures, self.score_from, *previous)
        step = self.table.take_bars(TickBlock.of(0, NO_TICKS), built, self.score_from, made)
        for error in step.failures.values():
            raise error
        found = Staleness._make(part[scored] for part in found)
        alerts += self.table.update_firing(0, self._stale_alerts(self._held, bars[scored], found))
        with self.table.lock:
            raised = self._alarms.at_close(step, bars, closed, before, self.score_from)
        step = step._replace(raised=raised._replace(others=raised.others + alerts))

        self._figures, self._view = figures[-1], None
        self._last_value = or_none(closed.held.value.item(-1)) if fresh else None
        if closing.changes and len(self._legs) > len(self.listed):
            self._track_symbols()
        for leg in self._legs.values():
            leg.forget_before(int(self._window.bars[0]))
        return PortfolioStep(step, figures[len(figures) - fresh :], closed.held.value)

    def _stale_alerts(
        self, positions: Positions, bars: Ints, found: Staleness, occasion: str = ""
    ) -> list[Alert]:
        whose, window = (self.symbol, positions), self._options.window
        return list(stale_alerts(*whose, bars, found, self._named, window, occasion))

    def _forecast(self, positions: Positions) -> tuple[Figures, Staleness]:
        (figures,), found = self._window.forecast(positions, self._legs)
        return figures, found
