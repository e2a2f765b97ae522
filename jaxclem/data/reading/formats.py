"""Telling a file's format from its contents, and reading the binary ones."""

import io
import re
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import python_calamine
from pyarrow import parquet

from jaxclem.data.reading.chats import is_chat, read_chat
from jaxclem.data.reading.columns import NoEvents
from jaxclem.data.reading.delimited import Known, read_delimited
from jaxclem.data.reading.documents import is_json, read_json
from jaxclem.data.reading.encodings import as_utf8
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.servers import is_server_log, read_server_log
from jaxclem.data.reading.sources import MOST_BYTES, Source
from jaxclem.data.reading.table import (
    TITLE_ROWS,
    Table,
    as_text,
    find_header,
    from_frame,
    from_rows,
)
from jaxclem.errors import InputError

_MOST_ROWS = MOST_BYTES // 16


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
    "XML or HTML": (
        rb"(\xef\xbb\xbf)?\s*<(\?xml|!(?i:doctype)|html)",
        "Save pandas.read_xml or read_html of it as CSV",
    ),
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
                table = from_frame(reader(io.BytesIO(source.data)))
            except MemoryError:
                raise
            except Exception as error:  # these readers raise all sorts
                raise InputError(
                    f"{source.name} is a damaged {format} file ({error}). Export it again."
                ) from None
            return replace(
                table,
                source=source.name,
                format=format,
                rows=np.asarray(table.rows) + 1,
                in_file=True,
            )
    format, remedy = next(
        (name, how) for name, (pattern, how) in _NAMED.items() if re.match(pattern, start, re.S)
    )
    raise NoEvents(f"{source.name} is {format}, and not a table that we can read. {remedy}.")


def read_table(
    source: Source, options: ReadOptions, notes: list[str], known: Known | None = None
) -> Table:
    if source.data.startswith(b"PAR1"):
        return read_parquet(source.name, pa.BufferReader(source.data))
    if source.data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _read_workbook(source, options, notes)
    if _SIGNATURES.match(start := source.data[:2048]):
        return _by_signature(source, start)
    data = as_utf8(source, options, notes)
    if is_server_log(data):
        return read_server_log(source.name, data)
    if is_chat(data):
        return read_chat(source.name, data)
    if is_json(data):
        return read_json(source.name, data, options, notes)
    return read_delimited(source.name, data, options, {} if known is None else known)


def read_parquet(name: str, file: object) -> Table:
    """Folders named like `user=ann` add a column, as they do in a partitioned data set."""
    try:
        reader = parquet.ParquetFile(
            file, page_checksum_verification=True, coerce_int96_timestamp_unit="us"
        )
        if reader.metadata.num_rows > _MOST_ROWS:
            raise InputError(f"{name} has over {_MOST_ROWS:,} rows. Split it into several files.")
        table = reader.read()
        table.validate(full=True)
        names = list(table.column_names)
        columns = list(table.columns)
        for field in (field for field in reader.schema if field.physical_type == "INT96"):
            if field.path in names:  # Spark's times are instants, but carry no zone
                at = names.index(field.path)
                columns[at] = columns[at].cast(pa.timestamp("us", "UTC"))
    except MemoryError:  # Arrow's own is also an ArrowException
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if re.search("out of memory|bad_alloc|alloc of size|failed to launch", str(error), re.I):
            raise MemoryError(f"{name} does not fit in memory.") from None
        reason = str(error).splitlines()[0][:100] if str(error) else "unreadable"
        raise InputError(f"{name} is damaged or cut short ({reason}). Export it again.") from None
    for key, _, value in (part.partition("=") for part in PurePosixPath(name).parts[:-1]):
        if value and key not in names:
            names.append(key)
            columns.append(
                pa.repeat(
                    "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value), len(table)
                )
            )
    return Table(name, "Parquet", names, columns, np.arange(len(table)) + 1)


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
    return from_rows(
        source.name, "workbook", sheets[name], headers[name].row if name in headers else 0
    )
