"""Quotes that give only the side that changed, and those that cannot be right."""

import numpy as np
import pytest

from streams.errors import TailgaugeError
from tests.support.tapes import prices_of

START = 1_718_000_000


@pytest.mark.parametrize("order", [1, -1])
def test_a_side_stands_until_it_changes_but_not_overnight(read, order):
    quotes = [(0, ",112"), (1, "110,"), (2, ",114"), (3, ","), (4, "112,"), (86_400, "120,")]
    lines = [f"{START + after},{quote}\n" for after, quote in quotes]
    tape = read("time,bid,ask\n" + "".join(lines[::order]))
    assert prices_of(tape) == {"X": [111, 112, 113]}
    assert "in 3 rows with one side" in tape.readings[0]
    assert "3 with no price" in tape.readings[0]


def test_each_symbol_keeps_its_own_sides_from_chunk_to_chunk(read, small_chunks):
    random, book = np.random.default_rng(0), {"A": [5010, 5020], "B": [900, 1000]}
    lines = ["time,symbol,bid,ask", f"{START},A,5010,5020", f"{START},B,900,1000"]
    wanted = {"A": [5015], "B": [950]}
    for i in range(600):
        symbol, side = "AB"[int(random.random() < 0.05)], int(random.random() < 0.1)
        book[symbol][side] += 1
        cells = f",{book[symbol][1]}" if side else f"{book[symbol][0]},"
        lines.append(f"{START + i // 3},{symbol},{cells}")
        wanted[symbol].append(sum(book[symbol]) / 2)
    assert prices_of(read("\n".join(lines))) == wanted


def quoted(*quotes):
    return "time,bid,ask\n" + "".join(f"{START + i},{x}\n" for i, x in enumerate(quotes))


def test_a_crossed_quote_and_a_stub_give_no_mid_and_are_counted(read):
    tape = read(quoted("99,101", "144,100", ",", "0.01,100", "100.5,100", "99,9999", "100,101"))
    assert prices_of(tape) == {"X": [100, 100.25, 100.5]}
    assert "skipped: 3 with a bad quote, 1 with no price" in tape.readings[0]
    assert "give no price: 3, from line 3 (bid 144, ask 100)" in tape.cautions[0]


def test_a_fast_market_may_cross_a_carried_side_but_a_stub_may_not_stand(read):
    tape = read(quoted("99,101", "103,", "105,", ",107", "0.01,", ",108", "106,"))
    assert prices_of(tape) == {"X": [100, 102, 103, 106, 107]}
    assert "skipped: 2 with a bad quote" in tape.readings[0]


def test_a_tape_of_only_bad_quotes_says_so(read):
    with pytest.raises(TailgaugeError, match="each bid is far from its ask"):
        read(quoted("0.01,100", "0.01,101"))
