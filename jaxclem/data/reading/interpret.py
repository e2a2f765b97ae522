"""From gathered columns to a log, with an account of what was understood."""

import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxclem.data.clock import DAY, Clock, show_time
from jaxclem.data.histories import looked_up, tally
from jaxclem.data.log import ONLY_USER, Log
from jaxclem.data.reading.cells import taken
from jaxclem.data.reading.clocks import refuse_dates_alone, skipped_by_clock, with_clocks
from jaxclem.data.reading.duplicates import DUPLICATES, duplicates
from jaxclem.data.reading.gather import Gathered
from jaxclem.data.reading.identity import NOBODY, with_anonymous
from jaxclem.data.reading.kinds import NO_KIND, KindMap, map_kinds, normal, truth
from jaxclem.data.reading.looks import MISSING, NO_USER
from jaxclem.data.reading.marks import (
    check_kinds_occur,
    durations,
    earlier_labels,
    kind_marks,
    value_codes,
)
from jaxclem.data.reading.names import names_utc
from jaxclem.data.reading.options import KIND_OPTIONS, ReadOptions
from jaxclem.data.reading.table import as_strings, encoded
from jaxclem.data.reading.times import (
    Times,
    after_midnight,
    as_written,
    complaint,
    is_out_of_range,
    parse_times,
)
from jaxclem.data.zones import zone_name
from jaxclem.errors import InputError, warn

_SKIP = "Mend it, or pass --skip-bad-rows (skip_bad_rows=True, of read_events)."
_DROP = "Drop such rows first, as with dropna(), or by read_events(..., skip_bad_rows=True)."
_TOTALS = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|合计|总计)\b", re.I)
_ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d\d")
# What programs write for an unknown date: the zeros of Unix, spreadsheets, SAS, DOS and Apple.
_PLACEHOLDERS = np.array(
    ["1970", "1900", "1899-12-30", "1904", "1960", "1980", "2001"], "M8[ns]"
).view(np.int64)


def _blank(values: list[str], codes: np.ndarray) -> np.ndarray:
    blank = np.array([not value for value in values], bool)
    return looked_up(blank, codes) if blank.any() else np.zeros(len(codes), bool)


def _without_missing(values: list[str]) -> list[str]:
    return ["" if len(value) < 10 and normal(value) in MISSING else value for value in values]


def _not_an_event(gathered: Gathered, row: int, time: str) -> str | None:
    table, at = gathered.find(row)
    cells = gathered.cells_at(np.array([row])).iloc[0]
    if at >= len(table.rows) - 3 and any(map(_TOTALS.match, cells)):
        return "it is a row of totals, not an event"
    if at == 0 and len(table.rows) > 1 and not re.search(r"\d", "".join(cells).replace("8601", "")):
        return f"it is a row of units or a second header ({time[:30]!r}), not an event"
    return None


def _good_rows(
    gathered: Gathered,
    times: Times,
    blanks: dict[str, np.ndarray],
    options: ReadOptions,
    notes: list[str],
) -> np.ndarray:
    bad = ~times.valid | np.any([np.zeros_like(times.valid), *blanks.values()], axis=0)
    bad[list(gathered.faults)] = True
    bad |= (never := skipped_by_clock(times, options.tz))
    if not bad.any():
        return ~bad
    row = int(bad.argmax())
    value = as_strings(gathered.columns["time"][row : row + 1])[0].as_py()
    missing = [f"the {role} is missing" for role, blank in blanks.items() if blank[row]]
    if never[row]:
        missing = [f"{value} never happened in {options.tz}, as the clocks skipped it"]
    why = (
        gathered.faults.get(row)
        or _not_an_event(gathered, row, value)
        or (missing[0] if times.valid[row] else complaint(value))
    )
    if options.every_row and not options.skip_bad_rows:
        rows = np.flatnonzero(bad)
        timeless = taken(gathered.columns["time"], rows[~times.valid[rows]])
        cells = pc.unique(pc.utf8_lower(as_strings(timeless))).to_pylist()
        unknown = all(cell in (*MISSING, "nat") or is_out_of_range(cell) for cell in cells)
        if unknown and not gathered.faults and (blanks["user"] | ~times.valid)[rows].all():
            warn(
                f"{len(rows):,} row(s) without a user or a time got no label; the first is "
                f"{gathered.place(row)}."
            )
            return ~bad
    if bad.all():
        raise InputError(
            f"{gathered.place(row)}: {why}. No row can be read; see --time, --user and --kind."
        )
    if not options.skip_bad_rows:
        others = f" ({bad.sum() - 1:,} more row(s) have faults)" if bad.sum() > 1 else ""
        remedy = _SKIP if gathered.tables[0].in_file else _DROP
        if bad.mean() > 0.5:  # a wrong column is likelier, and skipping would lose the log
            used = ", ".join(f"{role} = {name!r}" for role, name in gathered.names.items())
            remedy = f"Most rows are so, with {used}. Name other columns: --user, --time or --kind."
        raise InputError(f"{gathered.place(row)}: {why}{others}. {remedy}")
    notes.append(f"{bad.sum():,} bad row(s) skipped; the first is {gathered.place(row)}: {why}")
    return ~bad


