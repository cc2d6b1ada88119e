"""Restate a portfolio: run it again from a snapshot, with a symbol's closes put right."""

from collections import defaultdict
from collections.abc import Iterator

import msgspec
import numpy as np
from msgspec.structs import replace

from streams.core.corrections import alerts
from streams.core.corrections.rerun import Run, rerun, rewrite_log, runs_of
from streams.core.messages import Outputs, or_none
from streams.core.portfolio.book import PortfolioMonitor
from streams.core.portfolio.inputs import PortfolioInput, decode_input, encode_input
from streams.core.portfolio.legs import Leg, LegState
from streams.core.portfolio.records import Delivery
from streams.core.state.bar_log import BarLog
from streams.core.state.entries import Entries
from streams.core.state.recompute import redo_inputs
from streams.core.state.schema import Snapshot
from streams.core.symbols import Symbols
from streams.core.times import AFTER_ALL, BEFORE_ALL, parse_time

ClosesByBar = dict[int, tuple[float | None, float]]
"""A price and a worth."""


def restate_portfolio(
    symbols: Symbols, name: str, restated: list[Delivery], outputs: Outputs
) -> None:
    """Each of the `restated` has a symbol's closes from the first that was corrected."""
    known = symbols.portfolios[name].corrections
    restated = list(_in_sequence(restated, dict(known)))
    if (log := symbols.log) is None or not restated:
        return
    runs, start = _start(log, name, restated)
    assert start.state.portfolio is not None
    inputs = [list(map(decode_input, _inputs_of(log, name, run))) for run in runs]
    restated, replaced = _mend(inputs, start.state.portfolio.legs, restated)
    if not restated:
        return

    def redo(spare: Symbols, k: int) -> tuple[Entries, list[msgspec.Raw]]:
        closed = redo_inputs(spare, name, inputs[k])
        return np.concatenate([runs[k].entries[:0], *closed]), list(map(encode_input, inputs[k]))

    done = rerun(symbols, name, runs, (start.state, start.setup), redo)
    present, redone = symbols.save(name), done[-1].state.portfolio
    assert present.portfolio is not None
    assert redone is not None
    occasion = _occasion(restated[0])
    before = present.portfolio.series
    time = max(x.last_bar.time if x.last_bar else BEFORE_ALL for x in (before, redone.series))
    time = max([time, *(parse_time(alert.time) for alert in before.alarms.firing)])
    firing, news = alerts.reconcile(
        before.alarms.firing, redone.series.alarms.firing, time, occasion
    )
    redone.series.alarms.firing, redone.series.models.changes = firing, before.models.changes
    redone.corrections = known | {new.of: new.corrections for new in restated}
    _mark_suspects(redone.legs, present.portfolio.legs, restated)
    symbols.restore(name, replace(present, portfolio=redone), done[-1].setup, (), outputs)
    rewrite_log(symbols, name, runs[0].start, done)

    # It has no correction alert to count the breaches that come to light, so each is confirmed.
    were, are = alerts.breaches_of(runs), alerts.breaches_of(done)
    breaches = [
        *alerts.of_breaches(name, were - are, "withdrawn", symbols.config, occasion),
        *alerts.of_breaches(name, are - were, "confirmed", symbols.config, occasion),
    ]
    for new in restated:
        if _first(new) <= (fixed := max(runs[0].start.last, replaced.get(new.of, BEFORE_ALL))):
            news.append(alerts.partly_restated(name, new.of, fixed, occasion))
            break
    outputs.add(symbols.portfolios[name].follow_up(occasion), breaches + news)
    outputs.corrected.add(name)


def start_leg_anew(portfolio: PortfolioMonitor, delivery: Delivery, outputs: Outputs) -> None:
    """The symbol's tape has been sent again, or the portfolio has missed one of its corrections."""
    delivery.starts_anew = portfolio.has_closes_of(delivery.of)
    if delivery.starts_anew and (last := portfolio.table.last_bar(0)):
        occasion = _occasion(delivery)
        outputs.add(
            alerts=[alerts.partly_restated(portfolio.symbol, delivery.of, last.time, occasion)]
        )


def _mark_suspects(
    legs: dict[str, LegState], present: dict[str, LegState], restated: list[Delivery]
) -> None:
    """The logged inputs have the marks of their time, which an acceptance may since have ended."""
    marks = {symbol: leg.suspect_from for symbol, leg in present.items()}
    marks |= {x.of: AFTER_ALL if x.suspect_from is None else x.suspect_from for x in restated}
    for symbol, leg in legs.items():
        leg.suspect_from = marks.get(symbol, AFTER_ALL)


