"""Estimate what a replay will send, and stop it if it goes far past that."""

import math
from collections.abc import Callable, Iterable
from statistics import fmean
from typing import Any

from forecasters.llm import digits
from forecasters.llm.forecaster import MOST_CHOICES, LlmOptions
from streams.errors import TailgaugeError
from streams.inference.llm import prompts
from streams.inference.llm.replies import Reply
from streams.inference.llm.server import most_tokens

FAR = 3
SPARE_REQUESTS, SPARE_TOKENS = 100, 100_000
"""A replay stops past `FAR` times its estimate plus these, so a small one is not cut short."""


class Estimate:
    """It counts the replies that are not cached, and expects them to be like those that are."""

    def __init__(
        self,
        options: LlmOptions,
        texts: Iterable[str],
        cached: Callable[[dict[str, Any]], Reply | None],
    ) -> None:
        self._options, self._cached = options, cached
        self._billed: list[int] = []
        self._given = 0
        """The most draws in a cached reply that had fewer than were asked for."""
        lacks = self._lacks_draws if options.method == "sample" else self._lacks_top_tokens
        missing = [wanted for text in texts for wanted in lacks(text)]
        each = options.per_request or self._given or MOST_CHOICES
        usual = round(fmean(self._billed or [0]))
        self.requests = self.tokens = 0
        for wanted in missing:
            draws = wanted.get("n", 1)
            self.requests += (count := math.ceil(draws / each))
            self.tokens += count * max(most_tokens({**wanted, "n": min(draws, each)}), usual)
        self._draws = sum(wanted.get("n", 1) for wanted in missing)
        self._replies = self._drawn = 0

    def note(self, reply: Reply) -> None:
        self._replies += 1
        self._drawn += len(reply.draws)

    def check(self, label: str, tokens: float | None) -> None:
        """Raise if it is far past. `tokens` is what has been billed, or None if a cap limits it."""
        if self._replies > FAR * self.requests + SPARE_REQUESTS:
            each = max(round(self._drawn / self._replies), 1)
            advice = (
                f"The server's samples come {each} to a request, so it would take about "
                f"{math.ceil(self._draws / each):,}. To go on, add per_request={each} to the model"
                if self._options.method == "sample"
                else "Check that the server gives log-probabilities, and run it again"
            )
            raise TailgaugeError(
                f"{label} was stopped after {self._replies:,} requests, as the estimate was "
                f"{self.requests:,}. {advice}: answers in the cache are not paid for twice."
            )
        if tokens and tokens > FAR * self.tokens + SPARE_TOKENS:
            whole = round(tokens * max(self._draws / max(self._drawn, 1), 1.0))
            raise TailgaugeError(
                f"{label} was stopped after {tokens:,.0f} tokens, as the estimate was "
                f"{self.tokens:,}. At this rate it would take about {whole:,}. To go on, set "
                "--max-tokens to what you will spend: answers in the cache are not paid for twice."
            )

    def _lacks_draws(self, text: str) -> Iterable[dict[str, Any]]:
        for first, count in prompts.runs(self._options):
            while count > 0:
                wanted = prompts.for_draws(self._options, text, first, count)
                if (reply := self._look_up(wanted)) is None:
                    yield wanted
                    break
                if (given := len(reply.draws)) < count:
                    self._given = max(self._given, given)
                first, count = first + given, count - given

    def _lacks_top_tokens(self, text: str) -> Iterable[dict[str, Any]]:
        if (first := self._look_up(prompts.for_top_tokens(self._options, text, ""))) is None:
            return [prompts.for_top_tokens(self._options, text, "0")] * 11
        prefixes = digits.first_digits(first.top_tokens or {})
        seconds = [prompts.for_top_tokens(self._options, text, prefix) for prefix in prefixes]
        return [wanted for wanted in seconds if self._look_up(wanted) is None]

    def _look_up(self, wanted: dict[str, Any]) -> Reply | None:
        if (reply := self._cached(wanted)) and reply.tokens:
            self._billed.append(reply.tokens)
        return reply
