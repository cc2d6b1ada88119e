"""The morning run: `tailgauge risk`, and `tailgauge.risk`."""

import zipfile
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import expect

import tailgauge
from tests.support.books import positions_file
from tests.support.desk import BARS, DAYS, FUND, market, revalued, scenarios, var_and_es
from tests.support.prices import closes, write
from tests.support.processes import assert_one_line
from tests.support.processes import tailgauge as command

TAPE = market()
PLAIN = {"model": "portfolio", "level": 0.99}


@pytest.fixture(scope="module")
def fund(tmp_path_factory):
    book = positions_file(tmp_path_factory.mktemp("fund"), FUND)
    return book, tailgauge.risk(TAPE, book, base_currency="USD", horizons=[1, 10])


def test_the_figures_are_those_by_hand_and_those_that_a_replay_ends_with(fund):
    book, report = fund
    var, es = var_and_es(sum(revalued(*scenarios(TAPE)).values()))
    found = report.risk.filter(portfolio="fund", **PLAIN)["horizon", "var_money", "es_money"]
    expected = [(1, var, es), (10, var * np.sqrt(10), es * np.sqrt(10))]
    assert found.to_numpy() == pytest.approx(np.array(expected))
    replayed = tailgauge.replay(TAPE, models=["ewma"], positions=book, base_currency="USD")
    columns = ("as_of", "model", "level", "var", "es", "var_money", "es_money")
    ours = report.risk.filter(horizon=1).select("portfolio", *columns).rows()
    assert sorted(ours) == sorted(replayed.portfolios.select("symbol", *columns).rows())
    assert report.risk["portfolio"].unique(maintain_order=True).to_list() == [
        *("fund", "macro", "stocks", "europe", "us")
    ]


def test_each_kind_of_contribution_sums_to_the_whole(fund):
    report, whose = fund[1], ("portfolio", "model", "level", "horizon")
    sums = report.contributions.group_by(*whose, "by").agg(pl.col("var_money", "es_money").sum())
    both = sums.join(report.risk, on=whose)
    assert set(both.filter(portfolio="fund")["by"]) == {"position", "sub-book", "currency"}
    for name in ("var_money", "es_money"):
        assert both[name].to_numpy() == pytest.approx(both[f"{name}_right"].to_numpy())
    gains = revalued(*scenarios(TAPE))
    is_worst = sum(gains.values()) <= np.quantile(sum(gains.values()), 0.01)
    euros = report.contributions.filter(portfolio="fund", horizon=1, name="EUR", **PLAIN)
    expected = -sum(gains[x] for x in ("SAP", "FDAX", "cash:EUR"))[is_worst].mean()
    assert euros["es_money"].item() == pytest.approx(expected)


@pytest.mark.parametrize("back", [1, 30])
def test_the_change_is_split_into_trades_prices_and_volatility(back):
    old, new, prices = np.array([100, -300]), np.array([250, -100]), TAPE["AAA", "BBB"].to_numpy()
    dates = [DAYS[0]] * 2 + [DAYS[BARS - 1]] * 2
    book = pl.DataFrame({"date": dates, "symbol": ["AAA", "BBB"] * 2, "quantity": [*old, *new]})

    def var(sizes, priced, ending):
        returns = (prices[1:] / prices[:-1] - 1)[ending - 250 : ending]
        return var_and_es(returns @ (sizes * prices[priced]))[0]

    then, now = BARS - 1 - back, BARS - 1
    report = tailgauge.risk(TAPE, book, since=DAYS[then] if back > 1 else None, horizons=[1, 10])
    row = report.change.filter(horizon=1, measure="var_money", **PLAIN).row(0, named=True)
    steps = var(old, then, then), var(old, then, now), var(old, now, now), var(new, now, now)
    assert (row["since"], row["before"]) == (str(DAYS[then]), pytest.approx(steps[0]))
    assert (row["volatility"], row["prices"], row["trades"]) == pytest.approx(tuple(np.diff(steps)))
    change = report.change
    summed = change["trades"] + change["prices"] + change["volatility"]
    assert summed.to_numpy() == pytest.approx((change["after"] - change["before"]).to_numpy())
    earlier = tailgauge.risk(TAPE, book, as_of=DAYS[then], horizons=[1, 10])
    assert change.filter(measure="es_money")["before"].equals(earlier.risk["es_money"])


