"""What every forecaster is: a block of returns in, a forecast for each out, state kept between."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Generic, NamedTuple, TypeVar

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from forecasters.details import Ranges, unknown_details

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
State = dict[str, NDArray[Any]]

MOST_RETURNS = 1_000_000
_NO_RETURNS: Floats = np.empty(0)
_NO_DETAILS = unknown_details(0)

Window = Annotated[
    int, msgspec.Meta(ge=2, le=MOST_RETURNS, description="returns kept for estimation")
]
Warmup = Annotated[
    int, msgspec.Meta(ge=2, le=MOST_RETURNS, description="returns before the first forecast")
]
DegreesOfFreedom = Annotated[float, msgspec.Meta(gt=2, le=500)]


class Forecasts(NamedTuple):
    """VaR and ES as positive losses: a row for each bar, a column for each level, NaN for none."""

    var: Floats
    es: Floats


class Options(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The options that every model takes. A model subclasses this to add keys or change defaults.

    A user sets them in the model's text, as in "mine:window=500,decay=0.9".

    Args:
        window: The number of returns kept for estimation.
        warmup: The number of returns before the first forecast.
        seasonal: Whether intraday returns are scaled by the time of day.

    Example:
        >>> import tailgauge
        >>> class DecayOptions(tailgauge.Options, frozen=True, kw_only=True):
        ...     decay: float = 0.94
        >>> DecayOptions(window=500)
        DecayOptions(window=500, warmup=250, seasonal=True, decay=0.94)
    """

    window: Window = 250
    warmup: Warmup = 250
    seasonal: Annotated[
        bool, msgspec.Meta(description="on intraday bars, scale by the time of day")
    ] = True

    @property
    def member_labels(self) -> tuple[str, ...]:
        """The labels of the other models whose forecasts this model needs."""
        return ()

    @property
    def empirical(self) -> bool:
        """Whether the tail is read from the window itself, and so cannot reach beyond it."""
        return False

    @property
    def bias(self) -> str | None:
        """The model's known bias, as a sentence without its subject, or None."""
        return None

    def problem(self, given: Collection[str]) -> str | None:
        """Return why these options cannot be used together, or None if they can.

        Args:
            given: The keys that the user wrote.

        Example:
            >>> import tailgauge
            >>> class LagOptions(tailgauge.Options, frozen=True, kw_only=True):
            ...     lags: int = 5
            ...
            ...     def problem(self, given):
            ...         return "lags must be below window" if self.lags >= self.window else None
            >>> LagOptions(lags=300).problem(given=["lags"])
            'lags must be below window'
        """
        return None


def idle_key(given: Collection[str], keys: Sequence[str], needs: str, met: bool) -> str | None:
    """A key that would be ignored is a mistake: its user would trust the wrong model."""
    idle = [] if met else [key for key in keys if key in given]
    return f"{idle[0]} has no effect without {needs}. Add that, or drop {idle[0]}" if idle else None


def tails_of(levels: Sequence[float]) -> Floats:
    """1 - level, without the subtraction's rounding error, so that tails can be matched by ==."""
    return np.array([round(1.0 - level, 15) for level in levels])


class Series:
    """What the models of one symbol have in common."""

    def __init__(self, symbol: str = "") -> None:
        self.symbol, self.seed = symbol, zlib.crc32(symbol.encode())
        self.shared: dict[Hashable, Any] = {}


OptionsT = TypeVar("OptionsT", bound=Options)


