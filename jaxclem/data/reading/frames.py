"""Giving people their own frame back, with our columns added."""

from collections.abc import Collection
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxclem.data.reading.cells import typed_frame
from jaxclem.data.reading.read import Reading
from jaxclem.errors import warn


def collected(events: Any) -> Any:
    return events.collect() if hasattr(events, "collect") else events


def kept_names(names: list[str], ours: Collection[str]) -> list[str]:
    """The input's columns, renamed where ours would replace them."""

    def kept(name: str) -> str:
        while name in ours or name in names:
            name = f"input_{name}"
        return name

    return [kept(name) if name in ours else name for name in names]


def decoded(column: pa.Array) -> pa.Array:
    """Return one of our columns as plain values. Text comes as a dictionary, which is smaller."""
    return _as_text(column.dictionary_decode()) if pa.types.is_dictionary(column.type) else column


def _as_text(column: pa.Array) -> pa.Array:
    return column.cast(pa.large_binary()).view(pa.large_string())


def _for_polars(column: pa.Array) -> Any:
    import polars

    if not pa.types.is_dictionary(column.type):
        return polars.Series(column)
    return polars.Series(_as_text(column.dictionary)).gather(polars.Series(column.indices))


def with_labels(table: pa.Table, columns: dict[str, pa.Array]) -> pa.Table:
    if (names := kept_names(table.column_names, columns)) != table.column_names:
        table = table.rename_columns(names)
    for name, column in columns.items():
        table = table.append_column(name, decoded(column))
    return table


def with_columns(events: Any, reading: Reading, columns: dict[str, pa.Array]) -> Any:
    """Return the events as their own kind of frame, or a file's as a pandas frame."""
    events = events if reading.cells is None else typed_frame(reading)
    events = pd.DataFrame(events) if isinstance(events, dict) else events
    library = type(events).__module__.partition(".")[0]
    if not (isinstance(events, pd.DataFrame | pa.RecordBatch) or library == "polars"):
        events = pa.table(events)
    names = list(events.column_names if hasattr(events, "column_names") else events.columns)
    renamed = {a: b for a, b in zip(names, kept_names(names, columns), strict=True) if a != b}
    if renamed:
        warn(f"The input has {' and '.join(renamed)}, now named {' and '.join(renamed.values())}.")
    if isinstance(events, pd.DataFrame):
        values = {name: decoded(column).to_pandas().array for name, column in columns.items()}
        return events.rename(columns=renamed).assign(**values)
    if library == "polars":
        return events.rename(renamed).with_columns(
            **{n: _for_polars(c) for n, c in columns.items()}
        )
    return with_labels(events, columns)