def _times(gathered: Gathered, options: ReadOptions) -> Times:
    columns = gathered.columns
    first = gathered.tables[0]
    header = gathered.names["time"]
    times = parse_times(columns["time"], options, first.in_file, gathered.place, header)
    if "since_midnight" in columns:
        times = after_midnight(times, columns["since_midnight"], options, gathered.place)
    times = as_written(times, options.written_in or ("UTC" if names_utc(header) else None))
    if not options.midnights:
        refuse_dates_alone(times, first.source)
    return times


def _row_marks(
    gathered: Gathered, times: Times, options: ReadOptions
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Return the marks that need no kinds; and how the times are written, which SQL must know."""
    marks = earlier_labels(gathered) if gathered.tables[0].is_previous else {}
    clock = times.clock
    written = {"time": times.unit or ("naive" if clock and clock.naive else "aware")}
    if clock and not clock.naive:
        written["zone"] = zone_name(clock.tzinfo) if times.offset is None else "several"
    if options.written_in:
        written["time"] = f"text in {options.written_in}"
    if options.duration:
        marks["duration"], written["duration"] = durations(gathered, times, options)
    return marks, written


def interpret(
    gathered: Gathered, options: ReadOptions, notes: list[str], keep_strays: bool = False
) -> Log:
    columns = gathered.columns
    first = gathered.tables[0]
    count = len(columns["time"])
    if not count and options.every_row:
        return Log([], np.empty(0, np.int32), np.empty(0, np.int64), np.empty(0, np.int8), Clock())
    if not count:
        raise InputError(f"{first.source} has no events. Give a file with rows under its header.")
    if "kind" not in columns and (
        needing := [name for name in KIND_OPTIONS if getattr(options, name)]
    ):
        raise InputError(
            f"{first.source}: {needing[0]} needs a kind column. Name it with --kind (kind=)."
        )
    with ThreadPoolExecutor(2) as other:  # Arrow's hashing takes most of the time
        users = other.submit(encoded, columns["user"]) if "user" in columns else None
        spelled = other.submit(encoded, columns["kind"]) if "kind" in columns else None
        ids = options.anonymous and other.submit(
            encoded, gathered.column(options.anonymous, "--anonymous")
        )
        values = {
            name: other.submit(value_codes, gathered.column(name, "--split-on"))
            for name in options.split_on
        }
        times = _times(gathered, options)
        marks, written = _row_marks(gathered, times, options)
    marks |= {f"value of {name}": codes.result() for name, codes in values.items()}
    notes.insert(0, f"times: {times.note}")
    zeros = np.zeros(count, int)
    names, user = users.result() if users else (["" if ids else ONLY_USER], zeros)
    if ids:
        names, user = with_anonymous((names, user), ids.result(), times.values, times.valid)
    if rounded := [name for name in names if "E+" in name and _ROUNDED.fullmatch(name)]:
        warn(
            f"{len(rounded):,} user id(s) such as {rounded[0]} were rounded by a spreadsheet, so "
            "different users may be merged. Export that column again, as text."
        )
    labels, label = spelled.result() if spelled else (["1"], zeros)
    marks |= kind_marks(labels, label, options)
    if options.every_row:
        labels = [text or NO_KIND for text in _without_missing(labels)]
    if options.every_row:
        names = ["" if name in NOBODY else name for name in names]
    good = _good_rows(
        gathered,
        times,
        {"user": _blank(names, user), "kind": _blank(_without_missing(labels), label)},
        options,
        notes,
    )
    good = _without_nobody(names, user, good, gathered)

    if "kind" not in columns and not isinstance(options.original, KindMap | None):
        raise InputError(f"{first.source}: --original needs a kind column. Name it with --kind.")
    kinds = KindMap()
    if "kind" in columns:
        present = Counter[str]()
        for text, events in zip(labels, tally(label[good], len(labels)).tolist(), strict=True):
            present[text] += events
        present = +present
        check_kinds_occur(present, options)
        kinds = map_kinds(present, gathered.names["kind"], options, first.source, notes)
    kind = np.ones(count, np.int8)
    if "kind" in columns:
        kind = np.array([kinds.codes.get(normal(text), 1) for text in labels], np.int8)
        kind = looked_up(kind, label)
    log = Log(
        names, user, times.values, kind, times.clock, times.offset,
        labels=kinds.codes, zone_known=times.zone_known, kinds=kinds.shown,
        marks=marks, written=written,
    )  # fmt: skip
    if "episode" in columns:
        known, codes = encoded(columns["episode"])
        log = replace(log, episode=np.where(_blank(_without_missing(known), codes), -1, codes))
    if options.evidence:
        log = replace(log, evidence=gathered.evidence(options.evidence))
    if "pinned" in columns:
        pins, codes = encoded(columns["pinned"])
        log = replace(log, pinned=np.array(list(map(truth, pins)))[codes])
    if not keep_strays:
        good = _without_strays(log, gathered, good, options, notes)
    elif options.every_row:
        _warn_of_strays(log if good.all() else log.keep(good), gathered)
    if (
        "id" in columns
        and options.user != "none"
        and not ids
        and not (options.every_row and "user" in columns)
        and (repeated := duplicates(gathered, log, good)).any()
        and not options.every_row
    ):
        notes.append(f"{repeated.sum():,} {DUPLICATES}")
        good = good & ~repeated
    log = with_clocks(log, gathered, good, notes) if good.any() else log
    categorical = "user" in columns and pa.types.is_dictionary(columns["user"].type)
    categorical &= not (first.in_file or ids)
    return _sorted_users(log if good.all() else log.keep(good), keep_idle=categorical)


def _without_nobody(
    names: list[str], user: np.ndarray, good: np.ndarray, gathered: Gathered
) -> np.ndarray:
    if NO_USER.isdisjoint(names):
        return good
    rows = np.flatnonzero(np.array([name in NO_USER for name in names])[user] & good)
    if 0 < len(rows) < good.sum():
        warn(
            f"{len(rows):,} row(s) whose user is a word for nothing are left out; the first is "
            f"{gathered.place(rows[0])}: {names[user[rows[0]]]}."
        )
        good[rows] = False
    return good


def _warn_of_strays(log: Log, gathered: Gathered) -> None:
    if (stray := np.flatnonzero(log.strays())).size:
        row = stray[0] if log.row is None else log.row[stray[0]]
        warn(
            f"{len(stray):,} row(s) lie years from the others, and play no part in finding the "
            f"rule; "
            f"the first is {gathered.place(row)}: {show_time(log.time[stray[0]], log.clock)}."
        )


def _without_strays(
    log: Log, gathered: Gathered, good: np.ndarray, options: ReadOptions, notes: list[str]
) -> np.ndarray:
    rows = np.flatnonzero(good)
    kept = log if good.all() else log.keep(good)
    if not options.skip_bad_rows:
        # Other old dates may well be real. A fit asks about them, as they would set its span.
        stray = rows[kept.strays()]
        for row in stray[:1000] if log.clock else ():
            if np.abs(log.time[row] / DAY - _PLACEHOLDERS / DAY).min() < 2:
                when = show_time(log.time[row], log.clock)
                raise InputError(
                    f"{gathered.place(row)}: {when} is years from the other events. {_SKIP}"
                )
    elif (stray := rows[kept.strays()]).size:
        when = show_time(log.time[stray[0]], log.clock)
        notes.append(
            f"{len(stray):,} stray date(s) skipped; the first is {gathered.place(stray[0])}: {when}"
        )
        good[stray] = False
    return good


def _sorted_users(log: Log, keep_idle: bool) -> Log:
    """So that the order of the rows does not decide the order of the results."""
    active = tally(log.user, len(log.names)) > 0
    kept = [at for at, name in enumerate(log.names) if active[at] or (keep_idle and name)]
    kept.sort(key=log.names.__getitem__)
    position = np.zeros(len(log.names), np.int32)
    position[kept] = np.arange(len(kept))
    return replace(log, names=[log.names[at] for at in kept], user=looked_up(position, log.user))
