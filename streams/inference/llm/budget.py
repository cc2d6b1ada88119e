"""Cap the requests and tokens that are sent to language models. A run's models share one cap."""

import threading
import time

from streams.errors import TailgaugeError

DAY_SECONDS = 86_400


class Budget:
    """Charges each request before it is sent, at the most that it can cost."""

    def __init__(self, max_requests: int, max_tokens: int | None, *, daily: bool) -> None:
        self.requests = self.tokens = 0
        self._max_requests, self._max_tokens, self._daily = max_requests, max_tokens, daily
        self._since, self._lock = time.monotonic(), threading.Lock()

    def excess(self, requests: int, tokens: int) -> str | None:
        """Return the flag of the cap that this much more use would exceed, or None."""
        if self.requests + requests > self._max_requests:
            return f"--max-requests {self._max_requests}"
        if self._max_tokens is not None and self.tokens + tokens > self._max_tokens:
            return f"--max-tokens {self._max_tokens}"
        return None

    def charge(self, tokens: int) -> None:
        with self._lock:
            if self._daily and time.monotonic() - self._since >= DAY_SECONDS:
                self.requests, self.tokens, self._since = 0, 0, time.monotonic()
            if cap := self.excess(1, tokens):
                remedy = "or wait for the next 24 hours" if self._daily else "or run again"
                raise TailgaugeError(
                    f"The cap of {cap} is reached, so nothing more is sent. Raise it, {remedy}: "
                    "answers in the cache are not paid for twice."
                )
            self.requests += 1
            self.tokens += tokens

    def refund(self, tokens: int) -> None:
        with self._lock:
            self.tokens = max(self.tokens - tokens, 0)