def _in_sequence(restated: list[Delivery], known: dict[str, int]) -> Iterator[Delivery]:
    """Leave out repeats, and those after a gap, whose closes may not join on to the old ones."""
    for new in restated:
        if new.corrections == known.get(new.of, 0) + 1:
            known[new.of] = new.corrections
            yield new


def _occasion(delivery: Delivery) -> str:
    return f"correction-{delivery.corrections}-{delivery.of}"


def _first(new: Delivery) -> int:
    """The first bar that it changes."""
    return min([*(new.corrected or ()), *new.time[:1]], default=new.through + 1)


def _start(log: BarLog, name: str, restated: list[Delivery]) -> tuple[list[Run], Snapshot]:
    """The latest snapshot from before any symbol got to a bar that changes, or else the oldest."""
    runs = runs_of(log, name)
    for k in reversed(range(1, len(runs))):
        if runs[k].start.last < min(map(_first, restated)):
            snapshot = log.load(name, runs[k].start.serial)
            legs = snapshot.state.portfolio.legs if snapshot.state.portfolio else {}
            reached = ((legs[x.of], _first(x)) for x in restated if x.of in legs)
            if all(max(leg.last, leg.through) < first for leg, first in reached):
                return runs[k:], snapshot
    return runs, log.load(name, runs[0].start.serial)


def _mend(
    inputs: list[list[PortfolioInput]], legs: dict[str, LegState], restated: list[Delivery]
) -> tuple[list[Delivery], dict[str, int]]:
    """Put the closes right in the inputs, and in the legs before them. Give those that it holds.

    Also give the bar at which a symbol's whole history was replaced, if it was. What came before
    that is left alone, since its worth is on another scale.
    """
    sent: dict[str, list[Delivery]] = defaultdict(list)
    replaced: dict[str, int] = {}
    for given in (given for run in inputs for given in run if isinstance(given, Delivery)):
        if given.starts_anew:
            sent[given.of], replaced[given.of] = [], given.through
        sent[given.of].append(given)
    used = [new for new in restated if new.of in sent or new.of in legs]
    for new in used:
        leg, closes = None if new.of in replaced else legs.get(new.of), _by_bar(new)
        reached = max([leg.through if leg else BEFORE_ALL, *(x.through for x in sent[new.of])])
        if reached < new.through:  # A close was added after the last that it has had.
            inputs[-1].append(last := Delivery(new.of, reached, new.through, None, [], [], []))
            sent[new.of].append(last)
        for given in sent[new.of]:
            _mend_delivery(given, new, closes)
            given.splits = new.splits
        if leg and leg.last >= _first(new):
            legs[new.of] = _mend_leg(Leg.of(leg), new).save()
        if leg:
            legs[new.of].splits = new.splits
    return used, replaced


def _inputs_of(log: BarLog, name: str, run: Run) -> list[msgspec.Raw]:
    return log.archives[name].inputs if run.end is None else log.load(name, run.end).inputs


def _mend_delivery(given: Delivery, new: Delivery, restated: ClosesByBar) -> None:
    """Make a delivery what it would have been, had the symbol's prices been right."""
    if given.through <= new.after:
        return
    corrected, closes = set(new.corrected or ()), _by_bar(given)
    for bar in (closes.keys() & restated.keys()) - corrected:
        # It may have been sent early, at another price than the bar closed at.
        (price, _), (closed_at, worth) = closes[bar], restated[bar]
        closes[bar] = price, worth * (price / closed_at if price and closed_at and price > 0 else 1)
    for bar in corrected:
        closes.pop(bar, None)
        if bar in restated and given.after < bar <= given.through:
            closes[bar] = restated[bar]
    if new.after < given.after and given.after not in restated:
        given.after = max([new.after, *(bar for bar in restated if bar < given.after)])
    given.time = sorted(closes)
    given.price = [closes[bar][0] for bar in given.time]
    given.worth = [closes[bar][1] for bar in given.time]


def _mend_leg(leg: Leg, new: Delivery) -> Leg:
    time, price, worth = (column.tolist() for column in leg.closes)
    sent = Delivery(new.of, time[0] - 1, leg.through, None, time, [*map(or_none, price)], worth)
    _mend_delivery(sent, new, _by_bar(new))
    return Leg(sent.closes(), sent.closes().last, leg.through, leg.has_history)


def _by_bar(delivery: Delivery) -> ClosesByBar:
    return dict(zip(delivery.time, zip(delivery.price, delivery.worth, strict=True), strict=True))