def test_as_of_sees_nothing_later():
    spread = [{"name": "x", "shocks": {"CL": -0.1}, "spread": True}]
    whole = tailgauge.risk(TAPE, {"AAA": 100}, as_of=DAYS[280], scenarios=spread)
    cut = tailgauge.risk(TAPE[:281], {"AAA": 100}, scenarios=spread)
    for table in ("risk", "contributions", "change", "stress", "stressed_var"):
        assert getattr(whole, table).equals(getattr(cut, table))
    assert any("have no date, and are valued at the prices of" in x for x in whole.cautions)


def test_positions_dated_after_the_last_close_are_todays():
    dates = [DAYS[0], DAYS[BARS + 2], datetime(2999, 1, 1).date()]  # noqa: DTZ001
    book = pl.DataFrame({"date": dates, "symbol": "AAA", "quantity": [100, 200, 900]})
    assert tailgauge.risk(TAPE, book).risk["value"][0] == pytest.approx(200 * TAPE["AAA"][-1])
    with pytest.raises(tailgauge.TailgaugeError, match="dated later"):
        tailgauge.risk(TAPE, book[1:], as_of=DAYS[300])


@pytest.mark.parametrize("positions", [None, {"AAA": 100}])
def test_a_history_that_is_just_long_enough_is_enough(positions):
    report = tailgauge.risk(TAPE["time", "AAA"][:251], positions)
    assert (report.risk["var"] > 0).sum() == len(report.risk) > 0
    assert report.change.is_empty()
    assert "Market risk" in report._repr_html_()
    with pytest.raises(tailgauge.TailgaugeError, match="251"):
        tailgauge.risk(TAPE["time", "AAA"][:250], positions)


def test_with_no_positions_each_symbol_has_the_figures_of_a_replay():
    tape, chosen = TAPE["time", "AAA", "BBB"], {"models": ["auto", "ewma"], "levels": [0.99]}
    limits = [{"symbols": "BBB", "models": "ewma", "level": 0.99, "var": 0.001}]
    report = tailgauge.risk(tape, limits=limits, **chosen)
    for column, table, end in (("after", tape, None), ("before", tape, DAYS[BARS - 2])):
        replayed = tailgauge.replay(table, end=end, **chosen).summary
        ours = report.change.filter(measure="var")["portfolio", "model", column]
        assert sorted(ours.rows()) == sorted(replayed["symbol", "model", "next_var"].rows())
    assert report.limits["portfolio", "within"].rows() == [("BBB", False)]
    assert (report.within_limits, report.contributions.is_empty()) == (False, True)
    assert "BBB" in repr(report)


def test_a_wrong_last_close_marks_the_figures():
    wrong = TAPE.clone()
    wrong[BARS - 1, "AAA"] /= 10
    report = tailgauge.risk(wrong, {"AAA": 100, "BBB": 50})
    assert report.risk["suspect"].all()
    assert any("are suspect, since it holds" in caution for caution in report.cautions)


def test_the_limit_on_a_loss_is_held_to_the_last_bar():
    loss = 100 * abs(change := TAPE["AAA"][-1] - TAPE["AAA"][-2])
    report = tailgauge.risk(
        TAPE, {"AAA": -100 * np.sign(change)}, limits=[{"loss_money": loss / 2}]
    )
    assert report.limits["value", "within"].row(0) == (pytest.approx(loss), False)


def test_the_status_tells_old_prices_from_a_limit(tmp_path):
    ago = (datetime.now(UTC).date() - DAYS[BARS - 1]).days - 1
    recent = TAPE["time", "AAA", "BBB"].with_columns(pl.col("time").dt.offset_by(f"{ago}d"))
    fresh, lagging = write(recent, tmp_path / "a.csv"), recent.clone()
    lagging[[BARS - 3, BARS - 2, BARS - 1], "BBB"] = None
    old = write(lagging, tmp_path / "b.csv")
    (limit := tmp_path / "limit.toml").write_text("[[limits]]\nlevel = 0.99\nvar_money = 1\n")
    book = positions_file(tmp_path, "symbol,quantity\nAAA,100\nBBB,50\n")

    def run(tape, *flags):
        done = command("risk", tape, "--positions", book, "--max-age", "2d", *flags)
        return done.returncode, done.stdout

    status, shown = run(fresh)
    assert (status, "Caution" in shown, len(shown.splitlines()) <= 24) == (0, False, True)
    assert run(fresh, "--config", limit)[0] == 3
    status, shown = run(old, "--config", limit, "--out", tmp_path / "out")
    assert (status, "the last close of BBB" in shown) == (4, True)
    assert "The prices are too old" in (tmp_path / "out" / "risk.html").read_text()


