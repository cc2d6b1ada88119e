"""Give the page a warm-up's backtest, and its VaR and ES for the chart, until there are live ones.

A symbol's is of the forecasts that its models made in the warm-up's last `test_window` bars.

A portfolio makes none in a warm-up, so its forecasts are made here, on a thread of their own. Its
backtest is of the positions that it holds now, as if it had held them through the last
`test_window` bars before its first scored one. Each forecast uses only earlier closes. A portfolio
keeps 1,001 closes by default, so `portfolio-auto` has some 750 to 1,000 returns for a forecast here
where live it has 1,000. After a trade or a correction, the figures follow within a minute or so.
"""

import queue
import threading
import time
import weakref
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streams.core.config import Config
from streams.core.scoring.forecast_history import CHART_BARS, PastForecasts
from streams.core.scoring.warm_up import WarmUpBacktest, WarmUpTests
from streams.core.valuation.hindcast import Hindcast
from streams.core.valuation.standing import Standing
from streams.core.views import SymbolView
from streams.hosts.notices import log
from streams.web.pacing import paced

LEAST_REST_SECONDS, REST_RATIO = 30.0, 10
"""A portfolio's forecasts are not made again until it has rested this long, and this many times as
long as it waited for them. That bounds the work, however many portfolios trade."""


def warm_up_backtest(view: SymbolView, label: str, level_index: int) -> WarmUpBacktest | None:
    """None once the live backtest has enough bars, or if the model forecast no bar of a warm-up.

    A portfolio's is also None until it has been worked out, which the first call sets going.
    """
    columns = view.table.config.columns
    column = columns.cells(columns.labels.index(label)).start + level_index
    if view.book is None:
        return view.warm_up(column)
    assert view.table.warm_ups is not None
    warm_ups = view.table.warm_ups
    made = warm_ups.is_wanted[0, column] and _hindcasts.latest(view.book.standing, warm_ups.until)
    return made.tests.backtest(0, column) if made else None


def with_warm_up(view: SymbolView) -> PastForecasts:
    """Give the view's history with VaR and ES in the warm-up's bars, which stay UNSCORED.

    In those bars a portfolio has the returns of its present positions too, as the forecasts are of
    them.
    """
    assert view.history is not None
    assert view.table.warm_ups is not None
    if not view.table.config.is_for_portfolios:
        return view.history
    history, until = PastForecasts._make(x.copy() for x in view.history), view.table.warm_ups.until
    # Where its bars were closed in blocks, the first of a block has a forecast by itself.
    is_early = history.time < until
    history.var[is_early] = history.es[is_early] = np.nan
    is_shown = is_early[-CHART_BARS:].any()
    if view.book and is_shown and (made := _hindcasts.latest(view.book.standing, until)):
        _, here, there = np.intersect1d(history.time, made.past.time, return_indices=True)
        for name in ("returns", "var", "es"):
            getattr(history, name)[here] = getattr(made.past, name)[there]
    return history


class _Made(NamedTuple):
    past: PastForecasts
    tests: WarmUpTests
    digest: bytes


@dataclass
class _Book:
    made: _Made | None = None
    asked: tuple[int, weakref.ref[Standing] | None] = (0, None)
    """The warm-up's last bar and the portfolio's state, when its forecasts were last asked for."""
    rests_until: float = 0.0
    is_waiting: bool = False


class _Hindcasts:
    """Keeps each portfolio's for as long as the portfolio lives. Any thread may ask."""

    def __init__(self) -> None:
        self._books: dict[int, _Book] = {}
        self._jobs = queue.SimpleQueue[tuple[_Book, Standing, int, float]]()
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None

    def latest(self, standing: Standing, until: int) -> _Made | None:
        """Give the forecasts of the bars before `until`, and have them made if they are due."""
        config, bars = standing.config, int(standing.bars.searchsorted(until))
        if bars <= min(model.options.warmup for model in config.models) + 1:
            return None
        last, now = standing.bars.item(bars - 1), time.monotonic()
        with self._lock:
            book = self._book_of(config)
            asked_last, asked_of = book.asked
            has_changed = asked_of is None or asked_of() is not standing
            is_due = last != asked_last or (has_changed and now >= book.rests_until)
            if is_due and not book.is_waiting:
                book.asked, book.is_waiting = (last, weakref.ref(standing)), True
                self._jobs.put((book, standing, bars, now))
                self._start()
        made = book.made
        return made if made and made.past.time[-1] == last else None

    def _book_of(self, config: Config) -> _Book:
        """Each portfolio has a config object of its own, which goes when it does."""
        if id(config) not in self._books:
            self._books[id(config)] = _Book()
            weakref.finalize(config, self._books.pop, id(config))
        return self._books[id(config)]

    def _start(self) -> None:
        """Unlike an executor's, this thread does not hold up the end of the process."""
        if self._thread is None:
            self._thread = threading.Thread(target=self._work, name="warm-up", daemon=True)
            self._thread.start()

    def _work(self) -> None:
        while True:
            self._do(*self._jobs.get())

    def _do(self, book: _Book, standing: Standing, bars: int, asked_at: float) -> None:
        try:
            book.made = _make(standing, bars, book.made)
        except Exception:
            book.made = None
            log.exception(f"The warm-up of {standing.name!r} could not be backtested.")
        now = time.monotonic()
        book.rests_until = now + max(LEAST_REST_SECONDS, REST_RATIO * (now - asked_at))
        book.is_waiting = False


def _make(standing: Standing, bars: int, before: _Made | None) -> _Made:
    window, tails = standing.config.test_window, standing.config.columns.tails
    hindcast = Hindcast(standing, bars, max(window, CHART_BARS))
    digest = hindcast.digest()
    if before and before.digest == digest:
        return before
    past = hindcast.history(list(paced(hindcast.losses())))
    rings, ends = PastForecasts._make(x[None].copy() for x in past), np.array([len(past.time)])
    every = np.zeros(1, np.int64), np.ones((1, len(tails)), np.bool_)
    return _Made(past, WarmUpTests.of(rings, ends, *every, tails, window), digest)


_hindcasts = _Hindcasts()
