"""A source's own rows. They are never altered, and labels are added to them."""

import datetime as dt
import json
import uuid
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxclem.errors import InputError, warn

_EXACT = 2**53  # the largest whole number that a float is sure to hold
_HELD_BY_ARROW = (str, bool, int, float, dt.datetime, dt.date, dt.time, dt.timedelta)


class Cells(NamedTuple):
    table: pa.Table
    positions: np.ndarray | None = None  # of the rows that were read as events, if not all were
    untyped: bool = False  # the format knows only text, so numbers are written as text
    has_times: bool = False  # the format has a type for them, so text is meant as text
    objects: Mapping[str, list[Any]] = {}  # the values of columns that Arrow holds only roughly

    @staticmethod
    def of_values(names: Sequence[str], columns: Sequence[list[Any]]) -> "Cells":
        """Return Python's values, each column in the type that holds it exactly, or as text."""
        arrays = list(map(_typed, columns))
        objects = {
            name: values
            for name, values, array in zip(names, columns, arrays, strict=True)
            if array is None or pa.types.is_nested(array.type)
        }
        arrays = [as_texts(v) if a is None else a for v, a in zip(columns, arrays, strict=True)]
        return Cells(pa.Table.from_arrays(arrays, list(names)), objects=objects)

    @staticmethod
    def join(parts: Sequence["Cells"]) -> "Cells":
        if len(parts) == 1:
            return parts[0]
        schema = common_schema([(part.table.schema, all_null(part.table)) for part in parts])
        table = pa.concat_tables(conformed(part.table, schema) for part in parts)
        firsts = np.cumsum([0, *(len(part.table) for part in parts)])
        positions = None
        if any(part.positions is not None for part in parts):
            positions = np.concatenate([p.read + at for p, at in zip(parts, firsts, strict=False)])
        return Cells(
            table,
            positions,
            all(part.untyped for part in parts),
            all(part.has_times for part in parts),
        )

    @property
    def read(self) -> np.ndarray:
        return np.arange(len(self.table)) if self.positions is None else self.positions

    def aligned(self, column: pa.Array) -> pa.Array:
        """Return a column of the rows that were read, with nulls for the others."""
        if self.positions is None:
            return column
        source = np.full(len(self.table), -1)
        source[self.positions] = np.arange(len(self.positions))
        return column.take(pa.array(source, mask=source < 0))

    def with_columns(self, columns: Mapping[str, pa.Array]) -> pa.Table:
        return with_labels(self.table, {name: self.aligned(own) for name, own in columns.items()})


def is_text(column: pa.Array | pa.ChunkedArray) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def as_text(value: Any) -> str | None:
    if value is None or value is pd.NaT or value is pd.NA:
        return None
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) <= _EXACT
        return None if value != value else str(int(value) if whole else value)
    if isinstance(value, bytes):
        text = value.decode(errors="replace")
        if text.isprintable() and "\ufffd" not in text:
            return text
        return str(uuid.UUID(bytes=value)) if len(value) == 16 else f"0x{value.hex()}"
    if type(value) is dt.date:  # how a workbook returns midnight
        return f"{value} 00:00:00"
    if isinstance(value, list | dict):
        with suppress(TypeError):  # keys that JSON cannot hold
            value = json.dumps(value, ensure_ascii=False, default=_in_json)
    return str(value).encode(errors="replace").decode()


def _in_json(value: Any) -> str | None:
    return as_text(value) if isinstance(value, bytes) else str(value)


def as_texts(values: Sequence[Any]) -> pa.Array:
    return pa.array(map(as_text, values), pa.large_string())


def _typed(values: list[Any]) -> pa.Array | None:
    types = set(map(type, values)) - {type(None)}
    with suppress(pa.ArrowException, OverflowError, UnicodeError):
        if types == {int, float} or (len(types) <= 1 and types <= set(_HELD_BY_ARROW)):
            return pa.array(values, pa.large_string() if types == {str} else None)
        if types in ({list}, {dict}):
            array = pa.array(values)
            same = json.dumps(array.to_pylist()) == json.dumps(values)
            return array if same and "struct<>" not in str(array.type) else None
    return None


