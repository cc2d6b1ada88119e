"""When a batched model asks, and which bars each answer is used for."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from forecasters.registry import parse_model
from tests.support.prices import log_returns

RETURNS = log_returns()[:300]


def telltale(requests):
    """VaR is the context's last return, and ES the number of bars ahead."""
    return [
        np.stack([np.full(r.stride, r.context[-1]), np.arange(r.stride)], axis=1)[..., None]
        for r in requests
    ]


def build(stride, ask=telltale):
    return replace(parse_model(f"timesfm:window=40,stride={stride}"), ask=ask).build([0.9])


@pytest.mark.parametrize("stride", [1, 21, 63])
@pytest.mark.parametrize("cuts", [[], [39, 40, 41, 100, 100], range(1, 300)], ids=len)
def test_one_answer_serves_a_stride_in_any_blocks_and_across_restores(stride, cuts):
    pieces, state = [], build(stride).save()
    for block in np.split(RETURNS, list(cuts)):
        model = build(stride)
        model.restore(state)
        pieces.append(np.array(model.update(block))[..., 0])
        state = model.save()
    var, es = np.concatenate(pieces, axis=1)
    assert np.isnan(var[:39]).all()
    assert_array_equal(var[39:], np.repeat(RETURNS[39::stride], stride)[:261])
    assert_array_equal(es[39:], np.arange(261) % stride)


def test_a_block_is_asked_for_at_once_and_only_where_it_will_be_scored():
    calls = []
    model = build(21, lambda requests: calls.append(requests) or telltale(requests))
    model.wanted_from = 250
    model.update(RETURNS)
    assert [[request.origin for request in call] for call in calls] == [[250, 271, 292]]
    assert_array_equal(calls[0][0].context, RETURNS[210:250])


def test_live_an_answer_that_comes_within_its_stride_serves_the_bars_that_are_left():
    model = build(21, ask=None)
    assert np.isnan(model.update(RETURNS[:45]).var).all()
    assert model.accept(telltale([model.pending])[0]) == ([[RETURNS[39]]], [[5]])
    assert model.pending is None
    assert_array_equal(model.update(RETURNS[45:61]).es[:, 0], [*range(6, 21), np.nan])
    assert model.pending.origin == 61
