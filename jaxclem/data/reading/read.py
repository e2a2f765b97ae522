"""`read_events`, and the account of what was understood."""

import os
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxclem.arguments import Events, Names, ZoneByUser
from jaxclem.data.clock import DAY, Clock, show_time
from jaxclem.data.log import Log, check_span_length
from jaxclem.data.reading.cells import Cells
from jaxclem.data.reading.columns import NoEvents
from jaxclem.data.reading.delimited import Known
from jaxclem.data.reading.formats import read_table
from jaxclem.data.reading.gather import PASSED_FILE, Gathered, gather
from jaxclem.data.reading.interpret import interpret
from jaxclem.data.reading.kinds import KindMap
from jaxclem.data.reading.marks import value_codes
from jaxclem.data.reading.options import MOST_KINDS, ReadOptions
from jaxclem.data.reading.sources import open_sources, stem, without_extensions
from jaxclem.data.reading.table import Table, from_frame
from jaxclem.data.zones import ByUser, user_clocks
from jaxclem.errors import warn
from jaxclem.wording import counted, duration, first_few, printable


class Reading(NamedTuple):
    log: Log
    origin: dict[str, str]  # where the events came from
    notes: list[str]
    rows: int  # in the input, events or not
    row_labels: pd.Index | None = None  # the index of a pandas frame
    cells: Cells | None = None  # the input's own columns, if they were asked for
    passed: int = 0  # further rows, such as blank ones, that could hold no event
    place: Callable[[int], str] | None = None  # names a row, as its reader would find it
    time_column: str | None = None  # that holds the whole of each time
    columns: Mapping[str, str] = {}  # their names, by role
    previous_rows: int = 0  # that come first, and were labelled by an earlier run
    shown: Mapping[str, pa.Array] = {}  # the columns that `ReadOptions.shown` names

    def describe(self, tz: Any = None) -> str:
        log = self.log
        total = self.rows + self.passed
        clock = Clock.of(tz) if isinstance(tz, str) and log.clock else log.clock
        shown = log.clock if log.clock is None or log.clock.naive else clock
        zone = "none (plain numbers)" if clock is None else str(clock)
        if tz is None and (log.zones or log.offset is not None):
            zone = "each user's own"
        elif not isinstance(tz, str | None):
            zone = "given for each user"
        events = f"{len(log.time):,} events"
        lines = {
            **self.origin,
            "rows": f"{events} of {total:,} rows" if total > len(log.time) else events,
            "users": f"{len(log.names):,}",
            "span": f"{show_time(log.time.min(), shown)} to {show_time(log.time.max(), shown)}",
            "zone": zone,
            "resolution": duration(log.resolution()),
            "kinds": describe_kinds(log),
            "ties": f"{log.ties():,} events share their time with the same user's previous one",
        }
        rows = [*lines.items(), *(("note", note) for note in merged(self.notes))]
        return "\n".join(f"{name + ':':<12}{printable(text)}" for name, text in rows)


def merged(notes: Iterable[str]) -> list[str]:
    """Each note once. Those that count the same thing are added up."""
    totals: dict[str, tuple[int, str]] = {}
    for note in notes:
        match = re.fullmatch(r"([\d,]+) ([^;]*)(.*)", note, re.S)
        count, what, rest = (
            (int(match[1].replace(",", "")), match[2], match[3]) if match else (0, note, "")
        )
        before, example = totals.get(what, (0, rest))
        totals[what] = before + count, example
    return [f"{n:,} {what}{rest}" if n else what for what, (n, rest) in totals.items()]


def describe_kinds(log: Log) -> str:
    if not log.labels:
        return "no kind column, so the one-kind model"
    if len(log.kinds) > 2:
        counts = np.bincount(log.kind, minlength=len(log.kinds))
        common = [
            f"{log.kinds[at]!r} ({counts[at]:,})" for at in np.argsort(-counts, kind="stable")
        ]
        return f"{len(common)}: {first_few(common, 6)}"
    parts = [
        f"{' and '.join(labels)} = {kind} ({word}, {np.sum(log.kind == kind):,})"
        for kind, word in ((1, "original"), (0, "repost"))
        if (labels := [repr(label) for label, code in log.labels.items() if code == kind][:8])
    ]
    return "; ".join(parts) + (", so the one-kind model" if log.one_kind else "")


def is_file(source: Any) -> bool:
    return (
        isinstance(source, str | os.PathLike)
        or hasattr(source, "readline")
        and hasattr(source, "seekable")
    )


