"""A table as a file or frame holds it, before its columns mean anything."""

import json
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxclem.data.reading.cells import Cells, as_text, taken
from jaxclem.data.reading.columns import named_columns, ranked
from jaxclem.data.reading.looks import NO_USER, Look, look_of
from jaxclem.data.reading.options import ReadOptions
from jaxclem.errors import InputError

_RUNS = 10
_RUN = 30
_FEW_FILES = 6
HEAD_ROWS = 60_000
TITLE_ROWS = 100  # searched for the header
NO_ROW = "blank row(s) or repeated header(s)"


@dataclass
class Table:
    source: str
    format: str
    names: list[str]
    columns: Sequence[Any]  # anything that `as_arrow` takes; unused ones are never converted
    rows: np.ndarray | range  # the number that a person would find each row by
    row_word: str = "row"
    faults: dict[int, str] = field(default_factory=dict)  # by position
    one_account: bool = False  # its files are parts of one user's history
    in_file: bool = True
    titles: int = 0  # rows above the header
    index: tuple[str, ...] = ()  # columns that only label a frame's rows
    passed: Counter[str] = field(default_factory=Counter)  # rows that hold no event, by reason
    # Where the columns are derived from the source's own rows: those, and where ours lie in them.
    own: Callable[[], Cells] | None = None
    positions: np.ndarray | None = None
    header: list[str] | None = None  # the names as they were written
    blank_rows: bool = False  # some are written out with their separators, and so are rows
    usual_user: str | None = None  # the column that the format has for users
    is_previous: bool = False  # its rows were labelled by an earlier run

    def named(self, name: str, flag: str) -> pa.Array:
        if name not in self.names:
            listed = ", ".join(repr(other[:40]) for other in self.names[:20])
            raise InputError(f"{self.source}: no column {name!r} among {listed}. See {flag}.")
        return as_arrow(self.columns[self.names.index(name)])

    def cells(self) -> Cells:
        if self.own:
            own = self.own()
            return own if self.positions is None else own._replace(positions=self.positions)
        columns = [c if isinstance(c, pa.ChunkedArray) else as_arrow(c) for c in self.columns]
        return Cells(pa.Table.from_arrays(columns, self.header or self.names), untyped=True)

    def keep(self, rows: np.ndarray) -> "Table":
        """Return some rows, given in rising order. Any `own` rows stay whole."""
        place = dict(zip(rows.tolist(), range(len(rows)), strict=True)) if self.faults else {}
        return replace(
            self,
            columns=[taken(as_arrow(self.columns[at]), rows) for at in range(len(self.names))],
            rows=np.asarray(self.rows)[rows],
            faults={place[at]: why for at, why in self.faults.items() if at in place},
            positions=rows if self.positions is None else self.positions[rows],
        )

    def sample(self, at: int) -> list[str]:
        """Runs of cells from all through a column, its first cells first."""
        column = self.columns[at]
        count = len(self.rows)
        firsts = np.linspace(0, count - _RUN, _RUNS).astype(int)
        at_rows = (
            (firsts[:, None] + np.arange(_RUN)).ravel() if count > _RUN * _RUNS else range(count)
        )
        if isinstance(column, list):
            return as_strings([column[row] for row in at_rows]).to_pylist()
        if count <= _RUN * _RUNS:
            return as_strings(column).to_pylist()
        if hasattr(column, "iloc"):
            return as_strings(column.iloc[at_rows]).to_pylist()
        return [
            cell
            for first in firsts
            for cell in as_strings(column[first : first + _RUN]).to_pylist()
        ]


class Heads:
    """Some of the cells of tables with the same names, by which their columns are chosen."""

    def __init__(self, tables: Sequence[Table]) -> None:
        self._tables = [tables[at] for at in spread(len(tables))]
        self.names = tables[0].names
        self.source = tables[0].source
        self.usual_user = tables[0].usual_user
        self.sample = cache(self._sample)
        self.codes = cache(self._codes)

    def _sample(self, at: int) -> list[str]:
        return [cell for table in self._tables for cell in table.sample(at)]

    def _codes(self, at: int) -> np.ndarray:
        """Return a code for each value in the first rows, or -1 where it is missing."""
        columns = (table.columns[at] for table in self._tables)
        rows = HEAD_ROWS // len(self._tables)
        heads = [as_strings(getattr(column, "iloc", column)[:rows]) for column in columns]
        values, codes = encoded_users(pa.concat_arrays(heads))
        return np.where(np.array([value in ("", "-") for value in values], bool)[codes], -1, codes)


def spread(count: int) -> list[int]:
    """Return a few positions from all through so many files."""
    return np.unique(np.linspace(0, count - 1, min(count, _FEW_FILES)).astype(int)).tolist()


