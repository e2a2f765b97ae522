"""Telling a file's format from its contents, and reading the binary ones."""

import datetime as dt
import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import PurePosixPath
from typing import Any, NamedTuple
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import python_calamine
from pyarrow import parquet

from jaxclem.data.reading.cells import Cells, as_text
from jaxclem.data.reading.chats import is_chat, read_chat
from jaxclem.data.reading.columns import NoEvents
from jaxclem.data.reading.delimited import Known, read_delimited
from jaxclem.data.reading.documents import is_json, read_json
from jaxclem.data.reading.encodings import as_utf8
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.servers import is_server_log, is_w3c_log, read_server_log, read_w3c_log
from jaxclem.data.reading.sources import MOST_BYTES, Source
from jaxclem.data.reading.table import (
    TITLE_ROWS,
    Table,
    find_header,
    from_arrow,
    from_rows,
)
from jaxclem.errors import InputError

_MOST_ROWS = MOST_BYTES // 16
_NULL_PARTITIONS = ("__HIVE_DEFAULT_PARTITION__", "NULL")


def _arrow(module: str) -> Callable[[io.BytesIO], Any]:
    return lambda file: import_module(f"pyarrow.{module}").read_table(file)


# Each format's signature, and how to read it.
_READ = {
    "Feather": (rb"ARROW1|FEA1", _arrow("feather")),
    "Arrow stream": (rb"\xff{4}.{2}\0\0", lambda file: pa.ipc.open_stream(file).read_all()),
    "ORC": (rb"ORC[\0-\x1f]", _arrow("orc")),
    "Stata": (rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0", pd.read_stata),
    "SAS": (rb"\0{12}\xc2\xea\x81\x60", lambda file: pd.read_sas(file, format="sas7bdat")),
}
# And of those that we cannot read, how to make a table of them.
_NAMED = {
    "an R data file": (
        rb"RD[ABX][23]\n|[ABX]\n\0\0\0[\x02\x03]",
        "In R, load it and call write.csv()",
    ),
    "an SQLite database": (
        rb"SQLite format 3\0",
        'Run: sqlite3 -header -csv FILE "select * from TABLE"',
    ),
    "an XES event log": (
        rb"(\xef\xbb\xbf)?\s*<(\?xml.*<)?log[\s>]",
        "Save pm4py.read_xes(FILE) as CSV",
    ),
    "a web page": (
        rb"(\xef\xbb\xbf)?\s*<(?i:!doctype html|html)",
        "Export it again as JSON or CSV, as most services offer",
    ),
    "XML": (rb"(\xef\xbb\xbf)?\s*<(\?xml|!(?i:doctype))", "Save pandas.read_xml of it as CSV"),
    "an IRC log": (
        rb"([^\n]*\n){0,8}\[?\d\d:\d\d(:\d\d)?\]? +<[^>\n]+> ",
        "Its lines lack dates: write a CSV of user and full time",
    ),
    "the output of git log": (
        rb"commit [0-9a-f]{7,64}\b[^\n]*\n(Merge:|Author:)",
        "Run: (echo user,time; git log --pretty=%ae,%aI) > commits.csv",
    ),
    "an SPSS file": (rb"\$FL[23]", "Save pandas.read_spss(FILE) as CSV"),
    "an HDF5 file": (rb"\x89HDF", "Save pandas.read_hdf(FILE) as CSV"),
    "a Python pickle, which could run code": (
        rb"\x80[\x02-\x05]",
        "If you trust it, load it and save it as Parquet",
    ),
    "a 7z or RAR archive": (rb"7z\xbc\xaf|Rar!\x1a", "Unpack it"),
    "a PDF": (rb"%PDF-", "Export the events from their source as CSV"),
}
_SIGNATURES = re.compile(
    b"|".join(b"(?:%s)" % magic for magic, _ in (*_READ.values(), *_NAMED.values())), re.S
)


def _by_signature(source: Source, start: bytes) -> Table:
    for format, (signature, reader) in _READ.items():
        if re.match(signature, start, re.S):
            try:
                table = reader(io.BytesIO(source.data))
                table = pa.Table.from_pandas(table) if isinstance(table, pd.DataFrame) else table
            except MemoryError:
                raise
            except Exception as error:  # these readers raise all sorts
                raise InputError(
                    f"{source.name} is a damaged {format} file ({error}). Export it again."
                ) from None
            return from_arrow(source.name, format, table)
    format, remedy = next(
        (name, how) for name, (pattern, how) in _NAMED.items() if re.match(pattern, start, re.S)
    )
    if format == "a web page" and re.search(rb"(?i)<table", source.data):
        remedy = "Save pandas.read_html of it as CSV"
    raise NoEvents(f"{source.name} is {format}, and not a table that we can read. {remedy}.")


def read_table(
    source: Source, options: ReadOptions, notes: list[str], known: Known | None = None
) -> Table:
    if source.data.startswith(b"PAR1"):
        return from_arrow(
            source.name, "Parquet", read_parquet(source.name, pa.BufferReader(source.data))
        )
    if source.data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _read_workbook(source, options, notes)
    if _SIGNATURES.match(start := source.data[:2048]):
        return _by_signature(source, start)
    data = as_utf8(source, options, notes)
    if options.every_row and not data.strip():  # a day without events
        return Table(source.name, "empty", [], [], range(0))
    if is_server_log(data):
        return read_server_log(source.name, data)
    if is_w3c_log(data):
        return read_w3c_log(source.name, data)
    if is_chat(data):
        return read_chat(source.name, data)
    if is_json(data):
        return read_json(source.name, data, options, notes)
    return read_delimited(source.name, data, options, {} if known is None else known)


@contextmanager
def _opened_parquet(name: str, file: object) -> Iterator[parquet.ParquetFile]:
    try:
        yield parquet.ParquetFile(
            file, page_checksum_verification=True, coerce_int96_timestamp_unit="us"
        )
    except MemoryError:  # Arrow's own is also an ArrowException
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if re.search("out of memory|bad_alloc|alloc of size|failed to launch", str(error), re.I):
            raise MemoryError(f"{name} does not fit in memory.") from None
        reason = str(error).splitlines()[0][:100] if str(error) else "unreadable"
        raise InputError(f"{name} is damaged or cut short ({reason}). Export it again.") from None


def _completed(name: str, reader: parquet.ParquetFile, table: pa.Table) -> pa.Table:
    """Folders named like `user=ann` add a column, as they do in a partitioned data set."""
    for field in reader.schema:
        if field.physical_type == "INT96" and field.path in table.column_names:
            instants = table[field.path].cast(pa.timestamp("us", "UTC"))  # Spark's carry no zone
            table = table.set_column(table.column_names.index(field.path), field.path, instants)
    for key, _, value in (part.partition("=") for part in PurePosixPath(name).parts[:-1]):
        if value and key not in table.column_names:
            text = None if value in _NULL_PARTITIONS else unquote(value)
            table = table.append_column(key, pa.repeat(pa.scalar(text, pa.string()), len(table)))
    return table


def read_parquet(name: str, file: object) -> pa.Table:
    with _opened_parquet(name, file) as reader:
        if reader.metadata.num_rows > _MOST_ROWS:
            raise InputError(f"{name} has over {_MOST_ROWS:,} rows. Split it into several files.")
        table = reader.read()
        table.validate(full=True)
        return _completed(name, reader, table)


class Footer(NamedTuple):
    schema: pa.Schema
    nulls: set[str]  # the columns that hold nothing else
    rows: int
    size: int  # bytes, unpacked


def parquet_footer(name: str, file: object) -> Footer:
    with _opened_parquet(name, file) as reader:
        meta = reader.metadata
        groups = [meta.row_group(at) for at in range(meta.num_row_groups)]
        schema = _completed(name, reader, reader.schema_arrow.empty_table()).schema
        filled = set(schema.names) - set(reader.schema_arrow.names)
        for group in groups:
            for chunk in map(group.column, range(group.num_columns)):
                path = chunk.path_in_schema
                if path not in schema.names:  # a part of a nested column, whose nulls differ
                    filled.update(name for name in schema.names if path.startswith(f"{name}."))
                elif not chunk.statistics or chunk.statistics.null_count != group.num_rows:
                    filled.add(path)
        nulls = {f.name for f in schema if f.name not in filled or pa.types.is_null(f.type)}
        return Footer(schema, nulls, meta.num_rows, sum(group.total_byte_size for group in groups))


def _sheet_cells(table: Table) -> Cells:
    """A workbook's whole numbers are floats, and its midnights are dates."""

    def typed(column: list[Any]) -> list[Any]:
        has_times = any(type(cell) is dt.datetime for cell in column)

        def of_cell(cell: Any) -> Any:
            if type(cell) is float and cell.is_integer() and abs(cell) < 2**63:
                return int(cell)
            if has_times and type(cell) is dt.date:
                return dt.datetime.combine(cell, dt.time())
            return None if cell == "" else cell

        return list(map(of_cell, column))

    return Cells.of_values(table.names, list(map(typed, table.columns)))


def _read_workbook(source: Source, options: ReadOptions, notes: list[str]) -> Table:
    try:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(source.data))
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in book.sheet_names
            if options.sheet in (None, name)
        }
    except (python_calamine.CalamineError, OSError, ValueError) as error:
        raise InputError(
            f"{source.name} is not a readable workbook ({error}). Save it again."
        ) from None
    if not any(sheets.values()):
        listed = ", ".join(book.sheet_names)
        raise NoEvents(f"{source.name}: nothing to read. Its sheets are {listed}; see --sheet.")
    headers = {
        name: header
        for name, rows in sheets.items()
        if (
            header := find_header(
                [[as_text(c) or "" for c in row] for row in rows[: 2 * TITLE_ROWS]], options
            )
        )
    }
    best = max(
        ((header.score[0] > 0, header.score[1]) for header in headers.values()), default=None
    )
    usable = [
        name
        for name, header in headers.items()
        if (header.score[0] > 0, header.score[1]) == best and any(best)
    ]
    if len(usable) > 1:
        raise InputError(
            f"{source.name}: sheets {', '.join(usable)} all hold events. Choose one with --sheet."
        )
    name = usable[0] if usable else next(name for name, rows in sheets.items() if rows)
    if len(book.sheet_names) > 1:
        notes.append(f"sheet {name!r} read")
    rows = [row if any(cell != "" for cell in row) else [] for row in sheets[name]]
    table = from_rows(source.name, "workbook", rows, headers[name].row if name in headers else 0)
    return replace(table, own=partial(_sheet_cells, table))
