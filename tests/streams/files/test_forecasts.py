"""Files of forecasts are tested on the right columns, or the doubt is named."""

import numpy as np
import polars as pl
import pytest
from polars import col, lit
from scipy.stats import norm

import tailgauge
from tests.support.processes import in_process
from tests.support.tapes import weekdays

_random = np.random.default_rng(4)
RETURNS = _random.standard_t(4, 400) / 140
VAR = {
    "slow": 0.021 + _random.uniform(0, 0.002, 400),
    "fast": 0.016 + _random.uniform(0, 0.002, 400),
}
BASE = pl.DataFrame({"date": weekdays(400), "return": RETURNS, "var": VAR["slow"]})
SLOW, FAST = (int((-var > RETURNS).sum()) for var in VAR.values())
SLOW_95 = int((-0.6 * VAR["slow"] > RETURNS).sum())
OTHER = pl.Series(VAR["fast"])


def counts(frame, level=0.99, **flags):
    summary = tailgauge.evaluate(frame, level, **flags).summary
    return {(x["model"], x["level"]): x["breaches"] for x in summary.iter_rows(named=True)}


def named(**columns):
    return BASE.with_columns(**columns).drop("var")


@pytest.mark.parametrize(
    "spelling",
    ["{m}_{l}", "VaR_{m}_{l}", "{m} VaR {l}% (USD)", "{m}VaR{l}", "{m}{l}", "var_{t}_{m}"],
)
def test_a_column_for_each_model_and_level_is_compared_in_one_run(spelling):
    columns = {
        spelling.format(m=model, l=level, t=tail): pl.Series(var * factor)
        for model, var in VAR.items()
        for level, tail, factor in ((99, 0.01, 1), (95, 0.05, 0.6))
    }
    assert counts(named(**columns)) == {("slow", 0.99): SLOW, ("fast", 0.99): FAST}
    every = counts(named(**columns), None)
    assert (len(every), every["slow", 0.95]) == (4, SLOW_95)
    with pytest.raises(tailgauge.TailgaugeError, match="named as at another level"):
        counts(named(**columns), var_column=list(columns)[1])


def test_each_model_has_its_own_es_and_models_with_no_level_can_be_listed():
    wide = named(
        slow_var=col("var"), fast_var=OTHER, slow_es=1.3 * col("var"), fast_cvar=1.2 * OTHER
    )
    found = tailgauge.evaluate(wide.with_columns(slow_var_breach=0), 0.99).forecasts
    ratios = found.group_by("model").agg((col("es") / col("var")).mean())
    assert dict(ratios.rows()) == pytest.approx({"slow": 1.3, "fast": 1.2})
    bare = named(Normal=col("var"), EWMA=OTHER)
    assert counts(bare, var_column="Normal,EWMA") == {("Normal", 0.99): SLOW, ("EWMA", 0.99): FAST}
    with_commas = bare.rename({"Normal": "GARCH(1,1)"})
    assert list(counts(with_commas, var_column="GARCH(1,1),EWMA").values()) == [SLOW, FAST]
    assert "Not tested: 'fast_var'" in repr(
        tailgauge.evaluate(BASE.with_columns(fast_var=OTHER), 0.99)
    )


def at_two_levels(name, deep, shallow):
    other = BASE.with_columns(col("var") * 0.6, lit(shallow).alias(name))
    return BASE.with_columns(lit(deep).alias(name)).vstack(other)


