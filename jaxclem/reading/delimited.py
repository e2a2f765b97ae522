"""Text: its encoding, and tables with any separator."""

import codecs
import csv
import io
import itertools
import re

import charset_normalizer
import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from jaxclem.errors import InputError
from jaxclem.reading.columns import header_score
from jaxclem.reading.options import ReadOptions
from jaxclem.reading.sources import Source
from jaxclem.reading.table import TITLE_ROWS, Table, from_rows, header_position

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SEPARATORS, _NO_SEPARATOR = ",\t;| ", "\x1f"
_CODE_PAGES = "cp1251 gb18030 cp932 big5 cp949 cp1252 cp1250 cp1253 cp1254 cp1255 cp1256".split()
_SAMPLE = 1 << 18


def _guess_encoding(data: bytes) -> tuple[str, bool]:
    """The encoding, and whether that is certain."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding, True
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) // 8:
        return "utf-16-le" if odd > even else "utf-16-be", True
    try:
        data.isascii() or data.decode()
        return "utf-8", True
    except UnicodeDecodeError as error:
        sample = data[data.rfind(b"\n", 0, error.start) + 1 :][:_SAMPLE]
    readable = data[:_SAMPLE].decode(errors="replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", readable)) > 2 * readable.count("\ufffd"):
        return "utf-8", True  # with some bytes damaged, which no other encoding would mend
    if any(name.encode("gb18030") in data[:_SAMPLE] for name in ("完整日期", "发布时间")):
        return "gb18030", True
    # Accents come one or two at a time. On so little, a detector picks exotic code pages.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) < 1.6 * len(runs):
        mac = any(byte in sample for byte in b"\x81\x8d\x8f\x90\x9d")
        return "mac-roman" if mac else "cp1252", False
    lines = sample[: sample.rfind(b"\n") + 1] or sample
    matches = charset_normalizer.from_bytes(lines, cp_isolation=_CODE_PAGES)
    orderly = [match for match in matches if match.chaos < 0.1]
    likely = {name for match in orderly for name in match.could_be_from_charset}
    best = matches.best()
    if best and best.coherence > 0.3:  # it has recognised a language
        return best.encoding, False
    return next(
        (name for name in _CODE_PAGES if name in likely), best.encoding if best else "latin-1"
    ), False


def as_utf8(source: Source, options: ReadOptions, notes: list[str]) -> bytes:
    data = source.data
    encoding, certain = (options.encoding, True) if options.encoding else _guess_encoding(data)
    try:
        if encoding != "utf-8" or not data.isascii():
            data = data.decode(encoding).encode()
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        remedy = "Mend it, or pass --encoding."
        raise InputError(
            f"{source.name}, line {line}: this is not valid {encoding}. {remedy}"
        ) from None
    if not certain:
        notes.append(f"encoding guessed as {encoding}; if names look wrong, pass --encoding")
    if b"\0" in data:
        raise InputError(f"{source.name} is damaged or not text. Give CSV, JSON, xlsx or Parquet.")
    return data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")


def _records(text: str, separator: str, strict: bool = False) -> "csv.Reader":  # type: ignore[name-defined]
    stream = io.StringIO(text, newline="")
    return csv.reader(stream, delimiter=separator, skipinitialspace=True, strict=strict)


def _dialect(sample: str, options: ReadOptions) -> tuple[str, list[list[str]], int | None]:
    """The separator under which some row reads best as a header, the first rows, and that row."""
    candidates = []
    for separator in (_NO_SEPARATOR, *_SEPARATORS):
        rows = list(itertools.islice(_records(sample, separator), TITLE_ROWS))
        at = header_position(rows, options)
        if at is not None:
            alike = sum(len(row) == len(rows[at]) for row in rows[at:])
            score = (header_score(rows[at], options), separator != " ", alike)
            candidates.append((score, separator, rows, at))
    if candidates:
        return max(candidates, key=lambda candidate: candidate[0])[1:]
    try:
        separator = csv.Sniffer().sniff(sample[:4096], _SEPARATORS[:-1]).delimiter
    except csv.Error:
        separator = _NO_SEPARATOR
    return separator, list(itertools.islice(_records(sample, separator), TITLE_ROWS)), None


def _regular_columns(data: bytes, separator: str, skip: int, width: int) -> list[pa.Array] | None:
    """The fast way, for a file whose rows all match the header."""
    if data.count(b'"') % 2 or f'{separator} "'.encode() in data[:_SAMPLE]:
        return None
    names = [str(at) for at in range(width)]
    try:
        return arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(column_names=names, skip_rows=skip, block_size=1 << 24),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        ).columns
    except pa.ArrowInvalid:
        return None


def read_delimited(name: str, data: bytes, options: ReadOptions) -> Table:
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 26))
    separator, head, header = _dialect(data[:_SAMPLE].decode(errors="ignore"), options)
    shown = {"\t": "TSV", ",": "CSV", _NO_SEPARATOR: "CSV"}.get(
        separator, f"CSV with {separator!r}"
    )
    if header is None:
        filled = [at for at, row in enumerate(head) if any(row)]
        if not filled:
            raise InputError(f"{name} is empty. Give a file with a time column.")
        header = max(filled, key=lambda at: len(head[at]))
        if len(head[header]) == 1 and re.match(r"\s*\d", head[filled[0]][0]):  # bare times
            table = from_rows(name, shown, [["time"], *_all_records(name, data, separator)], 0)
            table.rows -= 1
            return table
    one_line_each = not any(
        "\n" in cell or "\r" in cell for row in head[: header + 1] for cell in row
    )
    if one_line_each and separator != " ":
        columns = _regular_columns(data, separator, header + 1, len(head[header]))
        if columns is not None:
            names = [cell.strip() for cell in head[header]]
            return Table(name, shown, names, columns, np.arange(len(columns[0])) + header + 2)
    return from_rows(name, shown, _all_records(name, data, separator), header)


def _all_records(name: str, data: bytes, separator: str) -> list[list[str]]:
    rows: list[list[str]] = []
    # Spaces after a closing quote are harmless, but the strict reader would stop at them.
    text = re.sub(rf'" +(?=[{re.escape(separator)}\r\n]|$)', '"', data.decode())
    try:
        for row in _records(text, separator, strict=True):
            rows.append(row)
    except csv.Error as error:
        raise InputError(
            f"{name}, row {len(rows) + 1}: a quotation mark is misplaced or never closed "
            f"({error}). "
            "Mend that row, or export the file again."
        ) from None
    return rows