def as_arrow(column: Any) -> pa.Array:
    """Typed columns keep their type; mixed ones become text."""
    if hasattr(column, "to_arrow"):  # of Polars
        # `to_arrow` would copy text, and an older Polars streams other types wrongly.
        convert = {"Object": type(column).to_list, "String": pa.chunked_array}
        column = convert.get(str(column.dtype), type(column).to_arrow)(column)
    if isinstance(getattr(column, "dtype", None), pd.PeriodDtype):
        column = pd.PeriodIndex(column).to_timestamp()
    if not isinstance(column, pa.Array | pa.ChunkedArray):
        # Arrow would put datetimes with different offsets on one clock.
        mixed = isinstance(column, list) or column.dtype == object
        if mixed and pd.api.types.infer_dtype(column, skipna=False) == "string":
            with suppress(UnicodeError):
                return pa.array(column, pa.large_string())
        column = (
            pa.array(map(as_text, column), pa.large_string())
            if mixed
            else pa.array(column, from_pandas=True)
        )
    if isinstance(column, pa.ChunkedArray):
        if pa.types.is_string(column.type):
            column = column.cast(pa.large_string())
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(column.type, pa.BaseExtensionType):
        column = column.storage
    return column


def as_strings(column: Any) -> pa.Array:
    """Without outer spaces; missing values are empty."""
    column = as_arrow(column)
    if (
        pa.types.is_floating(column.type)
        or pa.types.is_nested(column.type)
        or "binary" in str(column.type)
    ):
        column = as_arrow(column.to_pylist())
    try:
        text = column.cast(pa.large_string())
    except pa.ArrowException:
        text = as_arrow(column.to_pylist())
    return pc.utf8_trim(text.fill_null(""), " \t\r\n\xa0\u202f\ufeff\u200b")


def encoded(column: Any) -> tuple[list[str], np.ndarray]:
    """The distinct values as text, and each row's position among them."""
    column = as_arrow(column)
    if not pa.types.is_dictionary(column.type):
        plain = not (pa.types.is_nested(column.type) or pa.types.is_null(column.type))
        column = pc.dictionary_encode(column if plain else as_strings(column))
    values = as_strings(column.dictionary).to_pylist()
    indices = column.indices.cast(pa.int32())
    if indices.null_count:
        indices = indices.fill_null(len(values))
        values = [*values, ""]
    if "".join(values).isascii() and len(set(values)) == len(values):
        return values, indices.to_numpy()
    # An accent can be stored in two ways, and both are the same text.
    codes = pd.factorize(np.array([unicodedata.normalize("NFC", v) for v in values], object))[0]
    return [values[at] for at in np.unique(codes, return_index=True)[1]], codes[indices.to_numpy()]


def encoded_users(column: Any) -> tuple[list[str], np.ndarray]:
    """Return what `encoded` does, but with words such as NULL as empty names."""
    names, codes = encoded(column)
    return ["" if name in NO_USER else name for name in names], codes


class Header(NamedTuple):
    row: int  # or -1 if the table has none
    width: int
    # Rows that have a time where they should; whether names say so; the roles named; rows alike.
    score: tuple[int, ...]


def position_names(width: int) -> list[str]:
    return [str(at + 1) for at in range(width)]


def find_header(rows: Sequence[Sequence[str]], options: ReadOptions) -> Header | None:
    """The row under which the most rows have a time. None if there are no cells at all."""
    looks = [list(map(look_of, row)) for row in rows]
    filled = [at for at, row in enumerate(rows) if any(row)]

    def under(row: int, width: int, columns: Sequence[int], wanted: set[Look]) -> tuple[int, int]:
        below = [line for line in looks[row + 1 :] if line]
        timed = (sum(len(line) > at and line[at] in wanted for line in below) for at in columns)
        # Only rows of data count, or a title would gain from the header under it.
        alike = (len(line) == width and (not wanted or bool(wanted & {*line})) for line in below)
        return max(timed, default=0), sum(alike)

    if options.of_users:
        naming = [
            at for at in filled if ranked("user", [cell.strip() for cell in rows[at]], options)
        ]
        row = (naming or filled or [-1])[0]
        alike = under(row, len(rows[row]), (), set())[1] if filled else 0
        return (
            Header(row, len(rows[row]), (bool(naming), True, alike, len(rows[row])))
            if filled
            else None
        )
    headers = []
    for at in filled[:TITLE_ROWS]:
        width = len(rows[at])
        cells = [cell.strip() for cell in rows[at]]
        if Look.MOMENT in looks[at]:
            continue
        roles = named_columns(
            cells, replace(options, time=None) if str(options.time).isdecimal() else options
        )
        named = "time" in roles and Look.DATE not in looks[at]
        columns = [group[0] for group in ranked("time", cells, options)] if named else range(width)
        timed, alike = under(at, width, columns, {*Look} - {Look.OTHER} if named else {Look.MOMENT})
        if named or Look.NUMBER not in looks[at] or at != filled[0]:
            headers.append(
                Header(at, width, (timed, named, len(roles) * named, alike, sum(map(bool, cells))))
            )
    if filled and {*looks[filled[0]]} - {Look.OTHER}:
        width = len(rows[filled[0]])
        timed, alike = under(
            -1, width, range(width), {Look.MOMENT} if width > 1 else {*Look} - {Look.OTHER}
        )
        # A title such as "Exported,2021-03-04 10:00" is no first event if a header follows.
        if not any(header.score[0] and header.score[1] for header in headers):
            headers.append(Header(-1, width, (timed, False, 0, alike, width)))
    return max(headers, key=lambda header: header.score, default=None)