@pytest.mark.parametrize(
    "frame",
    [
        at_two_levels("alpha", 0.01, 0.05),
        at_two_levels("alpha", 0.99, 0.95),
        at_two_levels("Alpha (%)", 1, 5),
        at_two_levels("quantile", "1%", "5%"),
        at_two_levels("Confidence Level", "99%", "95%"),
        named(**{"alpha(1%)": -col("var"), "alpha(5%)": -0.6 * col("var")}).rename(
            {"return": "realized"}
        ),
        named(**{"1d VaR 99% (USD)": 1e6 * col("var"), "10d VaR 99% (USD)": 3e6 * col("var")})
        .with_columns(col("return") * 1e6)
        .rename({"return": "Daily P&L (USD)", "date": "COB Date"}),
        named(**{"alpha.1..": -col("var"), "alpha.5..": -0.6 * col("var")}),
        named(**{"1-day VaR 99% (£'000)": col("var"), "10-day VaR 99% (£'000)": 3 * col("var")}),
        named(**{"HS VaR 1d 99%": col("var"), "HS VaR 10d 99%": 3 * col("var")}),
        named(garch_var_1=col("var"), garch_var_5=0.6 * col("var")),
        BASE.with_columns(var=0.5 * col("var"), **{"Prior Day VaR": col("var")}),
        BASE.with_columns(var=0.5 * col("var"), **{"VaR (T-1)": col("var")}),
        named(**{"VaR 99% EWMA 0.95": col("var")}),
        named(**{"VaR ($000)": col("var")}),
        BASE.with_columns(col("return") * 100, var=col("var") * 500, PnL=col("return") * 500),
        BASE.with_columns(
            log_return=col("return").log1p(), benchmark_return=col("return").reverse()
        ),
        BASE.with_columns(alpha=pl.Series(VAR["fast"]), cumulative_pnl=col("return").cum_sum()),
    ],
)
def test_other_layouts_give_the_same_breaches(frame):
    assert list(counts(frame).values()) == [SLOW]


@pytest.mark.parametrize(
    ("frame", "says", "remedy"),
    [
        (BASE.with_columns(alpha=0.05), "no row is at level 0.99", {"level_column": "none"}),
        (BASE.rename({"var": "HS VaR 98%"}), "no one column is plainly at --level", None),
        (BASE.with_columns(p=0.05), "no row is at level 0.99", {"level_column": "none"}),
        (BASE.with_columns(model=lit("HS95")), "states another level", {"level_column": "none"}),
        (pl.concat(BASE.with_columns(leg=lit(x)) for x in "ab"), "perhaps 'leg'", None),
        (BASE.with_columns(holding_period=10), "a horizon of several bars", None),
        (BASE.with_columns(pnl_ccy=lit("EUR"), var_ccy=lit("USD")), "not the currency in", None),
        (BASE.with_columns(col("return") + 1), "only large gains", None),
        (BASE.with_columns(hypothetical=-col("return")), "opposite signs", None),
        (BASE.with_columns(x=95), "'x' has 95, which looks like another", {"level_column": "none"}),
        (
            BASE.with_columns(level=0.99).rename({"var": "VaR95"}),
            "no one column is plainly at --level",
            None,
        ),
        (at_two_levels("level", 99, 95).rename({"var": "VaR99"}), "contradicts the header", None),
        (
            BASE.with_columns(net_pnl=col("return") - 0.003),
            "could each be",
            {"return_column": "return"},
        ),
        (
            BASE.with_columns(desk_b=col("return") * 1.5),
            "could each be",
            {"return_column": "return"},
        ),
        (
            BASE.rename({"return": "PnL (EUR)", "var": "VaR ($)"}),
            "in EUR and USD",
            {"var_scale": 1},
        ),
    ],
)
def test_a_column_that_could_change_the_answer_is_asked_about(frame, says, remedy):
    with pytest.raises(tailgauge.TailgaugeError, match=says):
        counts(frame)
    assert remedy is None or list(counts(frame, **remedy).values()) == [SLOW]


@pytest.mark.parametrize(
    "names",
    [
        ("Actual P&L", "Hypothetical P&L"),
        ("APL", "HPL"),
        ("PnL", "Clean PnL"),
        ("PnL", "Theoretical PnL"),
        ("Actual change", "Hypothetical change"),
    ],
)
def test_actual_and_hypothetical_are_both_tested_and_the_worse_counts(names):
    both = BASE.select(
        "date",
        "var",
        **dict(zip(names, (col("return") + 0.004, col("return") - 0.004), strict=True)),
    )
    result = tailgauge.evaluate(both.with_columns(RTPL=col(names[1]) * 1.2), 0.99)
    actual, hypothetical = (int((RETURNS + x < -VAR["slow"]).sum()) for x in (0.004, -0.004))
    assert result.summary["symbol", "breaches"].rows() == [
        ("frame", actual),
        ("frame (hypothetical)", hypothetical),
    ]
    light = result.summary["traffic_light"][1]
    assert light != "green"
    assert (
        f"and {hypothetical} by hypothetical. The worse counts, so its traffic light is {light}"
        in repr(result)
    )
    assert list(counts(both, hypothetical_column="none").values()) == [actual]


