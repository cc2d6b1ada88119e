"""The queries, colours and panels that more than one dashboard uses.

Queries on symbols drop the instance, so a line goes on when its symbol moves to another worker.
"""

from typing import Any

from deploy.grafana.panels import SHARE, Column, listing, ranked_variable

RED_IF_ANY = [(0, "green"), (1, "red")]
AMBER_IF_ANY = [(0, "green"), (1, "orange")]
P_VALUE = [(None, "orange"), (0.05, "text")]
EVIDENCE = [(None, "text"), (0.25, "orange")]
USED = [(None, "text"), (0.8, "orange"), (1, "red")]
GREEN_AMBER_RED = [(None, "green"), (1, "orange"), (2, "red")]

WRONG = "Is anything wrong?"
LOSSES = "How much can I lose, and how much have I lost since the last close?"
SOURCES = "Where does it come from?"
TRUST = "Can I trust the model?"
HISTORY = "History"
IF_CAPPED = "Figures are missing if their series do not fit under max_series."


def by(labels: str, metric: str, *matchers: str) -> str:
    return f"max by ({labels}) (tailgauge_{metric}{{{', '.join(matchers)}}})"


def money(title: str, query: str) -> Column:
    return Column(title, query, "locale", 0)


def light(labels: str, *matchers: str) -> Column:
    query = by(labels, "traffic_light", *matchers)
    return Column("Light", query, colours=GREEN_AMBER_RED, words=["green", "amber", "red"])


def primary_first(name: str, label: str, of: str) -> Any:
    """A choice of model or of level, which opens on the one that the desk acts on."""
    marks = f'last_over_time(tailgauge_model_primary{{of="{of}"}}[$__range])'
    return ranked_variable(name, label, f"sum by ({label}) ({marks})")


def workers_down(selector: str) -> Column:
    query = f"count(up{{{selector}}}) - (sum(tailgauge_ready{{{selector}}}) or vector(0))"
    return Column("Workers down or not ready", query, colours=RED_IF_ANY)


def needs_attention(symbols: str) -> Any:
    """The open alarms sort first, and the most severe of them first."""

    def ranked(rank: int, *matchers: str) -> str:
        labels = "symbol, alarm, status, measure, model, level, window, state"
        return f"{rank} * {by(labels, 'actionable_alert', symbols, *matchers)}"

    severities = {3: "critical", 2: "warning", 1: "info"}
    still_open = (ranked(k, 'state="open"', f'severity="{x}"') for k, x in severities.items())
    return listing(
        "Needs attention",
        "The actionable alarms, whatever model is chosen above. An alert that is over stays for "
        "five minutes from when it was raised. Empty while all is well.",
        [
            Column(
                "Severity",
                " or ".join([*still_open, ranked(0, 'state!="open"')]),
                colours=[(None, "text"), (2, "orange"), (3, "red")],
                words=["handled", "info", "warning", "critical"],
            )
        ],
        span=24,
        height=7,
    )


def coverage_tests(labels: str, one: tuple[str, ...], window: str) -> list[Column]:
    """`one` selects the forecasts, and the table has a row for each set of `labels`."""
    span = (*one, f'window="{window}"')

    def p_value(test: str) -> Column:
        query = by(labels, "backtest_pvalue", *span, f'test="{test}"')
        return Column(f"{test.capitalize()} p", query, decimals=3, colours=P_VALUE)

    return [
        Column("A/E", by(labels, "ae_ratio", *span), decimals=2),
        light(labels, *span),
        p_value("kupiec"),
        p_value("christoffersen"),
        Column("Z2", by(labels, "z2", *span), decimals=2),
        Column("Score", by(labels, "quantile_score", *span), SHARE),
        Column(
            "Drift",
            by(labels, "alarm", *one, 'alarm="drift"'),
            colours=[(None, "text"), (1, "red")],
            words=["quiet", "firing"],
        ),
        Column("Evidence of drift", by(labels, "drift_evidence_ratio", *one), SHARE, 0, EVIDENCE),
    ]


def models_side_by_side(symbol: str, window: str) -> Any:
    one = (symbol, 'level="$level"')
    scored = by("model", "observations_total", *one)
    return listing(
        "Models side by side",
        "A/E is actual over expected breaches. Z2 is negative if ES is too small. A lower score is "
        "better. Drift fires when its evidence reaches 100%, then starts over. A challenger whose "
        "lead, at the alert level, reaches 100% has been clearly better than the primary. "
        + IF_CAPPED,
        [
            Column(
                "Role",
                f"{by('model', 'model_primary')} and on (model) {scored}",
                words=["challenger", "primary"],
            ),
            *coverage_tests("model", one, window),
            Column("Lead", by("model", "challenger_evidence_ratio", symbol), SHARE, 0),
            Column("Bars ever scored", scored),
        ],
        span=24,
        height=7,
    )


def models_across_symbols(window: str, *matchers: str) -> Any:
    each, one = "model, symbol", ('level="$level"', *matchers)
    span = (*one, f'window="{window}"')
    ae = by(each, "ae_ratio", *span)

    def share(title: str, metric: str, condition: str, *matchers: str) -> Column:
        query = f"avg by (model) ({by(each, metric, *matchers)} {condition})"
        return Column(title, query, SHARE, 0)

    return listing(
        "Models across symbols",
        "Of the symbols whose tests fit under max_series.",
        [
            share("Drifting", "alarm", "> bool 0", *one, 'alarm="drift"'),
            share("Green", "traffic_light", "== bool 0", *span),
            share("Pass Kupiec", "backtest_pvalue", ">= bool 0.05", *span, 'test="kupiec"'),
            Column("Median A/E", f"quantile by (model) (0.5, {ae})", decimals=2),
            Column("Symbols", f"count by (model) ({ae})"),
        ],
        span=24,
        height=7,
    )
