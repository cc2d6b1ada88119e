"""What a portfolio held at its last close, what it holds now, and what it is going to hold."""

import zlib
from bisect import bisect_left
from typing import NamedTuple

import msgspec

from streams.core.config import Config
from streams.core.portfolio.positions import Positions
from streams.core.times import BEFORE_ALL, DAY

MOST_CHANGES = 100_000


class PositionChange(NamedTuple):
    bar: int
    """The first at whose close the positions can come in."""
    positions: Positions


class PositionSchedule(msgspec.Struct):
    held: Positions
    coming: list[PositionChange] = []
    latest: Positions | None = None
    """Held already, though no bar has closed on them."""
    latest_until: int = BEFORE_ALL
    """They outlast the closes of bars before this, which a lagging portfolio has yet to make."""
    is_restated: bool = False
    updates: int = 0
    settings: int = 0
    """A digest of the file's positions."""

    def symbols(self) -> set[str]:
        planned = (self.held, self.latest or self.held, *(each.positions for each in self.coming))
        return {symbol for positions in planned for symbol in positions.sizes}

    def follow_settings(self, listed: tuple[Positions, ...], last: int, config: Config) -> None:
        """A file that is as it was leaves alone the changes that have been sent since."""
        if not listed or digest(listed) == self.settings:
            return
        self.coming, self.latest, self.settings = [], None, digest(listed)
        for positions in listed:
            self._plan(positions, last, config)
        if last == BEFORE_ALL:
            self.held = self.coming.pop(0).positions
        elif self.coming[0].bar <= last:
            self._hold_now(self.coming[0].positions, BEFORE_ALL)

    def check_room(self) -> None:
        if len(self.coming) >= MOST_CHANGES:
            raise ValueError(f"{MOST_CHANGES:,} changes of this portfolio are waiting already")

    def add(self, positions: Positions, received: int, last: int, config: Config) -> None:
        """Positions with no time take the place of all that were dated before they came."""
        if positions.time is None:
            self.coming = [each for each in self.coming if _time(each) > received]
        self._plan(positions, last, config)
        if begun := [each for each in self.coming if _time(each) <= received]:
            # Those of a history that is being sent ahead of its prices are not today's.
            is_recent = received - _time(begun[-1]) < max(2 * config.bar, DAY)
            if begun[-1].positions is positions:
                self._hold_now(positions, begun[-1].bar if is_recent else BEFORE_ALL)

    def closed(self, bar: int, changes: int) -> None:
        if changes:
            self.held = self.coming[changes - 1].positions
            del self.coming[:changes]
        self.latest, self.is_restated = self.latest if bar < self.latest_until else None, False

    def restate(self) -> None:
        """Have the positions forecast again, though no bar closes."""
        self._hold_now(self.latest or self.held, self.latest_until if self.latest else BEFORE_ALL)

    def _hold_now(self, positions: Positions, until: int) -> None:
        self.latest, self.latest_until, self.is_restated = positions, until, False
        self.updates += 1

    def _plan(self, positions: Positions, last: int, config: Config) -> None:
        """Of two for one bar the later stands."""
        bar = max(first_bar(positions, config), last)
        place = bisect_left(self.coming, bar, key=lambda each: each.bar)
        replaces = place < len(self.coming) and self.coming[place].bar == bar
        self.coming[place : place + replaces] = [PositionChange(bar, positions)]


def first_bar(positions: Positions, config: Config) -> int:
    """A date alone means that day's close, so that its own bars are not scored with hindsight."""
    if (time := positions.time) is None:
        return BEFORE_ALL
    timetable = config.shared_timetable(positions.sizes)
    if time % DAY == 0 and config.bar < DAY:
        days = timetable._replace(bar=DAY)
        time = days.end_of(days.bar_of(time)) - 1
    return timetable.bar_of(time)


def digest(listed: tuple[Positions, ...]) -> int:
    return zlib.crc32(msgspec.msgpack.encode(listed))


def _time(change: PositionChange) -> int:
    return BEFORE_ALL if change.positions.time is None else change.positions.time
