"""The monitor of one portfolio: its symbols' closes in, and a series like any symbol's out.

A bar's return is that of the positions at the close before, so the backtest is of hypothetical
profit and loss: trading within the bar neither causes a breach nor hides one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import msgspec
import numpy as np

from forecasters.portfolio import simulate
from forecasters.protocol import Floats, Ints, tails_of
from forecasters.seasonal import Seasonal
from streams.core.bars.builder import Bars
from streams.core.config import Config
from streams.core.messages import Alert, Outputs, Risk
from streams.core.portfolio.closing import Closing, next_closing
from streams.core.portfolio.figures import Figures
from streams.core.portfolio.legs import Aligned, Leg, LegState, align
from streams.core.portfolio.position_schedule import PositionSchedule, digest, first_bar
from streams.core.portfolio.positions import Positions
from streams.core.portfolio.records import Call, Delivery, InputRecord, encode
from streams.core.portfolio.staleness import Staleness, stale_alerts, staleness
from streams.core.state.codec import Array, pack, unpack
from streams.core.step import Step
from streams.core.symbol import PortfolioView, SymbolMonitor, SymbolState, SymbolView
from streams.core.times import BEFORE_ALL, DAY, format_duration, format_time

FIRST_PRICE = 100.0
"""A portfolio's price is an index of its returns."""


class PortfolioStep(NamedTuple):
    step: Step
    figures: list[Figures]
    """For each row of the step."""

    def risk(self, score_from: int) -> list[Risk]:
        """Of bars that only fill the window, just the last."""
        first = min(int(self.step.time.searchsorted(score_from)), max(len(self.figures) - 1, 0))
        return [
            msgspec.structs.replace(
                risk, next=own.forecasts(self.step.config.levels), portfolio=own.holdings()
            )
            for risk, own in zip(self.step.risk(first), self.figures[first:], strict=True)
        ]


class PortfolioState(msgspec.Struct):
    series: SymbolState
    legs: dict[str, LegState]
    window: dict[str, Array]
    seasonal: dict[str, Array]
    agenda: PositionSchedule
    score_from: int
    told: list[str]


