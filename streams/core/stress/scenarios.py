"""What a stress scenario is, the episodes that are built in, and what one does to a portfolio."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
import numpy as np

from forecasters.protocol import Floats
from streams.core.messages import or_none
from streams.core.patterns import matches
from streams.core.times import AFTER_ALL, parse_time, show_time


@dataclass(frozen=True)
class StressScenario:
    """Either an episode, which has a `span`, or `shocks`."""

    name: str
    span: tuple[int, int] | None = None
    """Exposures are held from the close at the one time to that at the other. Midnight stands for
    that day's close."""
    shocks: tuple[tuple[str, float], ...] = ()
    """Patterns of symbols, each with a simple return."""
    spreads: bool = False
    """Symbols that no pattern names move by their betas."""
    is_asked_for: bool = True
    """The user gave it, or named it in a limit. So it is reported even with no figure."""
    moves: Mapping[str, float] = field(default_factory=dict)
    """By symbol, from a tape: its return in the episode, or the one that spreads to it."""
    known_from: int = AFTER_ALL
    """The last bar that the `moves` rest on. To use them before it would be to look ahead."""

    def pattern_of(self, symbol: str, *, is_rate: bool) -> int | None:
        """The number of the last that matches. A bare `*` leaves exchange rates alone."""
        for k, (pattern, _) in reversed(list(enumerate(self.shocks))):
            if matches((pattern,), symbol) and not (is_rate and pattern == "*"):
                return k
        return None


BUILT_IN = tuple(
    StressScenario(name, (parse_time(first), parse_time(last)), is_asked_for=False)
    for name, first, last in (
        ("Black Monday 1987", "1987-10-16", "1987-10-19"),
        ("Russian default 1998", "1998-07-17", "1998-08-31"),
        ("dot-com crash 2000", "2000-03-24", "2000-04-14"),
        ("September 11, 2001", "2001-09-10", "2001-09-21"),
        ("Lehman 2008", "2008-09-12", "2008-11-20"),
        ("US downgrade 2011", "2011-07-22", "2011-08-08"),
        ("China devaluation 2015", "2015-08-10", "2015-08-25"),
        ("Brexit vote 2016", "2016-06-23", "2016-06-27"),
        ("volatility spike 2018", "2018-01-26", "2018-02-08"),
        ("Covid 2020", "2020-02-19", "2020-03-23"),
        ("rate rises 2022", "2022-01-03", "2022-10-12"),
        ("US tariffs 2025", "2025-04-02", "2025-04-08"),
    )
)


class StressResult(msgspec.Struct, frozen=True, rename={"first": "from", "last": "to"}):
    """A portfolio's result in one scenario. A loss is negative."""

    scenario: str
    pnl: float | None
    pnl_money: float | None
    """Both are None if the move of no position is known."""
    first: str | None
    last: str | None
    left_out: float
    """The share of the gross exposure whose price or currency has no known move."""
    lacking: list[str]
    """Those positions and currencies. They are taken as unchanged."""


class Stressed(NamedTuple):
    """The same as fractions, with each position's part."""

    scenario: StressScenario
    change: float
    gains: Floats
    """By position, with its currency's move. NaN where the move of its price is not known."""
    left_out: float
    lacking: list[str]

    def result(self, value: float) -> StressResult:
        first, last = map(show_time, self.scenario.span) if self.scenario.span else (None, None)
        pnl = or_none(self.change), or_none(self.change * value)
        return StressResult(self.scenario.name, *pnl, first, last, self.left_out, self.lacking)


class WorstLoss(NamedTuple):
    scenario: str | None
    loss: float
    """In money. A profit counts as 0."""
    left_out: float
    """The most that any of the scenarios leaves out."""


def worst_loss(
    stress: Iterable[Stressed], value: float, most: float, *choices: tuple[str, ...]
) -> WorstLoss:
    """Of the scenarios that some `choices` of patterns match, to be held to the limit `most`.

    While one that was asked for has no figure, the loss is NaN unless the others exceed the limit.
    """
    chosen = [x for x in stress if any(matches(each, x.scenario.name) for each in choices)]
    known = [x for x in chosen if not np.isnan(x.change)]
    if worst := min(known, key=lambda x: x.change, default=None):
        loss = max(0.0 - worst.change, 0.0) * value
        if loss > most or len(known) == len(chosen):
            return WorstLoss(worst.scenario.name, loss, max(x.left_out for x in known))
    return WorstLoss(None, np.nan, np.nan)


def stress_cautions(name: str, stress: Iterable[Stressed]) -> Iterator[str]:
    """Of one portfolio. A scenario that was not asked for has only its `left_out` to warn."""
    for each in (x for x in stress if x.scenario.is_asked_for):
        whose = f"{name}: the scenario {each.scenario.name!r}"
        if np.isnan(each.change):
            yield f"{whose} has no figure, since no prices cover it."
        elif each.lacking:
            some = ", ".join(each.lacking[:3]) + ", ..." * bool(each.lacking[3:])
            yield (
                f"{whose} leaves out {each.left_out:.1%} of the gross exposure, which has no "
                f"history there: {some}."
            )
        elif each.scenario.shocks and not each.gains.any():
            yield f"{whose} moves nothing that it holds. Name its symbols, or add spread = true."
