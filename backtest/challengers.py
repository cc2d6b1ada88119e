"""Has a challenger been better than the primary model? A test that may be read at every bar.

With a the tail, the quantile score of a VaR v on a return r is S(v) = (a - 1{r < -v}) (r + v), and
lower is better. For the primary's p and a challenger's c, a bar's gain is

    x = (S(p) - S(c)) / max(|p - c|, WIDEST_GAP max(|p|, |c|)).

The divisor is known before the bar. It makes calm and wild bars count alike, and keeps x within
[-1, 1]. Bet a share s of your wealth on each gain, and from 1 it becomes W = prod(1 + s x). The
evidence is the mean of W over the stakes.

With m the gain expected before each bar, 1 + s m <= exp(s m), so W exp(-s sum(m)) is a
supermartingale. Suppose that the challenger is no better so far, at any time: sum(m) <= 0. Then by
Ville's inequality, the chance that the evidence ever reaches THRESHOLD is at most 1 / THRESHOLD.
"""

import math
from typing import NamedTuple

import numpy as np

from backtest.coverage import tail_of
from forecasters.compiled import kernel, lean_kernel
from forecasters.protocol import Flags, Floats, Ints
from forecasters.rows import Rows

THRESHOLD = 100.0
STAKES = (0.1, 0.3, 0.6, 0.9)
WIDEST_GAP = 0.25
"""Two VaRs that differ by more than this share weigh no more than two that differ by as much."""

_LARGEST_LOG = 700.0
# A model's sums. They end with the log of the wealth at each stake.
_BARS, _PRIMARY_SCORE, _OWN_SCORE, _HAS_WON, _WEALTH = range(5)


class ChallengerWin(NamedTuple):
    """A challenger's evidence reached the threshold at a bar of the block, for the first time."""

    bar: int
    column: int
    evidence: float
    bars: int
    """Those that both models forecast."""
    saving: float
    """By this share, its quantile score over them is below the primary's."""


class ChallengerTest:
    """A series is a row. `columns` has each model's column at the level, and one is the primary."""

    def __init__(self, columns: list[int], primary: int, level: float) -> None:
        self._columns, self._primary, self._tail = np.array(columns), primary, tail_of(level)
        self.state = Rows(sums=np.zeros((len(columns), _WEALTH + len(STAKES))))

    def update(
        self, returns: Floats, var: Floats, scored: Flags, rows: Ints | None = None
    ) -> list[ChallengerWin]:
        """Take VaR by bar and column, and each bar's row. Cells not `scored` are skipped."""
        rows = np.zeros(len(returns), np.int64) if rows is None else rows
        terms = self._columns, self._primary, self._tail, self.state["sums"]
        return [
            ChallengerWin(int(bar), int(column), evidence, int(bars), saving)
            for bar, column, evidence, bars, saving in _compare(
                rows, returns, var, scored, *terms
            ).tolist()
        ]

    def progress(self, rows: Ints) -> Floats:
        """By row and model, the evidence as a share of the threshold, up to 1. A win stays at 1."""
        sums = self.state["sums"][rows]
        evidence = np.exp(np.minimum(sums[..., _WEALTH:], _LARGEST_LOG)).mean(axis=2)
        shares = np.minimum(evidence / THRESHOLD, 0.99)
        shares[sums[..., _HAS_WON] > 0.0] = 1.0
        shares[:, self._primary] = np.nan
        return np.asarray(shares)


@kernel
def _compare(
    rows: Ints,
    returns: Floats,
    var: Floats,
    scored: Flags,
    columns: Ints,
    primary: int,
    tail: float,
    sums: Floats,
) -> Floats:
    """Give a line for each win: bar, column, evidence, bars and saving. `sums` is by row, model."""
    wins = [0.0 for _ in range(0)]
    for bar, row in enumerate(rows):
        if not scored[bar, columns[primary]]:
            continue
        for i, column in enumerate(columns):
            if i == primary or not scored[bar, column]:
                continue
            own = sums[row, i]
            _add(own, returns[bar], var[bar, columns[primary]], var[bar, column], tail)
            # The weights could favour a challenger whose plain score is no better.
            if own[_HAS_WON] > 0.0 or own[_OWN_SCORE] >= own[_PRIMARY_SCORE]:
                continue
            evidence = _evidence(own)
            if evidence >= THRESHOLD:
                own[_HAS_WON], saving = 1.0, 1.0 - own[_OWN_SCORE] / own[_PRIMARY_SCORE]
                for value in (float(bar), float(column), evidence, own[_BARS], saving):
                    wins.append(value)
    return np.array(wins).reshape(-1, 5)


@lean_kernel
def _add(sums: Floats, r: float, primary: float, own: float, tail: float) -> None:
    theirs = (tail - (1.0 if r < -primary else 0.0)) * (r + primary)
    ours = (tail - (1.0 if r < -own else 0.0)) * (r + own)
    scale = max(abs(primary - own), WIDEST_GAP * max(abs(primary), abs(own)))
    gain = min(max((theirs - ours) / scale, -1.0), 1.0) if 0.0 < scale < math.inf else 0.0
    sums[_BARS] += 1.0
    for k, stake in enumerate(STAKES):
        sums[_WEALTH + k] += math.log1p(stake * gain)
    sums[_PRIMARY_SCORE] += theirs
    sums[_OWN_SCORE] += ours


@lean_kernel
def _evidence(sums: Floats) -> float:
    total = 0.0
    for log_wealth in sums[_WEALTH:]:
        total += math.exp(min(log_wealth, _LARGEST_LOG))
    return total / len(STAKES)
