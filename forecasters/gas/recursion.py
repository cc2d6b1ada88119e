"""The GAS recursion and its FZ0 loss, in the form that is cheap to minimise.

The paper has q = A e^k and -ES = B e^k, with

    k <- beta k + gamma (1{r <= q} r / a - B e^k) / (B e^k)

Writing x = log VaR, ratio = B / A and jump = gamma / (a ratio), that is

    x <- drift + beta x + jump 1{loss >= VaR} loss / VaR

The path of x does not involve the ratio, and the ratio that minimises the loss has a closed form.
So three parameters are searched and not four, and only a breach costs an exponential.
"""

import math
from typing import NamedTuple

import numpy as np

from forecasters.compiled import kernel, lean_kernel
from forecasters.protocol import Floats, Ints

LARGEST_RISE = math.log(2.0)
"""A breach lifts VaR to at most twice the loss. The paper's rise is exponential in the loss, so
one crash could otherwise give a VaR of many times the price, for months."""

LONGEST_LEAP = 128


class Dynamics(NamedTuple):
    drift: float
    beta: float
    jump: float
    floor: float
    """The least log VaR. On flat prices FZ0 rewards a VaR that shrinks without end."""


class Stops(NamedTuple):
    """The bars of a window that could be breaches, its last, and enough to keep each leap short."""

    bars: Ints
    logged_losses: Floats
    powers: Floats
    """Room for the powers of beta."""


@kernel
def log_loss(r: float) -> float:
    """The log of the loss, and minus infinity for a gain."""
    return math.log(-r) if r < 0.0 else -math.inf


@kernel
def advance(x: float, logged_loss: float, dynamics: Dynamics, blur: float) -> tuple[float, float]:
    """The next log VaR, and by what fraction the loss exceeded this one (0 if it did not).

    With `blur` above zero, the breach indicator rises smoothly from 0 to 1 as log(loss / VaR) goes
    from -blur to blur.
    """
    following = max(dynamics.drift + dynamics.beta * x, dynamics.floor)
    gap = logged_loss - x
    if gap < -blur:
        return following, 0.0
    size, hit = math.exp(gap), 1.0
    if gap < blur:
        part = 0.5 + 0.5 * gap / blur
        hit = part * part * (3.0 - 2.0 * part)
    ceiling = max(logged_loss, x) + LARGEST_RISE
    return min(following + dynamics.jump * hit * size, ceiling), max(size - 1.0, 0.0)


@lean_kernel
def run(
    logged_losses: Floats, x: float, dynamics: Dynamics, tail: float, blur: float
) -> tuple[float, float, float]:
    """From log VaR `x`, give the mean FZ0 loss, the ES / VaR that attains it, and the next x."""
    levels = excesses = 0.0
    for logged_loss in logged_losses:
        levels += x
        x, excess = advance(x, logged_loss, dynamics, blur)
        excesses += excess
    loss, ratio = _least_loss(levels, excesses, len(logged_losses), tail)
    return loss, ratio, x


@kernel
def find_stops(logged_losses: Floats, least: float) -> Stops:
    """`least` is the smallest logged loss that could move VaR: the floor, less any blur."""
    bars, losses = np.empty(len(logged_losses), np.int64), np.empty(len(logged_losses))
    count, half, last = 0, LONGEST_LEAP // 2, len(logged_losses) - 1
    for t in range(len(logged_losses)):
        bars[count], losses[count] = t, logged_losses[t]
        count += (logged_losses[t] >= least) | (t % half == 0) | (t == last)
    return Stops(bars[:count], losses[:count], np.empty(LONGEST_LEAP))


@lean_kernel
def leap(stops: Stops, x: float, dynamics: Dynamics, tail: float, blur: float) -> float:
    """The loss that `run` gives, to within rounding, from an `x` that is not below the floor.

    In `run` each bar waits for the last. But k bars with no breach take x to
    rest + beta^k (x - rest), with rest = drift / (1 - beta), so this goes from breach to breach.
    """
    bars, losses, powers = stops
    beta, half = dynamics.beta, LONGEST_LEAP // 2
    powers[0] = 1.0
    for k in range(1, 9):
        powers[k] = beta * powers[k - 1]
    for k in range(9, LONGEST_LEAP):
        powers[k] = powers[8] * powers[k - 8]
    span = 1.0 / (1.0 - beta)
    rest, end = dynamics.drift * span, bars[-1]
    levels = excesses = 0.0
    now = i = 0
    while now <= end:
        above, horizon = x - rest, min(now + half, end)
        # Falling through the floor only makes a stop seem a breach, which `advance` sees it is not.
        while True:
            stop = np.uint64(i)
            power = powers[np.uint64(bars[stop] - now)]
            if losses[stop] + (blur - rest) >= power * above or bars[stop] >= horizon:
                break
            i += 1
        quiet, reached = bars[stop] - now, rest + power * above
        if reached >= dynamics.floor:
            levels += quiet * rest + above * (1.0 - power) * span
            x = reached
        else:
            for _ in range(quiet):
                levels += x
                x = advance(x, -math.inf, dynamics, blur)[0]
        levels += x
        x, excess = advance(x, losses[stop], dynamics, blur)
        excesses += excess
        now, i = bars[stop] + 1, i + 1
    return _least_loss(levels, excesses, end + 1, tail)[0]


@kernel
def _least_loss(levels: float, excesses: float, bars: int, tail: float) -> tuple[float, float]:
    """From the sums of x and of the excess, the mean FZ0 loss and the ratio that attains it.

    FZ0 is excess / (a ratio) + 1 / ratio + log(ratio) + x - 1. Its mean is least at
    ratio = 1 + mean(excess) / a, where it is log(ratio) + mean(x).
    """
    ratio = 1.0 + excesses / (bars * tail)
    return math.log(ratio) + levels / bars, ratio
