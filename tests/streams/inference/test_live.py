"""Batched models live: on time they equal a replay, and late or absent they delay nothing."""

import json
import signal
import threading
import time
from concurrent.futures import Future
from itertools import pairwise

import numpy as np
import polars as pl
import pytest

import tailgauge
from forecasters.timesfm.forecaster import GOOGLES_WEIGHTS
from streams.core.ingest.answers import encode_answer
from streams.core.ingest.lines import Message
from streams.core.partition import Partition
from streams.hosts.spending import spent_in
from streams.inference.dispatch import Dispatcher
from streams.inference.roster import Roster
from tailgauge.settings import Settings
from tests.support.driven import Driven
from tests.support.hosts import Embedded, Kafka
from tests.support.llm_servers import refusal
from tests.support.monitors import assert_same
from tests.support.prices import daily_tape, log_returns, write
from tests.support.processes import in_process, select, wait_for

LLM, EWMA, KEY = "llm:model=m,name=llm", "ewma:warmup=30", "a-very-secret-key"
TAPE = daily_tape().filter(pl.col("symbol") != "WTI")
DAYS = TAPE["time"].unique().sort()
PRICES = 100 * np.exp(log_returns().cumsum())


@pytest.fixture(params=[Embedded, Kafka])
def host(request):
    return request.param(request)


def closed_bars(tape):
    """Each symbol's prices, and a record that closes the last."""
    return {
        symbol: [{"symbol": symbol, "ts": str(t), "price": p} for t, _, p in rows.rows()]
        + [{"symbol": symbol, "close_through": str(rows["time"][-1])}]
        for (symbol,), rows in tape.partition_by("symbol", as_dict=True).items()
    }


def send_day(host, day):
    host.send(closed_bars(TAPE.filter(time=day)))
    stamp = pl.Series([day]).dt.epoch("s").item()
    wait_for(lambda: host.monitor.total("last_bar_timestamp_seconds") == 2 * stamp, "the bars")


def settle(monitor):
    wait_for(lambda: monitor.total("pending_forecasts") == 0, "the forecasts")


@pytest.mark.xdist_group("timesfm")
def test_on_time_each_host_gives_the_replays_forecasts(host, tiny, scripted, tmp_path):
    models = [EWMA, LLM, f"timesfm:head={tiny.head},name=head"]
    models.append(f"timesfm:weights={tiny.weights},stride=3,name=zero-shot")
    models.append("auto:members=llm+head")
    assert_live_equals_replay(host, models, tmp_path)


@pytest.mark.googles_weights
def test_with_googles_weights_a_worker_on_apache_kafka_gives_the_replays_forecasts(
    request, apache, tmp_path
):
    earlier = write(daily_tape("1999-01-01", "2005-12-31"), tmp_path / "earlier.csv")
    in_process("finetune", earlier, "--every", 4, "--out", tmp_path / "head")
    models = [f"timesfm:head={tmp_path / 'head'},name=head", "auto:members=head"]
    models += ["timesfm:name=zero-shot", "timesfm:tail=t,stride=3,name=strided"]
    host = Kafka(request)
    forecasts = assert_live_equals_replay(host, models, tmp_path)
    assert f"{GOOGLES_WEIGHTS} (231 million parameters, SHA-256" in host.monitor.log

    # The model must know something: its first decile is near that of the last year's returns.
    for (symbol,), rows in forecasts.filter(level=0.9).group_by("symbol"):
        prices = TAPE.filter(pl.col("time") < DAYS[600], symbol=symbol)["price"]
        ratio = rows["var"] / -prices.log().diff().tail(250).quantile(0.1)
        assert (len(ratio), ratio.is_between(0.5, 1.5).all()) == (6 * len(models), True)


def assert_live_equals_replay(host, models, tmp_path):
    """Send six days to a monitor, and return the replay's forecasts of them."""
    live = DAYS[600:606]
    history = write(TAPE.filter(pl.col("time") < live[0]), tmp_path / "history.csv")
    flags = [flag for model in models for flag in ("--model", model)]
    monitor = host.serve(*flags, "--warm-up", history, fresh=True).start()
    for day in live:
        settle(monitor)
        send_day(host, day)
    settle(monitor)

    expected = tailgauge.replay(TAPE, models=models, start=live[0], end=live[-1])
    risk, standing, scored = host.outputs("risk"), {}, []
    for message in risk:
        forecasts = standing.setdefault(message["symbol"], [])
        if not message.get("follow_up"):
            # What was published ahead of the bar is what it is scored on.
            ahead = [{k: v for k, v in row.items() if k != "breach"} for row in message["scored"]]
            assert sorted(ahead, key=str) == sorted(forecasts, key=str)
            scored += [
                (message["symbol"], message["time"][:10], *r.values()) for r in message["scored"]
            ]
            forecasts.clear()
        restated = {row["model"] for row in message["next"]}
        forecasts[:] = [row for row in forecasts if row["model"] not in restated] + message["next"]
    rows = expected.forecasts.with_columns(pl.col("time").cast(str)).drop("return").rows()
    assert sorted(scored) == sorted(rows)
    assert len({message["id"] for message in risk}) == len(risk)
    samples = monitor.samples()
    for row in expected.summary.filter(level=0.9).rows(named=True):
        labels = {"symbol": row["symbol"], "model": row["model"], "level": "0.9"}
        assert select(samples, "var_ratio", **labels) == [row["next_var"]]
        assert select(samples, "quantile_score", window="all", **labels) == [row["quantile_score"]]
    assert sum(select(samples, "missed_forecasts_total")) == 0
    assert select(samples, "model_info", model="head", device="CPU") == [1]
    assert "head runs on the CPU" in monitor.log
    assert monitor.stop() == 0
    return expected.forecasts


