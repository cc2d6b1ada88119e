"""Literal ticks, and small rules to run them under."""

import json

from tailgauge.settings import Settings

START = 1_717_999_980  # 2024-06-10T06:13:00Z, the start of a minute


def tick(seconds, price, symbol="A"):
    return json.dumps({"symbol": symbol, "ts": START + seconds, "price": price}).encode()


def rules(models=("ewma:warmup=2",), levels=(0.99,), **settings):
    return Settings(models=list(models), levels=list(levels), **settings).rules()
