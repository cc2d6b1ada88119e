"""Goel et al. (2025): their five classical models, fitted on 2005 to 2014 and scored after."""

from datetime import date

import polars as pl

import tailgauge
from benchmarks.markdown import show
from benchmarks.studies.data import reference_file

LEVELS = (0.99, 0.975, 0.95, 0.9)
ASSETS = 92
SCORED = ("2015-01-01", "2023-09-30")
Published = dict[str, dict[str, tuple[float | None, ...]]]
PAPER: Published = {
    "mean abs(1 - A/E), Table 2": {
        "G-EDF": (0.430, 0.242, 0.154, 0.100),
        "G-N": (0.892, 0.315, 0.145, 0.170),
        "G-t": (0.399, 0.274, 0.189, 0.127),
        "GAS": (0.424, 0.191, 0.090, 0.065),
        "Historical": (0.348, 0.220, 0.120, 0.070),
    },
    "% that pass Kupiec, Table 4": {
        "G-EDF": (55, 59, 67, 70),
        "G-N": (11, 41, 67, 31),
        "G-t": (56, 51, 59, 61),
        "GAS": (56, 69, 81, 81),
        "Historical": (64, 59, 78, 82),
    },
    "% that pass Christoffersen, Table 5": {
        "G-EDF": (61, 54, 52, 47),
        "G-N": (12, 40, 52, 16),
        "G-t": (57, 52, 47, 46),
        "GAS": (61, 63, 66, 74),
        "Historical": (37, 15, 10, 16),
    },
    "% that pass DQ, Table 6": {
        "G-EDF": (37, 36, 38, 31),
        "G-N": (6, 30, 41, 15),
        "G-t": (37, 38, 34, 28),
        "GAS": (43, 39, 49, 61),
        "Historical": (3, 0, 0, 0),
    },
    "mean quantile score in %, Table 7": {
        "G-EDF": (0.068, 0.134, 0.221, 0.352),
        "G-N": (0.070, 0.134, 0.221, 0.353),
        "G-t": (0.068, 0.134, 0.221, 0.352),
        "GAS": (0.062, 0.118, 0.188, 0.294),
        "Historical": (0.068, 0.127, 0.201, 0.308),
    },
    "skill against G-EDF, Table 8": {
        "G-N": (1.030, 1.003, 1.000, 1.005),
        "G-t": (0.971, 1.002, 1.001, 1.001),
        "GAS": (0.955, 0.927, 0.908, 0.900),
        "Historical": (1.052, 0.999, 0.969, 0.940),
    },
    "t-test p that GAS has the lower abs(1 - A/E), Table 3": {
        "G-EDF": (0.442, 0.017, 0.000, 0.001),
        "Historical": (0.975, 0.066, 0.002, 0.231),
    },
}


def whole_series() -> pl.DataFrame:
    panel = pl.read_csv(
        reference_file("panels/us_largecap_adjclose_2005_2023.csv.gz"),
        try_parse_dates=True,
        infer_schema_length=None,
    )
    return panel.select(column.name for column in panel if not column.has_nulls())


def classical_models(panel: pl.DataFrame) -> list[str]:
    once = f"window={(panel['date'] < date(2015, 1, 1)).sum() - 1},refit=0"
    dists = {"G-EDF": "edf", "G-N": "normal", "G-t": "skewt"}
    models = [f"garch:mean=arma,dist={dist},{once},name={name}" for name, dist in dists.items()]
    return [*models, f"gas:{once},name=GAS", "historical:window=512,name=Historical"]


def figures(result: tailgauge.Backtest) -> dict[str, pl.DataFrame]:
    """Return our figure for each of the paper's tables, by model and level."""

    def passing(column: str) -> pl.Expr:
        return 100 * (pl.col(column) >= 0.05).fill_null(False).mean()

    means = [(1 - pl.col("ae")).abs().mean()]
    means += [passing(f"{test}_p") for test in ("kupiec", "christoffersen", "dq")]
    means += [100 * pl.col("quantile_score").mean()]
    tables = [result.summary.group_by("model", "level").agg(mean) for mean in means]
    tables.append(result.pairs.filter(benchmark="G-EDF")["model", "level", "skill_ratio"])
    tables.append(result.pairs.filter(model="GAS")["benchmark", "level", "ae_gap_p"])
    return dict(zip(PAPER, tables, strict=True))


def show_beside(paper: Published, tables: dict[str, pl.DataFrame], series: int) -> None:
    """Print each of our figures, and then the paper's in brackets if it has one."""
    rows = []
    for title, models in paper.items():
        ours = {(model, level): value for model, level, value in tables[title].drop_nulls().rows()}
        form, unit = (".0f", 100 / ASSETS) if title.startswith("%") else (".3f", 1)
        for i, (model, published) in enumerate(models.items()):
            cells = (
                (f"{ours[model, x]:{form}}" if (model, x) in ours else "")
                + ("" if theirs is None else f" ({theirs * unit:{form}})")
                for x, theirs in zip(LEVELS, published, strict=True)
            )
            rows.append(["" if i else title, model, *cells])
    title = f"Ours on {series} series (the paper's on its {ASSETS})"
    show(title, ["", "model", "99%", "97.5%", "95%", "90%"], rows)


def main() -> None:
    panel = whole_series()
    result = tailgauge.replay(
        panel, models=classical_models(panel), returns="simple", start=SCORED[0], end=SCORED[1]
    )
    result.write("results/goel")
    show_beside(PAPER, figures(result), panel.width - 1)
    print(f"\n{result}\nThe report is results/goel/report.html.")


if __name__ == "__main__":
    main()
