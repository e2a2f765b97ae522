"""The columns that matter, gathered from one or many tables."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxclem.data.reading.cells import is_text
from jaxclem.data.reading.columns import NoEvents, find_columns, named_columns
from jaxclem.data.reading.kinds import normal
from jaxclem.data.reading.looks import MISSING, could_name_people
from jaxclem.data.reading.names import (
    KIND_OF_REPOSTS,
    is_browser_history,
    names_content,
    names_devices,
    plain,
)
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.table import Table, as_arrow, as_strings, encoded
from jaxclem.errors import InputError, warn

PASSED_FILE = "1 file(s) without events passed over; the first is {}"
_CLOCK_ALONE = re.compile(r"(?!0\.)\d{1,2}\.\d\d|.*\d([:h]\d|\.\d\d\.|\s*[ap]\.?m).*", re.I)


@dataclass
class Gathered:
    tables: list[Table] = field(default_factory=list)
    columns: dict[str, pa.Array] = field(default_factory=dict)  # by role
    names: dict[str, str] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    faults: dict[int, str] = field(default_factory=dict)

    def find(self, position: int) -> tuple[Table, int]:
        for table in self.tables:
            if position < len(table.rows):
                return table, position
            position -= len(table.rows)
        raise IndexError(position)

    def place(self, position: int) -> str:
        table, at = self.find(position)
        return f"{table.source}, {table.row_word} {table.rows[at]}"

    def cells(self) -> pa.Table:
        """All the input's columns as they were, and the user where a file's name gave it."""
        parts = [table.as_table() for table in self.tables]
        try:
            whole = pa.concat_tables(parts, promote_options="permissive") if parts[1:] else parts[0]
        except pa.ArrowException:  # the files give a column different types
            texts = [
                pa.table(list(map(as_strings, table.columns)), table.column_names)
                for table in parts
            ]
            whole = pa.concat_tables(texts, promote_options="default")
        if "user" in self.columns and "user" not in self.names:
            name = "file" if "user" in whole.column_names else "user"
            whole = whole.add_column(0, name, self.columns["user"])
        return whole

    def evidence(self, names: Sequence[str]) -> pd.DataFrame:
        """Typed numbers stay numbers, and everything else becomes categories of text."""
        columns = {}
        for name in names:
            column = _concatenated([table.named(name, "--evidence") for table in self.tables])
            if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
                columns[name] = column.to_numpy(zero_copy_only=False).astype(float)
            else:
                values, codes = encoded(column)
                levels = pd.Categorical([None if normal(v) in MISSING else v for v in values])
                columns[name] = levels.take(codes)
        return pd.DataFrame(columns)

    def cells_at(self, positions: np.ndarray) -> pd.DataFrame:
        """All the columns of some rows, in rising order, as text."""
        firsts = np.cumsum([0, *(len(table.rows) for table in self.tables)])
        parts = []
        for number in np.unique(owner := np.searchsorted(firsts, positions, "right") - 1):
            table = self.tables[number]
            rows = positions[owner == number] - firsts[number]
            columns = {
                n: as_arrow(table.columns[at]).take(rows)
                for at, n in enumerate(table.names)
                if n not in table.index
            }
            parts.append(
                pd.DataFrame(
                    {n: as_strings(c).to_pylist() for n, c in columns.items()}, dtype=object
                )
            )
        return pd.concat(parts, ignore_index=True)


def _all_start_with_digits(text: pa.Array) -> bool:
    """Much quicker than trimming, and true of most large files."""
    if len(text) < 200:
        return all(cell[:1].isdigit() for cell in text.to_pylist())
    firsts = pc.unique(pc.binary_slice(text.cast(pa.large_binary()), 0, 1))
    return all(first.isdigit() for first in firsts.to_pylist())


def _filler_rows(table: Table, time: pa.Array, time_name: str) -> np.ndarray:
    """Blank rows and repeated headers, which hold no event."""
    if not table.in_file or not is_text(time):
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


def _with_dates(columns: dict[str, pa.Array]) -> dict[str, pa.Array]:
    """A date and a clock become one column. A number of the day is left for `after_midnight`."""
    days = pc.replace_substring_regex(as_strings(columns.pop("date")), r"[ T]00:00:00(\.0+)?$", "")
    clock = as_strings(columns["time"])
    space = pa.scalar(" ", pa.large_string())
    if not all(
        _CLOCK_ALONE.fullmatch(cell) for cell in [c for c in clock[:20].to_pylist() if c][:1]
    ):
        columns["since_midnight"] = clock
        clock = pa.scalar("00:00", pa.large_string())
    return columns | {"time": pc.binary_join_element_wise(days, clock, space)}


def _roles(table: Table, roles: dict[str, int]) -> tuple[dict[str, pa.Array], dict[str, str]]:
    columns = {role: as_arrow(table.columns[at]) for role, at in roles.items()}
    names = {role: table.names[at] for role, at in roles.items()}
    keep = ~_filler_rows(table, columns["time"], names["time"])
    if not keep.all():
        table.columns = [as_arrow(table.columns[at]).filter(keep) for at in range(len(table.names))]
        columns = {role: table.columns[at] for role, at in roles.items()}
        position = np.cumsum(keep) - 1
        table.faults = {int(position[at]): why for at, why in table.faults.items() if keep[at]}
        table.rows = np.asarray(table.rows)[keep]
        table.passed["blank row(s) or repeated header(s)"] += int((~keep).sum())
    if "source" in columns:  # a repost has the id of what it reposts
        empty = pa.array([*MISSING, "0"], pa.large_string())
        is_original = pc.is_in(pc.utf8_lower(as_strings(columns.pop("source"))), empty)
        columns["kind"] = pc.if_else(is_original, "original", "repost")
        names["kind"] = names.pop("source")
    return _with_dates(columns) if "date" in columns else columns, names


def _with_events(
    tables: Sequence[tuple[Table, str | None]], options: ReadOptions, notes: list[str]
) -> list[tuple[Table, str | None, dict[str, int]]]:
    """Each table with its columns. Of several, those that are about something else are left out."""
    known: dict[tuple[str, ...], dict[str, int]] = {}
    candidates = []
    faults = []
    for table, user in tables:
        try:
            if not len(table.rows) and len(tables) > 1:
                raise NoEvents(
                    f"{table.source} has no events. Give a file with rows under its header."
                )
            if (names := tuple(table.names)) not in known:
                known[names] = find_columns(names, table.sample, options, table.source)
            candidates.append((table, user, known[names]))
        except NoEvents as fault:
            faults.append((table.source, fault))
    if not candidates:
        raise faults[0][1]

    def sureness(table: Table, roles: dict[str, int]) -> tuple[str, bool, bool]:
        return (
            plain(table.names[roles["time"]]),
            "time" in named_columns(table.names, options),
            "user" in roles,
        )

    rows = Counter[tuple[str, bool, bool]]()
    for table, _, roles in candidates:
        rows[sureness(table, roles)] += len(table.rows)
    main = max(rows, key=lambda key: (key[1], rows[key]))
    # A list of channels or profiles has its own time, and lacks something that the events have.
    aside = [
        key[0] != main[0] and key[1:] < main[1:]
        for key in (sureness(t, r) for t, _, r in candidates)
    ]
    names_left = [name for name, _ in faults] + [
        candidate[0].source for candidate in compress(candidates, aside)
    ]
    notes.extend(PASSED_FILE.format(name) for name in names_left)
    return [candidate for candidate, left in zip(candidates, aside, strict=True) if not left]


def _warn_of_users(table: Table, roles: dict[str, int], options: ReadOptions, alone: bool) -> None:
    """Of the unused columns that could tell people apart."""
    own_devices = is_browser_history(tuple(table.names))

    def could_be(at: int, name: str) -> bool:
        used = at in roles.values() or name in options.evidence
        if used or names_content(name) or (own_devices and names_devices(name)):
            return False
        if not could_name_people(table.sample(at)):
            return False
        return 1 < len(encoded(table.columns[at])[0]) < len(table.rows)

    if suspects := [repr(name) for at, name in enumerate(table.names) if could_be(at, name)]:
        whose = (
            "all events are taken as one person's" if alone else "each file is taken as one user"
        )
        warn(
            f"{table.source} has no column that is named for users, so {whose}. If "
            f"{' or '.join(suspects)} tells people apart, name it with --user (user=); if not, "
            "pass --user none."
        )


def _concatenated(pieces: list[pa.Array]) -> pa.Array:
    if len(pieces) == 1:
        return pieces[0]
    alike = len({piece.type for piece in pieces}) == 1 and not pa.types.is_dictionary(
        pieces[0].type
    )
    return pa.concat_arrays(pieces if alike else list(map(as_strings, pieces)))


def gather(
    tables: Sequence[tuple[Table, str | None]], options: ReadOptions, notes: list[str]
) -> Gathered:
    """Each table comes with the user whose events it holds, should it not say so itself."""
    gathered = Gathered()
    seen = 0
    parts: list[dict[str, pa.Array]] = []
    for table, user, roles in _with_events(tables, options, notes):
        columns, names = _roles(table, roles)
        table.passed["row(s) above the header"] += table.titles
        notes.extend(f"{count:,} {why} passed over" for why, count in table.passed.items() if count)
        one_person = table.one_account or (user is not None and len(tables) == 1)
        if "user" not in columns and options.user is None and not (parts or one_person):
            _warn_of_users(table, roles, options, user is None)
        if "user" not in columns and user is not None:
            columns["user"] = pa.repeat(user, len(table.rows))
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
        seen += len(table.rows)
        gathered.tables.append(table)
        parts.append(columns)
    for role in {role for part in parts for role in part}:
        pieces = [
            part[role] if role in part else pa.repeat("", len(part["time"])) for part in parts
        ]
        gathered.columns[role] = _concatenated(pieces)
    return gathered


def _kind_meaning(names: dict[str, str]) -> bool | None:
    return plain(names["kind"]) in KIND_OF_REPOSTS if "kind" in names else None
