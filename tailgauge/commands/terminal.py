"""Prints results on standard output, and progress and logs on standard error."""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

MAX_READINGS = 3

# Markup and emoji codes are off because symbols and model labels are the user's text.
out = Console(markup=False, emoji=False, highlight=False)
err = Console(markup=False, emoji=False, highlight=False, stderr=True)


def say(lines: Iterable[str], style: str = "") -> None:
    for line in lines:
        out.print(line, style=style, soft_wrap=not out.is_terminal)


def printable(text: str) -> str:
    """Whoever can send an alert or a note could put an escape sequence in it."""
    return "".join(c if c.isprintable() else " " for c in text)


def say_readings(readings: list[str]) -> None:
    """Print how the first few files were read."""
    say(readings[:MAX_READINGS], "dim")
    if len(readings) > MAX_READINGS:
        say([f"... and {len(readings) - MAX_READINGS} more files."], "dim")


def warn(cautions: Iterable[str]) -> None:
    say((f"Caution: {caution}" for caution in cautions), "yellow")


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Show a progress bar, and yield a function to advance it. A pipe gets only its last state."""
    columns = (TextColumn(label), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    bar = Progress(*columns, console=err, transient=True)
    task = bar.add_task("", total=total)
    if err.is_terminal:
        bar.start()
    try:
        yield lambda done: bar.advance(task, done)
    finally:
        if err.is_terminal:
            bar.stop()
    err.print(bar)


class _OneLineFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        message = " ".join(record.getMessage().split())[:500]
        source = "" if record.name == "tailgauge" else f"{record.name}: "
        return f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {source}{message}"


class _RepeatFilter(logging.Filter):
    """Lets a library's log line through once a minute. A broker's outage causes many a second."""

    def __init__(self) -> None:
        super().__init__()
        self._last: dict[tuple[str, int], float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        origin = (record.pathname, record.lineno)
        if (
            "GroupCoordinatorNotAvailableError" in record.getMessage()
            and record.name != "tailgauge"
        ):
            return False  # A new cluster reports this until its offsets topic exists.
        if record.name != "tailgauge" and record.created - self._last.get(origin, 0.0) < 60:
            return False
        self._last[origin] = record.created
        return True


def start_logging() -> None:
    """Log tailgauge's notes and the libraries' errors, except kafka-python's, which it raises."""
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLineFormatter())
    handler.addFilter(_RepeatFilter())
    # Faust's consumer thread dies with a traceback when it is stopped without a broker.
    threading.excepthook = lambda args: logging.getLogger("thread").error("%r", args.exc_value)
    logging.basicConfig(level=logging.ERROR, handlers=[handler])
    logging.getLogger("tailgauge").setLevel(logging.INFO)
    logging.getLogger("kafka").setLevel(logging.CRITICAL + 1)
