"""Define the `llm` model and its options, and answer flat prices without calling a server."""

from collections.abc import Collection
from importlib.util import find_spec
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from forecasters.batched import BatchedForecaster, Request
from forecasters.protocol import Floats, Options, idle_key

LONGEST_CONTEXT = 2000


class LlmOptions(Options, frozen=True, kw_only=True):
    window: Annotated[int, Meta(ge=10, le=LONGEST_CONTEXT, description="returns shown")] = 30
    warmup: Annotated[
        int, Meta(ge=10, le=LONGEST_CONTEXT, description="returns before the first forecast")
    ] = 30
    model: Annotated[str, Meta(description="its name on the server; needed")] = ""
    api: Annotated[Literal["chat", "completions"], Meta(description="the endpoint")] = "chat"
    method: Annotated[
        Literal["sample", "logprobs"], Meta(description="how its distribution is read")
    ] = "sample"
    samples: Annotated[int, Meta(ge=16, le=16_384, description="draws for each forecast")] = 1024
    temperature: Annotated[float, Meta(gt=0, le=2, description="of the draws")] = 0.7

    def problem(self, given: Collection[str]) -> str | None:
        if find_spec("openai") is None:
            return 'the openai client is missing. In the source folder, run pip install ".[llm]"'
        if not self.model:
            return "name the model on the server, as in llm:model=NAME"
        return idle_key(given, ["samples", "temperature"], "method=sample", self.method == "sample")


class Llm(BatchedForecaster[LlmOptions]):
    """A language model on an OpenAI-compatible server, shown the returns as text."""

    options_type = LlmOptions
    gives_distribution = True


def flat_answer(request: Request) -> Floats | None:
    """Return the forecast for constant returns, which cannot be scaled. Otherwise return None."""
    context = request.context
    return None if np.ptp(context) else np.full_like(request.no_answer(), -context[0])
