"""Models that are too slow to run in the core. They only make requests, which an engine answers."""

import hashlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from forecasters.protocol import Floats, Forecaster, Forecasts, OptionsT, State

_ORIGIN, _WAITING = range(2)


class Request(NamedTuple):
    """Its answer is indexed by bars ahead, then VaR or ES, then level. NaN is no forecast."""

    context: Floats
    tails: Floats
    stride: int
    origin: int
    """The returns that had been seen when it was made."""

    @property
    def id(self) -> str:
        """It holds the context, so an answer fits no other bar's request."""
        numbers = np.concatenate(([self.origin, self.stride], self.tails, self.context))
        return hashlib.sha256(numbers.astype("<f8").tobytes()).hexdigest()[:16]

    def no_answer(self) -> Floats:
        return np.full((self.stride, 2, len(self.tails)), np.nan)


Ask = Callable[[list[Request]], list[Floats]]


class BatchedForecaster(Forecaster[OptionsT]):
    """It makes a request every `stride` bars from the end of its warm-up.

    A replay sets `ask`, and a whole block's requests are answered at once. Live, nothing waits: the
    latest request is `pending` until `accept` brings its answer or the next one replaces it.
    """

    ask: Ask | None = None
    wanted_from = 0
    """Forecasts of earlier returns, counted from 0, will not be scored, so are not paid for."""

    @property
    def stride(self) -> int:
        return 1

    @property
    def pending(self) -> Request | None:
        origin, waiting = self.carried["request"].tolist()
        return self._request(self.carried["context"], origin) if waiting else None

    def accept(self, answer: Floats) -> Forecasts:
        """Take the answer to `pending`, and give the forecast that now stands."""
        self.recall(answer)
        var, es = answer[self.seen - self.carried["request"][_ORIGIN], :, None] + 0.0
        return Forecasts(var, es)

    def recall(self, answer: Floats) -> None:
        """Keep the answer to its last request, and wait no longer."""
        self.carried["answer"][:], self.carried["request"][_WAITING] = answer, 0

    def initial_state(self) -> State:
        return {
            "request": np.zeros(2, dtype=np.int64),
            "context": np.empty(0),
            "answer": np.full((self.stride, 2, len(self.tails)), np.nan),
        }

    def forecast(self, history: Floats, fresh: int) -> Forecasts:
        stride, warmup, last = self.stride, self.options.warmup, self.seen + fresh
        seen = np.arange(self.seen + 1, last + 1)
        ahead = (seen - warmup) % stride
        due = (seen >= warmup) & (ahead == 0)
        requests = [
            self._request(history[: len(history) - last + origin][-self.options.window :], origin)
            for origin in seen[due].tolist()
        ]
        # Answer 0 is the one carried in.
        answers = np.full((len(requests) + 1, stride, 2, len(self.tails)), np.nan)
        answers[0] = self.carried["answer"]
        wanted = [r for r in requests if self.ask and r.origin + stride > self.wanted_from]
        if self.ask and wanted:
            answers[-len(wanted) :] = self.ask(wanted)
        if requests:
            self.carried["request"][:] = requests[-1].origin, not wanted
            self.carried["context"] = requests[-1].context.copy()
            self.carried["answer"] = answers[-1].copy()
        figures = answers[np.cumsum(due), ahead]
        return Forecasts(figures[:, 0], figures[:, 1])

    def _request(self, context: Floats, origin: int) -> Request:
        return Request(context, self.tails, self.stride, origin)


def root_mean_square(context: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(context))))
