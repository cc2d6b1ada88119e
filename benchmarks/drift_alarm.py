"""The drift alarm with its defaults on simulated daily bars, beside a repeated Kupiec test.

Volatility moves, and the model knows it. When the model goes wrong, true volatility is 1.25 times
its forecast's.
"""

from typing import Any

import numpy as np
from scipy import stats

from backtest.drift import DriftDetector
from backtest.running import RunningBacktest
from benchmarks.markdown import show
from tailgauge.settings import Settings

PATHS, BARS = 10_000, 2500
FACTOR, LATER = 1.25, 500
CASES = (
    ("normal", stats.norm(), 0.975, True),
    ("normal", stats.norm(), 0.975, False),
    ("normal", stats.norm(), 0.99, True),
    ("t(5)", stats.t(5), 0.975, True),
)


def measure(errors: Any, level: float, with_es: bool) -> list[str]:
    config, random = Settings(bar="1d").config(), np.random.default_rng(2025)
    sigma = 0.01 * np.exp(0.3 * np.sin(np.arange(BARS) / 50))
    var = errors.ppf(level) * sigma[:, None]
    shortfall = errors.expect(lb=errors.ppf(level), conditional=True) if with_es else np.nan
    es, scored = shortfall * sigma[:, None], np.ones((BARS, 1), dtype=np.bool_)

    def first_alarm(returns: np.ndarray) -> float:
        detector = DriftDetector([level], config.false_alarm_every / config.bar)
        changes = detector.update(returns, var, es, scored)
        return changes[0].bar + 1 if changes else np.inf

    false, kupiec, at_once, later = [], [], [], []
    for _ in range(PATHS):
        returns = sigma * errors.rvs(BARS, random_state=random)
        false.append(first_alarm(returns) < np.inf)
        tests = RunningBacktest([level], config.test_window).update(returns[:, None] < -var, scored)
        kupiec.append(any((c.alarm, c.span) == ("kupiec", "rolling") for c in tests))
        at_once.append(first_alarm(FACTOR * returns))
        returns[LATER:] *= FACTOR
        if (bars := first_alarm(returns)) > LATER:
            later.append(bars - LATER)
    delays = (f"{np.median(each):.0f}" for each in (at_once, later))
    return [f"{np.mean(false):.1%}", *delays, f"{np.mean(kupiec):.0%}"]


if __name__ == "__main__":
    header = ["errors", "level", "forecasts", "false `drift`", "delay from bar 1"]
    header += [f"delay from bar {LATER + 1}", "false `kupiec`"]
    rows = (
        [name, f"{level:.1%}", "VaR and ES" if es else "VaR", *measure(errors, level, es)]
        for name, errors, level, es in CASES
    )
    show(f"{PATHS:,} paths of {BARS:,} bars; delays are medians, in bars", header, rows)
