"""`tailgauge inspect`: shows how tapes and positions are read, without running a model."""

import sys
from dataclasses import asdict
from pathlib import Path

import msgspec
from rich import box
from rich.table import Column, Table

from streams.core.times import format_duration, format_time, show_time
from streams.files.hints import Hints
from streams.files.readers.prices.checks import Summary
from streams.files.readers.prices.reader import Tape
from streams.files.reading import FileReading, describe_skip, show_spacing
from streams.files.schema.headers import listed
from tailgauge.commands.inspect_positions import positions_record, show_positions
from tailgauge.commands.source_tables import FoundTable, source_tables
from tailgauge.commands.terminal import out, say, warn
from tailgauge.settings import Settings

MAX_FILES, MAX_SYMBOLS = 10, 30


def run(paths: list[Path], hints: Hints, settings: Settings, *, as_json: bool) -> None:
    tape = settings.read_tape(paths, hints, check_feeds=True) if paths else Tape({}, {}, [], [], [])
    tables, cautions = source_tables(tape.feeds)
    positions, _ = settings.read_positions(tape if paths else None, awaits_tape=not paths)
    cautions += [*positions.cautions, *positions.unpriced]
    if as_json:
        record = _record(tape, tables, cautions) | positions_record(positions, tape)
        sys.stdout.buffer.write(msgspec.json.format(msgspec.json.encode(record)) + b"\n")
        return
    for file in tape.files[:MAX_FILES]:
        say([file.name], "bold")
        say(f"  {line}" for line in _lines(file))
    figures = (Column(name, justify="right") for name in ("prices", "first", "", "last", ""))
    symbols = Column("symbol", overflow="fold")
    table = Table(symbols, *figures, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for summary in list(tape.summaries.values())[:MAX_SYMBOLS]:
        ends = (end for end in (summary.first, summary.last) if end)
        cells = (text for time, price in ends for text in (show_time(time)[:19], f"{price:.8g}"))
        table.add_row(summary.symbol, f"{summary.prices:,}", *cells)
    out.print(table) if paths else None
    if len(tape.files) > MAX_FILES or len(tape.summaries) > MAX_SYMBOLS:
        say(
            [f"--json has all {len(tape.files):,} files and {len(tape.summaries):,} symbols."],
            "dim",
        )
    show_positions(positions, tape)
    warn([*tape.cautions, *cautions])
    for found in tables:
        out.out(f"\n{found.toml}", end="")  # Unlike `say`, this never wraps a line.


def _lines(file: FileReading) -> list[str]:
    order = ", newest first" if file.newest_first else ""
    return [
        f"read as  {', '.join(file.form)}",
        f"columns  {file.columns}",
        *([f"not used {listed(file.unused_columns)}"] if file.unused_columns else []),
        f"span     {show_time(file.first)} to {show_time(file.last)}, {show_spacing(file.spacing)}",
        f"rows     {file.rows:,}{order}",
        *(f"skipped  {describe_skip(skip, file.unit)}" for skip in file.skipped),
    ]


def _record(tape: Tape, tables: list[FoundTable], cautions: list[str]) -> dict[str, object]:
    return {
        "symbols": [_symbol(summary) for summary in tape.summaries.values()],
        "files": [_file(file) for file in tape.files],
        "cautions": [*tape.cautions, *cautions],
        "sources": [found._asdict() for found in tables],
    }


def _symbol(summary: Summary) -> dict[str, object]:
    record: dict[str, object] = {"symbol": summary.symbol, "prices": summary.prices}
    for name, end in (("first", summary.first), ("last", summary.last)):
        record[f"{name}_time"] = format_time(end[0]) if end else None
        record[f"{name}_price"] = end[1] if end else None
    warned = {kind: finding.count for kind, finding in summary.findings.items()}
    return record | {"spacing": _spacing(summary.spacing), "warnings": warned}


def _file(file: FileReading) -> dict[str, object]:
    plain = (
        *("name", "form", "time_columns", "symbol_column", "price_columns", "unused_columns"),
        *("values", "rows", "newest_first", "skipped"),
    )
    span = {"first_time": format_time(file.first), "last_time": format_time(file.last)}
    fields = asdict(file)
    return {key: fields[key] for key in plain} | span | {"spacing": _spacing(file.spacing)}


def _spacing(spacing: int | None) -> str | None:
    return format_duration(spacing) if spacing else None
