"""Stress scenarios, against positions that are revalued by hand."""

import numpy as np
import polars as pl
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import tailgauge
from tests.support.books import positions_file, wide
from tests.support.desk import BARS, DAYS, FUND, SETTINGS, Desk, market, revalued, var_and_es
from tests.support.exported import values_of

TAPE = market()
LAST = TAPE.drop("time").row(-1, named=True)
EPISODE = {"name": "spring", "from": DAYS[60], "to": str(DAYS[100])}
CRASH = {"name": "crash", "shocks": {"*": "-20%", "BBB": "+5%", "EUR*": -0.1}}


def after(first, last):
    then, now = (TAPE.drop("time").row(day, named=True) for day in (first, last))
    return {symbol: LAST[symbol] * now[symbol] / then[symbol] for symbol in LAST}


def crashed():
    moves = {"BBB": 1.05, "EURUSD": 0.9, "GBPUSD": 1.0}
    return {symbol: price * moves.get(symbol, 0.8) for symbol, price in LAST.items()}


def parts(report, scenario, portfolio="portfolio"):
    table = report.stress_positions.filter(portfolio=portfolio, scenario=scenario)
    return dict(table["position", "pnl_money"].rows())


def row(report, scenario, portfolio="portfolio"):
    return report.stress.filter(portfolio=portfolio, scenario=scenario).row(0, named=True)


def test_an_episode_and_shocks_move_todays_exposures_and_their_currencies(tmp_path):
    book = positions_file(tmp_path, FUND)
    report = tailgauge.risk(TAPE, book, base_currency="USD", scenarios=[EPISODE, CRASH])
    for name, prices in (("spring", after(60, 100)), ("crash", crashed())):
        expected = revalued(LAST, prices)
        assert parts(report, name, "fund") == pytest.approx(expected)
        assert row(report, name, "fund")["pnl_money"] == pytest.approx(sum(expected.values()))
        assert row(report, name, "fund")["left_out"] == 0


def test_built_in_episodes_are_used_where_the_tape_covers_them():
    tape = wide(first="2007-01-01", last="2012-01-01")
    report = tailgauge.risk(tape, {"SP500": 10})
    found = report.stress.filter(~pl.col("scenario").str.contains("worst"))
    assert found["scenario"].to_list() == ["Lehman 2008", "US downgrade 2011"]
    assert found["pnl"][0] == pytest.approx(752.44 / 1251.70 - 1, abs=1e-6)
    early = tailgauge.risk(tape, {"SP500": 10}, as_of="2008-11-19")
    assert "Lehman 2008" not in early.stress["scenario"]


def test_an_episode_that_no_prices_cover_has_no_figure():
    given = [{"name": "early", "from": "1990-01-01", "to": DAYS[5]}, EPISODE | {"to": "2030-01-01"}]
    report = tailgauge.risk(TAPE, {"AAA": 100}, scenarios=given)
    for name in ("early", "spring"):
        assert (row(report, name)["pnl"], row(report, name)["left_out"]) == (None, 1.0)
        assert any(f"{name!r} has no figure" in caution for caution in report.cautions)


@pytest.mark.parametrize("proxy", ["", "CL"])
def test_a_position_with_no_history_takes_its_proxy_or_is_said_to_be_left_out(proxy):
    tape = TAPE.with_columns(pl.when(pl.col("time") > DAYS[65]).then("BBB").alias("BBB"))
    book = pl.DataFrame({"symbol": ["AAA", "BBB"], "quantity": [100, -200], "proxy": ["", proxy]})
    report, moved = tailgauge.risk(tape, book, scenarios=[EPISODE]), after(60, 100)
    own, exposure = 100 * (moved["AAA"] - LAST["AAA"]), 200 * LAST["BBB"]
    by_proxy = -exposure * (moved["CL"] / LAST["CL"] - 1) if proxy else None
    assert parts(report, "spring") == pytest.approx({"AAA": own, "BBB": by_proxy})
    share = 0 if proxy else exposure / (exposure + 100 * LAST["AAA"])
    assert row(report, "spring")["left_out"] == pytest.approx(share)
    assert any(f"leaves out {share:.1%}" in x for x in report.cautions) == (not proxy)


def test_a_split_within_an_episode_is_no_loss():
    halved = pl.when(pl.col("time") >= DAYS[80]).then(pl.col("AAA") / 2).otherwise("AAA")
    split = [f"AAA,{DAYS[80]},2:1"]
    report = tailgauge.risk(
        TAPE.with_columns(halved), {"AAA": 9}, scenarios=[EPISODE], splits=split
    )
    assert row(report, "spring")["pnl"] == pytest.approx(after(60, 100)["AAA"] / LAST["AAA"] - 1)


