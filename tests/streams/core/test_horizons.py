"""Forecasts of several bars: their rules, their scoring, and that live equals a replay."""

from itertools import pairwise

import msgspec
import numpy as np
import polars as pl
import pytest

import tailgauge
from forecasters.auto.forecaster import Auto, AutoOptions
from forecasters.details import DAY_NUMBER, unknown_details
from forecasters.protocol import give_details
from streams.core.scoring.reading import readings
from tests.support.books import positions_file
from tests.support.desk import BARS, DAYS, FUND, SETTINGS, Desk, market
from tests.support.exported import values_of
from tests.support.prices import closes, log_returns

SP500 = closes("SP500").rename("SP500")
TAPE = market()
LONGER = {"models": ["auto", "ewma:warmup=20"], "horizons": [3, 10], "base_currency": "USD"}


def factors(result, model, horizon):
    """Each span's VaR over the one-bar VaR of its first bar."""
    own = result.forecasts.filter(model=model)
    single, longer = (own.filter(horizon=h)["var"].to_numpy() for h in (1, horizon))
    assert len(longer) == len(single) - horizon + 1
    return longer / single[: len(longer)]


@pytest.mark.parametrize("returns", ["log", "simple"])
def test_a_span_is_held_to_the_forecast_from_before_its_first_bar(returns):
    result = tailgauge.replay(SP500, models=["ewma"], levels=[0.99], horizons=10, returns=returns)
    assert factors(result, "ewma", 10) == pytest.approx(np.sqrt(10))
    spans, prices = result.forecasts.filter(horizon=10), SP500.to_numpy()
    growth = (prices[10:] / prices[:-10])[-len(spans) :]
    expected = np.log(growth) if returns == "log" else growth - 1
    assert spans["return"].to_numpy() == pytest.approx(expected, abs=1e-12)
    row = result.summary.filter(horizon=10).row(0, named=True)
    assert (row["rule"], row["breaches"]) == (
        "square-root",
        (expected < -spans["var"].to_numpy()).sum(),
    )
    assert (row["kupiec_p"], row["traffic_light"], row["drift_alarms"]) == (None, None, None)
    assert "kupiec" in row["untested"]
    assert "assume independent breaches" in row["untested"]


def test_a_horizon_changes_nothing_else_and_adds_nothing_unless_asked_for():
    plain, longer = (tailgauge.replay(SP500, models=["auto"], horizons=h) for h in (None, 10))
    assert "horizon" not in plain.summary.columns + plain.forecasts.columns
    assert longer.forecasts.filter(horizon=1).drop("horizon", "rule").equals(plain.forecasts)
    assert longer.summary.filter(horizon=1).select(plain.summary.columns).equals(plain.summary)
    assert longer.alerts == plain.alerts
    again = tailgauge.evaluate(longer.forecasts)
    assert again.summary["breaches"].equals(plain.summary["breaches"])
    with pytest.raises(tailgauge.TailgaugeError, match="overlap"):
        tailgauge.evaluate(longer.forecasts.filter(horizon=10))


def test_the_rule_of_auto_is_its_formula():
    """The echoes of the coming bars are read from the filter, as it gets to each."""
    returns, model, echoes = log_returns(), Auto(AutoOptions(), [0.99]), []
    details = unknown_details(len(returns))
    details[:, DAY_NUMBER] = closes("SP500").index.to_numpy("datetime64[D]")[1:].astype(int)
    give_details(model, details)
    model.update(returns)
    *_, long_mean, _, _, base, size = model.carried["memory"][:7]
    usual = model.carried["memory"][4]
    for _ in range(10):
        echoes.append(model.carried["features"][4] + model.carried["memory"][4] - usual)
        model.update([1e-9])
    e = np.sqrt(np.exp(np.minimum(echoes, 2)).mean())
    expected = np.sqrt(10) * base / size * (long_mean / base) ** 0.15 * e
    table = tailgauge.risk(SP500, models=["auto"], levels=[0.99], horizons=[1, 10]).risk
    assert table["rule"].to_list() == ["one-bar", "mean-reverting"]
    assert table["var"][1] / table["var"][0] == pytest.approx(expected)
    assert table["es"][1] / table["es"][0] == pytest.approx(expected)


def test_auto_expects_a_storm_to_pass_and_a_calm_to_end():
    result = tailgauge.replay(SP500, models=["auto"], levels=[0.99], horizons=10)
    found, single = factors(result, "auto", 10), result.forecasts.filter(horizon=1)["var"][:-9]
    assert found[single.arg_max()] < 0.9 * np.sqrt(10) < np.sqrt(10) < found[single.arg_min()]


def sessions(days=80):
    """Half-hours whose returns have a deviation of 0.1%, and nights of 0.6%."""
    time = (np.arange(days)[:, None] * 86_400 + 14 * 3600 + np.arange(13) * 1800).ravel()
    sizes = np.tile([0.006, *[0.001] * 12], days)
    prices = 100 * np.exp(np.cumsum(sizes * np.random.default_rng(1).normal(size=len(time))))
    return pl.DataFrame({"time": 1_700_006_400 + time, "A": prices})


