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

from forecasters.compiled import kernel
from forecasters.protocol import Floats

LARGEST_RISE = math.log(2.0)
"""A breach lifts VaR to at most twice the loss. The paper's rise is exponential in the loss, so
one crash could otherwise give a VaR of many times the price, for months."""


class Dynamics(NamedTuple):
    drift: float
    beta: float
    jump: float
    floor: float
    """The least log VaR. On flat prices FZ0 rewards a VaR that shrinks without end."""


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


@kernel
def run(
    logged_losses: Floats, x: float, dynamics: Dynamics, tail: float, blur: float
) -> tuple[float, float, float]:
    """From log VaR `x`, give the mean FZ0 loss, the ES / VaR that attains it, and the next x.

    FZ0 is excess / (a ratio) + 1 / ratio + log(ratio) + x - 1. Its mean is least at
    ratio = 1 + mean(excess) / a, where it is log(ratio) + mean(x).
    """
    levels = excesses = 0.0
    for logged_loss in logged_losses:
        levels += x
        x, excess = advance(x, logged_loss, dynamics, blur)
        excesses += excess
    ratio = 1.0 + excesses / (len(logged_losses) * tail)
    return math.log(ratio) + levels / len(logged_losses), ratio, x
