"""Currencies, cash and futures, against a full revaluation in numpy."""

import numpy as np
import polars as pl
import pytest

import tailgauge
from tests.support.books import positions_file
from tests.support.desk import FUND, SETTINGS, Desk, market, revalued, scenarios, var_and_es

TAPE = market()


def replayed(folder, text, tape=TAPE, **settings):
    return tailgauge.replay(tape, positions=positions_file(folder, text), **SETTINGS | settings)


def plain(result, name="BOOK"):
    return result.portfolios.filter(symbol=name, model="portfolio").row(0, named=True)


def test_a_fund_in_three_currencies_is_revalued_in_full(tmp_path):
    result = replayed(tmp_path, FUND, base_currency="USD")
    last, moved = scenarios(TAPE)
    gains = sum(revalued(last, moved).values())
    row = plain(result, "fund")
    assert (row["var_money"], row["es_money"]) == pytest.approx(var_and_es(gains), rel=1e-10)

    worst = gains <= np.quantile(gains, 0.01)
    parts = result.positions.filter(symbol="fund", model="portfolio")
    parts = dict(parts["position", "contribution_money"].rows())
    euros = (2000 * last["SAP"] - 90000) * (moved["EURUSD"] - last["EURUSD"])  # None on the future.
    assert parts["FX:EUR"] == pytest.approx(-euros[worst].mean())
    assert (parts["cash:EUR"], sum(parts.values())) == pytest.approx((0, row["es_money"]))

    prices = {name: TAPE[name].to_numpy() for name in TAPE.columns[1:]}
    then, now = ({k: x[part] for k, x in prices.items()} for part in (slice(-1), slice(1, None)))
    scored = result.forecasts.filter(symbol="fund", model="portfolio")
    in_money = scored["return"] * scored["var_money"] / scored["var"]
    assert in_money.to_numpy() == pytest.approx(sum(revalued(then, now).values())[250:])


@pytest.mark.parametrize(
    "rates",
    [
        {"EUR/JPY": pl.col("EURUSD") * pl.col("USDJPY")},
        {"JPYEUR=X": 1 / (pl.col("EURUSD") * pl.col("USDJPY"))},
        {"EURUSD=X": pl.col("EURUSD"), "JPY=X": pl.col("USDJPY")},
        {
            "EURGBP": pl.col("EURUSD") / pl.col("GBPUSD"),
            "GBPJPY": pl.col("GBPUSD") * pl.col("USDJPY"),
        },
    ],
    ids=["direct", "inverted", "crossed", "crossed by pounds"],
)
def test_a_rate_is_used_however_it_is_quoted(tmp_path, rates):
    tape = TAPE.select("time", "SAP", **rates)
    result = replayed(tmp_path, "symbol,quantity,currency\nSAP,10,EUR\n", tape, base_currency="jpy")
    value = (10 * TAPE["SAP"] * TAPE["EURUSD"] * TAPE["USDJPY"]).to_numpy()
    gains = value[-1] * (value[1:] / value[:-1] - 1)[-250:]
    assert plain(result)["var_money"] == pytest.approx(var_and_es(gains)[0])


def test_pence_need_no_base_currency(tmp_path):
    result = replayed(tmp_path, "symbol,quantity,currency\nOIL.L,400,GBp\nAAA,500,GBP\n")
    last, moved = scenarios(TAPE)
    gains = 4 * (moved["OIL.L"] - last["OIL.L"]) + 500 * (moved["AAA"] - last["AAA"])
    assert plain(result)["var_money"] == pytest.approx(var_and_es(gains)[0])


def test_a_rate_that_trades_while_the_market_is_shut_adds_no_bar(tmp_path):
    is_open = pl.col("time").dt.weekday() < 6
    tape = market(400).select("time", "EURUSD", SAP=pl.when(is_open).then("SAP"))
    result = replayed(tmp_path, "symbol,quantity,currency\nSAP,10,EUR\n", tape, base_currency="USD")
    value = tape.filter(is_open).select(10 * pl.col("SAP") * pl.col("EURUSD")).to_numpy()[:, 0]
    gains = value[-1] * (value[1:] / value[:-1] - 1)[-250:]
    assert plain(result)["var_money"] == pytest.approx(var_and_es(gains)[0])


def test_foreign_cash_alone_has_its_currencys_risk(tmp_path):
    result = replayed(tmp_path, "symbol,quantity\nEUR,1000\nUSD cash,5\n", base_currency="USD")
    last, moved = scenarios(TAPE)
    expected = var_and_es(1000 * (moved["EURUSD"] - last["EURUSD"]))[0]
    assert plain(result)["var_money"] == pytest.approx(expected)


def test_a_share_named_cash_stays_a_share(tmp_path):
    result = replayed(tmp_path, "symbol,quantity\nCASH,10\n", TAPE.rename({"AAA": "CASH"}))
    assert plain(result)["value"] == pytest.approx(10 * TAPE["AAA"][-1])


