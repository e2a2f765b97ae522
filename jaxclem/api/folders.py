"""Labelling a folder of Parquet files, a partition at a time."""

import secrets
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import NamedTuple

from pyarrow import parquet

from jaxclem.api.labelling import by_model, needs_model
from jaxclem.data.folders import Folder, OnDisk, Piece, Shuffler, partitions_for
from jaxclem.data.publishing import replacing, unfinished_part
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.read import Reading, merged
from jaxclem.data.selection import Scope
from jaxclem.errors import InputError, held_warnings, warn
from jaxclem.files import written_atomically
from jaxclem.sessions.division import Rule, Wishes
from jaxclem.sessions.events import Events
from jaxclem.sessions.labels import Labels, Totals
from jaxclem.sessions.sample import Sample
from jaxclem.sessions.sessionizer import Plan, Sessionizer
from jaxclem.sessions.verdict import summary_of

Labeller = Callable[[Reading], Labels]


class _Part(NamedTuple):
    name: str  # of the file that was written
    totals: Totals
    notes: list[str]
    columns: Mapping[str, str]
    written: Mapping[str, str]


def label_folder(
    path: Path, output: Path, sessionizer: Sessionizer, base: ReadOptions, shuffler: Shuffler | None
) -> tuple[list[str], str]:
    """Write the labelled rows to `output`, grouped by user. Return the notes and the summary."""
    if sessionizer.previous is not None:
        raise InputError("--previous needs all the rows in one process. Give --output as one file.")
    model = by_model(sessionizer, base) if needs_model(sessionizer.population) else None
    plan = (
        Plan(model.reading, Scope(), Wishes(), None)
        if model
        else sessionizer._plan(base, refit=True)
    )
    notes = list[str]()
    with replacing(output) as work:
        engine = shuffler or OnDisk(work)
        folder, files = Folder.open(path, plan.asked, engine, notes)
        partitions, counts = folder.shuffled(files, engine, partitions_for(files))
        folder, kinds = folder.with_kinds(counts, notes)
        draw = partial(_sample, folder, plan.scope)
        rule: Rule | None
        if model:
            rule, labeller = model.rule, model.labels
        else:
            rule = plan.rule(kinds, lambda: Sample.join(engine.run(draw, partitions)))
            labeller = partial(_by_rule, rule, plan.scope, sessionizer.details)
        with held_warnings() as warnings:
            parts = engine.run(partial(_write, folder, labeller, work), partitions)
        for number, part in enumerate(parts):
            (work / part.name).rename(unfinished_part(work, number))
    for message in merged(warnings):
        warn(message)
    totals = reduce(Totals.plus, (part.totals for part in parts))
    if rule and not model:
        first = max(parts, key=lambda part: part.totals.rows)
        sessionizer._keep(rule, plan, first.columns, first.written, totals)
    return [*notes, *(note for part in parts for note in part.notes)], summary_of(rule, totals)


def _sample(folder: Folder, scope: Scope, pieces: list[Piece]) -> Sample | None:
    with held_warnings():  # they come again when the partition is labelled
        folder = folder._replace(options=replace(folder.options, keep_rows=False))
        reading = folder.read(pieces, keep_strays=True)
        return Sample.of(Events.of(reading, scope.among(reading.log.names)).timeline)


def _by_rule(rule: Rule, scope: Scope, details: bool, reading: Reading) -> Labels:
    return Labels.by_rule(rule, Events.of(reading, scope.among(reading.log.names)), details)


def _write(folder: Folder, labeller: Labeller, work: Path, pieces: list[Piece]) -> _Part:
    reading = folder.read(pieces, keep_strays=True)
    labels = labeller(reading)
    assert reading.cells is not None
    name = f"{secrets.token_hex(8)}.rows"
    with written_atomically(work / name) as file:
        parquet.write_table(reading.cells.with_columns(labels.columns), file)
    return _Part(name, labels.totals, reading.notes, reading.columns, reading.log.written)
