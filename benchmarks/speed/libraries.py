"""Our own numerical code beside the library that would replace it.

Each side runs the whole `replay` command in a new process, so a library's import counts. The runs
report the CPU time inside the function, and must write the same tables. The last column is the
library's extra time in that function, as a share of the whole run with ours.
"""

import filecmp
import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy import special

from backtest.comparison import confidence_set
from backtest.shortfall import z3
from backtest.simulation import SEED
from benchmarks.markdown import show
from benchmarks.studies.data import reference_file
from forecasters.protocol import Floats
from tailgauge import cli

MINUTES = 144_000


def arch_p_values(losses: Floats) -> Floats:
    from arch.bootstrap import MCS

    test = MCS(losses, confidence_set.SIZE, confidence_set.RESAMPLES, seed=SEED)
    test.compute()
    return test.pvalues["Pvalue"].sort_index().to_numpy()


REPLACEMENTS = {
    "SciPy's `ndtri`": (z3, "normal_scores", special.ndtri),
    "arch's `MCS`": (confidence_set, "_eliminate", arch_p_values),
}
"""By library: our module, the function in it, and the library's equivalent."""


def run_side(side: str, *arguments: str) -> None:
    """Run `replay` in this process, and print the CPU times as the last line."""
    seconds: Counter[str] = Counter()

    def timed(name: str, function: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
        def call(values: Floats) -> Floats:
            started = time.thread_time()
            result = function(values)
            elapsed = time.thread_time() - started
            seconds[name] += elapsed
            return result

        return call

    for name, (module, function, theirs) in REPLACEMENTS.items():
        chosen = theirs if side == "library" else getattr(module, function)
        setattr(module, function, timed(name, chosen))
    with patch("sys.argv", ["tailgauge", "replay", *arguments]), suppress(SystemExit):
        cli.main()
    print(json.dumps({**seconds, "whole": time.process_time()}))


def measure(side: str, *arguments: object) -> dict[str, float]:
    command = [sys.executable, "-m", __spec__.name, side, *map(str, arguments)]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def tapes(folder: Path) -> dict[str, Path]:
    import pandas as pd
    from arch.data import sp500

    days, minutes = folder / "days.csv", folder / "minutes.csv"
    sp500.load()["Adj Close"].to_csv(days)
    returns = 0.0005 * np.random.default_rng(0).standard_t(5, MINUTES)
    times = pd.date_range("2024-01-01", periods=MINUTES, freq="min", name="time")
    pd.Series(100 * np.exp(returns.cumsum()), times, name="close").to_csv(minutes)
    return {
        "twenty years of the S&P 500": days,
        f"{MINUTES:,} minutes": minutes,
        "the daily panel": reference_file("panels/us_largecap_adjclose_2005_2023.csv.gz"),
    }


def rows(folder: Path) -> Iterator[list[str]]:
    cases = tapes(folder)
    measure("ours", next(iter(cases.values())))  # Compile any kernel that is not cached.
    for case, tape in cases.items():
        ours, theirs = (measure(x, tape, "--out", folder / x) for x in ("ours", "library"))
        for table in ("summary.csv", "league.csv"):
            if not filecmp.cmp(folder / "ours" / table, folder / "library" / table, shallow=False):
                sys.exit(f"The two sides disagree on {table} for {case}.")
        for name in REPLACEMENTS:
            times = (f"{each:.2f} s" for each in (ours["whole"], ours[name], theirs[name]))
            extra = (theirs[name] - ours[name]) / ours["whole"]
            yield [name, case, *times, f"{theirs[name] / ours[name]:.0f}x", f"{extra:+.0%}"]


def main() -> None:
    header = ["library", "tape", "whole run", "ours", "library's", "ratio", "on the whole run"]
    with tempfile.TemporaryDirectory() as folder:
        show("CPU time beside libraries", header, sorted(rows(Path(folder)), key=lambda x: x[0]))


if __name__ == "__main__":
    if sys.argv[1:]:
        run_side(*sys.argv[1:])
    else:
        main()
