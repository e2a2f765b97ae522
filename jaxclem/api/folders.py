"""Labelling a folder of Parquet files, a partition at a time."""

import secrets
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path

from pyarrow import parquet

from jaxclem.api.labelling import by_model, needs_model
from jaxclem.data.folders import Folder, OnDisk, Piece, Shuffler, partitions_for
from jaxclem.data.publishing import replacing, unfinished_part
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.read import Reading, merged
from jaxclem.data.selection import Scope
from jaxclem.errors import held_warnings, warn
from jaxclem.files import written_atomically
from jaxclem.sessions.division import Rule, kept_rule
from jaxclem.sessions.labels import Events, Labels, Totals
from jaxclem.sessions.sample import Sample
from jaxclem.sessions.sessionizer import Sessionizer
from jaxclem.sessions.verdict import summary_of

Labeller = Callable[[Reading], Labels]


def label_folder(
    path: Path, output: Path, sessionizer: Sessionizer, base: ReadOptions, shuffler: Shuffler | None
) -> tuple[list[str], str]:
    """Write the labelled rows to `output`, grouped by user. Return the notes and the summary."""
    model = by_model(sessionizer, base) if needs_model(sessionizer.population) else None
    asked, scope, earlier = (
        (model.reading, Scope(), None) if model else sessionizer._plan(base, refit=True)
    )
    notes = list[str]()
    with replacing(output) as work:
        shuffler = shuffler or OnDisk(work)
        folder, files = Folder.open(path, asked, shuffler, notes)
        partitions, counts = folder.shuffled(files, shuffler, partitions_for(files))
        folder, kinds = folder.with_kinds(counts, notes)

        rule: Rule | None
        if model:
            rule, labeller = model.rule, model.labels
        else:
            if not (rule := kept_rule(sessionizer._wishes, earlier and earlier.rule, kinds)):
                drawn = shuffler.run(partial(_sample, folder, scope), partitions)
                rule = sessionizer._found(Sample.join(drawn), kinds)
            labeller = partial(_by_rule, rule, scope)
        write = partial(_write, folder, labeller, work)
        with held_warnings() as warnings:
            parts = shuffler.run(write, partitions)
        for number, (name, *_) in enumerate(parts):
            (work / name).rename(unfinished_part(work, number))
    for message in merged(warnings):
        warn(message)
    totals = reduce(Totals.plus, (totals for _, totals, _ in parts))
    if rule and not model:
        columns = {role: folder.schema.names[at] for role, at in folder.roles.items()}
        sessionizer._keep(rule, asked, scope, columns, totals)
    return [*notes, *(note for *_, own in parts for note in own)], summary_of(rule, totals)


def _sample(folder: Folder, scope: Scope, pieces: list[Piece]) -> Sample | None:
    with held_warnings():  # they come again when the partition is labelled
        folder = folder._replace(options=replace(folder.options, keep_rows=False))
        reading = folder.read(pieces, keep_strays=True)
        return Sample.of(Events.of(reading, scope.among(reading.log.names)).timeline)


def _by_rule(rule: Rule, scope: Scope, reading: Reading) -> Labels:
    return Labels.by_rule(rule, Events.of(reading, scope.among(reading.log.names)))


def _write(
    folder: Folder, labeller: Labeller, work: Path, pieces: list[Piece]
) -> tuple[str, Totals, list[str]]:
    """Return the name of the file that was written, its totals, and the reader's notes."""
    reading = folder.read(pieces, keep_strays=True)
    labels = labeller(reading)
    assert reading.cells is not None
    name = f"{secrets.token_hex(8)}.rows"
    with written_atomically(work / name) as file:
        parquet.write_table(reading.cells.with_columns(labels.columns), file)
    return name, labels.totals, reading.notes
