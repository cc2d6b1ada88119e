"""Goel et al. (2025): TimesFM zero-shot and fine-tuned, beside their classical models and `auto`.

Heads are trained on the whole panel from 2005 to 2011, and validated on 2012 to 2014. Twenty stocks
are scored from 2015. The network's outputs are cached, so a second run resumes, or takes minutes.
"""

import argparse
import hashlib
import shutil
from collections.abc import Callable
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import polars as pl

import tailgauge
from benchmarks.markdown import show
from benchmarks.studies import goel
from benchmarks.studies.timesfm_network import BATCH, CachedNetwork, RoundedNetwork
from forecasters.protocol import tails_of
from forecasters.timesfm import head
from forecasters.timesfm.forecaster import CONTEXT, GOOGLES_WEIGHTS
from forecasters.timesfm.network import Network
from streams.errors import TailgaugeError
from streams.inference.timesfm.head_files import read_head
from streams.inference.timesfm.weights import load, locate
from tailgauge.cli import app

STRIDES, EVERY = (1, 21, 63), 5
VALIDATED = ("2012-01-01", "2014-12-31")
NOT_STOCKS = {"date", "^GSPC", "OEF", "IOO"}
NETWORK, LOAD = "forecasters.timesfm.network.Network", "streams.inference.timesfm.weights.load"

_NONE = (None,) * 4
_AUTO = {"auto": _NONE, "auto+FT1": _NONE}
_FT1 = {
    "mean abs(1 - A/E), Table 2": (0.328, 0.163, 0.075, 0.049),
    "% that pass Kupiec, Table 4": (65, 78, 87, 91),
    "% that pass Christoffersen, Table 5": (67, 66, 62, 79),
    "% that pass DQ, Table 6": (40, 39, 38, 35),
    "mean quantile score in %, Table 7": (0.062, 0.118, 0.189, 0.297),
}
_SKILL = {
    "FT1": (0.950, 0.929, 0.915, 0.908),
    "FT21": (1.008, 0.970, 0.946, 0.927),
    "FT63": (1.066, 1.011, 0.977, 0.949),
    "PT1": (None, None, None, 0.916),
    "PT21": (None, None, None, 0.934),
    "PT63": (None, None, None, 0.946),
    "GAS": goel.PAPER["skill against G-EDF, Table 8"]["GAS"],
    **_AUTO,
}
PAPER: goel.Published = {
    "skill against G-EDF, Table 8": _SKILL,
    "mean A/E": dict.fromkeys(["G-EDF", *_SKILL], _NONE),
    **{t: {"G-EDF": goel.PAPER[t]["G-EDF"], "FT1": row, **_AUTO} for t, row in _FT1.items()},
}


def scored_stocks(names: list[str], count: int = 20) -> list[str]:
    """Take the stocks whose tickers have the lowest SHA-256, which no result can influence."""
    stocks = sorted(set(names) - NOT_STOCKS, key=lambda x: hashlib.sha256(x.encode()).digest())
    return sorted(stocks[:count])


def write_panel(series: int | None) -> tuple[pl.DataFrame, Path]:
    """Return the panel and its file, which is in the study's folder."""
    panel = goel.whole_series()[:, : series and series + 1]
    tape = Path(f"results/timesfm-{panel.width - 1}/panel.parquet")
    tape.parent.mkdir(parents=True, exist_ok=True)
    panel.write_parquet(tape)
    return panel, tape


def fine_tune(tape: Path, weights: str, stride: int) -> Path:
    """Run `tailgauge finetune`, and return the head's folder."""
    folder = tape.with_name(f"head-{stride}")
    if stride > 1:  # The windows are the same at every stride.
        cached = tape.with_name("head-1") / "embeddings"
        shutil.copytree(cached, folder / "embeddings", dirs_exist_ok=True)
    flags = ["--weights", weights, "--returns", "simple", "--stride", stride, "--every", EVERY]
    flags += ["--validate-from", VALIDATED[0], "--to", VALIDATED[1], "--batch-size", BATCH]
    with patch(NETWORK, RoundedNetwork):
        app(list(map(str, ["finetune", tape, *flags, "--out", folder])), standalone_mode=False)
    return folder


