"""The series that name a symbol, as Prometheus' own parser reads them."""

from prometheus_client.parser import text_string_to_metric_families

from streams.hosts.recent_alerts import RecentAlerts
from streams.web.exposition import Exposition
from streams.web.metrics import DESCRIPTIONS
from streams.web.symbol_series import add_symbol_series


def exported(partition, cap=100_000):
    """Each is a name, labels and a value."""
    add_symbol_series(text := Exposition(DESCRIPTIONS), [partition], cap, RecentAlerts())
    families = text_string_to_metric_families(text.text().decode())
    samples = (sample for family in families for sample in family.samples)
    return [(x.name.removeprefix("tailgauge_"), x.labels, x.value) for x in samples]


def values_of(partition, name, **labels):
    every = exported(partition)
    return [value for x, own, value in every if x == name and labels.items() <= own.items()]
