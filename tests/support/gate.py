"""TLS and SASL/PLAIN in front of the test broker, which has neither.

The broker's answers are made to name the gate, so no client learns of a way round it.
"""

import socket
import ssl
import struct
import threading
from contextlib import suppress

import trustme

HANDSHAKE, VERSIONS, AUTHENTICATE = 17, 18, 36


class Gate:
    def __init__(self, broker, folder, login=None):
        """With no `login`, of a user and a password, it asks for a client's certificate."""
        authority = trustme.CA()
        self.ca_file, self.cert_file = folder / "ca.pem", folder / "client.pem"
        authority.cert_pem.write_to_path(self.ca_file)
        authority.issue_cert("client").private_key_and_cert_chain_pem.write_to_path(self.cert_file)
        self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.issue_cert("127.0.0.1").configure_cert(self._tls)
        if login is None:
            authority.configure_trust(self._tls)
            self._tls.verify_mode = ssl.CERT_REQUIRED
        self._login = login and "\0{}\0{}".format(*login).encode()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._ports = int(broker.address.split(":")[1]), self._listener.getsockname()[1]
        self.address = f"127.0.0.1:{self._ports[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                threading.Thread(target=self._relay, args=(client,), daemon=True).start()

    def _relay(self, plain):
        """Every request here has one response, and a broker answers them in order."""
        inner, outer = (b"127.0.0.1" + struct.pack(">i", port) for port in self._ports)
        with (
            suppress(OSError, struct.error),
            self._tls.wrap_socket(plain, server_side=True) as client,
            socket.create_connection(("127.0.0.1", self._ports[0])) as broker,
        ):
            requests, responses = client.makefile("rb"), broker.makefile("rb")
            is_known = self._login is None
            while request := _frame(requests):
                (key,) = struct.unpack(">h", request[4:6])
                is_known = is_known or (key == AUTHENTICATE and self._login in request)
                if not is_known and key not in (HANDSHAKE, VERSIONS):
                    break
                broker.sendall(request)
                client.sendall(_frame(responses).replace(inner, outer))
            requests.close()


def _frame(stream):
    size = stream.read(4)
    return size + stream.read(struct.unpack(">i", size)[0])