def all_null(table: pa.Table) -> set[str]:
    columns = zip(table.column_names, table.columns, strict=True)
    return {name for name, column in columns if column.null_count == len(table)}


def common_schema(files: Sequence[tuple[pa.Schema, Collection[str]]]) -> pa.Schema:
    """Return a schema for several files, each given with the names of its columns of nulls.

    Such a column says nothing of its type. Only a column whose types conflict becomes text.
    """
    first = files[0][0]
    if all(schema.equals(first) for schema, _ in files):
        return first
    fields = []
    for name in dict.fromkeys(name for schema, _ in files for name in schema.names):
        having = [(s.field(s.names.index(name)), nulls) for s, nulls in files if name in s.names]
        filled = [field for field, nulls in having if name not in nulls] or [having[0][0]]
        kind = _common_type({field.type for field in filled})
        fields.append(filled[0].with_type(kind).with_nullable(True))
    return pa.schema(fields, {k: v for k, v in (first.metadata or {}).items() if k != b"pandas"})


def _common_type(types: set[pa.DataType]) -> pa.DataType:
    if len(types) == 1:
        return types.pop()
    plain = (_without_views(t.value_type if pa.types.is_dictionary(t) else t) for t in types)
    try:
        schemas = [pa.schema({"": kind}) for kind in plain]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.large_string()


def conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Return the same cells under a schema that `common_schema` gave."""
    if table.schema.equals(schema):
        return table.replace_schema_metadata(schema.metadata)
    empty = all_null(table)

    def column(field: pa.Field) -> pa.ChunkedArray | pa.Array:
        if field.name in empty or field.name not in table.column_names:
            return pa.nulls(len(table), field.type)
        if table.column_names.count(field.name) > 1:
            raise InputError(f"A file has several columns named {field.name!r}. Rename them.")
        try:
            return table[field.name].cast(field.type)
        except pa.ArrowException:
            if field.type == pa.large_string():
                return as_texts(table[field.name].to_pylist())
            raise InputError(
                f"The files give {field.name!r} different types, and {field.type} cannot hold all "
                "its values. Write them with one type."
            ) from None

    return pa.Table.from_arrays(list(map(column, schema)), schema=schema)


def _without_views(kind: pa.DataType) -> pa.DataType:
    if "_view" not in str(kind):
        return kind
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_without_views(field.type)) for field in kind])
    if pa.types.is_map(kind):
        return pa.map_(_without_views(kind.key_type), _without_views(kind.item_type))
    if pa.types.is_nested(kind):
        return pa.large_list(_without_views(kind.value_type))
    return pa.large_string() if "string" in str(kind) else pa.large_binary()


def taken(column: Any, rows: np.ndarray) -> Any:
    """Return some rows of an Arrow column. Arrow cannot take from views."""
    plain = _without_views(column.type)
    return (
        column.take(rows)
        if plain == column.type
        else column.cast(plain).take(rows).cast(column.type)
    )


def decoded(column: pa.Array) -> pa.Array:
    """Return one of our columns as plain values. Text comes as a dictionary, which is smaller."""
    return (
        as_large_string(column.dictionary_decode())
        if pa.types.is_dictionary(column.type)
        else column
    )


def as_large_string(column: pa.Array) -> pa.Array:
    return column.cast(pa.large_binary()).view(pa.large_string())


def renaming(names: Sequence[Any], ours: Collection[str]) -> dict[str, str]:
    """Return new names for those of the input's columns that ours would replace."""

    def kept(name: str) -> str:
        while name in ours or name in names:
            name = f"input_{name}"
        return name

    if renamed := {name: kept(name) for name in names if name in ours}:
        warn(f"The input has {' and '.join(renamed)}, now named {' and '.join(renamed.values())}.")
    return renamed


def with_labels(table: pa.Table, columns: Mapping[str, pa.Array]) -> pa.Table:
    if renamed := renaming(table.column_names, columns):
        fields = [field.with_name(renamed.get(field.name, field.name)) for field in table.schema]
        table = pa.Table.from_arrays(table.columns, schema=pa.schema(fields, table.schema.metadata))
    for name, column in columns.items():
        table = table.append_column(name, decoded(column))
    return table
