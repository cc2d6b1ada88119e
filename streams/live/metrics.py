"""Prometheus metrics, read from state at scrape time.

So a revoked partition's series vanish with it, and counters carry on after a restart.
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from backtest.coverage import ZONES
from backtest.running import SPANS
from streams.core.messages import Reason
from streams.core.partition import Partition
from streams.core.symbol import SymbolView
from streams.core.times import SECOND
from streams.core.track import TrackView
from streams.live.host import Host

DESCRIPTIONS = {
    "var_ratio": "Value at Risk for the next bar, as a positive fraction.",
    "es_ratio": "Expected Shortfall for the next bar, as a positive fraction.",
    "observations_total": "Forecasts scored.",
    "breaches_total": "Scored forecasts whose VaR the loss exceeded.",
    "ae_ratio": "Actual over expected breaches.",
    "quantile_score": "The mean pinball loss of VaR. Lower is better.",
    "z2": "Acerbi and Szekely's Z2: near zero for a correct ES, negative for one too small.",
    "backtest_pvalue": "The p-value of a coverage test.",
    "traffic_light": "The Basel zone: 0 green, 1 amber, 2 red.",
    "alarm": "1 while an alarm fires.",
    "warmup_bars_left": "Returns that a model still needs before its first forecast.",
    "refit_failures_total": "Fits that failed, leaving the last good parameters in use.",
    "missed_forecasts_total": "Bars after the warm-up that lacked a forecast at some level.",
    "pending_forecasts": "Symbols for which a batched model's answer is awaited.",
    "model_up": "0 from when a batched model fails or hangs until it next answers.",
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
    "consumer_lag_messages": "Messages on the tick topic that are not yet applied.",
    "bar_seconds": "The length of a bar, and so the horizon of VaR and ES.",
    "ready": "1 once state is recovered and ticks are being taken.",
}

Sample = tuple[str, dict[str, str], float | None]


def make_registry(host: Host) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_StateCollector(host))
    registry.register(host.batch_seconds)
    ProcessCollector(registry=registry)
    return registry


class _StateCollector(Collector):
    def __init__(self, host: Host) -> None:
        self._host = host

    def collect(self) -> Iterator[Metric]:
        families: dict[str, Metric] = {
            name: (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
                f"tailgauge_{name}", description
            )
            for name, description in DESCRIPTIONS.items()
        }
        for name, labels, value in self._samples():
            # A figure that does not exist yet is absent: a zero would read as no risk.
            if value is not None and not math.isnan(value):
                families[name].add_sample(f"tailgauge_{name}", labels, value)
        yield from families.values()

    def _samples(self) -> Iterator[Sample]:
        host, lag = self._host, self._host.lag()
        yield "ready", {}, host.ready
        yield "bar_seconds", {}, host.plan.rules.bar / SECOND
        for index, waiting in (lag or {}).items():
            yield "consumer_lag_messages", {"partition": str(index)}, waiting
        yield from _batched_samples(host)
        if not host.recovered:
            return  # Prometheus would read a checkpoint's older counts as a reset.
        for index, partition in list(host.partitions.items()):
            yield from _tick_samples(partition, {} if lag is None else {"partition": str(index)})
        for view in host.views():
            yield from _symbol_samples(view)
            for track in view.tracks:
                yield from _track_samples(view.symbol, track, host.plan.rules.levels)


def _batched_samples(host: Host) -> Iterator[Sample]:
    lanes = host.plan.dispatcher.lanes if host.plan.dispatcher else {}
    pending = Counter(t.model for view in host.waiting() for t in view.tracks if t.request)
    for label, lane in lanes.items():
        model = {"model": label}
        yield "pending_forecasts", model, pending[label]
        yield "model_up", model, lane.error is None
        yield "model_failures_total", model, lane.failures
        if lane.engine.device:
            yield "model_info", {**model, "device": lane.engine.device}, 1
        for name, count in dict(lane.engine.counts).items():
            yield f"{name}_total", model, count


def _tick_samples(partition: Partition, labels: dict[str, str]) -> Iterator[Sample]:
    ledgers = [partition.ledger, *partition.ledgers.copy().values()]
    yield "ticks_total", labels, sum(ledger.accepted for ledger in ledgers)
    rejected: Counter[str] = Counter()
    for ledger in ledgers:
        rejected.update(ledger.rejected.copy())
    for reason in get_args(Reason):
        yield "ticks_rejected_total", {**labels, "reason": reason}, rejected[reason]


def _symbol_samples(view: SymbolView) -> Iterator[Sample]:
    labels = {"symbol": view.symbol}
    if view.last_bar:
        yield "return_ratio", labels, view.last_bar.bar_return
        yield "last_bar_timestamp_seconds", labels, view.last_bar.time / SECOND
    bad_price = any(alert.kind == "bad_price" for alert in view.firing)
    yield "alarm", {**labels, "alarm": "bad_price"}, bad_price


def _track_samples(symbol: str, track: TrackView, levels: tuple[float, ...]) -> Iterator[Sample]:
    model = {"symbol": symbol, "model": track.model}
    yield "warmup_bars_left", model, track.warmup_left
    yield "refit_failures_total", model, track.refit_failures
    yield "missed_forecasts_total", model, track.missed
    for j, level in enumerate(levels):
        series = {**model, "level": str(level)}
        yield "var_ratio", series, track.var[j]
        yield "es_ratio", series, track.es[j]
        for span in SPANS:
            tests, labels = track.standing.coverage(j, span), {**series, "window": span}
            if span == "all":
                yield "observations_total", series, tests.observations
                yield "breaches_total", series, tests.breaches
            yield "ae_ratio", labels, tests.ae
            scores = track.scores.scores(j, span)
            yield "quantile_score", labels, scores.quantile_score
            yield "z2", labels, scores.z2
            yield "backtest_pvalue", {**labels, "test": "kupiec"}, tests.kupiec_p
            yield "backtest_pvalue", {**labels, "test": "christoffersen"}, tests.christoffersen_p
            if tests.traffic_light:
                yield "traffic_light", labels, ZONES.index(tests.traffic_light)
            for alarm, firing in track.standing.firing(j, span).items():
                yield "alarm", {**labels, "alarm": alarm}, firing
