"""Quotes that give only the side that changed."""

import numpy as np
import pytest

from tests.support.tapes import prices_of

START = 1_718_000_000


@pytest.mark.parametrize("order", [1, -1])
def test_a_side_stands_until_it_changes_but_not_overnight(read, order):
    quotes = [(0, ",12"), (1, "10,"), (2, ",14"), (3, ","), (4, "12,"), (86_400, "20,")]
    lines = [f"{START + after},{quote}\n" for after, quote in quotes]
    tape = read("time,bid,ask\n" + "".join(lines[::order]))
    assert prices_of(tape) == {"X": [11, 12, 13]}
    assert "in 3 rows with one side" in tape.readings[0]
    assert "3 with no price" in tape.readings[0]


def test_each_symbol_keeps_its_own_sides_from_chunk_to_chunk(read, small_chunks):
    random, book = np.random.default_rng(0), {"A": [10, 20], "B": [100, 200]}
    lines = ["time,symbol,bid,ask", f"{START},A,10,20", f"{START},B,100,200"]
    wanted = {"A": [15], "B": [150]}
    for i in range(600):
        symbol, side = "AB"[int(random.random() < 0.05)], int(random.random() < 0.1)
        book[symbol][side] += 1
        cells = f",{book[symbol][1]}" if side else f"{book[symbol][0]},"
        lines.append(f"{START + i // 3},{symbol},{cells}")
        wanted[symbol].append(sum(book[symbol]) / 2)
    assert prices_of(read("\n".join(lines))) == wanted
