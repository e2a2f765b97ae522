"""Writing rows as CSV or Parquet."""

from contextlib import suppress
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, parquet

from jaxclem.data.reading.cells import as_texts, is_text
from jaxclem.data.reading.options import UNITS
from jaxclem.errors import warn
from jaxclem.files import FORMULA, NO_FORMULA, written_atomically
from jaxclem.wording import counted

PARQUET_ENDINGS = (".parquet", ".pq")


def _writable(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return the column in a type that CSV can spell. Nested cells become JSON."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _writable(column.cast(kind.value_type))
    if pa.types.is_float16(kind):
        return column.cast(pa.float32())
    if pa.types.is_timestamp(kind):
        with suppress(pa.ArrowInvalid):  # unless there are fractions of a second
            return column.cast(pa.timestamp("s", kind.tz))
    if pa.types.is_duration(kind):  # a bare number would not say what it counts
        seconds = pc.divide(
            column.cast(pa.int64()).cast(pa.float64(), safe=False), 1e9 / UNITS[kind.unit]
        )
        return pc.binary_join_element_wise(seconds.cast(pa.string()), "s", "")
    if pa.types.is_map(kind):
        return pa.chunked_array(
            [as_texts([v if v is None else dict(v) for v in column.to_pylist()])]
        )
    unusual = isinstance(kind, pa.BaseExtensionType) or "binary" in str(kind) or "view" in str(kind)
    if unusual or pa.types.is_nested(kind):
        return pa.chunked_array([as_texts(column.to_pylist())])
    return column


def _guarded(column: pa.ChunkedArray) -> tuple[pa.ChunkedArray, int]:
    """Return it with an apostrophe before each formula, and how many those are."""
    if (
        not is_text(column)
        or not pc.any(risky := pc.match_substring_regex(column, FORMULA)).as_py()
    ):
        return column, 0
    risky = pc.and_not(risky, pc.match_substring_regex(column, NO_FORMULA))
    return pc.if_else(risky, pc.utf8_replace_slice(column, 0, 0, "'"), column), pc.sum(
        risky
    ).as_py()


def write_cells(
    table: pa.Table, file: IO[bytes], marked: bool = False, verbatim: bool = False
) -> None:
    """Write CSV. If `marked`, text that is not ASCII gets the mark that spreadsheets need."""
    columns = [pa.chunked_array([table.column_names]), *map(_writable, table.columns)]
    if not verbatim:
        columns, counts = map(list, zip(*map(_guarded, columns), strict=True))
        if changed := sum(counts):
            warn(
                f"{counted(changed, 'cell')} that a spreadsheet would run as a formula got an "
                "apostrophe in front. To leave them as they are, pass --verbatim."
            )
    header, *body = columns
    texts = filter(is_text, columns)
    if marked and not all(pc.all(pc.string_is_ascii(own), min_count=0).as_py() for own in texts):
        file.write(b"\xef\xbb\xbf")
    for part in ([header[at : at + 1] for at in range(len(header))], body):
        special = (pc.match_substring_regex(own, '[",\r\n]') for own in part if is_text(own))
        quoting = "needed" if any(pc.any(own).as_py() for own in special) else "none"
        rows = pa.Table.from_arrays(part, [str(at) for at in range(len(part))])
        csv.write_csv(rows, file, csv.WriteOptions(include_header=False, quoting_style=quoting))


def write_table(table: pa.Table, path: Path, verbatim: bool = False) -> None:
    """Write Parquet or CSV, by the path's ending."""
    with written_atomically(path) as file:
        if path.suffix.lower() in PARQUET_ENDINGS:
            parquet.write_table(table, file)
        else:
            write_cells(table, file, marked=True, verbatim=verbatim)
