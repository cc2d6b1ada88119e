"""Send replies at the client's pace, and drop a client that does not read them."""

from contextlib import suppress

from aiohttp import web
from aiohttp.typedefs import Handler

from streams.web.server.connections import connection_of
from streams.web.server.transfers import PIECE_BYTES, Transfers

MOST_UNREAD_BYTES = 128 * 2**20

_REPLIES = web.AppKey("replies", Transfers)
_UNREAD = "It did not read its reply. Read replies as they come, or ask for less at once."


def limit_replies(app: web.Application) -> None:
    """Put the sending of replies around all of the application's other middleware."""
    app[_REPLIES] = Transfers(MOST_UNREAD_BYTES)
    app.middlewares.insert(0, _send_reply)


async def send(
    request: web.Request, response: web.StreamResponse, data: bytes, *, is_last: bool = False
) -> None:
    """Write part of a reply. A route that streams must use this, and not `response.write`.

    Raise ConnectionError if the client has gone, or is dropped.
    """
    connection, replies = connection_of(request), request.app[_REPLIES]
    connection.owes_answer = False
    try:
        async with replies.start(data, connection) as transfer:
            if len(data) > PIECE_BYTES:
                replies.make_room()
            await response.prepare(request)
            for start in range(0, len(data), PIECE_BYTES):
                await response.write(data[start : start + PIECE_BYTES])
                await request.writer.drain()
                transfer.note_piece()
            if is_last:
                await response.write_eof()
                await request.writer.drain()
    except TimeoutError:
        connection.drop("slow", _UNREAD)
        raise ConnectionResetError(_UNREAD) from None


@web.middleware
async def _send_reply(request: web.Request, handler: Handler) -> web.StreamResponse:
    """aiohttp would copy the whole reply into a buffer, and wait for the client without end."""
    with connection_of(request).serving(request):
        response, rest = await handler(request), b""
        body = response.body if isinstance(response, web.Response) else None
        if isinstance(body, bytes) and len(body) > PIECE_BYTES:
            response = web.StreamResponse(status=response.status, headers=response.headers)
            response.content_length = len(body)
            rest = b"" if request.method == "HEAD" else body
        with suppress(ConnectionError):
            await send(request, response, rest, is_last=True)
        return response
