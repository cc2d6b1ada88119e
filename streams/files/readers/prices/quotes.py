"""Compute the mid of a bid and an ask, where a row may give only the side that changed."""

import numpy as np
import polars as pl

from streams.core.ingest.quotes import is_bad_quote
from streams.core.times import HOUR

LONGEST_STANDING = HOUR
"""A side expires after this long, so yesterday's is never mixed with today's."""
_SIDES = ("bid", "ask")


class LastQuotes:
    """Holds each symbol's last sides from one chunk to the next."""

    def __init__(self) -> None:
        self._held: list[pl.DataFrame] = []
        self.carried = 0

    def mid(
        self, time: pl.Series, symbol: pl.Series | None, bid: pl.Series, ask: pl.Series
    ) -> tuple[pl.Series, pl.Series]:
        """Return the mids, and which rows have none because their quote is bad."""
        rows = pl.DataFrame({"time": time, "bid": bid, "ask": ask})
        rows = rows.with_columns(symbol=pl.lit("") if symbol is None else symbol.cast(pl.String))
        steps = time.diff()
        is_backwards = (steps < 0).sum() > (steps > 0).sum()
        rows = rows.reverse() if is_backwards else rows
        if (lone := (bid.is_null() != ask.is_null())).any():
            filled = self._filled(rows)
            bid, ask = ((filled.reverse() if is_backwards else filled)[side] for side in _SIDES)
            self.carried += int((lone & bid.is_not_null() & ask.is_not_null()).sum())
        if not is_backwards:
            self._hold(rows, is_long=symbol is not None)
        # One side at zero would halve the mid and pass for a crash.
        lowest = bid.zip_with(bid < ask, ask)
        mids = ((bid + ask) / 2.0).zip_with((lowest > 0).fill_null(True), lowest)
        # A fast market crosses a carried side, so that quote is judged only by its width.
        bids, asks = bid.to_numpy(), ask.to_numpy()
        is_overtaken = lone.to_numpy() & (bids > asks)
        bids, asks = np.where(is_overtaken, (asks, bids), (bids, asks))
        is_bad = pl.Series(is_bad_quote(bids, asks))
        return mids.set(is_bad, None), is_bad

    def _filled(self, rows: pl.DataFrame) -> pl.DataFrame:
        def standing(side: str) -> pl.Expr:
            since = pl.when(pl.col(side).is_not_null()).then("time").forward_fill().over("symbol")
            is_quoted = pl.any_horizontal(pl.col(*_SIDES).is_not_null())
            is_fresh = pl.col("time") - since <= LONGEST_STANDING
            return pl.when(is_quoted & is_fresh).then(pl.col(side).forward_fill().over("symbol"))

        both = pl.concat([*self._held, rows]).with_row_index().sort("time", maintain_order=True)
        return both.with_columns(map(standing, _SIDES)).sort("index").tail(rows.height)

    def _hold(self, rows: pl.DataFrame, *, is_long: bool) -> None:
        both = pl.concat([*self._held, rows])
        quoted = (
            both.drop_nulls(side).with_columns(pl.lit(None, pl.Float64).alias(other))
            for side, other in (_SIDES, _SIDES[::-1])
        )
        self._held = [
            quotes.unique("symbol", keep="last") if is_long else quotes[-1:] for quotes in quoted
        ]