def from_rows(
    source: str, format: str, rows: Sequence[Sequence[Any]], header: int, separator: str = ""
) -> Table:
    """Rows of any length under a header. Cells beyond it suggest that the row has shifted."""
    numbers = np.array([at for at in range(header + 1, len(rows)) if rows[at]], int)
    body = [rows[at] for at in numbers.tolist()]
    if header < 0:
        widths = Counter(len(row) for row in body[:200] if any(row))
        names = position_names(max(widths, key=lambda width: (widths[width], -width)))
    else:
        names = [(as_text(cell) or "").strip() for cell in rows[header]]
    width = len(names)
    last = [str(row[-1]) for row in body[:200] if len(row) == len(names)]
    # Free text in the last column may hold the separator: nothing after it can have shifted.
    prose = sum(" " in cell.strip() and look_of(cell) is Look.OTHER for cell in last)
    if separator and width > 2 and 2 * prose >= max(len(last), 1):
        body = [
            [*row[: width - 1], separator.join(row[width - 1 :])] if row[width:] else row
            for row in body
        ]
    columns = [[row[at] if at < len(row) else None for row in body] for at in range(width)]
    faults = {
        at: (
            f"it has {len(row)} fields but the header has {width}; quote text that holds the "
            "separator"
        )
        for at, row in enumerate(body)
        if len(row) > width and any(str(cell).strip() for cell in row[width:])
    }
    if "完整日期" in names:  # weibo-crawler appends the fields of the post that is reposted
        faults = {}
    return Table(
        source,
        format,
        names,
        columns,
        numbers + 1,
        faults=faults,
        titles=max(header, 0),
        passed=Counter({NO_ROW: len(rows) - header - 1 - len(body)}),
    )


def _is_polars(frame: Any) -> bool:
    return type(frame).__module__.startswith("polars") and hasattr(frame, "get_columns")


def collected(events: Any) -> Any:
    """Return a query, a stream or a dict as a frame. A second reading could give other rows."""
    if hasattr(type(events), "collect"):
        events = events.collect()
    if isinstance(events, dict):
        try:
            return pd.DataFrame(events)
        except ValueError as error:
            raise InputError(f"These columns do not make a table: {error}.") from None
    if isinstance(events, pd.DataFrame | pa.Table | pa.RecordBatch) or _is_polars(events):
        return events
    if hasattr(events, "__arrow_c_stream__"):
        return pa.table(events)
    return events.to_arrow() if hasattr(events, "to_arrow") else events


def _with_periods(field: pa.Field, column: Any) -> Any:
    """Arrow stores pandas' periods as their numbers, with the length of each in the metadata."""
    described = field.metadata or {}
    if getattr(field.type, "extension_name", None) == "pandas.period":
        length = field.type.freq
    elif described.get(b"ARROW:extension:name") == b"pandas.period":
        length = json.loads(described[b"ARROW:extension:metadata"])["freq"]
    else:
        return column
    numbers = as_arrow(column).fill_null(pd.NaT.value).to_numpy()
    return pd.Series(pd.PeriodIndex.from_ordinals(numbers, freq=length))


def from_arrow(source: str, format: str, table: pa.Table) -> Table:
    """Return the table of a file whose format has types."""
    rows = np.arange(len(table)) + 1
    derived = from_frame(table)
    return Table(
        source,
        format,
        derived.names,
        derived.columns,
        rows,
        own=partial(Cells, table, has_times=format != "JSON"),
    )


def from_frame(frame: Any) -> Table:
    """A pandas, Polars or Arrow frame, or a dict of columns. The caller's frame is not changed."""
    frame = collected(frame)
    index: tuple[str, ...] = ()
    if isinstance(frame, pd.DataFrame):
        if isinstance(frame.index, pd.DatetimeIndex) or any(frame.index.names):
            levels = [name or "index" for name in frame.index.names]
            levels = [
                "time"
                if n == "index"
                and isinstance(frame.index, pd.DatetimeIndex)
                and "time" not in named_columns(list(map(str, frame.columns)), ReadOptions())
                else n
                for n in levels
            ]
            new = {
                n: frame.index.get_level_values(i) for i, n in enumerate(levels) if n not in frame
            }
            frame = frame.reset_index(drop=True).assign(**new)
            index = tuple(map(str, new))
        names = list(frame.columns)
        columns = [frame.iloc[:, at] for at in range(frame.shape[1])]
    elif isinstance(frame, pa.Table | pa.RecordBatch):
        names, columns = frame.column_names, list(map(_with_periods, frame.schema, frame.columns))
    elif _is_polars(frame):
        names, columns = frame.columns, frame.get_columns()
    else:
        raise InputError(
            f"Events cannot be read from a {type(frame).__name__}. Pass a path or a data frame."
        )
    names = list(map(str, names))
    rows = range(len(frame))
    return Table("events", "data frame", names, columns, rows, in_file=False, index=index)
