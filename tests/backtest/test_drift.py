"""The drift detector, against its formula and on simulations whose answer is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tailgauge
from backtest.drift import DriftDetector

TAIL, PATIENCE = 0.025, 36_525
VAR = stats.norm.isf(TAIL)
ES = stats.norm.pdf(VAR) / TAIL


def detect(returns, es=ES, detector=None):
    ones = np.ones((len(returns), 1))
    detector = detector or DriftDetector([1 - TAIL], PATIENCE)
    return detector.update(np.array(returns, dtype=float), VAR * ones, es * ones, ones > 0)


def first_alarms(paths, **options):
    changes = (detect(path, **options) for path in paths)
    return np.array([found[0].bar + 1 if found else np.inf for found in changes])


def test_the_evidence_is_the_sum_over_every_start_of_the_product_of_the_bets():
    returns = 1.5 * np.random.default_rng(0).standard_normal(400)
    e = [(returns < -VAR) / TAIL, np.maximum(-returns - VAR, 0) / (TAIL * (ES - VAR))]
    bets = np.array([1 + stake * (x - 1) for x in e for stake in (0.01, 0.02, 0.04, 0.08)])
    evidence = np.array(
        [
            np.mean(
                bets[:, t::-1].cumprod(axis=1).sum(axis=1) + 250 * bets[:, : t + 1].prod(axis=1)
            )
            for t in range(len(returns))
        ]
    )
    alarm, row = detect(returns)[0], np.argmax(evidence >= PATIENCE + 250)
    assert (alarm.bar, alarm.evidence) == (row, pytest.approx(evidence[row]))
    stretch = slice(row + 1 - alarm.bars, row + 1)
    assert alarm.breaches == (returns[stretch] < -VAR).sum()
    assert alarm.es_ratio == pytest.approx(-returns[stretch][returns[stretch] < -VAR].mean() / ES)


def test_a_correct_model_seldom_pages_and_a_quarter_more_volatility_is_caught():
    paths = np.random.default_rng(1).standard_normal((2000, 2500))
    assert 0 < np.isfinite(first_alarms(paths)).mean() <= 0.06
    assert np.median(first_alarms(1.25 * paths)) <= 260
    paths[:, 500:] *= 1.25
    delays = first_alarms(paths) - 500
    assert np.median(delays[delays > 0]) <= 260


def test_a_false_alarm_takes_at_least_the_patience_on_average():
    random, waits = np.random.default_rng(2), []
    for _ in range(400):
        changes = detect(random.standard_normal(30_000), detector=DriftDetector([0.975], 1000))
        waits.append(changes[0].bar + 1)
    assert np.mean(waits) >= 1000


def test_an_es_that_is_too_small_is_caught_though_the_var_is_right():
    paths = np.random.default_rng(3).standard_normal((200, 1500))
    paths = np.where(paths < -VAR, -VAR + 4 * (paths + VAR), paths)
    assert np.isfinite(first_alarms(paths)).mean() > 0.95
    assert np.isfinite(first_alarms(paths, es=np.nan)).mean() < 0.06


def test_a_model_whose_figures_are_all_too_large_pages_nobody():
    assert detect(0.5 * np.random.default_rng(4).standard_normal(100_000)) == []


def test_it_fires_once_while_the_trouble_lasts_and_resolves_after_a_calm():
    fired, resolved = detect([-2.5] * 300 + [0.0] * 1000)
    assert (fired.firing, fired.bar < 10) == (True, True)
    assert (resolved.firing, 395 <= resolved.bar < 700) == (False, True)


@pytest.mark.parametrize("es", [VAR, np.nextafter(VAR, 9)])
def test_an_es_at_or_next_to_var_pages_on_no_small_breach_and_gives_a_finite_figure(es):
    assert detect([-1.0001 * VAR], es=es) == []
    assert np.isfinite(detect([-1e150] * 20, es=es)[0].evidence)


@pytest.mark.parametrize(("spacing", "bars_a_day"), [("D", 1), ("5min", 288), (None, 1)])
def test_the_false_alarm_rate_is_a_time_whatever_the_bar(spacing, bars_a_day):
    returns = 0.02 * np.random.default_rng(5).standard_normal(600)
    frame = pd.DataFrame({"return": returns, "var": 0.01 * VAR, "es": 0.01 * ES})
    if spacing:
        frame["time"] = pd.date_range("2020-01-01", periods=600, freq=spacing)
    result = tailgauge.evaluate(frame, 0.975, false_alarm_every="20y")
    (alert,) = (alert for alert in result.alerts if alert.kind == "drift")
    assert (alert.severity, alert.threshold) == ("critical", 20 * 365.25 * bars_a_day + 250)
    assert "at most once in 20 years" in alert.message
    assert result.summary["drift_alarms"].to_list() == [1]
    assert "Drift alarms, by model: var 1." in repr(result)
