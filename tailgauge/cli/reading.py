"""The flags that say how a file is to be read. Every command that reads one has them all."""

from typing import Annotated, Any

from typer import Option


def _text(metavar: str, text: str) -> Any:
    return Annotated[str | None, Option(metavar=metavar, help=text)]


def _line(text: str) -> Any:
    return Annotated[int | None, Option(metavar="N", help=text)]


def _switch(names: str, text: str) -> Any:
    return Annotated[bool | None, Option(names, help=text)]


def _column(of: str) -> Any:
    return _text("NAME", f"The column of {of}.")


READING_FLAGS = {
    "time_column": _text("NAME", "The column of times, or two like date,time. A number will do."),
    "symbol_column": _column("symbols, or `none`"),
    "price_column": _column("prices, or two like bid,ask"),
    "symbol": _text("NAME", "Names a tape of one series. [default: its file name]"),
    "wide": _switch("--wide", "Each column is a symbol. --price-column can choose among them."),
    "values": _text("V", "prices, returns, log-returns or simple-returns."),
    "percent": _switch("--percent/--fraction", "Whether a return of 2% is written 2 or 0.02."),
    "day_first": _switch("--day-first/--month-first", "How to read a date like 03/04/2024."),
    "time_format": _text("F", "s, ms, us, ns, excel, or a pattern like '%y%m%d %H%M'."),
    "timezone": _text("ZONE", "Of times that name none, like America/New_York. [default: UTC]"),
    "newest_first": _switch("--newest-first/--oldest-first", "The order of rows with one time."),
    "skip_flat": _switch("--skip-flat", "Skip bars that have one price and no volume."),
    "decimal": _text("MARK", "point or comma."),
    "separator": _text("C", "Between fields: a character, tab or space."),
    "encoding": _text("NAME", "Such as utf-8 or cp1250."),
    "sheet": _text("NAME", "The one sheet of a workbook, or list in JSON, to read."),
    "header_line": _line("The line of the headers, or 0 for none."),
    "last_line": _line("The last line of the table."),
    "var_sign": _text("S", "loss if VaR is positive, return if negative."),
    "position": Annotated[
        float | None, Option(metavar="AMOUNT", help="What a VaR or a return in money is on.")
    ],
    "var_scale": Annotated[
        float | None, Option(metavar="X", help="Multiplies VaR and ES into the returns' units.")
    ],
    "return_column": _column("returns, or of profit and loss"),
    "loss_column": _column("losses, where a gain is negative"),
    "hypothetical_column": _column("hypothetical profit and loss, or `none`"),
    "risk_theoretical_column": _column("risk-theoretical profit and loss, or `none`"),
    "level_column": _column("confidence levels or tail probabilities, or `none`"),
    "var_column": _column("VaR, or several like garch,ewma"),
    "es_column": _column("ES"),
    "model_column": _column("models"),
    "position_column": _column("the position's value before each bar"),
    "volatility_column": _column("volatility, to scale two ES tests by"),
}
