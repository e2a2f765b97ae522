"""Labels from a population whose model has a say in the division."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.read import Reading
from jaxclem.data.selection import Scope, Selection
from jaxclem.estimation.config import Config
from jaxclem.estimation.memoryless.modes import Problem, fit_users
from jaxclem.estimation.population import PopulationFit
from jaxclem.fitting.cohort import fit_prepared
from jaxclem.fitting.dataset import Earlier
from jaxclem.fitting.episodes import divided_events
from jaxclem.fitting.preparation import configure, prepare
from jaxclem.sessions.division import Rule, Starts
from jaxclem.sessions.events import Events
from jaxclem.sessions.labels import Labels
from jaxclem.sessions.timeline import Timeline


class ByModel(NamedTuple):
    config: Config
    earlier: Earlier

    @staticmethod
    def of(config: Config, earlier: Earlier) -> "ByModel":
        """Every row that has a user and a time is labelled, however stray."""
        config = replace(config, scope=replace(config.scope, check_strays=False))
        return ByModel(configure(config, None, earlier=earlier), earlier)

    @property
    def reading(self) -> ReadOptions:
        return self.config.reading

    @property
    def rule(self) -> Rule | None:
        """The population's, unless the user asked for another."""
        return (
            self.earlier.rule
            if self.config.wishes.cutoff is self.config.wishes.timeout is None
            else None
        )

    def labels(self, reading: Reading) -> Labels:
        if not len(reading.log.time):
            return Labels.of(Events.of(reading, Scope()), Starts(np.empty(0), np.empty(0, bool)))
        prepared = prepare(reading, self.config, self.earlier)
        assert prepared.selection is not None
        if prepared.rule and prepared.config.is_memoryless(prepared.population):
            chance = _posterior(
                prepared.selection, prepared.config, prepared.rule, prepared.population
            )
            starts = prepared.rule.starts(chance)
        else:
            chance, starts = divided_events(fit_prepared(prepared))
        return _labels(reading, prepared.selection, chance, starts)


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
    labels = Labels.of(events, Starts(chance, starts))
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
