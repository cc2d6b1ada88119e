"""The live page in Chromium, which can reach the monitor and nothing else."""

import json

import pytest
from playwright.sync_api import expect

import tailgauge
from tests.support.page import column, log_in, traces
from tests.support.prices import daily_tape, write
from tests.support.processes import in_process
from tests.support.ticks import tick


def test_the_page_shows_the_replays_numbers_and_says_when_it_is_no_longer_live(
    service, opened, tmp_path, monkeypatch
):
    tape, models = daily_tape(last="2008-10-15"), ["ewma", "garch:dist=t"]
    limits = [{"symbols": "SP500", "models": "garch*", "level": 0.99, "var": 0.05}]
    limits.append({"symbols": "sp500", "level": 0.99, "var": 0.05})
    monkeypatch.setenv("TAILGAUGE_LIMITS", json.dumps(limits))
    monkeypatch.setenv("TAILGAUGE_TOKEN", "the-token")
    monitor = service("serve", "--bar", "1d", "--model", models[0], "--model", models[1]).start()
    page = opened(monitor)
    for token, part, says in (
        ("wrong", "#refused", "not the token"),
        ("the-token", "#range", "No"),
    ):
        log_in(page, token)
        expect(page.locator(part)).to_contain_text(says)

    page.route("**/plotly.js", lambda route: route.abort())
    in_process("publish", write(tape, tmp_path / "tape.csv"), "--url", monitor.url)
    expect(column(page, ".symbols", "Bar")).to_have_text(["2008-10-15"] * 3)
    first = page.locator("#urgent li").first
    expect(first).to_contain_text("the 99% VaR of garch:dist=t is")
    failed = monitor.get("/v1/alarms?symbol=SP500&kind=kupiec,christoffersen,traffic_light")
    expect(page.locator("#urgent li", has_text="SP500").last).to_contain_text(
        f"It has {len(failed['alarms']) - 1} more backtest alarms."
    )
    page.select_option("#scope", "all")
    expect(page.locator("#past li").first).to_contain_text("2008-10-15")
    expect(page.locator("#symbol .chart-error")).to_contain_text("could not be loaded")
    assert page.inner_text("#status") == "Live"
    page.unroute("**/plotly.js")

    assert "The limit on sp500 matches no symbol" in page.inner_text("#notices")

    result = tailgauge.replay(tape, models=models)
    now = result.summary.filter(symbol="SP500", model=models[1], level=0.99)["next_var"].item()
    assert f"It is now {100 * now:.3g}%." in first.inner_text()
    page.goto(f"{monitor.url}/#model=gone&symbol=SP500")
    expect(page.locator("#notices")).to_contain_text(
        "the model 'gone', which this monitor lacks. The figures here are those of ewma."
    )
    names = column(page, ".symbols", "Symbol")
    names.filter(has_text="WTI").click()
    column(page, ".models", "Model").filter(has_text="garch").click()
    page.get_by_role("button", name="97.5%", exact=True).click()
    expect(page.locator("#symbol .title")).to_have_text("WTI: garch:dist=t at 97.5%")
    summary = result.summary.filter(symbol="WTI", level=0.975)
    for heading, key in (("VaR", "next_var"), ("ES", "next_es")):
        shown = [f"{figure:.2%}" for figure in summary[key]]
        assert column(page, ".models", heading).all_inner_texts() == shown
    rows = result.forecasts.filter(symbol="WTI", level=0.975, model=models[1]).tail(250)
    expect(page.locator("#symbol .chart-error")).to_be_hidden()
    expect(page.locator("#symbol .ytitle")).to_have_text("log return")
    expect(column(page, ".symbols", "Log return")).to_have_count(3)
    drawn = traces(page, "symbol")
    assert drawn["return"]["y"] == rows["return"].to_list()
    assert drawn["VaR"]["y"] == pytest.approx([*-rows["var"], -summary["next_var"][1]], rel=1e-6)
    assert drawn["ES"]["y"] == pytest.approx([*-rows["es"], -summary["next_es"][1]], rel=1e-6)
    breaches = [str(day) for day in rows.filter("breach")["time"]]
    assert [time[:10] for time in drawn["breach"]["x"]] == breaches
    assert column(page, ".models", "Breaches").last.inner_text() == f"{len(breaches)}/250"

    by_var = result.summary.filter(level=0.975, model=models[1]).sort("next_var")["symbol"]
    assert names.all_inner_texts() == by_var.to_list()[::-1]
    page.get_by_role("button", name="VaR", exact=True).click()
    assert names.all_inner_texts() == by_var.to_list()
    assert page.locator("#table .scroll").evaluate("x => x.scrollWidth <= x.clientWidth")

    page.click("#theme")
    page.reload()
    expect(page.locator("#symbols")).to_have_css("background-color", "rgb(24, 30, 39)")
    expect(page.locator("#symbol .main-svg").first).to_have_css(
        "background-color", "rgb(24, 30, 39)"
    )

    assert monitor.stop() == 0
    expect(page.locator("#status")).to_contain_text("Not live. The monitor does not answer. These")


def test_a_thousand_symbols_are_paged_and_found_and_all_stay_text(service, opened):
    symbol, label = "<img src=x onerror=alert(1)>&#=%{y}", "<b>m</b>"
    monitor = service("serve", "--model", f"ewma:warmup=2,name={label}", "--grace", "0s").start()
    paths = {f"S{i}": [100, 101 + i / 100, 100, 100, 100] for i in range(999)}
    paths[symbol] = [100, 101, 100, 100, 50]
    ticks = [tick(60 * t, price, name) for name in paths for t, price in enumerate(paths[name])]
    assert monitor.request("/v1/ticks", b"\n".join(ticks))[0] == 200

    page = opened(monitor)
    names, title = column(page, ".symbols", "Symbol"), page.locator("#symbol .title")
    expect(page.locator("#range")).to_have_text("1 to 20 of 1,000")
    assert names.all_inner_texts() == [f"S{998 - i}" for i in range(20)]
    assert page.inner_text("#urgent li").count(symbol) == 1
    page.click("#urgent .name")
    expect(title).to_have_text(f"{symbol}: {label} at 99%")
    assert page.locator("img, b").count() == 0
    assert page.evaluate("document.querySelectorAll('*').length") < 2000
    page.click("#next")
    assert names.all_inner_texts() == [f"S{978 - i}" for i in range(20)]
    page.fill("#search", "s77")
    assert names.count() == 11

    names.last.get_by_role("button").focus()
    assert (
        monitor.request("/v1/ticks", tick(300, 200, "S77") + b"\n" + tick(360, 200, "S77"))[0]
        == 200
    )
    expect(names.first).to_have_text("S77")
    assert page.evaluate("document.activeElement.textContent") == "S77"

    page.set_viewport_size({"width": 390, "height": 600})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 390")
    page.fill("#search", "771")
    page.press("#search", "Enter")
    expect(title).to_contain_text("S771:")
    page.fill("#search", "")
    names.first.click()
    expect(title).to_contain_text("S77:")
    expect(title).to_be_in_viewport()
    page.go_back()
    expect(title).to_contain_text("S771:")
