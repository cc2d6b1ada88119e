"""garch-lpa: the window that it chooses with and without a break, and what a forecast costs."""

import time

import numpy as np
from arch import arch_model
from arch.univariate import Normal

from benchmarks.markdown import show
from forecasters.lpa.forecaster import GarchLpa
from forecasters.protocol import Floats, Series
from forecasters.registry import parse_model
from tailgauge.commands.demo import load_prices

PATHS, BARS = 200, 2000
PUBLISHED_SECONDS = 2.72
CASES = {
    "no break": (1.0, 1, 0.95),
    "no break, `confidence=0.99`": (1.0, 1, 0.99),
    "volatility tripled 150 bars ago": (3.0, 150, 0.95),
    "volatility doubled 150 bars ago": (2.0, 150, 0.95),
    "the same, `confidence=0.99`": (2.0, 150, 0.99),
    "volatility doubled 400 bars ago": (2.0, 400, 0.95),
}


def simulate(seed: int) -> Floats:
    model = arch_model(None, mean="zero")
    model.distribution = Normal(seed=seed)
    return model.simulate([0.05, 0.08, 0.87], BARS)["data"].to_numpy(copy=True)


def forecast(returns: Floats, symbol: str, options: str) -> tuple[int, float]:
    """The last window, and the CPU seconds that each forecast took, search and fit together."""
    model = parse_model(f"garch-lpa:warmup={BARS},refit=1,{options}").build([0.99], Series(symbol))
    assert isinstance(model, GarchLpa)
    started = time.process_time()
    model.update(returns)
    return model.window_length, (time.process_time() - started) / (len(returns) - BARS + 1)


if __name__ == "__main__":
    forecast(simulate(0), "", "dist=normal")  # Compile, or load the compiled kernels.
    rows = []
    for name, (factor, ago, confidence) in CASES.items():
        results = []
        for seed in range(PATHS):
            path = simulate(seed)
            path[-ago:] *= factor
            results.append(forecast(path, str(seed), f"confidence={confidence}"))
        windows, seconds = np.array(results).T
        quartiles = ", ".join(f"{x:,.0f}" for x in np.quantile(windows, [0.25, 0.5, 0.75]))
        rows.append(
            [name, quartiles, f"{np.mean(windows == BARS):.0%}", f"{seconds.mean() * 1e3:.0f} ms"]
        )
    show("garch-lpa", ["path", "window quartiles", "kept whole", "a forecast"], rows)

    real = np.diff(np.log(load_prices()["SP500"].whole().price))
    cost = forecast(real, "SP500", "dist=normal")[1]
    print(f"\nS&P 500, searched daily: {cost * 1e3:.1f} ms a forecast.")
    print(f"Its authors report {PUBLISHED_SECONDS} s, on their machine.")