def test_a_calendar_makes_a_weekend_no_age():
    tape, chosen = TAPE["time", "AAA"][:300], {"as_of": "2023-10-29", "max_age": "1d"}
    assert tape["time"][-1].isoweekday() == 5
    assert tailgauge.risk(tape, models=["ewma"], **chosen).is_stale
    assert not tailgauge.risk(
        tape, models=["ewma:warmup=20"], calendars=["XNYS"], **chosen
    ).is_stale


def test_the_files_keep_a_users_text_as_text(tmp_path, browser):
    names = {"AAA": "=1+1", "BBB": "<b>B</b>", "CL": "{=2+2}"}
    given = [{"name": "@<script>alert(1)</script>", "shocks": {"*": -0.9}}]
    tape = (
        TAPE["time", *names]
        .rename(names)
        .unpivot(index="time", variable_name="symbol", value_name="price")
    )
    report = tailgauge.risk(tape, {"+book": dict.fromkeys(names.values(), 1000)}, scenarios=given)
    report.write(tmp_path)
    assert pl.read_csv(tmp_path / "risk.csv").columns[:9] == [
        *("portfolio", "as_of", "model", "level", "horizon", "var", "es", "var_money", "es_money")
    ]
    stress = pl.read_csv(tmp_path / "stress.csv")
    assert stress.columns[:4] == ["portfolio", "scenario", "pnl", "pnl_money"]
    assert stress.row(0)[:2] == ("'+book", "'" + given[0]["name"])
    assert "'=1+1" in pl.read_csv(tmp_path / "stress-positions.csv")["position"]
    sheet = pl.read_excel(tmp_path / "risk.xlsx", sheet_name="stress positions")
    assert set(sheet["position"]) == set(names.values())
    with zipfile.ZipFile(tmp_path / "risk.xlsx") as workbook:
        assert not any(b"<f" in workbook.read(x) for x in workbook.namelist() if "/sheet" in x)
    page = browser.new_page()
    page.goto((tmp_path / "risk.html").as_uri())
    expect(page.get_by_role("rowheader", name="<b>B</b>")).to_be_visible()
    assert page.locator("script, b").count() == 0
    var = report.risk.filter(model="portfolio-auto", level=0.99)["var_money"].item()
    expect(page.locator("#summary")).to_contain_text(f"{var:,.0f}")
    assert "&lt;b&gt;B&lt;/b&gt;" in report.plot("+book").data[0].y


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--as-of", "2001-01-01"), "Choose a later date"),
        (("--as-of", "yesterday"), "Write --as-of as"),
        (("--since", "2030-01-01"), "--since must be before"),
        (("--horizon", "0"), "from 1 to 500"),
        (("--max-age", "3"), "max_age"),
        (("--scenarios", "none.toml"), "Check --scenarios"),
        (("--positions", "risk.csv", "--out", "."), "would replace"),
        (("--positions", "risk.csv", "--model", "gas"), "portfolios have their own"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, flags, words):
    write(TAPE, tmp_path / "prices.csv")
    positions_file(tmp_path, "symbol,quantity\nAAA,100\n", "risk")
    assert_one_line(done := command("risk", "prices.csv", *flags, cwd=tmp_path), words)
    assert done.returncode == 1


def test_a_book_with_no_forecast_does_not_pass_its_limits(tmp_path):
    tape = TAPE.with_columns(pl.when(pl.col("time") > DAYS[200]).then("BBB").alias("BBB"))
    book = positions_file(tmp_path, "portfolio,symbol,quantity\nold,AAA,100\nnew,BBB,100\n")
    (limit := tmp_path / "limit.toml").write_text("[[limits]]\nlevel = 0.99\nvar_money = 1e9\n")
    done = command("risk", write(tape, tmp_path / "p.csv"), "--positions", book, "--config", limit)
    assert (done.returncode, "Every limit holds" in done.stdout) == (5, False)
    assert "There are no figures for 1 series (new)" in done.stdout


