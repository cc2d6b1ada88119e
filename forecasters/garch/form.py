"""Which GARCH is fitted. A parameter that a model does not have is pinned between equal bounds."""

from typing import NamedTuple

import numpy as np

from forecasters.garch.point import ALPHA, BETA, OMEGA, PLAIN_SIZE, WINDOW_VARIANCE, Terms
from forecasters.protocol import Floats

LEAST_ALPHA = 0.02
"""Of EGARCH. A window with a jump often has its highest peak at alpha = 0 and beta = 1, where the
filter never forgets an error, and VaR can stay four times too high for months."""


class Form(NamedTuple):
    """The bounds are on the point, for returns of unit variance. `terms` has the highest orders."""

    lower: Floats
    upper: Floats
    terms: Terms
    backcast: bool
    fewest_ar: int
    fewest_ma: int


def make_form(
    *,
    constant_mean: bool,
    dist: str,
    backcast: bool = True,
    df: float | None = None,
    asymmetric: bool = False,
    predicted: bool = False,
    score_driven: bool = False,
    exponential: bool = False,
    ar: range = range(1),
    ma: range = range(1),
) -> Form:
    """A `df` is fixed at that value. `ar` and `ma` are the orders that BIC may choose from."""
    terms = Terms(dist in ("t", "skewt"), score_driven, ar[-1], ma[-1], exponential)
    lightest, heaviest = (df, df) if df else (500.0, 2.05 if terms.student else 500.0)
    bounds = [
        (-10.0, 10.0) if constant_mean else (0.0, 0.0),
        (1e-8, 10.0),
        (0.0, 0.9999),
        (0.0, 1 - 1e-8),
        (1 / lightest, 1 / heaviest),
        (-0.99, 0.99) if dist == "skewt" else (0.0, 0.0),
        (-1.0, 1.0) if asymmetric else (0.0, 0.0),
        # From ignored to taken at its word. Unbounded, the weights of a poor prediction run wild.
        (0.0, 1.0) if predicted else (0.0, 0.0),
        (0.0, 4.0) if predicted else (0.0, 0.0),
        *[(-0.98, 0.98)] * (terms.ar + terms.ma),
    ]
    if exponential:
        bounds[OMEGA], bounds[ALPHA] = (-10.0, 10.0), (LEAST_ALPHA, 2.0)
        bounds[BETA], bounds[WINDOW_VARIANCE] = (0.0, 0.9999), (1.0, 1.0)
    elif not (asymmetric or predicted or score_driven or terms.ar or terms.ma):
        del bounds[PLAIN_SIZE:]
    lower, upper = (np.array(side) for side in zip(*bounds, strict=True))
    return Form(lower, upper, terms, backcast, ar[0], ma[0])
