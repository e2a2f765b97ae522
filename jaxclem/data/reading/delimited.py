"""Tables with any separator. The layout is the one under which the most rows make sense."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from jaxclem.data.reading.columns import NoEvents, named_columns
from jaxclem.data.reading.looks import Look, usual_look
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.table import (
    TITLE_ROWS,
    Header,
    Table,
    find_header,
    from_rows,
    position_names,
)
from jaxclem.errors import InputError

_SEPARATORS = ",\t;| "
_NO_SEPARATOR = "\x1f"
_RULER = re.compile(rb"^[-=]{3}[-=+|\t ]*(?=\r?$)", re.M)
_MOMENT_IN_WORDS = re.compile(rb"\d{1,4}[-/.]\d\d?[-/.]\d{1,4} +\d\d?:\d\d[\d:.]*( [AP]M)?")
_SAMPLE = 1 << 18
_LARGE = 1 << 20


class Layout(NamedTuple):
    separator: str
    header: int  # its row, or -1 if there is none
    names: list[str]
    written: list[str]  # those names with their spaces
    simple: bool  # each row down to the header is one line
    timed: bool  # some rows have a time


# By first line: the layouts of earlier files whose header it was.
Known = dict[bytes, Layout]


def _records(
    text: str, separator: str, quotes: bool = True, strict: bool = False, spaced: bool = True
) -> Iterator[list[str]]:
    quoting: Any = csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE
    stream = io.StringIO(text, newline="")
    return csv.reader(
        stream, delimiter=separator, skipinitialspace=spaced, strict=strict, quoting=quoting
    )


def _merit(reading: tuple[Header, bool, bool, str, list[list[str]]]) -> tuple[Any, ...]:
    """Names with spaces in them are commoner than cells between spaces."""
    header, not_space, quotes, *_ = reading
    timed, named, *rest = header.score
    return timed, timed > 0 and not_space and header.width > 1, named, not_space, rest, quotes


def _layout(name: str, sample: str, options: ReadOptions) -> Layout:
    readings: list[tuple[Header, bool, bool, str, list[list[str]]]] = []
    for separator in (_NO_SEPARATOR, *(s for s in _SEPARATORS if s in sample)):
        for quotes in (True, False)[: 1 + ('"' in sample)]:
            rows = list(itertools.islice(_records(sample, separator, quotes), 2 * TITLE_ROWS))
            if header := find_header(rows, options):
                readings.append((header, separator != " ", quotes, separator, rows))
    if not readings:
        raise NoEvents(f"{name} is empty. Give a file with a time column.")
    header, _, _, separator, rows = max(readings, key=_merit)
    names = (
        position_names(header.width) if header.row < 0 else [c.strip() for c in rows[header.row]]
    )
    simple = not any(re.search("[\r\n]", cell) for row in rows[: header.row + 1] for cell in row)
    written = next(
        itertools.islice(_records(sample, separator, spaced=False), max(header.row, 0), None)
    )
    spaced = all(name.startswith(" ") for name in written[1:])  # which is a style of separator
    if spaced or [name.strip() for name in written] != names:
        written = names
    return Layout(separator, header.row, names, written, simple, header.score[0] > 0)


def _regular_columns(data: bytes, layout: Layout, quotes: bool) -> list[pa.Array] | None:
    """The fast way, for a file whose rows all match the header."""
    if layout.separator == " " or not layout.simple:
        return None
    names = position_names(len(layout.names))
    size = {"block_size": 1 << 24} if len(data) > _LARGE else {"use_threads": False}
    try:
        return arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(column_names=names, skip_rows=layout.header + 1, **size),
            arrow_csv.ParseOptions(
                delimiter=layout.separator, quote_char=quotes and '"', newlines_in_values=quotes,
                ignore_empty_lines=False,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        ).columns  # fmt: skip
    except pa.ArrowInvalid:
        return None


def _is_well_quoted(data: bytes, separator: str) -> bool:
    """Each quotation mark opens a cell, closes one, or is doubled. Arrow does not check."""
    characters = np.frombuffer(data, np.uint8)
    marks = np.flatnonzero(characters == ord('"'))
    beside = np.concatenate([marks[::2] - 1, marks[1::2] + 1])
    beside = beside[(beside >= 0) & (beside < len(data))]
    return not len(marks) % 2 and bool(
        np.isin(characters[beside], list(f'"\r\n{separator}'.encode())).all()
    )


def _table(name: str, data: bytes, layout: Layout, quotes: bool) -> Table:
    separator, header, names, *_ = layout
    shown = {"\t": "TSV", ",": "CSV", _NO_SEPARATOR: "CSV"}.get(
        separator, f"CSV with {separator!r}"
    )
    fast = not quotes or _is_well_quoted(data, separator)
    # Arrow reads an empty line as it does a row of empty cells.
    blank_rows = b"\n" + separator.encode() in data and re.search(
        rb"\n%s+\r?(\n|$)" % re.escape(separator.encode()), data
    )
    if fast and not blank_rows and (columns := _regular_columns(data, layout, quotes)) is not None:
        return Table(
            name,
            shown,
            names,
            columns,
            np.arange(len(columns[0])) + header + 2,
            titles=max(header, 0),
            header=layout.written,
        )
    rows = list[list[str]]()
    text = data.decode()
    if quotes and not fast:  # spaces after a closing mark are harmless, but would stop the reader
        text = re.sub(rf'(?<!")" +(?=[{re.escape(separator)}\r\n]|$)', '"', text)
    try:
        spaced = separator == " " or (not fast and f'{separator} "' in text)
        rows.extend(_records(text, separator, quotes, strict=True, spaced=spaced))
    except csv.Error as error:
        raise InputError(
            f"{name}, row {len(rows) + 1}: a quotation mark is misplaced or never closed "
            f"({error}). Mend that row, or pass --no-quotes if they are plain characters."
        ) from None
    table = from_rows(name, shown, rows, header, separator)
    written = layout.written if table.names == names else None
    return replace(table, header=written, blank_rows=bool(blank_rows))


def _unquoted(name: str, data: bytes, layout: Layout, options: ReadOptions) -> Table | None:
    """The reading in which quotation marks are plain characters, if every row bears it out."""
    if (columns := _regular_columns(data, layout, False)) is None:
        return None
    roles = named_columns(layout.names, options)
    if any(pc.any(pc.match_substring(columns[at], '"')).as_py() for at in roles.values()):
        return None
    timed = [roles["time"]] if "time" in roles else range(len(columns))
    if all(usual_look(columns[at][:TITLE_ROWS].to_pylist()) is Look.OTHER for at in timed):
        return None
    return _table(name, data, layout, False)


def _tidied(data: bytes) -> bytes:
    """Columns that were lined up for the eye, with one separator between them. Lines stay put."""
    lines = [line for line in data[:_SAMPLE].splitlines()[:TITLE_ROWS] if line.strip()]
    if any(_RULER.fullmatch(line) for line in lines[:3]):
        data = _RULER.sub(b"", data, count=2)
    if data.startswith(b"```"):  # the fence around a pasted block
        data = re.sub(rb"(?m)^```\w*", b"", data)
    cells = {len(re.split(rb"\t+", line.strip())) for line in lines}
    if len(cells) == 1 and any(b"\t\t" in line.strip() for line in lines):
        return re.sub(rb"\t+", b"\t", data)
    return data


def _loggers_table(name: str, data: bytes, options: ReadOptions) -> Table | None:
    """Cells between spaces, with no header but perhaps the device's name on the first line."""
    title = re.match(rb"[\w-]+[ \t]*(\r\n?|\n)", data)
    body = data[title.end() if title else 0 :]
    if b'"' in body or not _MOMENT_IN_WORDS.search(body[:200]):
        return None
    body = _MOMENT_IN_WORDS.sub(rb'"\g<0>"', body)
    layout = _layout(name, body[:_SAMPLE].decode(errors="ignore"), options)
    if layout.header >= 0 or len(layout.names) < 2:
        return None
    table = _table(name, body, layout, True)
    return replace(table, rows=np.asarray(table.rows) + bool(title), titles=int(bool(title)))