def test_weekly_closes_are_not_called_days():
    report = tailgauge.risk(closes("SP500").rename("A").resample("W-FRI").last(), {"A": 10})
    assert ("1 bar of 7d" in repr(report), "worst day" in report.stress["scenario"]) == (
        True,
        False,
    )
    assert any("mostly 7 days apart" in caution for caution in report.cautions)


def test_as_of_takes_no_bar_of_several_days_that_ends_later():
    prices = closes("SP500").rename("A")
    report = tailgauge.risk(prices, {"A": 10}, bar="7d", as_of="2018-02-06")
    assert report.risk["value"][0] == pytest.approx(10 * prices["2018-01-31"])


def test_prices_after_the_last_close_make_no_bar():
    prices = closes("SP500").rename("A")[-300:]
    prices.index += np.timedelta64(17, "h")
    prices[prices.index[-1] + np.timedelta64(6, "h")] = 1.0
    report = tailgauge.risk(prices, {"A": 10}, bar="1d", calendars=["XNYS"])
    assert (report.as_of, report.risk["value"][0]) == ("2018-12-31", 10 * prices.iloc[-2])


def test_a_weekend_of_other_prices_does_not_hide_fridays_loss():
    tape = TAPE["time", "AAA", "BBB"][:302]
    tape[299, "AAA"], tape[[300, 301], "AAA"] = tape[298, "AAA"] - 5, None
    assert tape["time"][-1].isoweekday() == 7
    report = tailgauge.risk(tape, {"AAA": 1000, "BBB": 0}, limits=[{"loss_money": 4000}])
    assert report.limits["value", "within"].row(0) == (pytest.approx(5000), False)


def test_only_the_prices_that_are_in_use_have_an_age():
    ended = TAPE.with_columns(pl.when(pl.col("time") < DAYS[100]).then("BBB").alias("BBB"))
    late = TAPE.with_columns(pl.when(pl.col("time") > DAYS[310]).then("BBB").alias("BBB"))
    for tape, size, is_stale in ((ended, 0, False), (ended, 10, True), (late, 10, True)):
        report = tailgauge.risk(tape, {"AAA": 100, "BBB": size}, as_of=DAYS[300], max_age="2d")
        assert report.is_stale == is_stale


@pytest.mark.parametrize("last", [100, BARS - 2])
def test_only_an_open_position_is_said_to_lack_prices(last):
    ended = TAPE.with_columns(pl.when(pl.col("time") <= DAYS[last]).then("BBB").alias("BBB"))
    for size in (0, 10):
        report = tailgauge.risk(ended, {"AAA": 100, "BBB": size}, as_of=DAYS[BARS - 1])
        said = [x for x in report.cautions if "BBB: no price" in x or "(BBB) at an earlier" in x]
        assert len(said) == bool(size)


def test_horizons_that_count_weekends_for_stocks_get_a_caution():
    tape = TAPE.with_columns(pl.when(pl.col("time").dt.weekday() < 6).then("BBB").alias("BBB"))
    for book, horizon, is_said in (
        ({"AAA": 100, "BBB": 100}, 10, True),
        ({"AAA": 100, "BBB": 100}, 1, False),
        ({"AAA": 100, "CL": 100}, 10, False),
    ):
        cautions = tailgauge.risk(tape, book, horizons=[horizon]).cautions
        assert any("weekend bars, from 1 series (AAA)" in x for x in cautions) == is_said


def test_a_stressed_var_of_hours_is_not_passed_off_as_a_years():
    start = datetime(2023, 1, 2, tzinfo=UTC)
    hours = TAPE.with_columns(time=start + pl.duration(hours=pl.int_range(BARS)))
    for tape, is_said in ((hours, True), (TAPE, False)):
        cautions = tailgauge.risk(tape, {"AAA": 100}).cautions
        assert any("Stressed VaR is that of the worst 250 bars" in x for x in cautions) == is_said


def test_a_batched_model_is_asked_only_for_the_last_two_closes(scripted):
    tape, chosen = TAPE["time", "AAA"], {"models": ["llm:model=m,name=llm"], "levels": [0.9]}
    report = tailgauge.risk(tape, cache="none", horizons=4, **chosen)
    asked = len(scripted.requests)
    replayed = tailgauge.replay(tape, start=DAYS[BARS - 2], cache="none", **chosen)
    assert report.risk["var"].item() == 2 * replayed.summary["next_var"].item()
    assert report.change["before"][0] == 2 * replayed.forecasts["var"][-1]
    assert 0 < asked <= len(scripted.requests) - asked
