"""Fitting a folder of Parquet files that no single process holds.

A first pass surveys each file. Users are then dealt into groups of bounded size, and each task
reads its own users from the files that have them. Tasks share nothing, so a lost one just reruns.
"""

from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxclem.batching.checkpoints import Checkpoints, digest
from jaxclem.batching.local import fit_record, plan, progress_bar, run_tasks
from jaxclem.batching.preparation import blank_record
from jaxclem.errors import InputError
from jaxclem.estimation.options import Options, chosen_window
from jaxclem.events.clock import Clock, show_time
from jaxclem.events.log import Log, resolution_from, tick_counts
from jaxclem.events.selection import Scope, select
from jaxclem.events.zones import ByUser
from jaxclem.reading.columns import find_columns
from jaxclem.reading.formats import read_parquet
from jaxclem.reading.kinds import map_kinds
from jaxclem.reading.options import ReadOptions
from jaxclem.reading.read import read_tables
from jaxclem.reading.sources import folder_files, stem
from jaxclem.reading.table import Table, as_arrow, encoded
from jaxclem.results.record import Record


class Survey(NamedTuple):
    users: dict[str, int]
    labels: list[str]
    kind_column: str
    extremes: Log  # the first and last events on each clock, which fix the default span
    ticks: Any
    digest: str


class Task(NamedTuple):
    folder: Path
    files: list[str]
    users: list[str]
    reading: ReadOptions
    scope: Scope
    options: Options
    min_events: int


def parquet_files(path: Any) -> list[str]:
    """The files of a folder that holds Parquet alone; else none."""
    if not isinstance(path, str | Path) or not Path(path).is_dir():
        return []
    names = folder_files(Path(path), [])
    return names if all(name.endswith((".parquet", ".pq")) for name in names) else []


def _read(
    folder: Path, name: str, reading: ReadOptions, users: list[str] | None = None
) -> tuple[Table, str]:
    table = read_parquet(name, folder / name)
    at = find_columns(table.names, reading, name).get("user")
    if users is not None and at is not None:
        values, codes = encoded(table.columns[at])
        wanted = set(users)
        keep = np.array([value in wanted for value in values], bool)[codes]
        table.columns, table.rows = (
            [as_arrow(column).filter(keep) for column in table.columns],
            table.rows[keep],
        )
    return table, stem(name)


def _survey(folder: Path, reading: ReadOptions, keep_strays: bool, name: str) -> Survey | None:
    table, user = _read(folder, name, reading)
    if not len(table.rows):
        return None
    at = find_columns(table.names, reading, name).get("kind")
    labels, column = (
        ([], "")
        if at is None
        else ([v for v in encoded(table.columns[at])[0] if v], table.names[at])
    )
    any_kinds = replace(reading, original=labels[:1] or None)
    log = read_tables([(table, user)], any_kinds, [], keep_strays).log
    zones, zone_of = np.unique([log.zones.get(own, "") for own in log.names], return_inverse=True)
    wall = log.time + (0 if log.offset is None else log.offset)
    groups = [np.flatnonzero(zone_of[log.user] == zone) for zone in range(len(zones))]
    ends = [
        rows[pick(times[rows])]
        for rows in groups
        for pick in (np.argmin, np.argmax)
        for times in (log.time, wall)
    ]
    ticks = log.resolution() if log.clock is None else tick_counts(log.time)
    counts = dict(zip(log.names, np.bincount(log.user).tolist(), strict=True))
    contents = digest(
        [log.time, log.user, log.names, log.kind, labels, log.offset, log.zones, log.clock]
    )
    return Survey(counts, labels, column, log.keep(np.unique(ends)), ticks, contents)


