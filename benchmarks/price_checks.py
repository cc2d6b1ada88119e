"""How often the price checks suspect real closes, and how many planted errors they find.

Each error is planted at bars drawn at random, one at a time, in an otherwise real series.
"""

from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.markdown import show
from benchmarks.studies.data import reference_file
from streams.core.bars.builder import BarBuilder, Bars
from streams.core.bars.checks import FROZEN, JUMP, WEEKENDS, Checked, PriceChecks
from streams.core.config import Config
from streams.core.ingest.ticks import TickBlock
from streams.core.times import AFTER_ALL, YEAR, show_time
from streams.files.hints import Hints
from streams.files.period import ticks_of
from tailgauge.settings import make_settings

TAPES = {
    "panels/us_largecap_adjclose_2005_2023.csv.gz": "1d",
    "panels/yahoo_gspc_cl_si_gc_2012_2023.csv": "1d",
    "tapes/ecb_eurofxref-hist.zip": "1d",
    "tapes/barchart_jpyusd.csv": "1d",
    "tapes/dukascopy_EURUSD_Candlestick_1_M_BID_201810.csv": "1m",
    "tapes/metatrader4_EURUSD1.csv": "1m",
    "tapes/binance_klines_LTCUSDT-1m-2026-02.csv": "1m",
    "tapes/polygon_style_SPY_1min_2024.csv": "1m",
    "tapes/tradingview_SPX_5min.csv": "5m",
    "tapes/histdata_quote_ticks.csv": "10s",
    "tapes/eikon_aapl_tick.csv": "10s",
    "tapes/taq_highfrequency_raw_trades.csv.gz": "1s",
}
FACTORS = (10.0, 0.1, 0.01, 2.0, 0.5)
TRIALS = 2000
"""Of each error, on each tape."""
LONGEST_FREEZE, LEAST_HISTORY = 500, 250


def closes_of(file: Path, bar: str) -> tuple[Config, dict[str, Bars]]:
    settings = make_settings(bar=bar)
    tape, closes = settings.read_tape([file], Hints()), {}
    config = settings.config(tape)
    for symbol, series in tape.series.items():
        builder, blocks = BarBuilder.of(symbol, config), ticks_of(symbol, series, config, AFTER_ALL)
        parts = [builder.add(TickBlock.of(0, ticks)).with_returns()[0] for ticks in blocks]
        closes[symbol] = Bars._make(map(np.concatenate, zip(*parts, strict=True)))
    return config, closes


def check(config: Config, bars: Bars) -> Checked:
    return PriceChecks(config).check(bars, bars.close, np.ones(len(bars.rows), np.bool_))


def plant(config: Config, series: list[Bars]) -> tuple[int, list[int]]:
    """Count the wrong closes that are missed, and give the bars that each freeze took to find."""
    rng, missed, waits = np.random.default_rng(0), 0, []
    lengths = np.array([max(len(bars.rows) - LEAST_HISTORY, 0) for bars in series])
    for k in rng.choice(len(series), TRIALS, p=lengths / lengths.sum()):
        bars, at = series[k], int(rng.integers(LEAST_HISTORY, len(series[k].rows)))
        before = bars.part(slice(at + 1))
        for factor in FACTORS:
            growth = np.append(before.growth[:-1], before.growth[-1] * factor)
            missed += not check(config, before._replace(growth=growth)).has(JUMP)[-1]
        growth = np.append(before.growth, np.ones(LONGEST_FREEZE))
        zeros = np.zeros(len(growth), np.int64)
        frozen = check(config, before._replace(rows=zeros, time=zeros, growth=growth))
        waits.append(int(np.append(frozen.has(FROZEN)[at + 1 :], True).argmax()) + 1)
    return missed, waits


def main() -> None:
    rows = []
    for name, bar in TAPES.items():
        config, closes = closes_of(reference_file(name), bar)
        found = Counter[str]()
        for symbol, bars in closes.items():
            checked = check(config, bars)
            starts = np.diff(checked.has(FROZEN), prepend=False) & checked.has(FROZEN)
            for kind, flags in (("suspect", checked.has(JUMP)), ("frozen", starts)):
                found[kind] += int(flags.sum())
                for i in flags.nonzero()[0][:3]:
                    print(name, kind, symbol, show_time(int(bars.time[i])), f"{bars.growth[i]:.3g}")
            found["weekends"] += bool(checked.has(WEEKENDS).any())
        years = sum(int(x.time[-1] - x.time[0]) for x in closes.values() if len(x.time)) / YEAR
        missed, waits = plant(config, list(closes.values()))
        figures = (*(found[x] for x in ("suspect", "frozen", "weekends")), missed, np.median(waits))
        sizes = f"{sum(len(x.rows) for x in closes.values()):,}", f"{years:,.4g}"
        rows.append([Path(name).name, bar, *sizes, *(f"{x:g}" for x in figures)])
    header = ["tape", "bar", "bars", "symbol-years", "suspect", "frozen", "weekends"]
    show(
        "Price checks",
        [*header, f"missed of {TRIALS * len(FACTORS):,}", "bars to find a freeze"],
        rows,
    )


if __name__ == "__main__":
    main()
