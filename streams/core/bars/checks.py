"""Find closes that are probably wrong: a jump, a frozen price, and weekends that repeat Friday.

Each bar is judged as it closes, on the symbol's own earlier returns. No close is changed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from forecasters.compiled import kernel, lean_kernel
from forecasters.protocol import Flags, Floats, Ints
from forecasters.rows import Rows
from streams.core.bars.builder import Bars
from streams.core.bars.rules import Records
from streams.core.config import Config
from streams.core.times import BEFORE_ALL, DAY, HOUR

LEAST_JUMP, SURE_JUMP = math.log(1.4), math.log(1.8)
JUMP_MOVES = 8.0
"""A jump is this many times the symbol's usual move, though always between those two sizes."""
MOVE_WEIGHT = 0.01
"""Of the latest bar in the usual move."""
UNDONE_WITHIN = 250
"""Bars. A jump back within them suggests that the closes between were wrong."""

FEWEST_FROZEN = 4
FROZEN_CHANCE = 1e-7
"""A price is frozen once a run as long as its present one is less likely than this."""
LONGEST_RUN_TIMES = 3.0
"""Quiet spells are longer than chance would have them, so it must outlast the earlier ones too."""

FEWEST_SATURDAYS, WEEKEND_CHANCE, WEEKEND_MEMORY = 2, 1e-4, 30 * DAY

_FIELDS = (
    "usual_move",  # The mean absolute log return.
    "last_jump",  # The log return of the last jump that is not undone, its bar, and the bars since.
    "last_jump_at",
    "since_jump",
    "was_suspect",  # Whether that jump had an alarm. One in a warm-up has none.
    "moves",  # Bars whose close differed from the one before.
    "run",  # The latest bars in a row whose close did not.
    "runs",  # The earlier runs: their number, their bars, and the longest.
    "run_bars",
    "longest_run",
    "weekdays",  # Bars from Monday to Friday, and those of them that did not move.
    "flat_weekdays",
    "saturdays",  # The latest in a row that did not move, and their bars.
    "saturday_bars",
    "last_saturday",
    "moves_by_saturday",
    "repeats_weekends",
)
_STATE = np.dtype([(name, "f8") for name in _FIELDS])

JUMP, FROZEN, UNMOVED, WAS_UNMOVED, WEEKENDS = 1, 2, 4, 8, 16
"""The bits of a bar's findings. UNMOVED is as of its close, and WAS_UNMOVED as of the one before.
WEEKENDS is set on the bar that first shows them."""


class Checked(NamedTuple):
    """Each has an entry for each bar."""

    findings: Ints
    runs: Ints
    """How many bars in a row have repeated the close, up to this one."""
    undoes: Ints
    """The bar of an earlier jump that this one undoes, or BEFORE_ALL."""
    previous: Floats
    """The close before it, as it was sent. The bar's growth also has any split between them."""

    def has(self, finding: int) -> Flags:
        return np.asarray(self.findings & finding, np.bool_)


class PriceChecks:
    """A portfolio's own price is not checked, since its symbols' are."""

    def __init__(self, config: Config) -> None:
        self._bar, self._is_on = config.bar, not config.is_for_portfolios
        self._is_log = config.returns == "log"
        self._state = Rows(checks=np.zeros((), _STATE))

    def reset(self, row: int) -> None:
        self._state.reset(row)

    def check(self, bars: Bars, previous: Floats, is_scored: Flags) -> Checked:
        """The bars all have returns."""
        if not self._is_on:
            return Checked(zeros := 0 * bars.rows, zeros, zeros + BEFORE_ALL, previous)
        columns = (bars.rows, bars.time, bars.growth, is_scored)
        return Checked(*_check(*columns, self._bar, self._state["checks"]), previous)

    def never_moved(self, rows: Ints | int) -> Flags:
        """Whether each has had returns, and all were zero."""
        state = self._state["checks"]
        return np.asarray((state["moves"][rows] == 0) & (state["run"][rows] > 0))

    def repeats_weekends(self, rows: Ints) -> Flags:
        return np.asarray(self._state["checks"]["repeats_weekends"][rows] > 0)

    def save(self, row: int) -> list[float]:
        return list(self._state["checks"].item(row))

    def restore(self, row: int, saved: list[float], returns: Floats) -> None:
        """State of format 1 has nothing `saved`, so it learns from the stored returns."""
        if saved:
            self._state["checks"][row] = tuple(saved)
        elif self._is_on:
            rows, undated = np.full(len(returns), row), np.zeros(len(returns), np.int64)
            columns = (
                rows,
                undated,
                np.exp(returns) if self._is_log else 1.0 + returns,
                undated > 0,
            )
            _check(*columns, self._bar, self._state["checks"])
            self._state["checks"]["last_jump"][row] = 0.0  # Its date is not known.


