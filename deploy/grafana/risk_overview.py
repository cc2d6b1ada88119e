"""The home dashboard: every portfolio and symbol, in the order of a desk's questions."""

from typing import Any

from deploy.grafana import queries
from deploy.grafana.panels import SHARE, Column, board, chart, figure, listing, variable
from deploy.grafana.queries import AMBER_IF_ANY, IF_CAPPED, RED_IF_ANY, USED, by, money

BOOKS = ('model="$portfolio_model"', 'level="$level"')
SYMBOLS = 'symbol=~"$symbol"'
CHOSEN = (SYMBOLS, 'model="$model"', 'level="$level"')

_UNITS = "These are log returns, unless the monitor has --returns simple."


def risk_overview() -> Any:
    return board(
        "risk-overview",
        "Risk overview",
        [
            queries.primary_first("portfolio_model", "model", "portfolio"),
            queries.primary_first("model", "model", "symbol"),
            queries.primary_first("level", "level", "symbol"),
            # Under max_series, VaR is the last series that a symbol loses.
            variable("symbol", 'tailgauge_var_ratio{model="$model"}', several=True),
        ],
        [
            queries.WRONG,
            *_alarms(),
            queries.LOSSES,
            _portfolios(),
            queries.SOURCES,
            *_sources(),
            queries.TRUST,
            listing(
                "The portfolios' backtests",
                f"Over the rolling window. Model validation has the challengers. {IF_CAPPED}",
                queries.coverage_tests("symbol", BOOKS, "rolling"),
                span=24,
                height=7,
                of="Portfolio",
            ),
            queries.models_across_symbols("rolling", SYMBOLS, 'model="$model"'),
            "Symbols, the riskiest first",
            _symbols(),
            queries.HISTORY,
            *_history(),
        ],
    )


def _alarms() -> list[Any]:
    def count(title: str, matchers: str, about: str, colours: Any = ()) -> Any:
        query = f"sum(tailgauge_actionable_alerts{{{matchers}}})"
        return figure(Column(title, query, colours=colours), about)

    about = "Actionable alarms that nobody has acknowledged or silenced."
    return [
        count("Critical", 'state="open", severity="critical"', about, RED_IF_ANY),
        count("Other alarms", 'state="open", severity!="critical"', about, AMBER_IF_ANY),
        count("Acknowledged or silenced", 'state!="open"', "They still stand."),
        figure(Column("Silences", "max(tailgauge_silences)"), "Those in force in the monitor."),
        figure(queries.workers_down('job="tailgauge"'), "Their alarms and figures are missing."),
        figure(
            Column("Horizon", "max(tailgauge_bar_seconds)", "s"),
            "The length of a bar. VaR and ES are losses over the next one.",
        ),
        queries.needs_attention('symbol!=""'),
    ]


def _portfolios() -> Any:
    return listing(
        "Portfolios",
        "Money is in each portfolio's own currency, and is missing if it has no capital. A parent "
        "includes its children. The limit is its fullest, on any model and level.",
        [
            money("VaR in money", by("symbol", "var_money", *BOOKS)),
            money("ES in money", by("symbol", "es_money", *BOOKS)),
            Column("VaR", by("symbol", "var_ratio", *BOOKS), SHARE),
            money("Profit or loss", by("symbol", "pnl_money")),
            Column("VaR used", by("symbol", "var_used_ratio", *BOOKS), SHARE, 0, USED),
            Column("Limit used", by("symbol", "limit_used_ratio"), SHARE, 0, USED),
            Column("Stale positions", by("symbol", "stale_positions"), colours=AMBER_IF_ANY),
        ],
        span=24,
        height=7,
        of="Portfolio",
    )


def _sources() -> list[Any]:
    children = by("symbol, child", "child_var_contribution_money", *BOOKS)
    parts, scenarios = by("symbol, position", "es_contribution_ratio", *BOOKS), "symbol, scenario"
    value = by("symbol", "portfolio_value")
    return [
        listing(
            "Children",
            "Each child's part of its parent's VaR. Empty if no portfolio has a parent.",
            [money("Part of VaR", children)],
            span=8,
            of="Portfolio",
        ),
        listing(
            "Positions",
            f"A portfolio's parts sum to its ES. A hedge's is negative. {IF_CAPPED}",
            [
                money("Part of ES", f"{parts} * on (symbol) group_left () {value}"),
                Column("Of its value", parts, SHARE),
            ],
            span=8,
            of="Portfolio",
        ),
        listing(
            "Stress",
            "Today's exposures in each scenario. What is left out has no history there.",
            [
                money("Loss", "-" + by(scenarios, "stress_pnl_money")),
                Column("Of its value", "-" + by(scenarios, "stress_pnl_ratio"), SHARE),
                Column("Left out", by(scenarios, "stress_left_out_ratio"), SHARE),
            ],
            span=8,
            of="Portfolio",
        ),
    ]


def _symbols() -> Any:
    held = by("symbol", "symbol_held", SYMBOLS)

    def of_symbols(metric: str) -> str:
        """Portfolios have these series too."""
        return f"{by('symbol', metric, SYMBOLS)} and on (symbol) {held}"

    return listing(
        "Symbols",
        "The forecast for the next bar, and the traffic light over the rolling window. A symbol "
        "that is held raises its alarms through its portfolios, except for limits and bad data. "
        + _UNITS,
        [
            Column("VaR", by("symbol", "var_ratio", *CHOSEN), SHARE),
            Column("ES", by("symbol", "es_ratio", *CHOSEN), SHARE),
            Column("Last return", of_symbols("return_ratio"), SHARE),
            queries.light("symbol", *CHOSEN, 'window="rolling"'),
            Column("Held", held, words=["no", "yes"]),
            Column("Close", of_symbols("suspect"), colours=RED_IF_ANY, words=["fine", "suspect"]),
            Column(
                "Last bar began",
                f"time() - ({of_symbols('last_bar_timestamp_seconds')})",
                "dtdurations",
            ),
        ],
        span=24,
    )


def _history() -> list[Any]:
    selector = ", ".join(CHOSEN)
    riskiest = f"topk(10, max by (symbol) (tailgauge_var_ratio{{{selector}}} @ end()))"
    var, es, last = (
        f"{query} and on (symbol) {riskiest}"
        for query in (
            by("symbol", "var_ratio", *CHOSEN),
            by("symbol", "es_ratio", *CHOSEN),
            by("symbol", "return_ratio", SYMBOLS),
        )
    )
    # A correction can lower the count, which increase() would take for a reset.
    breaches = f"delta(tailgauge_breaches_total{{{selector}}}[$__rate_interval])"
    return [
        chart(
            "Actionable alarms",
            "Those that nobody had acknowledged or silenced.",
            {"{{severity}}": 'sum by (severity) (tailgauge_actionable_alerts{state="open"})'},
        ),
        chart(
            "Symbols with a recent breach",
            "A correct model has some. Many at once is a market-wide fall.",
            {"symbols": f"sum(max by (symbol) ({breaches}) > bool 0)"},
        ),
        chart(
            "VaR and ES",
            "Of the ten symbols whose VaR is highest at the end of the range. " + _UNITS,
            {"{{symbol}} VaR": var, "{{symbol}} ES": es},
            SHARE,
        ),
        chart(
            "Returns",
            "The last closed bar at each scrape, so bars shorter than a scrape are sampled. "
            + _UNITS,
            {"{{symbol}}": last},
            SHARE,
        ),
    ]
