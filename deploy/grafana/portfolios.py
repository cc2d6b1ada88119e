"""The dashboard of one portfolio, in the order of a desk's questions."""

from typing import Any

from deploy.grafana import queries
from deploy.grafana.panels import SHARE, Column, board, chart, figure, listing, variable
from deploy.grafana.queries import AMBER_IF_ANY, IF_CAPPED, USED, by, money

BOOK = 'symbol="$portfolio"'
CHOSEN = (BOOK, 'model="$model"', 'level="$level"')
IN_MONEY = "Empty if it has no capital."
VAR, ES = by("symbol", "var_money", *CHOSEN), by("symbol", "es_money", *CHOSEN)
PNL = by("symbol", "pnl_money", BOOK)


def portfolios() -> Any:
    return board(
        "portfolios",
        "Portfolios",
        [
            variable("portfolio", "tailgauge_stale_positions", label="symbol"),
            queries.primary_first("model", "model", "portfolio"),
            queries.primary_first("level", "level", "portfolio"),
        ],
        [
            queries.WRONG,
            queries.needs_attention(BOOK),
            queries.LOSSES,
            *_losses(),
            queries.SOURCES,
            *_sources(),
            queries.TRUST,
            queries.models_side_by_side(BOOK, "rolling"),
            queries.HISTORY,
            chart("VaR and ES in money", IN_MONEY, {"VaR": VAR, "ES": ES}, "locale"),
            chart(
                "Profit or loss against VaR",
                f"Within each bar. Below the other line is a breach. {IN_MONEY}",
                {"Profit or loss": PNL, "VaR, as a loss": f"-{VAR}"},
                "locale",
            ),
        ],
    )


def _losses() -> list[Any]:
    used = Column("VaR used", by("symbol", "var_used_ratio", *CHOSEN), SHARE, 0, USED)
    stale = Column("Stale positions", by("symbol", "stale_positions", BOOK), colours=AMBER_IF_ANY)
    limits = by("measure, model, level", "limit_used_ratio", BOOK)
    return [
        figure(money("VaR in money", VAR), f"Over the next bar. {IN_MONEY}", 6),
        figure(money("ES in money", ES), f"Over the next bar. {IN_MONEY}", 6),
        figure(money("Profit or loss", PNL), f"Since the last close. {IN_MONEY}", 6),
        figure(used, "That loss over VaR.", 6),
        figure(Column("VaR", by("symbol", "var_ratio", *CHOSEN), SHARE), "Of its value.", 6),
        figure(Column("ES", by("symbol", "es_ratio", *CHOSEN), SHARE), "Of its value.", 6),
        figure(
            money("Value", by("symbol", "portfolio_value", BOOK)),
            "Its capital, or else its gross exposure.",
            6,
        ),
        figure(stale, "They had no price in the last bar, and are taken as unchanged.", 6),
        listing(
            "Limits",
            "Where one figure has several limits, this is the share of the lowest.",
            [Column("Used", limits, SHARE, 0, USED)],
            span=24,
            height=6,
        ),
    ]


def _sources() -> list[Any]:
    return [
        listing(
            "Children",
            "Each child's part of this portfolio's VaR. Empty if it has none.",
            [money("Part of VaR", by("child", "child_var_contribution_money", *CHOSEN))],
            span=6,
        ),
        listing(
            "Positions",
            f"The parts sum to the ES. A hedge's is negative. {IF_CAPPED}",
            [
                Column("Part of ES", by("position", "es_contribution_ratio", *CHOSEN), SHARE),
                Column("Weight", by("position", "position_weight_ratio", BOOK), SHARE),
                money("Profit or loss", by("position", "position_pnl_money", BOOK)),
            ],
            span=9,
        ),
        listing(
            "Stress",
            "Today's exposures in each scenario. What is left out has no history there.",
            [
                Column("Loss", "-" + by("scenario", "stress_pnl_ratio", BOOK), SHARE),
                money("In money", "-" + by("scenario", "stress_pnl_money", BOOK)),
                Column("Left out", by("scenario", "stress_left_out_ratio", BOOK), SHARE),
            ],
            span=9,
        ),
    ]
