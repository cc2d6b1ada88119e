"""How commands speak: results on standard output, progress and logs on standard error."""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

MOST_READINGS = 3

# Markup and emoji codes are off because symbols and model labels are the user's text.
out = Console(markup=False, emoji=False, highlight=False)
err = Console(markup=False, emoji=False, highlight=False, stderr=True)


def say(lines: Iterable[str], style: str = "") -> None:
    for line in lines:
        out.print(line, style=style, soft_wrap=not out.is_terminal)


def say_readings(readings: list[str]) -> None:
    """How the first few files were read."""
    say(readings[:MOST_READINGS], "dim")
    if len(readings) > MOST_READINGS:
        say([f"... and {len(readings) - MOST_READINGS} more files."], "dim")


def warn(cautions: Iterable[str]) -> None:
    say((f"Caution: {caution}" for caution in cautions), "yellow")


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar, and the function that advances it. Outside a terminal only its last state is shown."""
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


class _OneLine(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        message = " ".join(record.getMessage().split())[:500]
        source = "" if record.name == "tailgauge" else f"{record.name}: "
        return f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {source}{message}"


class _NoRepeats(logging.Filter):
    """While a broker is down, the client logs the same two errors many times a second."""

    def __init__(self) -> None:
        super().__init__()
        self._last: dict[tuple[str, int], float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        origin = (record.pathname, record.lineno)
        if (
            "GroupCoordinatorNotAvailableError" in record.getMessage()
            and record.name != "tailgauge"
        ):
            return False  # A new cluster says so until it has made its topic of offsets.
        if record.name != "tailgauge" and record.created - self._last.get(origin, 0.0) < 60:
            return False
        self._last[origin] = record.created
        return True


def start_logging() -> None:
    """Our own notes, and the libraries' errors. kafka-python's are raised as well, so not those."""
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine())
    handler.addFilter(_NoRepeats())
    # Faust's consumer thread dies with a traceback when it is stopped without a broker.
    threading.excepthook = lambda death: logging.getLogger("thread").error("%r", death.exc_value)
    logging.basicConfig(level=logging.ERROR, handlers=[handler])
    logging.getLogger("tailgauge").setLevel(logging.INFO)
    logging.getLogger("kafka").setLevel(logging.CRITICAL + 1)
