"""How symbols stand, for whoever asks. These are copies, so any thread may keep and read them."""

from functools import cached_property
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from backtest.coverage import Coverage
from backtest.overlapping import WHY_UNTESTED, overlap_p
from backtest.running import SPANS, Span, read_coverage
from backtest.running_scores import Scores
from forecasters.batched import Request
from forecasters.protocol import Flags, Floats, Ints
from streams.core.alarms.prices import frozen, never_moved, repeated_weekends
from streams.core.alarms.triage import Triage
from streams.core.config import Config
from streams.core.messages import Alert, or_none
from streams.core.scoring.forecast_history import UNSCORED, PastForecasts
from streams.core.scoring.warm_up import WarmUpBacktest, WarmUps
from streams.core.times import BEFORE_ALL
from streams.core.valuation.figures import Figures
from streams.core.valuation.in_bar import InBar, in_bar
from streams.core.valuation.limit_usage import LimitUsage, limit_usage
from streams.core.valuation.market import Legs
from streams.core.valuation.prices import PriceBoard
from streams.core.valuation.standing import Standing


class LastBar(msgspec.Struct, frozen=True, gc=False):
    time: int
    price: float
    bar_return: float | None

    @classmethod
    def of(cls, time: int, price: float, bar_return: float) -> "LastBar | None":
        return None if time == BEFORE_ALL else cls(time, price, or_none(bar_return))


class SymbolClock(msgspec.Struct, frozen=True, gc=False):
    symbol: str
    clock: int
    """The latest event time seen."""
    closes_at: int
    """The event time at which the oldest open bar closes."""
    priced: int
    """The time of the latest price that was used."""
    is_stale: bool


class HorizonReading(msgspec.Struct, frozen=True):
    """A forecast of several bars, and the backtest of those before it."""

    horizon: int
    rule: str
    var: float | None
    es: float | None
    backtest: dict[str, float | str | None]


class PendingRequest(NamedTuple):
    """What a batched model is waiting to have answered, for one symbol."""

    symbol: str
    model: str
    request: Request
    last_bar: int
    is_alarmed: bool


class PortfolioView(NamedTuple):
    """What a portfolio has beyond a symbol."""

    figures: Figures
    last: int
    """Its last closed bar."""
    front: int
    """The latest bar that any of its symbols has closed. The `leader` is that symbol."""
    leader: str
    behind: dict[str, tuple[int | None, bool]]
    """The symbols that it waits for. Each has its watermark, or None before its history has come,
    and whether it had no close in the last bar."""
    standing: Standing
    legs: Legs
    coming: int
    """The first bar since `last` for which the `legs` have a close, or AFTER_ALL."""
    updates: int
    """How often its positions have changed."""
    quiet_band: tuple[float, float]
    """A return in the open bar from the first figure, and under the second, changes no alarm."""
    breaches: list[Alert]
    """Those that its last bar confirmed, at the alert level."""
    last_value: float | None
    """What its last bar's return is a fraction of."""
    board: PriceBoard = PriceBoard()

    def in_bar(self) -> InBar:
        return in_bar(self.standing, self.board)

    def is_open(self, change: float) -> bool:
        """Whether a price has come since its last close, given its `change` since then."""
        layout = self.standing.layout
        is_newer = self.board.marks(layout.symbols).bar > self.last
        return bool(is_newer[layout.is_traded].any() or abs(change) > 0.0)


class TableView(NamedTuple):
    """Some rows of a table at one moment. Every array has a first axis for the symbols.

    The models' counts of returns, failed fits and errors may be a block ahead of the rest.
    """

    config: Config
    symbols: list[str]
    last_bars: NDArray[np.void]
    """With the fields `time`, `price` and `change`. The time is BEFORE_ALL until a bar closes."""
    latest: NDArray[np.void]
    """The same of the latest price in an open bar. The time is BEFORE_ALL if no bar is open."""
    figures: Floats
    """For the next bar, by VaR or ES and column."""
    corrections: Floats
    """By column. NaN for a model that makes none."""
    warmup_left: Ints
    """By model, as are the next four."""
    refit_failures: Ints
    missed: Ints
    errors: Ints
    last_errors: list[list[str | None]]
    tallies: Ints
    """Those of the running backtests, by column and span."""
    drift: Floats
    """By column, the evidence of drift as a share of what raises the alarm."""
    drift_ages: Floats
    leads: Floats
    """By model, the evidence that it beats the primary, as a share of what gives the notice."""
    outcomes: NDArray[np.uint8]
    last_var: NDArray[np.float32]
    """These two are by column, of the last bar."""
    firing: list[list[Alert]]
    is_suspect: Flags
    never_moved: Flags
    repeats_weekends: Flags
    factors: Floats
    """By model and horizon: what turns `figures` into those for several bars."""
    horizon_tallies: list[Ints]
    """For each horizon, an array by symbol, observations or breaches, and column."""
    scores: Floats | None
    """By column, span, and quantile score or Z2. None if they were not asked for."""
    warm_ups: WarmUps | None
    """It comes with the `scores`."""
    book: PortfolioView | None = None
    """A portfolio has one to itself."""
    triage: Triage | None = None
    """It has marked the alerts in `firing`."""


