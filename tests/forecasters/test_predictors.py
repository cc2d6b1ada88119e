"""Predicted returns: the predictors, how each model uses one, and their sharing."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats
from sklearn.model_selection import ParameterGrid
from statsmodels.tsa.arima.model import ARIMA

import tailgauge
from forecasters.predictors import arima, ensemble, option
from forecasters.registry import ModelError, parse_model
from tests.support.prices import daily_tape, log_returns

RETURNS = log_returns()[:500]
AR1 = "predictor=arima,arima_p=1,arima_q=0,predictor_refit=100"


def run(text, returns=RETURNS):
    """The model, its 99% VaR, and its predictions."""
    model = parse_model(text).build([0.99])
    var = model.update(returns).var[:, 0]
    return model, var, model.predictor.predict(0, returns)


def test_arima_is_statsmodels_own_fit_and_forecast():
    returns = signal.lfilter([1, 0.3], [1, -0.5], RETURNS)
    predictions = run("normal:predictor=arima,arima_p=1,arima_q=1,predictor_refit=300", returns)[2]
    fit = ARIMA(100 * returns[150:400], order=(1, 0, 1)).fit()
    expected = [fit.apply(100 * returns[end - 250 : end]).forecast()[0] for end in (400, 450, 500)]
    assert_allclose(100 * predictions[[399, 449, 499]], expected, atol=2e-3)


def test_the_default_arima_has_the_papers_orders_and_is_quiet():
    with warnings.catch_warnings(action="error"):
        model, var, predictions = run("normal:window=100,predictor=arima", RETURNS[:110])
    assert np.count_nonzero(model.predictor.fitted["parameters"]) == 1 + 12 + 12
    assert model.refit_failures == 0
    assert np.isfinite(var[99:]).all()
    assert np.unique(predictions[99:]).size == 11


def test_a_failed_arima_fit_keeps_the_last_and_is_counted(monkeypatch):
    model, _, _ = run(f"normal:{AR1}", RETURNS[:150])
    parameters = model.predictor.fitted["parameters"]
    monkeypatch.setattr(ARIMA, "fit", lambda *_, **__: np.full(2, np.nan))
    assert np.isfinite(model.update(RETURNS[150:]).var[-1])
    assert model.refit_failures == 4
    assert_array_equal(model.predictor.fitted["parameters"], parameters)


def test_a_bad_price_does_not_bring_a_huge_prediction():
    returns = signal.lfilter([1], [1, -0.5], RETURNS)
    returns[450] = -0.7
    assert run(f"normal:{AR1}", returns)[2][450] == np.quantile(returns[51:451], 0.01)


def test_arima_is_not_fitted_to_a_price_that_hardly_moved():
    model, _, predictions = run(f"normal:window=100,{AR1}", np.append(np.zeros(90), RETURNS[:60]))
    assert (model.refit_failures, np.count_nonzero(predictions)) == (1, 0)


def test_the_ensemble_learns_a_pattern_that_is_there():
    returns = signal.lfilter([1], [1, 0.8], 0.01 * np.random.default_rng(0).standard_normal(700))
    predictions = run("normal:predictor=ensemble,predictor_refit=200", returns)[2]
    unexplained = np.mean((returns[300:] - predictions[299:-1]) ** 2) / np.var(returns[300:])
    assert 0.3 < unexplained < 0.6  # The true model leaves 0.36.


def test_the_grids_are_the_papers_and_keep_their_order():
    assert [len(grid) for grid in ensemble.GRIDS.values()] == [4 * 4 * 5, 3 * 4 * 4 * 4, 3 * 4 * 4]
    assert (len(ensemble.SHAPES), ensemble.SHAPES[38]) == (125, (150, 70, 7))
    assert [grid[30] for grid in ensemble.GRIDS.values()] == [
        {"learning_rate": 0.001, "max_depth": 6, "n_estimators": 50},
        {"C": 1, "gamma": 0.01, "max_iter": 50, "tol": 0.01},
        {"max_depth": 10, "min_samples_split": 0.8, "n_estimators": 20},
    ]


@pytest.mark.parametrize(
    ("search", "shapes", "points"), [("search=full", 3, 5), ("budget=2", 2, 2)]
)
def test_both_steps_try_the_whole_grid_or_a_budget_of_it(monkeypatch, search, shapes, points):
    """Only lags of 3 and the largest C can learn these returns, and a full search finds both."""
    grid = ParameterGrid({"C": [1e-5, 1e-4, 1, 1e-3, 1e-6]})
    monkeypatch.setattr(ensemble, "GRIDS", {ensemble.SVR: grid})
    monkeypatch.setattr(
        ensemble, "SHAPES", [ensemble.DataShape(100, 70, lags) for lags in (1, 3, 2)]
    )
    trained, train = [], ensemble._train
    monkeypatch.setattr(ensemble, "_train", lambda *fit: trained.append(fit) or train(*fit))
    returns = signal.lfilter([1], [1, 0, 0, -0.9], RETURNS)[200:300]
    fitted = run(f"normal:window=100,predictor=ensemble,{search}", returns)[0].predictor.fitted
    assert len(trained) == (shapes + 1) * (points + 1)
    if search == "search=full":
        assert (fitted["shape"].tolist(), fitted["choices"].tolist()) == ([1], [2])


def test_a_tuned_ensemble_is_the_same_in_any_blocks_and_after_a_restore(monkeypatch):
    monkeypatch.setattr(ensemble, "FITS_PER_SHAPE", 2)
    text, returns = (
        "normal:window=100,predictor=ensemble,budget=2,predictor_refit=15",
        RETURNS[:140],
    )
    pieces, state = [], parse_model(text).build([0.99]).save()
    for block in np.split(returns, [99, 107, 108, 130]):
        model = parse_model(text).build([0.99])
        model.restore(state)
        pieces.append(model.update(block).var[:, 0])
        state = model.save()
    assert_array_equal(np.concatenate(pieces), run(text, returns)[1])


def test_the_prediction_takes_the_place_of_the_oldest_return():
    _, historical, predictions = run(f"historical:window=120,{AR1}")
    normal = run(f"normal:window=120,{AR1}")[1]
    for end in range(120, 501):
        window = np.append(RETURNS[end - 119 : end], predictions[end - 1])
        assert historical[end - 1] == pytest.approx(-np.quantile(window, 0.01))
        assert normal[end - 1] == pytest.approx(
            -stats.norm.ppf(0.01, window.mean(), window.std(ddof=1))
        )


def test_ewma_takes_one_more_step_with_the_prediction_and_then_forgets_it():
    _, var, predictions = run(f"ewma:{AR1}")
    squares = pd.Series([np.mean(RETURNS[:250] ** 2), *RETURNS**2])
    plain = squares.ewm(alpha=0.06, adjust=False).mean().to_numpy()[1:]
    assert_allclose(var[249:], 2.3263479 * np.sqrt(0.94 * plain + 0.06 * predictions**2)[249:])


def test_garch_finds_the_weights_of_a_prediction_in_the_mean_and_the_variance(monkeypatch):
    random, count = np.random.default_rng(3), 9000
    known, h, returns, true = 0.5 * random.standard_normal(count + 1), 1.0, [], []
    for t in range(count):
        e = h**0.5 * random.standard_normal()
        returns.append(0.1 + 0.7 * known[t] + e)
        h = 0.1 + 0.8 * known[t + 1] ** 2 + 0.1 * e**2 + 0.6 * h
        true.append(2.3263479 * h**0.5 - 0.1 - 0.7 * known[t + 1])
    monkeypatch.setattr(
        arima.Arima, "predict", lambda _, seen, block: known[seen + 1 :][: len(block)]
    )
    garch = parse_model("garch:window=8000,refit=0,predictor=arima").build([0.99])
    var = garch.update(returns).var[7999:, 0]
    assert garch.parameters.slope == pytest.approx(0.7, abs=0.06)
    assert garch.parameters.load == pytest.approx(0.8, abs=0.15)
    assert np.mean(np.abs(var - true[7999:])) < 0.08


def test_a_wild_prediction_counts_for_no_more_than_the_largest_that_garch_was_fitted_on(
    monkeypatch,
):
    def last_var(prediction):
        known = np.append(0.3 * RETURNS[1:] + 0.01 * log_returns("WTI")[:499], prediction)
        monkeypatch.setattr(arima.Arima, "predict", lambda *_: known)
        return (
            parse_model("garch:window=400,refit=0,predictor=arima")
            .build([0.99])
            .update(RETURNS)
            .var[-1, 0]
        )

    assert last_var(0.5) == last_var(0.05) != last_var(0.0)


def test_models_that_share_a_predictor_fit_it_once_and_get_what_they_would_alone(monkeypatch):
    tape, fits, fit = daily_tape().filter(symbol="WTI")[:451], [], arima.Arima._fit
    monkeypatch.setattr(arima.Arima, "_fit", lambda *given: fits.append(1) or fit(*given))
    models = [f"{family}:{AR1}" for family in ("historical", "normal", "ewma", "garch")]
    together = tailgauge.replay(tape, models=models).forecasts
    assert len(fits) == 4  # after 100, 200, 300 and 400 returns
    alone = tailgauge.replay(tape, models=models[-1:]).forecasts
    assert together.filter(model=models[-1]).equals(alone)


def test_without_scikit_learn_the_ensemble_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(option, "find_spec", lambda _: None)
    with pytest.raises(ModelError, match=r'pip install "\.\[ml\]"'):
        parse_model("ewma:predictor=ensemble")


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("ewma:predictor=arima,window=50", "needs 100 returns"),
        ("ewma:predictor=arima,budget=3", "budget has no effect without predictor=ensemble"),
        ("ewma:predictor=ensemble,search=full,budget=3", "without search=random"),
        ("ewma:df=4", "df has no effect without dist=t"),
        ("garch:ar=1", "ar has no effect without mean=arma"),
        ("garch:mean=arma,ar=9", "at most 5, or bic"),
        ("garch:asymmetric=maybe", "false or true"),
        ("gas:predictor=arima", "gas has no option 'predictor'"),
    ],
)
def test_options_that_would_be_ignored_or_cannot_work_are_refused(text, says):
    with pytest.raises(ModelError, match=says):
        parse_model(text)
