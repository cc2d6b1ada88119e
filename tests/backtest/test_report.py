"""report.html in a real browser, with the network off."""

import hashlib
import html
import io
from datetime import date

import numpy as np
import polars as pl
import pypdf
import pytest
from numpy.testing import assert_allclose

import tailgauge
from backtest.report import curves
from tests.support.prices import daily_tape, tick_tape, write

READY = '#series[aria-busy="false"]'


@pytest.fixture
def opened(browser, tmp_path):
    """Writes a result, and opens its report. The page may log no error and fetch nothing."""
    page, faults = browser.new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda request: request.url[:4] == "http" and faults.append(request.url))

    def open_report(result):
        result.write(tmp_path / "out")
        page.goto((tmp_path / "out" / "report.html").as_uri(), timeout=120_000)
        page.wait_for_selector(READY, timeout=120_000)
        return page

    yield open_report
    assert faults == []


def traces(page):
    page.wait_for_selector(READY)
    drawn = page.evaluate("chart.data.map(({name, x, y, z}) => ({name, x, y, z}))")
    return {trace["name"] or "lights": trace for trace in drawn}


def row_of(page, table, label):
    return page.locator(
        f"{table} tr:visible", has=page.get_by_text(label, exact=True)
    ).first.inner_text()


def test_it_opens_with_the_verdict_and_draws_the_forecasts_that_were_scored(opened):
    result = tailgauge.replay(daily_tape(), models=["ewma", "gas"])
    page = opened(result)
    assert page.locator("h2:visible").all_inner_texts()[:4] == [
        "Verdict",
        "The regulator's backtest",
        "League table at 99%",
        "Across assets at 99%",
    ]
    assert (
        page.locator(".conclusions li, #drift").all_inner_texts() == repr(result).splitlines()[1:]
    )

    page.select_option("#symbol", "WTI")
    page.select_option("#model", "gas")
    page.get_by_role("button", name="95%").click()
    drawn, rows = traces(page), result.forecasts.filter(symbol="WTI", model="gas", level=0.95)
    days, scored = rows["time"].cast(pl.String), slice(-len(rows), None)
    assert drawn["VaR"]["x"][scored] == days.to_list()
    assert set(drawn["VaR"]["y"][: -len(rows)]) == {None}
    assert_allclose(drawn["VaR"]["y"][scored], -rows["var"], rtol=0.0021)
    assert_allclose(drawn["ES"]["y"][scored], -rows["es"], rtol=0.0021)
    assert_allclose(drawn["return"]["y"][scored], rows["return"], rtol=0.0021, atol=5e-6)
    assert drawn["breach"]["x"] == days.filter(rows["breach"]).to_list()
    assert page.inner_text("#thinned") == ""

    summary = result.summary.filter(symbol="WTI", level=0.95)
    assert (
        row_of(page, "#tests", "Breaches").split()[1::3] == summary["breaches"].cast(str).to_list()
    )
    assert "there is no forecast distribution" in row_of(page, "#tests", "Z3")
    shared = tailgauge.replay(daily_tape(), models=["ewma"], levels=[0.95], start=date(2008, 1, 3))
    assert (
        row_of(page, "#assets", "ewma").split()[1]
        == f"{(shared.summary['kupiec_p'] >= 0.05).sum()}/3"
    )


def test_the_strips_are_basels_zones_of_the_last_250_bars(opened):
    result = tailgauge.replay(daily_tape().filter(symbol="SP500"), models=["ewma", "historical"])
    lights = traces(opened(result))["lights"]["z"][1]
    breach = result.forecasts.filter(model="historical", level=0.99)["breach"].cast(pl.Int64)
    counts = breach.rolling_sum(250).drop_nulls().to_numpy()
    assert lights[-len(counts) :] == (1 + (counts >= 5) + (counts >= 10)).tolist()
    assert {2, 3} <= set(lights)


@pytest.fixture(scope="module")
def two_models():
    return tailgauge.replay(daily_tape(), models=["ewma", "historical"], levels=[0.99, 0.95])


def test_the_address_keeps_the_series_the_model_and_the_level(opened, two_models):
    page = opened(two_models)
    page.select_option("#symbol", "WTI")
    page.select_option("#model", "historical")
    page.get_by_role("button", name="95%").click()
    page.get_by_role("link", name="Method").click()
    page.select_option("#symbol", "SP500")
    rows = two_models.exceptions.filter(symbol="WTI", model="historical", level=0.95)
    for step in (page.go_back, page.reload):
        step()
        page.wait_for_selector("#shown:text-is(': WTI, historical at 95%')")
        assert traces(page)["breach"]["x"] == rows["time"].cast(str).to_list()
        assert page.input_value("#symbol") == "WTI"
    page.goto(page.url.replace("WTI", "GONE"))
    assert "no series GONE" in page.inner_text("#unknown")


