"""Start Python processes by forking one that has the imports and the kernels already.

Each has its own pid, environment, folder, streams, signals and exit status, and ends through the
interpreter's own shutdown. What happens on import is shared, so a test of that needs a fresh
interpreter instead.
"""

import atexit
import gc
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from importlib import import_module
from pathlib import Path

# Nothing here may start a pool of threads, which a fork would lose: not JAX, and no polars query.
PRELOADED = (
    *("tailgauge.cli", "streams.hosts.kafka.host", "streams.hosts.kafka.sender"),
    *(f"tailgauge.commands.{name}" for name in ("serve", "publish", "replay", "watch")),
)
READ_AT_START = ("PYTHON", "NUMBA_", "POLARS_", "OPENBLAS_", "LANG", "LC_", "TZ", "COLUMNS")
MOST_BYTES = 2**17
_ZYGOTES, _STARTING = {}, threading.Lock()


class Forked:
    """What tests use of `subprocess.Popen`."""

    def __init__(self, args, reports):
        self.args, self.returncode, self._reports = args, None, reports
        pid, (self._handle,), *_ = socket.recv_fds(reports, 32, 1)
        self.pid = int(pid)

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            self.wait(0)
        return self.returncode

    def wait(self, timeout=None):
        if self.returncode is None:
            ended = select.poll()
            ended.register(self._reports, select.POLLIN)
            if not ended.poll(None if timeout is None else 1000 * timeout):
                raise subprocess.TimeoutExpired(self.args, timeout)
            # The report is left in place for any other thread that waits.
            self.returncode = int(self._reports.recv(32, socket.MSG_PEEK))
        return self.returncode

    def send_signal(self, number):
        with suppress(ProcessLookupError):
            signal.pidfd_send_signal(self._handle, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def __del__(self, close=os.close):
        self._reports.close()
        close(self._handle)


class Zygote:
    """It ends with this process, as do its forks that are still running."""

    def __init__(self, env):
        self.requests, theirs = _channel()
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-m", __name__, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                cwd=Path(__file__).parents[2],
                env=env,
            )
        atexit.register(process.wait)
        atexit.register(self.requests.close)


def fork(command, stdout, stderr, cwd, env, turn):
    """Forks share a seed of `hash`, so odd and even turns have their own zygotes."""
    key = turn % 2, frozenset(item for item in env.items() if item[0].startswith(READ_AT_START))
    with _STARTING:
        if key not in _ZYGOTES:
            _ZYGOTES[key] = Zygote(env)
    request = json.dumps([command[1:], str(Path(cwd or ".").resolve()), dict(env)]).encode()
    ours, theirs = _channel()
    with theirs:
        files = [file.fileno() for file in (theirs, stdout, stderr)]
        socket.send_fds(_ZYGOTES[key].requests, [request], files)
    return Forked(command, ours)


def can_fork(command):
    """Whether it is `python -m MODULE` or `python -c CODE`, and the system has pidfds."""
    if command[0] != sys.executable or command[1] not in ("-m", "-c"):
        return False
    try:
        os.close(os.pidfd_open(os.getpid()))
    except (AttributeError, OSError):
        return False
    return True


def _channel():
    return socket.socketpair(type=socket.SOCK_SEQPACKET)


def _preload():
    from tests.support.warm import kernels

    for name in PRELOADED:
        import_module(name)
    for kernel in kernels():
        # numba has no public list of the signatures in its cache.
        index = kernel._cache._cache_file._load_index() if kernel.stats.cache_path else {}
        for signature, machine, _ in index:
            if machine == kernel.targetctx.codegen().magic_tuple():
                kernel.compile(signature)
    gc.freeze()  # A collection in a fork would otherwise copy every page.


def _serve(requests):
    """Returns only in a fork, with what that is to run."""
    children = {}
    while True:
        for ready in select.select([requests, *children], [], [])[0]:
            if ready is not requests:
                pid, reports = children.pop(ready)
                os.close(ready)
                with reports, suppress(ConnectionError):
                    reports.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
                continue
            request, files, *_ = socket.recv_fds(requests, MOST_BYTES, 3)
            if not request:
                for pid, _ in children.values():
                    os.kill(pid, signal.SIGKILL)
                    os.waitpid(pid, 0)
                os._exit(0)
            reports = socket.socket(fileno=files[0])
            if not (pid := os.fork()):
                for handle, (_, others) in children.items():
                    os.close(handle)
                    others.close()
                requests.close()
                reports.close()
                return files[1:], *json.loads(request)
            handle = os.pidfd_open(pid)
            children[handle] = pid, reports
            socket.send_fds(reports, [b"%d" % pid], [handle])
            for file in files[1:]:
                os.close(file)


def _become(files, words, cwd, env):
    for number, name, file in zip((1, 2), ("stdout", "stderr"), files, strict=True):
        os.dup2(file, number)
        os.close(file)
        old = getattr(sys, name)
        buffering = 1 if name == "stderr" or env.get("PYTHONUNBUFFERED") else -1
        new = os.fdopen(number, "w", buffering, old.encoding, old.errors, closefd=False)
        setattr(sys, name, new)
        setattr(sys, f"__{name}__", new)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    how, what, *arguments = words
    sys.argv = [how, *arguments]
    sys.path.insert(0, cwd)
    if how == "-m":
        runpy.run_module(what, run_name="__main__", alter_sys=True)
    else:
        exec(what, {"__name__": "__main__"})


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # It outlives a Ctrl-C, to report its forks' ends.
    _preload()
    _become(*_serve(socket.socket(fileno=int(sys.argv[1]))))
