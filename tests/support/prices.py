"""Real prices, from the data sets that arch ships."""

from functools import cache

import numpy as np
from arch.data import nasdaq, sp500, wti


@cache
def closes(symbol):
    if symbol == "WTI":
        return wti.load()["DCOILWTICO"].dropna()
    return {"SP500": sp500, "NASDAQ": nasdaq}[symbol].load()["Adj Close"]


def log_returns(symbol="SP500"):
    return np.diff(np.log(closes(symbol).to_numpy()))
