"""A portfolio at one close: its risk, its stress tests, and what has changed since another."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from forecasters.protocol import Floats, Ints
from streams.core.config import Config
from streams.core.portfolio.scenarios import ScenarioWindow
from streams.core.portfolio.staleness import Staleness, stale_alerts
from streams.core.positions.positions import Positions
from streams.core.positions.schedule import first_bar
from streams.core.stress.scenarios import Stressed
from streams.core.stress.worst import StressedRisk, stressed_risk, worst_spans
from streams.core.times import AFTER_ALL, DAY, HOUR, is_weekend, show_time
from streams.core.valuation.figures import Figures
from streams.core.valuation.layout import Layout
from streams.core.valuation.limit_usage import limit_usage
from streams.core.valuation.market import Legs, Market, total
from streams.core.valuation.standing import Standing
from streams.files.reading import name_some
from streams.hosts.cautions import book_cautions
from streams.hosts.morning.subject import Change, Missing, Request, Subject, over_horizons

FARTHEST_EAST = 14 * HOUR
"""A file may have today's date before that day has begun in UTC."""


class Book:
    """Some positions, which can be valued at any close of their symbols."""

    def __init__(self, name: str, positions: Positions, legs: Legs, config: Config) -> None:
        self.name, self.positions, self._legs = name, positions, legs
        self._config = config.for_portfolios()
        times = [legs[symbol].closes.time for symbol in positions.traded]
        self.bars: Ints = np.unique(np.concatenate(times))

    def at(self, last: int = AFTER_ALL) -> tuple[Standing, Staleness]:
        """The figures are those of a live monitor that has always held these positions."""
        window = ScenarioWindow(self._config)
        window.fill(self.bars[self.bars <= last], self.positions, self._legs)
        (figures,), found = window.forecast(self.positions, self._legs)
        whose = self.name, self._config, figures, window.layout(self.positions), self._legs
        return Standing(*whose, window.bars, window.scales, window.outlook), found

    def stress_tests(self, standing: Standing) -> tuple[list[Stressed], list[StressedRisk]]:
        every = [*standing.figures.stress, *worst_spans(standing, self.bars)]
        return every, stressed_risk(standing, self.bars)


def book_subject(name: str, legs: Legs, config: Config, request: Request) -> Subject | Missing:
    listed = config.portfolios.books[name]

    def book_by(time: int) -> Book | None:
        begun = [positions for positions in listed if first_bar(positions, config) <= time]
        return Book(name, begun[-1], legs, config) if begun else None

    until = request.now + FARTHEST_EAST if request.as_of is None else request.as_of
    if not (book := book_by(until)):
        first = show_time(listed[0].time or 0)
        return Missing(name, f"The first positions of {name} are dated later, at {first}.")
    if len(book.bars) < 2 or np.isnan((both := book.at())[0].figures.losses).all():
        return Missing(name, _no_forecast(book, config))
    (standing, found), (previous, last) = both, book.bars[-2:].tolist()
    figures, since = standing.figures, previous if request.since is None else request.since
    cautions = list(_cautions(standing, found, last))
    if (earlier := book_by(since)) is None:
        cautions.append(
            f"{name} has no positions dated {_day(since)} or earlier. So today's stand in for "
            "them, and no change is put down to trades."
        )
    change = _change(earlier or book, standing, since)
    spans = _latest_spans(book.bars, config)
    ended = [_result(book_by(span.item(0)) or book, span, legs, config) for span in spans]
    gain, lowest = ended[-1][0], min(result * value for result, value in ended)
    limits = limit_usage(name, figures, lowest / (figures.value or 1.0), standing.config)
    losses = over_horizons(figures.losses, figures.factors)
    results = change, list(limits), standing, *book.stress_tests(standing), gain, cautions
    return Subject(name, standing.config, last, losses, *results)


def _change(earlier: Book, standing: Standing, since: int) -> Change | None:
    """Take three steps from then to now: to today's scenarios, today's prices, today's positions.

    So the part from trades is what a what-if of them would say today.
    """
    if not len(bars := earlier.bars[earlier.bars <= since]):
        return None
    then, config = earlier.at(since)[0].figures, standing.config
    untraded = standing if earlier.positions is standing.figures.positions else earlier.at()[0]
    outlook = dict(zip(config.horizons, untraded.outlook.tolist(), strict=True))
    losses, _, factors = untraded.scenarios.forecast(then.risk_weights, config.levels, outlook)
    steps = then, then._replace(losses=losses, factors=factors), untraded.figures, standing.figures
    amounts = np.array([_amounts(x, is_money=not np.isnan(standing.figures.value)) for x in steps])
    return Change(bars.item(-1), amounts[0], np.diff(amounts, axis=0)[::-1])


def _amounts(figures: Figures, *, is_money: bool) -> Floats:
    return over_horizons(figures.losses, figures.factors) * (figures.value if is_money else 1.0)


def _latest_spans(bars: Ints, config: Config) -> list[Ints]:
    """The closes before and after the last bar. A weekend's brings those from Friday on too."""
    at_weekend, count = is_weekend(bars[-3:]), 1
    while config.bar == DAY and count < min(3, len(bars) - 1) and at_weekend[-count]:
        count += 1
    return [bars[len(bars) - back - 1 :][:2] for back in range(count, 0, -1)]


def _result(held: Book, closes: Ints, legs: Legs, config: Config) -> tuple[float, float]:
    """The return between two closes on the positions at the first, and their value then."""
    market = Market(Layout(held.positions, config), legs, closes)
    before = market.valued(slice(0, 1))
    return total(market.gains(before, market.moves)).item(), before.value.item()


def _cautions(standing: Standing, found: Staleness, last: int) -> Iterator[str]:
    name, figures, config = standing.name, standing.figures, standing.config
    held, window = figures.positions, config.portfolios.options.window
    yield from book_cautions(name, figures, config)
    for alert in stale_alerts(name, held, np.array([last]), found, set(), window, ""):
        yield alert.message
    behind = compress(held.sizes, found.missing[0] & ~found.quiet[0])
    if late := [symbol for symbol in behind if symbol not in held.closed]:
        yield f"{name} has {name_some(late)} at an earlier close than that of {show_time(last)}."
    if suspect := list(compress(held.sizes, figures.suspect)):
        yield f"The figures of {name} are suspect, since it holds {name_some(suspect)}."


def _no_forecast(book: Book, config: Config) -> str:
    needed = min(model.options.warmup for model in config.for_portfolios().models) + 1
    if len(book.bars) >= needed:
        return f"{book.name} has no forecast, since its positions have no prices or never move."
    return (
        f"{book.name} needs {needed:,} closes, and has {len(book.bars):,}. Use a longer tape, or "
        "lower the setting portfolio_window."
    )


def _day(time: int) -> str:
    return show_time(time).removesuffix("T23:59:59.999999Z")
