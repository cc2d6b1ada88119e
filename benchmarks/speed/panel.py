"""The 103-series daily panel with the default models, every backtest and the report.

It is replayed once on one core and three times on two, which must write the same results. Holding a
process to its cores needs Linux.
"""

import filecmp
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.markdown import show
from benchmarks.speed.command import ROOT, Timing, medians, timed
from benchmarks.studies.data import reference_file

ROUNDS = 3
RESULTS = ("forecasts.parquet", "alerts.jsonl", "summary.csv", "comparisons.csv")


def replay(cores: int, *arguments: object, tree: Path = ROOT) -> Timing:
    panel = reference_file("panels/us_largecap_adjclose_2005_2023.csv.gz").resolve()
    hold = partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[:cores])
    return timed("replay", panel, *arguments, preexec_fn=hold, cwd=tree)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        first, second = Path(folder, "one"), Path(folder, "two")
        replay(2, "--to", "2007-03-01")  # Compile any kernel that is not cached.
        alone = replay(1, "--out", first)
        both = medians([replay(2, "--out", second) for _ in range(ROUNDS)])
        if unlike := [x for x in RESULTS if not filecmp.cmp(first / x, second / x, shallow=False)]:
            sys.exit(f"One core and two disagree on {', '.join(unlike)}.")
    rows = (
        [cores, f"{wall:.1f} s", f"{cpu:.1f} s", f"{cpu / wall:.2f}", f"{alone.wall / wall:.2f}x"]
        for cores, (wall, cpu) in ((1, alone), (2, both))
    )
    show("The daily panel", ["cores", "wall time", "CPU time", "cores busy", "speed"], rows)


if __name__ == "__main__":
    main()