@kernel
def _check(
    rows: Ints, time: Ints, growth: Floats, is_scored: Flags, bar: int, states: Records
) -> tuple[Ints, Ints, Ints]:
    findings, runs, undoes = np.zeros_like(rows), np.zeros_like(rows), np.zeros_like(rows)
    for i, row in enumerate(rows):
        state, is_flat = states[row], growth[i] == 1.0
        findings[i] = WAS_UNMOVED * (state["moves"] == 0)
        move = math.log(max(growth[i], 1e-300))
        is_suspect, undoes[i] = _judge_move(state, move, time[i], is_scored[i])
        findings[i] += JUMP * is_suspect
        findings[i] += FROZEN * _is_frozen(state, is_flat)
        findings[i] += UNMOVED * (state["moves"] == 0)
        findings[i] += WEEKENDS * (bar <= DAY and _shows_weekends(state, time[i], bar, is_flat))
        runs[i] = state["run"]
    return findings, runs, undoes


@lean_kernel
def _judge_move(state: Any, move: float, bar: int, is_scored: bool) -> tuple[bool, int]:
    """Give whether the close is suspect, and the bar of any jump that it undoes.

    One that undoes the suspect close just before it is not suspect itself.
    """
    limit = min(max(JUMP_MOVES * state["usual_move"], LEAST_JUMP), SURE_JUMP)
    state["usual_move"] += MOVE_WEIGHT * (min(abs(move), limit) - state["usual_move"])
    state["since_jump"] += 1
    if abs(move) <= limit:
        return False, BEFORE_ALL
    near = limit if state["since_jump"] == 1 else limit / 2
    if abs(move + state["last_jump"]) <= near and state["since_jump"] <= UNDONE_WITHIN:
        state["last_jump"], is_told = 0.0, state["was_suspect"] and state["since_jump"] == 1
        return is_scored and not is_told, int(state["last_jump_at"])
    state["last_jump"], state["last_jump_at"] = move, bar
    state["since_jump"], state["was_suspect"] = 0, is_scored
    return is_scored, BEFORE_ALL


@lean_kernel
def _is_frozen(state: Any, is_flat: bool) -> bool:
    if is_flat:
        state["run"] += 1
        return bool(state["run"] >= FEWEST_FROZEN and state["run"] >= _frozen_at(state))
    if state["run"] > 0 and state["moves"] > 0:
        # A frozen spell counts only as far as its alarm, so the next is found nearly as soon.
        frozen_at = _frozen_at(state)
        longest = state["run"] if state["run"] < frozen_at else frozen_at / 2.0
        state["longest_run"] = max(state["longest_run"], longest)
        state["run_bars"] += min(state["run"], frozen_at)
        state["runs"] += 1
    state["moves"] += 1
    state["run"] = 0
    return False


@lean_kernel
def _frozen_at(state: Any) -> float:
    """The length n of run at which p q^(n - 1) falls to FROZEN_CHANCE.

    p is the share of the symbol's bars that do not move, and q that share among the bars after one.
    """
    flat = state["run_bars"]
    p = (flat + 1.0) / (state["moves"] + flat + 2.0)
    q = (flat - state["runs"] + 2.0 * p) / (flat + 2.0)
    by_chance = 1.0 + math.log(FROZEN_CHANCE / p) / math.log(q)
    return float(max(by_chance, LONGEST_RUN_TIMES * state["longest_run"], FEWEST_FROZEN))


@lean_kernel
def _shows_weekends(state: Any, time: int, bar: int, is_flat: bool) -> bool:
    """Saturday's daytime in UTC is the one stretch in which every exchange is shut."""
    day, weekday = time - time % DAY, (time // DAY + 3) % 7
    if weekday < 5:
        state["weekdays"] += 1
        state["flat_weekdays"] += is_flat
    is_saturday = weekday == 5 and (bar == DAY or 6 * HOUR <= time % DAY < 18 * HOUR)
    if (is_saturday and not is_flat) or time > state["last_saturday"] + WEEKEND_MEMORY:
        state["saturdays"], state["saturday_bars"], state["repeats_weekends"] = 0, 0, 0
    if not (is_saturday and is_flat):
        return False
    state["saturdays"] += state["moves"] > state["moves_by_saturday"]
    state["saturday_bars"] += 1
    state["last_saturday"], state["moves_by_saturday"] = day, state["moves"]
    p = (state["flat_weekdays"] + 1.0) / (state["weekdays"] + 2.0)
    is_shown = (
        state["saturdays"] >= FEWEST_SATURDAYS and p ** state["saturday_bars"] < WEEKEND_CHANCE
    )
    is_news = is_shown and state["repeats_weekends"] == 0
    state["repeats_weekends"] += is_news
    return bool(is_news)
