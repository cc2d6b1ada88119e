"""Parents and their children, and trial trades on them."""

import msgspec
import numpy as np
import pandas as pd
import polars as pl
import pytest

import tailgauge
from tests.support.books import positions_file, ticks_of
from tests.support.desk import DAYS, FUND, RATES, SETTINGS, Desk, market, revalued, scenarios

TAPE = market()
TWO = "portfolio,parent,symbol,quantity\na,top,AAA,100\nb,top,BBB,-300\nb,top,AAA,-100\n"


def quantities(desk, name):
    return {x["symbol"]: x["quantity"] for x in desk.shown(name)["positions"]}


def test_a_parent_shows_each_childs_part_and_the_gain_from_diversification(tmp_path):
    desk = Desk(tmp_path, FUND, base_currency="USD")
    desk.publish(TAPE)
    shown, (last, moved) = desk.shown("fund"), scenarios(TAPE)
    gains = revalued(last, moved)
    whole, macro = sum(gains.values()), gains["FDAX"] + gains["AAA"] / 7
    parts = {x.child: x for x in shown["children"] if x.model == "portfolio"}
    assert list(parts) == ["macro", "stocks"]
    worst = whole <= np.quantile(whole, 0.01)
    assert parts["macro"].es_contribution_money == pytest.approx(-macro[worst].mean())
    for gain in shown["diversification"]:
        own, children = desk.row("fund", gain.model), [desk.row(x, gain.model) for x in parts]
        rows = [x for x in shown["children"] if x.model == gain.model]
        assert [x.var_money for x in rows] == pytest.approx(
            [x.var_money for x in children], rel=1e-4
        )
        assert sum(x.var_contribution_money for x in rows) == pytest.approx(own.var_money)
        assert sum(x.es_contribution_money for x in rows) == pytest.approx(own.es_money)
        assert gain.var_money == pytest.approx(sum(x.var_money for x in rows) - own.var_money)
    assert len(shown["diversification"]) == 3


def test_a_change_to_a_child_reaches_its_parents_and_outlasts_a_restart(tmp_path):
    desk = Desk(tmp_path, FUND, base_currency="USD")
    desk.publish(TAPE[:-5])
    desk.send({"symbol": "us", "quantities": {"AAA": 1, "CL": 7}})
    desk.send({"symbol": "europe", "quantities": {"SAP": 2}})
    desk.restart()
    desk.publish(TAPE[-5:])
    assert quantities(desk, "stocks") == {"AAA": 1, "CL": 7, "SAP": 2}
    assert quantities(desk, "fund")["AAA"] == 501
    desk.send({"symbol": "us", "retire": True})
    assert quantities(desk, "stocks") == {"SAP": 2}
    desk.send({"symbol": "fund", "quantities": {"AAA": 1}})
    assert ["holds its children's positions" in x.message for x in desk.rejections] == [True]

    positions_file(tmp_path, FUND.replace("AAA,500", "AAA,600"))
    desk.restart()
    assert quantities(desk, "europe")["SAP"] == quantities(desk, "fund")["SAP"] == 2000


def test_dated_changes_of_children_in_any_order_give_the_replay(tmp_path):
    desk = Desk(tmp_path, TWO)
    changes = [
        ("a", 290, "AAA", 5),
        ("b", 270, "CL", 90),
        ("a", 260, "SAP", 7),
        ("b", 300, "BBB", 1),
    ]
    desk.send(*({"symbol": x, "ts": DAYS[day], "quantities": {s: n}} for x, day, s, n in changes))
    desk.publish(TAPE)
    header, *rows = TWO.splitlines()
    dated = [f"date,{header}", *(f"{DAYS[0]},{row}" for row in rows)]
    dated += [f"{DAYS[day]},{x},top,{s},{n}" for x, day, s, n in changes]
    result = tailgauge.replay(
        TAPE, positions=positions_file(tmp_path, "\n".join(dated)), **SETTINGS
    )
    expected = result.forecasts.filter(symbol="top", model="portfolio")["var", "return"].rows()
    live = [(x.scored[0].var, x.bar_return) for x in desk.risk if x.symbol == "top" and x.scored]
    assert live == expected
    assert quantities(desk, "top") == {"AAA": 5, "BBB": 1}


