"""The Python API: a backtest of files, and a live monitor inside your own process."""

import os
import time
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import NamedTuple

import msgspec

from streams.core.messages import Alert, Rejection, Risk
from streams.core.partition import Message, Partition
from streams.core.reading import Reading, readings
from streams.core.rules import ReturnKind
from streams.errors import TailgaugeError
from streams.replay.result import Replay
from streams.replay.run import replay_tape
from streams.tapes.hints import Hints
from streams.tapes.reader import read_tape
from tailgauge.settings import make_settings, parse_period

__all__ = ["Monitor", "TailgaugeError", "replay"]

PathLike = str | os.PathLike[str]


def replay(
    tapes: PathLike | Sequence[PathLike],
    *,
    models: Sequence[str] | None = None,
    levels: Sequence[float | str] | None = None,
    bar: str | None = None,
    returns: ReturnKind | None = None,
    test_window: int | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    time_column: str | None = None,
    symbol_column: str | None = None,
    price_column: str | None = None,
    day_first: bool | None = None,
    symbol: str | None = None,
) -> Replay:
    """Backtest as `tailgauge replay` does; `start` and `end` are its --from and --to.

    The result has the polars frames `forecasts` and `summary`, the lists `verdicts`, `alerts` and
    `cautions`, and `write(folder)`.
    """
    settings = make_settings(
        models=models, levels=levels, bar=bar, returns=returns, test_window=test_window
    )
    period = parse_period(*(None if moment is None else str(moment) for moment in (start, end)))
    paths = [tapes] if isinstance(tapes, str | os.PathLike) else tapes
    if not isinstance(paths, Sequence) or not paths:
        raise TailgaugeError("Give the path of a CSV or Parquet file, or a list of such paths.")
    hints = Hints(time_column, symbol_column, price_column, day_first, symbol)
    tape = read_tape([Path(path) for path in paths], hints)
    return replay_tape(tape, settings.rules(tape), period)


class Update(NamedTuple):
    """What some ticks led to: the messages that a worker would put on its three topics."""

    risk: list[Risk]
    alerts: list[Alert]
    rejected: list[Rejection]


class Monitor:
    """The live core, driven by you. It stores nothing, and only ticks move its clocks."""

    def __init__(
        self,
        *,
        models: Sequence[str] | None = None,
        levels: Sequence[float | str] | None = None,
        bar: str | None = None,
        returns: ReturnKind | None = None,
        test_window: int | None = None,
        grace: str | None = None,
    ) -> None:
        self._rules = make_settings(
            models=models,
            levels=levels,
            bar=bar,
            returns=returns,
            test_window=test_window,
            grace=grace,
        ).rules()
        self._partition = Partition(self._rules, {})

    def feed(self, ticks: Mapping[str, object] | Iterable[Mapping[str, object]]) -> Update:
        """Take one or many ticks like {"symbol": "AAPL", "ts": 1718000000.25, "price": 193.1}."""
        listed = [ticks] if isinstance(ticks, Mapping) else list(ticks)
        body = msgspec.json.Encoder(enc_hook=_plain).encode_lines(listed)
        if not body:
            return Update([], [], [])
        message = Message(self._partition.ledger.offset + 1, time.time_ns() // 1000, body)
        outputs = self._partition.apply([message])
        return Update(outputs.risk, outputs.alerts, outputs.rejections)

    def risk(self) -> list[Reading]:
        """The current forecast and backtest of every symbol, model and level."""
        views = self._partition.views.values()
        return [row for view in views for row in readings(view, self._rules)]


def _plain(value: object) -> object:
    """Numbers from numpy and times from pandas, which JSON does not know."""
    if isinstance(value, date):
        return value.isoformat()
    if item := getattr(value, "item", None):
        return item()
    return dict(value) if isinstance(value, Mapping) else str(value)
