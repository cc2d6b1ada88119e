"""Bring a partition's symbols back from stored state: each one's snapshot, then its log."""

from collections import Counter, defaultdict
from itertools import islice

import numpy as np
from msgspec.structs import replace

from streams.core.config import Config
from streams.core.messages import Outputs
from streams.core.portfolio.inputs import Replanned, decode_input
from streams.core.portfolio.records import Call, encode
from streams.core.state import format_1
from streams.core.state.entries import Setup
from streams.core.state.open_bars import OpenBarsReader
from streams.core.state.reading import Changes, StoredPartition
from streams.core.state.recompute import SpareSymbols, redo_bars, redo_inputs
from streams.core.state.schema import StoredSymbol
from streams.core.symbols import Symbols
from streams.errors import TailgaugeError

NAMES_AT_ONCE = 256
AFRESH = "start afresh with another --state or --topic-prefix, and --warm-up"

Found = tuple[str, StoredSymbol, Changes]


class Recovery:
    def __init__(self, symbols: Symbols, stored: StoredPartition, outputs: Outputs) -> None:
        """`outputs` takes the messages about a change of settings."""
        self._symbols, self._stored, self._log, self._outputs = symbols, stored, stored.log, outputs
        self._open_bars = OpenBarsReader(stored.ledger.open_bars)
        self._changes = Counter[str]()
        self.replanned: list[str] = []
        """The portfolios whose rows in the files of positions have changed."""

    def run(self) -> Counter[str]:
        """Give each change of settings in words, with the number of symbols that it touched."""
        symbols, stored = self._symbols, self._stored
        symbols.table.reserve(sum(place == "watched" for place in stored.places.values()))
        every = stored.names()
        while found := list(islice(every, NAMES_AT_ONCE)):
            by_setup: dict[Setup | None, list[Found]] = defaultdict(list)
            for name, state, changes in found:
                _check_terms(name, state, symbols.config)
                by_setup[self._old_setup(name, state)].append((name, state, changes))
            for setup, group in by_setup.items():
                self._restore(setup, group)
        for name in stored.places:
            symbols.id_of(name)
        symbols.unsaved.clear()
        symbols.log = self._log
        if stored.old_ledger:
            format_1.apply_conflated(symbols, stored.old_ledger, self._outputs)
        self._log.obsolete |= stored.unused_keys()
        return self._changes

    def _old_setup(self, name: str, state: StoredSymbol) -> Setup | None:
        """None if the name can carry on as it is."""
        archive = self._log.archives[name]
        now = self._symbols.setup_of(name, is_portfolio=state.portfolio is not None)
        if self._stored.old_ledger:
            archive.setup = replace(
                archive.setup,
                false_alarm_every=now.false_alarm_every,
                portfolio_window=archive.setup.portfolio_window or now.portfolio_window,
                portfolio_decay=archive.setup.portfolio_decay or now.portfolio_decay,
            )
            return archive.setup
        if state.series is None:
            archive.setup = now
        return None if archive.setup == now else archive.setup

    def _restore(self, old: Setup | None, group: list[Found]) -> None:
        symbols, log = self._symbols, self._log
        if old is None:
            self._catch_up(symbols, group)
            return
        if not self._stored.old_ledger:  # The log was made under the old settings.
            spare = SpareSymbols(symbols.config, old)
            self._catch_up(spare.symbols, group)
            group = [(name, spare.save(name, state), x) for name, state, x in group]
        for name, state, _ in group:
            archive, portfolio = log.archives[name], state.portfolio is not None
            now = symbols.setup_of(name, is_portfolio=portfolio)
            # A segment has one setup. But other positions are only one more input.
            is_alike = replace(old, positions=now.positions) == now and not self._stored.old_ledger
            if state.series and not is_alike:
                log.snapshot(name, state, seals=True)
            self._changes.update(
                symbols.restore(name, state, old, log.history(name), self._outputs)
            )
            archive.setup = now
            if book := symbols.portfolios.get(name):
                log.add_input(name, Replanned(book.schedule, sorted(book.listed)))
            if now.positions != old.positions and name in symbols.config.portfolios.books:
                self.replanned.append(name)
                if book and book.schedule.updates:  # The file overrules the trades since.
                    call = Call(name, trade="as_listed")
                    self._outputs.forwarded += (encode(x, call) for x in sorted(book.listed))
            if now != old or not state.series:
                log.snapshot(name, symbols.save(name), seals=False)

    def _catch_up(self, symbols: Symbols, group: list[Found]) -> None:
        archives = self._log.archives
        for name, state, _ in group:
            symbols.restore(name, state, archives[name].setup, (), Outputs())
        logged = {
            name: np.frombuffer(changes.entries, archives[name].setup.entry_type)
            for name, state, changes in group
            if state.row and changes.entries
        }
        answers = {name: changes.answers for name, _, changes in group if changes.answers}
        redo_bars(symbols, logged, answers, keeps_forecasts=True)
        for name, _, changes in group:
            if changes.inputs:
                redo_inputs(symbols, name, map(decode_input, changes.inputs))
            if changes.answers:
                symbols.restore_answers(name, changes.answers, with_standing=True)
            if changes.status:
                symbols.restore_status(name, changes.status)
        self._open_bars.restore(symbols, {archives[name].snapshot: name for name, _, _ in group})


def _check_terms(name: str, state: StoredSymbol, config: Config) -> None:
    if state.row and name in config.portfolios.books:
        raise TailgaugeError(f"The portfolio {name} has the name of a stored symbol. Rename it.")
    if state.series is None:
        return
    for term, now in (config.for_portfolios() if state.portfolio else config).terms(name).items():
        if (was := state.terms.get(term)) != now:
            flag = f" (--bar {was})" if term == "bar" else ""
            raise TailgaugeError(
                f"The stored state of {name} was built with {term} = {was}, and this run has "
                f"{now}. Go back to that value{flag}, or {AFRESH}."
            )