@pytest.mark.parametrize("model", ["ewma", "portfolio-filtered"])
def test_a_night_counts_once_in_an_intraday_horizon(model):
    """Thirteen bars always hold one night, whether or not the next bar is that night."""
    chosen = {"models": ["ewma:decay=0.995,name=ewma"], "portfolio_decay": 0.995, "levels": [0.9]}
    result = tailgauge.replay(sessions(), horizons=13, positions={"A": 1.0}, **chosen)
    spans = result.forecasts.filter(model=model, horizon=13).tail(130)
    assert set(spans["rule"]) == {"square-root+time-of-day"}
    true = 1.2816 * np.sqrt(0.006**2 + 12 * 0.001**2)
    assert spans["var"].to_numpy() == pytest.approx(true, rel=0.3)
    report = tailgauge.risk(
        sessions(), {"A": 1.0} if "portfolio" in model else None, horizons=13, **chosen
    )
    assert report.risk.filter(model=model)["var"].item() == pytest.approx(
        result.summary.filter(model=model, horizon=13)["next_var"].item()
    )


def shown(desk, name):
    rows = readings(desk.partition.view(name))
    return {(row.model, x.horizon): msgspec.structs.asdict(x) for row in rows for x in row.horizons}


def test_live_equals_a_replay_through_restarts_and_a_correction(tmp_path):
    desk, wrong = Desk(tmp_path, FUND, **LONGER), TAPE.clone()
    wrong[300, "AAA"] *= 1.1
    desk.publish(wrong[:280])
    for day in range(280, BARS):
        desk.publish(wrong[day])
        if day % 13 == 0:
            desk.restart(is_final=day % 2 == 0)
    change = {
        "id": "c",
        "reason": "typo",
        "changes": [{"ts": DAYS[300], "price": TAPE[300, "AAA"]}],
    }
    desk.send({"symbol": "AAA", "correction": change})
    assert not desk.rejections
    result = tailgauge.replay(TAPE, positions=positions_file(tmp_path, FUND), **SETTINGS | LONGER)
    for name in ("AAA", "SAP", "fund"):
        rows, live = result.summary.filter(pl.col("horizon") > 1, symbol=name), shown(desk, name)
        assert len(rows) == len(live) > 0
        for row in rows.iter_rows(named=True):
            found = live[row["model"], row["horizon"]]
            assert (found["var"], found["es"]) == pytest.approx((row["next_var"], row["next_es"]))
            for key in ("observations", "breaches", "overlap_p"):
                assert found["backtest"][key] == row[key]
            labels = {"symbol": name, **{x: str(row[x]) for x in ("model", "horizon", "rule")}}
            assert values_of(desk.partition, "horizon_var_ratio", **labels) == [found["var"]]
            assert values_of(desk.partition, "horizon_overlap_pvalue", **labels) == [
                row["overlap_p"]
            ]
        last = [risk for risk in desk.risk if risk.symbol == name][-1]
        assert {(x.model, x.horizon): x.var for x in last.horizons} == {
            key: found["var"] for key, found in live.items()
        }


def test_intraday_horizons_live_equal_a_replays_through_restarts(tmp_path):
    tape, text = sessions(24)[:-4], "symbol,weight\nA,1\n"
    desk = Desk(tmp_path, text, **(chosen := LONGER | {"bar": "30m"}))
    for start, end in pairwise([0, *range(280, len(tape), 3), len(tape)]):
        desk.publish(tape[start:end])
        desk.restart(is_final=end % 2 == 0)
    result = tailgauge.replay(tape, positions=positions_file(tmp_path, text), **SETTINGS | chosen)
    for row in result.summary.filter(pl.col("horizon") > 1).iter_rows(named=True):
        found = shown(desk, row["symbol"])[row["model"], row["horizon"]]
        assert (found["var"], found["rule"]) == (row["next_var"], row["rule"])
        assert found["backtest"]["observations"] == row["observations"] > 0


def test_a_horizon_that_is_added_to_stored_state_is_forecast_at_once(tmp_path):
    (tmp_path / "always").mkdir()
    desk = Desk(tmp_path, FUND, **LONGER | {"horizons": [1]})
    always = Desk(tmp_path / "always", FUND, **LONGER)
    for each in (desk, always):
        each.publish(TAPE[:300])
    assert b"horizons" not in msgspec.json.encode([desk.risk[-40:], desk.shown("fund")])
    desk.restart(is_final=True, horizons=[3, 10])
    for name in ("AAA", "fund"):
        assert [x["var"] for x in shown(desk, name).values()] == [
            x["var"] for x in shown(always, name).values()
        ]
    desk.publish(TAPE[300:])
    desk.restart(is_final=True, levels=[0.99, 0.9], models=["ewma:warmup=20"])
    rows = [x for name in ("AAA", "fund") for x in readings(desk.partition.view(name))]
    assert {(x.level, x.horizons[1].backtest["observations"]) for x in rows} == {
        (0.99, 11),
        (0.9, 0),
    }


def test_a_bar_of_ten_days_on_a_market_that_closes_points_to_the_horizon():
    def cautions(tape):
        found = tailgauge.replay(tape, models=["ewma:warmup=20"], bar="10d").cautions
        return [caution for caution in found if "--horizon 10" in caution]

    (caution,) = cautions(SP500)
    assert "about 6.9 sessions" in caution
    assert cautions(TAPE) == []
