"""Models of a user's own. The examples are those of the manual."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import tailgauge
from tests.support.prices import daily_tape, write
from tests.support.processes import assert_one_line, select, succeed
from tests.support.processes import tailgauge as command

MANUAL = (Path(__file__).parents[2] / "docs" / "python.md").read_text()
EXAMPLES = "\n".join(
    b for b in re.findall(r"```python\n(.*?)```", MANUAL, re.S) if "register(" in b
)


pytestmark = pytest.mark.usefixtures("forget_registered_models")


def test_the_manuals_function_and_class_are_models_like_any_other():
    exec(EXAMPLES, {})
    models = ["quantile:window=100", "historical:window=100", "smooth:decay=0.9", "ewma:decay=0.9"]
    result = tailgauge.replay(daily_tape(), models=models)
    ours = [result.forecasts.filter(model=model)["var", "es"].to_numpy() for model in models]
    assert_allclose(ours[0], ours[1])
    assert_allclose(ours[2], ours[3], rtol=1e-6)
    assert result.summary.filter(model=models[2])["z3_p"].null_count() == 0


def test_a_plugin_runs_in_replay_and_live_and_across_a_restart(service, tmp_path):
    plugin = tmp_path / "mine.py"
    plugin.write_text(EXAMPLES + "\ntailgauge.register('bare')(lambda r, levels: levels * r.std())")
    flags = ("--plugin", plugin, "--model", "smooth", "--model", "bare", "--level", "99")
    tape = daily_tape().filter(symbol="WTI")
    succeed("replay", write(tape, tmp_path / "all.csv"), *flags, "--out", tmp_path)
    monitor = service("serve", "--bar", "1d", *flags)
    for part in (tape[:500], tape[500:]):
        monitor.start()
        succeed("publish", write(part, tmp_path / "part.csv"), "--url", monitor.url)
        samples, last = monitor.samples(), monitor.history("risk")[-1]
        assert monitor.stop() == 0
    summary = pl.read_csv(tmp_path / "summary.csv")
    assert select(samples, "var_ratio") == summary["next_var"].to_list()
    assert select(samples, "z2", window="all") == summary["z2"].drop_nulls().to_list()
    assert [forecast["es"] for forecast in last["next"]] == summary["next_es"].to_list()
    assert "there is no ES" in summary["untested"][1]
    assert "decay=0.94" in succeed("models", "--plugin", plugin).partition("smooth:")[2]


class Peeking(tailgauge.Forecaster):
    def forecast(self, history, fresh):
        var = np.full((fresh, len(self.tails)), 2 * history[-250:].std())
        return var, var


@pytest.mark.parametrize(
    ("model", "says"),
    [
        (Peeking, "looks ahead or loses state"),
        (lambda r, levels: np.quantile(r, 1 - levels), "VaR is negative"),
        (lambda r, levels: (levels, levels / 2), "ES is below VaR"),
        (lambda r, levels: 0.02, "a VaR for each of the 4 levels"),
        (lambda r, levels: levels * np.inf, "is infinite"),
        (lambda r: r, "TypeError"),
    ],
)
def test_a_faulty_model_is_named_with_its_fault(model, says):
    tailgauge.register("mine")(model)
    with pytest.raises(tailgauge.TailgaugeError, match=f"Model 'mine'.*{says}"):
        tailgauge.replay(daily_tape(), models=["mine"])


def test_a_model_that_raises_shows_in_a_live_monitors_metrics_alerts_and_log(service, tmp_path):
    plugin = tmp_path / "mine.py"
    plugin.write_text(
        "import tailgauge\n"
        "tailgauge.register('mine')(lambda r, levels: levels if r[-1] < 0.15 else {}['key'])"
    )
    flags = ("--plugin", plugin, "--model", "mine", "--model", "ewma", "--level", "99")
    monitor = service("serve", "--bar", "1d", *flags).start()
    tape = write(daily_tape(last="2008-09-22"), tmp_path / "tape.csv")
    succeed("publish", tape, "--url", monitor.url)
    (alert,) = monitor.get("/v1/alerts?kind=model_failing")["alerts"]
    assert (alert["symbol"], alert["model"]) == ("WTI", "mine")
    assert "KeyError: 'key' (in mine.py, line 2)" in alert["message"]
    assert alert["message"] in monitor.log
    samples, whose = monitor.samples(), {"symbol": "WTI", "model": "mine"}
    assert select(samples, "alarm", alarm="model_failing", **whose) == [1]
    assert select(samples, "model_errors_total", **whose) == [1]
    assert (select(samples, "var_ratio", **whose), len(select(samples, "var_ratio"))) == ([], 5)


@pytest.mark.parametrize(
    ("name", "model", "says"),
    [
        ("garch", Peeking, "one of tailgauge's own"),
        ("a:b", Peeking, "cannot name a model"),
        (len, Peeking, "Give the model a name"),
        ("mine", dict, "a subclass of tailgauge.Forecaster"),
        ("mine", tailgauge.Forecaster, "has no method forecast"),
    ],
)
def test_what_cannot_be_registered_is_refused(name, model, says):
    with pytest.raises(tailgauge.TailgaugeError, match=says):
        tailgauge.register(name)(model)


def test_a_plugin_that_cannot_be_loaded_gives_one_line(tmp_path):
    assert_one_line(command("models", "--plugin", tmp_path / "absent.py"), "absent.py", "--plugin")
