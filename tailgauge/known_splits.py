"""Parses the stock splits that the settings list, or that a file lists."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from streams.core.bars.splits import Split, Splits, parse_ratio
from streams.core.times import parse_time
from streams.errors import TailgaugeError

FORMAT_ADVICE = "Write a split as SYMBOL,DATE,RATIO, such as AAPL,2020-08-31,4:1."


def read_splits(texts: Sequence[str], file: str | None) -> dict[str, Splits]:
    given = defaultdict(list)
    for where, text in [*(("--split", text) for text in texts), *(_lines(file) if file else ())]:
        symbol, *rest = (part.strip(' "') for part in text.rsplit(",", 2))
        try:
            if len(rest) != 2 or not symbol:
                raise ValueError(f"{text[:60]!r} is not a split")
            given[symbol].append(Split(parse_time(rest[0]), parse_ratio(rest[1])))
        except ValueError as error:
            raise TailgaugeError(f"{where}: {error}. {FORMAT_ADVICE}") from None
    return {symbol: Splits(splits) for symbol, splits in given.items()}


def _lines(file: str) -> Iterator[tuple[str, str]]:
    """Yield each split's location and text. A first line with no digit in it is a header."""
    from streams.files.formats.containers import on_disk
    from streams.files.formats.text import guess_encoding, open_text

    source = on_disk(Path(file))
    with open_text(source, guess_encoding(source)) as text:
        lines = [(number, line.strip()) for number, line in enumerate(text, start=1)]
    filled = [(number, line) for number, line in lines if line.strip(",;") and line[0] != "#"]
    for number, line in filled:
        if number != filled[0][0] or any(c.isdigit() for c in line):
            yield f"{file}, line {number}", line.replace(";", ",").replace("\t", ",")
