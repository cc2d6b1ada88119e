"""A correction, as the record that goes into the input. So recovery makes the same ones."""

from typing import Annotated

import msgspec

from streams.core.bars.splits import parse_ratio
from streams.core.ingest.ticks import HIGHEST_PRICE, LOWEST_PRICE
from streams.core.messages import Alert, Rejection
from streams.core.times import parse_time

LONGEST_REASON, MOST_CHANGES = 500, 500
OPENING = '{"correction":{"id":"'
"""How an encoded correction begins. A rejection quotes it, and so shows whose it is."""


class Change(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """It has one of `price`, `remove`, `split` and `accept`."""

    ts: int | float | str
    """Any time in the bar, or the time from which prices are of the new shares."""
    price: float | None = None
    remove: bool = False
    split: float | str | None = None
    accept: bool = False
    """The close is suspect, and a person has found it right."""

    def check(self) -> None:
        """A ValueError says what is wrong with it."""
        parse_time(self.ts)
        if (self.price is not None) + self.remove + (self.split is not None) + self.accept != 1:
            raise ValueError("give one of a price, a split, remove and accept")
        if self.split is not None:
            parse_ratio(self.split)
        if self.price is not None and not LOWEST_PRICE <= self.price <= HIGHEST_PRICE:
            raise ValueError(f"the price {self.price:g} is not from 1e-30 to 1e30")


class Correction(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Changes to one symbol, which are made together or not at all."""

    id: Annotated[str, msgspec.Meta(pattern=r"\A[A-Za-z0-9._-]{1,64}\Z")]
    """One that comes again changes nothing."""
    reason: str
    changes: list[Change]

    def check(self) -> None:
        """A ValueError says what is wrong with it."""
        check_reason(self.reason)
        if not 0 < len(self.changes) <= MOST_CHANGES:
            raise ValueError(f"a symbol takes 1 to {MOST_CHANGES} changes at once")
        for change in self.changes:
            change.check()


class _CorrectionLine(msgspec.Struct):
    correction: Correction
    symbol: str


def check_reason(reason: str) -> None:
    if not (reason.strip() and len(reason) <= LONGEST_REASON and reason.isprintable()):
        raise ValueError(
            f"the reason must be one line of 1 to {LONGEST_REASON} characters, with no tab, "
            "no-break space or other invisible character"
        )


def encode_correction(symbol: str, correction: Correction) -> bytes:
    return msgspec.json.encode(_CorrectionLine(correction, symbol))


def decode_correction(line: bytes) -> Correction:
    """A ValueError says what is wrong with it."""
    try:
        correction = msgspec.json.decode(line, type=_CorrectionLine).correction
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from None
    correction.check()
    return correction


def signature(correction_id: str) -> str:
    """How the message of a correction's alert ends."""
    return f"(correction {correction_id})"


def is_of(outcome: Rejection | Alert, correction_id: str) -> bool:
    if isinstance(outcome, Rejection):
        return outcome.text.startswith(f'{OPENING}{correction_id}"')
    return outcome.kind == "correction" and outcome.message.endswith(signature(correction_id))


def unknown_symbol(symbol: str) -> str:
    return (
        f"The monitor does not watch {symbol}, so it has no bar to correct. Check the name: letter "
        "case counts, and /v1/risk lists the symbols."
    )
