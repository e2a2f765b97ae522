"""From gathered columns to a log, with an account of what was understood."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxclem.errors import InputError
from jaxclem.events.clock import DAY, MINUTE, Clock, show_time
from jaxclem.events.log import ONLY_USER, Log
from jaxclem.events.zones import zone_behind
from jaxclem.reading.gather import Gathered
from jaxclem.reading.kinds import MISSING, KindMap, map_kinds, normal, truth
from jaxclem.reading.options import ReadOptions
from jaxclem.reading.table import as_strings, encoded
from jaxclem.reading.times import Times, complaint, parse_times

DUPLICATES = "row(s) with duplicate ids dropped"
_SKIP = "Mend it, or pass --skip-bad-rows."


def _blank(values: list[str], codes: np.ndarray) -> np.ndarray:
    return np.array([not value for value in values], bool)[codes]


def _without_missing(values: list[str]) -> list[str]:
    return ["" if normal(value) in MISSING else value for value in values]


def _refuse_dates_alone(times: Times, source: str) -> None:
    wall = times.values[times.valid]
    if times.clock is None or len(wall) < 2 or times.offset is not None:
        return
    if not (times.clock.wall(wall[:50]) % DAY).any() and not (times.clock.wall(wall) % DAY).any():
        raise InputError(
            f"{source}: every time is midnight, so these are dates with no time of day. "
            "The model needs times: export them, or name their column with --time."
        )


def _good_rows(
    gathered: Gathered,
    times: Times,
    blanks: dict[str, np.ndarray],
    options: ReadOptions,
    notes: list[str],
) -> np.ndarray:
    bad = ~times.valid | np.any([np.zeros_like(times.valid), *blanks.values()], axis=0)
    bad[list(gathered.faults)] = True
    if not bad.any():
        return ~bad
    row = int(bad.argmax())
    value = as_strings(gathered.columns["time"][row : row + 1])[0].as_py()
    missing = [f"the {role} is missing" for role, blank in blanks.items() if blank[row]]
    why = gathered.faults.get(row) or (missing[0] if times.valid[row] else complaint(value))
    if bad.all():
        raise InputError(
            f"{gathered.place(row)}: {why}. No row can be read; see --time, --user and --kind."
        )
    if not options.skip_bad_rows:
        others = f" ({bad.sum() - 1:,} more row(s) have faults)" if bad.sum() > 1 else ""
        raise InputError(f"{gathered.place(row)}: {why}{others}. {_SKIP}")
    notes.append(f"{bad.sum():,} bad row(s) skipped; the first is {gathered.place(row)}: {why}")
    return ~bad


def _duplicates(gathered: Gathered, log: Log, good: np.ndarray) -> np.ndarray:
    """Rows that repeat the id, user, time and kind of an earlier one."""
    repeated = np.zeros(len(log.time), bool)
    ids = as_strings(gathered.columns["id"])
    usable = good & ~pc.match_substring_regex(ids, r"^$|\d[eE]\+\d").to_numpy(zero_copy_only=False)
    codes = pc.dictionary_encode(ids).indices.to_numpy()
    rows = np.flatnonzero(usable & (np.bincount(codes)[codes] > 1))
    keys = pd.DataFrame(
        {"id": codes[rows], "user": log.user[rows], "time": log.time[rows], "kind": log.kind[rows]}
    )
    same_event, same_id = keys.duplicated().to_numpy(), keys.duplicated(["id", "user"]).sum()
    if same_id - same_event.sum() > 0.5 * usable.sum():  # it names people or topics, not events
        if "user" not in gathered.columns and keys["id"].nunique() > 1:
            name = gathered.names["id"]
            raise InputError(
                f"{gathered.tables[0].source}: values of {name!r} repeat. If they are users, pass "
                f"--user {name}; if all events are one person's, pass --user none."
            )
        return repeated
    repeated[rows[same_event]] = True
    return repeated


def _with_clocks(log: Log, gathered: Gathered, good: np.ndarray, notes: list[str]) -> Log:
    if log.clock is None:
        return log
    if "offset" in gathered.columns and not log.clock.naive:
        minutes = pd.to_numeric(as_strings(gathered.columns["offset"]).to_pandas(), errors="coerce")
        if not (minutes.abs() <= 18 * 60).all():
            raise InputError(
                "utc_offset_minutes must be minutes from UTC in every row. Mend or drop it."
            )
        log = replace(log, offset=minutes.to_numpy().astype(np.int64) * MINUTE, zone_known=True)
    if log.offset is not None and (clock := zone_behind(log.time[good], log.offset[good])):
        notes.append(f"the offsets follow the clock of {clock}")
        log = replace(log, clock=clock, offset=None)
    if "tz" in gathered.columns:
        zones, codes = encoded(gathered.columns["tz"])
        pairs = np.unique(log.user[good].astype(np.int64) * len(zones) + codes[good])
        own: dict[str, str] = {}
        for user, zone in zip(*np.divmod(pairs, len(zones)), strict=True):
            if zones[zone] and own.setdefault(log.names[user], zones[zone]) != zones[zone]:
                raise InputError(
                    f"User {log.names[user]!r} has several time zones. Give each user one."
                )
        for zone in set(own.values()):
            Clock.of(zone)
        log = replace(log, zones=own)
    return log


def interpret(
    gathered: Gathered, options: ReadOptions, notes: list[str], keep_strays: bool = False
) -> Log:
    columns, first = gathered.columns, gathered.tables[0]
    count = len(columns["time"])
    if not count:
        raise InputError(f"{first.source} has no events. Give a file with rows under its header.")
    times = parse_times(columns["time"], options, first.in_file, gathered.place)
    notes.insert(0, f"times: {times.note}")
    if not options.midnights:
        _refuse_dates_alone(times, first.source)
    zeros = np.zeros(count, int)
    names, user = encoded(columns["user"]) if "user" in columns else ([ONLY_USER], zeros)
    labels, label = encoded(columns["kind"]) if "kind" in columns else (["1"], zeros)
    good = _good_rows(
        gathered,
        times,
        {"user": _blank(names, user), "kind": _blank(_without_missing(labels), label)},
        options,
        notes,
    )

    if "kind" not in columns and not isinstance(options.original, KindMap | None):
        raise InputError(f"{first.source}: --original needs a kind column. Name it with --kind.")
    kinds = KindMap()
    if "kind" in columns:
        present = {labels[at]: int(n) for at, n in enumerate(np.bincount(label[good])) if n}
        kinds = map_kinds(present, gathered.names["kind"], options, first.source, notes)
    kind = np.array([kinds.codes.get(normal(text), 1) for text in labels], np.int8)[label]
    log = Log(
        names, user, times.values, kind, times.clock, times.offset,
        labels=kinds.codes, zone_known=times.zone_known, kinds=kinds.shown,
    )  # fmt: skip
    if "episode" in columns:
        values, codes = encoded(columns["episode"])
        log = replace(log, episode=np.where(_blank(_without_missing(values), codes), -1, codes))
    if (
        "pinned" in columns and not first.in_file
    ):  # in an export, "pinned" is about the profile page
        values, codes = encoded(columns["pinned"])
        log = replace(log, pinned=np.array(list(map(truth, values)))[codes])
    if not keep_strays:
        good = _without_strays(log, gathered, good, options, notes)
    if (
        "id" in columns
        and options.user != "none"
        and (repeated := _duplicates(gathered, log, good)).any()
    ):
        notes.append(f"{repeated.sum():,} {DUPLICATES}")
        good = good & ~repeated
    log = _with_clocks(log, gathered, good, notes)
    categorical = (
        "user" in columns and pa.types.is_dictionary(columns["user"].type) and not first.in_file
    )
    return _sorted_users(log if good.all() else log.keep(good), keep_idle=categorical)


def _without_strays(
    log: Log, gathered: Gathered, good: np.ndarray, options: ReadOptions, notes: list[str]
) -> np.ndarray:
    rows, kept = np.flatnonzero(good), log if good.all() else log.keep(good)
    if not options.skip_bad_rows:
        kept.refuse_strays(lambda row: gathered.place(rows[row]), _SKIP)
    elif (stray := rows[kept.strays()]).size:
        when = show_time(log.time[stray[0]], log.clock)
        notes.append(
            f"{len(stray):,} stray date(s) skipped; the first is {gathered.place(stray[0])}: {when}"
        )
        good[stray] = False
    return good


def _sorted_users(log: Log, keep_idle: bool) -> Log:
    """So that the order of the rows does not decide the order of the results."""
    active = np.bincount(log.user, minlength=len(log.names)) > 0
    kept = [at for at, name in enumerate(log.names) if active[at] or (keep_idle and name)]
    kept.sort(key=log.names.__getitem__)
    position = np.zeros(len(log.names), np.int32)
    position[kept] = np.arange(len(kept))
    return replace(log, names=[log.names[at] for at in kept], user=position[log.user])
