"""The simulations and fast sums give the same figures as numpy, SciPy and arch."""

import numpy as np
import pytest
from arch.bootstrap import MCS
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from backtest import gaps
from backtest.comparison.confidence_set import confidence_set_p
from backtest.dynamic_quantile import ROWS_AT_ONCE, dynamic_quantile
from backtest.shortfall import residuals, z3
from backtest.shortfall.normal_scores import LARGEST, SMALLEST, normal_scores
from backtest.simulation import SEED
from backtest.untestable import UntestableError


@pytest.mark.parametrize("count", [7, 700, 1777])
def test_the_bootstrap_resamples_by_numpys_mersenne_twister(count):
    """The largest sample needs more uniforms than are cached."""
    sample = np.random.default_rng(0).exponential(size=count)
    picks = (np.random.RandomState(SEED).random((residuals.RESAMPLES, count)) * count).astype(int)
    expected = stats.ttest_1samp(sample[picks], 0.0, axis=1).statistic
    assert_allclose(residuals._bootstrap(sample), expected, rtol=1e-9)


@pytest.mark.parametrize("tail", [0.001, 0.05, 0.4])
def test_the_simulated_breaches_have_numpys_geometric_gaps(tail):
    """The largest tail needs more uniforms than are cached."""
    waits, counts = np.random.RandomState(SEED).geometric(tail, 2_500_000), []
    for _ in range(gaps.PATHS):
        counts.append(np.count_nonzero(waits[:3001].cumsum() <= 3000))
        waits = waits[counts[-1] + 1 :]
    assert_array_equal(gaps._simulate(3000, tail)[:, 0], counts)


def test_the_tabulated_normal_quantile_is_scipys_inside_the_table_and_out():
    probabilities = np.r_[np.geomspace(1e-15, 0.999, 100_000), 0.0, SMALLEST, LARGEST, 1.0]
    assert_allclose(normal_scores(probabilities), special.ndtri(probabilities), rtol=0, atol=1e-10)


def test_simulated_outcomes_weigh_the_grids_nodes_as_real_ones_do():
    scores = np.random.default_rng(0).uniform(-9.0, 2.0, (3, 500))
    scores[0, : len(z3.NODES)] = z3.NODES
    weights = np.zeros((3, len(z3.NODES)))
    z3._add_equal_weights(scores, weights)
    assert_allclose(weights, [z3._weights(s, np.ones(500), z3.NODES) for s in scores], atol=1e-13)


@pytest.mark.parametrize(("bars", "models"), [(50, 2), (777, 5)])
def test_the_confidence_set_has_archs_p_values(bars, models):
    losses = np.random.default_rng(1).exponential(size=(bars, models)) + 0.03 * np.arange(models)
    theirs = MCS(losses, size=0.1, reps=1000, method="r", seed=SEED)
    theirs.compute()
    assert_array_equal(confidence_set_p(losses), theirs.pvalues["Pvalue"].sort_index())


def test_losses_that_differ_by_a_constant_have_no_confidence_set():
    losses = np.random.default_rng(1).exponential(size=(3000, 1)) + np.array([0.0, 0.1])
    with pytest.raises(UntestableError, match="constant"):
        confidence_set_p(losses)


@pytest.mark.parametrize(("wobble", "rank"), [(0.1, 6), (0.0, 5)])
def test_dq_over_several_blocks_of_rows_is_least_squares_even_if_var_is_constant(wobble, rank):
    random, bars = np.random.default_rng(3), 2 * ROWS_AT_ONCE + 7
    returns, var = random.standard_normal(bars), 1.645 + wobble * random.random(bars)
    hits = (returns < -var) - 0.05
    design = np.column_stack([np.ones(bars - 4), var[4:], *(hits[4 - k : -k] for k in range(1, 5))])
    fitted = design @ np.linalg.lstsq(design, hits[4:], rcond=1e-10)[0]
    statistic = fitted @ fitted / (0.05 * 0.95)
    assert_allclose(
        dynamic_quantile(returns, var, 0.05), [statistic, stats.chi2.sf(statistic, rank)]
    )
