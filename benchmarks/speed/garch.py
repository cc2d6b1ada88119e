"""Walk-forward GARCH(1,1), refitted daily on 1,000 days: `tailgauge.replay` beside arch.

Our time is a whole replay of one market, with its alarms and backtests at the four default levels.
arch fits and forecasts afresh, on every 40th day to keep the run short. "As likely" means that
arch's own likelihood is at least as high at our parameters as at its own.
"""

import sys
import time
from itertools import count
from statistics import median
from typing import NamedTuple

import numpy as np
import polars as pl
from arch import arch_model

import tailgauge
from benchmarks.markdown import show
from forecasters.garch.forecaster import Garch
from forecasters.registry import parse_model
from tailgauge.commands.demo import load_prices

WINDOW, EVERY, ROUNDS = 1000, 40, 3
_CUTS = count(1)
"""Each timed replay has a new length, since the backtests keep their simulations for each."""


class Day(NamedTuple):
    gap: float
    as_likely: bool
    seconds: float


def replay(tape: pl.DataFrame, label: str) -> tuple[float, pl.Series]:
    """CPU seconds a day, and the 99% VaR."""
    started = time.process_time()
    var = tailgauge.replay(tape, models=[label]).forecasts.filter(level=0.99)["var"]
    return (time.process_time() - started) / len(var), var


def arch_days(tape: pl.DataFrame, label: str, dist: str, var: pl.Series) -> list[Day]:
    returns = 100 * np.diff(np.log(tape["price"].to_numpy()))  # arch's optimiser needs percent.
    garch, days = parse_model(label).build([0.99]), []
    assert isinstance(garch, Garch)
    for end in range(WINDOW, len(returns), EVERY):
        started = time.process_time()
        model = arch_model(returns[end - WINDOW : end], dist=dist, rescale=False)
        result = model.fit(disp="off", show_warning=False)
        ahead = result.forecast(horizon=1)
        quantile = model.distribution.ppf(0.01, result.params.to_numpy()[4:])
        theirs = -(ahead.mean.iloc[-1, 0] + np.sqrt(ahead.variance.iloc[-1, 0]) * quantile)
        seconds = time.process_time() - started

        # A replay does not give its parameters, so the same model is walked beside it.
        ours, beside = 100 * var[end - WINDOW], garch.update(returns[garch.seen : end]).var[-1, 0]
        at_ours = model.fix(garch.parameters[: len(result.params)]).loglikelihood
        as_likely = abs(beside / ours - 1) < 1e-3 and at_ours >= result.loglikelihood
        days.append(Day(abs(ours / theirs - 1), as_likely, seconds))
    return days


def compare(tapes: list[pl.DataFrame], dist: str) -> list[str]:
    label = f"garch:dist={dist},window={WINDOW},warmup={WINDOW},refit=1"
    replay(tapes[0][: 2 * WINDOW], label)  # Compile, or load the compiled kernels.
    days, our_times = [], []
    for tape in tapes:
        days += arch_days(tape, label, dist, replay(tape, label)[1])
        our_times += (replay(tape[: -next(_CUTS)], label)[0] for _ in range(ROUNDS))
    gaps, as_likely, their_times = map(np.array, zip(*days, strict=True))
    if (agreed := np.mean((gaps < 0.01) | as_likely)) < 0.99:
        sys.exit(f"With {dist} errors, we agree with arch on only {agreed:.1%} of days.")
    ours, theirs = median(our_times), float(np.median(their_times))
    agreement = (f"{np.median(gaps):.4%}", f"{np.mean(gaps < 0.01):.1%}", f"{agreed:.1%}")
    times = (f"{ours * 1e6:.0f} µs", f"{theirs * 1e3:.1f} ms", f"{theirs / ours:.0f}x")
    return [dist, str(len(days)), *agreement, *times]


def main() -> None:
    markets = [series.whole() for series in load_prices().values()]
    tapes = [
        pl.DataFrame({"time": pl.Series(one.time).cast(pl.Datetime("us")), "price": one.price})
        for one in markets
    ]
    header = ["errors", "days", "median gap in 99% VaR", "within 1%", "within 1% or as likely"]
    header += ["ours, a day", "arch, a day", "ratio"]
    rows = [compare(tapes, dist) for dist in ("normal", "t", "skewt")]
    show("GARCH beside arch, in CPU time", header, rows)


if __name__ == "__main__":
    main()
