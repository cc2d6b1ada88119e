"""Define the dashboards. `make dashboards` writes their JSON, which is committed.

Queries on symbols drop the instance, so a line goes on when its symbol moves to another worker.
"""

from pathlib import Path
from typing import Any

from grafana_foundation_sdk.cog.encoder import JSONEncoder

from deploy.grafana.panels import SHARE, Column, board, chart, figure, listing, variable

FOLDER = Path(__file__).parent / "dashboards"

RED_IF_ANY = [(0, "green"), (1, "red")]
AMBER_IF_ANY = [(0, "green"), (1, "orange")]
P_VALUE = [(None, "orange"), (0.05, "text")]
LIGHT = {
    "colours": [(None, "green"), (1, "orange"), (2, "red")],
    "words": ["green", "amber", "red"],
}
EVIDENCE = [(None, "text"), (0.25, "orange")]


def by(labels: str, metric: str, *matchers: str) -> str:
    return f"max by ({labels}) (tailgauge_{metric}{{{', '.join(matchers)}}})"


def firing(title: str, kinds: str, about: str, colours: Any = AMBER_IF_ANY) -> Any:
    query = f'sum(tailgauge_alarms_firing{{alarm=~"{kinds}"}})'
    return figure(Column(title, query, colours=colours), f"{about} Of all symbols and models.")


def risk_overview() -> Any:
    symbols = 'symbol=~"$symbol"'
    one = (symbols, 'model="$model"', 'level="$level"')
    rolling = (*one, 'window="rolling"')
    var, es, last = (
        by("symbol", "var_ratio", *one),
        by("symbol", "es_ratio", *one),
        by("symbol", "return_ratio", symbols),
    )
    riskiest = f"topk(10, max by (symbol) (tailgauge_var_ratio{{{', '.join(one)}}} @ end()))"
    of_riskiest = f" and on (symbol) {riskiest}"
    age = f"time() - {by('symbol', 'last_bar_timestamp_seconds', symbols)}"
    serious = 'alarm!~"kupiec|christoffersen"'
    # A correction can lower the count, which increase() would take for a reset.
    breaches = f"delta(tailgauge_breaches_total{{{', '.join(one)}}}[$__rate_interval])"
    return board(
        "risk-overview",
        "Risk overview",
        [
            variable("symbol", "tailgauge_warmup_bars_left", several=True),
            variable("model", "tailgauge_warmup_bars_left"),
            variable("level", "tailgauge_observations_total"),
        ],
        [
            firing("Over a limit", "limit", "VaR or ES above its limit.", RED_IF_ANY),
            firing("Drifting", "drift", "Strong evidence of understated risk.", RED_IF_ANY),
            firing("Beyond VaR now", "breach", "Provisional breaches in the open bar."),
            firing(
                "Feed faults",
                "stale_feed|stale_position|bad_price|suspect_price|frozen_price",
                "Stale, bad, suspect or frozen prices.",
            ),
            firing(
                "Models failing",
                "model_failing|symbol_halted",
                "Errors, missed bars or failed fits.",
            ),
            figure(
                Column("Horizon", "max(tailgauge_bar_seconds)", "s"),
                "The length of a bar. VaR and ES are losses over the next one.",
            ),
            listing(
                "Symbols",
                "The forecast for the next bar, and the traffic light over the rolling window.",
                [
                    Column("VaR", var, SHARE),
                    Column("ES", es, SHARE),
                    Column("Last return", last, SHARE),
                    Column("Light", by("symbol", "traffic_light", *rolling), **LIGHT),
                    Column("Last bar began", age, "dtdurations"),
                ],
                span=14,
            ),
            listing(
                "Alarms firing",
                "Of every model and level. The repeated tests are under Model validation.",
                [
                    Column(
                        "State",
                        f"{by('symbol, alarm, model, level', 'alarm', symbols, serious)} == 1",
                        colours=[(None, "red")],
                        words=["", "firing"],
                    )
                ],
                span=10,
            ),
            chart(
                "VaR and ES",
                "Of the ten symbols whose VaR is highest at the end of the range.",
                {"{{symbol}} VaR": var + of_riskiest, "{{symbol}} ES": es + of_riskiest},
                SHARE,
            ),
            chart(
                "Returns",
                "The last closed bar at each scrape, so bars shorter than a scrape are sampled.",
                {"{{symbol}}": last + of_riskiest},
                SHARE,
            ),
            chart(
                "Symbols with a recent breach",
                "A correct model has some. Many at once is a market-wide fall.",
                {"symbols": f"sum(max by (symbol) ({breaches}) > bool 0)"},
                span=24,
            ),
        ],
    )