def users_of_files(members: Sequence[str], options: ReadOptions) -> dict[str, str | None]:
    """Whose events each of several files holds, should it not say so itself."""
    stems = Counter(map(stem, members))
    return {
        name: None
        if options.user == "none"
        else stem(name)
        if stems[stem(name)] == 1
        else without_extensions(name)
        for name in members
    }


def _without_copies(tables: list[tuple[Table, str | None]]) -> list[tuple[Table, str | None]]:
    """An export may hold each user's records in two formats."""
    firsts = dict[tuple[str, int], Table]()
    kept = []
    copies = []
    for table, member in tables:
        first = firsts.setdefault((stem(member or ""), len(table.rows)), table)
        if first.format == table.format:
            kept.append((table, member))
        else:
            copies.append(f"{table.source}, beside {first.source}")
    if copies:
        warn(
            f"{counted(len(copies), 'file')} with the name and length of another, in another "
            f"format, taken as copies and not read; the first is {copies[0]}. If they differ, "
            "rename them."
        )
    return kept


def _file_tables(
    path: Any, options: ReadOptions, notes: list[str]
) -> list[tuple[Table, str | None]]:
    tables = []
    known = Known()
    faults = []
    for source in open_sources(path, notes):
        try:
            tables.append((read_table(source, options, notes, known), source.member))
        except NoEvents as fault:
            faults.append(fault)
            notes.append(PASSED_FILE.format(source.name))
    if not tables:
        raise faults[0]
    tables = _without_copies(tables)
    folders = {os.path.dirname(member or "") for _, member in tables}
    owners = users_of_files([member for _, member in tables if member], options)

    def user_of(table: Table, member: str | None) -> str | None:
        if table.one_account:
            return (
                os.path.dirname(member or "").removesuffix("/data") or "."
                if len(folders) > 1
                else None
            )
        if options.user == "none":
            return None
        if member is None:  # the Weibo crawlers name the file after the user
            return stem(table.source) if {"完整日期", "发布时间"} & set(table.names) else None
        return owners[member]

    return [(table, user_of(table, member)) for table, member in tables]


def _origin(gathered: Gathered) -> dict[str, str]:
    first = gathered.tables[0]
    files = len(gathered.tables)
    formats = ", ".join(dict.fromkeys(table.format for table in gathered.tables))
    used = ", ".join(f"{role} = {name!r}" for role, name in gathered.names.items())
    unused = first_few([name[:30] for name in gathered.unused], 8)
    return {
        "source": f"{first.source if files == 1 else f'{files:,} files'} ({formats})",
        "columns": used + (f"; not used: {unused}" if unused else ""),
    }


def read_tables(
    tables: list[tuple[Table, str | None]],
    options: ReadOptions,
    notes: list[str],
    keep_strays: bool,
) -> Reading:
    options = options.for_columns(tables[-1][0].names)
    gathered = gather(tables, options, notes)
    log = interpret(gathered, options, notes, keep_strays)
    if not keep_strays:
        ends = [show_time(time, log.clock) for time in (log.time.min(), log.time.max())]
        day = DAY if log.clock else 1
        check_span_length(
            log.time.max() / day - log.time.min() / day, " to ".join(ends), bool(log.clock)
        )
    count = len(gathered.columns["time"])
    cells = gathered.cells() if options.keep_rows else None
    passed = sum(sum(table.passed.values()) for table in gathered.tables)
    time_column = None if "date" in gathered.names else gathered.names["time"]
    return Reading(
        log,
        _origin(gathered),
        notes,
        count,
        None,
        cells,
        passed,
        gathered.place,
        time_column,
        gathered.names | ({"file": "user"} if gathered.users_are_files else {}),
        sum(len(table.rows) for table in gathered.tables if table.is_previous),
        {
            name: gathered.column(name, "--first and --last") if count else pa.nulls(0)
            for name in options.shown
        },
    )


def _tables(source: Any, options: ReadOptions, notes: list[str]) -> list[tuple[Table, str | None]]:
    return _file_tables(source, options, notes) if is_file(source) else [(from_frame(source), None)]


def _previous_tables(source: Any, options: ReadOptions) -> Iterator[tuple[Table, None]]:
    """Yield the rows that have a label, as they were before any guard on formulas."""
    for table, _ in _tables(source, options, []):
        table = table if table.in_file else replace(table, source="previous")
        if len(table.rows):
            labelled = value_codes(table.named("episode_id", "--previous")) >= 0
            table = replace(table.keep(np.flatnonzero(labelled)), is_previous=True)
        if "CSV" in table.format:
            table.columns = [
                pc.replace_substring_regex(c, r"^'([=+\-@\t\r])", r"\1") for c in table.columns
            ]
        if len(table.rows):
            yield table, None


