"""Literal ticks, and a small config to run them under."""

import json

from tailgauge.settings import make_settings

START = 1_717_999_980  # 2024-06-10T06:13:00Z, the start of a minute


def tick(seconds, price, symbol="A"):
    return json.dumps({"symbol": symbol, "ts": START + seconds, "price": price}).encode()


def rounds(seconds, symbols=20):
    """Kafka messages: a tick of each of S0, S1 and so on, at each of these seconds."""
    names = [f"S{i}" for i in range(symbols)]
    return [(name.encode(), tick(t, 100 + t % 7, name)) for t in seconds for name in names]


def make_config(models=("ewma:warmup=2",), levels=(0.99,), **settings):
    return make_settings(
        models=models and list(models), levels=levels and list(levels), **settings
    ).config()
