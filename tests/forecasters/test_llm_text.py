"""Returns to text, and text or token probabilities back to a tail."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from forecasters.llm import digits, samples
from forecasters.llm.samples import Draw, Encoded

AS_IS, TAILS = Encoded("", 0.0, 1.0), np.array([0.01, 0.1])
EVEN = {str(digit): 0.1 for digit in range(10)}


def test_the_papers_encoding_by_hand():
    """The floor is -0.02 - 0.3 * 0.05, and the 95% quantile of the rest is 0.062."""
    encoded = samples.encode(np.array([0.01, -0.02, 0.0, 0.03]))
    assert encoded == ("73, 24, 56, 105, ", pytest.approx(-0.035), pytest.approx(0.00062))


def test_two_digits_cover_seven_root_mean_squares_either_way():
    assert digits.encode(np.array([0.02, -0.02, 0.02, 0.02])).text == "57, 42, 57, 57, "
    assert digits.encode(np.append(np.zeros(99), -1.0)).text.endswith("50, 00, ")


@pytest.mark.parametrize(
    ("text", "finished", "codes"),
    [
        ("68", True, [68]),
        (" 101, 3, 4", False, [101]),
        ("-21\n", True, [-21]),
        ("7.", True, [7]),
        ("6", False, []),
        *((junk, True, []) for junk in ("", "Sure", "0.5", "6 8", "68281", "The 5", "٣", "1e3")),
    ],
)
def test_only_a_whole_next_number_is_a_sample(text, finished, codes):
    assert samples.read_codes([Draw(text, finished)]) == codes


def test_a_level_needs_five_samples_in_its_tail():
    assert_allclose(samples.sample_tail(range(501), AS_IS, TAILS), [[-5, -50], [-2.5, -25]])
    assert np.isnan(samples.sample_tail(range(499), AS_IS, TAILS)[0]).tolist() == [True, False]
    assert np.isnan(samples.sample_tail([], AS_IS, TAILS)).all()


def tail(first, second=EVEN):
    found = digits.distribution(first, dict.fromkeys(digits.first_digits(first), second))
    return -digits.binned_tail(found, AS_IS, np.array([0.015, 0.1]))


@pytest.mark.parametrize(
    "first",
    [
        EVEN,
        {f"{code:02d}": 0.01 for code in range(100)},
        {**dict.fromkeys(EVEN, 0.08), "The": 0.15, "123": 0.05},
        {**{f"0{digit}": 0.01 for digit in range(10)}, **dict(list(EVEN.items())[1:])},
    ],
    ids=["digits", "whole codes", "with junk", "both"],
)
def test_a_uniform_distribution_is_found_however_it_is_tokenised(first):
    assert_allclose(tail(first), [[1.5, 10], [0.75, 5]])


def test_a_tail_that_the_top_tokens_could_hide_is_withheld():
    assert np.isnan(tail({str(digit): 0.13 for digit in range(3, 8)})).all()
    nearly_all = {str(digit): 0.11 for digit in range(1, 10)}
    assert np.isnan(tail(nearly_all)[0]).tolist() == [True, False]
    assert np.isnan(tail({**dict.fromkeys(EVEN, 0.01), "The": 0.9})).all()
