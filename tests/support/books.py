"""Real prices on shared dates, files of positions, and a portfolio's risk worked out directly."""

import numpy as np
import polars as pl

from tests.support.prices import daily_tape


def wide(**period):
    """A market keeps its last price on its own holidays."""
    return daily_tape(**period).pivot("symbol", index="time").fill_null(strategy="forward")


def positions_file(folder, text, name="BOOK"):
    (folder / f"{name}.csv").write_text(text)
    return folder / f"{name}.csv"


def direct(prices, weights, tail, window=250, decay=None):
    """VaR, ES and each position's part of ES, after the last row of `prices`."""
    returns = (prices[1:] / prices[:-1] - 1)[-window:]
    if decay:
        variances = [(returns**2).mean(axis=0)]
        for row in returns:
            variances.append(decay * variances[-1] + (1 - decay) * row**2)
        sigma = np.sqrt(np.maximum(variances, 0.04 * variances[0]))
        returns = returns / sigma[:-1] * sigma[-1]
    gains = returns * weights
    quantile = np.quantile(gains.sum(axis=1), tail, method="weibull" if decay else "linear")
    parts = -gains[gains.sum(axis=1) <= quantile].mean(axis=0)
    return -quantile, parts.sum(), parts


def ticks_of(tape):
    rows = tape.with_columns(pl.col("time").cast(str)).rename({"time": "ts"})
    return rows.to_dicts()


def at_closes(alerts):
    """Leave out what a live monitor saw of portfolios within their bars, which no replay does."""
    return [
        alert
        for alert in alerts
        if alert["status"] not in ("provisional", "withdrawn")
        or not (alert["model"] or "").startswith("portfolio")
    ]