def main(weights: str, series: int | None) -> None:
    panel, tape = write_panel(series)
    stocks, backbone = scored_stocks(panel.columns), load(locate(weights))
    models = [*goel.classical_models(panel), "auto", "auto:members=FT1,name=auto+FT1"]
    cached = partial(CachedNetwork, tape.with_name(f"outputs-{backbone.sha256[:16]}.sqlite"))
    with patch(LOAD, return_value=backbone), patch(NETWORK, cached):
        for stride in STRIDES:
            folder = fine_tune(tape, weights, stride)
            models.append(f"timesfm:weights={weights},stride={stride},name=PT{stride}")
            models.append(f"timesfm:head={folder},stride={stride},name=FT{stride}")
        print(f"\nReplaying {' '.join(stocks)}.", flush=True)
        result = tailgauge.replay(
            panel.select("date", *stocks),
            models=models,
            returns="simple",
            start=goel.SCORED[0],
            end=goel.SCORED[1],
            batch_size=BATCH,
        )
    result.write(tape.parent)
    tables = goel.figures(result)
    tables["mean A/E"] = result.summary.group_by("model", "level").agg(pl.col("ae").mean())
    goel.show_beside(PAPER, tables, len(stocks))
    show_contests(result)
    networks = (kind(backbone.module, CONTEXT, BATCH) for kind in (Network, cached))
    show_rounding(panel.select("date", *stocks), tape.with_name("head-1"), *networks)
    print(f"\nThe report is {tape.with_name('report.html')}.")


def show_contests(result: tailgauge.Backtest) -> None:
    def cell(model: str, benchmark: str, level: float) -> str:
        ahead = result.pairs.filter(model=model, benchmark=benchmark, level=level)
        behind = result.pairs.filter(model=benchmark, benchmark=model, level=level)
        return f"{ahead['skill_ratio'][0]:.3f}, {ahead['dm_wins_5'][0]}:{behind['dm_wins_5'][0]}"

    pairs = (("FT1", "G-EDF"), ("FT1", "auto"), ("auto+FT1", "auto"))
    rows = ([" over ".join(pair), *(cell(*pair, x) for x in goel.LEVELS)] for pair in pairs)
    title = "Skill, and the stocks won and lost by Diebold-Mariano's test at 5%"
    show(title, ["", "99%", "97.5%", "95%", "90%"], rows)


def show_rounding(panel: pl.DataFrame, folder: Path, exact: Network, rounded: Network) -> None:
    """Print how far bfloat16 moves the figures, on one batch of the scored windows."""
    prices, draw = panel.drop("date").to_numpy(), np.random.default_rng(0).integers
    returns, first = prices[1:] / prices[:-1] - 1, (panel["date"] < date(2015, 1, 1)).sum() - 1
    ends, columns = draw(first, len(returns), BATCH), draw(0, returns.shape[1], BATCH)
    contexts = [returns[end - CONTEXT : end, i] for end, i in zip(ends, columns, strict=True)]
    card, numbers, _ = read_head(folder)

    def figures(network: Network) -> tuple[Any, Any, Any]:
        embeddings, _, deciles = map(np.array, zip(*network.run(contexts), strict=True))
        var = head.apply(numbers, embeddings, tails_of(card.levels))[0]
        return embeddings, var, deciles[:, 0, 0]

    (embeddings, *right), (moved, *near) = figures(exact), figures(rounded)
    gap = np.sqrt(np.mean((moved - embeddings) ** 2) / embeddings.var(axis=0).mean())
    print(f"\nOn {BATCH} windows, bfloat16 moves an embedding by {gap:.1%} of its deviation.")
    for name, a, b in zip(("FT1", "PT1"), near, right, strict=True):
        gaps = np.abs(a / b - 1)
        print(
            f"It moves {name}'s VaR by {gaps.mean():.2%} on average and {gaps.max():.2%} at most."
        )


def run(study: Callable[..., None], parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--weights", default=GOOGLES_WEIGHTS, help="a folder or a hub id")
    parser.add_argument("--series", type=int, help="take only the first so many")
    try:
        study(**vars(parser.parse_args()))
    except TailgaugeError as error:
        raise SystemExit(str(error)) from None


if __name__ == "__main__":
    run(main, argparse.ArgumentParser(description=__doc__))
