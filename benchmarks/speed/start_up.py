"""How long `tailgauge --help` takes, and a replay of the S&P 500 once the kernels are cached.

The replay is also run from a read-only copy of the packages, which compiles into an empty home and
must then write the same results.
"""

import compileall
import filecmp
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from arch.data import sp500

from benchmarks.markdown import show
from benchmarks.speed.command import ROOT, medians, timed

ROUNDS = 9
BOUND_BY_MODES = ("setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override")
"""Root could otherwise write to a read-only folder."""


def install_read_only(folder: Path) -> None:
    for package in ("backtest", "forecasters", "streams", "tailgauge"):
        shutil.copytree(ROOT / package, folder / package, ignore=lambda *_: ["__pycache__"])
    compileall.compile_dir(folder, quiet=1)  # As pip does.
    subprocess.run(["chmod", "-R", "a-w", folder], check=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        tape, install, home, usual, other = (
            Path(name, part) for part in ("SP500.csv", "install", "home", "usual", "other")
        )
        sp500.load()["Adj Close"].to_csv(tape)
        install_read_only(install)
        env = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
        replay = partial(timed, "replay", tape, "--out", usual)
        read_only = partial(
            timed,
            *("replay", tape, "--out", other),
            prefix=BOUND_BY_MODES if os.getuid() == 0 else (),
            cwd=install,
            env=env | {"HOME": str(home), "PYTHONPATH": str(install)},
        )
        replay()
        compiling = read_only()
        if not any(home.rglob("*.nbc")):
            sys.exit("The read-only install kept no kernel in its user's home.")
        for result in ("forecasts.parquet", "summary.csv"):
            if not filecmp.cmp(usual / result, other / result, shallow=False):
                sys.exit(f"The two installs disagree on {result}.")
        runs = {
            "`--help`": partial(timed, "--help"),
            "`replay --out`": replay,
            "the same, read-only": read_only,
        }
        # In turn, so that a slow spell of the machine falls on all alike.
        rounds = [{work: run() for work, run in runs.items()} for _ in range(ROUNDS)]
    timings = {work: medians([each[work] for each in rounds]) for work in runs}
    timings["its first run, which compiles"] = compiling
    base = timings["`replay --out`"].cpu
    rows = ([x, f"{w:.2f} s", f"{c:.2f} s", f"{c / base:.2f}x"] for x, (w, c) in timings.items())
    show("Start-up", ["command", "wall time", "CPU time", "over a replay's"], rows)


if __name__ == "__main__":
    main()
