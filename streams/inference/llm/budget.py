"""Cap the requests and tokens that are sent to language models. A run's models share one cap."""

import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future
from datetime import UTC, datetime

import msgspec

from streams.errors import TailgaugeError
from streams.inference.engine import UnavailableError

DAY_SECONDS = 86_400


class Spent(msgspec.Struct):
    """What has been charged to one partition. A live host stores it."""

    since: float = 0.0
    """The start of its UTC day, in seconds."""
    requests: int = 0
    tokens: int = 0


class Budget:
    """Charges each request before it is sent, at the most that it can cost.

    Each partition brings an equal share of the caps, and takes what was charged to it to its next
    worker. So the workers of a group need not talk to each other to stay within the caps.
    """

    def __init__(self, max_requests: int, max_tokens: int | None, *, daily: bool) -> None:
        self._max_requests, self._max_tokens, self._daily = max_requests, max_tokens, daily
        self._spent, self._partitions = {0: Spent()}, 1
        self._lock = threading.RLock()
        self.store: Callable[[Spent], Future[None]] | None = None
        """A live host sets this. The future is done once that record would outlast a kill."""

    @property
    def requests(self) -> int:
        return sum(spent.requests for spent in self.held().values())

    @property
    def tokens(self) -> int:
        return sum(spent.tokens for spent in self.held().values())

    def held(self) -> dict[int, Spent]:
        with self._lock:
            return dict(self._spent)

    def take_up(self, partition: int, spent: Spent, partitions: int) -> None:
        """Gain the share of one of so many partitions, less what has been spent of it."""
        with self._lock:
            self._spent[partition], self._partitions = spent, partitions

    def keep(self, partitions: Collection[int]) -> None:
        """Give up the shares of all other partitions."""
        with self._lock:
            self._spent = {i: spent for i, spent in self._spent.items() if i in partitions}

    def excess(self, requests: int, tokens: int) -> str | None:
        """Return the flag of the cap that this much more use would exceed, or None."""

        def is_over(use: int, cap: int | None) -> bool:
            return cap is not None and use * self._partitions > cap * len(self._spent)

        if is_over(self.requests + requests, self._max_requests):
            return f"--max-requests {self._max_requests}"
        if is_over(self.tokens + tokens, self._max_tokens):
            return f"--max-tokens {self._max_tokens}"
        return None

    def charge(self, tokens: int) -> Spent:
        """Charge one request to the partition that has used the least, and return its record."""
        with self._lock:
            if not self._spent:
                raise UnavailableError("This worker has no partition, so it sends no request.")
            for i, spent in self._spent.items():
                if self._daily and time.time() - spent.since >= DAY_SECONDS:
                    self._spent[i] = Spent(_midnight())
            if cap := self.excess(1, tokens):
                raise TailgaugeError(self._reached(cap))
            spent = min(self._spent.values(), key=self._used)
            spent.requests += 1
            spent.tokens += tokens
            return spent

    def refund(self, spent: Spent, tokens: int, *, was_sent: bool = True) -> None:
        """`spent` is what `charge` returned, so yesterday's refund does not add to today's cap."""
        with self._lock:
            spent.requests -= not was_sent
            spent.tokens -= tokens

    def _used(self, spent: Spent) -> float:
        of_tokens = spent.tokens / self._max_tokens if self._max_tokens else 0.0
        return max(spent.requests / self._max_requests, of_tokens)

    def _reached(self, cap: str) -> str:
        remedy = "or wait until midnight UTC" if self._daily else "or run again"
        held, share = len(self._spent), ""
        if held < self._partitions:
            share = f" This worker's share of it is {held} partitions in {self._partitions}."
        return (
            f"The cap of {cap} is reached, so nothing more is sent.{share} Raise it, {remedy}: "
            "answers in the cache are not paid for twice."
        )


def _midnight() -> float:
    today = datetime.fromtimestamp(time.time(), UTC)
    return today.replace(hour=0, minute=0, second=0, microsecond=0).timestamp()
