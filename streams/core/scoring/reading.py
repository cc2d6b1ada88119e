"""How one model stands on one symbol at one level, as a flat record for people and programs."""

from collections.abc import Iterator

import msgspec

from backtest.running import SPANS, Span
from streams.core.messages import or_none
from streams.core.times import format_time
from streams.core.views import HorizonReading, SymbolView


class Reading(msgspec.Struct, frozen=True):
    symbol: str
    model: str
    level: float
    bar: str
    as_of: str | None
    """The last closed bar. `var` and `es` are for the bar after it, and None until there is one."""
    var: float | None
    es: float | None
    correction: float | None
    """The factor in both by which the model has corrected its own breach rate, if it does."""
    warmup_bars_left: int
    backtest: dict[Span, dict[str, float | str | None]]
    suspect: bool = False
    """The figures rest on a close that is probably wrong, and is not yet corrected or accepted."""
    caution: str | None = None
    """Why the prices give no forecast, or one that is too low."""
    horizons: list[HorizonReading] = []


def readings(view: SymbolView) -> Iterator[Reading]:
    as_of, config = format_time(view.last_bar.time) if view.last_bar else None, view.table.config
    for model in view.models:
        for j, level in enumerate(config.levels):
            var, es = or_none(model.var[j]), or_none(model.es[j])
            backtest = {
                span: model.coverage(j, span)._asdict() | model.scores(j, span)._asdict()
                for span in SPANS
            }
            figures = (var, es, model.correction[j] if model.correction else None)
            whose = (view.symbol, model.label, level, config.columns.bar, as_of)
            marks = view.is_suspect, view.caution
            yield Reading(*whose, *figures, model.warmup_left, backtest, *marks, model.horizons(j))
