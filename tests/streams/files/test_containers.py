"""Formats, archives, folders, and the limits on their size."""

import bz2
import gzip
import io
import lzma
from datetime import UTC, date, datetime, time
from decimal import Decimal

import polars as pl
import pytest

from streams.errors import TailgaugeError
from streams.files.formats import containers
from streams.files.hints import Hints
from streams.files.readers.prices.reader import read_tape
from tests.support.tapes import PLAIN, READ, daily, rows, workbook, zipped

DAYS = [date(2024, 1, 12), date(2024, 1, 15)]
CELLS = [["date", "close"], [DAYS[0], 10.5], [DAYS[1], 11]]
LINES = '{"ts": "2024-01-12", "price": 10.5}\n\n{"ts": "2024-01-13", "price": NaN}\n'
LINES += '{"price": "11", "ts": "2024-01-15", "more": {"a": [1]}}\n'


def parquet(**columns):
    content = io.BytesIO()
    pl.DataFrame(columns).write_parquet(content)
    return content.getvalue()


CONTAINERS = {
    "X.csv.gz": gzip.compress(PLAIN.encode()),
    "X.bz2": bz2.compress(PLAIN.encode()),
    "X.xz": lzma.compress(PLAIN.encode()),
    "one.zip": zipped(X_csv=PLAIN),
    "mac.zip": zipped(X_csv_gz=gzip.compress(PLAIN.encode()), **{"a___X_csv": b"\0"}),
    "X.jsonl": LINES,
    "X.ndjson": "[1705017600000, 10.5]\n[1705276800000, 11]\n",
    "X.json": '{"n": 2, "r": [{"t": 1705017600000, "c": 10.5},\n{"t": 1705276800000, "c": 11}]}',
    "X.parquet": parquet(time=DAYS, price=[Decimal("10.5"), Decimal(11)], tags=[[1], [2]]),
    "X.pq": parquet(at=[datetime(2024, 1, d, tzinfo=UTC) for d in (12, 15)], X=[10.5, 11]),
    "parquet.zip": zipped(X_parquet=parquet(ts=[1705017600, 1705276800], last=["10,5", "11"])),
    "X.xlsx": workbook(About=[["Source: us"]], Data={0: ["Title"], **dict(enumerate(CELLS, 3))}),
    "X.xls": PLAIN.replace(",", "\t").encode("utf-16"),
    "X.txt": PLAIN.replace("\n", "\r").encode("utf-16-be"),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_file_is_read_by_its_content(read, name):
    assert rows(read(CONTAINERS[name], name)) == {"X": READ}


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("Fecha;Máximo;Último", "cp1252"),
        ("Fecha;Máximo;Último", "mac-roman"),
        ("Data;Najwyższy;Zamknięcie", "cp1250"),
        ("Дата;Откр.;Цена", "cp1251"),
        ("Datum;Eröffnung;Schluss", "utf-32"),
    ],
)
def test_a_code_page_is_told_by_the_headers_that_it_gives(read, header, encoding):
    content = f"{header}\n12.01.2024;99;10,5\n15.01.2024;99;11\n".encode(encoding)
    tape = read(content)
    assert (rows(tape), tape.files[0].price_columns) == ({"X": READ}, [header.split(";")[2]])


def test_a_guessed_code_page_is_a_caution_where_it_spells_a_symbol(read):
    content = "date,Сбербанк\n2024-01-12,1\n".encode("cp1251")
    assert "pass --encoding" in read(content).cautions[0]
    assert list(read(content, encoding="cp1251").series) == ["Сбербанк"]
    stray = "date,Сбербанк\n2024-01-12,1\n".encode() + b"\xa9 A vendor\n"
    assert list(read(stray).series) == ["Сбербанк"]


