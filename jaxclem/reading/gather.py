"""The columns that matter, gathered from one or many tables."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxclem.errors import InputError
from jaxclem.reading.columns import KIND_OF_REPOSTS, find_columns, plain
from jaxclem.reading.options import ReadOptions
from jaxclem.reading.table import Table, as_arrow, as_strings

_CLOCK_ALONE = re.compile(
    r"\d{1,2}[:.]\d\d([:.]\d\d([.,]\d+)?)?\s*([ap]\.?m\.?)?(Z|[+-][\d:]+)?", re.I
)


@dataclass
class Gathered:
    tables: list[Table] = field(default_factory=list)  # without their cells
    columns: dict[str, pa.Array] = field(default_factory=dict)  # by role
    names: dict[str, str] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    faults: dict[int, str] = field(default_factory=dict)
    cells: list[pd.DataFrame] = field(default_factory=list)  # as text, if they are to be kept

    def place(self, position: int) -> str:
        for table in self.tables:
            if position < len(table.rows):
                return f"{table.source}, {table.row_word} {table.rows[position]}"
            position -= len(table.rows)
        raise IndexError(position)


def _is_text(column: pa.Array) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def _all_start_with_digits(text: pa.Array) -> bool:
    """Much quicker than trimming, and true of most large files."""
    firsts = pc.unique(pc.binary_slice(text.cast(pa.large_binary()), 0, 1))
    return all(first.isdigit() for first in firsts.to_pylist())


def _filler_rows(table: Table, time: pa.Array, time_name: str) -> np.ndarray:
    """Blank rows and repeated headers, which hold no event."""
    if not table.in_file or not _is_text(time):
        return np.zeros(len(time), bool)
    if not time.null_count and _all_start_with_digits(time) and not time_name[:1].isdigit():
        return np.zeros(len(time), bool)
    text = as_strings(time)
    filler = pc.equal(text, time_name).to_numpy(zero_copy_only=False)
    blank = np.flatnonzero(pc.equal(text, "").to_numpy(zero_copy_only=False))
    blank = blank[~np.isin(blank, list(table.faults))] if table.row_word == "row" else blank[:0]
    for at in range(len(table.columns) if blank.size else 0):
        cells = as_strings(as_arrow(table.columns[at]).take(blank))
        blank = blank[pc.equal(cells, "").to_numpy(zero_copy_only=False)]
    filler[blank] = True
    return filler


def _with_dates(date: pa.Array | None, time: pa.Array) -> pa.Array | None:
    """One column from a date and a time of day, if that is what they are."""
    sample = [value for value in as_strings(time[:20]).to_pylist() if value]
    if date is None or not sample or not _CLOCK_ALONE.fullmatch(sample[0]):
        return None
    days = pc.replace_substring_regex(as_strings(date), r"[ T]00:00:00(\.0+)?$", "")
    return pc.binary_join_element_wise(days, as_strings(time), pa.scalar(" ", pa.large_string()))


def _roles(table: Table, options: ReadOptions) -> tuple[dict[str, pa.Array], dict[str, str]]:
    found = find_columns(table.names, options, table.source)
    columns = {role: as_arrow(table.columns[at]) for role, at in found.items()}
    names = {role: table.names[at] for role, at in found.items()}
    keep = ~_filler_rows(table, columns["time"], names["time"])
    if not keep.all():
        columns = {role: column.filter(keep) for role, column in columns.items()}
        position = np.cumsum(keep) - 1
        table.faults = {int(position[at]): why for at, why in table.faults.items() if keep[at]}
        table.rows = table.rows[keep]
        if options.keep_rows:
            table.columns = [
                as_arrow(table.columns[at]).filter(keep) for at in range(len(table.names))
            ]
    if (joined := _with_dates(columns.pop("date", None), columns["time"])) is not None:
        columns["time"] = joined
    else:
        names.pop("date", None)
    return columns, names


def _concatenated(pieces: list[pa.Array]) -> pa.Array:
    if len(pieces) == 1:
        return pieces[0]
    alike = len({piece.type for piece in pieces}) == 1 and not pa.types.is_dictionary(
        pieces[0].type
    )
    return pa.concat_arrays(pieces if alike else list(map(as_strings, pieces)))


def gather(tables: Sequence[tuple[Table, str | None]], options: ReadOptions) -> Gathered:
    """Each table comes with the user whose events it holds, should it not say so itself."""
    gathered, seen = Gathered(), 0
    parts: list[dict[str, pa.Array]] = []
    for table, user in tables:
        columns, names = _roles(table, options)
        if "user" not in columns and user is not None:
            columns["user"] = pa.repeat(user, len(table.rows))
        if options.keep_rows:
            texts = {
                n: as_strings(table.columns[at]).to_pandas() for at, n in enumerate(table.names)
            }
            owner = {} if "user" in names or user is None else {"user": user}
            gathered.cells.append(pd.DataFrame({**owner, **texts}))
        if parts and _kind_meaning(names) != _kind_meaning(gathered.names):
            raise InputError(
                f"{table.source} and {gathered.tables[0].source} have different kind columns. "
                "Give them the same one, or pass --kind none."
            )
        gathered.names = {**names, **gathered.names}
        gathered.unused = gathered.unused or [
            n for n in table.names if n and n not in names.values()
        ]
        gathered.faults.update({seen + at: why for at, why in table.faults.items()})
        table.columns, seen = [], seen + len(table.rows)
        gathered.tables.append(table)
        parts.append(columns)
    for role in {role for part in parts for role in part}:
        pieces = [part.get(role, pa.repeat("", len(part["time"]))) for part in parts]
        gathered.columns[role] = _concatenated(pieces)
    return gathered


def _kind_meaning(names: dict[str, str]) -> bool | None:
    return plain(names["kind"]) in KIND_OF_REPOSTS if "kind" in names else None
