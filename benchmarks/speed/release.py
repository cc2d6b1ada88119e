"""This code beside the first release, in one run. Name some comparisons to run only those.

The release is taken from git. Wherever both give messages or files, those must be equal,
but for what `auto` has learnt to use since.
"""

import asyncio
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import mean, median

import msgspec
import numpy as np
import polars as pl
from arch.data import sp500

from benchmarks.markdown import show
from benchmarks.speed import closing, panel, worker
from benchmarks.speed.command import ROOT, medians, timed
from benchmarks.speed.rig import (
    HISTORIES,
    LIVE,
    closes,
    cpu_seconds,
    feed,
    first_ledger,
    megabytes,
    message,
    rigged,
    serving,
    trained,
)
from streams.core.state.bar_log import SNAPSHOT_BARS
from streams.core.state.checkpoints import Checkpoint
from streams.core.state.format_1 import SYMBOL_KEY
from streams.hosts.embedded.store import Store

RELEASE = "4c4f308"
STORED = (
    ("CPU a symbol-bar, with messages and a checkpoint at every bar", "µs"),
    ("the same, and writing the state to SQLite", "µs"),
    ("records for a symbol-bar, as a Kafka worker writes them", "bytes"),
    ("what SQLite writes to its two files for them", "bytes"),
)
Line = tuple[str, float, float, str]
"""What was measured, the figure to compare with, ours, and their unit."""
Trees = tuple[Path, Path]
"""The folders of the release and of this code."""


def in_turn(
    jobs: list[tuple[Path, str]], symbols: int, rounds: int
) -> list[list[tuple[float, str]]]:
    """Run each tree's work of `in_process`, a round of each at a time. The first is not counted."""
    paths = [closes(i, 0) for i in range(HISTORIES)]
    market = {
        "states": list(map(trained, range(HISTORIES))),
        "ledger": first_ledger(),
        "start": LIVE,
        "prices": [path[-1].item() for path in paths],
        "returns": [np.diff(np.log(path[-101:])).tolist() for path in paths],
    }
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        Path(folder, "market").write_bytes(msgspec.msgpack.encode(market))
        script, results = Path(__file__).with_name("in_process.py"), [[] for _ in jobs]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        processes = [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-P", script, work, folder, str(symbols)],
                    env=os.environ | {"PYTHONPATH": str(tree)},
                    **pipes,
                )
            )
            for tree, work in jobs
        ]
        for _ in range(rounds + 1):
            for process, found in zip(processes, results, strict=True):
                print(file=process.stdin, flush=True)
                found.append(json.loads(process.stdout.readline()))
    return [found[1:] for found in results]


def per_symbol(rounds: list[tuple[float, str]], symbols: int) -> float:
    return mean(seconds for seconds, _ in rounds) / symbols * 1e6


def check_equal(old: list[tuple[float, str]], new: list[tuple[float, str]]) -> None:
    if [digest for _, digest in old] != [digest for _, digest in new]:
        sys.exit("The two versions give different messages.")


def close(trees: Trees) -> Iterator[Line]:
    old, new = in_turn([(tree, "with_messages") for tree in trees], 1000, 125)
    check_equal(old, new)
    yield "CPU to close a symbol's bar", per_symbol(old, 1000), per_symbol(new, 1000), "µs"
    both = in_turn([(ROOT, "bare_kernels"), (ROOT, "without_messages")], 10_000, 40)
    work = "the same with no messages, at 10,000 symbols, beside the bare kernels"
    yield work, *(per_symbol(rounds, 10_000) for rounds in both), "µs"


def storage(trees: Trees) -> Iterator[Line]:
    """Of 500 symbols, over as many bars as give each one snapshot."""
    old, new = in_turn([(tree, "with_checkpoints") for tree in trees], 500, SNAPSHOT_BARS)
    check_equal(old, new)
    for k, (work, unit) in enumerate(STORED):
        scale = 1e6 if unit == "µs" else 1
        yield work, *(mean(x[0][k] for x in rounds) / 500 * scale for rounds in (old, new)), unit


def portfolio(trees: Trees) -> Iterator[Line]:
    jobs = [(tree, work) for tree in trees for work in ("one_by_one", "one_by_one_in_a_portfolio")]
    found = in_turn(jobs, 1000, 3)
    check_equal(found[1], found[3])
    for tree, alone, held in zip(trees, found[::2], found[1::2], strict=True):
        work = f"{_name(tree)}: 1,000 closes one by one in the core, without and with a portfolio"
        yield work, per_symbol(alone, 1000), per_symbol(held, 1000), "µs"
    for tree in trees:
        work = f"{_name(tree)}: the same as requests to `serve`"
        yield work, *served_one_by_one(tree), "s"


def served_one_by_one(tree: Path, symbols: int = 1000, bars: int = 3) -> list[float]:
    """The seconds that a bar takes without a portfolio and with one. The two take turns."""
    os.environ.update(TAILGAUGE_IDLE="1h", TAILGAUGE_CHECKPOINT="1h")
    records = {f"{SYMBOL_KEY}S{i}": trained(i % HISTORIES) for i in range(symbols)}
    paths, taken = [closes(i, bars + 2)[-bars - 2 :] for i in range(symbols)], np.zeros(2)
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        services = []
        for state in (Path(name, "alone"), Path(name, "held")):
            store = Store(state)
            store.save(Checkpoint(records, first_ledger(), [], -1), 0)
            store.close()
            services.append(serving(tree, Path(name), "--state", state).start())
            stack.callback(services[-1].stop)
        weights = json.dumps({"weights": {f"S{i}": 1 / symbols for i in range(symbols)}})
        assert services[1].request("/v1/portfolios/BOOK", weights, method="PUT")[0] == 202
        for bar in range(bars + 2):
            for i, path in enumerate(paths):
                for k, service in enumerate(services):
                    body, began = message(i, [(60 * bar + 30, path[bar])])[2], time.perf_counter()
                    assert service.request("/v1/ticks", body)[1]["accepted"] == 1
                    taken[k] += (time.perf_counter() - began) * (bar >= 2)
        assert (
            services[1].get("/v1/portfolios/BOOK")["as_of"]
            == services[1].get("/v1/risk?symbol=S0")["risk"][0]["as_of"]
        )
    del os.environ["TAILGAUGE_CHECKPOINT"]
    return (taken / bars).tolist()


