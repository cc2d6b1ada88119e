"""`tailgauge replay`: run the backtest, and say on one screen which models hold up."""

from pathlib import Path

from rich import box
from rich.table import Column, Table
from rich.text import Text

from backtest.verdicts import HOLDS_FROM, MIXED_FROM, SIGNIFICANCE, Verdict
from streams.core.rules import Rules
from streams.core.times import format_duration
from streams.replay.result import Replay, make_folder
from streams.replay.run import Period, replay_tape
from streams.tapes.hints import Hints
from streams.tapes.reader import read_tape
from tailgauge.commands.terminal import out, progress, say, warn
from tailgauge.settings import Settings

STYLES = {"holds": "green", "mixed": "yellow", "fails": "red", "untested": "dim"}
MOST_READINGS = 3
LEVELS_ABREAST = 4


def run(
    paths: list[Path], hints: Hints, settings: Settings, period: Period, folder: Path | None
) -> None:
    settings.rules()  # A wrong option is reported before a long read.
    tape = read_tape(paths, hints)
    rules = settings.rules(tape)
    if folder:
        make_folder(folder)
    say(tape.readings[:MOST_READINGS], "dim")
    if len(tape.readings) > MOST_READINGS:
        say([f"... and {len(tape.readings) - MOST_READINGS} more files."], "dim")
    with progress("Series", len(tape.series)) as advance:
        result = replay_tape(tape, rules, period, lambda: advance(1))
    if folder:
        result.write(folder)

    _show(result, rules)
    warn(result.cautions)
    if folder:
        say([f"Wrote forecasts.parquet, summary.csv and alerts.jsonl to {folder}."], "dim")
    else:
        say(["Pass --out DIR to keep every forecast, and the tests of each series."], "dim")


def _show(result: Replay, rules: Rules) -> None:
    verdicts = {(verdict.model, verdict.level): verdict for verdict in result.verdicts}
    times = result.forecasts["time"]
    first, last = (str(moment).removesuffix("+00:00") for moment in (times.min(), times.max()))
    say(
        [
            f"{len(times):,} forecasts of {format_duration(rules.bar)} {rules.returns} returns "
            f"scored, {first} to {last}."
        ]
    )
    for start in range(0, len(rules.levels), LEVELS_ABREAST):
        levels = rules.levels[start : start + LEVELS_ABREAST]
        headers = [Column(percent(level), no_wrap=True) for level in levels]
        table = Table(Column("model", overflow="fold"), *headers, box=box.SIMPLE_HEAD)
        table.show_edge, table.pad_edge, table.collapse_padding = False, False, True
        for model in rules.models:
            table.add_row(model.label, *(_cell(verdicts[model.label, level]) for level in levels))
        out.print(table)
    tests = f"Kupiec and Christoffersen at {SIGNIFICANCE:.0%}"
    top = f"whether the breaches pass {tests}. Below:"
    if any(verdict.tested > 1 for verdict in result.verdicts):
        shares = f"holds from {HOLDS_FROM:.0%}, fails under {MIXED_FROM:.0%}"
        top = f"series that pass {tests} ({shares}). Below: median"
    say([f"Top: {top} actual/expected breaches, and quantile score above the best model's."], "dim")
    say(_conclusions(result.verdicts, rules), "bold")


def _cell(verdict: Verdict) -> Text:
    if verdict.median_ae is None:
        return Text("too few bars", STYLES[verdict.word])
    score = "" if verdict.relative_score is None else f" {verdict.relative_score - 1:+.1%}"
    detail = f"{verdict.passed}/{verdict.tested}" if verdict.tested > 1 else verdict.fault or ""
    return Text.assemble(
        (f"{verdict.word} {detail}", STYLES[verdict.word]),
        f"\n{verdict.median_ae:.2f}x{score}",
    )


def _conclusions(verdicts: list[Verdict], rules: Rules) -> list[str]:
    lines = []
    for level in rules.levels:
        tested = [v for v in verdicts if v.level == level and v.word != "untested"]
        holding = [verdict.model for verdict in tested if verdict.word == "holds"]
        if holding:
            finding = f"{holding[-1]} holds up."
            if len(holding) > 1:
                finding = f"{', '.join(holding[:-1])} and {holding[-1]} hold up."
        elif tested and (best := max(tested, key=lambda v: v.passed / v.tested)).passed:
            finding = (
                f"none holds up. Nearest: {best.model} ({best.passed} of {best.tested} series)."
            )
        else:
            finding = "none holds up." if tested else "too few bars to tell."
        lines.append(f"At {percent(level)}, {finding}")
    return lines


def percent(level: float) -> str:
    return f"{level * 100:.10g}%"
