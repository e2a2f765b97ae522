"""JSON and JSON Lines."""

import json
import re
from typing import Any

import numpy as np

from jaxclem.errors import InputError
from jaxclem.reading import platforms
from jaxclem.reading.columns import header_score
from jaxclem.reading.options import ReadOptions
from jaxclem.reading.table import Table

DEEPEST_JSON = 200
_ASSIGNMENT = re.compile(r"\s*window\.YTD\.[\w.]+\s*=")
_SPACE = re.compile(r"[\s;\x1e]*")
_LISTS = ("orderedItems", "feed", "data", "statuses", "tweets", "events", "items", "records")


def is_json(data: bytes) -> bool:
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
    decode, found = json.JSONDecoder().raw_decode, list[tuple[int, Any]]()
    assignment = _ASSIGNMENT.match(text)
    at, counted, line = assignment.end() if assignment else 0, 0, 1
    by_line = bool(re.match(r"\s*\{[^\n]*\n\s*\{.*\}\s*(\n|$)", text[: 1 << 24]))
    while (at := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        line, counted = line + text.count("\n", counted, at), at
        try:
            value, end = decode(text, at)
        except (ValueError, RecursionError) as error:
            if not (found or by_line) or text[at] != "{":
                raise InputError(
                    f"{name}, line {getattr(error, 'lineno', line)}: the JSON is damaged or cut "
                    "short. "
                    "Export it again."
                ) from None
            value, end = None, text.find("\n", at) + 1 or len(text)
        found.append((line, value))
        at = end
    return found


def _records_of(document: Any) -> list[Any]:
    """The records in one document, whether it is one, a list, a page, or a pandas frame."""
    if isinstance(document, list):
        return [
            record
            for item in document
            for record in (_records_of(item) if _list_key(item) else [item])
        ]
    if not isinstance(document, dict):
        return [document]
    if key := _list_key(document):
        records = document[key] if isinstance(document[key], list) else [document[key]]
        names = document.get("columns")
        if isinstance(names, list) and all(isinstance(row, list) for row in records):
            return [dict(zip(map(str, names), row, strict=False)) for row in records]
        return records
    values = list(document.values())
    if (
        values
        and all(isinstance(v, list) and len(v) == len(values[0]) for v in values)
        and header_score(list(document), ReadOptions())
    ):
        return [dict(zip(document, row, strict=True)) for row in zip(*values, strict=True)]
    if (
        values
        and all(isinstance(v, dict) for v in values)
        and all(str(k).isdigit() for k in values[0])
    ):
        return [{name: column.get(row) for name, column in document.items()} for row in values[0]]
    if values and all(isinstance(v, dict) and k.isdigit() for k, v in document.items()):
        return values
    return [document]


def _list_key(document: Any) -> str | None:
    """Where a page keeps its records. A record with a time of its own is no page."""
    if not isinstance(document, dict):
        return None
    if document.keys() & {"created_at", "time", "timestamp"} and not isinstance(
        document.get("events"), list
    ):
        return None
    for key in _LISTS:
        if isinstance(document.get(key), list) or platforms.dig(document, key, "created_at"):
            return key
    only = next(iter(document)) if len(document) == 1 else None
    records = document[only] if only else None
    return (
        only
        if isinstance(records, list)
        and records
        and isinstance(records[0], dict)
        and only != "errors"
        else None
    )


def _flat(record: Any) -> dict[str, Any]:
    if not isinstance(record, dict):
        return {} if record is None or isinstance(record, list) else {"time": record}
    nested = {
        f"{k}.{sub}": v
        for k, value in record.items()
        if isinstance(value, dict)
        for sub, v in value.items()
    }
    return {**{k: v for k, v in record.items() if not isinstance(v, dict)}, **nested}


class _Fields:
    """Columns of records, gathered only when asked for."""

    def __init__(self, names: list[str], records: list[dict[str, Any]]) -> None:
        self.names, self.records = names, records

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, at: int) -> list[Any]:
        name = self.names[at]
        return [record.get(name) for record in self.records]


def read_json(name: str, data: bytes, options: ReadOptions, notes: list[str]) -> Table:
    _refuse_deep(name, data)
    documents = _documents(name, data.decode())
    numbered = [(line, record) for line, document in documents for record in _records_of(document)]
    if len(documents) == 1:
        numbered = [(index + 1, record) for index, (_, record) in enumerate(numbered)]
    platform = (
        None
        if options.time or options.kind or options.user
        else platforms.recognise([r for _, r in numbered])
    )
    if platform:
        posts = [
            (n, r) for n, r in numbered if not (isinstance(r, dict) and platforms.is_notice(r))
        ]
        if len(posts) < len(numbered):
            notes.append(f"{len(numbered) - len(posts)} record(s) that are not posts left out")
        numbered = posts
    records = [record for _, record in numbered]
    faults = {at: "it is not a whole JSON record" for at, r in enumerate(records) if not _flat(r)}
    rows, word = (
        np.array([n for n, _ in numbered], int),
        "record" if len(documents) == 1 else "line",
    )
    if platform:
        names, columns = _platform_columns(platform, records, options, notes)
        return Table(
            name,
            platform.name,
            names,
            columns,
            rows,
            word,
            faults,
            "user" not in names and platform.name != "Twitter API v2",
        )
    flat = list(map(_flat, records))
    names = list(dict.fromkeys(key for record in flat for key in record)) or ["time"]
    return Table(name, "JSON", names, _Fields(names, flat), rows, word, faults)  # type: ignore[arg-type]


def _platform_columns(
    platform: platforms.Platform, records: list[Any], options: ReadOptions, notes: list[str]
) -> tuple[list[str], list[list[Any]]]:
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
    columns = {
        "time": [post.time for post in posts],
        "kind": [
            words[True if q and options.quoted_reposts else p.repost]
            for p, q in zip(posts, quoted, strict=True)
        ],
        "id": [post.id for post in posts],
    }
    if any(post.user for post in posts):
        columns["user"] = [post.user for post in posts]
    return list(columns), list(columns.values())
