"""JSON and JSON Lines."""

import json
import re
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from jaxclem.data.reading import platforms
from jaxclem.data.reading.cells import Cells
from jaxclem.data.reading.names import plain
from jaxclem.data.reading.nesting import flat, records_of
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.table import Table, from_arrow
from jaxclem.errors import InputError

DEEPEST_JSON = 200
_LARGE = 1 << 18
_ASSIGNMENT = re.compile(r"\s*window\.YTD\.[\w.]+\s*=")
# No line of JSON begins like a comment, or like the fence around a pasted block.
_REMARK = re.compile(rb"^(#|//|```).*", re.M)
_SPACE = re.compile(r"[\s;\x1e]*")


def is_json(data: bytes) -> bool:
    data = _REMARK.sub(b"", data[:4096])
    return bool(re.match(rb'\s*(\{\s*["}]|\[\s*[\[\]{"\d]|\[\s*$|window\.YTD\.)', data[:4096]))


def _refuse_deep(name: str, data: bytes) -> None:
    if data.count(b"[") + data.count(b"{") <= DEEPEST_JSON:
        return
    unescaped = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(
        unescaped.translate(None, bytes(set(range(256)) - set(b'"[]{}\n'))), np.uint8
    )
    quotes = np.cumsum(marks == ord('"'))
    # No string spans lines, so a damaged line cannot turn the rest of the file inside out.
    outside = (quotes - np.maximum.accumulate(np.where(marks == ord("\n"), quotes, 0))) % 2 == 0
    steps = np.isin(marks, list(b"[{")).astype(int) - np.isin(marks, list(b"]}"))
    if np.cumsum(steps * outside).max() > DEEPEST_JSON:
        raise InputError(
            f"{name} nests more than {DEEPEST_JSON} levels deep. Export a flat list of events."
        )


def _documents(name: str, text: str) -> list[tuple[int, Any]]:
    """Each top-level value with its line. A damaged line of JSON Lines gives None."""
    decode = json.JSONDecoder().raw_decode
    documents = list[tuple[int, Any]]()
    assignment = _ASSIGNMENT.match(text)
    at = assignment.end() if assignment else 0
    counted = 0
    line = 1
    by_line = bool(re.match(r"\s*\{[^\n]*\n\s*\{.*\}\s*(\n|$)", text[: 1 << 24]))
    while (at := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        line = line + text.count("\n", counted, at)
        counted = at
        try:
            value, end = decode(text, at)
        except (ValueError, RecursionError) as error:
            if not (documents or by_line) or text[at] != "{":
                raise InputError(
                    f"{name}, line {getattr(error, 'lineno', line)}: the JSON is damaged or cut "
                    "short. "
                    "Export it again."
                ) from None
            value = None
            end = text.find("\n", at) + 1 or len(text)
        documents.append((line, value))
        at = end
    return documents


class _Fields:
    """Columns of records, gathered only when asked for."""

    def __init__(self, names: list[str], records: list[dict[str, Any]]) -> None:
        self.names = names
        self.records = records

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, at: int) -> list[Any]:
        name = self.names[at]
        return [record.get(name) for record in self.records]


def _own_cells(records: list[Any]) -> Cells:
    fields = list(map(flat, records))
    names = list(dict.fromkeys(key for record in fields for key in record))
    return Cells.of_values(names, [[record.get(name) for record in fields] for name in names])


def _flat_lines(name: str, data: bytes, options: ReadOptions) -> Table | None:
    """The fast way, for JSON Lines whose records are flat and alike."""
    try:
        records = [json.loads(line) for line in data[:_LARGE].split(b"\n")[:-1][:100]]
        if not records or any(not isinstance(r, dict) or flat(r) != r for r in records):
            return None
        if (
            platforms.recognise(records)
            or records_of(records[0], options, [], False) != records[:1]
        ):
            return None
        # Arrow would turn text into timestamps, and drop their offsets.
        texts = dict.fromkeys(k for r in records for k, v in r.items() if isinstance(v, str))
        schema = pa.schema([(key, pa.large_string()) for key in texts])
        if data.count(b"[") + data.count(b"{") > data.count(b"\n") + DEEPEST_JSON:
            _refuse_deep(name, data)
        table = arrow_json.read_json(
            pa.BufferReader(data), parse_options=arrow_json.ParseOptions(explicit_schema=schema)
        )
    except (ValueError, RecursionError, pa.ArrowException):
        return None
    for column in table.columns:
        rounded = column.type == pa.float64() and (pc.max(pc.abs(column)).as_py() or 0) > 2**53
        if rounded or pa.types.is_nested(column.type) or pa.types.is_timestamp(column.type):
            return None
    if len(table) != data.count(b"\n") + (not data.endswith(b"\n")):
        return None
    names = list(dict.fromkeys([*records[0], *table.column_names]))
    return replace(from_arrow(name, "JSON", table.select(names)), row_word="line")


