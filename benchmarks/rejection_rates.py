"""How often each test rejects at 5%: a correct model, and one whose forecasts are 20% too small.

Returns are Student t(5) with a volatility that drifts, and the model knows both.
"""

import numpy as np
from scipy import stats

from backtest.battery import BacktestSample, run_tests
from backtest.shortfall.z3 import GRID_LEVELS, rank_outcomes
from benchmarks.markdown import show

PATHS = 2000
CASES = (
    (250, 0.99, 1.0),
    (2500, 0.99, 1.0),
    (2500, 0.975, 1.0),
    (2500, 0.9, 1.0),
    (2500, 0.975, 0.8),
)
COLUMNS = (
    *("kupiec_p", "binomial_p", "christoffersen_p", "dq_p", "tuff_p", "tbfi_p", "tbfi_simulated_p"),
    *("tbf_p", "tbf_simulated_p", "duration_p", "duration_simulated_p", "z2_p", "z3_p"),
    *("mcneil_frey_p", "mcneil_frey_bootstrap_p", "calibration_p"),
)


def rates(bars: int, level: float, factor: float) -> list[str]:
    """Of the paths on which a test can be computed."""
    random, errors = np.random.default_rng(1), stats.t(5)
    sigma = np.exp(0.3 * np.sin(np.arange(bars) / 50))
    var = errors.ppf(level)
    es = errors.expect(lb=var, conditional=True)
    quantiles = np.outer(factor * sigma, errors.isf(GRID_LEVELS))
    rows = []
    for _ in range(PATHS):
        returns = sigma * random.standard_t(5, bars)
        grid = rank_outcomes(returns, quantiles)
        forecasts = factor * sigma * var, factor * sigma * es
        rows.append(run_tests(BacktestSample(level, returns, *forecasts, grid=grid)))
    return [
        f"{np.mean([row[column] < 0.05 for row in rows if column in row]):.1%}"
        for column in COLUMNS
    ]


if __name__ == "__main__":
    header = [f"{n:,} at {x:.1%}{'' if f == 1 else ', too small'}" for n, x, f in CASES]
    table = zip((f"`{name}`" for name in COLUMNS), *(rates(*case) for case in CASES), strict=True)
    show(f"Rejections of {PATHS:,} paths", ["p-value", *header], table)
