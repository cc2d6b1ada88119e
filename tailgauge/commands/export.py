"""`tailgauge export`: writes a live monitor's history as a file that `evaluate` reads."""

import http.client
import shutil
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import urlencode

import polars as pl

from forecasters.portfolio import LABELS
from streams.address import Address
from streams.core.times import AFTER_ALL, BEFORE_ALL, format_time
from streams.errors import StoreError, TailgaugeError
from streams.files.reading import name_some
from streams.hosts.embedded.store import FILE_NAME, Store
from streams.hosts.history import (
    COLUMNS,
    MONEY,
    SCHEMA,
    HistoryFilter,
    for_csv,
    from_csv,
    stored_tables,
)
from streams.hosts.spreadsheets import MOST_SHEET_ROWS, write_workbook
from tailgauge.commands.terminal import say, start_logging, warn
from tailgauge.connections import address_of, cluster_of
from tailgauge.settings import Settings

SUFFIXES = (".csv", ".parquet", ".xlsx")
HTTP_TIMEOUT_SECONDS = 300


def run(
    settings: Settings, url: str | None, state: Path | None, chosen: HistoryFilter, out: Path
) -> None:
    start_logging()
    if out.suffix.lower() not in SUFFIXES:
        raise TailgaugeError(f"--out must end in .csv, .parquet or .xlsx, and {out.name} does not.")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        # Beside the file, which then appears whole or not at all.
        with TemporaryDirectory(dir=out.parent, prefix=".export-") as name:
            scratch = Path(name)
            if url:
                history = _download(address_of(settings, url, "read"), chosen, scratch)
            else:
                tables = _from_folder(state, chosen) if state else _from_kafka(settings, chosen)
                history = _spool(tables, scratch)
            lines, cautions = _write(history, chosen, scratch / out.name)
            (scratch / out.name).replace(out)
    except (OSError, pl.exceptions.PolarsError) as error:
        cause = getattr(error, "strerror", None) or error
        raise TailgaugeError(f"Cannot write {out}: {cause}. Choose another --out.") from None
    say([f"Wrote {lines} to {out}."])
    warn(cautions)


def _download(address: Address, chosen: HistoryFilter, scratch: Path) -> pl.LazyFrame:
    bounds = (("from", chosen.first), ("to", chosen.last))
    period = [(key, format_time(x)) for key, x in bounds if BEFORE_ALL < x < AFTER_ALL]
    asked = [("format", "csv"), *(("symbol", symbol) for symbol in chosen.symbols), *period]
    path, file = f"/v1/history?{urlencode(asked)}", scratch / "download"
    with (
        file.open("wb") as copy,
        address.request("GET", path, None, {}, HTTP_TIMEOUT_SECONDS) as response,
    ):
        if response.status != http.client.OK or "csv" not in response.getheader("Content-Type", ""):
            raise TailgaugeError(address.refusal(response.status, response.read(2000)))
        shutil.copyfileobj(response, copy)
    history = from_csv(pl.scan_csv(file, schema={**SCHEMA, "time": pl.String}, glob=False))
    time = pl.col("time").str
    are_dates = history.head(1).select(time.len_bytes().le(10).all()).collect().item()
    return history.with_columns(
        time.to_date() if are_dates else time.to_datetime(time_unit="us", time_zone="UTC")
    )


def _from_folder(state: Path, chosen: HistoryFilter) -> Iterator[pl.DataFrame]:
    if not (state / FILE_NAME).is_file():
        raise TailgaugeError(
            f"{state} has no {FILE_NAME}. Give the folder that `serve` had as --state."
        )
    try:
        store = Store(state)
    except StoreError as error:
        raise TailgaugeError(f"{error} While the monitor runs, export with --url.") from None
    with closing(store):
        if unapplied := len(store.journal()):
            warn([
                f"The monitor did not stop cleanly, so bars that its last {unapplied:,} messages "
                "closed may be missing. Start it, and export again."
            ])  # fmt: skip
        yield from stored_tables(store.records, 0, chosen)


def _from_kafka(settings: Settings, chosen: HistoryFilter) -> Iterator[pl.DataFrame]:
    from streams.hosts.kafka.state.offline import each_partition

    for records in each_partition(cluster_of(settings)):
        yield from stored_tables(records, records.partition, chosen)


def _spool(tables: Iterable[pl.DataFrame], scratch: Path) -> pl.LazyFrame:
    """Each symbol's rows wait in a file, so that memory stays flat and they can be put in order."""
    files: dict[str, Path] = {}
    for symbol, group in groupby(
        (x for x in tables if x.height), key=lambda table: table["symbol"][0]
    ):
        table, file = pl.concat(group), scratch / f"{len(files)}.arrow"
        table.write_ipc(file)
        files[symbol] = file
    return (
        pl.scan_ipc([files[key] for key in sorted(files)], glob=False)
        if files
        else SCHEMA.to_frame().lazy()
    )


def _write(history: pl.LazyFrame, chosen: HistoryFilter, file: Path) -> tuple[str, list[str]]:
    """Give what was written in words, and cautions."""
    rows, symbols, first, last, restated, suspect, has_money = (
        history.select(
            pl.len(),
            pl.col("symbol").unique().implode(),
            pl.col("time").min().alias("first"),
            pl.col("time").max(),
            pl.col("restated").sum(),
            pl.col("symbol").filter("suspect").unique().sort().implode().alias("suspect"),
            pl.col("model").is_in(LABELS).any(),
        )
        .collect(engine="streaming")
        .row(0)
    )
    if not rows:
        raise TailgaugeError(
            "The history has no scored forecast of those symbols and dates. Check --symbol, --from "
            "and --to. A model has none until its warm-up is over."
        )
    table = history.select(*COLUMNS, *(MONEY if has_money else ()))
    if file.suffix.lower() == ".csv":
        for_csv(table).sink_csv(file)
    elif file.suffix.lower() == ".parquet":
        table.sink_parquet(file)
    elif rows <= MOST_SHEET_ROWS:
        write_workbook({"forecasts": table.collect()}, file)
    else:
        raise TailgaugeError(
            f"There are {rows:,} rows, and a sheet holds {MOST_SHEET_ROWS:,}. Write .csv or "
            ".parquet, or choose fewer with --symbol, --from and --to."
        )
    cautions = [f"The file has no forecast of {x}." for x in chosen.unmatched(set(symbols))]
    if restated:
        cautions.append(
            f"{restated:,} of these forecasts were restated by corrections, and differ from what "
            "was published then. /v1/history marks them, and /v1/audit says who made them."
        )
    if suspect:
        cautions.append(
            f"Some forecasts of {name_some(suspect)} rest on a suspect close. Correct it or accept "
            "it, and export again. /v1/history marks them."
        )
    period = f"{first:%Y-%m-%d} to {last:%Y-%m-%d}"
    return f"{rows:,} forecasts of {len(symbols):,} series, {period},", cautions
