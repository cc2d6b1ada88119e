"""How one model stands on one symbol at one level, as a flat record for people and programs."""

from collections.abc import Iterator

import msgspec

from backtest.running import SPANS, Span
from streams.core.config import Config
from streams.core.messages import or_none
from streams.core.symbol import SymbolView
from streams.core.times import format_duration, format_time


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


def readings(view: SymbolView, config: Config) -> Iterator[Reading]:
    as_of = format_time(view.last_bar.time) if view.last_bar else None
    bar = format_duration(config.bar)
    for track in view.tracks:
        for j, level in enumerate(config.levels):
            var, es = or_none(track.var[j]), or_none(track.es[j])
            backtest = {
                span: track.standing.coverage(j, span)._asdict()
                | track.scores.scores(j, span)._asdict()
                for span in SPANS
            }
            figures = (var, es, track.correction[j] if track.correction else None)
            whose = (view.symbol, track.model, level, bar, as_of)
            yield Reading(*whose, *figures, track.warmup_left, backtest)
