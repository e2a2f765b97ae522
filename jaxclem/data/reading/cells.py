"""The input's own cells, to be given back beside their labels."""

from contextlib import suppress
from typing import IO, TYPE_CHECKING

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from jaxclem.data.reading.table import as_strings

if TYPE_CHECKING:
    from jaxclem.data.reading.read import Reading

_NUMBER = r"^[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?$"


def is_text(column: pa.Array | pa.ChunkedArray) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def _typed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Text as numbers, unless that would lose something, such as an id's leading zeros."""
    if not is_text(column):
        return column
    cells = pc.if_else(pc.equal(column, ""), None, column)
    with suppress(pa.ArrowInvalid):
        numbers = cells.cast(pa.float64())
        if not pc.any(pc.match_substring_regex(cells, r"^[+-]?0\d|^\+|^-?\d{16}|[a-z]{3}")).as_py():
            return (
                numbers
                if pc.any(pc.match_substring_regex(cells, "[.eE]")).as_py()
                else cells.cast(pa.int64())
            )
    return cells


def typed_frame(reading: "Reading") -> pd.DataFrame:
    """A file's rows as a frame, with numbers as numbers and its times as times."""
    cells = reading.cells
    log = reading.log
    assert cells is not None
    frame = pa.Table.from_arrays(list(map(_typed, cells.columns)), cells.column_names).to_pandas()
    if log.clock and log.offset is None and len(log.time) == len(frame):
        at = cells.column_names.index(reading.time_column) if reading.time_column else None
        if at is not None and not pd.api.types.is_numeric_dtype(frame.iloc[:, at]):
            frame.isetitem(at, log.clock.stamps(log.time))
    return frame


def _inert(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """With an apostrophe before text that a spreadsheet would run as a formula."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if (
        pa.types.is_nested(column.type)
        or "binary" in str(column.type)
        or "view" in str(column.type)
    ):
        column = pa.chunked_array([as_strings(column)])
    if (
        not is_text(column)
        or not pc.any(risky := pc.match_substring_regex(column, r"^[=+\-@\t\r]")).as_py()
    ):
        return column
    risky = pc.and_(risky, pc.invert(pc.match_substring_regex(column, _NUMBER)))
    return pc.if_else(risky, pc.utf8_replace_slice(column, 0, 0, "'"), column)


def write_cells(table: pa.Table, file: IO[bytes], marked: bool = False) -> None:
    """As CSV. If `marked`, text that is not ASCII gets the mark that spreadsheets need."""
    header = _inert(pa.chunked_array([table.column_names]))
    columns = list(map(_inert, table.columns))
    texts = [header, *filter(is_text, columns)]
    if marked and not all(
        pc.all(pc.string_is_ascii(column), min_count=0).as_py() for column in texts
    ):
        file.write(b"\xef\xbb\xbf")
    for part in ([header[at : at + 1] for at in range(len(header))], columns):
        special = (
            pc.match_substring_regex(column, '[",\r\n]') for column in part if is_text(column)
        )
        quoting = "needed" if any(pc.any(column).as_py() for column in special) else "none"
        rows = pa.Table.from_arrays(part, [str(at) for at in range(len(part))])
        csv.write_csv(rows, file, csv.WriteOptions(include_header=False, quoting_style=quoting))
