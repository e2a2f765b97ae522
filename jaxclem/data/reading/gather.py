"""The columns that matter, gathered from one or many tables."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxclem.data.reading.cells import Cells, is_text, taken
from jaxclem.data.reading.columns import NoEvents, find_columns, named_columns
from jaxclem.data.reading.identity import joined_users
from jaxclem.data.reading.kinds import normal
from jaxclem.data.reading.looks import MISSING, could_name_people
from jaxclem.data.reading.names import (
    KIND_OF_REPOSTS,
    is_browser_history,
    names_content,
    names_devices,
    plain,
    words,
)
from jaxclem.data.reading.options import UNITS, ReadOptions
from jaxclem.data.reading.table import NO_ROW, Heads, Table, as_arrow, as_strings, encoded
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
    users_are_files: bool = False

    def find(self, position: int) -> tuple[Table, int]:
        for table in self.tables:
            if position < len(table.rows):
                return table, position
            position -= len(table.rows)
        raise IndexError(position)

    def place(self, position: int) -> str:
        table, at = self.find(position)
        return f"{table.source}, {table.row_word} {table.rows[at]}"

    def cells(self) -> Cells:
        """Return the input's own rows, and the user where a file's name gave it."""
        new = [table for table in self.tables if not table.is_previous]
        cells = Cells.join([table.cells() for table in new])
        if not self.users_are_files:
            return cells
        users = self.columns["user"][-sum(len(table.rows) for table in new) :]
        name = "file" if "user" in cells.table.column_names else "user"
        return cells._replace(table=cells.table.add_column(0, name, cells.aligned(users)))

    def column(self, name: str, flag: str) -> pa.Array:
        return _concatenated([table.named(name, flag) for table in self.tables])

    def evidence(self, names: Sequence[str]) -> pd.DataFrame:
        """Typed numbers stay numbers, and everything else becomes categories of text."""
        columns = {}
        for name in names:
            column = self.column(name, "--evidence")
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
                n: taken(as_arrow(table.columns[at]), rows)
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


def _filler_rows(table: Table, at: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return which rows repeat the header, and which are blank. `at` is the column of times."""
    if not table.in_file or not is_text(time := as_arrow(table.columns[at])):
        return None
    if not time.null_count and _all_start_with_digits(time) and not table.names[at][:1].isdigit():
        return None
    text = as_strings(time)
    blank = np.flatnonzero(pc.equal(text, "").to_numpy(zero_copy_only=False))
    blank = blank[~np.isin(blank, list(table.faults))] if table.row_word == "row" else blank[:0]
    for other in range(len(table.names) if blank.size else 0):
        cells = as_strings(taken(as_arrow(table.columns[other]), blank))
        blank = blank[pc.equal(cells, "").to_numpy(zero_copy_only=False)]
    header = pc.equal(text, table.names[at]).to_numpy(zero_copy_only=False)
    return header, np.isin(np.arange(len(time)), blank)


def _without_filler(table: Table, at: int) -> Table:
    if (found := _filler_rows(table, at)) is None or not (filler := found[0] | found[1]).any():
        return table
    passed = table.passed + Counter({NO_ROW: int(filler.sum())})
    if table.blank_rows:  # they come back with the labels, where a repeated header does not
        table, filler = table.keep(np.flatnonzero(~found[0])), filler[~found[0]]
        table = replace(table, own=table.cells, positions=None)
    return replace(table.keep(np.flatnonzero(~filler)), passed=passed)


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


def user_column(table: Table, at: int, options: ReadOptions) -> pa.Array:
    others = [table.named(name, "--user") for name in options.user_columns[1:]]
    return joined_users([table.columns[at], *others]) if others else as_arrow(table.columns[at])


def _roles(
    table: Table, roles: dict[str, int], options: ReadOptions
) -> tuple[dict[str, pa.Array], dict[str, str]]:
    columns = {role: as_arrow(table.columns[at]) for role, at in roles.items()}
    names = {role: table.names[at] for role, at in roles.items()}
    if len(options.user_columns) > 1:
        columns["user"] = user_column(table, roles["user"], options)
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
    alike: dict[tuple[str, ...], list[Table]] = {}
    for table, _ in tables:
        alike.setdefault(tuple(table.names), []).extend([table] if len(table.rows) else [])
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
                known[names] = find_columns(Heads(alike[names] or [table]), options)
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
    user_is_blank = "user" in named_columns(table.names, options)

    def could_be(at: int, name: str) -> bool:
        used = at in roles.values() or name in options.evidence
        content = names_content(name) and not (user_is_blank and "id" in words(name))
        if used or content or (own_devices and names_devices(name)):
            return False
        if not could_name_people(table.sample(at)):
            return False
        return 1 < len(encoded(table.columns[at])[0]) < len(table.rows)

    if suspects := [repr(name) for at, name in enumerate(table.names) if could_be(at, name)]:
        whose = (
            "all events are taken as one person's" if alone else "each file is taken as one user"
        )
        warn(
            f"{table.source} has {'only a blank' if user_is_blank else 'no'} column that is named "
            f"for users, so {whose}. If "
            f"{' or '.join(suspects)} tells people apart, name it with --user (user=); if not, "
            "pass --user none."
        )
    elif user_is_blank and alone:
        warn(
            f"{table.source} has only a blank column that is named for users, so all events are "
            "taken as one person's. Name another with --user (user=), or pass --user none."
        )


def _concatenated(pieces: list[pa.Array]) -> pa.Array:
    if len(pieces) == 1:
        return pieces[0]
    if all(
        pa.types.is_timestamp(piece.type) and piece.type.tz == pieces[0].type.tz for piece in pieces
    ):
        finest = min((piece.type for piece in pieces), key=lambda kind: UNITS[kind.unit])
        pieces = [piece.cast(finest) for piece in pieces]
    alike = len({piece.type for piece in pieces}) == 1 and not pa.types.is_dictionary(
        pieces[0].type
    )
    return pa.concat_arrays(pieces if alike else list(map(as_strings, pieces)))


def gather(
    tables: Sequence[tuple[Table, str | None]], options: ReadOptions, notes: list[str]
) -> Gathered:
    """Each table comes with the user whose events it holds, should it not say so itself."""
    if options.every_row and not any(len(table.rows) for table, _ in tables):
        return Gathered([tables[0][0]], {"time": pa.nulls(0)}, {"time": ""})
    gathered = Gathered()
    seen = 0
    parts: list[dict[str, pa.Array]] = []
    for table, user, roles in _with_events(tables, options, notes):
        table = _without_filler(table, roles["time"])
        table = replace(
            table, passed=table.passed + Counter({"row(s) above the header": table.titles})
        )
        columns, names = _roles(table, roles, options)
        notes.extend(f"{count:,} {why} passed over" for why, count in table.passed.items() if count)
        one_person = (
            table.one_account or options.anonymous or (user is not None and len(tables) == 1)
        )
        if "user" not in columns and options.user is None and not (parts or one_person):
            _warn_of_users(table, roles, options, user is None)
        if "user" not in columns and user is not None:
            columns["user"] = pa.repeat(user, len(table.rows))
            gathered.users_are_files = True
        if parts and _kind_meaning(names) != _kind_meaning(gathered.names):
            raise InputError(
                f"{table.source} and {gathered.tables[0].source} have different kind columns. "
                "Give them the same one, or pass --kind none."
            )
        gathered.names = {**names, **gathered.names}
        gathered.unused = gathered.unused or [
            n
            for n in table.names
            if n and n not in (*names.values(), *options.user_columns, *options.further)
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
