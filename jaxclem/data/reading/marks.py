"""What the rules of sessions need of each row: its duration, its kind's part, its earlier label."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxclem.data.clock import DAY
from jaxclem.data.histories import looked_up
from jaxclem.data.reading.gather import Gathered
from jaxclem.data.reading.kinds import normal
from jaxclem.data.reading.looks import MISSING, Look, usual_look
from jaxclem.data.reading.names import names_end, names_utc, unit_in
from jaxclem.data.reading.options import KIND_OPTIONS, UNITS, ReadOptions
from jaxclem.data.reading.table import as_strings, encoded
from jaxclem.data.reading.times import Times, as_written, parse_times
from jaxclem.errors import InputError
from jaxclem.wording import first_few

_LONGEST_DAYS = 36_600


def kind_marks(labels: list[str], codes: np.ndarray, options: ReadOptions) -> dict[str, np.ndarray]:
    """Return, for each of `passive`, `opens` and `closes` that is given, which rows are such."""
    return {
        name: looked_up(np.array([normal(label) in wanted for label in labels], bool), codes)
        for name in KIND_OPTIONS
        if (wanted := set(map(normal, getattr(options, name))))
    }


def check_kinds_occur(labels: Collection[str], options: ReadOptions) -> None:
    present = set(map(normal, labels))
    for name in KIND_OPTIONS if options.kinds_must_occur else ():
        for kind in (kind for kind in getattr(options, name) if normal(kind) not in present):
            raise InputError(
                f"{name} names the kind {kind!r}, which never occurs. The kinds are "
                f"{first_few(list(map(repr, sorted(labels))), 8)}."
            )


def value_codes(column: pa.Array) -> np.ndarray:
    """Return a code for each value, or -1 where it is missing."""
    values, codes = encoded(column)
    table = [-1 if value.lower() in MISSING else at for at, value in enumerate(values)]
    return looked_up(np.array(table, np.int32), codes)


def durations(gathered: Gathered, times: Times, options: ReadOptions) -> tuple[np.ndarray, str]:
    """Return each row's nanoseconds, and what the column holds: "end", "interval" or a unit."""
    assert options.duration is not None
    name = options.duration
    column = gathered.column(name, "--duration")
    if pa.types.is_time(column.type):  # as a workbook holds 00:38:36
        column = as_strings(column)
    look = Look.OTHER if pa.types.is_duration(column.type) else _look_of(column)
    if look is Look.MOMENT and not unit_in(name) or look is not Look.CLOCK and names_end(name):
        how = "end"
        ends = parse_times(column, options, False, gathered.place, name)
        ends = as_written(ends, options.written_in or ("UTC" if names_utc(name) else None))
        if (ends.clock and ends.clock.naive) != (times.clock and times.clock.naive):
            raise InputError(f"{name!r} is not on the clock of the times. Write them alike.")
        lengths = np.where(ends.valid & times.valid, ends.values - times.values, 0)
        values, read = lengths if ends.clock else np.round(lengths * DAY, -3), ends.valid
    elif look is Look.NUMBER:
        if (how := unit_in(name) or options.unit or "") not in UNITS:
            raise InputError(
                f"{name!r} holds numbers, but does not say what they count. Name it like "
                f"{name}_s or {name}_ms."
            )
        numeric = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
        numbers = pd.to_numeric(
            (column if numeric else as_strings(column)).to_pandas(), errors="coerce"
        )
        values, read = numbers.fillna(0).to_numpy(float) * UNITS[how], numbers.notna().to_numpy()
    else:
        how = "interval"
        if pa.types.is_duration(column.type):
            values = column.cast(pa.int64()).fill_null(0).to_numpy() * float(
                UNITS[column.type.unit]
            )
            read = np.ones(len(values), bool)
        else:
            texts, codes = encoded(column)
            spans = pd.to_timedelta(pd.Series(texts, dtype=object), errors="coerce")
            values, read = (
                spans.dt.total_seconds().fillna(0).to_numpy()[codes] * 1e9,
                spans.notna().to_numpy()[codes],
            )

    unread = np.flatnonzero(~read)
    unread = unread[value_codes(column.take(unread)) >= 0] if unread.size else unread
    for rows, why in (
        (unread, "cannot be read. Write it as 00:38:36, 90s, or the time of the end"),
        (np.flatnonzero(values < 0), "is negative. Mend it, or leave it blank"),
        (np.flatnonzero(values > _LONGEST_DAYS * float(DAY)), "is over a century. Check its unit"),
    ):
        if rows.size:
            cell = as_strings(column[rows[0] : rows[0] + 1])[0].as_py()[:40]
            raise InputError(f"{gathered.place(rows[0])}: the duration from {name} = {cell} {why}.")
    return (values if values.dtype.kind == "i" else np.round(values)).astype(np.int64), how


def _look_of(column: pa.Array) -> Look:
    """Where most are missing, the first cells may all be."""
    for part in (column[:200], column):
        if cells := [
            cell
            for cell in pc.unique(as_strings(part))[:50].to_pylist()
            if cell.lower() not in MISSING
        ]:
            return usual_look(cells)
    return Look.OTHER


def earlier_labels(gathered: Gathered) -> dict[str, np.ndarray]:
    """Return which rows were labelled earlier, with their ids, and their numbers or else zeros."""
    count = len(gathered.columns["time"])
    ids, numbers = np.zeros(count, np.uint64), np.zeros(count, int)
    at = 0
    for table in (table for table in gathered.tables if table.is_previous):
        rows = slice(at, at := at + len(table.rows))
        texts, codes = encoded(table.named("episode_id", "--previous"))
        try:  # an id of digits alone may have been read as a number
            ids[rows] = np.frombuffer(
                bytes.fromhex("".join(t.zfill(16) for t in texts)), np.uint64
            ).reshape(len(texts))[codes]
            if "episode_number" in table.names:
                numbers[rows] = as_strings(table.named("episode_number", "")).cast(pa.int64())
        except ValueError:
            raise InputError(
                f"{table.source}: episode_id or episode_number is not as jaxclem wrote it. Read "
                "the ids as text, and give previous those rows."
            ) from None
    return {"earlier": np.arange(count) < at, "earlier_id": ids, "earlier_number": numbers}
