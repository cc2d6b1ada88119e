"""Run a name again from one of its snapshots, segment by segment, and put the result in the log."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import msgspec
import numpy as np

from streams.core.messages import Outputs
from streams.core.state import codec
from streams.core.state.bar_log import BarLog
from streams.core.state.entries import Entries, Setup
from streams.core.state.recompute import SpareSymbols
from streams.core.state.schema import SegmentLink, StoredSymbol
from streams.core.symbols import Symbols


class Run(NamedTuple):
    """The bars from one snapshot to the next, or to the present."""

    start: SegmentLink
    """The segment before it, which has the snapshot."""
    setup: Setup
    entries: Entries
    end: int | None
    """The serial of its own segment and snapshot, or None for the open segment."""


class Rerun(NamedTuple):
    setup: Setup
    entries: Entries
    inputs: list[msgspec.Raw]
    state: StoredSymbol
    """After the entries."""


def runs_of(log: BarLog, name: str) -> list[Run]:
    """From the oldest snapshot that is kept."""
    archive, runs = log.archives[name], []
    links = [link for link in archive.segments if link.has_snapshot]
    for start, end in pairwise(links):
        segment = log.segment(name, end.serial)
        runs.append(Run(start, segment.setup, segment.entries, end.serial))
    return [*runs, Run(links[-1], archive.setup, archive.entries, None)]


def rerun(
    symbols: Symbols,
    name: str,
    runs: list[Run],
    start: tuple[StoredSymbol, Setup],
    redo: Callable[[Symbols, int], tuple[Entries, list[msgspec.Raw]]],
) -> list[Rerun]:
    """`redo` takes spare symbols through the run with that index. Nothing is changed yet."""
    assert symbols.log is not None
    (state, was), done = start, list[Rerun]()
    for k, run in enumerate(runs):
        history = []
        if run.setup != was:
            history = [*symbols.log.history(name, last=runs[0].start.last), *(x[:2] for x in done)]
        spare = SpareSymbols(symbols.config, run.setup)
        # A copy, since running on changes parts of it, and it is yet to be stored as it is.
        spare.symbols.restore(name, codec.copy(state), was, history, Outputs())
        entries, inputs = redo(spare.symbols, k)
        state, was = spare.save(name, state), run.setup
        done.append(Rerun(run.setup, _marked(entries, run.entries), inputs, state))
    return done


def rewrite_log(symbols: Symbols, name: str, start: SegmentLink, done: list[Rerun]) -> None:
    """Replace what came after the segment `start`. The name must have its new state already."""
    log = symbols.log
    assert log is not None
    archive = log.archives[name]
    log.rewind(name, done[0].setup, archive.segments.index(start) + 1)
    for run in done:
        archive.setup, archive.unsealed = run.setup, bytearray(run.entries.tobytes())
        archive.inputs, archive.input_bytes = list(run.inputs), sum(map(len, run.inputs))
        if run is not done[-1]:
            log.snapshot(name, run.state, seals=True)
    symbols.snapshot(name, seals=archive.is_full)


def _marked(entries: Entries, before: Entries) -> Entries:
    """Mark those that differ from the entry of their bar `before`, or that were marked then."""
    entries["is_restated"] = True
    _, new, old = np.intersect1d(entries["bar"], before["bar"], return_indices=True)
    differs = before["is_restated"][old]
    for name in ("price", "change", "value", "held"):
        now, was = entries[name][new], before[name][old]
        is_other = ((now != was) & ~(np.isnan(now) & np.isnan(was))).any(tuple(range(1, now.ndim)))
        differs |= is_other & (entries["is_scored"][new] | (name != "held"))
    entries["is_restated"][new] = differs
    return entries
