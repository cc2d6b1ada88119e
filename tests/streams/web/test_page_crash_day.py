"""A desk's day on the page: a warm-up, a fall within the bar, its close, and a restart."""

import datetime
import json
import re
import signal

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import expect

from tests.support.books import direct
from tests.support.page import column, log_in, numbers, traces

HELD, FREE = [f"H{i}" for i in range(60)], [f"F{i}" for i in range(59)]
QUANTITIES = np.array([-4000, *range(200, 259)])
"""The first is a hedge."""
DAYS = [datetime.date(2024, 6, 13) - datetime.timedelta(i) for i in range(300)][::-1]
_random = np.random.default_rng(20)
CLOSES = 100 * np.exp(_random.normal(0, 0.01, (300, 1)) + _random.normal(0, 0.005, (300, 119)))
LAST = dict(zip(HELD + FREE, CLOSES[-1], strict=True))
EXPOSURES = QUANTITIES * CLOSES[-1, :60]
SETTINGS = """
idle = "1d"
primary_portfolio_model = "portfolio"
[[limits]]
symbols = "desk"
models = "portfolio"
level = 0.99
var_money = 36_000
loss_money = 150_000
[[scenarios]]
name = "a fifth off"
shocks = {"*" = "-20%"}
"""


def send(monitor, hour, factor, names=LAST, *, close=False):
    time = f"2024-06-14T{hour}:00:00Z"
    lines = [{"symbol": name, "ts": time, "price": factor * LAST[name]} for name in names]
    lines += [{"symbol": name, "close_through": time} for name in names if close]
    assert monitor.request("/v1/ticks", "\n".join(map(json.dumps, lines)))[0] == 200


@pytest.fixture
def monitor(service, tmp_path, monkeypatch):
    pl.DataFrame({"date": DAYS} | dict(zip(LAST, CLOSES.T, strict=True))).write_csv(
        tape := tmp_path / "tape.csv"
    )
    book = {"portfolio": "desk", "parent": "firm", "symbol": HELD, "quantity": QUANTITIES}
    pl.DataFrame(book).write_csv(positions := tmp_path / "book.csv")
    (settings := tmp_path / "settings.toml").write_text(SETTINGS)
    monkeypatch.setenv("TAILGAUGE_TOKEN", "the-token")
    monkeypatch.setenv("TAILGAUGE_READ_TOKEN", "the-reader")
    files = ("--warm-up", tape, "--positions", positions, "--config", settings)
    models = ("--model", "ewma", "--model", "normal", *(f"--level={x}" for x in (90, 95, 99)))
    return service("serve", *files, *models).start()


def test_a_crash_day(monitor, opened):
    log_in(page := opened(monitor), "the-reader")
    expect(page.locator("#calm")).to_have_text("No alarm needs a person.")
    assert column(page, ".tree", "Portfolio").all_inner_texts() == ["firm", "└ desk"]
    page.click('.tree tr[data-key="desk"]')
    expect(page.locator("#portfolio .title")).to_have_text("desk: portfolio at 99%")
    var = the_parts_of_the_risk_add_up(page)
    the_warm_up_has_a_backtest(page)
    a_trade_can_be_tried(page, var)
    a_fall_shows_its_latest_price(page, monitor, var)
    a_portfolio_says_that_it_waits(page, monitor)
    the_close_needs_attention(page, var)
    alarms_can_be_acknowledged_and_silenced(page, monitor)

    assert len(monitor.history("alerts")) > 1000
    monitor.stop(signal.SIGKILL)
    monitor.start()
    page.reload()
    expect(page.locator("#handled summary")).to_have_text("60 alarms acknowledged or silenced")
    expect(page.locator("#tiles")).to_contain_text(f"{-0.2 * EXPOSURES.sum():,.0f}")
    the_history_has_every_fall_once(page)
    a_faulty_price_marks_its_portfolio(page, monitor)
    page.set_viewport_size({"width": 390, "height": 800})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 390")


