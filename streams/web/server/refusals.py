"""Count the requests that are refused, and log a few of them."""

from collections import Counter

from streams.hosts.notices import log

LOGGED = frozenset({1, 2, 3, *(10**power for power in range(2, 12))})
"""Which refusals of each reason are logged."""


def note_refusal(refusals: Counter[str], reason: str, words: str) -> None:
    """`words` must hold no text that the client sent, since that could be a token."""
    refusals[reason] += 1
    if (count := refusals[reason]) in LOGGED:
        log.warning(f"{words} ({reason}: {count:,} so far. All are counted, and few are logged.)")