def test_leading_zeros_are_no_forecast_and_later_ones_are_named():
    row = pl.int_range(pl.len())
    zeroed = BASE.with_columns(var=pl.when((row < 30) | (row == 99)).then(0).otherwise("var"))
    result = tailgauge.evaluate(zeroed.reverse(), 0.99)
    assert result.summary["observations"].item() == 370
    assert "30 are zeros before the first VaR" in result.readings[0]
    assert "1 later VaRs are zero" in result.cautions[0]


def test_names_that_look_the_same_are_one_unless_their_bars_overlap():
    names = pl.Series(["Desk A", "desk\u00a0a"] * 200)
    assert counts(BASE.with_columns(model=names)) == {("Desk A", 0.99): SLOW}
    both = pl.concat(BASE.with_columns(model=lit(name)) for name in ("GARCH", "garch"))
    assert "kept apart: 'GARCH' and 'garch'" in tailgauge.evaluate(both, 0.99).cautions[0]


@pytest.mark.parametrize(
    ("bars", "breaches", "warns"),
    [(100, 4, False), (100, 5, True), (399, 0, False), (400, 0, True), (400, 1, False)],
)
def test_four_times_too_many_or_too_few_breaches_get_a_caution(bars, breaches, warns):
    returns = np.where(np.arange(bars) < breaches, -0.03, np.resize([0.01, -0.01], bars))
    result = tailgauge.evaluate(pl.DataFrame({"return": returns, "var": 0.02}), 0.99)
    assert any("Check the level" in caution for caution in result.cautions) == warns


def test_returns_can_be_in_another_file(tmp_path):
    forecasts, returns = tmp_path / "var.csv", tmp_path / "pnl.csv"
    BASE["date", "var"][5:].write_csv(forecasts)
    german = BASE.select(Datum=col("date").dt.strftime("%d.%m.%Y"), Rendite="return").reverse()
    german.write_csv(returns, separator=";", decimal_comma=True)
    shown = " ".join(in_process("evaluate", forecasts, "--returns", returns, "--level", 99).split())
    assert "from pnl.csv, matched by time, of which 5 have no forecast" in shown
    scored = tailgauge.evaluate(forecasts, 0.99, returns=returns).forecasts
    assert scored["return"].to_list() == RETURNS[5:].tolist()

    long = pl.concat(BASE.select("date", "var", symbol=lit(name)) for name in "AB")
    wide = BASE.select("date", B=-col("return"), A="return")
    for given in (wide, wide.unpivot(index="date", variable_name="ticker", value_name="ret")):
        scored = tailgauge.evaluate(long, 0.99, returns=given).forecasts
        assert scored["return"].to_list() == [*RETURNS, *-RETURNS]
    series = BASE.to_pandas().set_index("date")["return"].rename(None)
    assert list(counts(BASE["date", "var"], returns=series).values()) == [SLOW]
    for given, says in (
        (BASE["date", "return"], "several symbols"),
        (BASE.select("date", close=col("return").cum_sum().exp()), "plainly the return"),
        (wide.with_columns(col("date") - pl.duration(days=9000)), "none of its times"),
    ):
        with pytest.raises(tailgauge.TailgaugeError, match=says):
            tailgauge.evaluate(long, 0.99, returns=given)


def test_a_level_in_the_title_must_be_the_one_asked_for(tmp_path):
    (file := tmp_path / "f.csv").write_text("1-day 95% VaR backtest\n\n" + BASE.write_csv())
    with pytest.raises(tailgauge.TailgaugeError, match="95% VaR backtest' states another level"):
        counts(file)
    assert list(counts(file, 0.95).values()) == [SLOW]


@pytest.mark.parametrize(
    ("header", "level"),
    [("alpha(3%)", 0.975), ("alpha(2%)", 0.975), ("alpha(3%)", 0.97), ("alpha(0%)", 0.995)],
)
def test_a_level_that_rugarch_has_rounded_is_asked_for(header, level):
    frame = named(**{header: -col("var"), "alpha(1%)": -OTHER})
    with pytest.raises(tailgauge.TailgaugeError, match="Pass each as --level"):
        counts(frame, None)
    assert counts(frame, [level, 0.99]) == {("VaR", level): SLOW, ("VaR", 0.99): FAST}
    with pytest.raises(tailgauge.TailgaugeError, match="no one column is plainly at --level"):
        counts(frame, 0.95)