def test_a_workbook_keeps_every_digit_and_gives_a_series_for_each_sheet(read):
    small = [["date", "time", "price"], [DAYS[0], time(9, 30), 1.23456789012e-5]]
    content = workbook(A=CELLS, B=[*small, [DAYS[0], time(9, 31), 2e-12]])
    assert rows(read(content, "X.xlsx")) == {
        "A": READ,
        "B": [("2024-01-12T09:30:00Z", 1.23456789012e-5), ("2024-01-12T09:31:00Z", 2e-12)],
    }
    assert rows(read(content, "X.xlsx", sheet="A")) == {"X": READ}
    with pytest.raises(TailgaugeError, match="Choose from A, B"):
        read(content, "X.xlsx", sheet="C")


FIRST, SECOND = "date,close\n2024-01-12,10.5\n", "date,close\n2024-01-15,11\n"
FOLDERS = {
    "a file each": {"A.csv": PLAIN, "B.csv.gz": gzip.compress(PLAIN.encode())},
    "cut by month": {"A-2024-01.csv": FIRST, "A-2024-02.csv": SECOND, "B.csv": PLAIN},
    "a folder each": {"A/2023.csv": FIRST, "A/2024.csv": SECOND, "B/2024.csv": PLAIN},
    "a folder a year": {"2023/A.csv": FIRST, "2024/A.csv": SECOND, "2024/B.csv": PLAIN},
    "generic names": {"A/data.csv": PLAIN, "B/data.csv": PLAIN},
    "partitions": {"symbol=A/y=1/x.csv": PLAIN, "symbol=B/y=1/x.csv": PLAIN},
    "overlapping": {
        "1.csv": "date,A,B\n2024-01-12,10.5,10.5\n",
        "2.csv": "date,A,B\n2024-01-15,11,11\n",
    },
}


@pytest.mark.parametrize("name", FOLDERS)
def test_a_folder(tmp_path, name):
    extras = {"README.txt": "Read me", "chart.png": "x", ".DS_Store": "x", "~$A.xlsx": "x"}
    for path, content in (FOLDERS[name] | extras).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_bytes(content if isinstance(content, bytes) else content.encode())
    tape = read_tape([tmp_path], Hints())
    assert rows(tape) == {"A": READ, "B": READ}
    assert all(name in tape.cautions[-1] for name in ("README.txt", "chart.png"))


def test_files_of_one_name_that_disagree_are_not_joined(read):
    with pytest.raises(TailgaugeError, match="with different prices"):
        read(zipped(us__A_csv=daily([10, 11, 12, 11]), uk__A_csv=daily([5, 6, 5, 6])), "x.zip")


def spoilt(content):
    return content[: len(content) // 2]


DAMAGED = [
    (spoilt(gzip.compress(daily(range(1, 99)).encode())), "cannot be read"),
    (spoilt(CONTAINERS["one.zip"]), "cannot be read"),
    (spoilt(CONTAINERS["X.parquet"]), "cannot be read"),
    (b"\xd0\xcf\x11\xe0 and no more", "cannot be read"),
    (LINES + '{"ts": \n', "line 5: this is not a JSON record"),
    ("[" * 100_000, "cannot be read as JSON"),
    (zipped(a_png=b"x", b_pdf=b"x"), "no file of data"),
    (workbook(A=[["only", "words"]]), "no sheet with rows of figures"),
    ("a" * 4_000_001, "a line of over 4,000,000 characters"),
    ("date" + ",a" * 20_000 + "\n2024-01-12" + ",1" * 20_000, "20,001 columns"),
    (gzip.compress(PLAIN.encode() + b"\n" * 2**23), "unpacks to over 200 times"),
    (zipped(X_csv=b"\n" * 2**23), "unpacks to over 200 times"),
    (gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"a")))), "over 3 deep"),
    (workbook(A={0: ["a"], 1_000_000: [None] * 5000 + [1]}), "spans over"),
]


@pytest.mark.parametrize(("content", "says"), DAMAGED, ids=[says for _, says in DAMAGED])
def test_a_damaged_or_outsize_file_is_refused(read, monkeypatch, content, says):
    monkeypatch.setattr(containers, "ANY_RATIO_BELOW", 2**20)
    with pytest.raises(TailgaugeError, match=says):
        read(content)
