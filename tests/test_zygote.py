"""The suite's forks stand in for new interpreters, so they must behave as those do."""

import os
import signal
import sys

import pytest

from tests.support.processes import spawn, wait_for


@pytest.fixture
def python(tmp_path):
    def start(code, **options):
        with (tmp_path / "said").open("w") as said:
            return spawn([sys.executable, "-c", code, "word"], said, said, tmp_path, **options)

    return start


@pytest.mark.parametrize("fresh", [False, True])
def test_a_process_has_its_own_setting_and_ends_in_the_usual_way(python, tmp_path, fresh):
    code = (
        "import atexit, os, sys; atexit.register(print, 'ended');"
        "print(os.getpid(), os.getcwd(), os.environ['OWN'], *sys.argv); sys.exit(3)"
    )
    process = python(code, env={**os.environ, "OWN": "value"}, fresh=fresh)
    assert process.wait(60) == process.poll() == 3
    assert (tmp_path / "said").read_text() == f"{process.pid} {tmp_path} value -c word\nended\n"


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_signal_ends_a_process_and_is_its_status(python, tmp_path, number):
    process = python("import time; print('up', flush=True); time.sleep(100)")
    wait_for((tmp_path / "said").read_text, "the process")
    assert process.poll() is None
    process.send_signal(number)
    assert process.wait(60) == -number
    process.kill()


def test_processes_in_turn_hash_strings_differently(python, tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONHASHSEED", raising=False)
    hashes = set()
    for turn in range(2):
        assert python("print(hash('A'))", turn=turn).wait(60) == 0
        hashes.add((tmp_path / "said").read_text())
    assert len(hashes) == 2
