"""The application's own list of routes, so that a test of them all covers a new one."""

import asyncio
import re

from streams.hosts.embedded.host import EmbeddedHost
from streams.hosts.host import Plan
from streams.web.routes import make_app
from streams.web.server.guard import Access
from tests.support.ticks import make_config


def every_route(folder):
    """Each method and path, with X for any name in the path."""

    async def listed():
        host = EmbeddedHost(Plan(make_config()), folder / "unused")
        routes = make_app(host, Access()).router.routes()
        await host.close()
        return [(x.method, re.sub(r"\{.*?\}", "X", x.resource.canonical)) for x in routes]

    return asyncio.run(listed())