def read_delimited(name: str, data: bytes, options: ReadOptions, known: Known) -> Table:
    data = _tidied(data)
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 26))
    first_line = data[: data.find(b"\n", 0, _SAMPLE) + 1]
    layout = known.get(first_line) or _layout(name, data[:_SAMPLE].decode(errors="ignore"), options)
    if (len(layout.names) == 1 or not layout.timed) and (
        logged := _loggers_table(name, data, options)
    ):
        return logged
    if first_line and layout.header == 0 and layout.simple:
        known[first_line] = layout
    if options.quotes is not None or b'"' not in data:
        return _table(name, data, layout, bool(options.quotes))
    try:
        quoted = _table(name, data, layout, True)
    except InputError:
        if plain := _unquoted(name, data, layout, options):
            return plain
        if not layout.timed:
            raise NoEvents(
                f"{name} has no time column. Give a table, or name it with --time."
            ) from None
        raise
    lines = data.count(b"\n") + (not data.endswith(b"\n")) - layout.header - 1
    if len(quoted.rows) < lines and (plain := _unquoted(name, data, layout, options)):
        time = named_columns(layout.names, options).get("time", 0)
        if all(usual_look([cell]) is not Look.OTHER for cell in plain.columns[time].to_pylist()):
            raise InputError(
                f"{name} has {len(quoted.rows):,} rows if quotation marks enclose cells, and "
                f"{len(plain.rows):,} if they are plain characters. Pass --quotes or --no-quotes."
            )
    return quoted
