"""`auto` on bars that played no part in its making: US stocks, other markets, and minutes."""

from collections.abc import Iterator
from datetime import date
from pathlib import Path

import polars as pl

import tailgauge
from benchmarks.markdown import show
from benchmarks.studies.data import reference_file
from benchmarks.studies.goel import LEVELS, SCORED
from streams.core.times import parse_time
from streams.files.hints import Hints
from streams.files.readers.prices.reader import read_tape
from streams.files.series import Prices, with_ranges

PANEL = "panels/us_largecap_adjclose_2005_2023.csv.gz"
RANGED_PANEL = "panels/us_largecap_ohlc_2005_2023.csv.gz"
FEWEST_EARLIER = 750
HEADER = ["99%", "97.5%", "95%", "90%"]
OTHER_MARKETS = {
    "10 currencies against the euro": "tapes/ecb_eurofxref-hist.zip",
    "S&P 500, oil, silver, gold": "panels/yahoo_gspc_cl_si_gc_2012_2023.csv",
    "Brent": "tapes/fred_DCOILBRENTEU.csv",
    "IBEX 35": "tapes/investing_es_IBEX35.csv",
}
CURRENCIES = ("USD", "JPY", "GBP", "SEK", "NOK", "AUD", "CAD", "ZAR", "PLN", "KRW")
INTRADAY = {
    "SPX, 5m": "tapes/tradingview_SPX_5min.csv",
    "SPY, 1m": "tapes/polygon_style_SPY_1min_2024.csv",
    "LTCUSDT, 1m": "tapes/binance_klines_LTCUSDT-1m-2026-02.csv",
}


def against_reference(
    path: Path, models: list[str], only: tuple[str, ...] = (), *, ranges: bool = True
) -> pl.DataFrame:
    """The summary, with each score over that of a GARCH fitted once, on all the earlier returns."""
    summaries = []
    for symbol, series in read_tape([path], Hints()).series.items():
        time, prices = Prices.joined(series.blocks(ranges=ranges))
        frame = pl.DataFrame(
            with_ranges(prices), ["close", "open", "high", "low"], nan_to_null=True
        )
        frame = frame.with_columns(date=pl.from_epoch(pl.Series(time), "us").dt.date())
        earlier = (frame["close"].filter(time < parse_time(SCORED[0])) > 0).sum() - 1
        if earlier >= FEWEST_EARLIER and (not only or symbol in only):
            reference = f"garch:dist=edf,window={earlier},refit=0,name=reference"
            period = {"start": SCORED[0], "end": date.fromisoformat(SCORED[1]), "symbol": symbol}
            result = tailgauge.replay(
                frame, models=[*models, reference], returns="simple", **period
            )
            summaries.append(result.summary)
    score = pl.col("quantile_score")
    ratio = score / score.last().over("symbol", "level")
    return pl.concat(summaries).with_columns(ratio=ratio)


def by_level(summary: pl.DataFrame, model: str, figure: pl.Expr, form: str) -> list[str]:
    return [
        format(summary.filter(model=model, level=x).select(figure).item(), form) for x in LEVELS
    ]


def daily() -> Iterator[list[str]]:
    others = ["auto:gain=0", "ewma:dist=edf", "gas"]
    summary = against_reference(reference_file(PANEL), ["auto", *others])
    print(f"\n{summary['symbol'].n_unique()} series")
    for model in ("auto", *others):
        yield [f"quantile score, `{model}`", *by_level(summary, model, pl.mean("ratio"), ".3f")]
    for model in ("auto", "auto:gain=0", "reference"):
        gap = (1 - pl.col("ae")).abs().mean()
        yield [f"mean abs(1 - A/E), `{model}`", *by_level(summary, model, gap, ".3f")]
    for test, column in (("Christoffersen", "christoffersen_p"), ("DQ", "dq_p"), ("Z2", "z2_p")):
        passing = (pl.col(column) >= 0.05).fill_null(False).mean()
        yield [f"pass {test}, `auto`", *by_level(summary, "auto", passing, ".0%")]


def with_and_without_ranges() -> Iterator[list[str]]:
    file = reference_file(RANGED_PANEL)
    for name, ranges in (("with ranges", True), ("closes alone", False)):
        summary = against_reference(file, ["auto"], ranges=ranges)
        yield [f"quantile score, {name}", *by_level(summary, "auto", pl.mean("ratio"), ".3f")]
        yield [f"A/E, {name}", *by_level(summary, "auto", pl.mean("ae"), ".2f")]
    for file in map(reference_file, (RANGED_PANEL, PANEL)):
        period = {"start": SCORED[0], "end": SCORED[1], "returns": "simple"}
        deep = tailgauge.replay(file, models=["auto"], levels=[0.999], **period).summary
        ratio = deep["breaches"].sum() / (0.001 * deep["observations"].sum())
        print(f"\n{file.name}: A/E at 99.9% is {ratio:.2f}")


def other_markets() -> Iterator[list[str]]:
    for name, file in OTHER_MARKETS.items():
        only = CURRENCIES if "ecb" in file else ()
        summary = against_reference(reference_file(file), ["auto"], only)
        scores, ratios = (by_level(summary, "auto", pl.mean(c), ".2f") for c in ("ratio", "ae"))
        yield [name, *map(", ".join, zip(scores, ratios, strict=True))]


def intraday() -> Iterator[list[str]]:
    plain = ["auto:seasonal=false", "ewma:dist=edf", "ewma:dist=edf,seasonal=false"]
    for name, file in INTRADAY.items():
        runs = [("", tailgauge.replay(reference_file(file), models=["auto", *plain]))]
        if name.startswith("SPX"):
            timed = tailgauge.replay(reference_file(file), models=["auto"], calendars=["XNYS"])
            runs.append((" with XNYS", timed))
        base = runs[0][1].summary.filter(model=plain[-1], level=0.99)["quantile_score"].item()
        for note, result in runs:
            for model in result.summary["model"].unique(maintain_order=True):
                bars = result.forecasts.filter(model=model, level=0.99)
                opening = bars.filter(pl.col("time").diff() > pl.duration(hours=4))["breach"]
                score = result.summary.filter(model=model, level=0.99)["quantile_score"].item()
                ratios = by_level(result.summary, model, pl.col("ae"), ".2f")
                opens = f"{opening.sum()} of {len(opening)}" if len(opening) else ""
                yield [name, f"`{model}`{note}", *ratios, opens, f"{score / base:.2f}"]


if __name__ == "__main__":
    show("US stocks", ["", *HEADER], daily())
    show("US stocks with their ranges", ["", *HEADER], with_and_without_ranges())
    show("Other markets: the score over the reference's, and A/E", ["", *HEADER], other_markets())
    header = ["tape", "model", *(f"A/E {x}" for x in HEADER), "opening breaches", "score"]
    show("Intraday. The last two are at 99%", header, intraday())
