"""The checks that every registered forecaster must pass, with each choice of each option."""

import itertools
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from backtest.shortfall.z3 import GRID_LEVELS
from forecasters.lpa import forecaster as lpa
from forecasters.predictors import arima, ensemble
from forecasters.predictors import option as predicting
from forecasters.registry import FORECASTERS, describe_options, parse_model
from tests.support import answerers
from tests.support.predictors import Remembered, key_of
from tests.support.prices import log_returns

LEVELS = (0.99, 0.975, 0.95, 0.9)
RETURNS = log_returns()[1500:2700]  # from late 2004, through the crash of 2008


# The paper's predictors take seconds a fit. These run the same code, with less to search.
QUICK = {
    "predictor=arima": "arima_p=1,arima_q=1,predictor_refit=330",
    "predictor=ensemble": "budget=1,predictor_refit=500",
}
# It only lengthens the list that is searched, by hours. test_predictors.py runs it on a small grid.
BEYOND_A_TEST = {"search=full"}
# They act outside the forecaster, and test_llm.py and test_seasonal.py cover them.
NO_FIGURE_DIFFERS = {"api=completions", "seasonal=false"}


def variants(family):
    """The defaults, a short window that slides and refits often, and each non-default choice."""
    options = describe_options(family)
    short = "window=300,warmup=120" + (",refit=37" * any(o.key == "refit" for o in options))
    yield family
    yield f"{family}:{short}"
    yield f"{family}:window=150,warmup=200"
    for option in options:
        for choice in option.choices:
            text = f"{option.key}={choice}"
            if (
                choice != str(option.default).lower()
                and text not in BEYOND_A_TEST | NO_FIGURE_DIFFERS
            ):
                yield f"{family}:{short},{text}" + (f",{QUICK[text]}" if text in QUICK else "")


COMBINED = [
    "garch:window=300,refit=37,mean=arma,ar=1,ma=1,asymmetric=true,dist=skewt",
    "garch-dcs:window=300,refit=37,df=fit",
    f"ewma:window=300,warmup=120,dist=edf,predictor=arima,{QUICK['predictor=arima']}",
]


def grouped(text):
    """Those that can share results or a compiled network go to one process.

    Of the models with a predictor, `make test` has only the one in COMBINED.
    """
    group = "predictors" if "predictor=" in text else text.partition(":")[0]
    is_slow = group == "predictors" and text not in COMBINED
    return pytest.param(text, marks=[pytest.mark.xdist_group(group), *[pytest.mark.slow] * is_slow])


MODELS = [text for family in FORECASTERS for text in variants(family)] + COMBINED


@pytest.fixture(params=[grouped(text) for text in MODELS])
def model(request):
    if request.param.startswith("timesfm"):
        return answerers.timesfm(request.param, request.getfixturevalue("tiny"))
    return (answerers.llm if request.param.startswith("llm") else parse_model)(request.param)


@pytest.fixture(scope="module", autouse=True)
def shared_calls():
    """The checks often give these slow, pure functions the same input, which is run once."""

    def once(function):
        known = {}

        def remembered(*given):
            if (key := key_of(given)) not in known:
                known[key] = function(*given)
            return known[key]

        return remembered

    with pytest.MonkeyPatch.context() as patch:
        for module, name in (
            (ensemble, "_train"),
            (ensemble, "_average"),
            (arima, "arma_innovations"),
            (lpa, "unbroken_length"),
        ):
            patch.setattr(module, name, once(getattr(module, name)))
        yield


@pytest.fixture(scope="module", autouse=True)
def shared_predictions():
    known = {}

    def remembered(options, series, make=predicting._shared_predictor):
        predictor = make(options, series)
        made_as = key_of([type(predictor), vars(predictor)])
        return Remembered(predictor, known.setdefault(made_as, {}))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(predicting, "_shared_predictor", remembered)
        yield


@cache
def usual(model):
    return forecast(model, RETURNS)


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


def test_its_definition_asks_for_the_same_model(model):
    assert parse_model(model.definition).options == model.options


def test_forecasts_begin_when_the_warm_up_ends(model):
    forecasts = usual(model)
    first = model.options.warmup - 1
    assert np.isnan(forecasts[:, :first]).all()
    assert (forecasts[:, first:] > 0).all()


@pytest.mark.parametrize("cut", [120, 250, 500, 733, 1000])
def test_later_returns_never_change_a_forecast(model, cut):
    altered = RETURNS.copy()
    altered[cut:] = -3 * np.abs(altered[cut:]) - 0.01
    before, after = usual(model), forecast(model, altered)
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
    assert_array_equal(np.concatenate(pieces, axis=1), usual(model))


@pytest.mark.parametrize("cut", [0, 60, 120, 500, 777])
def test_a_restored_forecaster_carries_on_exactly(model, cut):
    original = model.build(LEVELS)
    original.update(RETURNS[:cut])
    state = original.save()
    original.update(RETURNS[cut:])  # must not reach into what was saved
    restored = model.build(LEVELS)
    restored.restore(state)
    assert_array_equal(restored.update(RETURNS[cut:]), usual(model)[:, cut:])
    assert restored.refit_failures == original.refit_failures


@pytest.mark.parametrize("factor", [100.0, 1e-3])
def test_forecasts_scale_with_the_returns(model, factor):
    assert_allclose(forecast(model, RETURNS * factor), usual(model) * factor, rtol=1e-6)


def test_es_is_at_least_var_and_levels_never_cross(model):
    assert_coherent(forecast(model, RETURNS, (0.999, 0.99, 0.985, 0.975, 0.95, 0.9, 0.75)))


def test_breaches_come_at_roughly_the_stated_rate(model):
    returns = log_returns()
    var = forecast(model, returns, (0.95,))[0, :-1, 0]
    issued = ~np.isnan(var)
    rate = np.mean(returns[1:][issued] < -var[issued])
    # A model may be off only if its user is told so, and may say so only if it is.
    assert (rate == pytest.approx(0.05, abs=0.02)) == (model.caution(0.95) is None)


def test_a_model_with_a_distribution_can_be_asked_for_more_levels_at_no_change(model):
    more = forecast(
        model, RETURNS[:600], LEVELS + GRID_LEVELS if model.gives_distribution else LEVELS
    )
    assert_array_equal(more[..., : len(LEVELS)], usual(model)[:, :600])
    # Only the deepest may be missing, where a model's samples do not reach.
    points = list(itertools.dropwhile(np.isnan, more[0, -1, len(LEVELS) :]))
    assert (np.diff(points) <= 0).all()
    assert len(points) > 10 or not model.gives_distribution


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
    assert (forecasts[0, -1] > 0.2 * usual(model)[0, -1]).all()


@pytest.mark.parametrize("jump", [np.log(0.5), np.log(1.5)], ids=["down", "up"])
def test_a_50_percent_jump_leaves_forecasts_finite_and_in_proportion(model, jump):
    shocked = RETURNS.copy()
    shocked[700] = jump
    forecasts, calm = forecast(model, shocked), usual(model)
    assert_coherent(forecasts)
    assert np.nanmax(forecasts[0]) < 3 * abs(jump)
    assert (forecasts[0, -1] < 5 * calm[0, -1]).all()
    if jump < 0:
        assert forecasts[1, 700, 0] > calm[1, 700, 0]


def test_a_missing_return_is_refused_and_changes_nothing(model):
    forecaster = model.build(LEVELS)
    with pytest.raises(ValueError, match="finite"):
        forecaster.update([0.01, np.nan])
    assert_array_equal(forecaster.update(RETURNS), usual(model))