def latency(trees: Trees) -> Iterator[Line]:
    found = []
    for tree in trees:
        with rigged(tree) as rig:
            rig.store_symbols(1000)
            rig.start_workers()
            found.append(1000 * np.array(asyncio.run(closing.latencies(rig, 1000, 130))[1:]))
    for name, rank in (("median", 50), ("99th percentile", 99)):
        yield f"`speed.closing`, {name}", *(np.percentile(x, rank) for x in found), "ms"


def scale(trees: Trees) -> Iterator[Line]:
    memory, scrapes = {}, {}
    for symbols in (1000, 10_000):
        for tree in trees:
            with rigged(tree) as rig:
                rig.store_symbols(symbols)
                (service,) = rig.start_workers()
                rig.drain(feed(symbols, 1, 60, 1), symbols)
                memory[tree, symbols] = megabytes(pid := service.process.pid)
                text, spent, began = service.get("/metrics"), cpu_seconds(pid), time.monotonic()
                time.sleep(2)
                idle = (cpu_seconds(pid) - spent) / (time.monotonic() - began)
                spent, began = cpu_seconds(pid), time.monotonic()
                series = sum(service.get("/metrics").count("\ntailgauge_") for _ in range(5))
                busy = cpu_seconds(pid) - spent - idle * (time.monotonic() - began)
                having = text.count('\ntailgauge_es_ratio{level="0.99",model="auto"')
                scrapes[tree, symbols] = busy / series * 1e6, having
        (old, had), (new, has) = (scrapes[tree, symbols] for tree in trees)
        yield f"CPU for a series of `/metrics`, at {symbols:,} symbols", old, new, "µs"
    yield "of those symbols, with the first model's VaR and ES", had, has, "symbols"
    yield "memory a symbol", *((memory[x, 10_000] - memory[x, 1000]) / 9 for x in trees), "kB"


def ticks(trees: Trees) -> Iterator[Line]:
    for size, bars in ((1, 1), (500, 5)):
        messages, found = list(feed(worker.SYMBOLS, bars, worker.TICKS_A_BAR, size)), {}
        for tree in trees * 3:
            with rigged(tree) as rig:
                rig.store_symbols(worker.SYMBOLS)
                found.setdefault(tree, []).append(1e6 * worker.ours(rig, messages, bars))
        yield f"`speed.worker`, CPU a tick, {size} a message", *map(median, found.values()), "µs"


def replay(trees: Trees) -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        old, new = outs = [Path(folder, _name(tree)) for tree in trees]
        for tree in trees:
            panel.replay(2, "--to", "2007-03-01", tree=tree)
        rounds = [
            [
                panel.replay(2, "--out", out, tree=tree)
                for tree, out in zip(trees, outs, strict=True)
            ]
            for _ in range(panel.ROUNDS)
        ]
        tables = (pl.read_parquet(x / "forecasts.parquet").remove(model="auto") for x in outs)
        if not (_released_alerts(old) == _released_alerts(new) and pl.DataFrame.equals(*tables)):
            sys.exit("The two versions write different results.")
    before, after = map(medians, zip(*rounds, strict=True))
    yield "`speed.panel`, wall time on two cores", before.wall, after.wall, "s"
    yield "`speed.panel`, CPU time", before.cpu, after.cpu, "s"


def _released_alerts(folder: Path) -> list[str]:
    """The ids of the named models' alerts. On daily bars, `auto` now gives other figures."""
    alerts = map(json.loads, (folder / "alerts.jsonl").read_text().splitlines())
    return [alert["id"] for alert in alerts if alert.get("model") not in (None, "auto")]


def first_run(trees: Trees) -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        sp500.load()["Adj Close"].to_csv(tape := Path(folder, "SP500.csv"))
        found: dict[Path, list[float]] = {}
        for k, tree in enumerate(trees * 2):
            env = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache-{k}"}
            found.setdefault(tree, []).append(timed("replay", tape, cwd=tree, env=env).wall)
    yield "a first replay, which compiles the kernels", *map(mean, found.values()), "s"


def _name(tree: Path) -> str:
    return "now" if tree == ROOT else RELEASE


def main() -> None:
    every: list[Callable[[Trees], Iterator[Line]]]
    every = [close, storage, portfolio, latency, scale, ticks, replay, first_run]
    release = ROOT / ".tools" / RELEASE  # It is kept, with its compiled kernels.
    if not release.exists():
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True
        )
        release.mkdir(parents=True)
        subprocess.run(["tar", "-x"], cwd=release, input=archive.stdout, check=True)
    for compare in every:
        if compare.__name__ in (sys.argv[1:] or [compare.__name__]):
            rows = [
                [
                    work,
                    f"{old:,.1f} {unit}",
                    f"{new:,.1f} {unit}",
                    f"{old / new:.2f}",
                    f"{new / old:.2f}",
                ]
                for work, old, new, unit in compare((release, ROOT))
            ]
            show(
                compare.__name__,
                ["work", "first", "second", "first / second", "second / first"],
                rows,
            )


if __name__ == "__main__":
    main()
