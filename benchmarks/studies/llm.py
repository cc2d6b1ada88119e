"""SmolLM2-135M as a risk model, beside EWMA, on the S&P 500's 2017 and 2018."""

import os

import polars as pl

import tailgauge
from benchmarks.local_llm import local_llm
from benchmarks.markdown import show
from tailgauge.commands.demo import load_prices

MODELS = ["llm:model=smollm2,api=completions,method=logprobs,name=llm", "ewma"]


def main() -> None:
    prices = load_prices()["SP500"].whole()
    tape = pl.DataFrame({"time": prices.time.astype("datetime64[us]"), "SP500": prices.price})
    with local_llm() as url:
        os.environ.update(OPENAI_BASE_URL=url, OPENAI_API_KEY="")
        result = tailgauge.replay(tape, models=MODELS, start="2017-01-01", cache="none")
    result.write("results/llm")

    def p(value: float | None) -> str:
        return "" if value is None else f"{value:.3f}"

    rows = [
        [
            f"{row['level']:.1%}",
            f"`{row['model']}`",
            f"{row['breaches']} of {row['observations']}",
            f"{row['ae']:.2f}",
            *(p(row[f"{test}_p"]) for test in ("kupiec", "christoffersen", "z2")),
            f"{100 * row['quantile_score']:.4f}",
        ]
        for row in result.summary.rows(named=True)
    ]
    header = ["level", "model", "breaches", "A/E", "Kupiec p", "Christoffersen p", "Z2 p"]
    show("The small model beside ewma", [*header, "quantile score, %"], rows)
    worse = result.comparisons.filter(model="ewma")["level", "dm_p"].rows()
    print(f"\nDiebold-Mariano p that ewma is better: {[(x, round(dm, 3)) for x, dm in worse]}")
    print(f"{result}\nThe report is results/llm/report.html.")


if __name__ == "__main__":
    main()