class PortfolioMonitor:
    """How the closes are cut into records, and in what order symbols are heard, changes nothing."""

    def __init__(self, name: str, config: Config, first: Positions | None = None) -> None:
        """With no `first` positions it has those of the settings."""
        self.symbol, self._config = name, config.for_portfolios()
        self._options = config.portfolios.options
        self._series = SymbolMonitor(name, self._config)
        self._seasonal = Seasonal(config.bar) if config.bar < DAY else None
        self._bars: Ints = np.empty(0, np.int64)
        """The last window's, and the one before them."""
        self._scales: Floats = np.ones(1)
        """Of each of their returns, and of the next."""
        self._legs: dict[str, Leg] = {}
        self._told: set[str] = set()
        self._listed = config.portfolios.symbols.get(name, set())
        listed = config.portfolios.books.get(name, ())
        self._agenda = (
            PositionSchedule(first, settings=digest(listed))
            if first
            else PositionSchedule(listed[0])
        )
        self._follow_settings()
        # Earlier bars fill the window, but the portfolio did not exist to be scored on them.
        self.score_from = first_bar(self._held, config) + 1
        self._figures = Figures.unknown(self._held, len(config.levels))

    @property
    def symbols(self) -> list[str]:
        return sorted(self._legs)

    def hold(self, positions: Positions, received: int) -> None:
        self._agenda.add(positions, received, self._last, self._config)
        self._legs = {symbol: Leg() for symbol in positions.sizes} | self._legs

    def calls(self) -> list[InputRecord]:
        lacking = (symbol for symbol in self.symbols if not self._legs[symbol].has_history)
        return [encode(symbol, Call(self.symbol, history=True)) for symbol in lacking]

    def is_routine(self, delivery: Delivery) -> bool:
        """Whether it simply carries on from the last, and so is in time for its bars."""
        leg = self._legs.get(delivery.of)
        if leg is None or not leg.has_history or delivery.after != leg.last:
            return False
        return bool(delivery.time) and delivery.time[0] > leg.through

    def take(self, delivery: Delivery) -> bool:
        """False if it has no use for that symbol."""
        if (leg := self._legs.get(delivery.of)) is None:
            return False
        if not (len(self._bars) or leg.has_history) and delivery.history_until is not None:
            self.score_from = max(self.score_from, delivery.history_until + 1)
        # Only a symbol that was held can have been left out of a bar.
        leg.take(delivery, self._last if delivery.of in self._held.sizes else BEFORE_ALL)
        return True

    def advance(self) -> Iterator[PortfolioStep]:
        """Close the bars that every symbol has spoken for."""
        while len((closing := self._next_closing()).bars):
            yield self._close(closing)

    def restate(self) -> tuple[list[Risk], list[Alert]]:
        """Forecast on positions that came since the last close, once their symbols are known."""
        if self._agenda.is_restated or (latest := self._known_latest()) is None:
            return [], []
        if (last := self._series.view().last_bar) is None or last.bar_return is None:
            return [], []
        self._agenda.is_restated = True
        figures, found = self._standing(latest)
        self._figures = figures
        occasion, time = f"positions-{self._agenda.updates}", format_time(last.time)
        whose = (f"{self.symbol}@{time}/{occasion}", self.symbol, time)
        bar = (format_duration(self._config.bar), last.price, last.bar_return)
        risk = Risk(
            *whose, *bar, [], figures.forecasts(self._config.levels), True, figures.holdings()
        )
        stale = self._series.noted(self._stale_alerts(latest, self._bars[-1:], found, occasion))
        return [risk], stale + self._series.check_limits(self.view().tracks, occasion)

    def view(self) -> SymbolView:
        view, awaited = self._series.view(), self._next_closing().awaited
        tracks = view.tracks.with_figures(self._figures.losses.swapaxes(0, 1).reshape(2, -1))
        front = max(self._legs[symbol].last for symbol in awaited)
        behind = {
            symbol: (leg.through if leg.has_history else None, leg.last < self._last)
            for symbol, leg in self._legs.items()
            if not leg.has_history or (symbol in awaited and leg.through < front)
        }
        leader = min(symbol for symbol in awaited if self._legs[symbol].last == front)
        book = PortfolioView(self._figures, self._last, front, leader, behind)
        return view._replace(tracks=tracks, book=book)

    def save(self) -> PortfolioState:
        return PortfolioState(
            self._series.save(),
            {symbol: self._legs[symbol].save() for symbol in self.symbols},
            pack({"bars": self._bars, "scales": self._scales}),
            pack(self._seasonal.save() if self._seasonal else {}),
            self._agenda,
            self.score_from,
            sorted(self._told),
        )

    def restore(self, state: PortfolioState) -> None:
        self._series.restore(state.series, Outputs.none())
        self._legs = {symbol: Leg.of(leg) for symbol, leg in state.legs.items()}
        self._bars, self._scales = (unpack(state.window)[key] for key in ("bars", "scales"))
        if self._seasonal:
            self._seasonal.restore(unpack(state.seasonal))
        self._agenda, self.score_from, self._told = state.agenda, state.score_from, set(state.told)
        self._follow_settings()
        if len(self._bars):
            self._figures = self._standing(self._known_latest() or self._held)[0]
        else:
            self._figures = Figures.unknown(self._held, len(self._config.levels))

    @property
    def _held(self) -> Positions:
        return self._agenda.held

    @property
    def _last(self) -> int:
        return int(self._bars[-1]) if len(self._bars) else BEFORE_ALL

    def _known_latest(self) -> Positions | None:
        latest = self._agenda.latest
        return latest if latest and all(self._legs[s].has_history for s in latest.sizes) else None

    def _follow_settings(self) -> None:
        listed = self._config.portfolios.books.get(self.symbol, ())
        self._agenda.follow_settings(listed, self._last, self._config)
        self._track_symbols()

    def _track_symbols(self) -> None:
        """Those of the settings are kept even while not held, since they send without a call."""
        wanted = sorted(self._listed | self._agenda.symbols())
        self._legs = {symbol: self._legs.get(symbol) or Leg() for symbol in wanted}

    def _next_closing(self) -> Closing:
        return next_closing(self._last, self._held, self._agenda.coming, self._legs)

    def _close(self, closing: Closing) -> PortfolioStep:
        bars, before = np.concatenate((self._bars, closing.bars)), self._held
        fresh = min(len(closing.bars), len(bars) - 1)  # The very first bar has no return.
        aligned = self._aligned(before, bars)
        returns = _returns(before, aligned, fresh)
        scales = np.ones(fresh + 1)
        if self._seasonal:
            time = bars[len(bars) - fresh :]
            sessions = self._config.shared_timetable(before.sizes).sessions(time)
            scales = self._seasonal.scales(time, returns, sessions)
        scales = np.concatenate((self._scales[:-1], scales))
        self._agenda.closed(int(bars[-1]), closing.changes)
        if closing.changes:
            aligned = self._aligned(self._held, bars)
        figures, losses, found = self._forecast(
            self._held, aligned, bars, scales, len(closing.bars)
        )

        last = self._series.view().last_bar
        prices = np.append(last.price if last else FIRST_PRICE, 1.0 + returns).cumprod()
        scored = slice(np.searchsorted(closing.bars, self.score_from), None)
        found = Staleness._make(part[scored] for part in found)
        alerts = self._stale_alerts(self._held, closing.bars[scored], found)
        closed = Bars.of_closes(closing.bars, prices[-len(closing.bars) :], returns)
        step = self._series.take(
            closed, self.score_from, losses[:, :, len(figures) - fresh :], alerts
        )

        kept = self._options.window + 1
        self._bars, self._scales, self._figures = bars[-kept:], scales[-kept:], figures[-1]
        if closing.changes and len(self._legs) > len(self._listed):
            self._track_symbols()
        for leg in self._legs.values():
            leg.forget_before(int(self._bars[0]))
        return PortfolioStep(step, figures[len(figures) - fresh :])

    def _aligned(self, positions: Positions, bars: Ints) -> Aligned:
        return align([self._legs[symbol] for symbol in positions.sizes], bars)

    def _stale_alerts(
        self, positions: Positions, bars: Ints, found: Staleness, occasion: str = ""
    ) -> list[Alert]:
        whose, window = (self.symbol, list(positions.sizes)), self._options.window
        return list(stale_alerts(*whose, bars, found, self._told, window, occasion))

    def _standing(self, positions: Positions) -> tuple[Figures, Staleness]:
        aligned = self._aligned(positions, self._bars)
        (figures,), _, found = self._forecast(positions, aligned, self._bars, self._scales, 1)
        return figures, found

    def _forecast(
        self, positions: Positions, aligned: Aligned, bars: Ints, scales: Floats, rows: int
    ) -> tuple[list[Figures], Floats, Staleness]:
        """After each of the last `rows` bars."""
        prices, options = aligned.price[:, -rows:].T, self._options
        value, weights = positions.valued(prices)
        tails, weights = tails_of(self._config.levels), np.ascontiguousarray(weights)
        weights[np.isnan(aligned.worth[:, -rows:]).all(axis=0)] = np.nan
        losses, parts = simulate(aligned.returns, scales, weights, options, tails)
        timetables = [self._config.timetable(symbol) for symbol in positions.sizes]
        found = staleness(
            aligned, bars, timetables, options.window, needs_price=not positions.are_weights
        )
        found = Staleness._make(part[-rows:] for part in found)
        columns = (weights, prices, found.stale, found.history, np.moveaxis(losses, 2, 0), parts)
        figures = [Figures(positions, *row) for row in zip(value.tolist(), *columns, strict=True)]
        return figures, losses, found


def _returns(positions: Positions, aligned: Aligned, rows: int) -> Floats:
    """Of the last `rows` bars, each on the weights at the close before."""
    start = aligned.price.shape[1] - rows - 1
    weights = positions.valued(aligned.price[:, start:-1].T).weights
    gains = np.nan_to_num(weights * aligned.returns[:, start:].T)
    # A running sum has one order, whatever the number of rows.
    total: Floats = gains.cumsum(axis=1)[:, -1] + 0.0
    return total