def test_each_breach_has_its_own_hover_and_its_row_and_each_quarter_its_zone(opened, two_models):
    page = opened(two_models)
    page.select_option("#symbol", "WTI")
    page.select_option("#model", "historical")
    page.wait_for_selector("#shown:text-is(': WTI, historical at 99%')")
    traces(page)
    rows = two_models.forecasts.filter(symbol="WTI", model="historical", level=0.99)
    breaches = rows.filter("breach")["time", "return", "var"].rows()
    listed = [x.split() for x in page.locator("#breaches tbody tr").all_inner_texts()]
    assert listed[::-1] == [
        [str(day), *(f"{x:.2%}" for x in (-change, var, -change - var))]
        for day, change, var in breaches
    ]
    day, change, var = min(breaches, key=lambda x: x[1])
    point = page.locator("#chart .scatterlayer .point").nth(breaches.index((day, change, var)))
    point.scroll_into_view_if_needed()
    point.hover(force=True)
    assert f"{day}loss {-change:.2%}VaR {var:.2%}" in page.text_content("#chart .hovertext")
    count = rows.filter(pl.col("time") <= date(2008, 12, 31))["breach"][-250:].sum()
    assert (count >= 10, row_of(page, "#quarters", "2008").split()[-2:]) == (
        True,
        ["red,", str(count)],
    )


def test_every_model_reaches_the_printed_page(opened):
    names = [f"Filtered_Historical_Simulation_{i:02}" for i in range(14)]
    returns = np.random.default_rng(0).normal(0, 0.01, 400)
    columns = {f"{x} VaR": 0.02 + i / 1000 for i, x in enumerate(names)}
    result = tailgauge.evaluate(pl.DataFrame({"return": returns} | columns), 0.99)
    page = opened(result)
    pages = pypdf.PdfReader(io.BytesIO(page.pdf(format="A4"))).pages
    text = "".join("".join(x.extract_text() for x in pages).split())
    tests = text[text.index("Testsofframeat99%") : text.index("Eachmodelonall")]
    skills = text[text.index("Diebold-Marianoat99%") : text.index("Thecolumn")]
    for name, score in result.summary["model", "quantile_score"].rows():
        assert (name in tests, f"{score:.4g}" in tests, skills.count(name) > 3) == (True,) * 3
    assert page.locator(".part, .split").count() == 0
    page.wait_for_function("() => chart._fullLayout.width > 1000")


def test_on_a_phone_rows_keep_their_names_and_a_swipe_scrolls(browser, two_models, tmp_path):
    two_models.write(tmp_path)
    page = browser.new_page()
    page.set_viewport_size({"width": 390, "height": 700})
    page.emulate_media(color_scheme="dark")
    browser.new_cdp_session(page).send("Emulation.setTouchEmulationEnabled", {"enabled": True})
    page.goto((tmp_path / "report.html").as_uri())
    page.wait_for_selector(READY)
    page.get_by_role("link", name="League").click()
    heading, menu = (page.locator(x).first.bounding_box() for x in ("#league h2", "nav"))
    assert menu["y"] + menu["height"] <= heading["y"]
    scrolled = page.locator("#league .scroll").first
    assert scrolled.evaluate("x => { x.scrollLeft = 150; return x.scrollLeft }") > 50
    assert scrolled.locator("tbody th").first.bounding_box()["x"] == 20
    assert page.evaluate("[chart.layout.dragmode, document.body.scrollWidth]") == [False, 390]
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(24, 30, 39)"


def test_portfolios_open_on_the_recommended_model_with_totals_and_shares(opened, tmp_path):
    held = {"SP500": 100, "WTI": -0.5}
    result = tailgauge.replay(daily_tape(), models=["ewma"], levels=[0.99], positions=held)
    page = opened(result)
    page.get_by_role("link", name="Portfolios").click()
    page.wait_for_selector("#shown:text-is(': portfolio, portfolio-auto at 99%')")
    es = result.portfolios.filter(model="portfolio-auto")["es_money"].item()
    assert page.locator("#books tbody th").first.inner_text() == "VaR, portfolio-auto"
    assert row_of(page, "#books", "total").split()[-2:] == [f"{es:,.0f}", "100.0%"]
    assert "." not in "".join(page.locator("#books small").all_inner_texts())
    latest = result.exceptions.filter(model="portfolio-auto").row(-1, named=True)
    amounts = page.locator("#breaches tbody tr").first.locator("small").all_inner_texts()
    assert amounts == [f"{latest[f'{x}_money']:,.0f}" for x in ("loss", "var", "excess")]


def test_it_opens_on_the_model_that_it_recommends_with_every_series_quarters(opened):
    result = tailgauge.replay(daily_tape(), models=["normal", "auto"], levels=[0.99])
    page = opened(result)
    page.wait_for_selector("#shown:has-text(', auto at 99%')")
    assert "auto at 99%" in result.plot(level=99).layout.title.text
    for symbol in ("NASDAQ", "WTI"):
        count = result.forecasts.filter(symbol=symbol, model="auto")["breach"][-250:].sum()
        row = page.locator("#regulator table:has-text('2009Q2') tr", has_text=symbol)
        assert row.inner_text().split()[-1] == str(count)


