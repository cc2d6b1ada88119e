"""Create the engines of one run, and restrict its config to the levels that they can forecast."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Self

from backtest.verdicts import percent
from forecasters.llm.forecaster import LlmOptions
from forecasters.registry import Model
from forecasters.timesfm.forecaster import TimesFmOptions
from streams.core.config import Config
from streams.errors import TailgaugeError
from streams.inference.engine import Engine, Limits
from streams.inference.llm.budget import Budget
from streams.inference.timesfm.engine import TimesFmEngine
from streams.inference.timesfm.runner import Runners


class Roster:
    """Holds a run's engines. With no batched model, nothing is imported, loaded or sent."""

    def __init__(self, config: Config, limits: Limits, *, live: bool) -> None:
        self.limits = limits
        self.budget = Budget(limits.max_requests, limits.max_tokens, daily=live)
        self._runners = Runners(limits)
        self.engines = {m.label: self._engine(m, config) for m in config.models if m.is_batched}
        self._unreached = [
            caution for engine in self.engines.values() if (caution := _unreached(engine, config))
        ]
        models = (
            replace(model, reach=self.engines[model.label].reach) if model.is_batched else model
            for model in config.models
        )
        self.config = replace(config, models=tuple(models))

    def cautions(self) -> list[str]:
        return self._unreached + [c for engine in self.engines.values() for c in engine.cautions()]

    def close(self) -> None:
        for engine in self.engines.values():
            engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _engine(self, model: Model, config: Config) -> Engine:
        if isinstance(model.options, TimesFmOptions):
            return TimesFmEngine(model, model.options, config, self._runners)
        from streams.inference.llm.engine import LlmEngine

        assert isinstance(model.options, LlmOptions)
        return LlmEngine(model, model.options, config.levels, self.limits, self.budget)


def budget_of(engines: Iterable[Engine]) -> Budget | None:
    """Return the budget that these engines share, or None if none of them is paid for."""
    return next(filter(None, (getattr(engine, "budget", None) for engine in engines)), None)


def _unreached(engine: Engine, config: Config) -> str | None:
    beyond = [x for x in config.levels if engine.reach is not None and x not in engine.reach]
    levels = ", ".join(map(percent, beyond))
    text = f"{engine.model.label} gives no forecast at {levels}: {engine.beyond_reach}"
    if len(beyond) == len(config.levels):
        raise TailgaugeError(text)
    return text if beyond else None
