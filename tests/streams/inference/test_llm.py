"""`llm` through the real client, against a scripted server and a real one."""

import itertools
import os
import signal
import subprocess
import sys
import threading
import time
from email.utils import formatdate

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tailgauge
from benchmarks.local_llm import SLOTS, local_llm, model_file
from forecasters.llm import digits
from streams.inference.llm import budget, server
from tests.support.llm_servers import DRAWS, LAW, refusal
from tests.support.prices import daily_tape, write
from tests.support.processes import assert_one_line, free_port, in_process, wait_for
from tests.support.processes import tailgauge as command

TAPE = daily_tape().filter(symbol="SP500")
RETURNS = np.diff(np.log(TAPE["price"].to_numpy()))
LOGPROBS, KEY = ",method=logprobs", "a-very-secret-key"


@pytest.fixture(autouse=True)
def short_backoff(monkeypatch):
    monkeypatch.setattr(server, "FIRST_BACKOFF_SECONDS", 0.005)


def replay(options="", bars=2, **settings):
    """It scores so many bars, and forecasts one more."""
    settings = {"models": [f"llm:model=m,name=llm{options}"], "levels": [0.99, 0.9], **settings}
    return tailgauge.replay(TAPE[: 31 + bars], **settings)


def first(result):
    return np.array(result.forecasts.filter(time=TAPE["time"][31])["var", "es"]).T


def sampled_truth(draws=DRAWS):
    window = RETURNS[:30]
    floor = window.min() - 0.3 * np.ptp(window)
    returns = floor + draws * np.quantile(window - floor, 0.95) / 100
    cuts = np.quantile(returns, [0.01, 0.1])
    return -np.array([cuts, [returns[returns <= cut + 1e-15].mean() for cut in cuts]])


@pytest.mark.parametrize("api", ["chat", "completions"])
def test_samples_give_the_servers_own_distribution_in_eight_requests(scripted, api):
    result = replay(f",api={api}")
    assert_allclose(first(result), sampled_truth())
    assert (len(scripted.requests), result.cautions) == (3 * 8, [])
    sent = {"n": 128, "temperature": 0.7, "top_p": 1, "top_k": 0, "min_p": 0, "model": "m"}
    assert all(
        sent.items() <= body.items() and "logit_bias" not in body for body in scripted.requests
    )
    assert "SP500" not in str(scripted.requests)


@pytest.mark.parametrize("api", ["chat", "completions"])
def test_log_probabilities_give_it_in_eleven(scripted, api):
    codes = LAW.ppf([0.01, 0.1])
    codes = np.array([codes, [LAW.expect(ub=code, conditional=True) for code in codes]])
    expected = (7 - 0.14 * codes) * np.sqrt(np.mean(RETURNS[:30] ** 2))
    # The bins are a ninth of a deviation wide.
    assert_allclose(first(replay(f"{LOGPROBS},api={api}")), expected, rtol=2e-3)
    assert len(scripted.requests) == 3 * 11


def test_no_prompt_holds_the_return_that_it_forecasts(scripted):
    before = first(replay(bars=1))
    crashed = TAPE[:32].with_columns(TAPE["price"][:32].scatter(31, 500.0))
    after = tailgauge.replay(crashed, models=["llm:model=m"], levels=[0.99, 0.9], cache="none")
    assert (first(after) == before).all()
    assert after.forecasts["breach"].all()


def test_junk_is_dropped_and_counted_and_too_much_of_it_withholds_a_level(scripted):
    usual = scripted.draw
    scripted.draw = lambda seed: usual(seed) if seed % 4 else "As an AI"
    result = replay()
    assert_allclose(first(result), sampled_truth(DRAWS[np.arange(1024) % 4 > 0]))
    assert result.cautions == ["llm: 768 samples (25.0%) were no number, so dropped."]

    scripted.draw = lambda seed: "n/a" if seed % 4 else usual(seed)
    result = replay(cache="none")
    assert result.summary["level", "observations", "missed"].rows() == [(0.99, 0, 2), (0.9, 2, 2)]
    assert "too few samples were numbers" in repr(result)
    scripted.draw = lambda seed: ""
    with pytest.raises(tailgauge.TailgaugeError, match=r"Nothing to backtest.*100\.0%"):
        replay(cache="none")


def test_a_chat_that_does_not_continue_its_answer_gives_no_forecast(scripted):
    scripted.continues = False
    with pytest.raises(tailgauge.TailgaugeError, match="too much probability was left out"):
        replay(LOGPROBS)


