import pytest

from backtest.coverage import Coverage
from backtest.verdicts import SeriesResult, judge


def result(kupiec_p=0.5, christoffersen_p=0.5, observations=250):
    coverage = Coverage(observations, 3, 1.2, kupiec_p, 0.5, christoffersen_p, "green")
    return SeriesResult("ewma", 0.99, coverage, 1.0)


@pytest.mark.parametrize(
    ("results", "word", "passed", "tested"),
    [
        ([result()] * 3 + [result(kupiec_p=0.04)], "holds", 3, 4),
        ([result(), result(christoffersen_p=0.04)], "mixed", 1, 2),
        ([result(kupiec_p=0.04), result(observations=249)], "fails", 0, 1),
        ([result(observations=249)], "untested", 0, 0),
        ([result(), result(kupiec_p=0.04, observations=240)], "mixed", 1, 2),
        ([result(observations=99)] * 9 + [result(0.04, observations=99)], "mixed", 0, 1),
        ([result()._replace(is_red=True)], "fails", 0, 1),
    ],
)
def test_a_model_holds_only_on_series_long_enough_to_tell(results, word, passed, tested):
    (verdict,) = judge(results)
    assert (verdict.word, verdict.passed, verdict.tested) == (word, passed, tested)


@pytest.mark.parametrize(
    ("ae", "kupiec_p", "independence_p", "fault"),
    [(2.4, 0.01, 0.3, "too many"), (0.0, 0.02, None, "too few"), (1.2, 0.7, 0.001, "clustered")],
)
def test_a_failure_says_what_was_wrong_with_the_breaches(ae, kupiec_p, independence_p, fault):
    coverage = Coverage(250, round(2.5 * ae), ae, kupiec_p, independence_p, 0.04, "green")
    assert judge([SeriesResult("ewma", 0.99, coverage, None)])[0].fault == fault
