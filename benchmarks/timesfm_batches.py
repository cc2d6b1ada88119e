"""TimesFM at full size with random weights: a forecast alone and in a batch, and the memory."""

import resource
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.markdown import show
from benchmarks.random_weights import random_module, save
from forecasters.timesfm.forecaster import CONTEXT
from streams.inference.timesfm import weights
from tailgauge.commands.demo import load_prices

BATCH, ROUNDS = 32, 9


def write_weights(folder: Path) -> None:
    save(random_module(*weights.FULL_SIZE), folder)


def main(folder: Path) -> None:
    started = time.perf_counter()
    backbone = weights.load(str(folder))
    loading = time.perf_counter() - started
    from timesfm import ForecastConfig

    from forecasters.timesfm.network import Network

    returns = np.diff(np.log(load_prices()["SP500"].whole().price))
    contexts = [returns[100 * i :][:CONTEXT] for i in range(BATCH)]
    single, batched = (Network(backbone.module, CONTEXT, size) for size in (1, BATCH))
    together = batched.run(contexts)[0].deciles[0]
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9

    theirs = weights.architecture(1, 32, 2)
    theirs.model = backbone.module
    same = {"use_continuous_quantile_head": True, "fix_quantile_crossing": True}
    same |= {"force_flip_invariance": False, "infer_is_positive": False}
    theirs.compile(ForecastConfig(CONTEXT, 128, **same), dryrun=False)
    ways = {
        "the package's `forecast`, one at a time": (
            1,
            lambda: theirs.forecast(1, contexts[:1])[1][0, 0, 1:6],
        ),
        "ours, `batch_size=1`": (1, lambda: single.run(contexts[:1])[0].deciles[0]),
        f"ours, {BATCH} at once": (BATCH, lambda: batched.run(contexts)[0].deciles[0]),
    }
    for _, run in ways.values():
        np.testing.assert_allclose(run(), together, atol=1e-4 * np.abs(together).max())

    times: dict[str, list[float]] = {name: [] for name in ways}
    for _ in range(ROUNDS):
        for name, (size, run) in ways.items():
            started = time.perf_counter()
            run()
            times[name].append((time.perf_counter() - started) / size)
    each = {name: statistics.median(taken) for name, taken in times.items()}
    rows = [
        [name, f"{x * 1e3:.0f} ms", f"{x / min(each.values()):.1f}x"] for name, x in each.items()
    ]
    title = f"TimesFM, {backbone.size}, on the {backbone.device}"
    show(title, ["", "a forecast", "over the batch's"], rows)
    print(f"\nLoading took {loading:.0f} s, and memory peaked at {peak:.1f} GB.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        # In another process, so that this one's memory is that of a user's.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            pool.submit(write_weights, Path(scratch) / "weights").result()
        main(Path(scratch) / "weights")
