"""Profit and loss at the latest prices, its alerts, and limits in money."""

import polars as pl
import pytest

import tailgauge
from streams.core.ingest.ticks import Ticks
from streams.core.messages import Outputs
from streams.core.times import parse_time
from tests.support.books import positions_file
from tests.support.desk import BARS, DAYS, FUND, SETTINGS, Desk, market, revalued

TAPE = market()
LAST = TAPE.drop("time").row(-1, named=True)
SLUMP = LAST | {
    "AAA": LAST["AAA"] * 0.9,
    "SAP": LAST["SAP"] * 0.95,
    "EURUSD": LAST["EURUSD"] * 0.99,
}


def fund(folder, **settings):
    desk = Desk(folder, FUND, base_currency="USD", **settings)
    desk.publish(TAPE)
    return desk


def close(desk, day):
    return desk.send(*({"symbol": symbol, "close_through": DAYS[day]} for symbol in LAST))


def of_fund(alerts, kind):
    return [x for x in alerts if (x.symbol, x.kind) == ("fund", kind)]


def test_profit_and_loss_follows_the_latest_prices_and_starts_again_at_a_close(tmp_path):
    desk = fund(tmp_path)
    assert (desk.shown("fund")["pnl_money"], desk.shown("fund")["var_used"]) == (0, 0)
    desk.tick(BARS, 9, AAA=1000)
    desk.tick(BARS, 10, **SLUMP)
    desk.restart()
    shown, expected = desk.shown("fund"), revalued(LAST, SLUMP)
    assert {x["symbol"]: x["pnl_money"] for x in shown["positions"]} == pytest.approx(expected)
    assert shown["pnl_money"] == pytest.approx(sum(expected.values()))
    var = desk.row("fund", "portfolio-auto").var_money
    assert shown["var_used"] == pytest.approx(-sum(expected.values()) / var)
    close(desk, BARS)
    assert desk.shown("fund")["pnl_money"] == 0


@pytest.mark.parametrize("is_final", [False, True])
@pytest.mark.parametrize(("at_close", "status"), [(SLUMP, "confirmed"), (LAST, "withdrawn")])
def test_a_provisional_breach_speaks_in_money_once_and_is_settled(
    tmp_path, at_close, status, is_final
):
    desk = fund(tmp_path)
    assert not of_fund(desk.tick(BARS, 9, AAA=LAST["AAA"] * 0.999), "breach")
    gains, var = revalued(LAST, SLUMP), desk.row("fund", "portfolio-auto").var_money
    raised, lost = of_fund(desk.tick(BARS, 10, **SLUMP), "breach"), -sum(gains.values())
    assert [x.status for x in raised] == ["provisional"] * 3
    assert raised[-1].message.startswith(
        f"fund is down ${lost:,.0f}, {lost / var:.0%} of its 99% VaR"
    )
    assert f"losses: AAA ${-gains['AAA']:,.0f}, SAP ${-gains['SAP']:,.0f}." in raised[-1].message
    desk.restart(is_final=is_final)
    assert of_fund(desk.partition.firing(), "breach") == raised
    assert not of_fund(desk.tick(BARS, 11, **at_close), "breach")
    settled = of_fund(close(desk, BARS), "breach")
    assert [(x.alarm_id, x.status) for x in settled] == [(x.alarm_id, status) for x in raised]
    assert not of_fund(desk.partition.firing(), "breach")


def test_the_moves_of_later_bars_are_no_breach_of_the_open_one(tmp_path):
    desk = Desk(tmp_path, "symbol,quantity\nAAA,100\nBBB,1\n")
    desk.publish(TAPE)
    for day in range(8):  # The portfolio waits for BBB.
        desk.tick(BARS + day, AAA=LAST["AAA"] * 0.99 ** (day + 1))
    assert desk.shown()["var_used"] > 1
    assert not [x for x in desk.partition.firing() if (x.symbol, x.kind) == ("BOOK", "breach")]


