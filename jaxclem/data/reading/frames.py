"""Giving people their own frame back, with our columns added."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxclem.data.reading.cells import as_large_string, decoded, is_text, renaming, with_labels
from jaxclem.data.reading.read import Reading


def as_numbers(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return text as numbers, if they would be written as the same text."""
    if not is_text(column):
        return column
    cells = pc.if_else(pc.equal(column, ""), None, column)
    with suppress(pa.ArrowInvalid):
        whole = cells.cast(pa.int64())
        return whole if whole.cast(cells.type).equals(cells) else cells
    with suppress(pa.ArrowInvalid):
        numbers = cells.cast(pa.float64())
        texts = pc.unique(cells).drop_null().to_pylist()
        if all(repr(float(text)) == text and text != "nan" for text in texts):
            return numbers
    return cells


def to_pandas(table: pa.Table) -> pd.DataFrame:
    """Return the table as a frame. Whole numbers stay whole where some are missing."""
    frame = table.to_pandas(integer_object_nulls=True)
    for field in table.schema:
        is_one = table.column_names.count(field.name) == 1 and field.name in frame
        if is_one and pa.types.is_integer(field.type) and frame[field.name].dtype == object:
            dtype = str(field.type).replace("int", "Int").replace("uI", "UI")
            frame[field.name] = pd.array(frame[field.name].to_numpy(), dtype)
    return frame


def _frame_of_file(reading: Reading) -> pd.DataFrame:
    """Return a file's rows. Where its format has no such types, numbers and times are converted."""
    cells, log = reading.cells, reading.log
    assert cells is not None
    table = cells.table
    if cells.untyped:
        table = pa.Table.from_arrays(list(map(as_numbers, table.columns)), table.column_names)
    frame = to_pandas(table)
    names = table.column_names
    for name, values in cells.objects.items():
        frame.isetitem(names.index(name), pd.Series(values, dtype=object))
    if reading.time_column in names and log.clock and log.offset is None:
        at = names.index(reading.time_column)
        every_row = len(log.time) == len(frame)
        if every_row and is_text(table[at]) and not cells.has_times:
            frame.isetitem(at, log.clock.stamps(np.asarray(log.time)))
    return frame


def _for_polars(column: pa.Array) -> Any:
    import polars

    if not pa.types.is_dictionary(column.type):
        return polars.Series(column)
    return polars.Series(as_large_string(column.dictionary)).gather(polars.Series(column.indices))


def like(events: Any, table: pa.Table) -> Any:
    """Return the table as the kind of frame that `with_columns` gives for these events."""
    if isinstance(events, pa.Table | pa.RecordBatch):
        return table
    if type(events).__module__.startswith("polars"):
        import polars

        return polars.DataFrame(table)
    return to_pandas(table)


def with_columns(events: Any, reading: Reading, columns: Mapping[str, pa.Array]) -> Any:
    """Return what `collected` gave as its own kind of frame, or a file as a pandas frame."""
    if reading.cells is not None:
        events = _frame_of_file(reading)
        columns = {name: reading.cells.aligned(column) for name, column in columns.items()}
    if isinstance(events, pa.Table | pa.RecordBatch):
        return with_labels(events, columns)
    renamed = renaming(list(events.columns), columns)
    if isinstance(events, pd.DataFrame):
        values = {
            name: to_pandas(pa.table({name: decoded(c)}))[name].array for name, c in columns.items()
        }
        return events.rename(columns=renamed).assign(**values)
    return events.rename(renamed).with_columns(**{n: _for_polars(c) for n, c in columns.items()})
