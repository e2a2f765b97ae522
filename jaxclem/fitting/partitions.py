"""A folder of Parquet files that no single process holds.

A first pass surveys each file. Users are then dealt into groups of bounded size, and each task
reads its own users from the files that have them. Both passes use the reader that one machine
uses; the survey adds what no task can see by itself. Tasks share nothing, so a lost one reruns.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclem.data.log import Log
from jaxclem.data.reading.columns import find_columns
from jaxclem.data.reading.duplicates import DUPLICATES
from jaxclem.data.reading.formats import read_parquet
from jaxclem.data.reading.kinds import NO_KIND, map_kinds, normal
from jaxclem.data.reading.looks import MISSING
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.read import Reading, read_tables, users_of_files
from jaxclem.data.reading.sources import folder_files
from jaxclem.data.reading.table import Table, as_arrow, encoded
from jaxclem.data.resolution import resolution_from, tick_counts
from jaxclem.data.selection import Scope, Selection, select
from jaxclem.data.spans import Extents, Observation, judged
from jaxclem.data.zones import ByUser
from jaxclem.engine.batches import Batch, Loaded, plan, run_calls
from jaxclem.errors import InputError
from jaxclem.estimation.config import Config
from jaxclem.fitting.checkpoints import digest
from jaxclem.fitting.dataset import Dataset, Prepared
from jaxclem.fitting.dividing import divided
from jaxclem.sessions.division import Rule, find_rule, kept_rule
from jaxclem.sessions.sample import Sample
from jaxclem.sessions.timeline import Timeline


class Survey(NamedTuple):
    users: pd.DataFrame  # the size, min and max of each one's times
    labels: Counter[str]
    kind_column: str
    extremes: Log  # the first and last events on each clock, which fix the default span
    ticks: np.ndarray | None
    resolution: float
    notes: list[str]
    digest: str
    present: list[str]  # every user in the file, even one without a readable event


def _read(folder: Path, name: str, reading: ReadOptions, users: list[str] | None = None) -> Table:
    table = read_parquet(name, folder / name)
    at = find_columns(table.names, table.sample, reading, name).get("user")
    if users is not None and at is not None:
        values, codes = encoded(table.columns[at])
        keep = np.isin(np.array(values, object), users)[codes]
        table.columns = [as_arrow(column).filter(keep) for column in table.columns]
        table.rows = table.rows[keep]
    return table


def _survey(
    folder: Path, reading: ReadOptions, keep_strays: bool, name: str, user: str | None
) -> Survey | None:
    table = _read(folder, name, reading)
    if not len(table.rows):
        return None
    roles = find_columns(table.names, table.sample, reading, name)
    at = roles.get("kind")
    present = encoded(table.columns[roles["user"]])[0] if "user" in roles else []
    values, codes = ([], np.empty(0, int)) if at is None else encoded(table.columns[at])
    labels = Counter[str]()
    for value, count in zip(values, np.bincount(codes).tolist(), strict=False):
        labels[NO_KIND if reading.every_row and normal(value) in MISSING else value] += count
    labels.pop("", None)
    column = "" if at is None else table.names[at]
    notes = list[str]()
    any_kinds = replace(reading, original=list(labels)[:1] or None, keep_rows=False)
    log = read_tables([(table, user)], any_kinds, notes, keep_strays).log
    if not keep_strays:
        log.refuse_strays(lambda _: name, "Remove it, or give start and end.")
    zones, zone_of = np.unique(
        [log.zones.get(person, "") for person in log.names], return_inverse=True
    )
    wall = log.time + (0 if log.offset is None else log.offset)
    groups = [np.flatnonzero(zone_of[log.user] == zone) for zone in range(len(zones))]
    ends = [
        rows[pick(times[rows])]
        for rows in groups
        for pick in (np.argmin, np.argmax)
        for times in (log.time, wall)
    ]
    users = pd.Series(log.time).groupby(log.user).agg(["size", "min", "max"]).set_axis(log.names)
    ticks = tick_counts(log.time) if log.clock else None
    per_row = [log.time, log.user, codes, log.offset, log.episode]
    if log.evidence is not None:
        per_row.append(pd.util.hash_pandas_object(log.evidence, index=False).to_numpy())
    return Survey(
        users, labels, column, log.keep(np.unique(ends)), ticks,
        log.resolution(), [note for note in notes if DUPLICATES not in note],
        digest([*per_row, log.names, labels, log.zones, log.clock]), present,
    )  # fmt: skip


def _common_scope(surveys: list[Survey], users: pd.DataFrame, scope: Scope) -> Scope:
    """With the span and resolution of the whole data set."""
    clocks = {survey.extremes.clock for survey in surveys}
    if len({None if c is None else c.naive for c in clocks}) > 1 or (
        len(clocks) > 1 and scope.tz is None
    ):
        raise InputError(
            "The files' times are on different clocks. Pass --tz, or write them alike."
        )
    dated = None not in clocks
    resolution = min(survey.resolution for survey in surveys)
    if dated:
        resolution = max(resolution, resolution_from(sum(survey.ticks for survey in surveys)))  # type: ignore[misc, arg-type]
    scope = replace(scope, usual_resolution=resolution)
    parts = [_selected(survey, Scope(scope.tz, usual_resolution=resolution)) for survey in surveys]
    bounds = reduce(Observation.merged, [part.observation for part in parts])
    observation = judged(
        bounds, Extents(*(users[name].to_numpy() for name in ("size", "min", "max"))), dated
    )
    return replace(scope, observation=observation)


def _selected(survey: Survey, scope: Scope) -> Selection:
    """The survey's first and last events."""
    used, user = np.unique(survey.extremes.user, return_inverse=True)
    log = replace(survey.extremes, names=[survey.extremes.names[at] for at in used], user=user)
    return select(replace(log, episode=None), _for_users(scope, log.names))