@pytest.mark.parametrize(
    ("rows", "base", "told"),
    [
        ("quantity,currency\nSAP,1,CHF", "USD", "no rate from CHF to USD.*CHFUSD or USDCHF"),
        ("quantity,currency\nSAP,1,EUR\nAAA,1,USD", None, "EUR and USD.*--base-currency"),
        ("quantity,currency\nSAP,1,EUR\nSAP,1,USD", "USD", "SAP give it different currencies"),
        ("value,currency\nSAP,1,EUR", "USD", "which currency its values are in"),
        ("quantity\nCASH,1", "USD", "only cash"),
        ("quantity,type\nAAA,1,stock\nBBB,1,Put", None, "BBB is of the type 'Put'.*delta"),
        ("quantity,asset category\nBBB,1,Equity and Index Options", None, "BBB is of the type"),
        ("quantity,strike\nAAA,1,0\nBBB,1,165", None, "BBB is an option"),
        ("quantity\nAAA   240119C00150000,1", None, "240119C00150000 is an option"),
        ("quantity\nA,1\nB,1\nAAA 01/19/2024 150.00 P,1", None, "150.00 P is an option"),
        ("quantity\nBTC-29MAR24-60000-C,1", None, "60000-C is an option"),
    ],
)
def test_what_cannot_be_valued_is_refused_by_name(tmp_path, rows, base, told):
    with pytest.raises(tailgauge.TailgaugeError, match=told):
        replayed(tmp_path, f"symbol,{rows}\n", base_currency=base)


def test_positions_that_are_sent_keep_the_currencies_that_they_had(tmp_path):
    desk = Desk(tmp_path, None, base_currency="USD")
    desk.publish(TAPE)
    terms = {"currencies": {"SAP": "EUR", "FDAX": "EUR"}, "multipliers": {"FDAX": 25}}
    desk.send({"symbol": "BOOK", "quantities": {"SAP": 1, "FDAX": 2}, "cash": {"GBP": 9}, **terms})
    assert (desk.position("FDAX")["contracts"], desk.position("FDAX")["quantity"]) == (2, 50)
    desk.restart()
    desk.send({"symbol": "BOOK", "quantities": {"SAP": 10}})
    expected = 10 * TAPE["SAP"][-1] * TAPE["EURUSD"][-1]
    assert desk.position("SAP")["exposure"] == pytest.approx(expected)
    desk.send({"symbol": "BOOK", "quantities": {"SAP": 1}, "currencies": {"SAP": "NOK"}})
    assert ["no rate from NOK to USD" in x.message for x in desk.rejections] == [True]


def test_a_proxy_stands_in_until_the_first_price(tmp_path):
    tape = TAPE.with_columns(NEW=pl.when(pl.int_range(pl.len()) >= 300).then("BBB"))
    result = replayed(tmp_path, "symbol,quantity,proxy\nNEW,100,AAA\n", tape)
    own, proxy = (TAPE[name].pct_change().to_numpy() for name in ("BBB", "AAA"))
    gains = 100 * TAPE["BBB"][-1] * np.append(proxy[:301], own[301:])[-250:]
    assert plain(result)["var_money"] == pytest.approx(var_and_es(gains)[0])
    assert result.positions["history"].unique().to_list() == [250]


def test_a_rate_that_joins_the_settings_leaves_sent_positions_alone(tmp_path):
    tape = TAPE.with_columns(EURGBP=pl.col("EURUSD") / pl.col("GBPUSD"))
    rows = "symbol,quantity,currency\nOIL.L,1,GBp\n"
    desk = Desk(tmp_path, rows, base_currency="USD", rates=["EURUSD", "EURGBP"])
    desk.publish(tape)
    desk.send({"symbol": "BOOK", "quantities": {"OIL.L": 500}})
    desk.restart(rates=["EURUSD", "EURGBP", "GBPUSD"])
    assert desk.position("OIL.L")["exposure"] == pytest.approx(
        5 * TAPE["OIL.L"][-1] * TAPE["GBPUSD"][-1]
    )


def test_a_position_that_is_bought_back_has_its_currency_and_a_zero_rate_is_passed_over(tmp_path):
    desk = Desk(tmp_path, None, base_currency="USD")
    desk.publish(TAPE)
    desk.send({"symbol": "BOOK", "quantities": {"SAP": 1}, "currencies": {"SAP": "EUR"}})
    desk.send({"symbol": "BOOK", "quantities": {"AAA": 1}})
    desk.send({"symbol": "BOOK", "quantities": {"SAP": 10}, "multipliers": {"SAP": 1}})
    desk.tick(len(TAPE), 9, EURUSD=TAPE["EURUSD"][-1] - 0.03)
    desk.tick(len(TAPE), 10, EURUSD=0)
    assert desk.shown()["pnl_money"] == pytest.approx(-0.3 * TAPE["SAP"][-1])


def test_only_the_lots_that_are_futures_lack_currency_risk(tmp_path):
    rows = "portfolio,parent,symbol,quantity,currency,multiplier\na,top,SAP,900,EUR,\n"
    result = replayed(tmp_path, rows + "b,top,SAP,-1,EUR,100\n", base_currency="USD")
    exposure = result.positions.filter(symbol="top", position="FX:EUR")["exposure"][0]
    assert exposure == pytest.approx(900 * TAPE["SAP"][-1] * TAPE["EURUSD"][-1])


@pytest.mark.parametrize("kind", ["Currency", "Cash"])
def test_a_symbol_with_prices_is_no_cash_whatever_its_asset_class(tmp_path, kind):
    result = replayed(tmp_path, f"symbol,quantity,asset class\nEURUSD,1000,{kind}\n")
    assert plain(result)["value"] == pytest.approx(1000 * TAPE["EURUSD"][-1])
