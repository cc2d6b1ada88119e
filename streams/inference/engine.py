"""Define the interface of an engine, which accepts a request at once and answers it later."""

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
    """Holds the engines' settings, listed in docs/settings.md. Stored state depends on none."""

    batch_size: int
    batch_wait: float
    concurrency: int
    timeout: float
    max_requests: int
    max_tokens: int | None
    cache: Path | None
    cache_megabytes: int
    in_sample: bool


class UnavailableError(TailgaugeError):
    """One request failed, but the next may succeed."""


class Engine(ABC):
    """Answers one model's requests. Construction is quick, and rejects obviously wrong options."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.counts: dict[str, float] = defaultdict(int, model_calls=0)
        """These count from the start of the process. Each key is the name of a metric."""
        self.reach: tuple[float, ...] | None = None
        """These are the only levels that it can forecast. None means all levels."""
        self.beyond_reach = ""
        """This says why it cannot forecast other levels, and what to do."""
        self.trained_through: int | None = None
        """This is the time of the last bar whose return it was trained on."""
        self.device: str | None = None
        """This says where the model runs, once that is known."""

    @abstractmethod
    def describe(self) -> str:
        """Say which model answers, and where. Wait for it to load, and raise if that fails."""

    @abstractmethod
    def submit(self, request: Request) -> Future[Floats]:
        """Queue a request without blocking. The caller limits those pending, and may cancel one."""

    @abstractmethod
    def close(self) -> None:
        """Drop every pending request."""

    def bill(self, requests: Sequence[Request]) -> tuple[int, int]:
        """Estimate the paid requests and the tokens that these forecasts would take."""
        return 0, 0

    def cautions(self) -> list[str]:
        """Return the cautions that apply to its forecasts so far."""
        return []
