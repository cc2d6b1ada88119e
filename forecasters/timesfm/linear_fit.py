"""Fit the linear part of a head: a ridge regression of the next return's size on the embedding.

With z the standardised embedding and y the next return, in units of the context's RMS,

    E|y| = sqrt(2 / pi) exp(b + w . z)

is fitted as a gamma regression, with a penalty of p |w|^2 / 2 on the mean loss. Every return tells
of the size, while only breaches tell of a quantile, so this needs far less data than the pinball
loss. VaR and ES are then the size times those of the residuals.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from forecasters.distributions import normal_tail
from forecasters.protocol import Floats
from forecasters.timesfm.head import REACH, Weights

UNITS = 2
"""The first two hidden units pass on the regression's positive part and its negative part."""
PENALTIES = (100.0, 30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.01)
ITERATIONS, DAMPING = 15, 0.7
LARGEST_SURPRISE = 8.0
"""A return counts as this many times its expected size at most, so one jump cannot steer a fit."""


def linear_heads(
    untrained: Weights, embeddings: Any, outcomes: Any, tails: Floats
) -> Iterator[Weights]:
    """Yield a head for each penalty. `outcomes` is by window and bar ahead, and may hold NaN."""
    inputs = (embeddings - untrained["centre"]) / untrained["spread"]
    sizes = np.abs(outcomes) * np.sqrt(np.pi / 2)
    for slopes, intercept in _ridge_path(inputs, sizes[:, 0]):
        score = inputs @ slopes
        persistence = _persistence(score, sizes)
        head = {name: array.copy() for name, array in untrained.items()}
        head["hidden"][:, :UNITS] = np.outer(slopes, (1, -1))
        head["var"][:UNITS, :, 0] = np.outer((1, -1), persistence)
        head["var_bias"][:, 0] = intercept
        for ahead, returns in enumerate(outcomes.T):
            size = np.exp(REACH * np.tanh((intercept + persistence[ahead] * score) / REACH))
            losses = (-returns / size)[~np.isnan(returns)]
            if len(losses):
                head["var_bias"][ahead, 1:], head["es_bias"][ahead] = _tail_biases(losses, tails)
        yield head


def _ridge_path(inputs: Any, sizes: Any) -> Iterator[tuple[Any, float]]:
    """Yield w and b at each penalty, by Fisher scoring from the last. `inputs` have mean zero."""
    variances, axes = np.linalg.eigh((inputs.T @ inputs).astype(np.float64) / len(inputs))
    slopes, intercept = np.zeros(inputs.shape[1], np.float32), 0.0
    for penalty in PENALTIES:
        for _ in range(ITERATIONS):
            expected = np.exp(np.clip(intercept + inputs @ slopes, -REACH, REACH))
            surprise = np.minimum(sizes / expected, LARGEST_SURPRISE).astype(np.float32) - 1
            gradient = surprise @ inputs / len(inputs) - penalty * slopes
            step = axes @ (gradient @ axes / (variances + penalty))
            slopes = (slopes + DAMPING * step).astype(np.float32)
            intercept += DAMPING * float(surprise.mean())
        yield slopes, intercept


def _persistence(score: Any, sizes: Any) -> Any:
    """Return the score's covariance with the size of each bar ahead, over that with the next."""
    known = ~np.isnan(sizes)
    counts = np.maximum(known.sum(axis=0), 1)
    centred = np.where(known, sizes - np.nansum(sizes, axis=0) / counts, 0.0)
    covariances = score @ centred / counts
    return np.clip(covariances / max(covariances[0], 1e-12), 0.0, 1.0)


def _tail_biases(losses: Any, tails: Floats) -> tuple[Floats, Floats]:
    """Return the biases at which `head.apply` gives the VaR and the ES of these losses."""
    var = np.quantile(losses, 1.0 - tails)
    es = var + np.maximum(losses[:, None] - var, 0.0).mean(axis=0) / tails
    normal_var, normal_es = -np.array(normal_tail(tails))
    with np.errstate(
        divide="ignore", invalid="ignore"
    ):  # Tied losses leave no step between levels.
        ratios = _shape(var, es, tails) / _shape(normal_var, normal_es, tails)
        logs = np.nan_to_num(np.log(np.maximum(ratios, 0.0)) / REACH, posinf=1.0, neginf=-1.0)
    for_var, for_es = REACH * np.arctanh(np.clip(logs, -0.99, 0.99))
    return for_var, for_es


def _shape(var: Floats, es: Floats, tails: Floats) -> Floats:
    """Return the terms that a head's outputs multiply: VaR's steps, and where ES lies in each."""
    stretches = np.diff(tails * es) / np.diff(tails)
    odds = (stretches - var[1:]) / (var[:-1] - stretches)
    return np.array([-np.diff(var, append=0.0), [es[0] / var[0] - 1.0, *odds]])