def model_validation() -> Any:
    one = ('symbol="$symbol"', 'level="$level"')
    span = (*one, 'window="$window"')
    across = span[1:]

    def p_value(test: str) -> str:
        return by("model", "backtest_pvalue", *span, f'test="{test}"')

    def share(labels: str, metric: str, condition: str, *matchers: str) -> str:
        return f"avg by (model) ({by(labels, metric, *matchers)} {condition})"

    evidence, ae = by("model", "drift_evidence_ratio", *one), by("model", "ae_ratio", *span)
    each, drift = "model, symbol", 'alarm="drift"'
    return board(
        "model-validation",
        "Model validation",
        [
            variable("symbol", "tailgauge_ae_ratio"),
            variable("level", "tailgauge_observations_total"),
            variable("window", "tailgauge_ae_ratio"),
        ],
        [
            listing(
                "Models on this symbol",
                "A/E is actual over expected breaches. Z2 is negative if ES is too small. A lower "
                "score is better. Drift fires when its evidence reaches 100%, then starts over.",
                [
                    Column("A/E", ae, decimals=2),
                    Column("Light", by("model", "traffic_light", *span), **LIGHT),
                    Column("Kupiec p", p_value("kupiec"), decimals=3, colours=P_VALUE),
                    Column("Christoffersen p", p_value("christoffersen"), "none", 3, P_VALUE),
                    Column("Z2", by("model", "z2", *span), decimals=2),
                    Column("Score", by("model", "quantile_score", *span), SHARE),
                    Column(
                        "Drift",
                        by("model", "alarm", *one, drift),
                        colours=[(None, "text"), (1, "red")],
                        words=["quiet", "firing"],
                    ),
                    Column("Evidence", evidence, SHARE, 0, EVIDENCE),
                    Column("Bars ever scored", by("model", "observations_total", *one)),
                ],
                span=24,
            ),
            chart(
                "VaR of each model",
                "For the next bar.",
                {"{{model}}": by("model", "var_ratio", *one)},
                SHARE,
            ),
            chart(
                "Evidence of drift",
                "The alarm that pages. It fires at the line, and the evidence then starts over.",
                {"{{model}}": evidence},
                SHARE,
                line_at=1,
            ),
            chart(
                "Actual over expected breaches", "1 is right.", {"{{model}}": ae}, span=8, line_at=1
            ),
            *(
                chart(
                    f"{test.capitalize()} p-value",
                    "Repeated at every bar, it falls below the line for correct models too.",
                    {"{{model}}": p_value(test)},
                    span=8,
                    line_at=0.05,
                )
                for test in ("kupiec", "christoffersen")
            ),
            chart(
                "Self-correction",
                "The factor by which a model has scaled itself to hold its breach rate. One that "
                "keeps rising is trouble that the tests above are slow to show.",
                {"{{model}}": by("model", "correction_ratio", *one)},
                span=24,
                line_at=1,
            ),
            listing(
                "Models across symbols",
                "Of the symbols whose tests fit under max_series.",
                [
                    Column("Drifting", share(each, "alarm", "> bool 0", one[1], drift), SHARE, 0),
                    Column("Green", share(each, "traffic_light", "== bool 0", *across), SHARE, 0),
                    Column(
                        "Pass Kupiec",
                        share(each, "backtest_pvalue", ">= bool 0.05", *across, 'test="kupiec"'),
                        SHARE,
                        0,
                    ),
                    Column(
                        "Median A/E",
                        f"quantile by (model) (0.5, {by(each, 'ae_ratio', *across)})",
                        decimals=2,
                    ),
                    Column("Symbols", f"count by (model) ({by(each, 'ae_ratio', *across)})"),
                ],
                span=24,
            ),
        ],
    )


def portfolios() -> Any:
    book = 'symbol="$portfolio"'
    one = (book, 'model="$model"', 'level="$level"')
    var, es = (by("symbol", f"{measure}_money", *one) for measure in ("var", "es"))
    parts, in_money = by("position", "es_contribution_ratio", *one), "Empty if it has no capital."
    pnl = by("symbol", "pnl_money", book)
    stale = Column("Stale positions", by("symbol", "stale_positions", book), colours=AMBER_IF_ANY)
    return board(
        "portfolios",
        "Portfolios",
        [
            variable("portfolio", "tailgauge_stale_positions", label="symbol"),
            variable("model", "tailgauge_es_contribution_ratio"),
            variable("level", "tailgauge_es_contribution_ratio"),
        ],
        [
            figure(Column("VaR", by("symbol", "var_ratio", *one), SHARE), "Over the next bar."),
            figure(Column("ES", by("symbol", "es_ratio", *one), SHARE), "Over the next bar."),
            figure(Column("VaR in money", var, "locale", 0), in_money),
            figure(Column("ES in money", es, "locale", 0), in_money),
            figure(
                Column("Value", by("symbol", "portfolio_value", book), "locale", 0),
                "Its capital, or else its gross exposure.",
            ),
            figure(stale, "They had no price in the last bar, and are taken as unchanged."),
            figure(Column("Profit or loss", pnl, "locale", 0), "Since the last close.", 12),
            figure(
                Column("VaR used", by("symbol", "var_used_ratio", *one), SHARE),
                "That loss over VaR.",
                12,
            ),
            listing(
                "Positions",
                "The parts sum to the ES. A hedge's is negative.",
                [
                    Column("Part of ES", parts, SHARE),
                    Column("Weight", by("position", "position_weight_ratio", book), SHARE),
                    Column(
                        "Profit or loss", by("position", "position_pnl_money", book), "locale", 0
                    ),
                ],
            ),
            listing(
                "Stress",
                "Today's exposures in each scenario. What is left out has no history there.",
                [
                    Column("Loss", "-" + by("scenario", "stress_pnl_ratio", book), SHARE),
                    Column("In money", "-" + by("scenario", "stress_pnl_money", book), "locale", 0),
                    Column("Left out", by("scenario", "stress_left_out_ratio", book), SHARE),
                ],
            ),
            chart("VaR and ES in money", in_money, {"VaR": var, "ES": es}, "locale"),
            chart(
                "Profit or loss within the bar",
                in_money,
                {"Profit or loss": pnl},
                "locale",
            ),
        ],
    )


