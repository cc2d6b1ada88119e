"""The details of a symbol's stored returns, for a model that starts from those."""

from contextlib import suppress

import numpy as np

from forecasters.details import unknown_details
from forecasters.protocol import Floats, State
from forecasters.seasonal import PAUSE, ends_session
from streams.core.config import Config
from streams.core.forecasting.bar_details import details_of
from streams.core.state.entries import History, bars_of, entry_type, with_columns
from streams.errors import DamagedStateError


class PastDetails:
    """The history is read only if a model needs it. What it lacks is unknown."""

    def __init__(self, history: History) -> None:
        self._unread, self._entries = iter(history), np.empty(0, entry_type(0))

    def last(self, count: int, windows: State, config: Config, *, is_seasonal: bool) -> Floats:
        """Those of the last `count` returns in the `windows`."""
        with suppress(DamagedStateError):
            parts = [with_columns(x[~np.isnan(x["change"])], 0) for _, x in self._unread]
            self._entries = np.concatenate([self._entries, *parts])
        returns, details = windows["scaled" if is_seasonal else "plain"], unknown_details(count)
        if not (known := min(count, len(self._entries), len(returns))):
            return details
        bars = bars_of(self._entries[-known:], np.zeros(known, np.int64))
        seasonal = None
        if is_seasonal:
            scales = bars.returns / np.where(returns[-known:] == 0.0, np.nan, returns[-known:])
            is_last = np.append(np.diff(bars.time) - config.bar >= PAUSE, ends_session(windows))
            seasonal = scales, is_last.astype(np.float64)
        details[-known:] = details_of(bars, config, seasonal)
        return details
