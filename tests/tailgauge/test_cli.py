"""A user's mistake gives one clear line and a non-zero exit: no traceback, and no hang."""

import socket
import subprocess
import sys

import pytest

from forecasters.registry import FORECASTERS
from tests.support.processes import assert_one_line, free_port, succeed, tailgauge


@pytest.fixture
def run(tmp_path):
    (tmp_path / "t.csv").write_text("date,close\n2024-01-02,1\n2024-01-03,2\n")
    (tmp_path / "future.csv").write_text("date,close\n2200-01-02,1\n")
    return lambda line, **options: tailgauge(*line.split(), cwd=tmp_path, **options)


@pytest.mark.parametrize(
    ("line", "says"),
    [
        ("reply", "replay"),
        ("replay t.csv --modle ewma", "--model"),
        ("replay t.csv --model garch:dist=x", "normal or t or skewt or edf"),
        ("replay t.csv --from yesterday", "2024-06-10"),
        ("replay absent.csv", "absent.csv cannot be read: No such file"),
        ("replay t.csv --out t.csv", "--out"),
        ("serve --port eighty", "--port"),
        ("serve --port 0 --kafka 9092", "HOST:PORT"),
        ("serve --port 0 --state t.csv", "--state"),
        ("serve --port 0 --warm-up t.csv --bar 1m", "Pass --bar 1d"),
        ("serve --port 0 --warm-up future.csv", "in the future"),
        ("publish t.csv", "--kafka HOST:PORT or --url URL"),
        ("publish t.csv --url ftp://127.0.0.1", "http://"),
        ("publish t.csv --speed 0", "--speed"),
    ],
)
def test_a_wrong_option(run, line, says):
    assert_one_line(run(line), says)


@pytest.mark.parametrize(
    "line", ["replay absent.csv", "serve --port 0 --kafka 9092", "publish t.csv --kafka 9092"]
)
def test_imports_add_nothing_to_the_one_line(run, line):
    assert_one_line(run(line, fresh=True), "tailgauge: ")


@pytest.mark.parametrize("command", ["serve", "demo"])
def test_a_port_in_use(run, command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert_one_line(run(f"{command} --port {port}"), f"Port {port}", "in use", "--port")


@pytest.mark.parametrize("listens", [False, True], ids=["refusing", "silent"])
@pytest.mark.parametrize("line", ["serve --port 0", "publish t.csv"])
def test_an_unreachable_broker(run, line, listens):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listens:
            ours.listen()
        address = f"127.0.0.1:{ours.getsockname()[1]}"
        assert_one_line(run(f"{line} --kafka {address}"), address, "Check that it is running")


def test_an_unreachable_monitor(run):
    url = f"http://127.0.0.1:{free_port()}"
    assert_one_line(run(f"publish t.csv --url {url}"), url, "tailgauge serve")


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "tailgauge", "serve", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numba", "numpy", "pandas", "polars", "scipy"}


def test_models_lists_every_model_with_its_options():
    shown = succeed("models")
    assert all(f"{family}: " in shown for family in FORECASTERS)
    assert "normal or t or skewt or edf" in shown
