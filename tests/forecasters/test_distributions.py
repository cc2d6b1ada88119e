import numpy as np
import pytest
from arch.univariate import Normal, SkewStudent, StudentsT
from numpy.testing import assert_allclose
from scipy.integrate import quad

from forecasters.distributions import normal_tail, student_tail

TAILS = np.array([0.0001, 0.01, 0.025, 0.1, 0.45])


@pytest.mark.parametrize(
    ("tail", "distribution", "shape"),
    [
        (normal_tail(TAILS), Normal(), None),
        (student_tail(TAILS, 3.2), StudentsT(), [3.2]),
        (student_tail(TAILS, 300.0), StudentsT(), [300.0]),
        (student_tail(TAILS, 6.0, -0.3), SkewStudent(), [6.0, -0.3]),
        (student_tail(TAILS, 4.5, 0.85), SkewStudent(), [4.5, 0.85]),
    ],
)
def test_quantiles_are_archs_and_tail_means_are_their_integral(tail, distribution, shape):
    assert_allclose(tail.quantile, distribution.ppf(TAILS, shape), rtol=1e-8)
    means = [quad(lambda u, a=a: distribution.ppf(u * a, shape), 0, 1)[0] for a in TAILS]
    assert_allclose(tail.mean, means, rtol=1e-6)


def test_the_t_quantile_is_scaled_to_unit_variance_exactly_once():
    assert student_tail(np.array([0.01]), 5.0).quantile[0] == pytest.approx(-2.606, abs=5e-4)
