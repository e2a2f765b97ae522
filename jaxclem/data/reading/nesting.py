"""Finding the records in a JSON document, however deep they lie."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from jaxclem.data.reading import platforms
from jaxclem.data.reading.columns import named_columns
from jaxclem.data.reading.looks import Look, look_of
from jaxclem.data.reading.names import names_content, names_time
from jaxclem.data.reading.options import ReadOptions

_DEEPEST_FIELD = 3
_PAGES = ("orderedItems", "feed", "data", "statuses", "tweets", "events", "items", "records")
Path = tuple[str, ...]


def flat(record: Any, depth: int = _DEEPEST_FIELD) -> dict[str, Any]:
    """Nested fields are named like `user.id`."""
    if not isinstance(record, dict):
        return {} if record is None or isinstance(record, list) else {"time": record}
    fields: dict[str, Any] = {}
    for key, child in record.items():
        inner = flat(child, depth - 1) if isinstance(child, dict) and depth > 1 else {}
        named = {f"{key}.{name}": value for name, value in inner.items()}
        fields |= named if named and not named.keys() & record.keys() else {key: child}
    return fields


def _has_own_time(record: dict, options: ReadOptions) -> bool:
    return _is_timed({k: v for k, v in record.items() if not isinstance(v, dict | list)}, options)


def _field(record: Any, role: str, options: ReadOptions) -> Any:
    fields = flat(record) if isinstance(record, dict) else {}
    at = named_columns(list(fields), options).get(role)
    return None if at is None else list(fields.values())[at]


def _is_timed(record: Any, options: ReadOptions) -> bool:
    time = _field(record, "time", options)
    if time is None and isinstance(record, dict):
        fields = ((k, v) for k, v in record.items() if isinstance(v, str | int | float))
        time = next(
            (
                v
                for k, v in fields
                if look_of(str(v)) is Look.MOMENT
                and (names_time(k) or isinstance(v, str) and not v.isdecimal())
            ),
            None,
        )
    known = isinstance(record, dict) and platforms.recognise([record])
    return bool(known) or (
        isinstance(time, str | int | float) and look_of(str(time)) is not Look.OTHER
    )


def _pandas_records(document: dict) -> list[Any] | None:
    """Of a frame in one of pandas' layouts. An index of times becomes the field `index`."""
    names = document.get("columns")
    rows = document.get("data")
    values = list(document.values())
    if (
        isinstance(names, list)
        and isinstance(rows, list)
        and all(isinstance(row, list) for row in rows)
    ):
        labels = zip(document.get("index") or range(len(rows)), rows, strict=False)
        return [
            {"index": label, **dict(zip(map(str, names), row, strict=False))}
            for label, row in labels
        ]
    if values and all(isinstance(v, list) and len(v) == len(values[0]) for v in values):
        timed = "time" in named_columns(list(document), ReadOptions())
        return (
            [dict(zip(document, row, strict=True)) for row in zip(*values, strict=True)]
            if timed
            else None
        )
    if not values or not all(isinstance(v, dict) for v in values):
        return None

    def is_index(keys: Any) -> bool:
        return bool(keys) and all(key.isdigit() or look_of(key) is Look.MOMENT for key in keys)

    if is_index(values[0]):
        return [
            {"index": row, **{n: column.get(row) for n, column in document.items()}}
            for row in values[0]
        ]
    return [{"index": key, **row} for key, row in document.items()] if is_index(document) else None


def _lists(
    node: Any, path: Path, owner: Any, options: ReadOptions
) -> Iterator[tuple[Path, Any, list]]:
    """Each list of timed records, with the user that the objects around it name."""
    if isinstance(node, list):
        if any(_is_timed(item, options) for item in node[:5]):
            yield path, owner, node
        for item in node:
            if isinstance(item, dict) and any(
                isinstance(v, list | dict) and v for v in item.values()
            ):
                yield from _lists(item, path, owner, options)
    elif isinstance(node, dict):
        named = _field(node, "user", options)
        owner = named if isinstance(named, str | int) else owner
        # An object of nothing but alike lists is keyed by user.
        firsts = [
            v[0] for v in node.values() if isinstance(v, list) and v and isinstance(v[0], dict)
        ]
        keyed = len(firsts) > 1 and all(isinstance(v, list) for v in node.values())
        keyed = keyed and all(first.keys() == firsts[0].keys() for first in firsts)
        if keyed and (path and names_content(path[-1]) or all(map(names_content, node))):
            # They are one person's lists, of likes and comments, say.
            records = [{"list": key, **r} for key in node for r in node[key] if isinstance(r, dict)]
            yield from _lists(records, (*path, "*"), owner, options)
            return
        for key, value in node.items():
            if isinstance(value, list | dict) and value:
                yield from _lists(
                    value, (*path, "*" if keyed else key), key if keyed else owner, options
                )


def _any_records(node: Any) -> Iterator[list]:
    if isinstance(node, list) and node and isinstance(node[0], dict):
        yield node
    for value in node.values() if isinstance(node, dict) else ():
        yield from _any_records(value)


def _page(document: Any, options: ReadOptions) -> list[Any] | None:
    """The records of an API's page. A record with a time of its own is no page."""
    if not isinstance(document, dict):
        return None
    if not any(isinstance(document.get(key), list | dict) for key in _PAGES):
        return None
    if _has_own_time(document, options):  # unless it is the envelope of a batch
        batch = document.get("events")
        return batch if isinstance(batch, list) and batch and _is_timed(batch[0], options) else None
    for key in _PAGES:
        if isinstance(document.get(key), list):
            return document[key]
        if platforms.dig(document, key, "created_at"):
            return [document[key]]
    return None


def _owned(records: list[Any], owner: Any, options: ReadOptions) -> list[Any]:
    if (
        owner is None
        or not records
        or _field(records[0], "user", options) is not None
        or platforms.recognise(records)
    ):
        return records
    return [{"user": owner, **record} if isinstance(record, dict) else record for record in records]


def records_of(document: Any, options: ReadOptions, notes: list[str], alone: bool) -> list[Any]:
    """A document that is `alone` in its file may hold records although it has a time itself."""
    if isinstance(document, dict) and (frame_rows := _pandas_records(document)) is not None:
        return frame_rows
    if (page := _page(document, options)) is not None:
        return _owned(page, _field(document, "user", options), options)
    items = document if isinstance(document, list) else [document]
    if isinstance(document, list) and any(_page(item, options) is not None for item in items[:5]):
        return [r for item in items for r in records_of(item, options, notes, False)]
    if not (alone and isinstance(document, dict)) and any(
        _is_timed(item, options) for item in items[:5]
    ):
        return items
    by_path = defaultdict[Path, list](list)
    for path, owner, records in _lists(document, (), None, options):
        by_path[path] += _owned(records, owner, options)
    if not by_path:  # a refusal should list the fields of the likeliest records
        one_record = isinstance(document, dict) and _has_own_time(document, options)
        return (
            max(_any_records(document), key=len, default=items)
            if alone and not one_record
            else items
        )
    ranked = sorted(by_path, key=lambda path: -len(by_path[path]))
    notes.append(f"the records are those under {'.'.join(ranked[0])!r}")
    notes.extend(
        f"{len(by_path[p]):,} timed record(s) under {'.'.join(p)!r} not read" for p in ranked[1:]
    )
    return by_path[ranked[0]]