def test_a_hung_model_delays_nothing_and_its_requests_outlive_a_kill(
    host, scripted, tmp_path, monkeypatch
):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    monkeypatch.setenv("TAILGAUGE_LLM_TIMEOUT", "1h")
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "1h")
    began = time.time()
    history = write(TAPE.filter(pl.col("time") < DAYS[40]), tmp_path / "history.csv")
    monitor = host.serve("--model", EWMA, "--model", LLM, "--warm-up", history).start()
    settle(monitor)

    def counts(model):
        labels = {"model": model, "symbol": "SP500"}
        return (
            monitor.total("observations_total", level="0.99", **labels),
            monitor.total("missed_forecasts_total", **labels),
            len(select(monitor.samples(), "var_ratio", level="0.99", **labels)),
        )

    scripted.script = scripted.hang
    for day in DAYS[40:43]:
        send_day(host, day)
        wait_for(lambda: scripted.open, "a request to hang")
    wait_for(lambda: select(monitor.samples(), "model_up") == [0], "the hang to show")
    assert (counts(EWMA), counts("llm")) == ((3, 0, 1), (1, 2, 0))
    assert monitor.total("pending_forecasts") == 2
    assert monitor.stop(signal.SIGKILL) == -signal.SIGKILL

    # Recovery scores the one that was on time, misses the same two, and asks again for the last.
    scripted.script = lambda body: refusal(500, f"no such key as {KEY}")
    monitor.start()
    wait_for(lambda: monitor.total("model_failures_total"), "the failure to show")
    assert (counts("llm"), monitor.total("pending_forecasts")) == ((1, 2, 0), 2)
    scripted.script = lambda body: None
    settle(monitor)
    assert monitor.total("model_up") == 1
    scripted.script = scripted.hang
    send_day(host, DAYS[43])
    assert counts("llm") == (2, 2, 0)
    assert monitor.stop() == 0  # with requests still hanging
    # A request can be cancelled once it has been charged, but none is sent before.
    spent = [spent_in(records) for records in host.stored()]
    if all(day.since <= began for day in spent):  # The count begins again at midnight.
        assert sum(day.requests for day in spent) >= len(scripted.requests)
    assert "answered 500 (no such key as ***)" in monitor.log
    assert not any(KEY.encode() in p.read_bytes() for p in tmp_path.rglob("*") if p.is_file())


def test_weights_that_cannot_be_had_stop_no_other_model(service, tmp_path):
    history = write(TAPE, tmp_path / "history.csv")
    models = ("--model", "timesfm:weights=no-one/none", "--model", EWMA)
    monitor = service("serve", *models, "--warm-up", history).start()
    wait_for(lambda: select(monitor.samples(), "model_up") == [0], "the failure to show")
    assert {s.labels["model"] for s in monitor.samples() if "var_ratio" in s.name} == {EWMA}
    assert "could not be fetched" in monitor.log
    wait_for(lambda: monitor.total("alarm", alarm="model_failing") == 2, "the alarms")
    alerts = monitor.get("/v1/alerts")["alerts"]
    assert ["could not be fetched" in alert["message"] for alert in alerts] == [True, True]


class Core:
    """A partition with one batched model, fed by hand."""

    def __init__(self, config):
        self.partition = Partition(config, {})

    def send(self, *lines):
        body = b"\n".join(x if isinstance(x, bytes) else json.dumps(x).encode() for x in lines)
        return self.partition.apply([Message(self.partition.offset + 1, 2**60, body)])

    def ticks(self, symbol, bars):
        shift = sum(symbol.encode())
        return [
            {"symbol": symbol, "ts": 1_700_000_010 + 60 * bar, "price": PRICES[bar + shift]}
            for bar in bars
        ]

    def answer(self, symbol, figure=0.5):
        (request,) = (x.request for x in self.partition.pending() if x.symbol == symbol)
        return encode_answer(symbol, "llm", request, np.full_like(request.no_answer(), figure))


def test_the_order_of_the_input_alone_decides_whether_an_answer_is_scored():
    on_time, late = (Core(Settings(models=[LLM], levels=[0.9]).config()) for _ in range(2))
    for core in (on_time, late):
        core.send(*core.ticks("A", range(32)))
    answer, (tick,) = late.answer("A"), late.ticks("A", [32])
    outputs = on_time.send(answer, on_time.answer("A", 0.7), tick)
    assert [risk.follow_up for risk in outputs.risk] == [True, False]
    assert [(row.var, row.breach) for row in outputs.risk[1].scored] == [(0.5, False)]

    outputs = late.send(tick, answer)
    assert [(risk.scored, risk.next) for risk in outputs.risk] == [([], [])]
    (standing,) = late.partition.view("A").models
    assert (standing.missed, outputs.rejections, np.isnan(standing.var[0])) == (1, [], True)
    assert late.send(late.answer("A")).accepted == {}


