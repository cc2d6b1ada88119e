"""The tail head maps TimesFM's last embedding to VaR and ES, in units of the context's RMS.

One hidden layer feeds two outputs. Both are zero before training, which gives a normal
distribution. Training runs this code on JAX, and forecasting on numpy.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from forecasters.distributions import normal_tail
from forecasters.protocol import Floats

HIDDEN = 64
REACH = 3.0
"""This bounds each log factor, so an embedding unlike any in training gives a finite VaR."""

Weights = dict[str, Any]


def untrained(embeddings: Any, stride: int, levels: int) -> Weights:
    """Return initial weights. `centre` and `spread` standardise the embedding, and stay fixed."""
    width = embeddings.shape[1]
    weights = {
        "centre": embeddings.mean(axis=0, dtype=np.float64),
        "spread": embeddings.std(axis=0) + 1e-6,
        "hidden": np.random.default_rng(0).standard_normal((width, HIDDEN)) / np.sqrt(width),
        "hidden_bias": np.zeros(HIDDEN),
        "var": np.zeros((HIDDEN, stride, levels + 1)),
        "var_bias": np.zeros((stride, levels + 1)),
        "es": np.zeros((HIDDEN, stride, levels)),
        "es_bias": np.zeros((stride, levels)),
    }
    return {name: array.astype(np.float32) for name, array in weights.items()}


def apply(
    weights: Weights,
    embeddings: Any,
    tails: Floats,
    xp: Any = np,
    hold: Callable[[Any], Any] = lambda value: value,
    kept: Any = 1.0,
) -> tuple[Any, Any]:
    """Return VaR and ES, each of shape (embeddings, stride, levels). `tails` must ascend.

    In training, `hold` stops a gradient and `kept` is the dropout.

    VaR is a sum of positive steps, so levels never cross. a * ES is the integral of VaR up to a,
    and each stretch between two levels adds a value between their VaRs, so ES is coherent too.
    """
    inputs = (embeddings - hold(weights["centre"])) / hold(weights["spread"])
    hidden = kept * xp.maximum(inputs @ weights["hidden"] + weights["hidden_bias"], 0.0)

    def output(name: str, layer: Any) -> Any:
        raw = xp.tensordot(layer, weights[name], 1) + weights[f"{name}_bias"]
        return REACH * xp.tanh(raw / REACH)

    normal_var, normal_es = -np.array(normal_tail(tails))
    logs = output("var", hidden)
    steps = -np.diff(normal_var, append=0.0) * xp.exp(logs[..., :1] + logs[..., 1:])
    var = xp.cumsum(steps[..., ::-1], axis=-1)[..., ::-1]

    # Only the pinball loss trains VaR and the hidden layer.
    logs, held = output("es", hold(hidden)), hold(var)
    deepest = held[..., :1] * (1.0 + (normal_es[0] / normal_var[0] - 1.0) * xp.exp(logs[..., :1]))
    stretches = np.diff(tails * normal_es) / np.diff(tails)
    odds = (normal_var[:-1] - stretches) / (stretches - normal_var[1:]) * xp.exp(-logs[..., 1:])
    between = held[..., 1:] + (held[..., :-1] - held[..., 1:]) / (1.0 + odds)
    areas = xp.concatenate((deepest, between), axis=-1) * np.diff(tails, prepend=0.0)
    return var, xp.cumsum(areas, axis=-1) / tails
