"""What every engine is: a request goes in at once, and its answer comes later."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import NamedTuple

from forecasters.batched import Request
from forecasters.protocol import Floats
from forecasters.registry import Model
from streams.errors import TailgaugeError


class Limits(NamedTuple):
    """How engines work. Stored state does not depend on any of it. docs/settings.md has each."""

    batch_size: int
    batch_wait: float
    concurrency: int
    timeout: float
    max_requests: int
    max_tokens: int | None
    cache: Path | None
    in_sample: bool


class UnavailableError(TailgaugeError):
    """One request failed, in a way that the next may not."""


class Engine(ABC):
    """Of one model. Making it is quick, and refuses what is plainly wrong."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.counts: dict[str, float] = defaultdict(int, model_calls=0)
        """Since the process began. Each name is that of a metric."""
        self.reach: tuple[float, ...] | None = None
        """The only levels that it can forecast, if not all."""
        self.beyond_reach = ""
        """Why not others, with the remedy."""
        self.trained_through: int | None = None
        """The last bar whose return it was trained on."""
        self.device: str | None = None
        """Where it runs, once that is known."""

    @abstractmethod
    def describe(self) -> str:
        """What answers and where. It waits for the loading, and raises if that fails."""

    @abstractmethod
    def submit(self, request: Request) -> Future[Floats]:
        """Never waits. The caller bounds how many are open, and may cancel one."""

    @abstractmethod
    def close(self) -> None:
        """Drop whatever is open."""

    def bill(self, requests: Sequence[Request]) -> tuple[int, int]:
        """The paid requests and the tokens that these would take."""
        return 0, 0

    def cautions(self) -> list[str]:
        """What a reader of its figures so far should know."""
        return []
