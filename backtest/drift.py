"""The drift alarm: an e-detector whose false alarms stay rare though it is read at every bar.

With a the tail and L the loss, Wang, Wang and Ziegel's statistics are

    e = 1{L > VaR} / a        and        e = max(L - VaR, 0) / (a (ES - VaR)).

Each averages at most 1 under a correct model. For each statistic and each stake s, Shin, Ramdas and
Rinaldo's detector keeps S <- (S + 1)(1 + s (e - 1)). The evidence is the mean of all the S. Under a
correct model it grows by at most 1 a bar on average, so gaining A takes at least A bars on average.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from backtest.coverage import tail_of
from forecasters.compiled import kernel, lean_kernel
from forecasters.protocol import Flags, Floats, Ints
from forecasters.rows import Rows

STAKES = (0.01, 0.02, 0.04, 0.08)
HEAD_START = 250.0
"""Where each S starts. From zero, a model that is wrong from its first bar is caught a third later
than one that goes wrong. The threshold is raised by as much, which keeps the guarantee."""
CALM_BARS = 100
"""The least stretch after a restart on which a model can be cleared."""
LEAST_ROOM = 0.05
"""ES counts as this share of VaR above it, at least. Where tail returns tie, the two differ only by
rounding, and the least breach would page. A floor can only lower e, so the guarantee holds."""

_LARGEST_E = 1e30
_DATING_STAKE = 0.02
# Beside the S, a level keeps: 1 while it fires, the bars since the restart, and the stretch that
# best explains the evidence. That began when a CUSUM of the two statistics last stood at 1.
_FIRING, _AGE, _CUSUM, _BARS, _BREACHES, _LOSS_SUM, _ES_SUM, _SIZE = range(8)


class DriftChange(NamedTuple):
    """The alarm began or ceased to fire at a bar of the block."""

    bar: int
    column: int
    firing: bool
    evidence: float
    threshold: float
    bars: int
    """Firing, the stretch that raised it. Resolved, the bars since the restart."""
    breaches: int
    es_ratio: float | None
    """Over that stretch's breaches, the mean loss divided by the mean ES."""


class DriftDetector:
    """A series is a row, with a column for each level given.

    A false alarm takes `patience` bars on average.
    """

    def __init__(self, levels: Sequence[float], patience: float) -> None:
        self._tails = np.array([tail_of(level) for level in levels])
        self._threshold = patience + HEAD_START
        self.state = Rows(
            sums=np.full((len(levels), 2, len(STAKES)), HEAD_START),
            tallies=np.zeros((len(levels), _SIZE)),
        )

    def update(
        self, returns: Floats, var: Floats, es: Floats, scored: Flags, rows: Ints | None = None
    ) -> list[DriftChange]:
        """Take forecasts by bar and column, and each bar's row. Cells not `scored` are skipped."""
        rows = np.zeros(len(returns), np.int64) if rows is None else rows
        terms = (self._tails, self._threshold, self.state["sums"], self.state["tallies"])
        changes = _detect(rows, returns, var, es, scored, *terms).tolist()
        return [self._change(int(bar), int(j), evidence, t) for bar, j, evidence, *t in changes]

    def progress(self, rows: Ints) -> Floats:
        """By row and column, the evidence as a share of the threshold."""
        shares: Floats = self.state["sums"][rows].mean(axis=(2, 3)) / self._threshold
        return shares

    def ages(self, rows: Ints) -> Floats:
        """By row and column, the scored bars since the evidence last started over."""
        return self.state["tallies"][rows, :, _AGE]

    def _change(self, bar: int, j: int, evidence: float, tally: list[float]) -> DriftChange:
        firing = bool(tally[_FIRING])
        return DriftChange(
            bar,
            j,
            firing,
            evidence,
            self._threshold if firing else HEAD_START,
            bars=int(tally[_BARS if firing else _AGE]),
            breaches=int(tally[_BREACHES]),
            es_ratio=tally[_LOSS_SUM] / tally[_ES_SUM] if tally[_ES_SUM] > 0.0 else None,
        )


@kernel
def _detect(
    rows: Ints,
    returns: Floats,
    var: Floats,
    es: Floats,
    scored: Flags,
    tails: Floats,
    threshold: float,
    sums: Floats,
    tallies: Floats,
) -> Floats:
    """Give a line for each change of the alarm: bar, column and evidence, then the tally."""
    changes = [0.0 for _ in range(0)]
    for bar, row in enumerate(rows):
        for j in range(len(tails)):
            if not scored[bar, j]:
                continue
            excess, room = -returns[bar] - var[bar, j], es[bar, j] - var[bar, j]
            on_var = 1.0 / tails[j] if excess > 0.0 else 0.0
            # With no ES above VaR, the whole bet is on VaR.
            on_es, allowed = on_var, max(room, LEAST_ROOM * abs(var[bar, j])) * tails[j]
            if room > 0.0:
                on_es = min(max(excess, 0.0) / allowed, _LARGEST_E) if allowed > 0.0 else on_var
            evidence, tally = _bet(sums[row, j], on_var, on_es), tallies[row, j]
            _date(tally, on_var, on_es, -returns[bar], es[bar, j])

            was_firing = tally[_FIRING]
            if evidence >= threshold:
                tally[_FIRING] = 1.0
            elif tally[_AGE] >= CALM_BARS and evidence <= HEAD_START:
                tally[_FIRING] = 0.0
            if tally[_FIRING] != was_firing:
                for value in (float(bar), float(j), evidence):
                    changes.append(value)
                for value in tally:
                    changes.append(value)
            if evidence >= threshold:
                sums[row, j].fill(HEAD_START)
                tally[_AGE:].fill(0.0)
    return np.array(changes).reshape(-1, 3 + _SIZE)


@lean_kernel
def _bet(sums: Floats, on_var: float, on_es: float) -> float:
    total = 0.0
    for i, e in enumerate((on_var, on_es)):
        for k, stake in enumerate(STAKES):
            sums[i, k] = (sums[i, k] + 1.0) * (1.0 + stake * (e - 1.0))
            total += sums[i, k]
    return total / sums.size


@lean_kernel
def _date(tally: Floats, on_var: float, on_es: float, loss: float, es: float) -> None:
    """Only the message uses the stretch. It has no say in whether the alarm fires."""
    if tally[_CUSUM] <= 0.0:
        tally[_CUSUM:].fill(0.0)
    tally[_CUSUM] += math.log1p(_DATING_STAKE * ((on_var + on_es) / 2.0 - 1.0))
    tally[_AGE] += 1.0
    tally[_BARS] += 1.0
    tally[_BREACHES] += on_var > 0.0
    if on_var > 0.0 and es > 0.0:
        tally[_LOSS_SUM] += loss
        tally[_ES_SUM] += es
