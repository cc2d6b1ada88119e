"""Real prices, from the data sets that arch ships, and returns that it simulates."""

from functools import cache

import numpy as np
import polars as pl
from arch import arch_model
from arch.data import nasdaq, sp500, wti
from arch.univariate import Normal, StudentsT


@cache
def closes(symbol):
    if symbol == "WTI":
        return wti.load()["DCOILWTICO"].dropna()
    return {"SP500": sp500, "NASDAQ": nasdaq}[symbol].load()["Adj Close"]


def log_returns(symbol="SP500"):
    return np.diff(np.log(closes(symbol).to_numpy()))


def daily_tape(first="2006-01-01", last="2009-06-30"):
    """Three markets with their own holidays, through the crash of 2008, in long form."""
    return pl.concat(
        pl.DataFrame({"time": close.index.to_numpy(), "price": close.to_numpy()}).select(
            pl.col("time").dt.date(), pl.lit(symbol).alias("symbol"), "price"
        )
        for symbol in ("SP500", "NASDAQ", "WTI")
        for close in [closes(symbol)[first:last]]
    ).sort("time", maintain_order=True)


def daily_bars(first="2006-01-01", last="2009-06-30"):
    """The same, with the open, high and low of the two indices."""
    ranges = pl.concat(
        pl.from_pandas(data.load()[["Open", "High", "Low"]], include_index=True)
        .rename(str.lower)
        .with_columns(time=pl.col("date").dt.date(), symbol=pl.lit(symbol))
        .drop("date")
        for symbol, data in (("SP500", sp500), ("NASDAQ", nasdaq))
    )
    return daily_tape(first, last).join(ranges, ["time", "symbol"], "left", maintain_order="left")


def tick_tape():
    """Real closes laid out as raw ticks a few seconds apart, several to a minute."""
    count = 3000
    steps = np.random.default_rng(5).integers(1, 20_000, (2, count)).cumsum(axis=1)
    return pl.concat(
        pl.DataFrame(
            {"time": 1_718_000_000_000 + step, "symbol": s, "price": closes(s).to_numpy()[:count]}
        )
        for s, step in zip(("SP500", "WTI"), steps, strict=True)
    ).sort("time")


def write(frame, path):
    frame.write_csv(path)
    return path


def garch_path(bars, seed, parameters=(0.05, 0.08, 0.87)):
    """Errors of unit variance from arch's simulator, and the volatility of each."""
    model = arch_model(None, mean="zero")
    model.distribution = (StudentsT if len(parameters) == 4 else Normal)(seed=seed)
    path = model.simulate(parameters, bars)
    return path["data"].to_numpy(copy=True), path["volatility"].to_numpy(copy=True)