def the_parts_of_the_risk_add_up(page):
    var, es, parts = direct(CLOSES[:, :60], EXPOSURES, 0.01)
    assert page.locator(".tile strong").all_inner_texts()[:2] == [f"{var:,.0f}", f"{es:,.0f}"]
    largest = sorted(np.argsort(-abs(parts))[:15], key=lambda i: -parts[i])
    assert column(page, ".positions", "Position").all_inner_texts() == [HELD[i] for i in largest]
    assert largest[-1] == 0
    listed = column(page, ".positions", "Part of ES")
    assert listed.all_inner_texts() == [f"{parts[i]:,.0f}" for i in largest]
    assert page.locator(".positions tfoot th").all_inner_texts() == ["45 others", "Total"]
    rest, total = numbers(page.locator(".positions tfoot td:nth-child(3)"))
    assert (rest, total) == (round(es - parts[largest].sum()), round(es))
    page.get_by_role("button", name="Show all 60").click()
    assert listed.all_inner_texts() == [f"{part:,.0f}" for part in sorted(parts, reverse=True)]
    assert numbers(column(page, ".limits", "Used")) == [round(100 * var / 36_000), 0]
    assert numbers(column(page, ".stress", "P&L")) == [round(-0.2 * EXPOSURES.sum())]
    return var


def the_warm_up_has_a_backtest(page):
    prices, hits = CLOSES[:, :60], 0
    for end in range(251, 300):
        var = direct(prices[:end], QUANTITIES * prices[end - 1], 0.01)[0]
        hits += QUANTITIES @ (prices[end] - prices[end - 1]) < -var
    expect(column(page, ".tree", "Breaches").last).to_have_text(f"warm-up {hits}/49")
    expect(page.locator("#symbol .side-by-side h4")).to_have_text("Backtests of the warm-up")
    assert "–" not in column(page, "#symbol .models", "Kupiec").all_inner_texts()  # noqa: RUF001
    assert None not in traces(page, "symbol")["VaR"]["y"][-50:]


def a_trade_can_be_tried(page, var):
    page.get_by_label("Symbol", exact=True).fill("NOSUCH")
    page.get_by_label("Size").fill("4000")
    page.press("[aria-label=Size]", "Enter")
    expect(page.locator("#tried")).to_contain_text("no closes of NOSUCH")
    page.get_by_label("Symbol", exact=True).fill("H0")
    expect(page.locator("#tried")).to_be_empty()
    page.get_by_role("button", name="Try").click()
    expect(page.locator("#tried .failed")).to_have_text("A limit would be exceeded.")
    after = direct(CLOSES[:, 1:60], EXPOSURES[1:], 0.01)[0]
    shown = numbers(page.locator(".tried tbody tr").first.locator("td"))
    assert shown == [round(var), round(after), round(after - var)]


def a_fall_shows_its_latest_price(page, monitor, var):
    send(monitor, 14, 0.9)
    expect(page.locator("#urgent li")).to_have_count(4)
    send(monitor, 15, 0.97)
    loss = 0.03 * EXPOSURES.sum()
    desk = page.locator("#urgent li", has_text="desk was down")
    expect(desk).to_contain_text(f"It is now down {loss:,.0f}.")
    group = page.locator("#urgent li", has_text="59 symbols went beyond 99% VaR in the open bar")
    name, was, now = re.search(r"(F\d+) was at (\S+),.* now at (\S+),", group.inner_text()).groups()
    assert (float(was), float(now)) == pytest.approx((0.9 * LAST[name], 0.97 * LAST[name]))
    assert column(page, ".tree", "P&L").last.text_content() == f"{-loss:,.0f}open"
    assert numbers(column(page, ".tree", "Of its VaR")) == [round(100 * loss / var)] * 2
    names = column(page, ".symbols", "Symbol").all_inner_texts()
    assert numbers(column(page, ".symbols", "Price")) == [round(0.97 * LAST[x], 2) for x in names]
    risks = numbers(column(page, ".symbols", "VaR"))
    assert risks == sorted(risks, reverse=True)


def a_portfolio_says_that_it_waits(page, monitor):
    send(monitor, 20, 0.8, LAST.keys() - {"H7"}, close=True)
    expect(page.locator("#book-cautions")).to_contain_text(
        "waiting for H7 to close the bar of 2024-06-14. Until then its VaR and ES are those of "
        "2024-06-13"
    )
    expect(page.locator(".tree .tag", has_text="waiting")).to_have_count(2)
    send(monitor, 20, 0.8, ["H7"], close=True)
    expect(page.locator("#book-cautions")).to_be_empty()