def _common_scope(surveys: list[Survey], scope: Scope) -> tuple[Scope, float]:
    """The span and resolution of the whole data set, which no task can see by itself."""
    clocks = {survey.extremes.clock for survey in surveys}
    if len({None if c is None else c.naive for c in clocks}) > 1 or (
        len(clocks) > 1 and scope.tz is None
    ):
        raise InputError(
            "The files' times are on different clocks. Pass --tz, or write them alike."
        )
    wide = Scope(scope.tz, resolution=1.0)
    ends = [_with_own_users(survey.extremes) for survey in surveys]
    spans = [span for log in ends for span in select(log, _own(wide, log.names)).histories.spans]
    naive = spans[0].clock and Clock(naive=True)

    def moment(edge: str, pick: Any) -> Any:
        walls = [
            getattr(s, edge) if s.clock is None else int(s.clock.wall(getattr(s, edge)))
            for s in spans
        ]
        return pick(walls) if naive is None else show_time(pick(walls), naive)

    events = sum(sum(survey.users.values()) for survey in surveys)
    ticks = [survey.ticks for survey in surveys]
    resolution = scope.resolution or (
        min(ticks) if naive is None else resolution_from(np.sum(ticks, axis=0), events)
    )

    def filled(value: Any, default: Any) -> ByUser:
        given = ByUser.of(value)
        return given._replace(default=default) if given.default is None else given

    common = replace(
        scope,
        start=filled(scope.start, moment("start", min)),
        end=filled(scope.end, moment("end", max)),
        resolution=resolution,
    )
    return common, float(np.median(select(ends[0], _own(common, ends[0].names)).histories.days))


def _with_own_users(log: Log) -> Log:
    used, user = np.unique(log.user, return_inverse=True)
    return replace(log, names=[log.names[at] for at in used], user=user)


def _own(scope: Scope, users: list[str]) -> Scope:
    """Options that are given by user, for these users only."""
    own = {name: ByUser.of(getattr(scope, name)).among(users) for name in ("tz", "start", "end")}
    return replace(scope, **own)


def _fit_task(task: Task) -> Record:
    tables: list[Any] = [_read(task.folder, name, task.reading, task.users) for name in task.files]
    log = read_tables(tables, task.reading, [], keep_strays=True).log
    blank = blank_record(
        select(log, task.scope),
        task.options,
        task.scope,
        task.reading.original or {},
        task.min_events,
    )
    return fit_record(blank, task.min_events).without_events()


def fit_partitions(
    folder: Any,
    reading: ReadOptions,
    scope: Scope,
    options: Options,
    min_events: int,
    out: Any,
    client: Any,
    progress: bool | None,
) -> tuple[Record, Log]:
    """The fits, and a few of the events, to show what clock they are on."""
    if options.model.knots == "auto":
        raise InputError(
            'knots="auto" needs the events in one process. Choose the knots on a sample.'
        )
    folder, files = Path(folder).resolve(), parquet_files(folder)
    survey = partial(_survey, folder, reading, scope.start is not None and scope.end is not None)
    found = dict(run_tasks(survey, [partial(str, name) for name in files], client))
    surveys = {files[at]: found[at] for at in range(len(files)) if found[at]}
    if not surveys:
        raise InputError(f"{folder} has no events. Give a folder of Parquet files with rows.")
    first, counts, homes = next(iter(surveys.values())), Counter[str](), dict[str, list[str]]()
    for name, own in surveys.items():
        counts.update(own.users)
        for user in own.users:
            homes.setdefault(user, []).append(name)
    labels = [label for own in surveys.values() for label in own.labels]
    kinds = map_kinds(labels, first.kind_column, reading.original, folder.name) if labels else {}
    scope, days = _common_scope(list(surveys.values()), scope)
    options = replace(
        options,
        model=options.model.for_kinds(all(kinds.values())),
        window=chosen_window(options.window, days),
    )
    data = digest([*(own.digest for own in surveys.values()), kinds, scope])
    checkpoints = Checkpoints(out, data, {**options.settings(), "min_events": min_events})

    users = sorted(counts)
    groups = [
        [users[at] for at in batch] for batch in plan(np.array([counts[user] for user in users]))
    ]
    done = {
        number: part
        for number, group in enumerate(groups)
        if (part := checkpoints.load(number, group))
    }
    left = [number for number in range(len(groups)) if number not in done]

    def task(group: list[str]) -> Task:
        own = sorted({name for user in group for name in homes[user]})
        return Task(
            folder,
            own,
            group,
            replace(reading, original=kinds or None),
            _own(scope, group),
            options,
            min_events,
        )

    with progress_bar(sum(len(groups[number]) for number in left), progress, "user") as bar:
        for position, part in run_tasks(
            _fit_task, [partial(task, groups[number]) for number in left], client
        ):
            done[left[position]] = part
            checkpoints.save(left[position], part)
            bar.update(len(groups[left[position]]))
    return Record.join([done[number] for number in range(len(groups))]), first.extremes