def test_children_with_weights_add_up_by_their_capitals(tmp_path):
    rows = "portfolio,parent,symbol,weight,capital\na,top,AAA,1,100\n"
    rows += "b,top,AAA,-0.5,300\nb,top,CL,1,300"
    result = tailgauge.replay(TAPE, positions=positions_file(tmp_path, rows), **SETTINGS)
    top = result.positions.filter(symbol="top", model="portfolio")
    assert top["position", "weight", "exposure"].rows() == [("AAA", -0.125, -50), ("CL", 0.75, 300)]
    assert result.children["child"].unique().sort().to_list() == ["a", "b"]


@pytest.mark.parametrize(
    ("rows", "told"),
    [
        ("quantity\na,b,AAA,1\nb,a,BBB,1", "its own parent"),
        ("quantity\na,b,AAA,1\na,c,BBB,1", "both b and c"),
        ("weight\na,b,AAA,1", "a has weights.*capital"),
        ("quantity\na,AAA,BBB,1", "name of a symbol"),
        ("quantity\na,top,AAA,1\nb,top,,", "b cannot be used: it has no positions"),
    ],
)
def test_a_tree_that_cannot_be_is_refused(tmp_path, rows, told):
    file = positions_file(tmp_path, f"portfolio,parent,symbol,{rows}\n")
    with pytest.raises(tailgauge.TailgaugeError, match=told):
        tailgauge.replay(TAPE, positions=file, **SETTINGS)


@pytest.fixture
def monitor(tmp_path):
    limits = [
        {"symbols": "fund", "models": "portfolio-auto", "level": 0.99, "var_money": 100_000},
        {
            "symbols": "macro",
            "models": "portfolio",
            "level": 0.99,
            "es_money": 5e6,
            "loss_money": 1e5,
        },
    ]
    given = {"positions": positions_file(tmp_path, FUND), "base_currency": "USD", "limits": limits}
    monitor = tailgauge.Monitor(rates=list(RATES), **given, **SETTINGS)
    monitor.feed(ticks_of(TAPE.unpivot(index="time", variable_name="symbol", value_name="price")))
    monitor.feed({"symbol": x, "close_through": str(TAPE["time"][-1])} for x in TAPE.columns[1:])
    return monitor


def test_a_trial_trade_changes_nothing_and_gives_what_the_trade_then_does(monitor):
    before = monitor.portfolio("macro"), monitor.portfolio("fund")
    tried = monitor.what_if("macro", {"CL": 400_000, "FDAX": 3, "AAA": -500})
    assert (monitor.portfolio("macro"), monitor.portfolio("fund")) == before
    assert monitor.feed([]) == ([], [], [])
    assert msgspec.to_builtins(tried.before) == before[0]["next"]
    assert [(x.portfolio, x.measure, x.within) for x in tried.limits] == [
        ("macro", "es_money", True),
        ("macro", "loss_money", True),
        ("fund", "var_money", False),
    ]
    assert not tried.within_limits
    assert monitor.what_if("macro", {"AAA": -500}).within_limits

    held = {"quantities": {"CL": 400_000, "FDAX": 2, "AAA": 0}, "multipliers": {"FDAX": 25}}
    monitor.feed({"symbol": "macro", **held, "cash": {"USD": 250_000}})
    for row, made in zip(tried.after, monitor.portfolio("macro")["next"], strict=True):
        assert (row.var, row.es_money) == pytest.approx((made["var"], made["es_money"]))
        assert row.contributions == pytest.approx(made["contributions"])
    (limit,) = monitor.portfolio("fund")["limits"]
    assert tried.limits[-1].headroom == pytest.approx(100_000 - limit["value"])


