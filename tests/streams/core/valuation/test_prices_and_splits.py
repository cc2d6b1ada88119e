"""Prices of zero and below, and splits, neither of which may bend a portfolio's figures."""

import numpy as np
import polars as pl
import pytest

import tailgauge
from tests.support.books import positions_file
from tests.support.desk import BARS, DAYS, SETTINGS, Desk, market, var_and_es

TAPE = market().select("time", "AAA", "CL")
OIL = "symbol,quantity\nCL,1000\nAAA,100\n"
ROW = pl.int_range(pl.len())


def with_oil(prices):
    return TAPE.with_columns(CL=TAPE["CL"].clone().scatter(list(prices), list(prices.values())))


def scored(result):
    return result.forecasts.filter(symbol="BOOK", model="portfolio")


@pytest.mark.parametrize("low", [{290: -9.5}, {290: 0.0}, {290: -9.5, 291: -3.0}, {319: -9.5}])
def test_profit_and_loss_is_quantity_times_the_change_in_price(tmp_path, low):
    tape = with_oil(low)
    result = tailgauge.replay(tape, positions=positions_file(tmp_path, OIL), **SETTINGS)
    oil, stock, rows = tape["CL"].to_numpy(), tape["AAA"].to_numpy(), scored(result)
    in_money = (rows["return"] * rows["var_money"] / rows["var"]).to_numpy()
    assert in_money == pytest.approx((1000 * np.diff(oil) + 100 * np.diff(stock))[250:])
    assert rows.filter(time=DAYS[min(low)])["breach"].item()
    assert any(
        f"a return of {oil[min(low)] / oil[min(low) - 1] - 1:.0%}" in x for x in result.cautions
    )

    above_zero = (
        pl.Series(np.where(oil > 0, oil, np.nan), nan_to_null=True).forward_fill().to_numpy()
    )
    gains = 1000 * above_zero[-1] * np.diff(oil) / above_zero[:-1]
    gains += 100 * stock[-1] * np.diff(stock) / stock[:-1]
    standing = result.portfolios.filter(model="portfolio")["var_money", "es_money"].row(0)
    assert standing == pytest.approx(var_and_es(gains[-250:]))

    desk = Desk(tmp_path, OIL)
    for part in (tape[:289], tape[289:291], tape[291:292], tape[292:]):
        desk.publish(part)
        desk.restart()
    assert (desk.row().var_money, desk.row().es_money) == standing
    desk.send({"symbol": "LATER", "quantities": {"CL": 1000, "AAA": 100}})
    assert desk.row("LATER") == desk.row()


def test_a_price_below_zero_counts_within_the_bar_until_another_follows(tmp_path):
    desk = Desk(tmp_path, OIL)
    desk.publish(TAPE)
    desk.tick(BARS, 10, CL=20)
    alerts = desk.tick(BARS, 11, CL=-37.63)
    assert desk.shown()["pnl_money"] == pytest.approx(1000 * (-37.63 - TAPE["CL"][-1]))
    assert [x.reason for x in desk.rejections] == ["bad_price"]
    assert {x.kind for x in alerts if x.symbol == "CL"} == {"bad_price"}
    desk.tick(BARS, 12, CL=10, AAA=TAPE["AAA"][-1])
    desk.send(*({"symbol": symbol, "close_through": DAYS[BARS]} for symbol in ("CL", "AAA")))
    assert desk.position("CL")["price"] == 10


SPLIT = TAPE.with_columns(AAA=pl.when(ROW >= 300).then(pl.col("AAA") / 10).otherwise("AAA"))


@pytest.mark.parametrize(
    ("rows", "shares"),
    [
        (f"date,symbol,quantity\n{DAYS[0]},AAA,100\n{DAYS[0]},CL,500", 100),
        ("symbol,quantity\nAAA,1000\nCL,500", 100),
        (
            f"date,symbol,quantity\n{DAYS[0]},AAA,70\n{DAYS[0]},CL,500\n{DAYS[300]},AAA,700\n{DAYS[300]},CL,500",
            70,
        ),
    ],
    ids=["dated before", "undated", "dated again on the day"],
)
@pytest.mark.parametrize("at", [DAYS[300], f"{DAYS[299]}T21:00:00Z"], ids=["date", "after a close"])
def test_a_split_changes_no_figure_in_money(tmp_path, rows, shares, at):
    file, splits = positions_file(tmp_path, rows), [f"AAA,{at},10:1"]
    result = tailgauge.replay(SPLIT, positions=file, splits=splits, **SETTINGS)
    unsplit = tailgauge.replay(TAPE, positions={"BOOK": {"AAA": shares, "CL": 500}}, **SETTINGS)
    for column in ("var_money", "return"):
        assert scored(result)[column].to_numpy() == pytest.approx(
            scored(unsplit)[column].to_numpy()
        )
    assert result.positions.filter(position="AAA")["quantity"][0] == pytest.approx(10 * shares)
    told = [x for x in result.cautions if "its quantity of 100 is 1,000" in x]
    assert len(told) == (shares == 100)


def test_a_split_in_the_feed_adjusts_what_was_sent_before_it_and_nothing_after(tmp_path):
    desk = Desk(tmp_path, "symbol,quantity\nAAA,100\n")
    desk.now = desk.partition.view("BOOK").book.figures.positions.sent
    desk.publish(SPLIT[:300])
    desk.send({"symbol": "EARLY", "quantities": {"AAA": 100}})
    desk.send({"symbol": "AAA", "ts": DAYS[300], "split": 10})
    desk.restart()
    desk.send({"symbol": "LATE", "quantities": {"AAA": 1000}})
    desk.tick(300, 0, AAA=SPLIT["AAA"][300])
    for name in ("BOOK", "EARLY", "LATE"):
        assert desk.shown(name)["pnl_money"] == pytest.approx(100 * TAPE["AAA"].diff()[300])
    alerts = desk.publish(SPLIT[300:])
    for name, factor in (("BOOK", 10), ("EARLY", 10), ("LATE", None)):
        held = desk.position("AAA", name)
        assert held["exposure"] == pytest.approx(100 * TAPE["AAA"][-1])
        assert (held["quantity"], held["split_factor"]) == (1000, factor)
    assert sorted(x.symbol for x in alerts if x.kind == "split") == ["BOOK", "EARLY", "LATE"]


def test_a_split_that_is_declared_late_adjusts_quantities_too(tmp_path):
    desk = Desk(tmp_path, f"date,symbol,quantity\n{DAYS[0]},AAA,100\n")
    desk.publish(SPLIT)
    change = {"id": "1", "reason": "missed", "changes": [{"ts": DAYS[300], "split": 10}]}
    desk.send({"symbol": "AAA", "correction": change})
    assert not desk.rejections
    gains = 100 * TAPE["AAA"][-1] * TAPE["AAA"].pct_change().to_numpy()[-250:]
    assert (desk.row().var_money, desk.row().es_money) == pytest.approx(var_and_es(gains))
