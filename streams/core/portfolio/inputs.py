"""What a portfolio is given, as the bar log keeps it. Its whole state follows from these."""

import msgspec

from streams.core.messages import Outputs
from streams.core.portfolio.book import PortfolioMonitor
from streams.core.portfolio.records import Call, Delivery, Part, Revaluation, encode
from streams.core.positions.positions import Positions
from streams.core.positions.schedule import PositionSchedule
from streams.core.state.entries import Entries


class Held(msgspec.Struct, array_like=True, tag=1):
    positions: Positions
    received: int


class Replanned(msgspec.Struct, array_like=True, tag=2):
    """The schedule as a change of settings left it."""

    schedule: PositionSchedule
    listed: list[str]
    """The symbols in its file of positions."""


class FromChild(msgspec.Struct, array_like=True, tag=3):
    part: Part


class Revalued(msgspec.Struct, array_like=True, tag=4):
    revaluation: Revaluation


class _LoggedDelivery(Delivery, array_like=True, tag=0):
    pass


PortfolioInput = Delivery | Held | Replanned | FromChild | Revalued
_decode = msgspec.msgpack.Decoder(_LoggedDelivery | Held | Replanned | FromChild | Revalued).decode


def encode_input(given: PortfolioInput) -> msgspec.Raw:
    if isinstance(given, Delivery):
        given = _LoggedDelivery(*msgspec.structs.astuple(given))
    return msgspec.Raw(msgspec.msgpack.encode(given))


def decode_input(encoded: msgspec.Raw) -> PortfolioInput:
    given: PortfolioInput = _decode(encoded)
    return given


def give(portfolio: PortfolioMonitor, given: PortfolioInput, outputs: Outputs) -> list[Entries]:
    """Give the bars that close. `settle` must follow the last input of a batch."""
    # Closing bars once after a run of routine deliveries gives what closing after each would.
    if isinstance(given, Delivery) and portfolio.is_routine(given):
        portfolio.take(given)
        return []
    closed = settle(portfolio, outputs)
    if isinstance(given, Replanned):  # That was at a start, which settles nothing.
        portfolio.replan(given.schedule, given.listed)
        return closed
    if isinstance(given, Delivery):
        portfolio.take(given)
    elif isinstance(given, Revalued):
        outputs.add(alerts=portfolio.revalue(given.revaluation))
    else:
        _hold(portfolio, given, outputs)
    return closed + settle(portfolio, outputs)


def _hold(portfolio: PortfolioMonitor, given: Held | FromChild, outputs: Outputs) -> None:
    """Call the symbols that it lacks, and tell those that it has bought or sold."""
    before = portfolio.schedule.present.exposed
    if isinstance(given, FromChild):
        portfolio.hold_part(given.part)
    else:
        portfolio.hold(given.positions, given.received)
    after = portfolio.schedule.present.exposed
    outputs.forwarded += portfolio.calls()
    outputs.forwarded += (
        encode(symbol, Call(portfolio.symbol, trade="bought" if symbol in after else "sold"))
        for symbol in sorted(before ^ after)
    )


def settle(portfolio: PortfolioMonitor, outputs: Outputs) -> list[Entries]:
    """Close the bars that can close, and forecast on any new positions."""
    entries, unscored = [], None
    for closed in portfolio.advance():
        entries.append(closed.entries(portfolio.score_from))
        unscored = None if entries[-1]["is_scored"][-1] else closed
        risk = () if unscored else closed.risk(portfolio.score_from)
        outputs.add(risk, closed.step.raised.alerts())
    outputs.add(unscored.risk(portfolio.score_from) if unscored else ())
    outputs.add(*portfolio.restate())
    outputs.add(alerts=portfolio.check_limits() if unscored else ())
    return entries
