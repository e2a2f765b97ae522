"""Labels that need more than a rule and one process: those of a model, and those of a folder."""

from dataclasses import replace
from functools import partial, reduce
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from jaxclem.data.reading.frames import with_labels
from jaxclem.data.reading.read import Reading
from jaxclem.data.selection import Selection
from jaxclem.engine.batches import Loaded
from jaxclem.errors import InputError
from jaxclem.estimation.config import Config
from jaxclem.estimation.memoryless.modes import Problem, fit_users
from jaxclem.estimation.population import PopulationFit
from jaxclem.files import written_atomically
from jaxclem.fitting.cohort import fit_prepared
from jaxclem.fitting.dataset import Earlier
from jaxclem.fitting.episodes import divided_events
from jaxclem.fitting.preparation import configure, prepare
from jaxclem.model.spec import Model
from jaxclem.sessions.division import Rule
from jaxclem.sessions.labels import Events, Labels, Totals
from jaxclem.sessions.timeline import Timeline

_PART = "labelled-{:06d}.parquet"


def configure_labelling(config: Config, earlier: Earlier) -> Config:
    """Every row that has a user and a time is labelled, however stray."""
    reading = replace(config.reading, every_row=True)
    config = replace(config, reading=reading, scope=replace(config.scope, check_strays=False))
    return configure(config, None if earlier.fit else Model.robust(), earlier=earlier)


def label_by_model(
    reading: Reading, config: Config, earlier: Earlier
) -> tuple[Labels, Rule | None]:
    """Return the labels that a population's model gives, and the rule that it started from."""
    prepared = prepare(reading, config, earlier)
    assert prepared.selection is not None
    if prepared.rule and prepared.config.is_memoryless(prepared.population):
        chance = _posterior(prepared.selection, prepared.config, prepared.rule, prepared.population)
        starts = prepared.rule.starts(chance)
    else:
        chance, starts = divided_events(fit_prepared(prepared))
    return _labels(reading, prepared.selection, chance, starts), prepared.rule


def _posterior(
    selection: Selection, config: Config, rule: Rule, population: PopulationFit | None
) -> np.ndarray:
    """Return the rule's probabilities; or the model's, as some populations of format 3 need."""
    histories = selection.histories
    assert histories.probability is not None
    if not (rule.model_decides and population):
        return histories.probability
    design = np.eye(len(population.coefficients))[np.zeros(np.count_nonzero(histories.counts), int)]
    problem = Problem.of(histories.take(np.flatnonzero(histories.counts)), config, design, True)
    return fit_users(problem, population).start_probabilities(problem)


def _labels(
    reading: Reading, selection: Selection, chance: np.ndarray, starts: np.ndarray
) -> Labels:
    events = Events(Timeline.of_selection(selection), selection.log, selection.rows, reading.rows)
    labels = Labels.of(events, chance, starts)
    if (
        not selection.leads.all()
    ):  # a row that was folded into another takes its id, and starts nothing
        event, leads = selection.of_input(reading.rows)
        lead_rows = np.flatnonzero(leads)[np.argsort(event[leads])]
        ids = labels.columns["episode_id"].take(pa.array(lead_rows[event], mask=event < 0))
        labels.columns.update(
            episode_id=ids, start_probability=pa.array(chance[event] * leads, mask=event < 0)
        )
    return labels


def label_folder(
    folder: Path, output: Path, config: Config, earlier: Earlier
) -> tuple[Totals, Rule]:
    """Each task reads its own users' rows and writes them, labelled, to one file in `output`."""
    output = output.resolve()
    before = set(output.glob("labelled-??????.parquet"))
    if output.is_file() or set(output.glob("[!.]*")) - before:
        raise InputError(f"{output} is not a folder of earlier labels. Choose a new --output.")
    prepared = prepare(folder, config, earlier)
    if not ((rule := prepared.rule) and prepared.config.is_memoryless(prepared.population)):
        raise InputError("A folder is labelled by the robust model. Give a population of that one.")
    config = prepared.config.portable()

    # The new files stay hidden until all are written, so that a failed run loses no earlier labels.
    output.mkdir(parents=True, exist_ok=True)
    runner = prepared.dataset.runner
    names = [_PART.format(number) for number in range(len(runner.batches))]
    tasks = {
        number: partial(
            _write_labelled,
            config=config,
            rule=rule,
            population=prepared.population,
            path=output / f".{name}",
        )
        for number, name in enumerate(names)
    }
    totals = reduce(Totals.plus, (part for _, part in runner.as_finished(tasks, "labelling")))
    written = {(output / f".{name}").replace(output / name) for name in names}
    for path in before - written:
        path.unlink()
    return totals, rule


def _write_labelled(
    loaded: Loaded, config: Config, rule: Rule, population: PopulationFit | None, path: Path
) -> Totals:
    assert loaded.rows is not None
    reading, selection = loaded.rows
    chance = _posterior(selection, config, rule, population)
    labels = _labels(reading, selection, chance, rule.starts(chance))
    with written_atomically(path) as file:
        parquet.write_table(with_labels(reading.cells, labels.columns), file)
    return labels.totals
