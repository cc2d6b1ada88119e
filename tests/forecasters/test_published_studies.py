"""Rows of published tables that can be had again from the authors' data."""

import polars as pl
import pytest

import tailgauge
from backtest.scores import fz0
from forecasters.registry import parse_model


@pytest.mark.parametrize(
    ("model", "at_95", "at_97_5"),
    [
        ("gas:window={},refit=0", 0.853, 1.032),
        ("historical:window=125", 0.914, 1.119),
        ("historical:window=250", 0.959, 1.164),
        ("historical:window=500", 1.023, 1.245),
        ("garch:window={},refit=0,mean=arma", 0.876, 1.089),
        ("garch:window={},refit=0,mean=arma,dist=skewt", 0.866, 1.043),
        ("garch:window={},refit=0,mean=arma,dist=edf", 0.862, 1.028),
    ],
)
def test_out_of_sample_loss_is_that_of_patton_ziegel_and_chen(
    reference_data, model, at_95, at_97_5
):
    frame = pl.read_csv(reference_data / "reference" / "pzc_sp500_returns_1990_2016_rebuilt.csv")
    returns, nineties = frame["return_pct"].to_numpy(), (frame["date"] < "2000").sum()
    ahead, losses = slice(nineties - 1, -1), []
    for level in (0.95, 0.975):
        var, es = parse_model(model.format(nineties)).build([level]).update(returns)
        losses.append(fz0(returns[nineties:], var[ahead, 0], es[ahead, 0], 1 - level).mean())
    assert losses == pytest.approx([at_95, at_97_5], abs=0.015)


@pytest.mark.parametrize(
    ("index", "breaches", "days", "kupiec_p", "z2"),
    [
        ("cact", 9, 550, 0.170, 0.054),
        ("djci", 11, 535, 0.032, 0.037),
        ("ftse", 11, 537, 0.032, -0.169),
        ("cbu", 7, 537, 0.499, 0.369),
        ("SP500", 6, 535, 0.782, 0.485),
        ("stoxx", 10, 551, 0.084, 0.013),
        ("SPGTCLTR", 9, 559, 0.183, 0.152),
        ("gdaxi", 10, 548, 0.082, 0.076),
    ],
)
def test_ewma_reproduces_row_ewma_n_80_of_pele(reference_data, index, breaches, days, kupiec_p, z2):
    sheet = pl.read_excel(reference_data / "reference" / "llm-var-indices" / f"{index}.xlsx")
    prices = sheet.drop_nulls().select(date=pl.nth(0), price=pl.nth(1))
    options = {"levels": [0.99, 0.975], "z2_breach_level": 0.99}
    result = tailgauge.replay(prices, models=["ewma:decay=0.95,warmup=79"], **options)
    at_99, at_97_5 = result.summary.rows(named=True)
    assert (at_99["breaches"], at_99["observations"]) == (breaches, days)
    assert at_99["kupiec_p"] == pytest.approx(kupiec_p, abs=0.001)
    assert at_97_5["z2_pele"] == pytest.approx(z2, abs=0.015)
    assert at_97_5["z2"] < at_97_5["z2_pele"]
