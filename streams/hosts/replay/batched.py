"""Batched models in a replay: what they will cost, whether they may score, and their answers."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from forecasters.batched import Request
from forecasters.protocol import Floats
from streams.core.config import Config
from streams.core.partition import Partition
from streams.core.positions.portfolios import Portfolios
from streams.core.times import show_time
from streams.errors import TailgaugeError
from streams.files.period import Period, ticks_of
from streams.files.readers.prices.reader import Tape
from streams.inference.engine import Engine, UnavailableError
from streams.inference.roster import Roster

MOST_FAILURES_IN_A_ROW = 3
BATCHES_OPEN = 4


class Estimate(NamedTuple):
    forecasts: int
    requests: int
    tokens: int

    def __str__(self) -> str:
        return f"about {self.requests:,} requests and {self.tokens:,} tokens"


class BatchedReplay:
    """Making one sends and loads nothing. It refuses a replay that is in sample or over a cap."""

    def __init__(self, tape: Tape, roster: Roster, period: Period) -> None:
        self.roster = roster
        self._in_sample: dict[str, int] = {}
        self._failures: Counter[str] = Counter()
        self._in_a_row: Counter[str] = Counter()
        self._last_error: dict[str, str] = {}
        self._readings: list[str] | None = None
        requests = self._rehearse(tape, period) if roster.engines else {}
        bills = [roster.engines[label].bill(asked) for label, asked in requests.items()]
        self.estimate = Estimate(
            sum(map(len, requests.values())), sum(b[0] for b in bills), sum(b[1] for b in bills)
        )
        if cap := roster.budget.excess(self.estimate.requests, self.estimate.tokens):
            raise TailgaugeError(
                f"This replay would send {self.estimate}, which is past {cap}. Nothing was sent. "
                "Raise that, or score fewer bars with --from."
            )

    def readings(self) -> list[str]:
        """What each engine is. The first call loads them."""
        if self._readings is None:
            self._readings = [engine.describe() for engine in self.roster.engines.values()]
        return self._readings

    def config(self, on_forecast: Callable[[], None]) -> Config:
        return self._asking(lambda engine, requests: self._ask(engine, requests, on_forecast))

    def cautions(self) -> list[str]:
        return [
            *self.roster.cautions(),
            *(
                f"{label} is scored on bars that it was trained on, up to {show_time(last)}. Its "
                "results are flattered."
                for label, last in self._in_sample.items()
            ),
            *(
                f"{self._last_error[label]} Forecasts lost this way: {count:,}."
                for label, count in self._failures.items()
            ),
        ]

    def _asking(self, ask: Callable[[Engine, list[Request]], list[Floats]]) -> Config:
        engines, config = self.roster.engines, self.roster.config
        models = (
            replace(model, ask=partial(ask, engines[model.label])) if model.is_batched else model
            for model in config.models
        )
        return replace(config, models=tuple(models))

    def _rehearse(self, tape: Tape, period: Period) -> dict[str, list[Request]]:
        """Run the batched models with nothing to answer them, and keep what they ask."""
        asked: dict[str, list[Request]] = defaultdict(list)

        def note(engine: Engine, requests: list[Request]) -> list[Floats]:
            asked[engine.model.label] += requests
            return [request.no_answer() for request in requests]

        config = self._asking(note)
        models = tuple(model for model in config.models if model.is_batched)
        config = replace(config, models=models, portfolios=Portfolios())
        for symbol, series in tape.series.items():
            partition = Partition(config, None)
            blocks = ticks_of(symbol, series, config, period.last)
            steps = (partition.feed(symbol, ticks, period.first) for ticks in blocks)
            times = (step.scored.bars.time for step in steps if step.scored)
            time = np.concatenate([np.empty(0, np.int64), *times])
            for engine in self.roster.engines.values():
                scored = time[
                    max(engine.model.options.warmup, np.searchsorted(time, period.first)) :
                ]
                if len(scored):
                    self._check_dates(engine, int(scored[0]))
        return asked

    def _check_dates(self, engine: Engine, first_scored: int) -> None:
        last, label = engine.trained_through, engine.model.label
        if last is None or first_scored > last:
            return
        if not self.roster.limits.in_sample:
            raise TailgaugeError(
                f"{label} was trained on bars up to {show_time(last)}, and this replay would score "
                f"it from {show_time(first_scored)}. Pass --from "
                f"{show_time(last + self.roster.config.bar)}, or --in-sample to allow it."
            )
        self._in_sample[label] = last

    def _ask(
        self, engine: Engine, requests: list[Request], on_forecast: Callable[[], None]
    ) -> list[Floats]:
        """A failure now and then is a missed forecast. A run of them ends the replay."""
        answers, label = [], engine.model.label
        room = BATCHES_OPEN * self.roster.limits.batch_size
        for start in range(0, len(requests), room):
            some = requests[start : start + room]
            for request, future in [(request, engine.submit(request)) for request in some]:
                try:
                    answers.append(future.result())
                    self._in_a_row[label] = 0
                except UnavailableError as error:
                    self._in_a_row[label] += 1
                    if self._in_a_row[label] >= MOST_FAILURES_IN_A_ROW:
                        raise
                    self._failures[label] += 1
                    self._last_error[label] = str(error)
                    answers.append(request.no_answer())
                on_forecast()
        return answers
