import numpy as np
import pytest
from scipy import stats

from backtest.running import RunningBacktest
from tests.support.backtests import coverage, firing


def run(hits, level=0.99, window=250, backtest=None):
    backtest = backtest or RunningBacktest([level], window)
    hits = np.asarray(hits, dtype=bool)[:, None]
    return backtest, backtest.update(hits, np.ones_like(hits))


def breaches_at(rows, bars):
    return np.isin(np.arange(bars), rows)


def zone(hits, tail):
    at_most = stats.binom.cdf(hits.sum(), len(hits), tail)
    return "green" if at_most < 0.95 or not hits.any() else "amber" if at_most < 0.9999 else "red"


def test_every_bar_of_both_spans_equals_scipys_g_tests_computed_afresh():
    rates = np.repeat([0.1, 0.4, 0.03, 0.15], 120)
    hits = np.random.default_rng(1).random(len(rates)) < rates
    hits[:5] = [False, False, True, True, False]
    backtest, _ = run(hits[:5], level=0.9, window=100)
    for end in range(6, len(hits) + 1):
        run(hits[end - 1 : end], backtest=backtest)
        for span, seen in (("all", hits[:end]), ("rolling", hits[max(end - 100, 0) : end])):
            n, x = len(seen), seen.sum()
            rate = stats.power_divergence([x, n - x], [0.1 * n, 0.9 * n], lambda_=0)
            pairs = np.bincount(2 * seen[:-1] + seen[1:], minlength=4).reshape(2, 2)
            clusters = stats.chi2_contingency(pairs, correction=False, lambda_=0)
            both = stats.chi2.sf(rate.statistic + clusters.statistic, 2)
            expected = (n, x, x / (0.1 * n), rate.pvalue, clusters.pvalue, both, zone(seen, 0.1))
            assert coverage(backtest, span, 0.9) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("breaches", "expected"), [(0, "green"), (4, "green"), (5, "amber"), (9, "amber"), (10, "red")]
)
def test_the_basel_zones(breaches, expected):
    backtest, _ = run(breaches_at(20 * np.arange(breaches), 250))
    assert coverage(backtest, "rolling").traffic_light == expected


def test_a_few_quiet_bars_are_green():
    assert coverage(run([False] * 3)[0], "all").traffic_light == "green"


def test_a_million_bars_neither_grow_the_state_nor_blur_the_zones():
    backtest, _ = run([False])
    size = sum(array.nbytes for array in backtest.state.values())
    hits = np.concatenate([[False], np.random.default_rng(2).random(999_999) < 0.01])
    run(hits[1:], backtest=backtest)
    seen = set()
    while "red" not in seen:
        run([True], backtest=backtest)
        hits = np.append(hits, True)
        for span, part in (("rolling", hits[-250:]), ("all", hits)):
            light = coverage(backtest, span).traffic_light
            assert light == zone(part, 0.01)
        seen.add(light)
    assert seen == {"green", "amber", "red"}
    assert sum(array.nbytes for array in backtest.state.values()) == size


def test_nothing_scored_is_no_pass():
    assert coverage(RunningBacktest([0.99], 250), "all") == (0, 0, *[None] * 5)


def test_bars_without_a_forecast_are_not_counted():
    backtest = RunningBacktest([0.99, 0.9], 250)
    backtest.update(np.ones((3, 2), dtype=bool), np.array([[0, 1], [0, 1], [1, 1]], dtype=bool))
    assert [coverage(backtest, "all", column=j).observations for j in (0, 1)] == [1, 3]


def changes_of(changes, alarm, span="rolling"):
    return [(c.bar, c.firing) for c in changes if (c.alarm, c.span) == (alarm, span)]


def test_kupiec_fires_at_seven_of_250_and_resolves_at_five_not_six():
    # p is 0.019 with seven breaches, 0.059 with six and 0.16 with five.
    _, changes = run(breaches_at([100, 200, 260, 280, 300, 320, 340], 500))
    assert changes_of(changes, "kupiec") == [(340, True), (450, False)]


def test_the_traffic_light_fires_on_red_and_resolves_on_green():
    rows = [100, *range(260, 340, 10), 345]
    backtest, changes = run(breaches_at(rows, 600))
    assert changes_of(changes, "traffic_light") == [(345, True), (550, False)]
    assert not firing(backtest, "rolling")["traffic_light"]


def test_clustered_breaches_fire_christoffersen_alone():
    backtest, _ = run(breaches_at([100, 101, 102], 250))
    assert firing(backtest, "rolling") == {
        "kupiec": False,
        "christoffersen": True,
        "traffic_light": False,
    }


def test_alarms_wait_for_fifty_bars_and_those_since_the_start_for_a_full_window():
    _, changes = run([True, False] * 150)
    assert changes_of(changes, "kupiec") == [(49, True)]
    assert changes_of(changes, "kupiec", "all") == [(250, True)]
