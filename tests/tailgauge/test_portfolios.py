"""Portfolios in a replay, against numpy and against books whose answer is known."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import tailgauge
from streams.files.readers.positions.reader import read_positions
from tests.support.books import direct, positions_file, wide
from tests.support.prices import daily_tape, write
from tests.support.processes import in_process
from tests.support.tapes import weekdays

SYMBOLS = ["NASDAQ", "SP500", "WTI"]
QUANTITIES = np.array([-30.0, 100.0, 400.0])
BOOK = "symbol,quantity\nSP500,100\nNASDAQ,-30\nWTI,400\n"
MODELS = {"portfolio": None, "portfolio-filtered": 0.94}


@pytest.fixture
def replay(tmp_path):
    def run(text, tape=None, **settings):
        tape = daily_tape() if tape is None else tape
        settings = {"models": ["historical"], "levels": [0.99, 0.95]} | settings
        return tailgauge.replay(tape, positions=positions_file(tmp_path, text), **settings)

    return run


def of_book(result, model="portfolio", level=0.99):
    return result.forecasts.filter(symbol="BOOK", model=model, level=level)


@pytest.mark.parametrize(("model", "decay"), MODELS.items())
def test_every_forecast_of_a_long_and_short_book_is_numpys(replay, model, decay):
    result, prices = replay(BOOK), wide()[SYMBOLS].to_numpy()
    exposures = prices * QUANTITIES
    gross = np.abs(exposures).sum(axis=1)
    weights = exposures / gross[:, None]
    for level in (0.99, 0.95):
        rows = range(250, len(prices))
        var, es, parts = zip(
            *(direct(prices[: t + 1], weights[t], 1 - level, decay=decay) for t in rows),
            strict=True,
        )
        ours = of_book(result, model, level)
        assert_allclose(ours["var", "es"].to_numpy().T, [var[:-1], es[:-1]], rtol=1e-9)
        assert_allclose(ours["var_money"], var[:-1] * gross[250:-1], rtol=1e-9)
        assert_allclose(
            ours["return"] * gross[250:-1], np.diff(prices, axis=0)[250:] @ QUANTITIES, atol=1e-8
        )

        standing = result.portfolios.filter(model=model, level=level).row(0, named=True)
        assert (standing["var"], standing["es_money"]) == pytest.approx(
            (var[-1], es[-1] * gross[-1])
        )
        positions = result.positions.filter(model=model, level=level)
        assert positions["position"].to_list() == SYMBOLS
        assert_allclose(positions["contribution"], parts[-1], rtol=1e-9)
        assert positions["contribution_money"].sum() == pytest.approx(
            standing["es_money"], rel=1e-12
        )


def test_a_one_asset_book_is_that_assets_historical_simulation(replay):
    result = replay("symbol,weight\nWTI,1\n", returns="simple")
    asset = result.forecasts.filter(symbol="WTI", level=0.99)
    assert of_book(result)["time", "breach"].equals(asset["time", "breach"])
    assert_allclose(
        of_book(result)["var", "es", "return"], asset["var", "es", "return"], atol=1e-14
    )
    assert of_book(result)["var_money"].null_count() == len(asset)
    tests = result.summary.filter(~pl.col("model").str.starts_with("portfolio-"), level=0.99)
    assert tests.filter(symbol="BOOK")["kupiec_p"].equals(tests.filter(symbol="WTI")["kupiec_p"])


def test_a_perfect_hedge_has_no_risk_and_its_parts_cancel(replay):
    tape = wide().select("time", A="SP500", B=4 * pl.col("SP500"))
    result = replay("symbol,quantity\nA,40\nB,-10\n", tape)
    book = result.forecasts.filter(symbol="BOOK")
    assert len(book) > 2000
    assert not book["var", "es", "return", "var_money", "breach"].to_numpy().any()
    parts = result.positions["contribution"].to_numpy().reshape(-1, 2)
    assert parts.any()
    assert not parts.sum(axis=1).any()
    assert not [
        alert for alert in result.alerts if (alert.symbol, alert.kind) == ("BOOK", "breach")
    ]


def test_a_short_position_loses_when_the_price_rises(replay):
    result = replay("symbol,weight,capital\nSP500,-200%,1e6\n", daily_tape().filter(symbol="SP500"))
    rises = daily_tape().filter(symbol="SP500")["price"].pct_change()[-250:].to_numpy()
    standing = result.portfolios.filter(model="portfolio", level=0.99)
    assert standing["var_money"].item() == pytest.approx(2e6 * np.quantile(rises, 0.99))


def test_dated_positions_count_from_their_own_close_and_never_earlier(replay):
    rows = [
        "2007-06-01,SP500,1",
        "2008-03-14,WTI,-1",
        "2008-09-13,NASDAQ,1",
    ]  # The last, a Saturday.
    changing = of_book(replay("date,symbol,weight\n" + "\n".join(rows), wide()))
    spans = {"SP500,1": ("2007-06-04", "2008-03-14"), "WTI,-1": ("2008-03-17", "2008-09-15")}
    spans["NASDAQ,1"] = ("2008-09-16", "2009-06-30")
    expected = [
        of_book(replay(f"symbol,weight\n{row}", wide(), start=start, end=end))
        for row, (start, end) in spans.items()
    ]
    assert changing.equals(pl.concat(expected))


def test_a_known_split_is_no_loss_and_later_prices_change_no_forecast(replay):
    before = pl.col("time") < pl.date(2008, 1, 2)
    tape = wide().with_columns(SP500=pl.when(before).then(4 * pl.col("SP500")).otherwise("SP500"))
    book = "symbol,weight\nSP500,0.6\nWTI,0.4\n"
    whole = of_book(replay(book, wide()), "portfolio-filtered")
    split = replay(book, tape, splits=["SP500,2008-01-02,4:1"], end="2008-06-30")
    split = of_book(split, "portfolio-filtered")
    assert_allclose(split["var", "return"], whole[: len(split)]["var", "return"], atol=1e-14)


def test_a_stale_position_is_flagged_and_its_move_counts_when_it_returns(replay):
    halted = (pl.col("symbol") == "WTI") & (pl.col("time").dt.strftime("%Y-%m") == "2008-10")
    result = replay("symbol,weight\nSP500,0\nWTI,1\n", daily_tape().filter(~halted))
    told = [alert for alert in result.alerts if alert.kind == "stale_position"]
    assert [(a.status, a.time[:10]) for a in told] == [
        ("firing", "2008-10-07"),
        ("resolved", "2008-11-03"),
    ]
    assert "WTI: no price for 5 bars or more" in told[0].message
    assert any("2008-10-07" in caution and "WTI" in caution for caution in result.cautions)
    returns = of_book(result).filter(
        pl.col("time").is_between(pl.date(2008, 10, 1), pl.date(2008, 11, 3))
    )["return"]
    oil = dict(wide().select(pl.col("time").cast(str), "WTI").rows())
    assert returns.to_list() == pytest.approx(
        [0] * 23 + [oil["2008-11-03"] / oil["2008-09-30"] - 1]
    )


def test_a_position_with_too_short_a_history_is_flagged_until_it_has_a_window(replay):
    tape = wide().with_columns(WTI=pl.when(pl.int_range(pl.len()) >= 100).then("WTI"))
    result = replay("symbol,weight\nSP500,1\nWTI,1\n", tape)
    told = [alert for alert in result.alerts if alert.kind == "stale_position"]
    assert "WTI: no price at all" in told[0].message
    assert (told[-1].status, told[-1].time[:10]) == ("resolved", str(tape["time"][350]))


def test_a_book_has_limits_and_alarms_like_a_symbol(replay):
    limits = [{"level": 0.99, "var": "4%", "models": "portfolio-filtered"}]
    result = replay("symbol,weight\nSP500,1\n", limits=limits)
    kinds = {alert.kind for alert in result.alerts if alert.symbol == "BOOK"}
    assert {"breach", "limit", "drift", "kupiec"} <= kinds
    assert {alert.symbol for alert in result.alerts if alert.kind == "limit"} == {"BOOK"}


def test_the_command_prints_and_writes_it_with_names_as_text(tmp_path, browser, capsys):
    tape = daily_tape().with_columns(pl.col("symbol").replace("WTI", "=<b>[red]"))
    file = positions_file(tmp_path, BOOK.replace("WTI", "=<b>[red]"), "<i>desk")
    flags = ("--model", "ewma", "--out", tmp_path / "out")
    shown = in_process("replay", write(tape, tmp_path / "t.csv"), "--positions", file, *flags)
    assert "=<b>[red]" in shown
    assert "'=<b>[red]" in pl.read_csv(tmp_path / "out" / "portfolio-contributions.csv")["position"]
    risk = pl.read_csv(tmp_path / "out" / "portfolio-risk.csv")
    assert f"{risk['es_money'][0]:,.0f}" in shown

    page = browser.new_page()
    page.goto((tmp_path / "out" / "report.html").as_uri())
    page.get_by_role("link", name="Portfolios").click()
    text = page.locator("#books").inner_text()
    assert all(
        part in text
        for part in ("<i>desk after 2009-06-30", "=<b>[red]", f"{risk['es_money'][0]:,.0f}")
    )
    in_process("replay", tmp_path / "t.csv", *flags)
    assert not list((tmp_path / "out").glob("portfolio*"))


@pytest.mark.parametrize(
    ("text", "sizes"),
    [
        ("Ticker;Gewicht (%)\nA;60,5\nB;-39,5\n", {"A": 0.605, "B": -0.395}),
        ('symbol,shares,note\nA,"1,200.5",x\nB,(300),y\nA,10,z\n', {"A": 1210.5, "B": -300}),
        ('symbol,shares\nA,5\nB,"1,200"\n', {"A": 5, "B": 1200}),
        ("Security,Position,Way,Multiplier\nA,5,L,100\nB,7,S,\n", {"A": 500, "B": -7}),
        ("Ticker,Market Value\nA,300\nB,-100\nTotal,200\n", {"A": 0.75, "B": -0.25}),
        ("Symbol,Side,Qty,Ccy\nA,Long,5,usd\nB,SHORT,7,USD\n", {"A": 5, "B": -7}),
        ("symbol,quantity\n0700,5\n0005,7\n", {"0700": 5, "0005": 7}),
        ("symbol,quantity\nRY,5\nNA,7\n", {"RY": 5, "NA": 7}),
    ],
)
def test_positions_are_read_as_desks_write_them(tmp_path, text, sizes):
    books, *_ = read_positions([positions_file(tmp_path, text)])
    assert books["BOOK"][0].sizes == pytest.approx(sizes)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("symbol,price\nSP500,1\n", "Head them symbol, and weight, quantity or"),
        ("symbol,weight\nSP500,1\nWTI,\nNASDAQ,1\n", "line 3: an empty cell .* is no size"),
        ("symbol,weight\n0700,1\nWTI,1\n", r"holds 0700 \(50.0%\), which the tape does not have"),
        ("symbol,weight,currency\nSP500,1,USD\nWTI,1,EUR\n", "EUR and USD.*--base-currency"),
        ("symbol,weight,capital\nSP500,1,5\nWTI,1,6\n", "different capitals"),
        ("symbol,weight\nSP5OO,1\n", "which the tape does not have. Did you mean 'SP500'"),
        ("date,symbol,side,qty\n2008-01-02,WTI,Buy,5\n", "is a trade, .* drop the dates"),
        ("date,symbol,qty\n03/04/2008,WTI,5\n", r"[^-]*\. Write the dates as 2024-06-10"),
        ("portfolio,symbol,weight\nWTI,SP500,1\n", "has the name of a symbol"),
        ("portfolio,symbol,weight\nX,SP500,1\nY,X,1\n", "Y holds the portfolio X"),
    ],
)
def test_positions_that_could_mislead_are_refused(replay, text, told):
    with pytest.raises(tailgauge.TailgaugeError, match=told):
        replay(text)


def tokyo():
    """Half hours of a morning and an afternoon, with a night five times their size."""
    days = np.array(weekdays(80, date(2024, 5, 7)), "M8[m]")
    time = (days[:, None] + np.r_[0:150:30, 210:360:30].astype("m8[m]")).ravel().astype("M8[us]")
    moves = np.random.default_rng(0).normal(0, 1e-3, (80, 10)) * np.r_[5, [1] * 9]
    prices = 100 * np.exp(moves.cumsum())
    frame = pl.DataFrame({"time": time, "A.T": prices, "B": prices})
    return frame.filter(pl.col("time") < date(2024, 7, 13))


def test_a_book_has_the_calendar_of_its_symbols_and_a_date_means_its_close(replay):
    book = "date,symbol,weight\n2024-06-20,A.T,1\n"
    result = replay(book, tokyo(), calendars=["XNYS", "*.T=XTKS"])
    bars = of_book(result, "portfolio-filtered")
    assert str(bars["time"][0]) == "2024-06-21 00:00:00+00:00"
    var = bars["var"].to_numpy().reshape(-1, 10)
    assert (var[:, 0] > 2 * var[:, 1]).all()


def test_bars_that_would_interleave_are_refused(replay):
    with pytest.raises(tailgauge.TailgaugeError, match="1h bars of XNYS start at other minutes"):
        replay("symbol,weight\nA.T,1\nB,-1\n", tokyo(), calendars=["B=XNYS"], bar="1h")
