"""`garch`, `egarch` and `garch-dcs`: their options, and the form that each choice fits."""

from collections.abc import Collection
from typing import Annotated, Literal

from msgspec import Meta

from forecasters.garch.family import GarchFamily
from forecasters.garch.form import Form, make_form
from forecasters.predictors.option import PredictingOptions
from forecasters.protocol import DegreesOfFreedom, idle_key
from forecasters.schedule import FittedOptions, FitWarmup, FitWindow, Refit, Schedule

MOST_CHOSEN_LAGS = 2

Lags = Annotated[int, Meta(ge=0, le=5)] | Literal["bic"]
Errors = Annotated[Literal["normal", "t", "skewt", "edf"], Meta(description="errors")]
Mean = Annotated[Literal["constant", "zero", "arma"], Meta(description="mean return")]
ArLags = Annotated[Lags, Meta(description="autoregressive lags of mean=arma")]
MaLags = Annotated[Lags, Meta(description="moving-average lags of mean=arma")]
Start = Annotated[Literal["backcast", "sample"], Meta(description="variance before the window")]


class GarchOptions(PredictingOptions, frozen=True, kw_only=True):
    window: FitWindow = 1000
    warmup: FitWarmup = 250
    refit: Refit = 20
    dist: Errors = "normal"
    mean: Mean = "constant"
    ar: ArLags = "bic"
    ma: MaLags = "bic"
    asymmetric: Annotated[bool, Meta(description="GJR: falls and rises weigh differently")] = False
    start: Start = "backcast"

    @property
    def empirical(self) -> bool:
        return self.dist == "edf"

    def problem(self, given: Collection[str]) -> str | None:
        idle = idle_key(given, ["ar", "ma"], "mean=arma", self.mean == "arma")
        return idle or super().problem(given)


class Garch(GarchFamily[GarchOptions]):
    """GARCH(1,1) or GJR by maximum likelihood: h <- omega + alpha * e^2 + beta * h.

    `dist=skewt` is Hansen's skewed t. `dist=edf` fits with normal errors, then takes the tail of
    that fit's standardised residuals.
    """

    options_type = GarchOptions

    def make_form(self) -> Form:
        return _form_of(self.options, predicted=self.options.predictor != "none")

    def schedule(self) -> Schedule:
        return Schedule(self.options.warmup, self.options.refit, self.options.window)


class EgarchOptions(FittedOptions, frozen=True, kw_only=True):
    dist: Errors = "normal"
    mean: Mean = "constant"
    ar: ArLags = "bic"
    ma: MaLags = "bic"
    asymmetric: Annotated[bool, Meta(description="falls and rises weigh differently")] = True
    start: Start = "backcast"

    @property
    def empirical(self) -> bool:
        return self.dist == "edf"

    def problem(self, given: Collection[str]) -> str | None:
        return idle_key(given, ["ar", "ma"], "mean=arma", self.mean == "arma")


class Egarch(GarchFamily[EgarchOptions]):
    """Nelson's EGARCH(1,1): ln h <- omega + alpha * (|z| - 0.8) + gamma * z + beta * ln h.

    It is fitted by maximum likelihood, with the errors and means of `garch`. The 0.8 is
    sqrt(2 / pi). `exponential` has the limits that keep a jump from blowing the variance up.
    """

    options_type = EgarchOptions

    def make_form(self) -> Form:
        return _form_of(self.options, exponential=True)

    def schedule(self) -> Schedule:
        return self.options.schedule


def _form_of(
    options: GarchOptions | EgarchOptions, *, predicted: bool = False, exponential: bool = False
) -> Form:
    def orders(lags: Lags) -> range:
        if options.mean != "arma":
            return range(1)
        return range(MOST_CHOSEN_LAGS + 1) if lags == "bic" else range(lags, lags + 1)

    return make_form(
        constant_mean=options.mean != "zero",
        dist=options.dist,
        backcast=options.start == "backcast",
        asymmetric=options.asymmetric,
        predicted=predicted,
        exponential=exponential,
        ar=orders(options.ar),
        ma=orders(options.ma),
    )


class GarchDcsOptions(FittedOptions, frozen=True, kw_only=True):
    dist: Annotated[Literal["t", "normal"], Meta(description="errors and their score")] = "t"
    df: Annotated[DegreesOfFreedom | Literal["fit"], Meta(description="of dist=t")] = 5.0

    def problem(self, given: Collection[str]) -> str | None:
        return idle_key(given, ["df"], "dist=t", self.dist == "t")


class GarchDcs(GarchFamily[GarchDcsOptions]):
    """Score-driven GARCH with zero mean: h <- omega + phi * h + alpha * h * u.

    With z = r / sqrt(h), u is (df + 1) z^2 / (df - 2 + z^2) - 1, so that an outlier moves the
    variance only so far. For normal errors u is z^2 - 1, which is GARCH with beta = phi - alpha.
    """

    options_type = GarchDcsOptions

    def make_form(self) -> Form:
        dist, df = self.options.dist, self.options.df
        fixed = None if df == "fit" or dist != "t" else df
        return make_form(constant_mean=False, dist=dist, df=fixed, score_driven=dist == "t")

    def schedule(self) -> Schedule:
        return self.options.schedule
