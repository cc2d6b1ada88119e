"""A relay in front of the test broker that spaces each connection's fetches.

Kafka holds a fetch until there is something to give. noida-db answers at once, so an idle consumer
would ask again without pause, and take a whole core. Every request and answer passes unchanged,
except that the broker's address is replaced with the relay's.
"""

import socket
import struct
import threading
import time
from contextlib import suppress

FETCH = struct.pack(">h", 1)
FETCH_SECONDS = 0.05


class Pacer:
    def __init__(self, port, seconds=FETCH_SECONDS):
        self._seconds = seconds
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._ports = port, self._listener.getsockname()[1]
        self.address = f"127.0.0.1:{self._ports[1]}"
        _in_background(self._accept)

    def close(self):
        """Open connections end when the broker does."""
        _hang_up(self._listener)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                _in_background(self._relay, self._listener.accept()[0])

    def _relay(self, client):
        with (
            suppress(OSError),
            client,
            socket.create_connection(("127.0.0.1", self._ports[0])) as broker,
        ):
            for end in (client, broker):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            answers, due = _in_background(self._answer, broker, client), 0.0
            with suppress(OSError):
                for request in _frames(client):
                    if request[4:6] == FETCH:
                        time.sleep(max(due - time.monotonic(), 0.0))
                        due = time.monotonic() + self._seconds
                    broker.sendall(request)
            _hang_up(broker)
            answers.join()

    def _answer(self, broker, client):
        inner, outer = (b"127.0.0.1" + struct.pack(">i", port) for port in self._ports)
        with suppress(OSError):
            for response in _frames(broker):
                client.sendall(response.replace(inner, outer))
        _hang_up(client)


def _frames(connection):
    with connection.makefile("rb") as stream:
        while size := stream.read(4):
            yield size + stream.read(int.from_bytes(size))


def _hang_up(connection):
    """Unlike `close`, it wakes a thread that is waiting on the socket."""
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _in_background(work, *arguments):
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread
