"""Predict with ARIMA(p, 0, q) and a constant, fitted by statsmodels' exact maximum likelihood."""

import numpy as np
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.innovations.api import arma_innovations

from forecasters.predictors.walk import Predictor, scale_of, standardise
from forecasters.protocol import Floats
from forecasters.schedule import has_enough_moves

WINDOW = 250


class Arima(Predictor):
    """The paper's (12, 0, 12) on 250 returns has no sharp maximum to converge to.

    So the search starts from white noise, takes statsmodels' default of 50 steps, and keeps where
    it got to. A fit fails only if the price hardly moved, or its parameters cannot be used.
    """

    def __init__(self, refit: int, seed: int, p: int, q: int) -> None:
        super().__init__(refit, seed)
        self._p, self._q = p, q
        self.fitted = {"scale": np.ones(1), "parameters": np.zeros(1 + p + q)}

    def _fit(self, history: Floats, earlier_fits: int) -> bool:
        window = history[-WINDOW:]
        scale, parameters = scale_of(window), np.zeros(1 + self._p + self._q)
        if not scale:
            parameters[0] = window[-1]
            self.fitted = {"scale": np.ones(1), "parameters": parameters}
            return True
        if not has_enough_moves(window):
            return False
        sample = standardise(window, scale)
        parameters[0] = sample.mean()
        try:
            with np.errstate(all="ignore"):
                parameters = ARIMA(sample, order=(self._p, 0, self._q), concentrate_scale=True).fit(
                    parameters, return_params=True, method_kwargs={"warn_convergence": False}
                )
                usable = np.isfinite(self._one_ahead(sample, parameters))
        except (ValueError, np.linalg.LinAlgError):
            return False
        if usable:
            self.fitted = {"scale": np.array([scale]), "parameters": parameters}
        return bool(usable)

    def _predict(self, history: Floats, count: int) -> Floats:
        scale, parameters = float(self.fitted["scale"][0]), self.fitted["parameters"]
        windows = (history[: len(history) - back][-WINDOW:] for back in range(count - 1, -1, -1))
        return np.array([scale * self._one_ahead(w / scale, parameters) for w in windows])

    def _one_ahead(self, sample: Floats, parameters: Floats) -> float:
        """Predict the next return.

        If it equalled the mean, its innovation would be the mean minus the prediction.
        """
        mean, ar, ma = parameters[0], parameters[1 : 1 + self._p], parameters[1 + self._p :]
        if not parameters[1:].any():
            return float(mean)
        return float(mean - arma_innovations(np.append(sample - mean, 0.0), ar, ma)[0][-1])
