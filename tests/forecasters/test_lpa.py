import numpy as np
import pytest
from numpy.testing import assert_allclose

from forecasters.garch.form import make_form
from forecasters.lpa.search import _has_break
from forecasters.protocol import Series
from forecasters.registry import parse_model
from tests.support.prices import garch_path


def fitted(returns, symbol="", confidence=0.95):
    model = parse_model(f"garch-lpa:warmup={len(returns)},confidence={confidence}").build(
        [0.99], Series(symbol)
    )
    return model, model.update(returns).var[-1, 0]


def planted(seed, factor, ago):
    returns = garch_path(2000, seed)[0]
    returns[-ago:] *= factor
    return returns


def windows(factor, ago, confidence=0.95):
    fits = (fitted(planted(seed, factor, ago), str(seed), confidence) for seed in range(100))
    return np.array([model.window_length for model, _ in fits])


@pytest.mark.parametrize("factor", [3.0, 1 / 3])
def test_the_window_ends_at_a_planted_break(factor):
    found = windows(factor, 150)
    assert np.median(found) == 149
    assert np.mean(found > 1000) <= 0.05


@pytest.mark.parametrize(("confidence", "false_alarm"), [(0.95, 6 / 101), (0.99, 2 / 101)])
def test_the_window_stays_as_long_without_a_break_as_the_tests_size_allows(confidence, false_alarm):
    """Each step cuts by mistake at that rate. 446 bars take 11 steps, and all 2,000 take 19."""
    found = windows(1.0, 1, confidence)
    for length, steps in ((446, 11), (2000, 19)):
        assert np.mean(found >= length) == pytest.approx((1 - false_alarm) ** steps, abs=0.15)


def test_one_step_rejects_about_one_unbroken_series_in_twenty():
    random, form = np.random.default_rng(1), make_form(constant_mean=False, dist="normal")
    rejected = [
        _has_break(
            path, form, random.standard_exponential((535, 100), np.float32) - 1, 372, 446, 0.95
        )
        for path in garch_path(535 * 400, seed=1)[0].reshape(400, 535)
    ]
    assert np.mean(rejected) == pytest.approx(0.05, abs=0.033)


def test_the_forecast_is_garch_on_the_chosen_window():
    returns = planted(3, 3.0, 400)
    model, var = fitted(returns)
    recent = returns[-model.window_length :]
    garch = parse_model(f"garch:mean=zero,window={len(recent)}").build([0.99])
    assert len(recent) < 500
    assert_allclose(var, garch.update(recent).var[-1, 0], rtol=1e-9)