@pytest.mark.parametrize(
    ("name", "trades", "terms", "told"),
    [
        ("macro", {"NOPE": 1}, {}, "no closes of NOPE"),
        ("macro", {"us": 1}, {}, "no closes of us"),
        ("macro", {}, {}, "1 to 2,000 positions"),
        ("macro", {"AAA": "x"}, {}, "Expected `float`"),
        ("macro", {"CL": 1}, {"currencies": {"CL": "NOK"}}, "no rate from NOK"),
        ("macro", {"AAA240119C00150000": 1}, {}, "is an option"),
        ("AAA", {"AAA": 1}, {}, "no portfolio 'AAA'"),
    ],
)
def test_a_trade_that_cannot_be_tried_is_refused(monitor, name, trades, terms, told):
    with pytest.raises(tailgauge.TailgaugeError, match=told):
        monitor.what_if(name, trades, **terms)


@pytest.mark.parametrize(
    ("given", "column", "sizes"),
    [
        ({"AAA": 100, "BBB": -40}, "quantity", [100, -40]),
        ({"AAA": 0.7, "BBB": 0.3}, "weight", [0.7, 0.3]),
        ({"weights": {"AAA": 1.3, "BBB": -0.3}}, "weight", [1.3, -0.3]),
        (pd.Series({"AAA": 0.5, "BBB": 3}, name="Shares"), "quantity", [0.5, 3]),
        (pd.Series({"AAA": 0.5, "BBB": 0.5}), "weight", [0.5, 0.5]),
        (pd.DataFrame({"quantity": [1, 2]}, index=["AAA", "BBB"]), "quantity", [1, 2]),
        (pl.DataFrame({"symbol": ["AAA", "BBB"], "weight": [2.0, -1.0]}), "weight", [2, -1]),
    ],
)
def test_python_gives_positions_as_a_dict_a_series_or_a_frame(given, column, sizes):
    result = tailgauge.replay(TAPE["time", "AAA", "BBB"][:255], positions=given, **SETTINGS)
    assert result.positions.filter(symbol="portfolio", model="portfolio")[column].to_list() == sizes


@pytest.mark.parametrize(
    ("given", "told"),
    [({"AAA": 0.5, "BBB": 3}, "weights or quantities"), ({"AAA": None}, "a number"), (7, "int")],
)
def test_positions_that_python_leaves_in_doubt_are_refused(given, told):
    with pytest.raises(tailgauge.TailgaugeError, match=told):
        tailgauge.Monitor(positions=given)


@pytest.mark.parametrize(
    ("rows", "capital"),
    [
        ("value\na,top,AAA,100\nb,top,BBB,-200\ntop,,CL,50", 350),
        ("quantity,capital\na,mid,AAA,1,\nmid,top,,,5000\nb,top,BBB,1,1000", 6000),
        ("quantity,capital\na,top,AAA,1,10\ntop,,CL,1,700", 700),
    ],
)
def test_a_parents_capital_is_its_own_or_its_childrens(tmp_path, rows, capital):
    desk = Desk(tmp_path, f"portfolio,parent,symbol,{rows}\n")
    assert desk.shown("top")["value"] == capital


def test_a_child_can_go_to_cash_and_cannot_give_a_symbol_a_second_currency(tmp_path):
    limits = [{"symbols": "us", "loss_money": 100}]
    desk = Desk(tmp_path, FUND + "till,fund,CASH,5,USD,\n", base_currency="USD", limits=limits)
    desk.publish(TAPE)
    desk.tick(len(TAPE), AAA=TAPE["AAA"][-1] - 9)
    alerts = desk.send({"symbol": "us", "quantities": {}, "cash": {"usd": 0, "USD": 0}})
    assert [x.status for x in alerts if x.kind == "limit"] == ["resolved"]
    desk.send({"symbol": "till", "quantities": {}, "cash": {"usd": 30, "USD": 10}})
    held = quantities(desk, "fund")
    assert (held["AAA"], "BBB" in held, held["cash:USD"]) == (500, False, 250_040)
    desk.send({"symbol": "us", "quantities": {"SAP": 1}, "currencies": {"SAP": "USD"}})
    assert ["SAP in both EUR and the base" in x.message for x in desk.rejections] == [True] * 2
