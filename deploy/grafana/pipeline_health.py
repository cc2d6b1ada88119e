"""The dashboard of the workers, their input and the services that they use."""

from typing import Any

from deploy.grafana.panels import Column, board, chart, figure, listing, variable
from deploy.grafana.queries import AMBER_IF_ANY, workers_down


def pipeline_health() -> Any:
    selector = 'job="tailgauge", instance=~"$instance"'

    def rate(metric: str, labels: str) -> str:
        return f"sum by ({labels}) (rate({metric}{{{selector}}}[$__rate_interval]))"

    def total(metric: str, labels: str, more: str = "") -> str:
        return f"sum by ({labels}) (tailgauge_{metric}{{{selector}{more}}})"

    batches = rate("tailgauge_batch_seconds_bucket", "instance, le")
    return board(
        "pipeline-health",
        "Pipeline health",
        [variable("instance", 'up{job="tailgauge"}', several=True)],
        [
            figure(
                workers_down(selector), "Not scraped, recovering, or cut off from the broker.", 6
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
