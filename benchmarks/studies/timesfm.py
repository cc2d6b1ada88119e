"""Goel et al. (2025): TimesFM zero-shot and fine-tuned, beside their classical models.

Heads are trained on 2005 to 2011 and validated on 2012 to 2014. All are scored from 2015. Run it
again to resume the fine-tuning.
"""

import argparse
import hashlib
import shutil
from pathlib import Path

from benchmarks.studies.goel import SCORED, classical_models, whole_series
from forecasters.timesfm.forecaster import GOOGLES_WEIGHTS
from streams.errors import TailgaugeError
from tailgauge.cli import app

STRIDES = (1, 21, 63)
NOT_STOCKS = {"date", "^GSPC", "OEF", "IOO"}


def tested_stocks(names: list[str], count: int = 20) -> list[str]:
    """Take the stocks whose tickers have the lowest SHA-256, which no result can influence."""
    stocks = sorted(set(names) - NOT_STOCKS, key=lambda x: hashlib.sha256(x.encode()).digest())
    return sorted(stocks[:count])


def main(weights: str, series: int | None) -> None:
    panel = whole_series()[:, : series and series + 1]
    folder = Path(f"results/timesfm-{panel.width - 1}")
    folder.mkdir(parents=True, exist_ok=True)
    panel.write_parquet(tape := folder / "panel.parquet")

    def run(*arguments: object) -> None:
        app([*map(str, arguments), str(tape), "--returns", "simple"], standalone_mode=False)

    models = classical_models(panel)
    for stride in STRIDES:
        head = folder / f"head-{stride}"
        if stride > 1:  # The windows are the same at every stride.
            cached = folder / "head-1" / "embeddings"
            shutil.copytree(cached, head / "embeddings", dirs_exist_ok=True)
        dates = ("--validate-from", "2012-01-01", "--to", "2014-12-31")
        run("finetune", "--weights", weights, "--stride", stride, "--out", head, *dates)
        models.append(f"timesfm:weights={weights},stride={stride},name=PT{stride}")
        models.append(f"timesfm:head={head},stride={stride},name=FT{stride}")
    flags = [flag for model in models for flag in ("--model", model)]
    run("replay", *flags, "--from", SCORED[0], "--to", SCORED[1], "--out", folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--weights", default=GOOGLES_WEIGHTS, help="a folder or a hub id")
    parser.add_argument("--series", type=int, help="take only the first so many")
    try:
        main(**vars(parser.parse_args()))
    except TailgaugeError as error:
        raise SystemExit(str(error)) from None