def read(
    source: Any, options: ReadOptions | None = None, keep_strays: bool = False, previous: Any = None
) -> Reading:
    """Read a path, an open file or a frame. Strays are for `select` to judge if they are kept."""
    options = options or ReadOptions()
    notes = list[str]()
    if isinstance(source, Reading):
        return source
    tables = _tables(source, options, notes)
    if previous is not None and any(len(table.rows) for table, _ in tables):
        tables = [*_previous_tables(previous, options), *tables]
    if not isinstance(source, pd.DataFrame):
        return read_tables(tables, options, notes, keep_strays)
    # What `read_events` knew, and its frame's columns cannot say.
    known = source.attrs
    if options.max_kinds == MOST_KINDS:
        options = replace(options, max_kinds=max(len(known.get("kinds", ())), MOST_KINDS))
    reading = read_tables(tables, options, notes, keep_strays)
    log = replace(reading.log, zone_known=True) if known.get("zone_given") else reading.log
    if len(known.get("kinds", ())) == 2 and log.labels and log.labels.keys() <= {"0", "1"}:
        codes = (
            {**KindMap.of(known["kinds"]).codes, **log.labels} if not log.one_kind else log.labels
        )
        log = replace(log, kinds=tuple(known["kinds"]), labels=codes)
    return reading._replace(log=log, row_labels=source.index)


def read_events(
    source: Events,
    *,
    tz: ZoneByUser | None = None,
    user: Names | None = None,
    time: str | None = None,
    kind: str | None = None,
    original: str | int | Sequence[str | int] | None = None,
    unit: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    quoted_reposts: bool = False,
    skip_bad_rows: bool = False,
    quiet: bool = False,
    episode: str | None = None,
    max_kinds: int = MOST_KINDS,
    year_first: bool = False,
    time_format: str | None = None,
    quotes: bool | None = None,
    written_in: str | None = None,
    epoch: str | int | None = None,
) -> pd.DataFrame:
    """Read events into a DataFrame of `user`, `time` and `kind`, in the order of the input.

    What was understood goes to standard error, unless `quiet`. See docs/input.md.

    Args:
        source: a file, a folder, "-" for standard input, or a pandas, Polars or Arrow frame.
        tz: the zone of the users' clocks, and of times written without one.
        user, time, kind: column names if they are not usual ones, or positions from 1;
            "none" ignores a column.
        original: the label, or labels, of kind 1; the rest become kind 0.
        unit: what plain numbers count: "days", "h", "min", "s", "ms", "us", "ns", "spreadsheet".
        day_first: whether 03/04/2021 is 3 April. Needed only if no row settles it.
        encoding: of a text file, if the guess is wrong.
        sheet: of a workbook that has events on several.
        quoted_reposts: in the Trump Twitter Archive, count retweets quoted by hand as reposts.
        skip_bad_rows: count unreadable rows and go on, in place of an error.
        episode: a column of known episodes, to keep as `episode`.
        max_kinds: past so many, the rarest kinds are joined as one.
        year_first: 17/06/09 is in 2017.
        time_format: for `strptime`, if the times are spelled in an unusual way.
        quotes: whether quotation marks enclose cells. Needed only if both readings make sense.
        written_in: the zone of times written without one, if it is not `tz`; such as "UTC".
        epoch: the date, or year, from which numbers count, such as 2001 for Apple's.
    """
    options = ReadOptions(
        user, time, kind, original, unit, day_first, encoding, sheet, quoted_reposts, skip_bad_rows,
        episode, max_kinds, tz, year_first, time_format, quotes, written_in=written_in, epoch=epoch,
    )  # fmt: skip
    reading = read(source, options)
    log = reading.log
    if tz is not None:
        clocks, instants = user_clocks(log, tz)
        if len(set(clocks)) == 1 and clocks[0] and not clocks[0].changes:
            log = replace(log, time=instants, clock=clocks[0], offset=None, zones={})
        else:
            log = replace(
                log, zones={**log.zones, **{u: str(z) for u, z in ByUser.of(tz).by_user.items()}}
            )
    if not quiet:
        print(reading.describe(tz), file=sys.stderr)
    frame = log.to_frame()
    if reading.row_labels is not None or log.row is not None:  # so that labels join back
        index = pd.RangeIndex(reading.rows) if reading.row_labels is None else reading.row_labels
        index = index if log.row is None else index[log.row]
        # A level that is named like a column would make that name ambiguous.
        frame.index = index.set_names([None if name in frame else name for name in index.names])
    frame.attrs["zone_given"] = tz is not None  # UTC on purpose needs no warning
    frame.attrs["kinds"] = log.kinds
    return frame
