"""Take in the bodies of requests. One that is over a limit is refused whole, and counted."""

from collections import Counter

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from streams.core.ingest.lines import LARGEST_MESSAGE
from streams.errors import StoreError
from streams.web.replies import is_change, unavailable
from streams.web.server.connections import connection_of
from streams.web.server.guard import has_role
from streams.web.server.transfers import PIECE_BYTES, STALL_SECONDS, CrowdedOutError, Transfers

MOST_ARRIVING_BYTES = 8 * LARGEST_MESSAGE
MOST_WAITING_BYTES = 4 * LARGEST_MESSAGE
REASONS = (
    *("too_large", "busy", "slow", "connections", "disk", "resent"),
    *("unauthorized", "forbidden"),
)


def limit_bodies(refusals: Counter[str]) -> Middleware:
    """Cap the bytes of bodies that are arriving, and of whole ones that wait for their answer.

    The two are apart, so that a body which never ends takes no room from one that has.
    """
    arriving, waiting = Transfers(MOST_ARRIVING_BYTES), 0

    @web.middleware
    async def middleware(request: web.Request, handler: Handler) -> web.StreamResponse:
        nonlocal waiting
        connection = connection_of(request)
        if has_role(request) and connection.kind != "sender":
            connection.kind = "sender" if is_change(request) else "reader"
        if not is_change(request):
            return await handler(request)
        body = await _read(request, arriving, refusals)
        if connection.was_dropped:  # Its client has been told to send this again.
            raise unavailable("The connection was closed. Send this again.")
        if waiting + len(body) > MOST_WAITING_BYTES:
            refusals["busy"] += 1
            raise unavailable(
                f"The monitor has {MOST_WAITING_BYTES:,} bytes of requests waiting, which is its "
                "limit. Send this again."
            )
        waiting += len(body)
        connection.owes_answer = True
        # `request.read()` shows no progress, so the body was read here. This hands it over.
        request._read_bytes = body
        try:
            assert await request.read() is body
            return await handler(request)
        except StoreError as error:
            refusals["disk"] += 1
            raise web.HTTPInsufficientStorage(text=str(error)) from None
        finally:
            waiting -= len(body)
            request._read_bytes = b""

    return middleware


async def _read(request: web.Request, arriving: Transfers, refusals: Counter[str]) -> bytes:
    body, declared, pieces = bytearray(), request.content_length or 0, 0
    try:
        async with arriving.start(body, connection_of(request)) as transfer:
            while (size := max(declared, len(body))) <= LARGEST_MESSAGE:
                if not (chunk := await request.content.readany()):
                    return bytes(body)
                body += chunk
                if len(body) // PIECE_BYTES > pieces:
                    pieces = len(body) // PIECE_BYTES
                    transfer.note_piece()
                    arriving.make_room()
    except CrowdedOutError:
        refusals["busy"] += 1
        raise unavailable(
            f"The monitor has {MOST_ARRIVING_BYTES:,} bytes of bodies arriving, which is its "
            "limit, and this was the slowest. None of it was used. Send it again."
        ) from None
    except TimeoutError:
        refusals["slow"] += 1
        raise web.HTTPRequestTimeout(
            text=f"The body took over {STALL_SECONDS:g} seconds to end or to bring {PIECE_BYTES:,} "
            "more bytes, and none of it was used. Send it again, without pauses."
        ) from None
    except (ConnectionError, web.RequestPayloadError):
        raise web.HTTPBadRequest(text="The body is cut short, and none of it was used.") from None
    finally:
        body.clear()  # An error's traceback would keep it.
    refusals["too_large"] += 1
    text = f"A body holds at most {LARGEST_MESSAGE:,} bytes. Send the ticks in several."
    raise web.HTTPRequestEntityTooLarge(LARGEST_MESSAGE, size, text=text)
