"""Expand paths into files, by opening folders, archives and standard input."""

import bz2
import gzip
import hashlib
import io
import lzma
import os
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePath, PurePosixPath
from threading import Event
from typing import IO, Any, NamedTuple

from backtest.report.origin import Source
from streams.errors import TailgaugeError
from streams.waiting import result_of

MOST_RATIO = 200
"""This caps the compression ratio. Prices compress 3 to 30 times, and a zip bomb 1,000."""
ANY_RATIO_BELOW = 64 * 2**20
MOST_UNPACKED = 500 * 2**30
MOST_FILES = 100_000
DEEPEST = 3

FORMATS = "Give CSV, TSV, JSON, Parquet, xlsx, xls or ods, which may be in gzip or zip."
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)

_DATA = r"(?i)\.(csv|tsv|tab|txt|dat|asc|prn|json|jsonl|ndjson|parquet|pq|xls[xmb]?|ods)$"
_PACKED = r"(?i)\.(gz|bz2|xz|zip)$"
_ABOUT = r"(?i)(readme|licen[cs]e|copyright|checksums?|manifest)\b"
_UNPACKERS: dict[bytes, tuple[str, Callable[[IO[bytes]], Any]]] = {
    b"\x1f\x8b": ("gzip", lambda packed: gzip.GzipFile(fileobj=packed)),
    b"BZh9": ("bzip2", bz2.BZ2File),
    b"\xfd7zXZ": ("xz", lzma.LZMAFile),
}


class File(NamedTuple):
    """A source of bytes that can be read from the start any number of times."""

    path: PurePath
    """The path of an archive's member continues the path of the archive."""
    open: Callable[[ExitStack], IO[bytes]]
    packing: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return str(self.path)

    @property
    def stem(self) -> str:
        return re.sub(_DATA, "", re.sub(_PACKED, "", self.path.name)) or self.path.name

    @contextmanager
    def reading(self) -> Iterator[IO[bytes]]:
        try:
            with ExitStack() as stack:
                yield self.open(stack)
        except DAMAGE as error:
            cause = getattr(error, "strerror", None) or str(error).rstrip(".")
            raise TailgaugeError(f"{self.label} cannot be read: {cause}. {FORMATS}") from None

    def start(self, size: int) -> bytes:
        with self.reading() as content:
            return content.read(size)


