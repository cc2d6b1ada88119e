"""The Faust agent that forwards the sources' messages, which reach it on a local channel."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

import faust
from faust.types import StreamT

OFFER_SECONDS = 1


class _Job:
    def __init__(self, work: Callable[[], Awaitable[None]]) -> None:
        self.work, self.is_on_offer, self.done = work, True, asyncio.Event()
        self.error: Exception | None = None

    async def run(self) -> None:
        """Keep an error for the caller. Faust would only restart the agent."""
        try:
            await self.work()
        except Exception as error:
            self.error = error
        finally:
            self.done.set()


class ForwardingAgent:
    def __init__(self, app: faust.App) -> None:
        self._channel = app.channel()

        @app.agent(self._channel, name="forwarder")
        async def forwarder(stream: StreamT[_Job]) -> None:
            async for job in stream:
                if job.is_on_offer:
                    job.is_on_offer = False
                    await asyncio.shield(job.run())

    async def do(self, work: Callable[[], Awaitable[None]], is_wanted: Callable[[], bool]) -> None:
        """Return once the agent has done the work, or if it is no longer wanted before it begins.

        Faust empties the channel at a rebalance, so the work is offered until it is taken.
        """
        job = _Job(work)
        try:
            while job.is_on_offer:
                if not is_wanted():
                    return
                with suppress(TimeoutError):
                    async with asyncio.timeout(OFFER_SECONDS):
                        await self._channel.put(job)  # type: ignore[arg-type]
                        await job.done.wait()
        finally:
            job.is_on_offer = False
        await job.done.wait()
        if job.error:
            raise job.error
