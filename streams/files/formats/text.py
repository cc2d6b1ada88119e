"""Decode a file into lines of text, whatever its encoding and line endings."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from streams.errors import TailgaugeError
from streams.files.formats.containers import FORMATS, File
from streams.files.schema.headers import role_of
from streams.files.table import LONGEST_LINE

SAMPLE_BYTES = 2**18
BLOCK_CHARACTERS = 2**22

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac-roman", "cp850", "cp1254", "cp1253")


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Decode stray bytes as cp1252. A file can be ASCII past the sample, and have one in a note."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("tailgauge.cp1252", _as_windows)


def guess_encoding(file: File) -> str:
    """Guess the encoding. Among code pages, choose the one that gives the most known headers."""
    sample = file.start(SAMPLE_BYTES)
    if marked := next((name for mark, name in _MARKS.items() if sample.startswith(mark)), None):
        return marked
    for name, start in (("utf-16-le", 1), ("utf-16-be", 0)):
        if sample[start::2].count(0) > len(sample) / 4 and b"\0\0\0" not in sample:
            return name
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(sample)
    stray = text.count("\N{REPLACEMENT CHARACTER}")
    if 4 * stray <= len(text) - len(text.encode("ascii", "ignore")):
        return "utf-8"
    return max(CODE_PAGES, key=lambda name: _sense(sample[:4000].decode(name, "replace")))


def _sense(text: str) -> int:
    cells = re.split(r'[,;\t|"\r\n]', text)
    return sum(role_of(cell) is not None for cell in cells if cell and not cell.isascii())


@contextmanager
def open_text(file: File, encoding: str) -> Iterator[TextIO]:
    is_utf8 = codecs.lookup(encoding).name == "utf-8"
    errors = "tailgauge.cp1252" if is_utf8 else "replace"
    with file.reading() as content:
        try:
            yield io.TextIOWrapper(content, "utf-8-sig" if is_utf8 else encoding, errors)
        except UnicodeError as error:
            raise TailgaugeError(
                f"{file.label} is not {encoding} ({error}). Pass --encoding."
            ) from None


def read_line(text: TextIO, label: str) -> str:
    line = text.readline(LONGEST_LINE + 1)
    if len(line) > LONGEST_LINE:
        raise TailgaugeError(
            f"{label} has a line of over {LONGEST_LINE:,} characters, which is the limit. {FORMATS}"
        )
    return line


def blocks(text: TextIO, label: str) -> Iterator[str]:
    """Yield blocks of whole lines, each ending in a line feed."""
    while block := text.read(BLOCK_CHARACTERS):
        block += "" if block.endswith("\n") else read_line(text, label)
        # A quoted cell may hold line breaks.
        quotes, more = block.count('"'), list[str]()
        while quotes % 2 and len(more) < 100 and (line := read_line(text, label)):
            quotes += line.count('"')
            more.append(line)
        block += "".join(more)
        yield block if block.endswith("\n") else block + "\n"