class Forecaster(ABC, Generic[OptionsT]):
    """One model of one series.

    A subclass implements `forecast`, and keeps whatever must outlive a block in `self.carried`.
    How the returns are cut into blocks must never change a result. Once the subclass is
    registered, tailgauge constructs one for each symbol.

    Args:
        options: An instance of the class's `options_type`.
        levels: The confidence levels. `self.tails` holds 1 - level for each.
        series: What the symbol's models share. `self.series.seed` is a seed for the symbol.

    Example:
        This model's VaR is the worst loss so far. The methods' examples use it too.

        >>> import numpy as np
        >>> import tailgauge
        >>> class WorstLoss(tailgauge.Forecaster):
        ...     def initial_state(self):
        ...         return {"worst": np.zeros(1)}
        ...
        ...     def forecast(self, history, fresh):
        ...         var, worst = np.empty((fresh, len(self.tails))), self.carried["worst"]
        ...         for row, latest in enumerate(history[len(history) - fresh :]):
        ...             var[row] = worst[0] = max(worst[0], -latest)
        ...         return var, 1.2 * var
        >>> model = WorstLoss(tailgauge.Options(), levels=[0.99])
        >>> model.tails
        array([0.01])
    """

    options_type: ClassVar[type[Options]] = Options
    gives_distribution: ClassVar[bool] = False
    """Whether its VaRs at any levels are quantiles of one distribution, each unaffected by which
    other levels are asked for. A replay then asks for many more, to run the Z3 test."""

    def __init__(
        self, options: OptionsT, levels: Sequence[float], series: Series | None = None
    ) -> None:
        self.options, self.series = options, series or Series()
        self.kept = max(options.window, options.warmup)
        self.tails = tails_of(levels)
        self.seen = 0
        self.refit_failures = 0
        self.fit_outcomes: Ints | None = None
        """Of a fitted model, for each row of the last block: 1 a good fit, -1 a failed, or 0."""
        self.supplied: Floats | None = None
        """For the coming block, forecasts made elsewhere: by source, VaR or ES, row and level. Row
        i is for the block's return i, and the last row for the return after them."""
        self.carried: State = self.initial_state()
        self._history, self._details = _NO_RETURNS, _NO_DETAILS

    def update(self, returns: ArrayLike) -> Forecasts:
        """Take n returns and give n forecasts: row i is for the return that follows returns[i].

        Args:
            returns: The new returns, oldest first. All must be finite.

        Example:
            >>> model.update([-0.01, 0.02, -0.03]).var.tolist()
            [[0.01], [0.01], [0.03]]
        """
        block = np.asarray(returns, dtype=np.float64)
        if block.ndim != 1 or not np.isfinite(block).all():
            raise ValueError("returns must be one series of finite numbers: drop the missing ones")
        history = np.concatenate((self._history, block))
        var, es = self.advance(history, len(block))
        self._history = history[-self.kept :].copy()
        # Adding zero turns -0.0 into 0.0.
        return Forecasts(var + 0.0, es + 0.0)

    def advance(self, history: Floats, fresh: int) -> Forecasts:
        """Do what `update` does, for a caller that keeps the history itself.

        Args:
            history: Past returns, oldest first, ending with the new ones.
            fresh: How many of them are new.

        Example:
            >>> var, es = model.advance(np.array([-0.01, 0.02]), fresh=2)
            >>> model.seen
            2
        """
        if len(self._details) != fresh:
            self._details = unknown_details(fresh)
        forecasts = self.forecast(history, fresh)
        self.seen, self._details = self.seen + fresh, _NO_DETAILS
        return forecasts

    def ranges(self) -> Ranges:
        """Within `forecast`, return the `open`, `high` and `low` of the bar of each new return.

        Each is an array of returns from the close before the bar, with NaN where it is not known.

        Example:
            >>> import numpy as np
            >>> import tailgauge
            >>> class LastLow(tailgauge.Forecaster):
            ...     def forecast(self, history, fresh):
            ...         var = np.outer(np.abs(self.ranges().low), np.ones(len(self.tails)))
            ...         return var, 1.2 * var
            >>> LastLow(tailgauge.Options(), levels=[0.99]).update([0.01]).var.tolist()
            [[nan]]
        """
        return Ranges.of(self._details)

    @property
    def correction(self) -> Floats | None:
        """At each level, the factor by which it has corrected its own breach rate, if it does."""
        return None

    def save(self) -> State:
        """Return everything that `restore` needs, as plain arrays.

        Example:
            >>> forecasts = model.update([-0.03])
            >>> model.save()["worst"]
            array([0.03])
        """
        return {
            "counts": np.array([self.seen, self.refit_failures], dtype=np.int64),
            "history": self._history.copy(),
            **{name: array.copy() for name, array in self.carried.items()},
        }

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Continue from where a forecaster with the same options and levels stopped.

        Args:
            state: What its `save` returned.

        Example:
            >>> forecasts = model.update([-0.03])
            >>> restarted = WorstLoss(tailgauge.Options(), levels=[0.99])
            >>> restarted.restore(model.save())
            >>> restarted.update([0.01]).var.tolist()
            [[0.03]]
        """
        self.seen, self.refit_failures = state["counts"].tolist()
        self._history = state["history"].copy()
        self.carried = {name: state[name].copy() for name in self.carried}

    def initial_state(self) -> State:
        """Return the arrays that `self.carried` holds before the first return.

        Example:
            >>> model.initial_state()
            {'worst': array([0.])}
        """
        return {}

    @abstractmethod
    def forecast(self, history: Floats, fresh: int) -> Forecasts:
        """Return VaR and ES as positive losses, each of shape (fresh, levels). NaN is no forecast.

        Row i is the forecast made after new return i. `self.seen` counts the earlier returns.

        Args:
            history: Past returns, oldest first, ending with the new ones. It reaches back at least
                a window and a warm-up, or to the first return.
            fresh: How many of them are new.

        Example:
            >>> var, es = model.forecast(np.array([-0.01, 0.02, -0.03]), fresh=3)
            >>> var.shape
            (3, 1)
        """


def give_details(forecaster: Forecaster[Any], details: Floats) -> None:
    """Hand over those of its coming block. They are private, so that no subclass's name clashes."""
    forecaster._details = details