@pytest.mark.parametrize(("es_level", "warns"), [(0.975, True), (0.99, False)])
def test_an_es_that_seems_to_be_at_a_lower_level_gets_a_caution(es_level, warns):
    ratio = norm.expect(lb=norm.ppf(es_level), conditional=True) / norm.ppf(0.99)
    cautions = tailgauge.evaluate(BASE.with_columns(es=ratio * col("var")), 0.99).cautions
    assert any("1.00 times, where normal returns give 1.15" in x for x in cautions) == warns
    assert any("too near its VaR" in x for x in cautions) == warns


def test_both_files_may_have_a_column_for_each_desk():
    forecasts = BASE.select("date", Rates="var", FX=OTHER)
    outcomes = BASE.select("date", FX=-col("return"), rates="return", Credit=2 * col("return"))
    found = tailgauge.evaluate(forecasts, 0.99, returns=outcomes).summary["symbol", "breaches"]
    assert dict(found.rows()) == {"Rates": SLOW, "FX": (VAR["fast"] < RETURNS).sum()}


def test_a_spreadsheets_days_with_no_header_are_the_time(tmp_path):
    serial = BASE.with_columns(col("date").cast(pl.Int64) + 25569).reverse()
    (file := tmp_path / "f.csv").write_text(serial.write_csv().removeprefix("date"))
    scored = tailgauge.evaluate(file, 0.99).forecasts
    assert scored["time", "return"].rows() == BASE["date", "return"].rows()


def test_rs_write_table_is_read(tmp_path):
    rows = (f'"{date:%F}" {-var} {gain}\n' for date, gain, var in BASE.rows())
    (file := tmp_path / "f.txt").write_text('"alpha(1%)" "realized"\n' + "".join(rows))
    assert list(counts(file).values()) == [SLOW]


def test_desks_side_by_side_are_each_tested_on_their_own_profit_and_loss():
    columns = {"Rates P&L": RETURNS, "Rates VaR": VAR["slow"], "FX P&L": -2 * RETURNS}
    desks = pl.DataFrame({"date": BASE["date"], **columns, "FX VaR": 2 * VAR["fast"]})
    result, gains = tailgauge.evaluate(desks, 0.99), VAR["fast"] < RETURNS
    assert dict(result.summary["symbol", "breaches"].rows()) == {"Rates": SLOW, "FX": gains.sum()}
    recent = {"Rates": (-VAR["slow"] > RETURNS)[-250:].sum(), "FX": gains[-250:].sum()}
    assert dict(result.basel["symbol", "exceptions"].rows()) == recent
    assert list(counts(desks, return_column="Rates P&L").values()) == [SLOW]
    models = BASE.select("date", a_ret="return", a_var="var", b_ret="return", b_var=OTHER)
    assert counts(models) == {("a", 0.99): SLOW, ("b", 0.99): FAST}


def test_weekends_with_a_profit_and_loss_of_zero_are_no_days():
    every_day = BASE.upsample("date", every="1d")
    ledger = every_day.with_columns(col("return").fill_null(0), col("var").forward_fill())
    result = tailgauge.evaluate(ledger, 0.99)
    assert result.summary["observations", "breaches"].row(0) == (400, SLOW)
    assert f"{len(ledger) - 400} are on days of the week that never" in result.readings[0]


def test_another_table_on_the_sheet_is_not_skipped_in_silence(tmp_path):
    (file := tmp_path / "f.csv").write_text("Position,1000000\nWindow,250\n\n" + BASE.write_csv())
    assert "Rows with figures were not read: 2" in tailgauge.evaluate(file, 0.99).cautions[0]


def test_a_second_file_keeps_the_hypothetical_of_the_first_and_must_be_of_its_desk():
    own = BASE.select("date", "var", desk=lit("Rates"), hypothetical=col("return") - 0.004)
    found = tailgauge.evaluate(own, 0.99, returns=BASE["date", "return"]).summary["breaches"]
    assert found.to_list() == [SLOW, int((-VAR["slow"] > RETURNS - 0.004).sum())]
    with pytest.raises(tailgauge.TailgaugeError, match="none of its desks"):
        counts(own, returns=BASE.select("date", "return", desk=lit("FX")))
