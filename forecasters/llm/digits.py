"""`method=logprobs`: encode returns as two digits, and read the next from token probabilities."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from forecasters.batched import root_mean_square
from forecasters.llm.samples import Encoded
from forecasters.protocol import Floats

CODES = 100
SPAN = 7.0
"""The codes cover this many root mean squares on either side of zero."""
FEWEST_NUMBERS = 0.5
"""A model that puts less probability than this on valid codes gets no forecast."""
MOST_HIDDEN = 0.5
"""Codes missing from the top tokens may hold at most this share of a level's tail."""

Tokens = Mapping[str, float]
"""Maps the likeliest next tokens to their probabilities."""


class Distribution(NamedTuple):
    mass: Floats
    """This is each code's probability. The rest is on text that is no code, or was not listed."""
    hidden: float
    """This is an upper bound on the probability of the codes that were not listed."""


def encode(context: Floats) -> Encoded:
    """Encode returns that are not all zero. Code c is the bin that starts at `floor + c * step`."""
    floor = -SPAN * root_mean_square(context)
    step = -2.0 * floor / CODES
    codes = np.clip(np.floor(np.round((context - floor) / step, 9)), 0, CODES - 1).astype(int)
    return Encoded("".join(f"{code:02d}, " for code in codes.tolist()), floor, step)


def first_digits(first: Tokens) -> list[str]:
    """Return the tokens that need a second call. Some tokenisers give both digits at once."""
    return [token for token in first if re.fullmatch(r" ?[0-9]", token)]


def distribution(first: Tokens, seconds: Mapping[str, Tokens]) -> Distribution:
    """Combine the token probabilities. `seconds` holds what follows each of `first_digits`."""
    mass = np.zeros(CODES)
    whole = [token for token in first if re.fullmatch(r" ?[0-9]{2}", token)]
    for token in whole:
        mass[int(token)] += first[token]
    listed = len({int(token) for token in seconds})
    hidden = _hidden(first, CODES - len(whole) if whole else 10 - listed)
    for token, second in seconds.items():
        digits = [digit for digit in second if re.fullmatch(r"[0-9]", digit)]
        for digit in digits:
            mass[int(token + digit)] += first[token] * second[digit]
        hidden += first[token] * _hidden(second, 10 - len(digits))
    return Distribution(mass, hidden)


def binned_tail(found: Distribution, encoded: Encoded, tails: Floats) -> Floats:
    """Return VaR and ES, of shape (2, levels), given that the answer is a valid code.

    Each bin's mass is spread evenly across it.
    """
    figures, total = np.full((2, len(tails)), np.nan), float(found.mass.sum())
    if total < FEWEST_NUMBERS:
        return figures
    mass = found.mass / total
    below = np.cumsum(mass) - mass
    for j, tail in enumerate(tails.tolist()):
        if found.hidden / total <= MOST_HIDDEN * tail:
            taken = np.clip(tail - below, 0.0, mass)
            width = np.divide(taken, mass, out=np.zeros(CODES), where=mass > 0.0)
            last = np.flatnonzero(taken)[-1]
            figures[:, j] = last + width[last], taken @ (np.arange(CODES) + width / 2.0) / tail
    return encoded.losses(figures)


def _hidden(tokens: Tokens, missing: int) -> float:
    """Bound the probability of `missing` unlisted tokens. None is likelier than the last listed."""
    return min(max(1.0 - sum(tokens.values()), 0.0), missing * min(tokens.values(), default=1.0))
