"""Each shortcut for long tapes gives what the general way does, on untidy input too."""

import hashlib
import struct

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from pyarrow.parquet import read_metadata, write_table

from streams.core.times import DAY, HOUR, MINUTE, SECOND
from streams.errors import TailgaugeError
from streams.files import series
from streams.files.cells import times
from streams.files.formats import parquet
from streams.files.hints import Hints
from streams.files.readers.prices import checks
from streams.files.readers.prices.reader import read_tape

START, ROWS = 1_718_000_000 * SECOND, 6000
NAMES = ["B", "A", " A ", "Ä", "C\u00a0"]


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_CELLS", 0)
    monkeypatch.setattr(parquet, "FEWEST_BATCH_ROWS", 700)
    monkeypatch.setattr(series, "IN_MEMORY", 1000)
    monkeypatch.setattr(series, "BLOCK", 230)


def untidy(seed, rows=ROWS, names=NAMES):
    """With ties, pauses, rows out of order, spikes, a split, and prices that are none."""
    draw = np.random.default_rng(seed)
    steps = draw.integers(0, 5, rows) * SECOND // 4
    steps[draw.integers(0, rows, 5)] = [3 * MINUTE, HOUR, HOUR + 1, 9 * HOUR, 6 * DAY]
    time = START + steps.cumsum() - 40 * SECOND * (draw.random(rows) < 0.01)
    price = (100 * np.exp(draw.standard_t(4, rows).cumsum() * 3e-4)).round(2)
    price[draw.integers(0, rows, 6)] *= [1.0201, 1.0203, 0.9801, 0.9803, 1.3, 0.7]
    price[draw.integers(rows // 2, rows) :] /= 4
    price[draw.integers(0, rows, 40)] = draw.choice([0, -1, np.nan, 1e-40, 1e40], 40)
    symbol = draw.choice(names, rows)
    symbol[rows // 3 : 2 * rows // 3] = names[1 % len(names)]
    moments = pl.Series(time).cast(pl.Datetime("us"))
    return pl.DataFrame({"time": moments, "symbol": symbol, "price": price})


def outcome(path, **hints):
    try:
        tape = read_tape([path], Hints(**hints))
    except TailgaugeError as error:
        return str(error)
    blocks = [
        (symbol, time.tolist(), price.tolist())
        for symbol, series in tape.series.items()
        for time, price in series.blocks()
    ]
    return blocks, tape.summaries, tape.files, tape.cautions, tape.sha256


def put(name, value, row=3456):
    return lambda frame: frame.with_columns(frame[name].clone().scatter(row, value))


def cast(**kinds):
    return lambda frame: frame.cast(kinds)


def zoned(zone):
    return lambda frame: frame.with_columns(pl.col("time").dt.replace_time_zone(zone))


def emptied(frame):
    return frame.select(pl.when(pl.int_range(pl.len()) % 1000 != 999).then(pl.all()))


READ = {
    "as it is": lambda frame: frame,
    "backwards": pl.DataFrame.reverse,
    "by symbol": lambda frame: frame.sort("symbol", maintain_order=True),
    "nanoseconds": cast(time=pl.Datetime("ns")),
    "milliseconds": cast(time=pl.Datetime("ms")),
    "epochs": cast(time=pl.Int64),
    "text": cast(time=pl.String, price=pl.String),
    "categories": cast(symbol=pl.Categorical),
    "UTC": zoned("UTC"),
    "Tokyo": zoned("Asia/Tokyo"),
    "numbered": lambda frame: frame.with_columns(pl.col("symbol").rank("dense")),
    "no symbols": lambda frame: frame.filter(symbol="A").drop("symbol"),
    "no price": put("price", None),
    "a batch with no price": put("price", None, range(1400, 2100)),
    "empty rows": emptied,
    "quotes": lambda frame: frame.rename({"price": "bid"}).with_columns(ask=pl.col("bid") + 0.01),
}
REFUSED = {
    "no symbol": put("symbol", None),
    "a blank symbol": put("symbol", " "),
    "a long symbol": put("symbol", "X" * 200),
    "no time": put("time", None),
    "a time out of range": put("time", -400 * 365 * DAY),
    "a time past the year 9999": put("time", 20_000 * 365 * DAY),
    "an infinite price": put("price", np.inf),
}
WRITTEN = {
    "one group": {},
    "odd groups": {"row_group_size": 333},
    "no dictionary": {"row_group_size": 1400, "use_dictionary": False},
    "deltas": {"use_dictionary": False, "column_encoding": {"symbol": "DELTA_BYTE_ARRAY"}},
}


@pytest.mark.parametrize(
    ("change", "written"),
    [(change, "odd groups") for change in READ | REFUSED]
    + [("as it is", written) for written in WRITTEN if written != "odd groups"],
)
def test_typed_columns_are_read_as_by_the_general_way(tmp_path, monkeypatch, change, written):
    frame = (READ | REFUSED)[change](untidy(len(change)))
    write_table(frame.to_arrow(), path := tmp_path / "X.parquet", **WRITTEN[written])
    quick = outcome(path), outcome(path, timezone="America/New_York")
    assert isinstance(quick[0], str) == (change in REFUSED)
    monkeypatch.setattr(parquet, "_is_codable", lambda *_: False)
    monkeypatch.setattr(times, "_read_plain", lambda _: None)
    monkeypatch.setattr(checks, "_is_quiet", lambda _: False)
    assert quick == (outcome(path), outcome(path, timezone="America/New_York"))


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string(), pa.string_view()], ids=str)
def test_parquet_gives_the_prices_and_hash_of_its_csv(tmp_path, kind):
    frame = untidy(0)
    frame.write_csv(tmp_path / "X.csv")
    table = frame.to_arrow()
    table = table.set_column(1, "symbol", table["symbol"].cast(kind))
    write_table(table, tmp_path / "X.parquet", row_group_size=1111)
    typed, text = (read_tape([tmp_path / name], Hints()) for name in ("X.parquet", "X.csv"))
    assert list(typed.series) == list(text.series)
    assert sorted(typed.series) == ["A", "B", "C", "Ä"]
    assert typed.sha256 == text.sha256


def test_a_damaged_row_group_is_refused(tmp_path):
    write_table(untidy(0).to_arrow(), path := tmp_path / "X.parquet", row_group_size=1000)
    content, start = (
        bytearray(path.read_bytes()),
        read_metadata(path).row_group(4).column(2).data_page_offset,
    )
    content[start : start + 20] = bytes(20)
    path.write_bytes(content)
    assert "X.parquet cannot be read" in outcome(path)


def test_a_symbol_that_is_not_utf8_is_refused(tmp_path):
    table = put("symbol", "QQQQ")(untidy(0)).to_arrow()
    write_table(table, path := tmp_path / "X.parquet", compression="none", write_statistics=False)
    path.write_bytes(path.read_bytes().replace(b"QQQQ", b"Q\xc3QQ"))
    assert "X.parquet cannot be read" in outcome(path)


def test_the_hashes_are_of_every_price_and_every_byte(tmp_path):
    rows = np.arange(ROWS)
    frame = pl.DataFrame({"time": START + rows * 1001, "symbol": "X", "price": 50 + rows / 1000})
    frame.write_parquet(path := tmp_path / "X.parquet")
    tape = read_tape([path], Hints())
    packed = (
        struct.pack(f"<{ROWS}{code}", *frame[name])
        for name, code in (("time", "q"), ("price", "d"))
    )
    both = b"".join(hashlib.sha256(column).digest() for column in packed)
    assert tape.sha256 == hashlib.sha256(b"X\0" + both).hexdigest()
    assert tape.sources == [("X.parquet", hashlib.sha256(path.read_bytes()).hexdigest())]


@pytest.mark.parametrize("zone", [None, "America/Sao_Paulo", "Asia/Tokyo"])
@pytest.mark.parametrize(
    "last",
    ["2018-12-03", "2018-02-30", "0018-12-03", "18-12-03", "2018-12-3", "13/12/2018", "", "Total"],
)
def test_iso_dates_are_read_as_by_the_general_way(tmp_path, monkeypatch, zone, last):
    """Sao Paulo had no midnight on 4 November 2018."""
    days = [*np.arange("2015-01-01", "2018-12-01", dtype="datetime64[D]").astype(str), last]
    rows = (f"{day},{100 + i % 9}" for i, day in enumerate(days))
    (path := tmp_path / "A.csv").write_text("\n".join(["date,close", *rows]))
    assert times._read_iso(pl.Series(days[:-1])) is not None
    quick = outcome(path, timezone=zone)
    monkeypatch.setattr(times, "_read_iso", lambda cells: None)
    assert quick == outcome(path, timezone=zone)
