"""A warm-up's backtest is that of a replay of its last bars, and stays out of the live one."""

import json
import time
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import tailgauge
from streams.core.ingest.ticks import Ticks
from streams.core.messages import Outputs
from streams.core.scoring.forecast_history import UNSCORED
from streams.core.times import parse_time
from streams.web.page import warm_up
from streams.web.page.warm_up import warm_up_backtest, with_warm_up
from tests.support.books import direct, wide
from tests.support.desk import Desk
from tests.support.processes import wait_for

TAPE = wide(first="2005-06-01", last="2009-06-30")
WARM = 900
MODELS, LEVELS = ["ewma", "historical"], [0.99, 0.95]
BOOK = "symbol,quantity\nNASDAQ,-30\nSP500,100\nWTI,400\n"


def warmed(folder, positions=None, bars=WARM, **settings):
    desk, outputs = Desk(folder, positions, models=MODELS, levels=LEVELS, **settings), Outputs()
    times = np.array([parse_time(str(day)) for day in TAPE["time"][:bars]])
    for name in TAPE.columns[1:]:
        ticks = Ticks.of_prices(times, TAPE[name][:bars].to_numpy().copy(), close=True)
        desk.partition.warm_up(name, [ticks], outputs)
    desk.write(line for _, line in outputs.forwarded)
    return desk


def assert_is_backtest_of(found, returns, var, es, tail):
    hits, bars = returns < -var, len(returns)
    rate = 2 * np.subtract(*stats.binom.logpmf(hits.sum(), bars, [hits.mean(), tail]))
    pairs = np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2)
    clustering = stats.chi2_contingency(pairs, False, "log-likelihood")[1] if hits.any() else None
    chance = stats.binom.cdf(hits.sum(), bars, tail)
    zone = "green" if chance < 0.95 else "amber" if chance < 0.9999 else "red"
    coverage = found.coverage
    assert (coverage.observations, coverage.breaches, coverage[-1]) == (bars, hits.sum(), zone)
    assert coverage[3:5] == pytest.approx((stats.chi2.sf(rate, 1), clustering))
    scores = ((tail - hits) * (returns + var)).mean(), 1 + (returns * hits / es).mean() / tail
    assert found.scores == pytest.approx(scores, rel=1e-5)


def assert_is_replayed(view, replayed, model, j):
    found = wait_for(lambda: warm_up_backtest(view, model, j), "the backtest")
    rows = replayed.filter(symbol=view.symbol, model=model, level=LEVELS[j])
    assert_is_backtest_of(found, *rows["return", "var", "es"].to_numpy().T, 1 - LEVELS[j])


def replay(bars=250, **settings):
    tape, start = TAPE[:WARM], TAPE["time"][WARM - bars]
    return tailgauge.replay(tape, models=MODELS, levels=LEVELS, start=start, **settings).forecasts


@pytest.mark.parametrize("window", [250, 40])
def test_a_symbol_has_it_through_restarts_until_the_live_one_is_long_enough(tmp_path, window):
    desk, replayed = warmed(tmp_path, test_window=window), replay(window)
    fewest = min(window, 50)

    def check(live):
        for view in desk.partition.views():
            for model in MODELS:
                assert_is_replayed(view, replayed, model, 0)
                assert_is_replayed(view, replayed, model, 1)
                assert view.model(model).coverage(1, "all").observations == live
        assert not np.isnan(with_warm_up(desk.partition.view("WTI")).var).any()

    check(0)
    assert desk.alerts == []
    for first, last, is_final in ((0, 0, False), (0, 10, False), (10, fewest - 1, True)):
        if last:
            desk.publish(TAPE[WARM + first : WARM + last])
        desk.restart(is_final=is_final)
        check(last)
    desk.publish(TAPE[WARM + fewest - 1 : WARM + fewest])
    assert warm_up_backtest(desk.partition.view("WTI"), "ewma", 0) is None


def test_there_is_none_without_a_warm_up_or_for_a_model_that_was_not_in_it(tmp_path):
    desk = Desk(tmp_path, BOOK, models=MODELS, levels=LEVELS)
    desk.publish(TAPE[:270])
    for name, model in (("WTI", "historical"), ("BOOK", "portfolio")):
        assert desk.partition.view(name).model(model).coverage(0, "all").observations == 19
        assert warm_up_backtest(desk.partition.view(name), model, 0) is None
    desk = warmed(tmp_path, bars=280)
    desk.restart(models=["normal", "historical"])
    view = desk.partition.view("WTI")
    assert warm_up_backtest(view, "normal", 0) is None
    assert warm_up_backtest(view, "historical", 0).coverage.observations == 29


def test_a_portfolio_has_that_of_a_replay_and_a_line_on_its_chart(tmp_path):
    desk = warmed(tmp_path, BOOK)
    replayed = replay(positions=tmp_path / "BOOK.csv")
    desk.publish(TAPE[WARM : WARM + 5])
    desk.restart()
    view = desk.partition.view("BOOK")
    for model in view.models:
        assert_is_replayed(view, replayed, model.label, 1)
        assert model.coverage(0, "all").observations == 5
    chart, rows = with_warm_up(view), replayed.filter(model="portfolio-auto", level=0.95)
    assert chart.var[-255:-5, -1] == pytest.approx(rows["var"].to_numpy(), rel=1e-6)
    assert (chart.outcome[:-5] == UNSCORED).all()
    assert (chart.var[-5:] == view.history.var[-5:]).all()

    desk.publish(TAPE[WARM + 5 : WARM + 50])
    view = desk.partition.view("BOOK")
    assert warm_up_backtest(view, "portfolio", 0) is None
    assert not np.isnan(with_warm_up(view).var[-250:]).any()


def test_a_portfolio_is_tested_again_on_new_positions_but_not_for_each_trade(tmp_path, monkeypatch):
    desk, runs, run = warmed(tmp_path, BOOK, bars=400), [], warm_up.Hindcast.losses
    monkeypatch.setattr(warm_up.Hindcast, "losses", lambda self: runs.append(1) or run(self))

    def ask():
        return warm_up_backtest(desk.partition.view("BOOK"), "portfolio", 1)

    before = wait_for(ask, "the backtest")
    for weight in (0.1, 0.2, 0.3):
        positions = {"symbol": "BOOK", "weights": {"SP500": 0.7, "WTI": weight}}
        desk.write([json.dumps(positions).encode()])
        assert (ask(), desk.rejections, len(runs)) == (before, [], 1)
    monkeypatch.setattr(warm_up, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + 1e6))
    wait_for(lambda: ask() != before, "another backtest")

    prices, weights = TAPE["SP500", "WTI"][:400].to_numpy(), np.array([0.7, 0.3])
    var, es = np.array([direct(prices[:end], weights, 0.05)[:2] for end in range(251, 400)]).T
    returns = (prices[251:] / prices[250:-1] - 1) @ weights
    assert_is_backtest_of(ask(), returns, var, es, 0.05)
    assert with_warm_up(desk.partition.view("BOOK")).returns[-149:] == pytest.approx(returns)
    assert len(runs) == 2
