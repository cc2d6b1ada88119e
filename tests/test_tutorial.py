"""The tutorial's commands, as they are written, and what it says that they show."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

from tests.support.processes import wait_for

PAGE = Path(__file__).parent.parent / "docs" / "tutorial.md"


def test_the_tutorial_does_what_it_says(service, monkeypatch):
    setup, morning, serve, what_if, crash, replay = re.findall(
        r"(?s)```sh\n(.*?)```", PAGE.read_text()
    )
    monitor = service(*shlex.split(serve)[1:])
    monkeypatch.setenv("TAILGAUGE_PORT", str(monitor.port))

    def run(commands):
        define = f'tailgauge() {{ {shlex.quote(sys.executable)} -m tailgauge "$@"; }}\n'
        script = define + commands.replace(":8750", f":{monitor.port}")
        done = subprocess.run(["sh", "-ec", script], cwd=monitor.folder, capture_output=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.decode()

    assert "are old" in run(setup + morning)
    chosen = {"model": "portfolio-auto", "level": 0.99, "horizon": 1}
    risk, change = (
        pl.read_csv(monitor.folder / "morning" / name).filter(**chosen)
        for name in ("risk.csv", "change.csv")
    )
    assert (change["trades"] > 0).all()

    monitor.start()
    live = wait_for(lambda: monitor.get("/v1/portfolios/book")["next"], "the forecasts")
    (var,) = (
        x["var_money"]
        for x in live
        if x.items() >= {"model": chosen["model"], "level": 0.99}.items()
    )
    assert var == pytest.approx(risk["var_money"].item())
    assert "stays within its limits" in run(what_if)
    run(crash)

    def kinds():
        return {x["kind"] for x in monitor.get("/v1/alerts/history?symbol=book")["alerts"]}

    wait_for(lambda: kinds() >= {"breach", "limit"}, "the alerts")

    assert "Forecasts of several bars" in run(replay)
    league = pl.read_csv(monitor.folder / "results" / "league.csv")
    assert league.filter(model="ewma", level=0.99)["verdict"].item() == "fails"
    assert (monitor.folder / "results" / "portfolio-report.html").exists()
