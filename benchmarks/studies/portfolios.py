"""The three portfolio models on 60 portfolios of large US stocks, scored from 2015 to 2023."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks.markdown import show
from benchmarks.studies.data import reference_file
from forecasters.portfolio import LABELS
from forecasters.protocol import Floats
from streams.core.portfolio.book import PortfolioMonitor
from streams.core.portfolio.records import Delivery
from streams.core.times import AFTER_ALL, BEFORE_ALL, parse_time
from tailgauge.settings import make_settings

LEVELS, FIRST_DAY, HELD_BARS = (0.99, 0.975), "2015-01-01", 63
TAILS = 1 - np.array(LEVELS)


class Outcome(NamedTuple):
    scores: Floats
    ae: Floats
    """These two are by model and level."""
    noise: Floats
    """By bar and model: the sum of the changes in the shares of the 99% ES, over their sum."""


def run(positions: pl.DataFrame) -> Outcome:
    prices = pl.read_csv(reference_file("panels/us_largecap_adjclose_2005_2023.csv.gz"))
    times = np.array(list(map(parse_time, prices[:, 0])))
    config = make_settings(bar="1d", levels=list(LEVELS), positions=positions).config()
    book = PortfolioMonitor("portfolio", config)
    book.score_from = parse_time(FIRST_DAY)
    for symbol in book.symbols:
        closes = prices[symbol].cast(pl.Float64).to_numpy()
        time, closes = (x[~np.isnan(closes)].tolist() for x in (times, closes))
        book.take(Delivery(symbol, BEFORE_ALL, AFTER_ALL, BEFORE_ALL, time, closes, closes))
    steps = list(book.advance())
    entries = np.concatenate([step.entries(book.score_from) for step in steps])
    scored = entries[entries["is_scored"]]
    excess = scored["change"][:, None, None] + scored["held"][:, 0].reshape(-1, len(LABELS), 2)
    noise = np.empty((0, len(LABELS)))
    if "date" not in positions.columns:
        figures = [x for step in steps for x in step.figures][-len(scored) :]
        shares = np.array([x.contributions[:, 0] / x.losses[:, 1, :1] for x in figures])
        noise = np.abs(np.diff(shares, axis=0)).sum(axis=2) / np.abs(shares[1:]).sum(axis=2)
    scores = (excess * (TAILS - (excess < 0))).mean(axis=0)
    return Outcome(scores, (excess < 0).mean(axis=0) / TAILS, noise)


def replaced(books: list[pl.DataFrame], first: int) -> pl.DataFrame:
    """It holds each of the portfolios in turn, in a random order that starts with its own."""
    days = pl.read_csv(reference_file("panels/us_largecap_adjclose_2005_2023.csv.gz"))[:, 0]
    scored = days.filter(days >= FIRST_DAY)
    dates = [days[0], *scored[HELD_BARS::HELD_BARS]]
    order = [first, *np.random.default_rng(first).permutation(len(books))]
    held = zip(dates, order, strict=False)
    return pl.concat(books[k].with_columns(date=pl.lit(day)) for day, k in held)


def main() -> None:
    listed = pl.read_csv(reference_file("panels/us_largecap_portfolios.csv"))
    books = listed.partition_by("portfolio", include_key=False)
    cases = {"held": books, "replaced": [replaced(books, k) for k in range(len(books))]}
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        found = {case: list(pool.map(run, each)) for case, each in cases.items()}
    rows = []
    for case, outcomes in found.items():
        scores, ae = (np.array([x[k] for x in outcomes]) for k in range(2))
        ratios = scores / scores[:, 1:2]
        for i, label in enumerate(LABELS):
            parts = (
                (ratios.mean(axis=0), ".3f"),
                ((ratios < 1).sum(axis=0), ""),
                (ae.mean(0), ".2f"),
            )
            rows.append((case, f"`{label}`", *(f"{x[i, 0]:{f}}, {x[i, 1]:{f}}" for x, f in parts)))
    header = ["positions", "model", "score over `portfolio-filtered`'s", "better on", "mean A/E"]
    show("At 99% and 97.5%", header, rows)
    noise = np.concatenate([x.noise for x in found["held"]])
    rows = [
        (f"`{x}`", f"{noise[:, i].mean():.1%}", f"{np.quantile(noise[:, i], 0.99):.0%}")
        for i, x in enumerate(LABELS)
    ]
    show("Daily noise in contributions", ["model", "mean", "99th percentile"], rows)


if __name__ == "__main__":
    main()
