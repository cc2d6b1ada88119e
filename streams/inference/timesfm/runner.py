"""Batch the contexts of every symbol and model into calls of the network, on one thread."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, NamedTuple

from forecasters.protocol import Floats
from streams.inference.engine import Limits
from streams.inference.timesfm import weights

if TYPE_CHECKING:
    from forecasters.timesfm.network import Network, Output

STOP_SECONDS = 60


class _Item(NamedTuple):
    context: Floats
    finish: Callable[["Output", weights.Backbone], Any]
    future: Future[Any]


class Runner:
    """Runs one network. It loads the weights when first needed, and tries again after a failure."""

    def __init__(
        self,
        located: str,
        window: int,
        limits: Limits,
        load: Callable[[str, str], weights.Backbone],
    ) -> None:
        self.calls = 0
        self.backbone: weights.Backbone | None = None
        self.network: Network | None = None
        self._located, self._window, self._limits, self._load = located, window, limits, load
        self._queue: SimpleQueue[_Item | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="timesfm", daemon=True)
        self._lock, self._closed = threading.Lock(), False
        self._fetching = False

    def submit(
        self, context: Floats, finish: Callable[["Output", weights.Backbone], Any]
    ) -> Future[Any]:
        item = _Item(context, finish, Future())
        with self._lock:
            if self._closed:
                item.future.cancel()
                return item.future
            if self._thread.ident is None:
                self._thread.start()
            self._queue.put(item)
        return item.future

    def close(self) -> None:
        """Stop after the current call, since JAX aborts a process that ends during one."""
        with self._lock:
            was_open, self._closed = not self._closed, True
            self._queue.put(None)
        if was_open and self._thread.is_alive() and not self._fetching:
            self._thread.join(STOP_SECONDS)

    def _work(self) -> None:
        while not (self._closed and self._queue.empty()):
            batch = self._gather()
            try:
                if batch:
                    self._answer(batch)
            except Exception as error:
                for item in batch:
                    item.future.set_exception(error)

    def _gather(self) -> list[_Item]:
        """Wait for one item, then until the batch is full or `batch_wait` has passed."""
        batch: list[_Item] = []
        deadline = 0.0
        with suppress(Empty):
            while len(batch) < self._limits.batch_size:
                wait = max(deadline - time.monotonic(), 0.0) if batch else None
                if (item := self._queue.get(timeout=wait)) is None:
                    break
                if self._closed:
                    item.future.cancel()
                if item.future.set_running_or_notify_cancel():
                    deadline = deadline if batch else time.monotonic() + self._limits.batch_wait
                    batch.append(item)
        return batch

    def _answer(self, batch: list[_Item]) -> None:
        if self.backbone is None or self.network is None:
            self._fetching = True
            try:
                folder = weights.fetch(self._located)
            finally:
                self._fetching = False
            if self._closed:
                raise CancelledError
            backbone = self._load(self._located, folder)
            from forecasters.timesfm.network import Network

            self.network = Network(backbone.module, self._window, self._limits.batch_size)
            self.backbone = backbone
        outputs = self.network.run([item.context for item in batch])
        self.calls += 1
        for item, output in zip(batch, outputs, strict=True):
            try:
                item.future.set_result(item.finish(output, self.backbone))
            except Exception as error:
                item.future.set_exception(error)


class Runners:
    """Shares weights among models, and batches among those that also have the same window."""

    def __init__(self, limits: Limits) -> None:
        self._limits, self._lock = limits, threading.Lock()
        self._runners: dict[tuple[str, int], Runner] = {}
        self._backbones: dict[str, weights.Backbone] = {}

    def get(self, located: str, window: int) -> Runner:
        runner = Runner(located, window, self._limits, self._load)
        return self._runners.setdefault((located, window), runner)

    def _load(self, located: str, folder: str) -> weights.Backbone:
        with self._lock:
            if located not in self._backbones:
                self._backbones[located] = weights.load(located, folder)
            return self._backbones[located]
