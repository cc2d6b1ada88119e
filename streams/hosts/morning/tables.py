"""The morning run's tables."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from msgspec.structs import asdict

from forecasters.horizons import rule_of
from streams.core.patterns import matches
from streams.core.positions.currencies import major_of
from streams.core.times import show_time
from streams.core.valuation.limit_usage import LimitUsage
from streams.hosts.morning.subject import PARTS, Missing, Subject

Row = dict[str, Any]
_TEXTS = (
    *("portfolio", "as_of", "since", "model", "rule", "currency", "by", "name", "measure"),
    *("scenario", "position", "from", "to", "lacking"),
)
_TYPES = {"horizon": pl.Int64, "within": pl.Boolean, "suspect": pl.Boolean}
_RISK = "var es var_money es_money"


class Tables(NamedTuple):
    risk: pl.DataFrame
    limits: pl.DataFrame
    contributions: pl.DataFrame
    change: pl.DataFrame
    stress: pl.DataFrame
    stress_positions: pl.DataFrame
    stressed_var: pl.DataFrame


def tabulate(
    subjects: Sequence[Subject], missing: Sequence[Missing], horizons: tuple[int, ...]
) -> Tables:
    unchecked = [
        LimitUsage.of(x.name, limit, None, np.nan)
        for x in missing
        for limit in subjects[0].config.limits
        if matches(limit.symbols, x.name) and (subjects[0].is_portfolio or not limit.is_money)
    ]

    def frame(
        rows: Callable[[Subject, tuple[int, ...]], Iterable[Row]], names: str
    ) -> pl.DataFrame:
        schema = {
            name: pl.String if name in _TEXTS else _TYPES.get(name, pl.Float64)
            for name in f"portfolio {names}".split()
        }
        every = [{"portfolio": x.name} | row for x in subjects for row in rows(x, horizons)]
        every += map(asdict, unchecked if rows is _limits else ())
        return pl.DataFrame(every, schema).fill_nan(None)

    return Tables(
        frame(_risk, f"as_of model level horizon {_RISK} rule value currency suspect"),
        frame(_limits, "measure model level scenario limit value used headroom within left_out"),
        frame(_contributions, f"as_of model level horizon by name weight exposure {_RISK} rule"),
        frame(
            _change,
            f"since as_of model level horizon measure before after change {' '.join(PARTS)} rule",
        ),
        frame(_stress, "scenario pnl pnl_money from to left_out lacking"),
        frame(_stress_positions, "scenario position pnl pnl_money"),
        frame(_stressed, f"level horizon {_RISK} from to left_out rule"),
    )


def _cells(subject: Subject, horizons: tuple[int, ...]) -> Iterator[tuple[Row, int, int, int]]:
    """Each forecast that it has: the columns that name it, and its model, level and horizon."""
    config = subject.config
    for (i, model), (j, level), h in product(
        enumerate(config.models), enumerate(config.levels), horizons
    ):
        if not np.isnan(subject.losses[i, 0, j, k := (1, *config.horizons).index(h)]):
            whose = {"as_of": show_time(subject.as_of), "model": model.label, "level": level}
            yield whose | {"horizon": h, "rule": config.rule(model, h)}, i, j, k


def _figures(var: float, es: float, value: float) -> Row:
    return {"var": var, "es": es, "var_money": var * value, "es_money": es * value}


def _risk(subject: Subject, horizons: tuple[int, ...]) -> Iterator[Row]:
    figures = subject.standing.figures
    terms = {"value": subject.value, "currency": figures.positions.currency or None}
    for row, i, j, k in _cells(subject, horizons):
        var, es = subject.losses[i, :, j, k].tolist()
        yield row | _figures(var, es, subject.value) | terms | {"suspect": figures.is_suspect}


def _limits(subject: Subject, _: object) -> Iterator[Row]:
    return map(asdict, subject.limits)


def _contributions(subject: Subject, horizons: tuple[int, ...]) -> Iterator[Row]:
    """Each kind of `by` sums to the whole. A currency has its positions and its own risk."""
    figures, value = subject.standing.figures, subject.value
    held, weights = figures.positions, figures.risk_weights.tolist()
    own = [major_of(held.instrument(x).currency) or held.currency or "base" for x in held.sizes]
    for row, i, j, k in _cells(subject, horizons) if subject.is_portfolio else ():
        parts = dict[tuple[str, str], Any]()
        by_currency = defaultdict[tuple[str, str], Any](lambda: np.zeros(2))
        shares = zip(held.risks, [*own, *held.rates], figures.contributions[i, j], strict=True)
        for n, (risk, currency, es) in enumerate(shares):
            parts["position", risk] = weights[n], es
            by_currency["currency", currency] += weights[n] * (n < len(own)), es
        for child in subject.standing.children:
            if (child.model, child.level) == (row["model"], row["level"]):
                net = subject.standing.child_weights[child.child][: len(own)].sum()
                parts["sub-book", child.child] = net, child.es_contribution_money / (value or 1)
        factor, ratio = figures.factors[i, k - 1] if k else 1.0, figures.var_over_es[i, j]
        for (by, name), (weight, es) in (parts | by_currency).items():
            whose = {"by": by, "name": name, "weight": weight, "exposure": weight * value}
            yield row | whose | _figures(es * factor * ratio, es * factor, value)


def _change(subject: Subject, horizons: tuple[int, ...]) -> Iterator[Row]:
    if (change := subject.change) is None:
        return
    unit, scale = ("", 1.0) if np.isnan(subject.value) else ("_money", subject.value)
    for (row, i, j, k), (m, measure) in product(
        _cells(subject, horizons), enumerate(("var", "es"))
    ):
        before, after = change.before[i, m, j, k], subject.losses[i, m, j, k] * scale
        if not np.isnan(parts := change.parts[:, i, m, j, k]).any():
            whose = {"since": show_time(change.since), "measure": measure + unit}
            ends = {"before": before, "after": after, "change": after - before}
            yield row | whose | ends | dict(zip(PARTS, parts.tolist(), strict=True))


def _stress(subject: Subject, _: object) -> Iterator[Row]:
    for result in (x.result(subject.value) for x in subject.stress):
        dates = {"from": result.first, "to": result.last}
        yield asdict(result) | dates | {"lacking": ", ".join(result.lacking) or None}


def _stress_positions(subject: Subject, _: object) -> Iterator[Row]:
    symbols = subject.standing.figures.positions.sizes
    for each in subject.stress if subject.is_portfolio else ():
        for symbol, gain in zip(symbols, each.gains.tolist(), strict=True):
            whose = {"scenario": each.scenario.name, "position": symbol}
            yield whose | {"pnl": gain, "pnl_money": gain * subject.value}


def _stressed(subject: Subject, horizons: tuple[int, ...]) -> Iterator[Row]:
    for x, h in product(subject.stressed, horizons):
        dates = {"from": show_time(x.first), "to": show_time(x.last), "left_out": x.left_out}
        rule = rule_of(h, is_auto=False, is_seasonal=False)
        figures = _figures(x.var * math.sqrt(h), x.es * math.sqrt(h), subject.value)
        yield {"level": x.level, "horizon": h, "rule": rule} | figures | dates
