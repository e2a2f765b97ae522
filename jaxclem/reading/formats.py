"""Telling a file's format from its contents, and reading the binary ones."""

import io
import re
from pathlib import PurePosixPath
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import python_calamine
from pyarrow import parquet

from jaxclem.errors import InputError
from jaxclem.reading.delimited import as_utf8, read_delimited
from jaxclem.reading.documents import is_json, read_json
from jaxclem.reading.options import ReadOptions
from jaxclem.reading.sources import MOST_BYTES, Source
from jaxclem.reading.table import TITLE_ROWS, Table, as_text, from_rows, header_position

_MOST_ROWS = MOST_BYTES // 16


def read_table(source: Source, options: ReadOptions, notes: list[str]) -> Table:
    if source.data.startswith(b"PAR1"):
        return read_parquet(source.name, pa.BufferReader(source.data))
    if source.data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _read_workbook(source, options, notes)
    data = as_utf8(source, options, notes)
    if is_json(data):
        return read_json(source.name, data, options, notes)
    return read_delimited(source.name, data, options)


def read_parquet(name: str, file: object) -> Table:
    """Folders named like `user=ann` add a column, as they do in a partitioned data set."""
    try:
        reader = parquet.ParquetFile(file, page_checksum_verification=True)
        if reader.metadata.num_rows > _MOST_ROWS:
            raise InputError(f"{name} has over {_MOST_ROWS:,} rows. Split it into several files.")
        table = reader.read()
        table.validate(full=True)
        names, columns = list(table.column_names), list(table.columns)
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
            columns.append(pa.repeat(unquote(value), len(table)))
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
        raise InputError(f"{source.name}: nothing to read. Its sheets are {listed}; see --sheet.")
    headers = {
        name: header_position(
            [[as_text(c) or "" for c in row] for row in rows[:TITLE_ROWS]], options
        )
        for name, rows in sheets.items()
    }
    usable = [name for name, header in headers.items() if header is not None]
    if len(usable) > 1:
        raise InputError(
            f"{source.name}: sheets {', '.join(usable)} all hold events. Choose one with --sheet."
        )
    name = usable[0] if usable else next(name for name, rows in sheets.items() if rows)
    if len(book.sheet_names) > 1:
        notes.append(f"sheet {name!r} read")
    return from_rows(source.name, "workbook", sheets[name], headers[name] or 0)
