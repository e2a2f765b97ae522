"""Giving each row of the input its episode. No user is fitted unless the model decides."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from jaxclem.data.histories import Subjects
from jaxclem.data.reading.read import Reading
from jaxclem.engine.batches import Loaded
from jaxclem.errors import InputError
from jaxclem.estimation.config import Config
from jaxclem.estimation.memoryless.modes import Problem, fit_users
from jaxclem.files import written_atomically
from jaxclem.fitting.cohort import fit_prepared
from jaxclem.fitting.dataset import Prepared
from jaxclem.fitting.dividing import find_rule, fit_sample
from jaxclem.fitting.episodes import divided_events, episode_ids
from jaxclem.fitting.preparation import configure, prepare
from jaxclem.fitting.result import Result
from jaxclem.model.spec import Model
from jaxclem.sessions.rule import Rule

_PART = "labelled-{:06d}.parquet"


class Totals(NamedTuple):
    """What the command says of a division. Parts of a log add up."""

    rows: int
    users: int
    sizes: pd.Series  # the number of episodes of each size
    lengths: pd.Series  # and of each length in days, to about four digits

    def plus(self, other: "Totals") -> "Totals":
        counts = (a.add(b, fill_value=0) for a, b in zip(self[2:], other[2:], strict=True))
        return Totals(self.rows + other.rows, self.users + other.users, *counts)


class Labelled(NamedTuple):
    columns: dict[str, pa.Array]  # none for a folder, whose workers wrote them
    totals: Totals
    rule: Rule | None


def configure_labelling(config: Config, earlier: Result | None) -> Config:
    """Every row that has a user and a time is labelled, however stray."""
    reading = replace(config.reading, every_row=True)
    config = replace(config, reading=reading, scope=replace(config.scope, check_strays=False))
    return configure(config, None if earlier else Model.robust(), earlier=earlier)


def label_reading(reading: Reading, config: Config) -> Labelled:
    prepared = prepare(reading, config)
    selection = prepared.selection
    assert selection is not None
    if prepared.config.memoryless:
        config, rule = _with_rule(prepared)
        runner = prepared.dataset.runner
        task = partial(_start_probabilities, config=config, rule=rule)
        chance = np.concatenate(runner.in_order(runner.for_all(task), "labelling"))
        starts = rule.starts(chance)
    else:  # the population of another model
        result = fit_prepared(prepared)
        config = result.config
        chance, starts = divided_events(result)
    event_of_row, leads = selection.of_input(reading.log, reading.rows)
    columns, totals = label_columns(selection.subjects, chance, starts, event_of_row)
    if not selection.leads.all():  # an event that was folded into another starts nothing
        columns["start_probability"] = pa.array(chance[event_of_row] * leads, mask=event_of_row < 0)
    return Labelled(columns, totals, config.rule)


def label_folder(folder: Path, output: Path, config: Config) -> Labelled:
    """Each task reads its own users' rows and writes them, labelled, to one file in `output`."""
    output = output.resolve()
    earlier = set(output.glob("labelled-??????.parquet"))
    if output.is_file() or set(output.glob("[!.]*")) - earlier:
        raise InputError(f"{output} is not a folder of earlier labels. Choose a new --output.")
    prepared = prepare(folder, config)
    if not prepared.config.memoryless:
        raise InputError("A folder is labelled by the robust model. Give a population of that one.")
    config, rule = _with_rule(prepared)

    # The new files stay hidden until all are written, so that a failed run loses no earlier labels.
    output.mkdir(parents=True, exist_ok=True)
    runner = prepared.dataset.runner
    names = [_PART.format(number) for number in range(len(runner.batches))]
    tasks = {
        number: partial(_write_labelled, config=config, rule=rule, path=output / f".{name}")
        for number, name in enumerate(names)
    }
    totals = reduce(Totals.plus, (part for _, part in runner.as_finished(tasks, "labelling")))
    written = {(output / f".{name}").replace(output / name) for name in names}
    for path in earlier - written:
        path.unlink()
    return Labelled({}, totals, rule)


def _with_rule(prepared: Prepared) -> tuple[Config, Rule]:
    """And with a population, if the model decides the starts."""
    rule = find_rule(prepared)
    if rule is None:
        raise InputError("No event lies within the span. Widen start and end.")
    config = replace(prepared.config.portable(), rule=rule)
    if rule.model_decides and config.population is None:
        sample = prepared.dataset.usual_sample
        _, population, _ = fit_sample(sample, config, (), np.ones((len(sample), 1)))
        config = replace(config, population=population)
    return config, rule


def _start_probabilities(loaded: Loaded, config: Config, rule: Rule) -> np.ndarray:
    histories = loaded.subjects.histories
    chance = rule.probabilities(histories)
    if not rule.model_decides or config.population is None:
        return chance
    doubtful = histories.total((chance > 0) & (chance < 1)) > 0
    if doubtful.any():
        events = doubtful[histories.owner]
        design = np.eye(len(config.population.coefficients))[np.zeros(doubtful.sum(), int)]
        problem = Problem(
            histories.take(np.flatnonzero(doubtful)), config, chance[events], True, design
        )
        chance[events] = fit_users(problem, config.population).start_probabilities(problem)
    return chance


def _write_labelled(loaded: Loaded, config: Config, rule: Rule, path: Path) -> Totals:
    assert loaded.rows is not None
    table, event_of_row = loaded.rows
    chance = _start_probabilities(loaded, config, rule)
    columns, totals = label_columns(loaded.subjects, chance, rule.starts(chance), event_of_row)
    with written_atomically(path) as file:
        parquet.write_table(with_labels(table, columns), file)
    return totals


def label_columns(
    subjects: Subjects, chance: np.ndarray, starts: np.ndarray, event_of_row: np.ndarray
) -> tuple[dict[str, pa.Array], Totals]:
    """For the input's rows. One that is no event, at -1, gets missing values."""
    first = np.flatnonzero(starts)
    missing = event_of_row < 0
    episode = pa.array((np.cumsum(starts, dtype=np.int32) - 1)[event_of_row], mask=missing)
    columns = {
        "episode_id": episode_ids(subjects, first).take(episode),
        "start_probability": pa.array(chance[event_of_row], mask=missing),
    }
    sizes = np.diff(first, append=len(starts))
    time = subjects.histories.time
    lengths = np.exp(np.log(time[first + sizes - 1] - time[first] + 1e-15).round(4))
    counts = (pd.Series(values).value_counts(sort=False) for values in (sizes, lengths))
    totals = Totals(len(event_of_row), int(np.count_nonzero(subjects.n_events)), *counts)
    return columns, totals


def kept_names(names: list[str], ours: Collection[str]) -> list[str]:
    """The input's columns, renamed where ours would replace them."""

    def kept(name: str) -> str:
        while name in ours or name in names:
            name = f"input_{name}"
        return name

    return [kept(name) if name in ours else name for name in names]


def with_labels(table: pa.Table, columns: dict[str, pa.Array]) -> pa.Table:
    if (names := kept_names(table.column_names, columns)) != table.column_names:
        table = table.rename_columns(names)
    for name, column in columns.items():
        table = table.append_column(name, column)
    return table
