"""`read_events`, and the account of what was understood."""

import os
import sys
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxclem.events.clock import DAY, Clock, show_time
from jaxclem.events.log import Log, check_span_length
from jaxclem.events.zones import user_clocks
from jaxclem.reading.formats import read_table
from jaxclem.reading.gather import Gathered, gather
from jaxclem.reading.interpret import interpret
from jaxclem.reading.options import ReadOptions
from jaxclem.reading.sources import open_sources, stem, without_extensions
from jaxclem.reading.table import Table, from_frame
from jaxclem.wording import duration, printable


class Reading(NamedTuple):
    log: Log
    origin: dict[str, str]  # where the events came from
    notes: list[str]

    def describe(self, tz: Any = None) -> str:
        log = self.log
        clock = Clock.of(tz) if isinstance(tz, str) and log.clock else log.clock
        shown = log.clock if log.clock is None or log.clock.naive else clock
        zone = "none (plain numbers)" if clock is None else str(clock)
        if tz is None and (log.zones or log.offset is not None):
            zone = "each user's own"
        elif not isinstance(tz, str | None):
            zone = "given for each user"
        lines = {
            **self.origin,
            "rows": f"{len(log.time):,} events",
            "users": f"{len(log.names):,}",
            "span": f"{show_time(log.time.min(), shown)} to {show_time(log.time.max(), shown)}",
            "zone": zone,
            "resolution": duration(log.resolution()),
            "kinds": describe_kinds(log),
            "ties": f"{log.ties():,} events share their time with the same user's previous one",
        }
        rows = [*lines.items(), *(("note", note) for note in dict.fromkeys(self.notes))]
        return "\n".join(f"{name + ':':<12}{printable(text)}" for name, text in rows)


def describe_kinds(log: Log) -> str:
    if not log.labels:
        return "no kind column, so the one-kind model"
    parts = [
        f"{' and '.join(labels)} = {kind} ({word}, {np.sum(log.kind == kind):,})"
        for kind, word in ((1, "original"), (0, "repost"))
        if (labels := [repr(label) for label, own in log.labels.items() if own == kind][:8])
    ]
    return "; ".join(parts) + (", so the one-kind model" if log.one_kind else "")


def is_file(source: Any) -> bool:
    return (
        isinstance(source, str | os.PathLike)
        or hasattr(source, "readline")
        and hasattr(source, "seekable")
    )


def _file_tables(
    path: Any, options: ReadOptions, notes: list[str]
) -> list[tuple[Table, str | None]]:
    found = [
        (read_table(source, options, notes), source.member) for source in open_sources(path, notes)
    ]
    stems = Counter(stem(member) for _, member in found if member)

    def user_of(table: Table, member: str | None) -> str | None:
        if table.one_account:
            folders = {os.path.dirname(other or "") for _, other in found}
            return (
                os.path.dirname(member or "").removesuffix("/data") or "."
                if len(folders) > 1
                else None
            )
        if options.user == "none":
            return None
        if member is None:  # the Weibo crawlers name the file after the user
            return stem(table.source) if {"完整日期", "发布时间"} & set(table.names) else None
        return stem(member) if stems[stem(member)] == 1 else without_extensions(member)

    return [(table, user_of(table, member)) for table, member in found]


def _origin(gathered: Gathered) -> dict[str, str]:
    first, files = gathered.tables[0], len(gathered.tables)
    formats = ", ".join(dict.fromkeys(table.format for table in gathered.tables))
    used = ", ".join(f"{role} = {name!r}" for role, name in gathered.names.items())
    unused = ", ".join(name[:30] for name in gathered.unused[:8]) + ", …" * (
        len(gathered.unused) > 8
    )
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
    gathered = gather(tables, options)
    log = interpret(gathered, options, notes, keep_strays)
    if not keep_strays:
        ends = [show_time(time, log.clock) for time in (log.time.min(), log.time.max())]
        day = DAY if log.clock else 1
        check_span_length(log.time.max() / day - log.time.min() / day, " to ".join(ends))
    return Reading(log, _origin(gathered), notes)


def read(source: Any, options: ReadOptions | None = None, keep_strays: bool = False) -> Reading:
    """Read a path, an open file or a frame. Strays are for `select` to judge if they are kept."""
    options, notes = options or ReadOptions(), list[str]()
    if isinstance(source, Reading):
        return source
    tables: list[tuple[Table, str | None]] = (
        _file_tables(source, options, notes) if is_file(source) else [(from_frame(source), None)]
    )
    reading = read_tables(tables, options, notes, keep_strays)
    if isinstance(source, pd.DataFrame) and source.attrs.get("zone_given"):
        return reading._replace(log=replace(reading.log, zone_known=True))
    return reading


def read_events(
    source: Any,
    *,
    tz: Any = None,
    user: str | None = None,
    time: str | None = None,
    kind: str | None = None,
    original: Any = None,
    unit: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    quoted_reposts: bool = False,
    skip_bad_rows: bool = False,
    quiet: bool = False,
) -> pd.DataFrame:
    """Read events into a DataFrame of `user`, `time` and `kind`, in the order of the input.

    What was understood goes to standard error, unless `quiet`. See docs/input.md.

    Args:
        source: a file, a folder, "-" for standard input, or a pandas, Polars or Arrow frame.
        tz: the zone of the users' clocks, and of times written without one.
        user, time, kind: column names, if they are not usual ones; "none" ignores a column.
        original: the label, or labels, of kind 1.
        unit: what plain numbers count: "days", "h", "min", "s", "ms", "us", "ns", "spreadsheet".
        day_first: whether 03/04/2021 is 3 April. Needed only if no row settles it.
        encoding: of a text file, if the guess is wrong.
        sheet: of a workbook that has events on several.
        quoted_reposts: in the Trump Twitter Archive, count retweets quoted by hand as reposts.
        skip_bad_rows: count unreadable rows and go on, in place of an error.
    """
    options = ReadOptions(
        user, time, kind, original, unit, day_first, encoding, sheet, quoted_reposts, skip_bad_rows
    )
    reading = read(source, options)
    log = reading.log
    if tz is not None:
        clocks, instants = user_clocks(log, tz)
        if len(set(clocks)) == 1 and not clocks[0].changes:
            log = replace(log, time=instants, clock=clocks[0], offset=None, zones={})
        else:
            log = replace(log, zones={**log.zones, **{str(u): str(z) for u, z in tz.items()}})
    if not quiet:
        print(reading.describe(tz), file=sys.stderr)
    frame = log.to_frame()
    frame.attrs["zone_given"] = tz is not None  # UTC on purpose needs no warning
    return frame
