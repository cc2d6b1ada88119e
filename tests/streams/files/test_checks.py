"""What would poison a result is warned of, and what would not is left in peace."""

import re

import numpy as np
import pytest

from streams.core.bars.splits import Split, Splits
from streams.core.times import parse_time
from tests.support.prices import closes
from tests.support.tapes import daily, weekdays

CALM = closes("SP500")["2004":].to_numpy()[:200].round(2)
DAY = [str(day) for day in weekdays(200)]


def changed(rows, factor):
    prices = CALM.copy()
    prices[rows] *= factor
    return daily(prices)


def minutes(prices, starts):
    lines = (
        f"{1_717_977_600 + 60 * t},{p},{p},{p},{v}\n"
        for t, (p, v) in zip(starts, prices, strict=True)
    )
    return "time,low,high,close,volume\n" + "".join(lines)


WALK = [(100 + np.sin(i) / 10, 1) for i in range(300)]
CASES = [
    (changed(slice(100, None), 1 / 4), f"unadjusted splits.*--split 'X,{DAY[100]},4:1'"),
    (changed(slice(100, None), 2 / 3), f"--split 'X,{DAY[100]},1.5:1'"),
    (changed(slice(100, None), 10), f"--split 'X,{DAY[100]},1:10'"),
    (changed(slice(199, None), 0.43), f"double or halve at once: 1, X at {DAY[199]}"),
    (changed(73, 10), f"Spikes that revert.*: 1, X at {DAY[73]}"),
    (changed(slice(36, 38), 0.8), f"Spikes that revert.*: 1, X at {DAY[36]}"),
    (changed([5, 6], 0), f"Zero or negative prices.*: 2, such as X at {DAY[5]}"),
    (daily(CALM) + f"{DAY[9]},{CALM[9]}\n", f"share a bar.*: 1, X at {DAY[9]}"),
    (
        daily(CALM) + f"2024-11-11,{CALM[-1]}\n",
        f"Long gaps.*: 1, X for 35 days from {DAY[-1]} to 2024-11-11",
    ),
    (daily(np.r_[CALM[:30], [CALM[29]] * 15, CALM[30:60]]), f"filler.*for 15 bars from {DAY[30]}"),
    (
        "date,close\n" + closes("SP500")["2004"].asfreq("D").ffill().to_csv(header=False),
        "filler.*at weekends from 2004-01-03.*pass --calendar",
    ),
    (minutes(WALK, [*range(150), *range(20_000, 20_150)]), "Long gaps.* for 13.8 days"),
]


@pytest.mark.parametrize("chunked", [False, True], ids=["whole", "in chunks"])
@pytest.mark.parametrize(("content", "says"), CASES, ids=[says for _, says in CASES])
def test_each_fault_gives_its_one_caution(read, request, content, says, chunked):
    if chunked:
        request.getfixturevalue("small_chunks")
    (caution,) = read(content).cautions
    assert re.search(says, caution)


def test_a_price_in_the_future(read):
    assert "a live monitor rejects: 1" in read("date,close\n2200-01-01,5\n").cautions[0]


@pytest.mark.parametrize("symbol", ["SP500", "NASDAQ"])
def test_twenty_years_with_real_crashes_give_none(read, symbol):
    assert read(closes(symbol).to_csv()).cautions == []


def test_nights_and_weekends_are_no_gaps(read):
    starts = [day * 1440 + minute for day in range(14) if day % 7 < 5 for minute in range(30)]
    assert read(minutes(WALK, starts)).cautions == []


def test_filler_bars_can_be_skipped(read):
    content = minutes([*WALK[:150], *[(WALK[149][0], 0)] * 130, *WALK[150:170]], range(300))
    assert "pass --skip-flat" in read(content).cautions[0]
    assert "skipped: 130 flat, with no volume" in read(content, skip_flat=True).readings[0]


def test_a_split_that_is_given_is_not_warned_of_unless_the_prices_lack_it(read):
    splits = {"X": Splits([Split(parse_time(DAY[100]), 4.0)])}
    assert read(changed(slice(100, None), 1 / 4), splits=splits).cautions == []
    assert "adjusted already" in read(daily(CALM), splits=splits).cautions[0]
    assert "which the tape does not have" in read(daily(CALM), "Y.csv", splits).cautions[0]
