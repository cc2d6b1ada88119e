"""Notice a user's model that has hung, and say which it is. Python cannot interrupt its thread."""

import time

from forecasters.custom import CALLS, ModelCall
from streams.hosts.notices import log

HANG_SECONDS = 10.0


class Watchdog:
    def __init__(self) -> None:
        self.hangs: dict[str, str] = {}
        """By the label of each model that hangs, a sentence that says so."""
        self._since: dict[ModelCall, float] = {}

    def check(self) -> None:
        """Call it every second or more often, from a thread that runs no model."""
        now = time.monotonic()
        self._since = {call: self._since.get(call, now) for call in list(CALLS.values())}
        hangs = {
            call.model: f"The model {call.model} has not returned for over {HANG_SECONDS:g} s, on "
            f"{call.symbol}. Other symbols wait for it. If it hangs, mend or drop it, and restart."
            for call, since in self._since.items()
            if now - since > HANG_SECONDS
        }
        for model in hangs.keys() - self.hangs.keys():
            log.warning(hangs[model])
        for model in self.hangs.keys() - hangs.keys():
            log.warning(f"The model {model} has returned.")
        self.hangs = hangs
