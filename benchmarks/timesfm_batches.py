"""TimesFM at full size with random weights: batches from empty to full, and the memory."""

import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.markdown import show
from benchmarks.random_weights import random_module, save
from forecasters.timesfm.forecaster import CONTEXT
from streams.inference.timesfm import weights
from tailgauge.commands.demo import load_prices

BATCH, ROUNDS = 32, 9
WAITING = (1, 8, 16, 24, BATCH)
GROUPED = f"`batch_size={BATCH}`"


def write_weights(folder: Path) -> None:
    save(random_module(*weights.FULL_SIZE), folder)


def packages_deciles(backbone: weights.Backbone, context: np.ndarray) -> np.ndarray:
    from timesfm import ForecastConfig

    theirs = weights.architecture(1, 32, 2)
    theirs.model = backbone.module
    same = {"use_continuous_quantile_head": True, "fix_quantile_crossing": True}
    same |= {"force_flip_invariance": False, "infer_is_positive": False}
    theirs.compile(ForecastConfig(CONTEXT, 128, **same), dryrun=False)
    return theirs.forecast(1, [context])[1][0, 0, 1:6]


def main(folder: Path) -> None:
    started = time.perf_counter()
    backbone = weights.load(str(folder))
    loading = time.perf_counter() - started
    from forecasters.timesfm import network

    returns = np.diff(np.log(load_prices()["SP500"].whole().price))
    contexts = [returns[100 * i :][:CONTEXT] for i in range(BATCH)]
    single, batched = (network.Network(backbone.module, CONTEXT, size) for size in (1, BATCH))
    with patch.object(network, "GROUPS", 1):
        ungrouped = network.Network(backbone.module, CONTEXT, BATCH)
    together = np.array([output.deciles for output in batched.run(contexts)])
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9

    for count in WAITING:  # The last rows, so that each has another place than in the full batch.
        deciles = [output.deciles for output in batched.run(contexts[-count:])]
        np.testing.assert_array_equal(deciles, together[-count:])

    def first(model: network.Network, count: int) -> np.ndarray:
        return model.run(contexts[:count])[0].deciles[0]

    ways: dict[tuple[str, int], Callable[[], np.ndarray]] = {
        **{(GROUPED, count): partial(first, batched, count) for count in WAITING},
        ("the same, in one group", BATCH): partial(first, ungrouped, BATCH),
        ("`batch_size=1`", 1): partial(first, single, 1),
    }
    expected = together[0, 0]
    for run in ways.values():
        np.testing.assert_allclose(run(), expected, atol=1e-4 * np.abs(expected).max())

    times: dict[tuple[str, int], list[float]] = {way: [] for way in ways}
    for _ in range(ROUNDS):
        for way, run in ways.items():
            started = time.perf_counter()
            run()
            times[way].append(time.perf_counter() - started)
    full, rows = times[GROUPED, BATCH], []
    for (name, count), taken in times.items():
        ratio = statistics.median(np.divide(taken, full))
        rows.append(
            [name, count, f"{ratio:.2f}", f"{statistics.median(taken) / count * 1e3:.0f} ms"]
        )
    title = f"TimesFM, {backbone.size}, on the {backbone.device}"
    show(title, ["", "windows waiting", "the call, over a full batch's", "a forecast"], rows)
    print(f"\nCompilations of the batch of {BATCH}: {batched.compilations}.")
    print(f"Loading took {loading:.0f} s, and memory peaked at {peak:.1f} GB.")
    # Last, because the package reshards the weights in place, which would compile ours again.
    theirs = packages_deciles(backbone, contexts[0])
    np.testing.assert_allclose(theirs, expected, atol=1e-4 * np.abs(expected).max())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        # In another process, so that this one's memory is that of a user's.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            pool.submit(write_weights, Path(scratch) / "weights").result()
        main(Path(scratch) / "weights")
