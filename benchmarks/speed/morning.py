"""`tailgauge risk` on 500 positions and twenty years of days, beside just reading those prices."""

import tempfile
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.markdown import show
from benchmarks.speed.command import medians, timed

POSITIONS, ROUNDS = 500, 3


def write_inputs(folder: Path) -> tuple[Path, Path]:
    days = pl.date_range(date(2004, 1, 1), date(2023, 12, 31), eager=True).alias("date")
    days, dice = days.filter(days.dt.weekday() < 6), np.random.default_rng(0)
    moves = dice.standard_t(5, (len(days), POSITIONS)) + dice.standard_t(5, (len(days), 1))
    symbols = [f"S{i}" for i in range(POSITIONS)]
    prices = pl.DataFrame((100 * np.exp(0.008 * moves.cumsum(axis=0))).round(4), symbols)
    prices.insert_column(0, days).write_csv(folder / "prices.csv")
    book = {"symbol": symbols, "quantity": dice.integers(-500, 1500, POSITIONS)}
    pl.DataFrame(book).write_csv(folder / "book.csv")
    return folder / "prices.csv", folder / "book.csv"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        prices, book = write_inputs(Path(folder))
        risk = ("risk", prices, "--positions", book, "--horizon", 1, "--horizon", 10)
        commands = {
            "`inspect`, which only reads the prices": ("inspect", prices),
            "`risk`": risk,
            "`risk --out`": (*risk, "--out", Path(folder, "out")),
        }
        timed(*risk)  # Compile any kernel that is not cached.
        walls = {k: medians([timed(*x) for _ in range(ROUNDS)]).wall for k, x in commands.items()}
    rows = ([name, f"{x:.1f} s", f"{x / min(walls.values()):.1f}x"] for name, x in walls.items())
    show("The morning run", ["command", "wall time", "over reading"], rows)


if __name__ == "__main__":
    main()