def test_a_close_through_releases_a_tree_from_a_market_that_is_shut(tmp_path):
    desk = fund(tmp_path)
    desk.publish(market(BARS + 1)[-1:].drop("OIL.L"))
    assert desk.shown("fund")["waiting_for"] == ["OIL.L"]
    desk.send({"symbol": "fund", "close_through": DAYS[BARS]})
    assert {desk.shown(name)["as_of"][:10] for name in ("fund", "stocks", "europe")} == {
        str(DAYS[BARS])
    }
    assert desk.position("OIL.L", "fund")["stale"]
    assert not desk.rejections


def test_a_loss_limit_fires_and_resolves_within_the_bar(tmp_path):
    desk = fund(tmp_path, limits=[{"symbols": "fund", "loss_money": 20_000}])
    desk.alerts.clear()
    for hour, loss in enumerate((19_000, 21_000, 25_000, 18_500, 17_000, 30_000)):
        desk.tick(BARS, hour, AAA=LAST["AAA"] - loss / 3500)
        desk.restart()
    told = [(x.status, round(x.value), x.threshold) for x in of_fund(desk.alerts, "limit")]
    assert told == [
        ("firing", 21_000, 20_000),
        ("resolved", 17_000, 20_000),
        ("firing", 30_000, 20_000),
    ]
    assert len({x.id for x in desk.alerts}) == len(desk.alerts)
    (usage,) = desk.shown("fund")["limits"]
    assert (usage.used, usage.headroom, usage.within) == pytest.approx((1.5, -10_000, False))


def test_limits_in_money_are_the_same_live_and_in_a_replay(tmp_path):
    limits = [
        {"symbols": "us", "level": 0.99, "var_money": 15_000, "es_money": 20_000},
        {"symbols": "us", "loss_money": 8_000},
    ]
    desk = fund(tmp_path, limits=limits)
    file = positions_file(tmp_path, FUND)
    result = tailgauge.replay(TAPE, positions=file, base_currency="USD", limits=limits, **SETTINGS)
    live, replayed = (
        {x for x in each if x.kind == "limit"} for each in (desk.alerts, result.alerts)
    )
    assert live == replayed
    assert {x.measure for x in live} == {"var_money", "es_money", "loss_money"}
    losses = -(3000 * TAPE["AAA"].diff() - 5000 * TAPE["BBB"].diff())
    for alert in (x for x in live if x.measure == "loss_money"):
        assert alert.value == pytest.approx(
            losses.filter(TAPE["time"].cast(str) == alert.time[:10]).item()
        )


def test_limits_hold_from_the_first_forecast(tmp_path):
    limits = [
        {"level": 0.99, "var_money": 200, "models": "portfolio-auto"},
        {"level": 0.99, "var": 0.001, "models": "ewma*"},
    ]
    desk, outputs = Desk(tmp_path, None, limits=limits), Outputs()
    times = pl.Series([parse_time(str(day)) for day in TAPE["time"]]).to_numpy()
    desk.partition.warm_up(
        "AAA", [Ticks.of_prices(times, TAPE["AAA"].to_numpy(), close=True)], outputs
    )
    assert [(x.symbol, x.kind, x.status) for x in outputs.alerts] == [("AAA", "limit", "firing")]
    (alert,) = desk.send({"symbol": "BOOK", "quantities": {"AAA": 1000}})
    assert (alert.measure, alert.value) == ("var_money", desk.row(model="portfolio-auto").var_money)
    desk.restart(limits=[*limits, {"level": 0.99, "es_money": 300, "models": "portfolio"}])
    assert [x.measure for x in desk.alerts] == ["var_money", "es_money"]
    assert [x.status for x in desk.send({"symbol": "BOOK", "quantities": {"AAA": 1}})] == [
        "resolved"
    ] * 2


@pytest.mark.parametrize(
    ("limit", "told"),
    [
        ({"var_money": 5}, "no level"),
        ({"loss_money": -5}, "positive sum"),
        ({"level": 0.99, "es_money": 5, "models": "ewma*"}, "is for portfolios"),
        ({"loss_money": "1m"}, "such as 200_000"),
    ],
)
def test_a_limit_that_could_never_fire_is_refused(limit, told):
    with pytest.raises(tailgauge.TailgaugeError, match=told):
        tailgauge.Monitor(limits=[limit], **SETTINGS)
