"""A small local language model: the calls and time of a forecast by each method."""

import os
import time

import numpy as np

from benchmarks.local_llm import local_llm
from benchmarks.markdown import show
from streams.inference.roster import Roster
from tailgauge.commands.demo import load_prices
from tailgauge.settings import Settings

FORECASTS, WINDOW = 3, 30


def measure(method: str) -> tuple[float, float]:
    """Calls and seconds a forecast, after one forecast that finds what the server accepts."""
    text = f"llm:model=smollm2,api=completions,method={method}"
    settings = Settings(models=[text], cache="none", llm_timeout="10m")
    returns = np.diff(np.log(load_prices()["SP500"].whole().price))
    with Roster(settings.config(), settings.engine_limits(), live=False) as roster:
        (engine,) = roster.engines.values()
        forecaster, costs = engine.model.build(roster.config.levels), []
        for day in range(FORECASTS + 1):
            forecaster.update(returns[day * WINDOW :][:WINDOW])
            calls, started = roster.budget.requests, time.perf_counter()
            answer = engine.submit(forecaster.pending).result()  # type: ignore[attr-defined]
            assert np.isfinite(answer).all()
            costs.append((roster.budget.requests - calls, time.perf_counter() - started))
    calls_each, seconds = np.median(costs[1:], axis=0)
    return calls_each, seconds


if __name__ == "__main__":
    with local_llm() as url:
        os.environ.update(OPENAI_BASE_URL=url, OPENAI_API_KEY="")
        sample, logprobs = measure("sample"), measure("logprobs")
    rows = [
        ["`sample`", f"{sample[0]:.0f}", f"{sample[1]:.1f} s"],
        ["`logprobs`", f"{logprobs[0]:.0f}", f"{logprobs[1]:.1f} s"],
        ["ratio", *(f"{a / b:.1f}x" for a, b in zip(sample, logprobs, strict=True))],
    ]
    show("SmolLM2-135M on llama.cpp with 8 slots", ["method", "calls", "time"], rows)
