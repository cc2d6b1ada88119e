"""The live page in Chromium, which can reach the monitor and nothing else."""

import json

import pytest
from playwright.sync_api import expect

import tailgauge
from tests.support.prices import daily_tape, write
from tests.support.processes import in_process
from tests.support.ticks import tick

expect.set_options(timeout=60_000)


def column(page, table, index):
    return page.locator(f"#{table} tbody tr > :nth-child({index})")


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
        page.fill("#token", token)
        page.press("#token", "Enter")
        expect(page.locator(part)).to_contain_text(says)

    in_process("publish", write(tape, tmp_path / "tape.csv"), "--url", monitor.url)
    expect(column(page, "table", 8)).to_have_text(["2008-10-15"] * 3)
    first = page.locator("#urgent li").first
    expect(first).to_contain_text("the 99% VaR of garch:dist=t is")
    assert column(page, "table", 1).first.inner_text() == "SP500"
    expect(page.locator("#alerts li").first).to_contain_text("2008-10-15")

    assert "The limit on sp500 matches no symbol" in page.inner_text("#notices")

    result = tailgauge.replay(tape, models=models)
    now = result.summary.filter(symbol="SP500", model=models[1], level=0.99)["next_var"].item()
    assert f"It is now {100 * now:.3g}%." in first.inner_text()
    column(page, "table", 1).filter(has_text="WTI").click()
    column(page, "models", 1).filter(has_text="garch").click()
    page.get_by_role("button", name="97.5%", exact=True).click()
    expect(page.locator("#chosen")).to_have_text("WTI: garch:dist=t at 97.5%")
    summary = result.summary.filter(symbol="WTI", level=0.975)
    for index, key in ((2, "next_var"), (3, "next_es")):
        shown = [f"{100 * figure:#.3g}%" for figure in summary[key]]
        assert column(page, "models", index).all_inner_texts() == shown
    rows = result.forecasts.filter(symbol="WTI", level=0.975, model=models[1]).tail(250)
    traces = {trace["name"]: trace for trace in page.evaluate("chart.data")}
    assert traces["return"]["y"] == rows["return"].to_list()
    assert traces["VaR"]["y"] == pytest.approx([*-rows["var"], -summary["next_var"][1]], rel=1e-6)
    assert traces["ES"]["y"] == pytest.approx([*-rows["es"], -summary["next_es"][1]], rel=1e-6)
    breaches = [str(day) for day in rows.filter("breach")["time"]]
    assert [time[:10] for time in traces["breach"]["x"]] == breaches
    assert column(page, "models", 4).last.inner_text() == f"{len(breaches)}/250"

    page.get_by_role("button", name="VaR", exact=True).click()
    by_var = result.summary.filter(level=0.975, model=models[1]).sort("next_var")["symbol"]
    assert column(page, "table", 1).all_inner_texts() == by_var.to_list()[::-1]
    page.get_by_role("button", name="VaR", exact=True).click()
    assert column(page, "table", 1).all_inner_texts() == by_var.to_list()
    assert page.evaluate("table.scrollWidth <= table.parentElement.clientWidth")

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
    expect(page.locator("#chosen")).to_have_text(f"{symbol}: {label} at 99%")
    expect(page.locator("#range")).to_have_text("1 to 15 of 1,000")
    assert page.inner_text("#urgent li").count(symbol) == 1
    assert page.locator("img, b").count() == 0
    assert page.evaluate("document.querySelectorAll('*').length") < 2000
    page.get_by_role("button", name="ES", exact=True).click()
    page.click("#next")
    assert column(page, "table", 1).all_inner_texts() == [f"S{983 - i}" for i in range(15)]
    page.fill("#search", "s77")
    assert column(page, "table", 1).count() == 11
    page.set_viewport_size({"width": 390, "height": 800})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 390")
