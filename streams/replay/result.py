"""What a replay found, and the files that it is written to."""

from dataclasses import dataclass
from pathlib import Path

import msgspec
import polars as pl

from backtest.verdicts import Verdict
from streams.core.messages import Alert
from streams.errors import TailgaugeError

SUMMARY_SCHEMA = pl.Schema(
    {
        "symbol": pl.String,
        "model": pl.String,
        "level": pl.Float64,
        "observations": pl.Int64,
        "breaches": pl.Int64,
        "ae": pl.Float64,
        "kupiec_p": pl.Float64,
        "christoffersen_p": pl.Float64,
        "dq_p": pl.Float64,
        "quantile_score": pl.Float64,
        "independence_p": pl.Float64,
        "traffic_light": pl.String,
        "refit_failures": pl.Int64,
        "missed": pl.Int64,
        "next_var": pl.Float64,
        "next_es": pl.Float64,
    }
)


@dataclass(frozen=True)
class Replay:
    forecasts: pl.DataFrame
    """A row for each scored forecast."""
    summary: pl.DataFrame
    """A row for each symbol, model and level. A test that could not be computed is null."""
    verdicts: list[Verdict]
    alerts: list[Alert]
    cautions: list[str]

    def write(self, folder: str | Path) -> None:
        """Write forecasts.parquet, summary.csv and alerts.jsonl, replacing any earlier ones."""
        folder = make_folder(Path(folder))
        # A spreadsheet would run a cell that starts like a formula.
        as_text = pl.col("symbol", "model").str.replace(r"^([=+\-@])", "'$1")
        try:
            self.forecasts.write_parquet(folder / "forecasts.parquet")
            self.summary.with_columns(as_text).write_csv(folder / "summary.csv")
            (folder / "alerts.jsonl").write_bytes(msgspec.json.Encoder().encode_lines(self.alerts))
        except (OSError, pl.exceptions.PolarsError) as error:
            raise _unwritable(folder, error) from None


def make_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(folder, error) from None
    return folder.resolve()


def _unwritable(folder: Path, error: Exception) -> TailgaugeError:
    cause = getattr(error, "strerror", None) or error
    return TailgaugeError(f"Cannot write to {folder}: {cause}. Choose another --out.")
