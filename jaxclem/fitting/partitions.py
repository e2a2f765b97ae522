"""Fitting a folder of Parquet files on a cluster.

A first pass surveys each file, for what no batch can see by itself: the span, the clock's tick and
everyone's number of events. The rows are then shuffled into batches of about equal work.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclem.data.folders import File, Folder, Piece
from jaxclem.data.log import Log
from jaxclem.data.reading.duplicates import DUPLICATES
from jaxclem.data.reading.read import Reading, merged
from jaxclem.data.reading.table import encoded
from jaxclem.data.resolution import resolution_from, tick_counts
from jaxclem.data.selection import Scope, Selection, select
from jaxclem.data.spans import Extents, Observation, judged
from jaxclem.engine.batches import Batch, Loaded, plan
from jaxclem.engine.cluster import OnCluster
from jaxclem.errors import InputError, held_warnings, warn
from jaxclem.estimation.config import Config
from jaxclem.fitting.checkpoints import digest
from jaxclem.fitting.dataset import Dataset, Prepared
from jaxclem.fitting.dividing import divided
from jaxclem.sessions.division import Rule, find_rule, kept_rule
from jaxclem.sessions.sample import Sample
from jaxclem.sessions.timeline import Timeline

Part = Callable[[list[Piece]], tuple[Reading, Selection]]


class Survey(NamedTuple):
    users: pd.DataFrame  # the size, min and max of each one's times
    labels: Counter[str]
    extremes: Log  # the first and last events on each clock, which fix the default span
    ticks: np.ndarray | None
    resolution: float
    notes: list[str]
    digest: str


def _survey(folder: Folder, keep_strays: bool, file: File) -> Survey:
    piece = folder.piece(file)
    labels = folder.kind_counts(piece)
    any_kinds = replace(
        folder.options, original=list(labels)[:1] or None, passive=(), kinds_must_occur=False
    )
    reading = folder._replace(options=any_kinds).read([piece], keep_strays)
    log, notes = reading.log, reading.notes
    if not keep_strays:
        log.refuse_strays(lambda _: file.name, "Remove it, or give start and end.")
    codes = encoded(piece.table.columns[folder.roles["kind"]])[1] if labels else np.empty(0, int)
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
    per_row = [log.time, log.user, codes, log.offset, log.episode, *log.marks.values()]
    if log.evidence is not None:
        per_row.append(pd.util.hash_pandas_object(log.evidence, index=False).to_numpy())
    return Survey(
        users, labels, log.keep(np.unique(ends)), ticks,
        log.resolution(), [note for note in notes if DUPLICATES not in note],
        digest([*per_row, log.names, labels, log.zones, log.clock]),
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
    return select(replace(log, episode=None, marks={}), scope.among(log.names))


def _part(
    folder: Folder, scope: Scope, keep_strays: bool, pieces: list[Piece]
) -> tuple[Reading, Selection]:
    # Rows that the survey skipped as strays are skipped again; it has refused any others.
    with held_warnings():  # and it has given these
        part = folder.read(pieces, keep_strays or not folder.options.skip_bad_rows)
    return part, select(part.log, scope.among(part.log.names), place=part.place)


def _sample(part: Part, pieces: list[Piece]) -> Sample | None:
    with held_warnings():  # they come again when the batch is fitted
        return Sample.of(Timeline.of_selection(part(pieces)[1]))


def _load(part: Part, rule: Rule | None, pieces: list[Piece]) -> Loaded:
    reading, selection = part(pieces)
    if rule and len(selection.rows):
        selection = divided(selection, Timeline.of_selection(selection), rule)
    return Loaded(selection.subjects, [note for note in reading.notes if DUPLICATES in note])


def survey_folder(path: Path, config: Config, earlier: Rule | None) -> Prepared:
    assert config.client is not None
    cluster = OnCluster(config.client)
    scope = config.scope
    notes: list[str] = []
    folder, files = Folder.open(path, config.reading, cluster, notes)
    if not files:
        raise InputError(f"{path} has no events. Give a folder of Parquet files with rows.")
    keep_strays = scope.start is not None or scope.end is not None or not scope.check_strays
    with held_warnings() as warnings:
        surveys = cluster.run(partial(_survey, folder, keep_strays), files)
    for message in merged(warnings):
        warn(message)

    notes += [note for survey in surveys for note in survey.notes]
    users = pd.concat([survey.users for survey in surveys]).groupby(level=0)
    users = users.agg({"size": "sum", "min": "min", "max": "max"})
    users = users.loc[sorted(users.index)]
    folder, kinds = folder.with_kinds(sum((s.labels for s in surveys), Counter[str]()), notes)
    scope = _common_scope(surveys, users, scope.for_log(surveys[0].extremes))

    groups = [users.index[rows].tolist() for rows in plan(users["size"].to_numpy())]
    lasts = np.array([group[-1] for group in groups[:-1]], object)
    partitions, _ = folder.shuffled(files, cluster, len(groups), lasts.searchsorted)
    part = partial(_part, folder, scope, keep_strays)
    rule = None
    if not scope.cutoff_as_odds and not (rule := kept_rule(config.wishes, earlier, kinds)):
        samples = cluster.run(partial(_sample, part), partitions)
        rule = find_rule(Sample.join(samples), config.wishes, kinds)
    load = partial(_load, part, rule)
    batches = [Batch(group, load, own) for group, own in zip(groups, partitions, strict=True)]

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