def read_json(name: str, data: bytes, options: ReadOptions, notes: list[str]) -> Table:
    data, remarks = _REMARK.subn(b"", data) if _REMARK.search(data[:4096]) else (data, 0)
    if remarks:
        notes.append(f"{remarks:,} comment line(s) passed over")
    if len(data) > _LARGE and (table := _flat_lines(name, data, options)):
        return table
    _refuse_deep(name, data)
    documents = _documents(name, data.decode())
    alone = len(documents) == 1
    # The lines of a file are alike, so if the first are plain records the rest need no search.
    bare = not alone and all(
        records_of(d, options, [], False) == [d] for _, d in documents[:20] if d
    )
    numbered = [
        (n, r)
        for n, d in documents
        for r in ([d] if bare and isinstance(d, dict) else records_of(d, options, notes, alone))
    ]
    if alone:
        numbered = [(index + 1, record) for index, (_, record) in enumerate(numbered)]
    platform = platforms.recognise([record for _, record in numbered])
    passed = Counter[str]()
    own = partial(_own_cells, [record for _, record in numbered])
    if platform:
        posts = np.flatnonzero(
            [not (isinstance(r, dict) and platforms.is_notice(r)) for _, r in numbered]
        )
        passed["record(s) that are not posts"] = len(numbered) - len(posts)
        numbered = [numbered[at] for at in posts]
    records = [record for _, record in numbered]
    faults = {
        at: "it is not a whole JSON record"
        for at, r in enumerate(records)
        if not (r and isinstance(r, dict) or flat(r))
    }
    rows = np.array([n for n, _ in numbered], int)
    word = "record" if alone else "line"
    if platform:
        columns = _platform_columns(platform, records, options, notes)
        # A flag replaces one of the export's columns by a field; its other rules still hold.
        for role in ("time", "user", "kind", "episode"):
            asked = (
                next(iter(options.user_columns), None) if role == "user" else getattr(options, role)
            )
            if asked not in (None, role if role in columns else None):
                columns.pop(role, None)
                fields = list(map(flat, records))
                for field in {
                    key for flattened in fields for key in flattened if plain(key) == plain(asked)
                }:
                    columns[field] = [flattened.get(field) for flattened in fields]
        for field in (*options.further, *options.user_columns[1:]):
            values = [flat(record).get(field) for record in records]
            columns |= {field: values} if any(v is not None for v in values) else {}
        one_account = (
            "user" not in columns and not options.user and platform.name != "Twitter API v2"
        )
        return Table(
            name,
            platform.name,
            list(columns),
            list(columns.values()),
            rows,
            word,
            faults,
            one_account,
            passed=passed,
            own=own,
            positions=posts,
        )
    fields = list(map(flat, records))
    names = list(dict.fromkeys(key for record in fields for key in record)) or ["time"]
    return Table(name, "JSON", names, _Fields(names, fields), rows, word, faults, own=own)  # type: ignore[arg-type]


def _platform_columns(
    platform: platforms.Platform, records: list[Any], options: ReadOptions, notes: list[str]
) -> dict[str, list[Any]]:
    posts = [platform.post(record if isinstance(record, dict) else {}) for record in records]
    quoted = [
        post.repost is False and bool(platforms.HAND_QUOTED.match(post.text)) for post in posts
    ]
    if any(quoted):
        verdict = (
            "reposts"
            if options.quoted_reposts
            else "originals; --quoted-reposts makes them reposts"
        )
        notes.append(f"{sum(quoted)} retweet(s) quoted by hand count as {verdict}")
    words = {True: "repost", False: "original", None: None}
    columns: dict[str, list[Any]] = {
        "time": [post.time for post in posts],
        "kind": [
            words[True if q and options.quoted_reposts else p.repost]
            for p, q in zip(posts, quoted, strict=True)
        ],
        "id": [post.id for post in posts],
    }
    if any(post.user for post in posts):
        columns["user"] = [post.user for post in posts]
    return columns
