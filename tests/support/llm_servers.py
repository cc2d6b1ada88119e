"""A scripted OpenAI-compatible server on 127.0.0.1, whose next value has a known distribution."""

import json
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
from scipy import stats

LAW = stats.norm(50, 9)
MASS = np.diff(LAW.cdf(np.arange(101)))
"""Of each two-digit code."""
DRAWS = np.floor(LAW.ppf((np.arange(1024) + 0.5) / 1024)).astype(int)
"""Any 1,024 consecutive seeds give each of these once."""


def refusal(status, message, **headers):
    return status, {"error": {"message": message}}, headers


class Scripted(ThreadingHTTPServer):
    """`script(body)` may give a status, a body and headers in place of the usual reply."""

    request_queue_size = 128

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/v1"
        self.requests, self.keys, self.open, self.most_open = [], set(), 0, 0
        self.lock, self.released = threading.Lock(), threading.Event()
        self.script = lambda body: None
        self.draw = lambda seed: str(DRAWS[seed % 1024])
        self.top_tokens = single_digits
        self.continues = True

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.released.set()
        self.shutdown()
        self.server_close()

    def hang(self, body=None):
        self.released.wait()

    def usual(self, body):
        turns = {message["role"]: message["content"] for message in body.get("messages", ())}
        prefix = turns.get("assistant", "") if turns else body["prompt"].rpartition(" ")[2]
        seed = body.get("seed", len(self.requests))
        texts = [self.draw(seed + j) for j in range(body.get("n", 1))]
        choices = [
            {"finish_reason": "stop", **({"message": {"content": t}} if turns else {"text": t})}
            for t in texts
        ]
        if body.get("logprobs") and self.top_tokens:
            tokens = self.top_tokens(prefix if self.continues else "")
            logs = {token: float(np.log(p)) for token, p in tokens.items() if p > 0}
            listed = [{"token": token, "logprob": p} for token, p in logs.items()]
            form = {"content": [{"top_logprobs": listed}]} if turns else {"top_logprobs": [logs]}
            choices[0]["logprobs"] = form
        prompt = 100 + len(prefix) * (1 if self.continues else 6)
        usage = {"prompt_tokens": prompt, "total_tokens": prompt + len(texts)}
        return 200, {"choices": choices, "usage": usage}, {}


def single_digits(prefix):
    tree = MASS.reshape(10, 10)
    mass = tree[int(prefix)] if prefix else tree.sum(axis=1)
    return {str(digit): p for digit, p in enumerate(mass / mass.sum())}


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_POST(self):
        if not (sent := self.rfile.read(int(self.headers["Content-Length"]))):
            raise ConnectionError
        server, body = self.server, json.loads(sent)
        assert self.path == ("/v1/chat/completions" if "messages" in body else "/v1/completions")
        with server.lock:
            server.requests.append(body)
            server.keys.add(self.headers["Authorization"])
            server.open += 1
            server.most_open = max(server.most_open, server.open)
        status, reply, headers = server.script(body) or server.usual(body)
        with server.lock:
            server.open -= 1
        content = reply if isinstance(reply, bytes) else json.dumps(reply).encode()
        self.send_response(status)
        for name, value in {**headers, "Content_Length": len(content)}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(content)

    def handle(self):
        with suppress(ConnectionError):  # The client gave up.
            super().handle()

    def log_message(self, *_):
        pass
