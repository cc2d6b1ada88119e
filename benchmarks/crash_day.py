"""How many messages a person gets on a day when 500 symbols fall by 6% to 20%, with the defaults.

Each symbol warms up on its own stretch of the S&P 500's returns, has a limit of 6% on its 99% VaR,
and then has a tick each minute of a 6.5-hour session. The subscriber's clock is the session's.
"""

import numpy as np
from arch.data import sp500

from benchmarks.markdown import show
from streams.core.alarms.triage import Triage
from streams.core.ingest.ticks import Ticks
from streams.core.messages import Alert
from streams.core.partition import Partition
from streams.core.times import DAY, MINUTE
from streams.delivery.digest import make_digest
from streams.delivery.pacing import Pacing
from tailgauge.alerting import make_subscribers
from tailgauge.settings import Settings, make_settings

SYMBOLS, HISTORY, MINUTES = 500, 600, 390


def alerts_by_second(settings: Settings) -> dict[int, list[Alert]]:
    config, random = settings.config(), np.random.default_rng(1)
    closes, raised = sp500.load()["Adj Close"].to_numpy(), {}
    triage = Triage(config)
    for index in range(SYMBOLS):
        name, partition, past = (
            f"S{index:03}",
            Partition(config, None),
            closes[8 * index :][:HISTORY],
        )
        partition.feed(
            name, Ticks.of_prices(np.arange(HISTORY) * DAY, past, close=True), HISTORY * DAY
        )
        steps = random.normal(-random.uniform(0.06, 0.2) / MINUTES, 0.001, MINUTES)
        for minute, price in enumerate(past[-1] * np.exp(steps.cumsum())):
            time, last = np.array([HISTORY * DAY + minute * MINUTE]), minute == MINUTES - 1
            ticks = Ticks.of_prices(time, np.array([price]), close=last)
            alerts = partition.feed(name, ticks, HISTORY * DAY).raised.alerts()
            raised.setdefault(60 * minute + index % 60, []).extend(map(triage, alerts))
    return raised


if __name__ == "__main__":
    chosen = make_settings(
        bar="1d",
        limits=[{"level": 0.99, "var": 0.06}],
        subscribers=[{"name": "desk", "apprise": "json://127.0.0.1"}],
    )
    (desk,) = make_subscribers(chosen.subscribers, chosen.config())
    by_second, pacing = alerts_by_second(chosen), Pacing(desk.group_wait, desk.group_max)
    waiting, rows = [], []
    for second in range(60 * MINUTES + 7200):
        for alert in filter(desk.wants, by_second.get(second, ())):
            waiting.append(alert)
            pacing.note(alert, second)
        if second >= pacing.due:
            rows.append([f"{second / 60:.1f}", f"{len(waiting):,}", make_digest(waiting).title])
            waiting = []
            pacing.sent(second)
    marks = [alert.actionable for alerts in by_second.values() for alert in alerts]
    title = f"{len(marks):,} alerts, {sum(marks):,} actionable, {len(rows)} messages"
    show(title, ["minute", "alerts", "title"], rows)