def the_close_needs_attention(page, var):
    expect(page.locator("#urgent li > :first-child")).to_have_text(
        ["limit", *["drift"] * 2, *["breach confirmed"] * 4]
    )
    assert page.locator("#urgent li strong").all_inner_texts()[-2:] == [
        f"{whose} breached 99% VaR at the close of 2024-06-14."
        for whose in ("59 symbols", "60 held symbols")
    ]
    page.get_by_role("button", name="Show all 59").click()
    assert sorted(
        page.locator("#urgent .chips").first.locator(".chip").all_inner_texts()
    ) == sorted(FREE)
    assert (page.inner_text("#open-count"), page.title()) == ("64", "Critical · tailgauge")
    loss = 0.2 * EXPOSURES.sum()
    assert column(page, ".tree", "P&L").last.text_content() == f"{-loss:,.0f}closed"
    assert numbers(column(page, ".limits", "Now"))[-1] == round(loss)
    assert "It is now 0" not in page.locator("#urgent li").first.inner_text()
    expect(page.locator("#tried")).to_contain_text("its last close have changed")
    assert numbers(column(page, ".tree", "Of its VaR")) == [round(100 * loss / var)] * 2


def alarms_can_be_acknowledged_and_silenced(page, monitor):
    note, dialog = "<b>Seen</b> by the desk", page.locator("#handling")

    def confirm():
        dialog.locator("[name=confirm]").click()
        expect(page.locator("#handling-error")).to_contain_text("This needs the main token.")
        page.keyboard.type("the-token\n")

    def begin(text, action):
        page.locator("#urgent li", has_text=text).get_by_role("button", name=action).click()
        page.keyboard.type(note)

    begin("59 symbols", "Acknowledge")
    confirm()
    expect(page.locator("#open-count")).to_have_text("5")
    noted = monitor.get("/v1/audit?action=acknowledgement")["audit"]
    assert sorted(x["symbol"] for x in noted if note in json.dumps(x)) == sorted(FREE)

    for silence in range(2):
        begin("firm closed", "Silence")
        dialog.get_by_label("For how long").fill("soon" if silence else "3h")
        confirm()
        if silence:
            expect(page.locator("#handling-error")).to_contain_text("Nothing was silenced")
            dialog.get_by_label("For how long").fill("3h")
            page.keyboard.press("Enter")
        expect(page.locator("#silences")).to_contain_text(
            f"firm; kinds breach; models portfolio; levels 99%; severities up to warning.{note}"
        )
        expect(page.locator("#open-count")).to_have_text("4")
        if not silence:
            page.get_by_role("button", name="End", exact=True).click()
            confirm()
            expect(page.locator("#open-count")).to_have_text("5")
    assert page.evaluate("sessionStorage.token") == "the-reader"
    assert page.locator("b").count() == 0


def a_faulty_price_marks_its_portfolio(page, monitor):
    lines = [
        {"symbol": "H9", "ts": "2024-06-17T20:00:00Z", "price": 8 * LAST["H9"]},
        {"symbol": "H9", "close_through": "2024-06-17T20:00:00Z"},
    ]
    monitor.request("/v1/ticks", "\n".join(map(json.dumps, lines)))
    expect(page.locator("#book-cautions")).to_contain_text("(H9) with a suspect price alarm")
    expect(column(page, ".tree", "P&L").last).to_contain_text("?")


def the_history_has_every_fall_once(page):
    lines, names = page.locator("#past .alerts > li:not(.date)"), []
    for number in (1, 2, 3):
        expect(page.locator("#past .pager")).to_contain_text(f"Page {number} of 3, of 64 events")
        names += lines.locator("> div > .name").all_inner_texts()
        if number < 3:
            page.locator("#past").get_by_role("button", name="Older").click()
    assert sorted(names) == sorted([*FREE, *["firm"] * 2, *["desk"] * 3])
    page.select_option("#scope", "critical")
    expect(lines.locator("> :first-child", has_text="limit")).to_have_count(1)
    expect(lines.locator("> :first-child", has_text="breach")).to_have_count(0)
    page.fill("#search", "H7")
    page.press("#search", "Enter")
    own = page.locator("#symbol .past .alerts > li")
    expect(own).to_have_text([re.compile("H7 closed the bar of 2024-06-14.*11 related alerts")])