def pipeline_health() -> Any:
    selector = 'job="tailgauge", instance=~"$instance"'

    def rate(metric: str, labels: str) -> str:
        return f"sum by ({labels}) (rate({metric}{{{selector}}}[$__rate_interval]))"

    def total(metric: str, labels: str, more: str = "") -> str:
        return f"sum by ({labels}) (tailgauge_{metric}{{{selector}{more}}})"

    unready = f"count(up{{{selector}}}) - (sum(tailgauge_ready{{{selector}}}) or vector(0))"
    batches = rate("tailgauge_batch_seconds_bucket", "instance, le")
    return board(
        "pipeline-health",
        "Pipeline health",
        [variable("instance", 'up{job="tailgauge"}', several=True)],
        [
            figure(
                Column("Workers down or not ready", unready, colours=RED_IF_ANY),
                "Not scraped, recovering, or cut off from the broker.",
                6,
            ),
            figure(Column("Symbols", total("symbols", "")), "Those that have state.", 6),
            figure(
                Column(
                    "Symbols with series left out",
                    total("symbols", "", ', exported!="all"'),
                    colours=AMBER_IF_ANY,
                ),
                "They lack their tests, or everything, for want of room under max_series.",
                6,
            ),
            figure(
                Column("Ticks a second", rate("tailgauge_ticks_total", ""), decimals=1),
                "Prices that were used.",
                6,
            ),
            chart(
                "Ticks used",
                "A second.",
                {"{{instance}}": rate("tailgauge_ticks_total", "instance")},
            ),
            chart(
                "Ticks rejected",
                "A second. The reject topic holds each with its reason.",
                {"{{reason}}": rate("tailgauge_ticks_rejected_total", "reason")},
            ),
            chart(
                "Lag",
                "Messages on the tick topic that are not yet applied. Only on Kafka.",
                {"{{instance}}": total("consumer_lag_messages", "instance")},
            ),
            chart(
                "Time for a batch",
                "The 99th percentile, refits included.",
                {"{{instance}}": f"histogram_quantile(0.99, {batches})"},
                "s",
            ),
            chart(
                "Missed forecasts and failed fits",
                "A second, over all symbols.",
                {
                    "{{model}} missed": rate("tailgauge_missed_forecasts_total", "model"),
                    "{{model}} failed": rate("tailgauge_refit_failures_total", "model"),
                },
                span=8,
            ),
            chart(
                "CPU",
                "In cores.",
                {"{{instance}}": rate("process_cpu_seconds_total", "instance")},
                span=8,
            ),
            chart(
                "Memory",
                "Resident.",
                {"{{instance}}": f"process_resident_memory_bytes{{{selector}}}"},
                "bytes",
                span=8,
            ),
            _services("Subscribers", "subscriber", "subscriber_backlog_alerts", selector),
            _services("TimesFM and language models", "model", "pending_forecasts", selector),
        ],
    )


def _services(title: str, label: str, backlog: str, selector: str) -> Any:
    state = f"min by ({label}) (tailgauge_{label}_up{{{selector}}})"
    failures = f"increase(tailgauge_{label}_failures_total{{{selector}}}[$__range])"
    return listing(
        title,
        "Empty if none is configured. The worker's log says why one is failing.",
        [
            Column("State", state, colours=[(None, "red"), (1, "green")], words=["failing", "up"]),
            Column("Waiting", f"sum by ({label}) (tailgauge_{backlog}{{{selector}}})"),
            Column("Failures in range", f"sum by ({label}) ({failures})", decimals=0),
        ],
    )


def dashboards() -> dict[str, str]:
    """Return each dashboard's JSON, by file name."""
    encoder = JSONEncoder(sort_keys=True, indent=2)
    return {
        f"{make.__name__.replace('_', '-')}.json": encoder.encode(make().build()) + "\n"
        for make in (risk_overview, model_validation, portfolios, pipeline_health)
    }


if __name__ == "__main__":
    for name, text in dashboards().items():
        (FOLDER / name).write_text(text, encoding="utf-8")
