"""The other end of a subscription: a server that takes posts, a stream's reader, and `watch`."""

import base64
import hashlib
import hmac
import http.client
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from tests.support.processes import COMMAND, spawn, wait_for

KEY = bytes(range(32))
SECRET = "whsec_" + base64.b64encode(KEY).decode()


class Post(NamedTuple):
    headers: dict
    body: bytes
    status: int

    @property
    def json(self):
        return json.loads(self.body)

    def is_signed(self):
        """By the text of the Standard Webhooks specification, and not by its library."""
        signed = f"{self.headers['webhook-id']}.{self.headers['webhook-timestamp']}.".encode()
        digest = hmac.digest(KEY, signed + self.body, hashlib.sha256)
        return self.headers["webhook-signature"] == "v1," + base64.b64encode(digest).decode()


class Server:
    """Serves a handler's requests on a thread, until it is closed."""

    def __init__(self, handler):
        handler.log_message = lambda *_: None
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), handler)
        self._server.handle_error = lambda *_: None  # A client that was killed has hung up.
        self.address = f"127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()


class Receiver(Server):
    """`answers` holds, for a path, a function from the body to the status. The default is 200."""

    def __init__(self):
        self.answers, self._posts, self._over = {}, {}, threading.Event()
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                status = receiver.answers.get(self.path, lambda body: 200)(body)
                headers = {name.lower(): value for name, value in self.headers.items()}
                receiver.posts(self.path).append(Post(headers, body, status))
                self.send_response(status)
                self.send_header("Content-Length", "0")
                self.send_header("Location", "/elsewhere")
                self.end_headers()

        super().__init__(Handler)

    def hang(self, body):
        self._over.wait()
        return 500

    def posts(self, path):
        return self._posts.setdefault(path, [])

    def alerts(self, path):
        taken = [post for post in self.posts(path) if post.status == 200]
        return [alert for post in taken for alert in post.json["data"]["alerts"]]

    def webhook(self, name, **more):
        url = f"http://{self.address}/{name}"
        return {"name": name, "webhook": url, "secret": SECRET, "group_wait": "100ms", **more}

    def apprise(self, name, **more):
        return {"name": name, "apprise": f"json://{self.address}/{name}", **more}

    def close(self):
        self._over.set()
        super().close()


class Stream:
    """Server-sent events, read as the HTML standard says."""

    def __init__(self, service, query="", last_id=None):
        self._connection = http.client.HTTPConnection("127.0.0.1", service.port, timeout=100)
        headers = service.headers | ({} if last_id is None else {"Last-Event-ID": last_id})
        self._connection.request("GET", f"/v1/alerts/stream?{query}", headers=headers)
        self._response = self._connection.getresponse()
        assert self._response.getheader("Content-Type") == "text/event-stream"
        self.last_id, self.notices = last_id, []
        self._block()

    def take(self, count):
        alerts = []
        while len(alerts) < count:
            fields = self._block()
            if fields.get("event") == "notice":
                continue
            if "data" in fields:
                alerts.append(json.loads(fields["data"]))
        return alerts

    def next_notice(self):
        while not self.notices:
            self._block()
        return self.notices[0]

    def close(self):
        self._connection.close()

    def _block(self):
        fields = {}
        while (line := self._response.readline()) != b"\n":
            assert line, "the stream has ended"
            name, _, value = line.decode().rstrip("\n").partition(":")
            fields[name] = value.removeprefix(" ")
        self.last_id = fields.get("id", self.last_id)
        if fields.get("event") == "notice":
            self.notices.append(json.loads(fields["data"])["message"])
        return fields


class Watching:
    def __init__(self, folder, *flags):
        self._out, self._err = folder / f"watch-{id(self)}.out", folder / f"watch-{id(self)}.err"
        with self._out.open("wb") as out, self._err.open("wb") as err:
            self.process = spawn([*COMMAND, "watch", *flags], out, err)

    @property
    def said(self):
        return self._err.read_text()

    def connected(self):
        wait_for(lambda: "Watching" in self.said or self.process.poll() is not None, "the watch")
        assert self.process.poll() is None, self.said
        return self

    def lines(self, count):
        wait_for(lambda: self._out.read_text().count("\n") >= count, "the watch to print")
        return self._out.read_text().splitlines()