def test_a_notebook_gets_a_table_and_a_chart(two_models):
    drawn = {x.name: x for x in two_models.plot("WTI", "historical", 0.95).data}
    rows = two_models.forecasts.filter(symbol="WTI", model="historical", level=0.95)
    assert list(drawn["VaR"].y) == (-rows["var"]).to_list()
    assert list(drawn["breach"].x) == rows.filter("breach")["time"].to_list()
    with pytest.raises(tailgauge.TailgaugeError, match=r"model 'gas'. Choose from 'ewma'"):
        two_models.plot(model="gas")
    shown = tailgauge.replay(daily_tape(), models=["ewma:name=<i>"])._repr_html_()
    assert ("<th>&lt;i&gt;</th>" in shown, "<i>" in shown) == (True, False)


def test_symbols_and_labels_stay_text(opened):
    symbol = "</script><img src=x onerror=alert(1)>{{7*7}}"
    label = "<a href='x'>%{y}&lt;</a>"
    tape = daily_tape().with_columns(pl.col("symbol").replace("SP500", symbol))
    page = opened(tailgauge.replay(tape, models=[f"ewma:name={label}", "normal"]))
    assert page.inner_text("#shown") == f": {symbol}, {label} at 99%"
    assert page.locator("img, main a:not([href='#series']), #chart a").count() == 0
    assert label in page.locator("#chart .y2tick").all_text_contents()
    assert label in page.locator("#league tbody th").all_text_contents()


def test_intraday_times_are_shown_in_utc(opened):
    result = tailgauge.replay(tick_tape(), models=["ewma:warmup=20"])
    last = result.forecasts.filter(symbol="SP500")["time"].max()
    assert traces(opened(result))["VaR"]["x"][-1] == f"{last:%Y-%m-%dT%H:%M:%S}.000"


def test_a_chart_that_must_be_thinned_says_so_and_keeps_the_worst_losses(opened, monkeypatch):
    monkeypatch.setattr(curves, "MOST_BYTES", 9000)
    pnl = 1e6 * np.random.default_rng(0).standard_normal(6000)
    page = opened(tailgauge.evaluate(pl.DataFrame({"pnl": pnl, "var": 2.3e6}), 0.99))
    drawn = traces(page)
    assert "only the worst return of each" in page.inner_text("#thinned")
    assert f"shows {len(drawn['breach']['x'])} of the {(pnl < -2.3e6).sum()} " in page.inner_text(
        "#thinned"
    )
    assert len(drawn["return"]["x"]) <= 3000
    assert int(pnl.argmin()) + 1 in drawn["breach"]["x"]
    assert set(drawn["ES"]["y"]) == {None}
    assert "Assumed: VaR is a positive loss; in money" in page.inner_text("#verdict")


def test_100_symbols_and_8_models_that_do_not_compress_stay_under_20_mb(opened, tmp_path):
    random, bars = np.random.default_rng(0), 1000
    keys = [
        pl.DataFrame({name: values})
        for name, values in [
            ("symbol", [f"S{i}" for i in range(100)]),
            ("model", [*"abcdefgh"]),
            ("level", [0.99, 0.975, 0.95, 0.9]),
        ]
    ]
    rows = keys[0].join(keys[1], how="cross").join(keys[2], how="cross")
    rows = rows.join(pl.DataFrame({"return": 0.01 * random.standard_normal(bars)}), how="cross")
    var, ratio = np.exp(random.normal(-4, 1, len(rows))), np.exp(random.random(len(rows)))
    page = opened(tailgauge.evaluate(rows.with_columns(var=var, es=var * ratio)))
    assert (tmp_path / "out" / "report.html").stat().st_size < 20e6
    page.select_option("#symbol", "S99")
    assert len(traces(page)["lights"]["z"]) == 8


def test_it_records_the_settings_the_version_and_hashes_of_the_data(tmp_path):
    def report(tape):
        tailgauge.replay(tape, models=["garch:dist=t"], start="2008-01-01", dq_lags=2).write(
            tmp_path
        )
        text = (tmp_path / "report.html").read_text()
        record = html.unescape(text[text.index('id="record"') : text.index("</main>")]).replace(
            "<wbr>", ""
        )
        return text, record, record.partition("Data as read")[2].partition("</code>")[0]

    path = write(daily_tape(), tmp_path / "tape.csv")
    whole, record, data_hash = report(path)
    assert hashlib.sha256(path.read_bytes()).hexdigest() in record
    for fact in (tailgauge.__version__, "2008-01-01", "dq_lags</dt><dd>2", "dist=t,", "refit=20,"):
        assert fact in record
    assert str(tmp_path) not in whole
    assert report(path)[0] == whole
    assert report(daily_tape().reverse())[2] == data_hash
    assert report(daily_tape().with_columns(pl.col("price") + 1e-9))[2] != data_hash
