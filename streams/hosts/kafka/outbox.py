"""A worker's outputs on their way to the topics. Each send returns once the broker has it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import groupby

from msgspec.json import encode
from msgspec.structs import replace

from streams.core.ingest.lines import bodies_of
from streams.core.ingest.roles import Role
from streams.core.messages import Alert, Forecast, Outputs, PortfolioForecast, Risk
from streams.core.partition import Partition
from streams.core.portfolio.records import is_restatement
from streams.hosts.kafka.alert_log import firing_records
from streams.hosts.kafka.broker.producer import Keyed, Producer, Sign
from streams.hosts.kafka.broker.topics import ALERT_PARTITION, home_partition
from streams.hosts.kafka.signing import SigningKey


class Outbox:
    key: SigningKey
    """The host sets this before it takes up a partition, or is ready."""

    def __init__(self, producer: Producer) -> None:
        self._producer = producer

    async def outputs(self, made: Mapping[Partition, Outputs]) -> None:
        every = made.values()
        await self._risk(risk for outputs in every for risk in outputs.risk)
        await self.alerts(alert for outputs in every for alert in outputs.alerts)
        changed, still_open = list[Alert](), list[Alert]()
        for partition, outputs in made.items():
            changed += (*outputs.alerts, *partition.firing(outputs.corrected))
            still_open += partition.firing({x.symbol for x in outputs.alerts} | outputs.corrected)
        await self.firing(changed, still_open)
        rejected = (bad for outputs in every for bad in outputs.rejections)
        await self._send("rejected", ((bad.reason, encode(bad)) for bad in rejected))
        await self.input(record for outputs in every for record in outputs.forwarded)

    async def alerts(self, alerts: Iterable[Alert]) -> None:
        await self._send("alerts", ((a.symbol, encode(a)) for a in alerts), ALERT_PARTITION)

    async def firing(self, alerts: Iterable[Alert], still_open: Iterable[Alert]) -> None:
        await self._send("firing", firing_records(alerts, still_open), ALERT_PARTITION)

    async def restate(self, listed: Iterable[Alert], partitions: Mapping[int, Partition]) -> None:
        """Correct the firing topic, which has `listed`, wherever these partitions differ."""
        firing = {alert for partition in partitions.values() for alert in partition.firing()}
        count = self._producer.topics["ticks"].partitions
        ours = {alert for alert in listed if home_partition(alert.symbol, count) in partitions}
        await self.firing(ours ^ firing, firing)

    async def input(self, records: Iterable[tuple[str, bytes]], role: Role = "monitor") -> None:
        """Corrected closes in a row share a message, so that their portfolio runs again once."""
        messages, room = list[tuple[str, bytes]](), self._producer.topics["ticks"].room
        for (name, is_shared), run in groupby(records, lambda x: (x[0], is_restatement(x[1]))):
            lines = (line for _, line in run)
            messages += ((name, body) for body in (bodies_of(lines, room) if is_shared else lines))
        await self._send("ticks", messages, sign=partial(self.key.sign, role))

    async def handling(self, records: Iterable[tuple[int, bytes]], role: Role) -> None:
        shares = defaultdict[int, list[Keyed]](list)
        for partition, body in records:
            shares[partition].append((b"handling", body))
        await self._producer.send("ticks", shares, partial(self.key.sign, role))

    async def _risk(self, messages: Iterable[Risk]) -> None:
        records, room = list[tuple[str, bytes]](), self._producer.topics["risk"].room
        for risk in messages:
            whole = encode(risk)
            if risk.portfolio and not await self._producer.fits("risk", whole):
                records += ((risk.symbol, part) for part in in_parts(risk, room))
            else:
                records.append((risk.symbol, whole))
        await self._send("risk", records)

    async def _send(
        self,
        name: str,
        records: Iterable[tuple[str, bytes | None]],
        partition: int | None = None,
        sign: Sign | None = None,
    ) -> None:
        if not (keyed := list(records)):
            return
        shares, count = defaultdict[int, list[Keyed]](list), await self._producer.partitions(name)
        for key, value in keyed:
            home = home_partition(key, count) if partition is None else partition
            shares[home].append((key.encode(), value))
        await self._producer.send(name, shares, sign)


def in_parts(risk: Risk, room: int) -> list[bytes]:
    """A portfolio's message as several, each with all the figures and some of the positions."""
    assert risk.portfolio is not None
    each = len(risk.portfolio.positions)
    while True:
        each = -(-each // 2)
        parts = list(map(encode, _parts(risk, each)))
        if each == 1 or max(map(len, parts)) <= room:
            return parts


def _parts(risk: Risk, each: int) -> Iterator[Risk]:
    assert risk.portfolio is not None
    starts = range(0, len(risk.portfolio.positions), each)
    for number, start in enumerate(starts, start=1):
        positions = risk.portfolio.positions[start : start + each]
        symbols = [position.symbol for position in positions]
        part = replace(
            risk,
            next=[_narrowed(forecast, symbols, number == len(starts)) for forecast in risk.next],
            portfolio=replace(risk.portfolio, positions=positions),
            part=(number, len(starts)),
        )
        # Only the first is scored, so that a reader counts each breach once.
        later = {"id": f"{risk.id}/part-{number}", "scored": [], "follow_up": True}
        yield part if number == 1 else replace(part, **later)


def _narrowed(forecast: Forecast, symbols: list[str], is_last: bool) -> Forecast:
    """The last part has the currencies, which come after the positions."""
    assert isinstance(forecast, PortfolioForecast)
    risks, of_var = list(forecast.contributions), forecast.var_contributions
    risks = risks[risks.index(symbols[0]) :] if is_last else symbols
    return replace(
        forecast,
        contributions={risk: forecast.contributions[risk] for risk in risks},
        var_contributions=of_var and {risk: of_var[risk] for risk in risks},
    )
