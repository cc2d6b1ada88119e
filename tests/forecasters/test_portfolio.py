"""`portfolio-auto`, against `auto` on a series made by hand and its contributions in numpy."""

import numpy as np
import pytest

import tailgauge
from forecasters.auto.forecaster import Auto, AutoOptions
from tests.support.books import wide

WEIGHTS = {"NASDAQ": -0.3, "SP500": 0.8, "WTI": 0.2}


def test_it_is_auto_on_todays_weights_and_its_contributions_sum_to_var_and_es():
    tape, settings = wide(first="2004-01-01"), {"levels": [0.99, 0.975], "start": "2009-06-25"}
    result = tailgauge.replay(tape, models=["ewma"], positions=WEIGHTS, **settings)
    prices, weights = tape.select(list(WEIGHTS)).to_numpy(), np.array(list(WEIGHTS.values()))
    returns = (prices[1:] / prices[:-1] - 1)[-1001:]

    alone = Auto(AutoOptions(gain=0), settings["levels"]).update(returns[:-1] @ weights)
    ours = result.forecasts.filter(model="portfolio-auto", time=tape["time"][-1])
    assert pytest.approx(np.array(alone)[:, -1], rel=1e-5) == ours["var", "es"].to_numpy().T

    variances = [(returns[1:] ** 2).mean(axis=0)]
    for row in returns[1:]:
        variances.append(0.94 * variances[-1] + 0.06 * row**2)
    sigma = np.sqrt(variances)
    gains = returns[1:] / sigma[:-1] * sigma[-1] * weights
    u = (gains.sum(axis=1).argsort().argsort() + 0.5) / 1000
    parts = np.where(u < 0.125, np.exp(-u / 0.025), 0) @ gains
    for row in result.portfolios.filter(model="portfolio-auto").iter_rows(named=True):
        shown = result.positions.filter(model="portfolio-auto", level=row["level"])
        assert shown["contribution"].to_numpy() == pytest.approx(parts / parts.sum() * row["es"])