def test_shocks_spread_by_betas_even_from_a_symbol_that_is_not_held():
    shocks = {"CL": -0.1, "SAP": 0.02}
    given = [
        {"name": "spread", "shocks": shocks, "spread": True},
        {"name": "not", "shocks": shocks},
    ]
    report = tailgauge.risk(TAPE, {"AAA": 100, "SAP": 50}, scenarios=given)
    returns = TAPE.select(pl.col("CL", "SAP", "AAA").pct_change())[-250:].to_numpy()
    betas = np.linalg.lstsq(np.insert(returns[:, :2], 0, 1, axis=1), returns[:, 2])[0][1:]
    named = {"SAP": 50 * LAST["SAP"] * 0.02}
    spread = 100 * LAST["AAA"] * betas @ [-0.1, 0.02]
    assert parts(report, "spread") == pytest.approx(named | {"AAA": spread})
    assert parts(report, "not") == pytest.approx(named | {"AAA": 0})


def test_the_worst_days_and_the_stressed_var_are_found_for_todays_exposures():
    tape, sizes = (
        wide(first="2005-01-04", last="2012-01-01").drop_nulls(),
        np.array([100, -30, 400]),
    )
    symbols = ["SP500", "NASDAQ", "WTI"]
    held = dict(zip(symbols, sizes.tolist(), strict=True))
    report = tailgauge.risk(tape, held, levels=[0.99], horizons=[1, 10])
    prices, days = tape[symbols].to_numpy(), tape["time"].cast(str)
    for name, length in (("worst day", 1), ("worst ten days", 10)):
        gains = (prices[length:] / prices[:-length] - 1) @ (sizes * prices[-1])
        found, start = row(report, name), int(gains.argmin())
        assert (found["from"], found["to"]) == (days[start], days[start + length])
        assert found["pnl_money"] == pytest.approx(gains.min())
        second = row(report, f"2nd {name}")
        assert second["from"] >= found["to"] or second["to"] <= found["from"]
    gains = (prices[1:] / prices[:-1] - 1) @ (sizes * prices[-1])
    every = [var_and_es(window) for window in sliding_window_view(gains, 250)]
    one, ten = report.stressed_var.rows(named=True)
    assert one["var_money"] == pytest.approx(max(var for var, _ in every))
    start = days.to_list().index(one["from"])
    assert (one["var_money"], one["es_money"]) == pytest.approx(every[start - 1])
    assert (one["to"], ten["var"]) == (days[start + 249], pytest.approx(one["var"] * np.sqrt(10)))


def test_a_live_monitor_revalues_at_each_close_and_change_and_holds_a_limit(tmp_path):
    loss = -sum(revalued(LAST, crashed()).values())
    limits = [{"symbols": "fund", "stress_money": 2 * loss, "scenarios": "cr*"}]
    desk = Desk(tmp_path, FUND, base_currency="USD", scenarios=[EPISODE, CRASH], limits=limits)
    desk.publish(TAPE[:90])
    assert [x.pnl is None for x in desk.shown("fund")["stress"]] == [True, False]
    desk.publish(TAPE[90:])
    desk.restart()
    spring = sum(revalued(LAST, after(60, 100)).values())
    assert [x.pnl_money for x in desk.shown("fund")["stress"]] == pytest.approx([spring, -loss])
    assert values_of(desk.partition, "stress_pnl_money", symbol="fund") == pytest.approx(
        [spring, -loss]
    )
    assert values_of(desk.partition, "limit_used_ratio", symbol="fund") == [pytest.approx(0.5)]

    def hold(quantity):
        alerts = desk.send({"symbol": "us", "quantities": {"AAA": quantity, "BBB": -5000}})
        return [(x.status, x.value, "'crash'" in x.message) for x in alerts if x.kind == "limit"]

    assert hold(53_000) == [("firing", pytest.approx(loss + 10_000 * LAST["AAA"]), True)]
    desk.restart()
    assert hold(3000) == [("resolved", pytest.approx(loss), True)]


def test_a_replay_raises_a_stress_limit_when_a_live_monitor_would_and_no_earlier(tmp_path):
    chosen = {"scenarios": [EPISODE], "limits": [{"stress_money": 1, "scenarios": "spring"}]}
    side = 1000 if after(60, 100)["AAA"] < LAST["AAA"] else -1000
    desk = Desk(tmp_path, text := f"symbol,quantity\nAAA,{side}\n", **chosen)
    live = [x for x in desk.publish(TAPE) if x.kind == "limit"]
    result = tailgauge.replay(TAPE, positions=positions_file(tmp_path, text), **SETTINGS | chosen)
    assert [x for x in result.alerts if x.kind == "limit"] == live
    assert [x.time[:10] for x in live] == [str(DAYS[100])]


