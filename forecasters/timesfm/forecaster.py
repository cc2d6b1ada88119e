"""Define the `timesfm` model and its options, and read zero-shot forecasts from its deciles."""

from collections.abc import Collection
from importlib.util import find_spec
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from forecasters.batched import BatchedForecaster
from forecasters.distributions import normal_tail, student_tail
from forecasters.protocol import DegreesOfFreedom, Floats, Options, idle_key, tails_of

GOOGLES_WEIGHTS = "google/timesfm-2.5-200m-pytorch"
CONTEXT = 512
PATCH = 32
LONGEST_CONTEXT = 16_256
LONGEST_STRIDE = 128
"""One pass of the network forecasts this many bars."""
DECILE_LEVELS = (0.9, 0.8, 0.7, 0.6)
MISSING_EXTRA = 'TimesFM is not installed. In the source folder, run pip install ".[timesfm]"'


def is_installed() -> bool:
    return all(find_spec(name) for name in ("timesfm", "jax", "flax", "optax", "einshape"))


class TimesFmOptions(Options, frozen=True, kw_only=True):
    window: Annotated[int, Meta(ge=PATCH, le=LONGEST_CONTEXT, description="returns shown")] = (
        CONTEXT
    )
    warmup: Annotated[
        int, Meta(ge=PATCH, le=LONGEST_CONTEXT, description="returns before the first forecast")
    ] = CONTEXT
    weights: Annotated[
        str, Meta(description="a folder or a hub id; if not given, the head's or Google's")
    ] = ""
    head: Annotated[str, Meta(description="a folder that `finetune` wrote")] = ""
    stride: Annotated[
        int, Meta(ge=1, le=LONGEST_STRIDE, description="bars that one call forecasts")
    ] = 1
    tail: Annotated[
        Literal["none", "normal", "t"], Meta(description="extends the deciles, with no head")
    ] = "none"
    df: Annotated[DegreesOfFreedom, Meta(description="of tail=t")] = 5.0

    def problem(self, given: Collection[str]) -> str | None:
        if not is_installed():
            return MISSING_EXTRA
        if self.head and self.tail != "none":
            return "a head has its own tail. Drop tail or head"
        if "head" in given and not self.head:
            return "head is empty. Name the folder that `tailgauge finetune` wrote"
        return idle_key(given, ["df"], "tail=t", self.tail == "t")


class TimesFm(BatchedForecaster[TimesFmOptions]):
    """Google's TimesFM 2.5, zero-shot or with a fine-tuned head."""

    options_type = TimesFmOptions

    @property
    def stride(self) -> int:
        return self.options.stride


def zero_shot(deciles: Floats, tails: Floats, options: TimesFmOptions) -> Floats:
    """Return VaR and ES, of shape (bars, 2, levels), from `deciles` of shape (bars, 5).

    The first five deciles give no ES, and no VaR beyond 10%. `tail=` extends them with a normal or
    t distribution that is fitted through the median and the first decile.
    """
    answer = np.full((len(deciles), 2, len(tails)), np.nan)
    if options.tail == "none":
        for decile, tail in enumerate(tails_of(DECILE_LEVELS)):
            answer[:, 0, tails == tail] = -deciles[:, [decile]]
        return answer
    asked = np.append(tails, 0.1)
    curve = np.array(student_tail(asked, options.df) if options.tail == "t" else normal_tail(asked))
    first, median = deciles[:, 0, None, None], deciles[:, 4, None, None]
    answer[:] = -(median + (first - median) * curve[:, :-1] / curve[0, -1])
    return answer