class ModelView:
    """How a model stands on a symbol. The lists are by level, and are NaN where there is none."""

    def __init__(self, table: TableView, k: int, model: int) -> None:
        columns = table.config.columns
        self._table, self._k, self._model, self._cells = table, k, model, columns.cells(model)
        self.label = columns.labels[model]
        self.var: list[float] = table.figures[k, 0, self._cells].tolist()
        self.es: list[float] = table.figures[k, 1, self._cells].tolist()
        self.drift: list[float] = table.drift[k, self._cells].tolist()
        factors = table.corrections[k, self._cells]
        self.correction: list[float] | None = None if np.isnan(factors[0]) else factors.tolist()
        """The factor in `var` and `es` by which the model has corrected its own breach rate."""
        self.lead = or_none(table.leads.item(k, model))
        """The evidence that it beats the primary. It is 1 once that has been said."""
        self.outcomes: list[int] = table.outcomes[k, self._cells].tolist()
        self.warmup_left: int = table.warmup_left.item(k, model)
        self.refit_failures: int = table.refit_failures.item(k, model)
        self.missed: int = table.missed.item(k, model)
        self.errors: int = table.errors.item(k, model)
        self.last_error = table.last_errors[k][model]

    @property
    def factors(self) -> list[float]:
        """By horizon: what turns `var` and `es` into those for several bars."""
        factors: list[float] = self._table.factors[self._k, self._model].tolist()
        return factors

    def drift_age(self, level: int) -> int:
        return int(self._table.drift_ages[self._k, self._cells.start + level])

    def coverage(self, level: int, span: Span) -> Coverage:
        column, table = self._cells.start + level, self._table
        tally = table.tallies[self._k, column, SPANS.index(span)].tolist()
        return read_coverage(tally, table.config.columns.tails.item(column))

    def horizons(self, level: int) -> list[HorizonReading]:
        table, k, rows = self._table, self._k, []
        config, column = table.config, self._cells.start + level
        tail, every = config.columns.tails.item(column), (self.factors, table.horizon_tallies)
        for h, factor, tallies in zip(config.horizons, *every, strict=True):
            observations, breaches = tallies[k, :, column].tolist()
            backtest = {
                "observations": observations,
                "breaches": breaches,
                "ae": breaches / (observations * tail) if observations else None,
                "overlap_p": overlap_p(observations, breaches, h, tail),
                "untested": f"kupiec, christoffersen, traffic_light, drift: {WHY_UNTESTED}",
            }
            figures = or_none(self.var[level] * factor), or_none(self.es[level] * factor)
            rule = config.rule(config.models[self._model], h)
            rows.append(HorizonReading(h, rule, *figures, backtest))
        return rows

    def scores(self, level: int, span: Span) -> Scores:
        assert self._table.scores is not None
        both = self._table.scores[self._k, self._cells.start + level, SPANS.index(span)]
        return Scores(*map(or_none, both.tolist()))


class SymbolView:
    """One symbol of a table view."""

    def __init__(self, table: TableView, k: int, history: PastForecasts | None = None) -> None:
        self.table, self._k, self.history = table, k, history
        self.symbol, self.firing, self.book = table.symbols[k], table.firing[k], table.book
        self.last_bar = LastBar.of(*table.last_bars.item(k))
        self.is_suspect: bool = table.is_suspect.item(k)
        self.never_moved: bool = table.never_moved.item(k)
        self.repeats_weekends: bool = table.repeats_weekends.item(k)

    @property
    def latest(self) -> LastBar | None:
        """Its latest price. With no bar open, that is the last close, and has no return."""
        closed = self.last_bar and LastBar(self.last_bar.time, self.last_bar.price, None)
        return LastBar.of(*self.table.latest.item(self._k)) or closed

    @property
    def is_held(self) -> bool:
        """Whether a portfolio holds it in the bar that is to close next."""
        bar, triage = self.last_bar.time if self.last_bar else BEFORE_ALL, self.table.triage
        return triage is not None and triage.is_held(self.symbol, bar + 1)

    def limit_usage(self) -> list[LimitUsage]:
        """A portfolio's. Until a bar opens, the limit on a bar's loss is set against the last."""
        assert self.book is not None
        book, last, change = self.book, self.last_bar, self.book.in_bar().change
        is_scored = last and (self.table.outcomes[self._k] != UNSCORED).any()
        if (
            is_scored
            and last
            and book.last_value
            and book.figures.value
            and not book.is_open(change)
        ):
            change = (last.bar_return or 0.0) * book.last_value / book.figures.value
        return list(limit_usage(self.symbol, book.figures, change, self.table.config))

    def warm_up(self, column: int) -> WarmUpBacktest | None:
        """A symbol's backtest in its warm-up, while the live one has too few bars."""
        tests = self.table.warm_ups.tests if self.table.warm_ups else None
        return tests.backtest(self._k, column) if tests else None

    def last_forecast(self, column: int) -> tuple[int, float]:
        """The outcome of the last bar in that column, and its VaR to seven digits."""
        return self.table.outcomes.item(self._k, column), self.table.last_var.item(self._k, column)

    @property
    def caution(self) -> str | None:
        if self.never_moved:
            return never_moved(self.symbol)
        if any(alert.kind == "frozen_price" for alert in self.firing):
            return frozen(self.symbol)
        return repeated_weekends(self.symbol) if self.repeats_weekends else None

    @cached_property
    def models(self) -> list[ModelView]:
        return list(map(self.model, self.table.config.columns.labels))

    def model(self, label: str) -> ModelView:
        return ModelView(self.table, self._k, self.table.config.columns.labels.index(label))
