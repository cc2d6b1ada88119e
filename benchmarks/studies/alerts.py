"""How often a desk is woken in 2022, and how often a challenger is said to be better.

The first table replays each of the panel's 30-stock portfolios with the default settings. The
second makes each default model the primary in turn, on all the stocks from 2007 on.
"""

from collections import Counter

import numpy as np
import polars as pl

import tailgauge
from backtest.challengers import ChallengerTest
from benchmarks.markdown import show
from benchmarks.studies.data import reference_file

YEAR = {"start": "2022-01-01", "end": "2022-12-31"}
MODELS = ("auto", "garch", "gas", "ewma", "historical")


def woken(prices: pl.DataFrame, books: pl.DataFrame) -> None:
    counts: dict[str, list[list[int]]] = {"with their book": [], "alone": []}
    for (_,), book in books.filter(pl.len().over("portfolio") == 30).group_by("portfolio"):
        tape = prices.select("date", *book["symbol"])
        for name, positions in zip(counts, (book, None), strict=True):
            result = tailgauge.replay(tape, positions=positions, **YEAR)
            heard = [alert for alert in result.alerts if alert.actionable]
            pages = [x for x in heard if x.severity == "critical" and not x.is_relief]
            breaches = result.forecasts.filter("breach", model="portfolio-auto", level=0.99)
            told = Counter((x.kind, x.status, x.model) for x in heard)
            lost = len(breaches) - told["breach", "confirmed", "portfolio-auto"]
            counts[name].append([len(result.alerts), len(heard), len(pages), len(breaches), lost])
    rows = [
        [name, *(f"{min(x):,} to {max(x):,}" for x in zip(*each, strict=True))]
        for name, each in counts.items()
    ]
    header = ["30 stocks", "alerts", "actionable", "pages", "the book's breaches", "unheard"]
    show(f"2022, over {len(counts['alone'])} sets of stocks", header, rows)


def overtaken(prices: pl.DataFrame) -> None:
    result = tailgauge.replay(prices, models=MODELS, levels=[0.99], start="2007-01-01")
    wide = result.forecasts.pivot("model", index=["symbol", "time", "return"], values="var")
    waits: dict[tuple[int, int], list[int]] = {}
    for series in wide.partition_by("symbol"):
        returns, var = np.array(series["return"]), np.array(series.select(MODELS), order="C")
        for primary in range(len(MODELS)):
            test = ChallengerTest(list(range(len(MODELS))), primary, 0.99)
            for win in test.update(returns, var, ~np.isnan(var)):
                waits.setdefault((primary, win.column), []).append(win.bars)
    rows = [
        [name, *(_cell(waits.get((i, j), [])) if i != j else "" for j in range(len(MODELS)))]
        for i, name in enumerate(MODELS)
    ]
    title = f"Wins on {wide['symbol'].n_unique()} series, with the median bars until one"
    show(title, ["primary", *MODELS], rows)


def _cell(waits: list[int]) -> str:
    return f"{len(waits)} ({np.median(waits):,.0f})" if waits else "0"


if __name__ == "__main__":
    panel = pl.read_csv(
        reference_file("panels/us_largecap_adjclose_2005_2023.csv.gz"),
        try_parse_dates=True,
        infer_schema_length=None,
    )
    woken(panel, pl.read_csv(reference_file("panels/us_largecap_portfolios.csv")))
    overtaken(panel)
