"""Give stress scenarios the moves that a tape's symbols make in them."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

from streams.core.config import Config
from streams.core.portfolio.legs import Leg
from streams.core.positions.currencies import is_rate
from streams.core.stress.moves import last_bar_by, with_moves
from streams.files.readers.prices.reader import Tape
from streams.hosts.replay.closes import whole_leg


def with_tape_moves(
    config: Config,
    tape: Tape,
    last: int,
    held: Collection[str],
    leg_of: Callable[[str], Leg] | None = None,
) -> Config:
    """Of the `held` symbols, from their closes up to `last`."""
    spreading = [x for x in config.scenarios if x.spreads]
    spans = [x.span for x in config.scenarios if x.span]

    def is_needed(symbol: str) -> bool:
        series = tape.series[symbol]
        if symbol not in held:
            return any(x.pattern_of(symbol, is_rate=is_rate(symbol)) is not None for x in spreading)
        is_covered = (series.first <= last_bar_by(a) and b <= series.last for a, b in spans)
        return bool(spreading) or any(is_covered)

    def read(symbol: str) -> Leg:
        return whole_leg(symbol, tape.series[symbol], config, last)

    needed = list(filter(is_needed, tape.series))
    return replace(
        config, scenarios=with_moves(config.scenarios, needed, leg_of or read, config.bar)
    )


def unmatched_shocks(config: Config, symbols: Collection[str]) -> Iterator[str]:
    for scenario in (x for x in config.scenarios if x.shocks and symbols):
        used = {scenario.pattern_of(symbol, is_rate=False) for symbol in symbols}
        if idle := [pattern for k, (pattern, _) in enumerate(scenario.shocks) if k not in used]:
            yield (
                f"In the scenario {scenario.name!r}, the shock to {', '.join(idle)} moves no "
                "symbol of the tape. Name symbols and rates as the tape does, in the same letter "
                "case. A later pattern wins."
            )
