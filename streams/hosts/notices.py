"""Log new symbols, faults and rejected ticks for the operator, a few times and not every tick."""

import logging

from streams.core.alarms.prices import repeated_weekends
from streams.core.messages import Outputs, Reason

log = logging.getLogger("tailgauge")

MOST_NEW_SYMBOLS = 10
MOST_FAULTS = 20
_FAULTS = ("model_failing", "symbol_halted", "suspect_price", "frozen_price")


class Notices:
    def __init__(self) -> None:
        self._reasons: set[Reason] = set()
        self._new_symbols = self._faults = 0
        self._has_seen_weekends = False

    def note_new(self, symbols: list[str]) -> None:
        for symbol in symbols:
            self._new_symbols += 1
            if self._new_symbols <= MOST_NEW_SYMBOLS:
                last = " More are not logged." if self._new_symbols == MOST_NEW_SYMBOLS else ""
                log.info(f"{symbol} is new, with no warm-up: it has no forecast yet.{last}")

    def note_faults(self, outputs: Outputs) -> None:
        for alert in outputs.alerts:
            if alert.kind in _FAULTS and alert.is_open and self._faults < MOST_FAULTS:
                self._faults += 1
                log.warning(alert.message + " More are not logged." * (self._faults == MOST_FAULTS))
        if outputs.repeating_weekends and not self._has_seen_weekends:
            self._has_seen_weekends = True
            log.warning("Caution: %s", repeated_weekends(outputs.repeating_weekends[0]))
        for rejection in outputs.rejections:
            if rejection.reason not in self._reasons:
                self._reasons.add(rejection.reason)
                log.warning(
                    f"A tick was rejected ({rejection.reason}). {rejection.message} More of its "
                    "kind are counted, not logged."
                )
