"""The checks that every registered forecaster must pass, with each choice of each option."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from forecasters.registry import FORECASTERS, describe_options, parse_model
from tests.support.prices import log_returns

LEVELS = (0.99, 0.975, 0.95, 0.9)
RETURNS = log_returns()[1500:2700]  # from late 2004, through the crash of 2008


def variants(family):
    """The defaults, a short window that slides and refits often, and each non-default choice."""
    options = describe_options(family)
    short = "window=300,warmup=120" + (",refit=37" * any(o.key == "refit" for o in options))
    yield family
    yield f"{family}:{short}"
    yield f"{family}:window=150,warmup=200"
    for option in options:
        if isinstance(option.default, str):
            for choice in option.allowed.split(" or "):
                if choice != option.default:
                    yield f"{family}:{short},{option.key}={choice}"


@pytest.fixture(params=[text for family in FORECASTERS for text in variants(family)])
def model(request):
    return parse_model(request.param)


def forecast(model, returns, levels=LEVELS):
    """An array indexed by VaR or ES, then bar, then level."""
    return np.array(model.build(levels).update(returns))


def assert_coherent(forecasts):
    var, es = forecasts[:, ~np.isnan(forecasts).any(axis=(0, 2))]
    assert len(var) > 0
    assert np.isfinite(forecasts[:, -1]).all()
    assert not np.isinf(forecasts).any()
    assert (es >= var).all()
    assert (np.diff(var) <= 0).all()
    assert (np.diff(es) <= 1e-15).all()


def test_forecasts_begin_when_the_warm_up_ends(model):
    forecasts = forecast(model, RETURNS)
    first = model.options.warmup - 1
    assert np.isnan(forecasts[:, :first]).all()
    assert (forecasts[:, first:] > 0).all()


@pytest.mark.parametrize("cut", [120, 250, 500, 733, 1000])
def test_later_returns_never_change_a_forecast(model, cut):
    altered = RETURNS.copy()
    altered[cut:] = -3 * np.abs(altered[cut:]) - 0.01
    before, after = forecast(model, RETURNS), forecast(model, altered)
    assert_array_equal(before[:, :cut], after[:, :cut])
    assert (after[:, -1] > before[:, -1]).all()


@pytest.mark.parametrize("sizes", [(1,), (7,), (119, 1, 0, 380), (2, 640, 31)], ids=str)
def test_block_sizes_do_not_change_a_single_bit(model, sizes):
    forecaster, start, pieces = model.build(LEVELS), 0, []
    for size in itertools.cycle(sizes):
        if start >= len(RETURNS):
            break
        pieces.append(np.array(forecaster.update(RETURNS[start : start + size])))
        start += size
    assert_array_equal(np.concatenate(pieces, axis=1), forecast(model, RETURNS))


@pytest.mark.parametrize("cut", [0, 60, 120, 500, 777])
def test_a_restored_forecaster_carries_on_exactly(model, cut):
    original = model.build(LEVELS)
    original.update(RETURNS[:cut])
    state = original.save()
    original.update(RETURNS[cut:])  # must not reach into what was saved
    restored = model.build(LEVELS)
    restored.restore(state)
    assert_array_equal(restored.update(RETURNS[cut:]), forecast(model, RETURNS)[:, cut:])
    assert restored.refit_failures == original.refit_failures


@pytest.mark.parametrize("factor", [100.0, 1e-3])
def test_forecasts_scale_with_the_returns(model, factor):
    assert_allclose(forecast(model, RETURNS * factor), forecast(model, RETURNS) * factor, rtol=1e-6)


def test_es_is_at_least_var_and_levels_never_cross(model):
    assert_coherent(forecast(model, RETURNS, (0.999, 0.99, 0.985, 0.975, 0.95, 0.9, 0.75)))


def test_breaches_come_at_roughly_the_stated_rate(model):
    returns = log_returns()
    var = forecast(model, returns, (0.95,))[0, :-1, 0]
    issued = ~np.isnan(var)
    assert np.mean(returns[1:][issued] < -var[issued]) == pytest.approx(0.05, abs=0.02)


def test_flat_prices_give_no_risk_or_no_forecast(model):
    forecaster = model.build(LEVELS)
    forecasts = np.array(forecaster.update(np.zeros(700)))[:, model.options.warmup - 1 :]
    if forecaster.refit_failures:
        assert np.isnan(forecasts).all()
    else:
        assert (forecasts == 0).all()
        assert not np.signbit(forecasts).any()


@pytest.mark.parametrize("lead", [0, 600], ids=["from the start", "midway"])
def test_forecasts_recover_after_a_flat_stretch(model, lead):
    forecasts = forecast(model, np.concatenate([RETURNS[:lead], np.zeros(3000), RETURNS]))
    assert_coherent(forecasts)
    assert np.nanmax(forecasts) < 1.0
    assert (forecasts[0, -1] > 0.2 * forecast(model, RETURNS)[0, -1]).all()


@pytest.mark.parametrize("jump", [np.log(0.5), np.log(1.5)], ids=["down", "up"])
def test_a_50_percent_jump_leaves_forecasts_finite_and_in_proportion(model, jump):
    shocked = RETURNS.copy()
    shocked[700] = jump
    forecasts, calm = forecast(model, shocked), forecast(model, RETURNS)
    assert_coherent(forecasts)
    assert np.nanmax(forecasts[0]) < 3 * abs(jump)
    assert (forecasts[0, -1] < 5 * calm[0, -1]).all()
    if jump < 0:
        assert forecasts[1, 700, 0] > calm[1, 700, 0]


def test_a_missing_return_is_refused_and_changes_nothing(model):
    forecaster = model.build(LEVELS)
    with pytest.raises(ValueError, match="finite"):
        forecaster.update([0.01, np.nan])
    assert_array_equal(forecaster.update(RETURNS), forecast(model, RETURNS))
