"""`garch-lpa`: search for a break before each fit, and fit on what came after it."""

import math
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from forecasters.garch.family import GarchFamily
from forecasters.garch.form import Form, make_form
from forecasters.garch.point import MU
from forecasters.lpa.search import SHORTEST, unbroken_length
from forecasters.protocol import Ints, State
from forecasters.rows import Block
from forecasters.schedule import FittedOptions, Schedule, fit_is_due

DRAWS = 100
LONGEST = 10_000


class LpaOptions(FittedOptions, frozen=True, kw_only=True):
    window: Annotated[int, Meta(ge=SHORTEST, le=LONGEST, description="the longest window")] = 2000
    warmup: Annotated[
        int, Meta(ge=SHORTEST, le=LONGEST, description="returns before the first forecast")
    ] = 250
    dist: Annotated[Literal["normal", "t"], Meta(description="errors")] = "normal"
    confidence: Annotated[float, Meta(ge=0.5, le=1, description="of each test for a break")] = 0.95


class GarchLpa(GarchFamily[LpaOptions]):
    """Zero-mean GARCH(1,1) on the longest recent window with no break (Spokoiny's approach)."""

    options_type = LpaOptions

    @property
    def takes_many_rows(self) -> bool:
        return False

    @property
    def window_length(self) -> int:
        """The window that the last scheduled search chose; zero before the first."""
        return int(self.carried["window"][0])

    def make_form(self) -> Form:
        return make_form(constant_mean=False, dist=self.options.dist)

    def schedule(self) -> Schedule:
        return self.options.schedule

    def initial_state(self) -> State:
        return {**super().initial_state(), "window": np.zeros(1, dtype=np.int64)}

    def choose_windows(self, block: Block) -> Ints:
        """Search at every bar where a fit may come. The draws depend on the symbol and the bar."""
        schedule, seed, windows = self.schedule(), self.series.seed, np.zeros_like(block.seen)
        fitted = not math.isnan(self.carried["point"][MU])
        gaussian = make_form(constant_mean=False, dist="normal")
        for bar, seen in enumerate(block.seen.tolist()):
            if fit_is_due(schedule, seen, seed, fitted):
                recent = block.history[: block.ends[bar]][-schedule.window :]
                random = np.random.default_rng([seed, seen - 1])
                noise = random.standard_exponential((len(recent), DRAWS), dtype=np.float32) - 1
                windows[bar] = unbroken_length(recent, gaussian, noise, self.options.confidence)
                if fit_is_due(schedule, seen, seed, True):
                    self.carried["window"][0] = windows[bar]
        return windows