class FileFinder(ExitStack):
    """Finds the files under a path. Its copies of pipes and packed archives last until it exits."""

    def __init__(self) -> None:
        super().__init__()
        self._hasher, self._stop = self.enter_context(ThreadPoolExecutor(1)), Event()
        self.callback(self._stop.set)
        self.sources: list[Source] = []
        """Each file is hashed while it is being read, and is added here afterwards."""
        self.passed_over: list[str] = []
        """These files in folders and archives were skipped, since their names do not suggest data.
        """
        self._count = 0

    def files(self, path: Path) -> Iterator[File]:
        paths = self._in_folder(path) if str(path) != "-" and path.is_dir() else [path]
        for file_path in paths:
            file = on_disk(file_path)
            if str(file_path) == "-":
                if sys.stdin.isatty():
                    raise TailgaugeError("- is standard input. Pipe a file into it, or name one.")
                file = self.copied(File(PurePath("stdin"), lambda stack: sys.stdin.buffer))
            elif file_path.exists() and not file_path.is_file():  # A pipe can be read only once.
                file = self.copied(file) if file_path.is_fifo() else _refuse_device(file_path)
            digest = self._hasher.submit(self._sha256, file)
            yield from self._unpacked(file)
            self.sources.append(Source(file.path.name, result_of(digest)))

    def _sha256(self, file: File) -> str:
        digest = hashlib.sha256()
        with file.reading() as content:
            while not self._stop.is_set() and (part := content.read(2**20)):
                digest.update(part)
        return digest.hexdigest()

    def copied(self, file: File) -> File:
        """Copy the file to disk, where it can be read at any position."""
        folder = self.enter_context(tempfile.TemporaryDirectory(prefix="tailgauge-"))
        copy = Path(folder, "copy")
        with file.reading() as content, copy.open("wb") as out:
            shutil.copyfileobj(content, out)
        return file._replace(open=partial(_open, copy))

    def _in_folder(self, folder: Path) -> list[Path]:
        def refuse(error: OSError) -> None:
            raise TailgaugeError(f"{error.filename} cannot be read: {error.strerror}.")

        found = []
        for parent, folders, names in os.walk(folder, onerror=refuse):
            folders[:] = [name for name in folders if not _is_hidden(name)]
            found += [Path(parent, name) for name in names if self._is_data(PurePath(name))]
            self._check_count(folder, len(found))
        if not found:
            raise TailgaugeError(f"{folder} holds no file of data. {FORMATS}")
        return sorted(found)

    def _is_data(self, path: PurePath) -> bool:
        if any(map(_is_hidden, path.parts)):
            return False
        named = re.search(_DATA, path.name) or re.search(_PACKED, path.name)
        if not named or re.match(_ABOUT, path.name):
            self.passed_over.append(path.name)
            return False
        return True

    def _check_count(self, where: PurePath, count: int) -> None:
        if count > MOST_FILES:
            raise TailgaugeError(f"{where} has over {MOST_FILES:,} files. Give fewer at a time.")

    def _unpacked(self, file: File) -> Iterator[File]:
        start = file.start(8)
        packing = next((how for mark, how in _UNPACKERS.items() if start.startswith(mark)), None)
        is_zip = start.startswith((b"PK\x03\x04", b"PK\x05\x06"))
        if (packing or is_zip) and len(file.packing) >= DEEPEST:
            raise TailgaugeError(f"{file.label} is packed over {DEEPEST} deep. Unpack it first.")
        if packing:
            name, unpack = packing

            def opened(stack: ExitStack) -> IO[bytes]:
                packed = file.open(stack)
                bounded = _BoundedReader(file.label, stack.enter_context(unpack(packed)), packed)
                return io.BufferedReader(bounded)

            yield from self._unpacked(File(file.path, opened, (*file.packing, name)))
        elif is_zip:
            yield from self._members(self.copied(file) if file.packing else file)
        else:
            yield file

    def _members(self, file: File) -> Iterator[File]:
        """Yield the members of a zip archive, which stays open while they are read."""
        with file.reading() as content, zipfile.ZipFile(content) as archive:
            yield from self._in_archive(file, archive)

    def _in_archive(self, file: File, archive: zipfile.ZipFile) -> Iterator[File]:
        members = [member for member in archive.infolist() if not member.is_dir()]
        # zipfile gives no more of a member than the size that is stated for it.
        packed = sum(member.compress_size for member in members)
        check_unpacked(file.label, sum(member.file_size for member in members), packed)
        names = {member.filename for member in members}
        if names & {"xl/workbook.xml", "xl/workbook.bin"} or {"content.xml", "mimetype"} <= names:
            yield file
            return
        self._count += len(members)
        self._check_count(file.path, self._count)
        if len(members) > 1:
            members = [m for m in members if self._is_data(PurePosixPath(m.filename))]
        if not members:
            raise TailgaugeError(f"{file.label} holds no file of data. {FORMATS}")
        for member in sorted(members, key=lambda member: member.filename):
            if member.flag_bits & 1:
                raise TailgaugeError(f"{file.label} has a password. Unpack it first.")

            def opened(stack: ExitStack, member: zipfile.ZipInfo = member) -> IO[bytes]:
                return stack.enter_context(archive.open(member))

            path = file.path / member.filename.lstrip("/")
            yield from self._unpacked(File(path, opened, (*file.packing, "zip")))


def on_disk(path: Path) -> File:
    return File(path, partial(_open, path))


def check_unpacked(label: str, unpacked: int, packed: int) -> None:
    if unpacked > MOST_UNPACKED or unpacked > max(ANY_RATIO_BELOW, MOST_RATIO * packed):
        raise TailgaugeError(
            f"{label} unpacks to over {MOST_RATIO} times its size, or to over "
            f"{MOST_UNPACKED // 2**30} GB. If you trust it, unpack it yourself."
        )


class _BoundedReader(io.RawIOBase):
    def __init__(self, label: str, unpacked: IO[bytes], packed: IO[bytes]) -> None:
        self._label, self._unpacked, self._packed, self._given = label, unpacked, packed, 0

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._given

    def readinto(self, buffer: Any) -> int:
        data = self._unpacked.read(min(len(buffer), 2**22))
        buffer[: len(data)] = data
        self._given += len(data)
        check_unpacked(self._label, self._given, self._packed.tell())
        return len(data)


def _open(path: Path, stack: ExitStack) -> IO[bytes]:
    return stack.enter_context(path.open("rb"))


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$", "__MACOSX")) and name != ".."


def _refuse_device(path: Path) -> File:
    raise TailgaugeError(f"{path} is a device, not a file. {FORMATS}")
