"""Runs the command line, and reports a user's error in one line."""

import gc
import io
import os
import sys
from typing import Annotated, NoReturn

import typer
from typer import Option

import tailgauge
from streams.errors import TailgaugeError
from tailgauge.cli import alerts, history, live, offline

GC_THRESHOLDS = (50_000, 20, 100)
"""Collect rarely: imports, fetches and backtests make many objects, but few cycles."""

app = typer.Typer(
    help="Live Value at Risk and Expected Shortfall, with backtest alarms.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context,
    version: Annotated[bool, Option("--version", help="Print the version.")] = False,
) -> None:
    if version or context.invoked_subcommand is None:
        print(f"tailgauge {tailgauge.__version__}" if version else context.get_help())
        raise typer.Exit


for _command in (
    *(live.demo, offline.risk, live.serve, live.publish, alerts.watch),
    *(alerts.alarms, alerts.acknowledge, alerts.silence, alerts.send_test_alert),
    *(live.what_if, history.correct, history.export),
    *(offline.inspect, offline.replay, offline.evaluate, offline.finetune, offline.models),
    live.demo_feed,
):
    app.command("test-alert" if _command is alerts.send_test_alert else None)(_command)


def main() -> None:
    # The matrices are small and series have their own threads, so BLAS threads only waste CPU.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(*GC_THRESHOLDS)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A symbol may not fit the locale.
    try:
        sys.exit(app(prog_name="tailgauge", standalone_mode=False))
    except TailgaugeError as error:
        _fail(str(error), 1)
    except typer.TyperException as error:
        command = getattr(getattr(error, "ctx", None), "command_path", "tailgauge")
        message = error.format_message()
        _fail(f"{message}{'' if message[-1] in '.?)' else '.'} See `{command} --help`.", 2)
    except (typer.Abort, KeyboardInterrupt):
        _fail("Interrupted.", 130)
    finally:
        gc.freeze()  # Otherwise the collector scans every object several times at exit.


def _fail(message: str, status: int) -> NoReturn:
    """Print the error and exit. Escape unprintable text, since it may quote a user's file."""
    line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in message)
    print(f"tailgauge: {line}", file=sys.stderr)
    sys.exit(status)
