"""Prometheus metrics, read from state at scrape time.

So a revoked partition's series vanish with it, and counters carry on after a restart.
"""

from collections import Counter
from collections.abc import Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from streams.core.ingest.sources import OUTCOMES
from streams.core.messages import Reason
from streams.core.partition import Partition
from streams.core.times import SECOND
from streams.hosts.host import Host
from streams.web.actionable_series import primary_samples
from streams.web.exposition import Exposition, Labels
from streams.web.server.limits import REASONS
from streams.web.symbol_series import add_symbol_series

MetricSample = tuple[str, Labels, float | None]

DESCRIPTIONS = {
    "var_ratio": "Value at Risk for the next bar, as a positive fraction.",
    "es_ratio": "Expected Shortfall for the next bar, as a positive fraction.",
    "suspect": "1 while VaR and ES rest on a close that is probably wrong.",
    "correction_ratio": "The factor by which a model has scaled itself to hold its breach rate.",
    "portfolio_value": "What a portfolio's fractions are of: its capital, else its gross exposure.",
    "var_money": "A portfolio's Value at Risk for the next bar, in its currency.",
    "es_money": "A portfolio's Expected Shortfall for the next bar, in its currency.",
    "horizon_var_ratio": "Value at Risk over the next `horizon` bars, by the `rule`.",
    "horizon_es_ratio": "Expected Shortfall over the next `horizon` bars, by the `rule`.",
    "horizon_var_money": "A portfolio's Value at Risk over several bars, in its currency.",
    "horizon_es_money": "A portfolio's Expected Shortfall over several bars, in its currency.",
    "horizon_observations_total": "Forecasts of several bars scored. They overlap.",
    "horizon_breaches_total": "Those whose VaR the loss exceeded.",
    "horizon_overlap_pvalue": "The chance of as many breaches of overlapping forecasts, if right.",
    "stress_pnl_ratio": "A portfolio's profit or loss in a stress scenario, as a fraction.",
    "stress_pnl_money": "A portfolio's profit or loss in a stress scenario, in its currency.",
    "stress_left_out_ratio": "The share of the gross exposure with no history in a scenario.",
    "pnl_money": "A portfolio's profit or loss since its last close, at the latest prices.",
    "var_used_ratio": "A portfolio's loss since its last close over its VaR. A profit is 0.",
    "position_pnl_money": "A position's part of its portfolio's profit or loss.",
    "limit_used_ratio": "The greatest share of a limit that a portfolio uses.",
    "child_var_contribution_money": "A child's part of its parent's VaR.",
    "diversification_var_money": "The sum of a parent's children's VaRs, less its own.",
    "stale_positions": "Positions that had no price in a portfolio's last bar.",
    "position_weight_ratio": "A position's exposure over its portfolio's value.",
    "es_contribution_ratio": "A position's or currency's part of its portfolio's ES.",
    "observations_total": "Forecasts scored.",
    "breaches_total": "Scored forecasts whose VaR the loss exceeded.",
    "ae_ratio": "Actual over expected breaches.",
    "quantile_score": "The mean pinball loss of VaR. Lower is better.",
    "z2": "Acerbi and Szekely's Z2: near zero for a correct ES, negative for one too small.",
    "backtest_pvalue": "The p-value of a coverage test.",
    "traffic_light": "The Basel zone: 0 green, 1 amber, 2 red.",
    "alarm": "1 while an alarm fires.",
    "alarms_firing": "Alarms that fire on this process's symbols, whatever the cap on series.",
    "actionable_alert": "1 while an alarm needs a person, and for five minutes from its alert.",
    "actionable_alerts": "Alarms that need a person now, whatever the cap on series.",
    "silences": "Silences in force.",
    "model_primary": "1 for the primary model at the alert level, and 0 for the others.",
    "symbol_held": "1 while a portfolio holds the symbol, and so speaks for it.",
    "challenger_evidence_ratio": "The evidence that a model beats the primary. It is said at 1.",
    "drift_evidence_ratio": "The evidence that a model understates risk. Drift fires at 1.",
    "symbols": "Symbols, by how many of their series fit under max_series.",
    "alarms_unexported": "Firing alarms that have no series, for want of room under max_series.",
    "subscriber_up": "0 from when a subscriber fails to take a message until it takes one.",
    "subscriber_backlog_alerts": "Alerts, wanted or not, beyond the last that a subscriber had.",
    "subscriber_messages_total": "Messages that a subscriber took.",
    "subscriber_failures_total": "Attempts to reach a subscriber that failed.",
    "subscriber_lost_alerts_total": "Alerts that expired before a subscriber could have them.",
    "warmup_bars_left": "Returns that a model still needs before its first forecast.",
    "refit_failures_total": "Fits that failed, leaving the last good parameters in use.",
    "missed_forecasts_total": "Bars after the warm-up that lacked a forecast at some level.",
    "model_errors_total": "Errors that a model raised, each of which cost it a forecast or more.",
    "pending_forecasts": "Symbols for which a batched model's answer is awaited.",
    "model_up": "0 from when a batched model fails, or any model hangs, until it next answers.",
    "model_info": "1, with where a batched model runs.",
    "model_failures_total": "Times that a batched model failed to load or to answer.",
    "model_calls_total": "Calls of TimesFM's network, or requests to a language model.",
    "llm_tokens_total": "Tokens that a language model was paid for.",
    "llm_samples_total": "Samples taken from a language model.",
    "llm_junk_samples_total": "Samples that were dropped as no number.",
    "llm_lost_probability_total": "Probability that was on no listed code, summed over forecasts.",
    "llm_distributions_total": "Forecasts read from log-probabilities.",
    "llm_withheld_forecasts_total": "Answers that were too poor for a forecast at some level.",
    "return_ratio": "The return of the last closed bar.",
    "last_bar_timestamp_seconds": "The start of the last closed bar.",
    "ticks_total": "Ticks whose price was used.",
    "ticks_rejected_total": "Lines of input that were rejected.",
    "ticks_irregular_total": "Ticks that were used, though repeated or out of order.",
    "source_records_total": "Records of a source, by what became of them.",
    "messages_missed_total": "Offsets of the ticks or a source that had gone before being read.",
    "requests_refused_total": "HTTP requests that met a limit, lacked the right, or were repeats.",
    "consumer_lag_messages": "Messages on the tick topic that are not yet applied.",
    "source_lag_messages": "Messages on a source's topic that are not yet forwarded.",
    "bar_seconds": "The length of a bar, and so the horizon of VaR and ES.",
    "ready": "1 once state is recovered and ticks are being taken.",
}


