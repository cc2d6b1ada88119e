"""The dashboard that sets the primary model beside its challengers."""

from typing import Any

from deploy.grafana import queries
from deploy.grafana.panels import SHARE, Column, board, chart, listing, variable
from deploy.grafana.queries import by

SYMBOL = 'symbol="$symbol"'
CHOSEN = (SYMBOL, 'level="$level"')
SPAN = (*CHOSEN, 'window="$window"')


def model_validation() -> Any:
    firing = by("alarm, model, level, window, measure", "alarm", SYMBOL)
    tests = 'alarm=~"kupiec|christoffersen|traffic_light"'
    failed = by("symbol, alarm, model, window", "alarm", tests, 'level="$level"')
    return board(
        "model-validation",
        "Model validation",
        [
            variable("symbol", "tailgauge_var_ratio"),
            queries.primary_first("level", "level", "symbol"),
            variable("window", "tailgauge_ae_ratio"),
        ],
        [
            queries.TRUST,
            queries.models_side_by_side(SYMBOL, "$window"),
            queries.models_across_symbols("$window"),
            listing(
                "Every alarm on this symbol",
                "Of every model and level, actionable or not. Empty if none fires.",
                [Column("Now", f"{firing} == 1", words=["", "firing"])],
            ),
            listing(
                "Failed tests on all symbols",
                "The running tests of every model at this level, actionable or not. Correct models "
                "fail them too, now and then.",
                [Column("Now", f"{failed} == 1", words=["", "firing"])],
            ),
            queries.HISTORY,
            *_history(),
        ],
    )


def _history() -> list[Any]:
    def of_models(metric: str, *matchers: str) -> dict[str, str]:
        return {"{{model}}": by("model", metric, *matchers)}

    return [
        chart("VaR of each model", "For the next bar.", of_models("var_ratio", *CHOSEN), SHARE),
        chart(
            "Evidence of drift",
            "It fires at the line, and the evidence then starts over. Only the primary's pages.",
            of_models("drift_evidence_ratio", *CHOSEN),
            SHARE,
            line_at=1,
        ),
        chart(
            "Actual over expected breaches",
            "1 is right.",
            of_models("ae_ratio", *SPAN),
            span=8,
            line_at=1,
        ),
        *(
            chart(
                f"{test.capitalize()} p-value",
                "Repeated at every bar, it falls below the line for correct models too.",
                of_models("backtest_pvalue", *SPAN, f'test="{test}"'),
                span=8,
                line_at=0.05,
            )
            for test in ("kupiec", "christoffersen")
        ),
        chart(
            "Self-correction",
            "The factor by which a model has scaled itself to hold its breach rate. One that "
            "keeps rising is trouble that the tests above are slow to show.",
            of_models("correction_ratio", *CHOSEN),
            line_at=1,
        ),
        chart(
            "Alarms of every model",
            "On all symbols and at every level, actionable or not.",
            {"{{alarm}}": "sum by (alarm) (tailgauge_alarms_firing)"},
        ),
    ]
