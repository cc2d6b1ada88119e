"""Decide whether a failure to read the sources is worth another try, and explain it if not."""

import asyncio
import time
from collections.abc import Iterable

from aiokafka import errors

from streams.errors import TailgaugeError
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.sources.offsets import REQUEST_SECONDS

RETRY_SECONDS = 1
FAILURES = (errors.KafkaError, OSError, TailgaugeError)
_DENIED = (
    errors.TopicAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.TransactionalIdAuthorizationFailed,
)


class Retries:
    def __init__(self, cluster: Cluster, topics: Iterable[str], patience: int) -> None:
        self._cluster, self._patience = cluster, patience
        self._action = (
            f"forward {', '.join(topics)} to {cluster.topic('ticks')} as {cluster.topic('sources')}"
        )
        self.reset()

    def reset(self) -> None:
        """What was tried has worked."""
        self._troubled, self._since = 0.0, time.monotonic()

    async def wait_after(self, error: BaseException) -> None:
        """Raise if an ACL is missing, or if nothing has worked for `patience` seconds."""
        if type(error) is errors.KafkaError and isinstance(error.__cause__, errors.KafkaError):
            error = error.__cause__  # The producer wraps the errors that it does not expect.
        moment = time.monotonic()
        # A pause of this process is not held against Kafka.
        self._troubled += min(moment - self._since, REQUEST_SECONDS)
        self._since = moment
        if isinstance(error, _DENIED) or self._troubled > self._patience:
            is_explained = isinstance(error, TailgaugeError)
            raise (error if is_explained else self._cluster.trouble(error, self._action)) from None
        await asyncio.sleep(RETRY_SECONDS)
