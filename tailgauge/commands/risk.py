"""`tailgauge risk`: prints the morning's figures on one screen, and writes the report."""

from pathlib import Path

from streams.errors import TailgaugeError
from streams.files.hints import Hints
from streams.hosts.morning import display
from streams.hosts.morning.result import FILES, RiskReport
from streams.hosts.morning.run import run_morning
from streams.hosts.morning.subject import Request
from streams.hosts.replay.result import make_folder
from tailgauge import __version__
from tailgauge.commands.results import OUTCOMES, show_table
from tailgauge.commands.terminal import say, say_readings, warn
from tailgauge.commands.what_if import OVER_LIMIT
from tailgauge.settings import Settings

TOO_OLD = 4
"""The exit status when prices are older than --max-age. It goes before that of a limit."""
UNCHECKED = 5
"""The status when no limit is exceeded, but one had no figure to be held to."""
MOST_ROWS, MOST_DETAILS, MOST_CAUTIONS = 12, 4, 6


def run(
    paths: list[Path], hints: Hints, settings: Settings, request: Request, folder: Path | None
) -> int:
    settings.config(awaits_tape=True)  # Validate before the slow read.
    if folder:
        _check_folder(make_folder(folder), [*paths, *map(Path, settings.positions)])
    tape = settings.read_tape(paths, hints)
    report = run_morning(
        tape, settings.config(tape), settings.engine_limits(), request, __version__
    )
    if folder:
        report.write(folder)
    _show(report, is_written=bool(folder))
    if folder:
        say([f"Wrote {folder / 'risk.html'}, with risk.xlsx and the tables beside it."], "dim")
    else:
        say(["Pass --out DIR for the whole report."], "dim")
    if report.is_stale:
        return TOO_OLD
    return OVER_LIMIT if not report.within_limits else 0 if report.limits_checked else UNCHECKED


def _check_folder(folder: Path, inputs: list[Path]) -> None:
    if lost := [x for x in inputs if x.resolve().parent == folder and x.name.lower() in FILES]:
        raise TailgaugeError(f"The report would replace {lost[0]}. Choose another --out.")


def _show(report: RiskReport, *, is_written: bool) -> None:
    sections, first = report.sections, report.sections[0]
    say_readings(report.readings)
    overview = display.overview(sections)
    _show_some(overview._replace(title=f"{overview.title}, at {report.as_of}"), MOST_ROWS)
    say(filter(None, [overview.note]), "dim")
    if first.subject.is_portfolio or len(sections) == 1:
        say(["", f"{first.name}. {first.intro()}"], "bold")
        _show_some(first.change()._replace(rows=first.change().rows[:1]))
        say(filter(None, [first.largest_parts(MOST_DETAILS)]))
        _show_some(
            first.stress(MOST_DETAILS, with_own=True)._replace(title="Stress"), 2 * MOST_DETAILS
        )
    _show_some(display.limits(report.limits), MOST_DETAILS)
    shown = report.cautions[: MOST_CAUTIONS if is_written else None]
    warn(shown)
    if more := len(report.cautions) - len(shown):
        say([f"The report has {more:,} more cautions."], "yellow")
    for text, outcome in report.verdicts:
        say([text], f"bold {OUTCOMES[outcome]}")


def _show_some(shown: display.Shown, most: int = MOST_ROWS) -> None:
    if shown.rows:
        say([f"{shown.title}:"], "bold")
        show_table(shown.header, shown.rows[:most])
    if more := len(shown.rows[most:]):
        say([f"And {more:,} more rows."], "dim")
