"""Read the running backtest of one series."""

from backtest.coverage import tail_of
from backtest.running import ALARMS, SPANS, CoverageColumns, read_coverage


def coverage(backtest, span, level=0.99, column=0):
    tally = backtest.state["tallies"][0, column, SPANS.index(span)]
    return read_coverage(tally.tolist(), tail_of(level))


def firing(backtest, span):
    flags = CoverageColumns(backtest.state["tallies"][0, 0, SPANS.index(span)]).firing
    return dict(zip(ALARMS, map(bool, flags), strict=True))
