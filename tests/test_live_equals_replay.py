"""The main promise, on real processes and prices: each live host gives the replay's numbers."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tests.support.hosts import Embedded, Kafka
from tests.support.prices import daily_bars, daily_tape, tick_tape, write
from tests.support.processes import in_process, select, succeed, wait_for

MODELS = ["auto", "historical", "normal", "ewma:dist=edf", "garch:dist=skewt", "gas:warmup=300"]
PREDICTORS = ["predictor=arima,arima_p=2,arima_q=1", "predictor=ensemble,budget=2"]
OTHER_MODELS = [
    "garch:mean=arma,asymmetric=true",
    "ewma-dcs",
    "egarch",
    "garch-dcs",
    "garch-lpa",
    *(
        f"{family}:{predictor},predictor_refit=400"
        for family in ("historical", "normal", "ewma", "garch")
        for predictor in PREDICTORS
    ),
]
CONFIG = [flag for model in MODELS for flag in ("--model", model)]
KEY = ["symbol", "model", "level", "time"]
REPLAYS = {}

# On one process, so that both hosts are compared with one run of each replay.
pytestmark = pytest.mark.xdist_group("hosts")


@pytest.fixture(params=[Embedded, Kafka])
def host(request):
    return request.param(request, *CONFIG)


def replay(tape, folder, *flags):
    whole = write(tape, folder / "whole.csv")
    if (key := (whole.read_bytes(), flags)) not in REPLAYS:
        REPLAYS[key] = folder / f"out-{len(REPLAYS)}"
        in_process("replay", whole, *CONFIG, "--out", REPLAYS[key], *flags)
    return REPLAYS[key]


def by_id(outputs):
    """Delivery is at least once, and a repeat must be identical."""
    unique = {}
    for output in outputs:
        assert unique.setdefault(output["id"], output) == output
    return unique


def assert_same_as_replay(out, risk, alerts, samples, models=MODELS):
    risk = list(by_id(risk).values())
    expected = pl.read_parquet(out / "forecasts.parquet")
    assert set(expected["model"]) == set(models)
    live = pl.DataFrame(
        {**bar, **row, "next": 0, "scored": 0} for bar in risk for row in bar["scored"]
    )
    times = pl.col("time").str.to_datetime(time_zone="UTC").cast(expected["time"].dtype)
    live = live.with_columns(times).select(expected.columns)
    assert_frame_equal(live.sort(KEY), expected.sort(KEY), check_exact=True)

    # What was published ahead of each bar is what that bar was then scored on.
    standing = {}
    for bar in sorted(risk, key=lambda bar: bar["time"]):
        scored = [{k: v for k, v in row.items() if k != "breach"} for row in bar["scored"]]
        assert scored == standing.get(bar["symbol"], [])
        standing[bar["symbol"]] = bar["next"]

    expected_alerts = [json.loads(line) for line in (out / "alerts.jsonl").read_text().splitlines()]
    assert expected_alerts
    assert by_id(alerts) == by_id(expected_alerts)
    latest = {alert["alarm_id"]: alert["status"] for alert in expected_alerts}
    firing = list(latest.values()).count("firing")
    assert sum(select(samples, "alarm")) == firing

    for row in pl.read_csv(out / "summary.csv").iter_rows(named=True):
        labels = {"symbol": row["symbol"], "model": row["model"], "level": str(row["level"])}
        matching = [sample for sample in samples if labels.items() <= sample.labels.items()]
        (coming,) = (
            forecast
            for forecast in standing[row["symbol"]]
            if (forecast["model"], forecast["level"]) == (row["model"], row["level"])
        )
        assert select(matching, "var_ratio") == [coming["var"]] == [row["next_var"]]
        assert select(matching, "es_ratio") == [coming["es"]] == [row["next_es"]]
        assert select(matching, "correction_ratio") == [row["correction"]] * (
            row["model"] == "auto"
        )
        assert select(matching, "observations_total") == [row["observations"]]
        assert select(matching, "breaches_total") == [row["breaches"]]
        assert select(matching, "ae_ratio", window="all") == [row["ae"]]
        assert select(matching, "quantile_score", window="all") == [row["quantile_score"]]
        assert select(matching, "z2", window="all") == [row["z2"]]
        for test in ("kupiec", "christoffersen"):
            assert select(matching, "backtest_pvalue", window="all", test=test) == [
                row[f"{test}_p"]
            ]


def assert_host_matches(host, out, ticks):
    samples = host.monitor.samples()
    assert_same_as_replay(out, host.outputs("risk"), host.outputs("alerts"), samples)
    assert sum(select(samples, "ticks_total")) == ticks
    assert sum(select(samples, "ticks_rejected_total")) == 0


def test_daily_prices(host, tmp_path):
    tape = daily_bars()
    out = replay(tape, tmp_path)
    host.serve("--bar", "1d").start()
    host.publish(tmp_path / "whole.csv")
    assert_host_matches(host, out, len(tape))

    # The standing forecast is the one that a replay of one more day scores.
    later = pl.read_parquet(replay(daily_bars(last="2009-07-01"), tmp_path) / "forecasts.parquet")
    samples = host.monitor.samples()
    for symbol, _, model, level, var, es, *_ in later.filter(time=later["time"].max()).rows():
        labels = {"symbol": symbol, "model": model, "level": str(level)}
        assert select(samples, "var_ratio", **labels) == [var]
        assert select(samples, "es_ratio", **labels) == [es]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
def test_raw_ticks_with_a_restart_in_the_middle_of_a_bar(host, tmp_path, number, monkeypatch):
    monkeypatch.setenv("TAILGAUGE_IDLE", "1h")  # The pause is this test's, not the market's.
    tape = tick_tape()
    out = replay(tape, tmp_path)
    monitor = host.serve().start()
    host.publish(write(tape[:3000], tmp_path / "first.csv"), "--keep-open")
    assert monitor.stop() == 0

    # With no checkpoint in this stretch, a kill leaves all of it to be recovered from the input.
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "1h")
    monitor.start()
    assert monitor.total("ticks_total") == 3000
    destination = host.topics.flags if isinstance(host, Kafka) else ("--url", monitor.url)
    succeed("publish", write(tape[3000:5000], tmp_path / "second.csv"), *destination, "--keep-open")
    wait_for(lambda: monitor.total("ticks_total") == 5000, "the ticks to be applied")
    assert monitor.stop(number) == (0 if number == signal.SIGTERM else -number)

    monkeypatch.delenv("TAILGAUGE_CHECKPOINT")
    monitor.start()
    host.publish(write(tape[5000:], tmp_path / "third.csv"))
    assert_host_matches(host, out, len(tape))


def test_the_other_models_and_their_predictors_across_a_restart(host, tmp_path):
    tape = daily_tape(first="2007-01-01").filter(symbol="WTI")
    flags = [flag for model in OTHER_MODELS for flag in ("--model", model)]
    out = replay(tape, tmp_path, *flags)
    monitor = host.serve("--bar", "1d", *flags).start()
    host.publish(write(tape[:400], tmp_path / "first.csv"))
    assert monitor.stop() == 0
    monitor.start()
    host.publish(write(tape[400:], tmp_path / "second.csv"))
    outputs = host.outputs("risk"), host.outputs("alerts"), monitor.samples()
    assert_same_as_replay(out, *outputs, models=MODELS + OTHER_MODELS)


def test_a_warmed_up_monitor_forecasts_its_first_live_bar(host, tmp_path):
    out = replay(daily_bars(), tmp_path, "--from", "2008-06-01")
    history = write(daily_bars(last="2008-05-31"), tmp_path / "history.csv")
    monitor = host.serve("--bar", "1d").start("--warm-up", history)
    assert len(select(monitor.samples(), "var_ratio")) == 3 * len(MODELS) * 4
    assert monitor.total("observations_total") == 0
    assert host.outputs("alerts") == []

    monitor.stop(signal.SIGKILL)  # The warm-up is stored before the monitor says that it is ready.
    monitor.start()
    live = daily_bars(first="2008-06-01")
    host.publish(write(live, tmp_path / "live.csv"))
    assert monitor.stop() == 0
    monitor.start("--warm-up", history)  # Stored state wins over a warm-up that is given again.
    assert_host_matches(host, out, len(live))


def test_workers_that_join_and_leave_share_the_symbols(
    apache, service, topics, tmp_path, monkeypatch
):
    tape = daily_tape()
    out = replay(tape, tmp_path)
    first, second = (service("serve", *CONFIG, "--bar", "1d", *topics.flags) for _ in range(2))

    def partitions(worker):
        return len(select(worker.samples(), "ticks_total"))

    # The feed runs while the second worker joins.
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "250ms")
    first.start()
    with ThreadPoolExecutor(1) as pool:
        early = write(tape[:1800], tmp_path / "early.csv")
        feed = pool.submit(succeed, "publish", early, *topics.flags, "--keep-open", "--speed", 6e6)
        second.start()
        wait_for(lambda: (partitions(first), partitions(second)) == (4, 4), "an even split")
        feed.result()
    wait_for(lambda: not topics.uncommitted(), "the commits")
    series = [s.labels for w in (first, second) for s in w.samples() if "return_ratio" in s.name]
    assert sorted(labels["symbol"] for labels in series) == ["NASDAQ", "SP500", "WTI"]

    assert first.stop() == 0
    succeed("publish", write(tape[1800:], tmp_path / "rest.csv"), *topics.flags)
    wait_for(lambda: partitions(second) == 8 and not topics.uncommitted(), "the takeover")
    assert_same_as_replay(out, topics.read("risk"), topics.read("alerts"), second.samples())