def test_a_server_with_no_log_probabilities_is_named_as_such(scripted):
    scripted.top_tokens = None
    with pytest.raises(tailgauge.TailgaugeError, match=r"no log-probabilities\. Use method=sample"):
        replay(LOGPROBS)
    scripted.script = lambda body: refusal(400, "logprobs must be at most 5")
    with pytest.raises(tailgauge.TailgaugeError, match=r"at most 5.*method=sample"):
        replay(LOGPROBS)


REFUSALS = {
    "n above its slots": lambda b: b.get("n", 1) > 40 and "Field 'n': must be <= 40",
    "max_tokens": lambda b: "max_tokens" in b and "No max_tokens here",
    "reasoning_effort": lambda b: "reasoning_effort" in b and "Unrecognized: reasoning_effort",
    "unknown fields": lambda b: "top_k" in b and "Unrecognized arguments supplied: min_p, top_k",
    "stop": lambda b: "stop" in b and "Unsupported parameter: 'stop'",
    "with no reason": lambda b: "min_p" in b and "Bad request",
}


@pytest.mark.parametrize("case", REFUSALS)
def test_a_refused_parameter_is_worked_around_and_changes_no_figure(scripted, case):
    refuses = REFUSALS[case]
    scripted.script = lambda body: (why := refuses(body)) and refusal(400, why)
    assert_allclose(first(replay(llm_concurrency=1)), sampled_truth())
    assert refuses(scripted.requests[0])
    assert not any(refuses(body) for body in scripted.requests[6:])


@pytest.mark.parametrize("lasting", [False, True])
def test_a_refusal_with_no_reason_costs_no_parameter_that_was_not_its_cause(scripted, lasting):
    def script(body):
        return ("seed" in body if lasting else len(scripted.requests) == 1) and refusal(400, "Bad")

    scripted.script = script
    assert replay(llm_concurrency=1).cautions == []
    assert {"n": 128, "min_p": 0, "top_k": 0, "stop": [","]}.items() <= scripted.requests[
        -1
    ].items()


@pytest.mark.parametrize("how", ["refuses", "refuses with no reason", "ignores"])
def test_a_server_with_one_choice_a_request_still_gives_every_sample(scripted, how):
    def script(body):
        if how == "ignores":
            return scripted.usual({**body, "n": 1})
        return "n" in body and refusal(400, "n must be 1" if how == "refuses" else "Bad")

    scripted.script, scripted.draw = script, lambda seed: str(seed % 50)
    result = replay(",samples=50", bars=1, levels=[0.9])
    assert first(result)[0, 0] == pytest.approx(sampled_truth(np.arange(50))[0, 1])


def test_a_refused_temperature_is_said_also_on_a_rerun(scripted):
    scripted.script = lambda b: "temperature" in b and refusal(400, "Unsupported: 'temperature'")
    assert "refused temperature" in repr(replay()) == repr(replay())


def test_retry_after_holds_back_every_request(scripted):
    times = []

    def script(body):
        times.append(time.monotonic())
        return len(times) == 1 and refusal(429, "Slow down", Retry_After=1)

    scripted.script = script
    assert_allclose(first(replay(llm_concurrency=1)), sampled_truth())
    assert times[1] - times[0] >= 1


def test_retry_after_is_read_in_each_form_and_a_long_one_is_not_sat_out(scripted):
    date = formatdate(time.time() + 1000, usegmt=True)
    assert server.retry_after({"retry-after": date}) == pytest.approx(1000, abs=100)
    assert server.retry_after({"retry-after-ms": "250", "retry-after": "1"}) == 0.25
    assert server.retry_after({"retry-after": "inf"}) == server.retry_after({}) == 0
    scripted.script = lambda body: refusal(429, "Quota", Retry_After=3600)
    with pytest.raises(tailgauge.TailgaugeError, match="wants no request for 3,"):
        replay(llm_concurrency=1)
    assert len(scripted.requests) == 1


@pytest.mark.parametrize("fault", ["500", "a hang", "a web page"])
def test_a_passing_fault_is_retried(scripted, fault):
    faults = {
        "500": lambda: refusal(500, "Oops"),
        "a hang": scripted.hang,
        "a web page": lambda: (200, b"<html>", {}),
    }
    count = itertools.count()
    scripted.script = lambda body: next(count) == 3 and faults[fault]()
    result = replay(llm_timeout="2s")
    assert_allclose(first(result), sampled_truth())
    assert result.summary["missed"].sum() == 0


