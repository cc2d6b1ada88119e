"""Run a live host as a process, with its socket, its HTTP server and a clean stop on a signal."""

import asyncio
import errno
import signal
import socket
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from aiohttp import web

from streams.address import http_url
from streams.errors import TailgaugeError
from streams.hosts.host import Host
from streams.hosts.notices import log
from streams.web.routes import make_app
from streams.web.server.connections import Admission, Connection
from streams.web.server.guard import Access

POLL_SECONDS = 0.05
EXPLAIN_SECONDS = 30


def listen(address: str, port: int) -> socket.socket:
    """Take the port first, so that a clash shows before any slow work."""
    try:
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        return socket.create_server((address, port), family=family)
    except (OSError, TypeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise TailgaugeError(
                f"Port {port} on {address} is in use. Stop what holds it, or pass another --port."
            ) from None
        raise TailgaugeError(
            f"Cannot listen on {address}:{port}: {error}. Check --host and --port."
        ) from None


def url_of(listener: socket.socket) -> str:
    return http_url(*listener.getsockname()[:2])


async def serve(
    host: Host,
    listener: socket.socket,
    access: Access,
    when_ready: Callable[[asyncio.Event], Coroutine[Any, Any, None]],
) -> None:
    """Run until SIGINT or SIGTERM, or until `when_ready` sets the event that it is given."""
    stop = asyncio.Event()

    def on_signal(number: int) -> None:
        """Begin a clean stop. A second signal ends the process at once, which loses nothing."""
        stop.set()
        if not host.ready:
            log.warning("Stopping after this step. To stop at once, press Ctrl-C again.")
        signal.signal(number, signal.SIG_DFL)

    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, on_signal, number)

    async def accompany() -> None:
        while not host.ready:  # noqa: ASYNC110
            await asyncio.sleep(POLL_SECONDS)
        try:
            await when_ready(stop)
        except Exception as error:
            host.fail(error)

    app = make_app(host, access)
    runner = web.AppRunner(app, shutdown_timeout=5.0)
    await runner.setup()
    assert runner.server is not None
    protocol = partial(Admission, runner.server, set[Connection](), host.refusals)
    server = await asyncio.get_running_loop().create_server(protocol, sock=listener, backlog=128)
    companions = [asyncio.create_task(accompany()), asyncio.create_task(_explain_waits(host))]
    try:
        await host.run(stop)
    finally:
        host.recovered, host.stage = False, "stopping"
        host.alerts.close()
        for companion in companions:
            companion.cancel()
        await asyncio.wait(companions)
        server.close()
        await runner.cleanup()
        await host.close()


async def _explain_waits(host: Host) -> None:
    unready = 0
    while True:
        await asyncio.sleep(1)
        unready = 0 if host.ready else unready + 1
        if unready and unready % EXPLAIN_SECONDS == 0:
            log.warning(f"Not ready for {unready} seconds. {host.why_unready}")