def test_a_trial_trade_is_stressed_too():
    chosen = {
        "scenarios": [CRASH],
        "limits": [{"stress_money": 5 * LAST["AAA"] * 5}],
        "horizons": 10,
    }
    monitor = tailgauge.Monitor(positions={"AAA": 100}, **SETTINGS | chosen)
    rows = TAPE.select("time", "AAA", "CL").unpivot(index="time").rows()
    monitor.feed({"symbol": symbol, "ts": day, "price": price} for day, symbol, price in rows)
    monitor.feed({"symbol": x, "close_through": DAYS[BARS - 1]} for x in ("AAA", "CL"))
    tried = monitor.what_if("portfolio", {"CL": 5000})
    before, now = 20 * LAST["AAA"], 20 * LAST["AAA"] + 1000 * LAST["CL"]
    assert (tried.stress_before[0].pnl_money, tried.stress_after[0].pnl_money) == pytest.approx(
        (-before, -now)
    )
    (limit,) = tried.limits
    assert (limit.before, limit.value) == pytest.approx((before, now))
    assert (limit.scenario, tried.within_limits) == ("crash", False)
    assert tried.horizons_after[0].var_money == pytest.approx(
        tried.after[0].var_money * np.sqrt(10)
    )


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        ({"shocks": {"*": -20}}, 'write "-20%"'),
        ({"shocks": {"*": "-120%"}}, "largest fall"),
        ({"shocks": {"*": "nan"}}, "cannot be 'nan'"),
        ({"shocks": {"BRK": {"B": "-5%"}}}, "in quotes"),
        ({"from": "2008-09-12"}, "both from and to"),
        ({"from": "2008-09-12", "to": "2008-11-20", "shocks": {"*": 0.1}}, "either"),
        ({"from": "2008-11-20", "to": "2008-09-12"}, "later than from"),
        ({"from": "12/09/2008", "to": "2008-11-20"}, "as 2008-09-12"),
        ({"form": "2008-09-12"}, "Did you mean 'from'"),
        ({"name": "worst day", "shocks": {"*": 0.1}}, "choose another"),
        ({"shocks": {"AAA": 0.1}, "spread": True}, "--warm-up"),
    ],
)
def test_a_scenario_that_cannot_be_used_is_refused_with_a_remedy(scenario, words):
    with pytest.raises(tailgauge.TailgaugeError, match=words):
        tailgauge.Monitor(scenarios=[{"name": "mine"} | scenario])


def test_a_mistyped_shock_or_scenario_does_not_pass_in_silence():
    report = tailgauge.risk(TAPE, {"AAA": 9}, scenarios=[{"name": "x", "shocks": {"aaa": -0.5}}])
    assert any("the shock to aaa moves no symbol" in caution for caution in report.cautions)
    with pytest.raises(tailgauge.TailgaugeError, match="Did you mean 'Covid 2020'"):
        tailgauge.Monitor(limits=[{"stress_money": 5, "scenarios": "covid 2020"}])
    idle = [{"name": "x", "shocks": {"CL": -0.5}}]
    assert any("add spread" in x for x in tailgauge.risk(TAPE, {"AAA": 9}, scenarios=idle).cautions)


@pytest.mark.parametrize(("most", "within"), [(1e9, None), (1, False)])
def test_a_limit_that_names_an_episode_with_no_figure_never_passes(most, within):
    limits = [{"stress_money": most, "scenarios": ["Lehman*", "crash"]}]
    report = tailgauge.risk(TAPE, {"AAA": 100}, scenarios=[CRASH], limits=limits)
    assert (report.limits["within"].item(), report.limits_checked) == (within, within is False)
    assert any("'Lehman 2008' has no figure" in caution for caution in report.cautions)


def test_a_stress_alarm_does_not_resolve_because_its_scenario_has_lost_its_prices(tmp_path):
    shock = {"name": "x", "shocks": {"*": -0.5}}
    limits = [{"stress_money": 100, "scenarios": ["x", "slight"]}]
    slight = {"name": "slight", "shocks": {"*": -1e-6}}
    desk = Desk(tmp_path, "symbol,quantity\nAAA,100\n", scenarios=[shock, slight], limits=limits)
    desk.publish(TAPE[:300])
    desk.restart(scenarios=[{"name": "x", "from": "2008-09-12", "to": "2008-11-20"}, slight])
    desk.publish(TAPE[300:])
    assert [x.status for x in desk.alerts if x.kind == "limit"] == ["firing"]
    assert desk.shown()["limits"][0].within is None


def test_a_limit_and_the_stressed_var_say_what_they_leave_out():
    tape = wide(first="2007-01-03", last="2012-01-01").drop_nulls()
    late = tape.with_columns(pl.when(pl.col("time").dt.year() > 2009).then("WTI").alias("WTI"))
    report = tailgauge.risk(late, {"SP500": 100, "WTI": 100}, limits=[{"stress_money": 1e9}])
    share = tape["WTI"][-1] / (tape["WTI"][-1] + tape["SP500"][-1])
    assert report.limits["left_out"].item() == pytest.approx(share)
    assert "pass" not in [outcome for _, outcome in report.verdicts]
    assert any(f"stressed VaR leaves out {share:.1%}" in caution for caution in report.cautions)