def test_a_forecast_that_keeps_failing_is_missed_and_the_report_says_so(scripted, tmp_path):
    def script(body):
        return body["messages"] == scripted.requests[0]["messages"] and refusal(500, "Oops")

    scripted.script = script
    result = replay(bars=5, models=["llm:model=m", "ewma:warmup=30"], llm_concurrency=1)
    assert result.summary.filter(level=0.9)["observations", "missed"].rows() == [(4, 1), (5, 0)]
    result.write(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "answered 500 (Oops)" in page
    assert "llm:model=m missed 1 bars" in page


@pytest.mark.parametrize(
    ("script", "says"),
    [
        (lambda s, b: refusal(500, f"bad header Bearer {KEY}"), r"500 \(bad header Bearer \*\*\*"),
        (lambda s, b: refusal(401, f"Wrong key {KEY[:9]}***"), r"\(401\)\. Check OPENAI_API_KEY"),
        (lambda s, b: refusal(404, "No such model"), r"No such model.*Check model="),
        (lambda s, b: refusal(400, "Too long"), r"Too long.*window="),
        (lambda s, b: s.hang(), r"did not answer in 0\.05 s"),
    ],
)
def test_a_lasting_fault_ends_a_replay_with_its_cause(scripted, monkeypatch, script, says):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    scripted.script = lambda body: script(scripted, body)
    with pytest.raises(tailgauge.TailgaugeError, match=says) as raised:
        replay(",samples=128", bars=9, llm_timeout="50ms" if "did not answer" in says else "60s")
    assert KEY[:9] not in str(raised.value)


def test_the_command_names_an_absent_or_unnamed_server_in_one_line(tmp_path, monkeypatch):
    flags = ("replay", write(TAPE[:40], tmp_path / "t.csv"), "--model", "llm:model=m")
    assert_one_line(command(*flags, cwd=tmp_path), "Set OPENAI_BASE_URL")
    monkeypatch.setenv("OPENAI_BASE_URL", f"http://me:hunter2@127.0.0.1:{free_port()}/v1")
    result = command(*flags, cwd=tmp_path)
    assert_one_line(result, "cannot be reached")
    assert "hunter2" not in result.stdout + result.stderr


def test_ctrl_c_ends_a_replay_whose_server_hangs(scripted, tmp_path, monkeypatch):
    monkeypatch.setenv("TAILGAUGE_LLM_TIMEOUT", "1h")
    scripted.script = scripted.hang
    # A test run in the background inherits an ignored SIGINT.
    start = "import signal; signal.signal(2, signal.default_int_handler); import tailgauge.cli as c"
    flags = ("replay", write(TAPE[:40], tmp_path / "t.csv"), "--model", "llm:model=m")
    process = subprocess.Popen([sys.executable, "-c", f"{start}; c.main()", *flags])
    try:
        wait_for(lambda: scripted.open, "a request")
        process.send_signal(signal.SIGINT)
        assert process.wait(100) == 130
    finally:
        process.kill()


def test_no_more_requests_are_open_than_allowed(scripted):
    meeting = threading.Barrier(3)
    scripted.script = lambda body: meeting.wait(60) and None
    replay(bars=2, llm_concurrency=3)
    assert scripted.most_open == 3


def test_a_replay_past_a_cap_is_refused_before_anything_is_sent(scripted):
    with pytest.raises(tailgauge.TailgaugeError, match=r"about 24 requests.*--max-requests 23"):
        replay(max_requests=23)
    with pytest.raises(tailgauge.TailgaugeError, match="--max-tokens 1000"):
        replay(max_tokens=1000)
    assert scripted.requests == []


def test_the_cap_holds_when_the_estimate_was_too_low_and_a_rerun_carries_on(scripted):
    scripted.script = lambda body: scripted.usual({**body, "n": min(body["n"], 64)})
    with pytest.raises(tailgauge.TailgaugeError, match="cap of --max-requests 30 is reached"):
        replay(max_requests=30, llm_concurrency=1)
    assert len(scripted.requests) == 30
    assert_allclose(first(replay(max_requests=30)), sampled_truth())
    assert len(scripted.requests) == 48


def test_tokens_are_capped_before_they_are_spent_and_live_by_the_day(monkeypatch):
    daily, once = (budget.Budget(9, 100, daily=each) for each in (True, False))
    for each in (daily, once):
        each.refund(each.charge(80), 30)
        each.charge(50)
        with pytest.raises(tailgauge.TailgaugeError, match="--max-tokens 100"):
            each.charge(1)
    monkeypatch.setattr(budget, "DAY_SECONDS", 0)
    daily.charge(1)
    with pytest.raises(tailgauge.TailgaugeError):
        once.charge(1)


def test_a_rerun_is_free_and_identical_and_no_file_holds_the_key(scripted, tmp_path, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    random = np.random.default_rng()
    scripted.draw = lambda seed: str(random.integers(100))
    flags = ("replay", write(TAPE[:45], tmp_path / "t.csv"), "--model", "llm:model=m")
    flags += ("--from", TAPE["time"][40])
    shown = in_process(*flags, "--out", "first")
    assert "This will send about 48 requests" in shown
    assert f"Sent 48 requests, of {48 * 228:,} tokens" in shown
    assert "Sent 0 requests" in in_process(*flags, "--out", "again", "--max-requests", 0)
    assert (len(scripted.requests), scripted.keys) == (48, {f"Bearer {KEY}"})
    for path in (tmp_path / "first").iterdir():
        assert path.read_bytes() == (tmp_path / "again" / path.name).read_bytes()
    assert not any(KEY.encode() in p.read_bytes() for p in tmp_path.rglob("*") if p.is_file())


def test_z3_rejects_a_narrow_model_or_says_that_its_samples_end_too_soon(scripted):
    scripted.draw = lambda seed: str(25 + DRAWS[seed % 1024] // 3)
    deep, shallow = replay(",samples=512", bars=110).summary.rows(named=True)
    assert max(deep["z2_p"], shallow["z3_p"]) < 0.01
    assert deep["z3_p"] is None
    assert "z3: the forecast distribution ends too soon" in deep["untested"]


def test_a_reply_that_happens_to_lack_its_top_tokens_is_asked_again(scripted):
    expected, count = first(replay(LOGPROBS, cache="none")), itertools.count()
    scripted.script = lambda b: next(count) in (0, 9) and scripted.usual({**b, "logprobs": False})
    assert (first(replay(LOGPROBS)) == expected).all()


def test_an_empty_list_of_top_tokens_is_not_cached(scripted):
    usual, scripted.top_tokens = scripted.top_tokens, lambda prefix: {}
    with pytest.raises(tailgauge.TailgaugeError, match="Nothing to backtest"):
        replay(LOGPROBS)
    scripted.top_tokens = usual
    assert replay(LOGPROBS).summary["missed"].sum() == 0


def test_a_server_that_bills_more_than_expected_is_still_capped(scripted):
    def script(body):
        status, reply, headers = scripted.usual(body)
        return status, {**reply, "usage": {"total_tokens": 20_000}}, headers

    scripted.script = script
    with pytest.raises(tailgauge.TailgaugeError, match="cap of --max-tokens 50000"):
        replay(max_tokens=50_000, llm_concurrency=1)
    assert len(scripted.requests) == 2


def test_a_password_in_the_address_is_sent_but_never_logged(scripted, monkeypatch, caplog):
    monkeypatch.setenv("OPENAI_BASE_URL", scripted.url.replace("//", "//me:hunter2@"))
    with caplog.at_level("INFO"):
        replay()
    assert scripted.keys == {"Basic bWU6aHVudGVyMg=="}
    assert scripted.url in caplog.text
    assert "hunter2" not in caplog.text


def test_nothing_is_sent_or_stored_unless_the_model_is_configured(scripted, tmp_path):
    tailgauge.replay(TAPE, models=["ewma"])
    assert (scripted.requests, list(tmp_path.iterdir())) == ([], [])


def test_a_level_that_the_samples_cannot_reach_is_said_beforehand(scripted):
    with pytest.raises(tailgauge.TailgaugeError, match=r"no forecast at 99%.*Raise samples"):
        replay(",samples=128", levels=[0.99])


def test_on_a_real_server_samples_and_log_probabilities_agree(monkeypatch, tmp_path):
    """The same prompt is read both ways, at temperature 1: llama.cpp checks our tree of digits."""
    if model_file() is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no model: run `make install`")
    monkeypatch.setattr("forecasters.llm.samples.encode", digits.encode)
    both = "llm:model=small,api=completions,window=16,name="
    models = [f"{both}tree{LOGPROBS}", f"{both}drawn,samples={16 * SLOTS},temperature=1"]
    models.append("llm:model=small,window=16,name=chat,samples=16")
    with local_llm(threads=1) as url:
        monkeypatch.setenv("OPENAI_BASE_URL", url)
        with tailgauge.Monitor(models=models, levels=[0.6], bar="1d", cache=tmp_path) as monitor:
            ticks = [{"symbol": "A", "ts": str(t), "price": p} for t, _, p in TAPE[:18].rows()]
            ticks[-1]["ts"] += "T12:00"
            monitor.feed(ticks)
            monitor.wait()
            tree, drawn, _ = monitor.risk()
            counts = monitor._roster.engines["chat"].counts
    # Three standard errors of a quantile of 128 draws, and a bin, in root mean squares.
    assert abs(tree.var - drawn.var) < 0.6 * np.sqrt(np.mean(RETURNS[:16] ** 2))
    assert tree.es > tree.var
    assert counts["llm_samples"] == 16
