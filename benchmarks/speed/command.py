"""Time one run of the `tailgauge` command, in a new process."""

import resource
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[2]


class Timing(NamedTuple):
    wall: float
    cpu: float


def timed(*arguments: object, prefix: Sequence[str] = (), **options: Any) -> Timing:
    """`options` are those of `subprocess.run`."""
    command = [*prefix, sys.executable, "-m", "tailgauge", *map(str, arguments)]
    started, spent = time.perf_counter(), _children_cpu()
    done = subprocess.run(command, capture_output=True, text=True, **options)
    if done.returncode:
        sys.exit(done.stderr)
    return Timing(time.perf_counter() - started, _children_cpu() - spent)


def medians(timings: Sequence[Timing]) -> Timing:
    return Timing(*map(median, zip(*timings, strict=True)))


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