def test_a_forecast_record_that_is_not_the_monitors_is_rejected():
    core = Core(Settings(models=[LLM, EWMA], levels=[0.9]).config())
    core.send(*core.ticks("A", range(32)))
    good = json.loads(core.answer("A"))
    changes = [{"model": EWMA}, {"model": "x"}, {"var": [[1, 2]]}, {"es": "a"}]
    lines = [{**good, "forecast": good["forecast"] | change} for change in changes]
    outputs = core.send(*lines, {**good, "symbol": "B"}, {"symbol": "A", "forecast": 3})
    assert [rejection.reason for rejection in outputs.rejections] == ["malformed"] * 6
    assert (list(core.partition.names()), [x.symbol for x in core.partition.pending()]) == (
        ["A"],
        ["A"],
    )
    assert core.send({**core.ticks("A", [32])[0], "forecast": 3}).accepted == {"A": 1}


@pytest.mark.parametrize(("batch_size", "most_open"), [(2, 4), (32, 12)])
def test_under_overload_the_queue_is_bounded_and_every_symbol_takes_its_turn(
    scripted, monkeypatch, batch_size, most_open
):
    """The engine answers the first three requests of each bar."""
    settings, symbols = Settings(models=[LLM], batch_size=batch_size), "ABCDEFGHIJKL"
    with Roster(settings.config(), settings.engine_limits(), live=True) as roster:
        core, dispatcher, asked, answered = Core(roster.config), Dispatcher(roster), [], []

        def submit(request):
            asked.append((request, Future()))
            return asked[-1][1]

        monkeypatch.setattr(roster.engines["llm"], "submit", submit)
        for first, last in pairwise([0, *range(32, 40)]):
            core.send(*(tick for s in symbols for tick in core.ticks(s, range(first, last))))
            dispatcher.exchange(core.partition.pending())
            still_open = [(request, future) for request, future in asked if not future.done()]
            assert len(still_open) == most_open
            for request, future in still_open[:3]:
                future.set_result(request.no_answer())
            answered += dict(dispatcher.exchange(core.partition.pending()))
    assert set(answered) == set(symbols)


@pytest.mark.xdist_group("timesfm")
def test_symbols_that_close_together_share_one_call(tiny):
    model, ticks = f"timesfm:weights={tiny.weights},window=32", Core.ticks
    with tailgauge.Monitor(models=[model], batch_size=21, batch_wait="1h") as monitor:
        # The call that loads the model takes the 21st place.
        update = monitor.feed([t for i in range(20) for t in ticks(None, f"S{i}", range(34))])
        assert not any(risk.next for risk in update.risk)
        assert len({risk.symbol for risk in monitor.wait().risk}) == 20
        assert monitor._roster.engines[model].counts["model_calls"] == 1


def test_waiting_in_python_ends_at_its_limit_or_with_the_failure(scripted):
    fail = threading.Event()
    scripted.script = lambda body: fail.wait() and refusal(401, "No")
    with tailgauge.Monitor(models=[LLM]) as monitor:
        monitor.feed(Core.ticks(None, "A", range(32)))
        assert monitor.wait(0.1).risk == []
        fail.set()
        with pytest.raises(tailgauge.TailgaugeError, match="refused the key"):
            monitor.wait()
    with pytest.raises(tailgauge.TailgaugeError, match="closed"):
        monitor.wait()


@pytest.mark.parametrize("crashes", [False, True])
def test_a_batched_model_keeps_its_answers_through_crashes_and_a_correction(crashes):
    def run(wrong):
        driven = Driven(models=[LLM, "auto:warmup=20,members=llm"], levels=[0.9])
        for bar, tick in enumerate(Core.ticks(None, "A", range(330))):
            driven.send([tick | {"price": 1.0} if bar == wrong else tick])
            for asked in driven.partition.pending() if bar % 7 else ():
                figures = np.full_like(asked.request.no_answer(), 0.01 + bar / 1e5)
                driven.send([json.loads(encode_answer("A", "llm", asked.request, figures))])
            if bar % 3 == 0:
                driven.store()
            if crashes and wrong and bar % 50 in (0, 29):
                driven.restart()
        return driven

    corrected, right = run(100), run(None)
    (tick,) = Core.ticks(None, "A", [100])
    change = {"ts": tick["ts"], "price": tick["price"]}
    corrected.send([{"symbol": "A", "correction": {"id": "k", "reason": "x", "changes": [change]}}])
    assert_same(corrected.partition, right.partition)
    assert corrected.model("A", "llm").coverage(0, "all").observations > 200
    assert len(corrected.partition.pending()) == len(right.partition.pending()) == 1