def _for_users(scope: Scope, users: list[str]) -> Scope:
    """Options that are given by user, for these users only."""
    narrowed = {
        name: ByUser.of(getattr(scope, name)).among(users) for name in ("tz", "start", "end")
    }
    return replace(scope, check_strays=False, **narrowed)


def _part(
    folder: Path,
    files: dict[str, str | None],
    users: list[str],
    reading: ReadOptions,
    scope: Scope,
    keep_strays: bool,
) -> tuple[Reading, Selection]:
    tables = [(_read(folder, name, reading, users), user) for name, user in files.items()]
    # Rows that the survey skipped as strays are skipped again; it has refused any others.
    part = read_tables(tables, reading, [], keep_strays or not reading.skip_bad_rows)
    return part, select(part.log, scope, place=part.place)


def _sample(selected: Callable[[], tuple[Reading, Selection]]) -> Sample | None:
    selection = selected()[1]
    return Sample.of(Timeline.of_selection(selection)) if len(selection.rows) else None


def _load(selected: Callable[[], tuple[Reading, Selection]], rule: Rule | None) -> Loaded:
    part, selection = selected()
    if rule and len(selection.rows):
        selection = divided(selection, Timeline.of_selection(selection), rule)
    notes = [note for note in part.notes if DUPLICATES in note]
    return Loaded(selection.subjects, notes, None if part.cells is None else (part, selection))


def survey_folder(folder: Path, config: Config, earlier: Rule | None) -> Prepared:
    folder = folder.resolve()
    reading = config.reading
    scope = config.scope
    notes: list[str] = []
    files = users_of_files(folder_files(folder, notes), reading)
    keep_strays = scope.start is not None or scope.end is not None or not scope.check_strays
    calls = [partial(_survey, folder, reading, keep_strays, *item) for item in files.items()]
    surveyed = zip(files, run_calls(calls, config.client), strict=True)
    by_file = {name: survey for name, survey in surveyed if survey}
    if not by_file:
        raise InputError(f"{folder} has no events. Give a folder of Parquet files with rows.")

    files_of_user: dict[str, list[str]] = {}
    labels = Counter[str]()
    for name, survey in by_file.items():
        labels.update(survey.labels)
        notes += survey.notes
        for user in {*survey.users.index, *survey.present}:
            files_of_user.setdefault(user, []).append(name)
    surveys = list(by_file.values())
    users = pd.concat([survey.users for survey in surveys]).groupby(level=0)
    users = users.agg({"size": "sum", "min": "min", "max": "max"})
    users = users.loc[sorted(users.index)]
    kinds = map_kinds(labels, surveys[0].kind_column, reading, folder.name, notes)
    scope = _common_scope(surveys, users, scope.for_log(surveys[0].extremes))
    reading = replace(reading, original=kinds if labels else None)

    groups = [users.index[rows].tolist() for rows in plan(users["size"].to_numpy())]
    if reading.every_row:  # rows without a user or a time are written too
        groups[0] += sorted(files_of_user.keys() - set(users.index))

    def selected(group: list[str]) -> Callable[[], tuple[Reading, Selection]]:
        names = sorted({name for user in group for name in files_of_user[user]})
        needed = {name: files[name] for name in names}
        return partial(_part, folder, needed, group, reading, _for_users(scope, group), keep_strays)

    rule = None
    if not scope.cutoff_as_odds and not (rule := kept_rule(config.wishes, earlier, kinds)):
        drawn = run_calls([partial(_sample, selected(group)) for group in groups], config.client)
        if samples := [sample for sample in drawn if sample]:
            rule = find_rule(Sample.join(samples), config.wishes.given, kinds)
    batches = [Batch(group, partial(_load, selected(group), rule), True) for group in groups]

    data = digest([*(survey.digest for survey in surveys), kinds, scope])
    assert scope.observation is not None
    return Prepared(
        config=replace(config, scope=scope),
        dataset=Dataset.of(batches, config),
        log=surveys[0].extremes,
        kinds=kinds,
        rule=rule,
        one_kind=kinds.one_kind,
        observation=scope.observation,
        span_days=_selected(surveys[0], scope).histories.days,
        identity=lambda: (data, users["size"].to_dict()),
        notes=notes,
    )
