"""Define the `llm` model and its options, and answer flat prices without calling a server."""

from collections.abc import Collection
from importlib.util import find_spec
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from forecasters.batched import BatchedForecaster, Request
from forecasters.protocol import Floats, Options, idle_key

LONGEST_CONTEXT = 2000
MOST_CHOICES = 128
EFFORTS = ("none", "minimal", "low", "medium", "high", "xhigh", "max")
"""The values of OpenAI's `reasoning_effort`, from the least."""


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
    reasoning_effort: Annotated[
        str, Meta(description="such as low; unset, the least that the server takes")
    ] = ""
    per_request: Annotated[
        int,
        Meta(ge=0, le=MOST_CHOICES, description="samples that a reply holds, for the estimate"),
    ] = 0

    def problem(self, given: Collection[str]) -> str | None:
        if find_spec("openai") is None:
            return 'the openai client is missing. In the source folder, run pip install ".[llm]"'
        if not self.model:
            return "name the model on the server, as in llm:model=NAME"
        # Unset, these two are no part of the definition, which stored state must still match.
        if "reasoning_effort" in given and self.reasoning_effort not in EFFORTS:
            return f"reasoning_effort must be {' or '.join(EFFORTS)}"
        if "per_request" in given and not self.per_request:
            return "per_request must be at least 1"
        of_sampling = ["samples", "temperature", "per_request"]
        return idle_key(given, of_sampling, "method=sample", self.method == "sample") or idle_key(
            given, ["reasoning_effort"], "api=chat", self.api == "chat"
        )


class Llm(BatchedForecaster[LlmOptions]):
    """A language model on an OpenAI-compatible server, shown the returns as text."""

    options_type = LlmOptions
    gives_distribution = True


def flat_answer(request: Request) -> Floats | None:
    """Return the forecast for constant returns, which cannot be scaled. Otherwise return None."""
    context = request.context
    return None if np.ptp(context) else np.full_like(request.no_answer(), -context[0])
