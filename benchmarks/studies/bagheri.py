"""Bagheri et al. (2023): does a predicted return improve VaR? Four markets, 250-day windows.

The predictors hold Python's lock, so each market runs in a process of its own. The forecasters are
driven directly, to get at the predictions, and their forecasts go through `evaluate`.
"""

from concurrent.futures import ProcessPoolExecutor
from datetime import date
from multiprocessing import get_context

import numpy as np
import polars as pl

import tailgauge
from benchmarks.markdown import show
from benchmarks.studies.data import reference_file
from forecasters.predictors.option import PredictingForecaster
from forecasters.protocol import Series
from forecasters.registry import parse_model

MARKETS = {"^GSPC": "S&P 500", "CL=F": "oil", "SI=F": "silver", "GC=F": "gold"}
LAST_DAY = date(2023, 4, 12)
WINDOW = 250
LEVELS = (0.99, 0.95)
BASES = {"historical": "", "normal": "", "ewma": "", "garch": "refit=1,"}
PREDICTORS = ("none", "arima", "ensemble")
PAPER = {  # Tables 4 to 7: breaches and the TBFI ratio, by market
    (0.99, "historical"): ((53, 198), (68, 295), (43, 150), (21, 65)),
    (0.99, "historical+arima"): ((43, 150), (46, 152), (44, 156), (31, 62)),
    (0.99, "historical+ensemble"): ((43, 150), (43, 145), (49, 167), (30, 54)),
    (0.99, "normal"): ((90, 343), (81, 363), (81, 304), (33, 81)),
    (0.99, "normal+arima"): ((76, 280), (57, 209), (59, 245), (46, 83)),
    (0.99, "normal+ensemble"): ((72, 278), (55, 209), (52, 237), (38, 83)),
    (0.99, "ewma"): ((157, 530), (159, 517), (282, 565), (147, 429)),
    (0.99, "ewma+arima"): ((342, 1900), (316, 1823), (342, 1900), (415, 2200)),
    (0.99, "ewma+ensemble"): ((340, 1616), (301, 1399), (276, 1044), (409, 2168)),
    (0.99, "garch+arima"): ((23, 42), (3, 48), (30, 42), (28, 42)),
    (0.99, "garch+ensemble"): ((21, 40), (2, 45), (26, 39), (24, 30)),
    (0.95, "historical"): ((176, 419), (205, 465), (176, 419), (130, 181)),
    (0.95, "historical+arima"): ((139, 344), (148, 324), (144, 362), (138, 162)),
    (0.95, "historical+ensemble"): ((119, 345), (142, 320), (135, 359), (131, 160)),
    (0.95, "normal"): ((175, 420), (151, 387), (150, 355), (103, 185)),
    (0.95, "normal+arima"): ((150, 355), (140, 311), (90, 343), (129, 158)),
    (0.95, "normal+ensemble"): ((143, 351), (113, 304), (86, 335), (117, 139)),
    (0.95, "ewma"): ((282, 565), (308, 551), (157, 530), (274, 394)),
    (0.95, "ewma+arima"): ((452, 1316), (446, 1395), (308, 1199), (555, 1587)),
    (0.95, "ewma+ensemble"): ((440, 1307), (309, 1268), (243, 798), (513, 1509)),
    (0.95, "garch+arima"): ((65, 245), (3, 210), (175, 420), (103, 245)),
    (0.95, "garch+ensemble"): ((63, 222), (3, 209), (174, 420), (98, 212)),
}
PAPER_MSE = {  # Table 3
    "arima": (0.00653, 0.00712, 0.00815, 0.01247),
    "ensemble": (0.00589, 0.00601, 0.00612, 0.00901),
}


def label(base: str, predictor: str) -> str:
    return base if predictor == "none" else f"{base}+{predictor}"


def forecast_market(symbol: str) -> tuple[pl.DataFrame, dict[str, float]]:
    """Every model's forecasts, and each predictor's mean squared error. "none" predicts zero."""
    path = reference_file("panels/yahoo_gspc_cl_si_gc_2012_2023.csv")
    prices = pl.read_csv(path, try_parse_dates=True, infer_schema_length=None)
    prices = prices.filter(pl.col(symbol) > 0, pl.col("date") <= LAST_DAY)
    returns, series = np.diff(np.log(prices[symbol].to_numpy())), Series(symbol)
    outcomes = pl.DataFrame({"time": prices["date"][WINDOW + 1 :], "return": returns[WINDOW:]})
    frames, errors, ahead = [], {}, slice(WINDOW - 1, -1)
    for base, options in BASES.items():
        for predictor in PREDICTORS:
            text = f"{base}:{options}window={WINDOW},predictor={predictor}"
            model = parse_model(text).build(LEVELS, series)
            assert isinstance(model, PredictingForecaster)
            var, es = model.update(returns)
            predicted = model.predictor.predict(0, returns)[ahead] if model.predictor else 0.0
            errors[predictor] = float(np.mean((returns[WINDOW:] - predicted) ** 2))
            names = {"symbol": pl.lit(symbol), "model": pl.lit(label(base, predictor))}
            frames += [
                outcomes.with_columns(**names, level=level, var=var[ahead, j], es=es[ahead, j])
                for j, level in enumerate(LEVELS)
            ]
    return pl.concat(frames), errors


def main() -> None:
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        frames, errors = zip(*pool.map(forecast_market, MARKETS), strict=True)
    result = tailgauge.evaluate(pl.concat(frames))
    result.write("results/bagheri")

    rows = [["zero", *(f"{market['none']:.5f}" for market in errors)]]
    for name, paper in PAPER_MSE.items():
        cells = (
            f"{ours[name]:.5f}, {ours[name] / ours['none']:.2f}x ({theirs:.5f})"
            for ours, theirs in zip(errors, paper, strict=True)
        )
        rows.append([name, *cells])
    show("Mean squared error, ours (Table 3)", ["prediction", *MARKETS.values()], rows)

    rows = []
    for level in LEVELS:
        for base in BASES:
            for model in (label(base, predictor) for predictor in PREDICTORS):
                ours = result.summary.filter(model=model, level=level)["breaches", "tbfi"].rows()
                paper = [f" ({x}, {y})" for x, y in PAPER.get((level, model), ())] or [""] * 4
                cells = (
                    f"{x}, {y:.0f}{theirs}" for (x, y), theirs in zip(ours, paper, strict=True)
                )
                pair = result.pairs.filter(level=level, model=model, benchmark=base)
                back = result.pairs.filter(level=level, model=base, benchmark=model)
                gain = ["", ""]
                if model != base:
                    gain = [
                        f"{pair['skill_ratio'][0]:.3f}",
                        f"{pair['dm_wins_5'][0]}, {back['dm_wins_5'][0]}",
                    ]
                rows.append([f"{level:.0%}", model, *cells, *gain])
    header = ["level", "model", *MARKETS.values(), "skill", "better, worse"]
    show("Breaches and TBFI, ours (Tables 4 to 7), then against no prediction", header, rows)
    print("\nThe report is results/bagheri/report.html.")


if __name__ == "__main__":
    main()
