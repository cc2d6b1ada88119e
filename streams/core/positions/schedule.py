"""What a portfolio held at its last close, what it holds now, and what it is going to hold."""

from bisect import bisect_left
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from streams.core.config import Config
from streams.core.positions.positions import Positions, check_has_risk
from streams.core.positions.tree import with_part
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
    heard: dict[str, tuple[int, int]] = {}
    """Of a parent: the offset and line of each child's last change, so that a repeat shows."""

    @property
    def present(self) -> Positions:
        return self.latest or self.held

    def symbols(self) -> set[str]:
        planned = (self.held, self.present, *(each.positions for each in self.coming))
        return {symbol for positions in planned for symbol in positions.symbols}

    def follow_settings(self, name: str, last: int, config: Config) -> None:
        """A file that is as it was leaves alone the changes that have been sent since."""
        listed, digest = config.portfolios.books.get(name), config.portfolios.digest(name)
        if not listed or digest == self.settings:
            return
        before, self.coming, self.latest, self.settings = self.present, [], None, digest
        for positions in listed:
            self._plan(_counted_as(name, positions, before), last, config)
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

    def add_part(
        self,
        name: str,
        child: str,
        part: Positions | None,
        received: int,
        last: int,
        config: Config,
    ) -> None:
        """A portfolio below the parent `name` was sent positions, or retired.

        A ValueError says why the parent cannot hold them. Nothing has changed then.
        """
        time = part.time if part else None
        since = received if time is None else time

        def changed(whole: Positions) -> Positions:
            check_has_risk(positions := with_part(name, whole, child, part))
            return positions

        def is_older(whole: Positions) -> bool:
            dated = whole.parts[child].time if child in whole.parts else None
            return dated is None or dated <= since

        bar = first_bar(part, config) if part else BEFORE_ALL
        begun = [x.positions for x in self.coming if _time(x) <= since or x.bar <= bar]
        first = replace(changed(begun[-1] if begun else self.held), time=time)
        self.coming = [
            each._replace(positions=changed(each.positions))
            if _time(each) > since and is_older(each.positions)
            else each
            for each in self.coming
        ]
        self.add(first, received, last, config)
        # Another child's later change may have begun already, and then stands for the present.
        begun = [each.positions for each in self.coming if _time(each) <= received]
        if since <= received and begun[-1] is not first:
            self._hold_now(begun[-1], self.latest_until)

    def count_undated_at(self, last: int, config: Config) -> None:
        """State from before splits were adjusted for has quantities as they were at its close."""
        if last == BEFORE_ALL:
            return

        def counted(positions: Positions) -> Positions:
            sent = config.shared_timetable(positions.traded).end_of(last) - 1
            return positions if positions.sent else replace(positions, sent=sent)

        self.held, self.latest = counted(self.held), self.latest and counted(self.latest)
        self.coming = [each._replace(positions=counted(each.positions)) for each in self.coming]

    def closed(self, bar: int, changes: int) -> None:
        if changes:
            self.held = self.coming[changes - 1].positions
            del self.coming[:changes]
        self.latest, self.is_restated = self.latest if bar < self.latest_until else None, False

    def restate(self) -> None:
        """Have the positions forecast again, though no bar closes."""
        self._hold_now(self.present, self.latest_until if self.latest else BEFORE_ALL)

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
    if positions.time is None:
        return BEFORE_ALL
    timetable = config.shared_timetable(positions.traded)
    return timetable.bar_of(positions.time if config.bar >= DAY else dated_at(positions, config))


def dated_at(positions: Positions, config: Config) -> int:
    """A date alone means that day's close, so that its own bars are not scored with hindsight."""
    assert positions.time is not None
    if positions.time % DAY:
        return positions.time
    days = config.shared_timetable(positions.traded)._replace(bar=DAY)
    return days.end_of(days.bar_of(positions.time)) - 1


def _counted_as(name: str, positions: Positions, before: Positions) -> Positions:
    """Undated quantities that are as they were have had no split added since."""
    earlier = before.parts or {name: before}

    def counted(child: str, part: Positions) -> Positions:
        old = earlier.get(child)
        is_same = old and old.sent and part.time is None and old.sizes == part.sizes
        return replace(part, sent=old.sent) if old and is_same else part

    if not positions.parts:
        return counted(name, positions)
    return replace(positions, parts={x: counted(x, part) for x, part in positions.parts.items()})


def _time(change: PositionChange) -> int:
    return BEFORE_ALL if change.positions.time is None else change.positions.time