class Metrics:
    def __init__(self, host: Host) -> None:
        self._host, self._registry = host, CollectorRegistry()
        self._registry.register(host.batch_seconds)
        ProcessCollector(registry=self._registry)

    def render(self) -> bytes:
        """Not for the event loop."""
        host, text, present = self._host, Exposition(DESCRIPTIONS), self._host.present()
        for sample in _host_samples(host, present):
            text.add(*sample)
        # Prometheus would read the older counts of a partition that is recovering as a reset.
        if present or host.recovered:
            add_symbol_series(
                text, list(present.values()), host.plan.max_series, host.recent_alerts
            )
        return text.text() + generate_latest(self._registry)


def _host_samples(host: Host, present: dict[int, Partition]) -> Iterator[MetricSample]:
    lag = host.lag()
    yield "ready", {}, host.ready
    yield "bar_seconds", {}, host.plan.config.bar / SECOND
    for labels, is_primary in primary_samples(host.plan.config):
        yield "model_primary", labels, is_primary
    yield "silences", {}, max((len(each.silences()) for each in present.values()), default=None)
    for index, waiting in (lag or {}).items():
        yield "consumer_lag_messages", {"partition": str(index)}, waiting
    for name, waiting in host.source_lag().items():
        yield "source_lag_messages", {"source": name}, waiting
    yield "messages_missed_total", {}, None if lag is None else host.missed_messages
    for reason in REASONS:
        yield "requests_refused_total", {"reason": reason}, host.refusals[reason]
    for name, reader in host.sources.items():
        for outcome in OUTCOMES:
            labels = {"source": name, "outcome": outcome}
            yield "source_records_total", labels, reader.counts[outcome]
    for model in host.plan.config.models:
        if model.is_custom:
            yield "model_up", {"model": model.label}, model.label not in host.watchdog.hangs
    yield from _batched_samples(host)
    yield from _subscriber_samples(host)
    for index, partition in present.items():
        yield from _tick_samples(partition, {} if lag is None else {"partition": str(index)})


def _subscriber_samples(host: Host) -> Iterator[MetricSample]:
    for worker in host.delivery_workers:
        labels = {"subscriber": worker.subscriber.name}
        yield "subscriber_up", labels, worker.error is None
        backlog = max(host.alerts.end - worker.bookmark.delivered, 0)
        yield "subscriber_backlog_alerts", labels, backlog
        yield "subscriber_messages_total", labels, worker.messages
        yield "subscriber_failures_total", labels, worker.failures
        yield "subscriber_lost_alerts_total", labels, worker.lost


def _batched_samples(host: Host) -> Iterator[MetricSample]:
    lanes = host.plan.dispatcher.lanes if host.plan.dispatcher else {}
    pending = Counter(asked.model for asked in host.pending())
    for label, lane in lanes.items():
        model = {"model": label}
        yield "pending_forecasts", model, pending[label]
        yield "model_up", model, lane.error is None
        yield "model_failures_total", model, lane.failures
        if lane.engine.device:
            yield "model_info", {**model, "device": lane.engine.device}, 1
        for name, count in dict(lane.engine.counts).items():
            yield f"{name}_total", model, count


def _tick_samples(partition: Partition, labels: dict[str, str]) -> Iterator[MetricSample]:
    totals = partition.totals
    yield "ticks_total", labels, totals.accepted
    yield "ticks_irregular_total", {**labels, "kind": "repeated"}, totals.repeated
    yield "ticks_irregular_total", {**labels, "kind": "out_of_order"}, totals.out_of_order
    for reason in get_args(Reason):
        yield "ticks_rejected_total", {**labels, "reason": reason}, totals.rejected.get(reason, 0)
