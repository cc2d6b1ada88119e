"""Record how a file was read, and describe that in words."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from streams.core.times import format_duration, show_time
from streams.files.formats.text import CODE_PAGES
from streams.files.schema.headers import listed
from streams.files.table import Skip

MOST_CASES = 8


@dataclass
class FileReading:
    name: str
    form: list[str]
    columns: str
    time_columns: list[str]
    symbol_column: str | None
    price_columns: list[str]
    unused_columns: list[str]
    values: str
    rows: int
    count: int
    first: int
    last: int
    spacing: int | None
    """This is the length of the bars, or None for raw ticks."""
    is_spacing_sure: bool
    newest_first: bool
    unit: str
    skipped: list[Skip]
    cautions: list[str]
    symbols: list[str] = field(default_factory=list)

    def line(self) -> str:
        guessed = [part for part in self.form if part in CODE_PAGES]
        unused = f"; not used: {listed(self.unused_columns)}" if self.unused_columns else ""
        skipped = f"; {describe_skips(self.skipped)}" if self.skipped else ""
        return (
            f"{self.name}{f' ({guessed[0]})' if guessed else ''}: {name_some(self.symbols)}, "
            f"{self.count:,} {'prices' if self.values == 'prices' else 'returns'}, "
            f"{show_time(self.first)} to {show_time(self.last)}, {show_spacing(self.spacing)}; "
            f"{self.columns}{unused}{skipped}."
        )


class Remarks:
    """What a reader has to say of a file: notes for its reading, and cautions."""

    def __init__(self) -> None:
        self.notes, self.cautions = list[str](), list[str]()
        self._cases: dict[tuple[bool, str], dict[str, None]] = {}

    def note(self, what: str, case: str) -> None:
        """All the cases of one kind are told together."""
        self._cases.setdefault((False, what), {})[case] = None

    def caution(self, what: str, case: str) -> None:
        self._cases.setdefault((True, what), {})[case] = None

    def all_notes(self) -> list[str]:
        return [*self.notes, *self._told(are_cautions=False)]

    def all_cautions(self) -> list[str]:
        return [*(f"{x}." for x in self._told(are_cautions=True)), *dict.fromkeys(self.cautions)]

    def _told(self, *, are_cautions: bool) -> Iterator[str]:
        for (is_caution, what), cases in self._cases.items():
            more = f", and {len(cases) - MOST_CASES:,} more" * (len(cases) > MOST_CASES)
            if is_caution == are_cautions:
                yield f"{what}: {', '.join(list(cases)[:MOST_CASES])}{more}"


def figures_skipped(skipped: Iterable[Skip], unit: str, least: int = 1) -> Iterator[str]:
    for skip in (skip for skip in skipped if skip.with_figures >= least):
        yield (
            f"Rows with figures were not read: {skip.with_figures:,} of those {skip.reason}, "
            f"which begin at {unit} {skip.first_line:,} with {skip.example!r}."
        )


def describe_skip(skip: Skip, unit: str) -> str:
    example = f": {skip.example!r}" * bool(skip.example)
    return f"{skip.count:,} {skip.reason}, from {unit} {skip.first_line:,}{example}"


def describe_skips(skipped: Sequence[Skip]) -> str:
    return "skipped: " + ", ".join(f"{skip.count:,} {skip.reason}" for skip in skipped)


def show_spacing(spacing: int | None) -> str:
    return f"{format_duration(spacing)} bars" if spacing else "raw ticks"


def name_some(symbols: Sequence[str]) -> str:
    """Count the symbols and name a few, as in `103 series (AAPL, ABBV, ABT, ...)`."""
    return f"{len(symbols):,} series ({', '.join(symbols[:3])}{', ...' * (len(symbols) > 3)})"
