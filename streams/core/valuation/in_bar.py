"""A portfolio's profit and loss since its last close, at the latest prices."""

from typing import NamedTuple

import numpy as np

from forecasters.protocol import Floats
from streams.core.portfolio.records import Loss
from streams.core.positions.positions import Positions
from streams.core.times import AFTER_ALL
from streams.core.valuation.figures import Figures
from streams.core.valuation.market import Legs, total
from streams.core.valuation.prices import PriceBoard
from streams.core.valuation.standing import Standing

MOST_LOSERS = 3


class InBar(NamedTuple):
    change: float
    """A fraction of the portfolio's value, as the `gains` are. NaN before it has a close."""
    gains: Floats
    prices: Floats
    """These two are by position."""

    def var_used(self, figures: Figures) -> Floats:
        """By model and level, the loss over VaR. A profit uses none."""
        var = figures.losses[:, 0]
        used: Floats = np.maximum(0.0 - self.change, 0.0) / np.where(var > 0.0, var, np.nan)
        return used


def in_bar(standing: Standing, board: PriceBoard) -> InBar:
    figures = standing.figures
    if not len(standing.bars) or np.isnan(figures.weights).any():
        return InBar(np.nan, figures.weights * np.nan, figures.prices)
    close, marks = standing.at_close, board.marks(standing.layout.symbols)
    is_new = marks.bar > close.market.aligned.time[:, 0]
    gains = _gains(standing, np.where(is_new, marks.price * marks.split_factor, close.price))
    latest = np.append(np.where(is_new, marks.price, close.market.aligned.price[:, 0]), 1.0)
    return InBar(total(gains).item(), gains[:, 0] + 0.0, latest[standing.layout.own])


def open_loss(standing: Standing, board: PriceBoard, legs: Legs, coming: int) -> Loss | None:
    """Of the one bar that the standing VaR is for, though some symbols may be further on.

    `legs` have the closes that have come since, the first of them in the bar `coming`. There is no
    telling while one is on its way.
    """
    if not len(standing.bars) or np.isnan(standing.figures.weights).any():
        return None
    close, layout, last = standing.at_close, standing.layout, standing.bars.item(-1)
    marks = board.marks(layout.symbols)
    is_open = (marks.bar > last) & (marks.previous <= last)
    bar = min(coming, marks.bar.min(where=is_open & layout.is_traded, initial=AFTER_ALL))
    if bar == AFTER_ALL:  # Only rates have moved.
        bar = marks.bar.max(where=marks.bar > last, initial=last)
    if bar == last:
        return None
    is_new = (marks.bar > close.market.aligned.time[:, 0]) & (marks.bar <= bar)
    prices = np.where(is_new, marks.price * marks.split_factor, close.price)
    for i in np.flatnonzero((marks.bar > bar) & (marks.previous > last)).tolist():
        if (leg := legs[layout.symbols[i]]).through < min(bar, marks.previous[i]):
            return None
        prices[i] = leg.price_at(bar)
    return loss_of(layout.positions, int(bar), _gains(standing, prices)[:, 0])


def loss_of(held: Positions, bar: int, gains: Floats) -> Loss:
    symbols, worst = list(held.sizes), gains.argsort(kind="stable")[:MOST_LOSERS]
    losers = [(symbols[i], gains.item(i)) for i in worst.tolist() if gains[i] < 0.0]
    return Loss(bar, total(gains[:, None]).item(), losers)


def _gains(standing: Standing, prices: Floats) -> Floats:
    """By position, in one column. `prices` are by symbol, for a share from before every split."""
    market, held, closes, references = standing.at_close
    ratios = (prices / references)[:, None]
    rates = np.where(ratios > 0.0, ratios, 1.0)
    moves = market.moves_of(ratios - (closes / references)[:, None], rates)
    return market.gains(held, moves)
