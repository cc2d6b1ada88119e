"""Pele et al. (2025): their thirteen benchmark models, refitted daily, on eight of nine indices.

The paper's day counts show that a window of w prices, or w - 1 returns, comes before each forecast.
"""

import numpy as np
import polars as pl

import tailgauge
from benchmarks.markdown import show
from benchmarks.studies.data import reference_file

INDICES = ("cact", "djci", "ftse", "cbu", "SP500", "stoxx", "SPGTCLTR", "gdaxi")
MODELS = {"GARCH.LPA": "garch-lpa:warmup=86,refit=1"}
for _name, _text in {"N": "ewma:", "DCS.N": "ewma-dcs:dist=normal,", "DCS.T": "ewma-dcs:"}.items():
    MODELS |= {f"EWMA.{_name}.{w}": f"{_text}decay=0.95,warmup={w - 1}" for w in (80, 120)}
for _name, _text in {
    "N": "garch:mean=zero,",
    "DCS.N": "garch-dcs:dist=normal,",
    "DCS.T": "garch-dcs:",
}.items():
    MODELS |= {f"GARCH.{_name}.{w}": f"{_text}window={w - 1},refit=1" for w in (120, 250)}

FAILURES = {  # Table 2, in percent
    "GARCH.LPA": (1.289, 1.705, 2.075, 0.566, 0.947, 1.287, 1.268, 1.664),
    "EWMA.N.80": (1.636, 2.056, 2.048, 1.304, 1.121, 1.815, 1.610, 1.825),
    "EWMA.N.120": (0.980, 1.818, 1.811, 1.610, 1.616, 1.370, 1.541, 1.575),
    "EWMA.DCS.N.80": (0.909, 0.374, 0.559, 0.559, 0.187, 0.907, 0.894, 0.547),
    "EWMA.DCS.N.120": (0.784, 0.606, 0.402, 0.604, 0.202, 0.783, 0.963, 0.591),
    "EWMA.DCS.T.80": (0.182, 0.187, 0.559, 0.000, 0.000, 0.181, 0.000, 0.000),
    "EWMA.DCS.T.120": (0.000, 0.000, 0.402, 0.000, 0.000, 0.000, 0.000, 0.000),
    "GARCH.N.120": (0.784, 1.414, 1.610, 1.408, 1.818, 0.978, 1.734, 0.787),
    "GARCH.N.250": (1.053, 0.000, 1.090, 0.272, 0.000, 1.050, 0.771, 1.058),
    "GARCH.DCS.N.120": (0.784, 1.616, 1.006, 1.207, 1.212, 0.978, 1.734, 0.787),
    "GARCH.DCS.N.250": (1.053, 0.000, 1.090, 0.272, 0.000, 1.050, 0.771, 1.058),
    "GARCH.DCS.T.120": (0.588, 0.000, 0.604, 0.402, 0.000, 0.196, 0.385, 0.394),
    "GARCH.DCS.T.250": (0.526, 0.000, 0.272, 0.000, 0.000, 0.000, 0.000, 0.000),
}
Z2 = {  # Table 5, the rows that are legible in our copy
    "GARCH.LPA": (0.340, 0.228, 0.023, 0.728, 0.554, 0.384, 0.296, 0.162),
    "EWMA.N.80": (0.054, 0.037, -0.169, 0.369, 0.485, 0.013, 0.152, 0.076),
    "EWMA.N.120": (0.405, 0.151, -0.019, 0.227, 0.267, 0.247, 0.143, 0.188),
}
Z3 = {  # Table 6
    "GARCH.LPA": (0.989, 0.989, 0.991, 0.995, 0.988, 0.991, 0.982, 0.988),
    "EWMA.N.80": (-0.364, -0.214, -0.445, -0.141, -0.120, -0.341, -0.262, -0.266),
    "EWMA.N.120": (-0.247, -0.190, -0.384, -0.173, -0.146, -0.255, -0.303, -0.236),
    "EWMA.DCS.N.80": (-0.032, 0.062, -0.048, 0.101, 0.120, -0.032, 0.005, 0.063),
    "GARCH.N.120": (-0.068, -0.131, -0.234, -0.119, -0.151, -0.071, -0.190, -0.076),
}


def main() -> None:
    sheets = []
    for index in INDICES:
        sheet = pl.read_excel(reference_file(f"reference/llm-var-indices/{index}.xlsx"))
        sheets.append(
            sheet.drop_nulls().select(date=pl.nth(0), symbol=pl.lit(index), price=pl.nth(1))
        )
    models = [f"{text},name={name}" for name, text in MODELS.items()]
    result = tailgauge.replay(sheets, models=models, levels=[0.99, 0.975], z2_breach_level=0.99)
    result.write("results/pele")

    def ours(model: str, level: float, figure: pl.Expr) -> np.ndarray:
        return result.summary.filter(model=model, level=level).select(figure).to_series().to_numpy()

    def beside(paper: dict[str, tuple[float, ...]], level: float, column: str) -> list[list[str]]:
        return [
            [
                name,
                *(
                    f"{a:.2f} ({b:.2f})"
                    for a, b in zip(ours(name, level, pl.col(column)), row, strict=True)
                ),
            ]
            for name, row in paper.items()
        ]

    header = ["model", *INDICES]
    show("Breaches of 99% VaR in percent, ours (Table 2)", header, beside(FAILURES, 0.99, "ae"))
    show("Their Z2 at 97.5%, ours (Table 5)", header, beside(Z2, 0.975, "z2_pele"))
    show("Z3 at 97.5%, ours (Table 6)", header, beside(Z3, 0.975, "z3"))
    tests = (("kupiec", 0.99), ("christoffersen", 0.99), ("z2", 0.975), ("z3", 0.975))
    rows = [
        [
            name,
            *(int(np.sum(ours(name, x, pl.col(f"{test}_p")) >= 0.05)) for test, x in tests),
            *(f"{ours(name, 0.975, pl.col(z2)).mean():.2f}" for z2 in ("z2", "z2_pele")),
        ]
        for name in MODELS
    ]
    header = ["model", "Kupiec", "Christoffersen", "Z2", "Z3", "mean Z2", "mean of their Z2"]
    show("Indices of eight that pass at 5%, ours", header, rows)
    print("\nThe report is results/pele/report.html.")


if __name__ == "__main__":
    main()
