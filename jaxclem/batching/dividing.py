"""Dividing a cohort: a sample gives the rule and the population, and each batch applies them.

The sample depends on the events alone, so one process and a cluster find the same episodes.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclem.batching.runner import Loaded, Runner
from jaxclem.division.rule import Rule, posterior
from jaxclem.division.scale import user_weights
from jaxclem.estimation.options import Options
from jaxclem.events.histories import Histories
from jaxclem.events.subjects import Subjects
from jaxclem.memoryless.curvature import derivatives
from jaxclem.memoryless.fitting import Problem, fit_population, fit_users
from jaxclem.population import covariates as regression
from jaxclem.population.normal import Normal, Pool, Summaries, centre_prior, improved
from jaxclem.uncertainty.sandwich import without_negative

WHOLE_EVENTS = 1 << 18  # a larger log is learnt from a sample of half as many
COVARIATE_EVENTS = 1 << 21  # the same, where effects are to be estimated
_EVENTS_EACH = 30_000  # of a longer history, only the first so many are sampled
_LEAST_WORK = 64  # a user costs as much as so many events


class Census(NamedTuple):
    """The histories that have enough events, in the order of their batches."""

    users: np.ndarray
    counts: np.ndarray
    known: np.ndarray  # gaps
    keys: np.ndarray  # a hash of the first times, which orders the sample
    sizes: np.ndarray  # by batch

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum(self.sizes)[:-1])


def _census(loaded: Loaded, least: int) -> Census:
    histories = loaded.subjects.histories
    which = np.flatnonzero(histories.counts >= least)
    counts, firsts = histories.counts[which], histories.firsts[which]
    times = histories.time[firsts] + np.pi * histories.time[firsts + np.minimum(counts - 1, 2)]
    known = np.zeros(len(histories))
    if histories.known is not None:
        known = histories.total(histories.known >= 0)
    users = np.array(loaded.subjects.users, object)[which]
    keys = pd.util.hash_array(times.round(9))
    return Census(users, counts, known[which], keys, np.array([len(which)]))


def take_census(runner: Runner, least: int) -> Census:
    found = dict(
        runner.map(_census, dict.fromkeys(range(len(runner.batches)), [least]), "counting")
    )
    return Census(*map(np.concatenate, zip(*(found[at] for at in sorted(found)), strict=True)))


def _members(loaded: Loaded, least: int, chosen: np.ndarray) -> Subjects:
    own = loaded.subjects.take(np.flatnonzero(loaded.subjects.n_events >= least)[chosen])
    return replace(own, histories=own.histories.first_events(_EVENTS_EACH))


def draw_sample(
    runner: Runner, census: Census, least: int, most: int = WHOLE_EVENTS, known: bool = False
) -> Subjects:
    """Whole histories. With `known`, only those that have known episodes."""
    order = np.argsort(census.keys, kind="stable")
    order = order[census.known[order] > 0] if known else order
    work = np.clip(census.counts[order], _LEAST_WORK, _EVENTS_EACH)
    if work.sum() > most:
        order = order[np.cumsum(work) <= most // 2]
    chosen = np.zeros(len(census.counts), bool)
    chosen[order] = True
    wanted = {at: [least, own] for at, own in enumerate(census.split(chosen)) if own.any()}
    parts = dict(runner.map(_members, wanted, "sampling"))
    return Subjects.join([parts[at] for at in sorted(parts)]).take(np.argsort(np.argsort(order)))


def problem_of(histories: Histories, options: Options, rule: Rule, design: np.ndarray) -> Problem:
    return Problem(histories, options, rule.probabilities(histories), rule.model_decides, design)


def learn_population(
    sample: Subjects,
    options: Options,
    rule: Rule,
    columns: Sequence[regression.Column] = (),
    design: np.ndarray | None = None,
    errors: bool = True,
) -> tuple[Pool, np.ndarray]:
    """The population, and its members' modes."""
    histories, layout = sample.histories, options.model.layout
    design = np.ones((len(sample), 1)) if design is None else design
    problem = problem_of(histories, options, rule, design)
    by_cutoff = rule._replace(model_decides=False).probabilities(histories)
    normal, passes, converged, modes = fit_population(
        problem, user_weights(histories.counts), by_cutoff
    )
    if errors:
        found = derivatives(problem, modes)
        moving = np.isnan(options.held)[: layout.joint]
        information = without_negative(found.curvature.information * np.outer(moving, moving))
        table = np.zeros((len(sample), layout.size - layout.joint))
        summaries = Summaries(
            modes.free, np.hstack([found.gradient * moving, table]), information, table
        )
        owner = pd.factorize(np.array(sample.users, object))[0]
        exact = improved(normal, summaries, design, owner, layout, centre_prior(options), 1)
        normal = normal._replace(error=exact.error, spread_error=exact.spread_error)
    return Pool(normal, list(columns), len(sample), passes, converged, memoryless=True), modes.free


def start_probabilities(
    histories: Histories, options: Options, rule: Rule, normal: Normal | None
) -> np.ndarray:
    """For labels alone. The population is needed only if the model decides."""
    found = rule.probabilities(histories)
    if not rule.model_decides or normal is None:
        return found
    doubtful = histories.total((found > 0) & (found < 1)) > 0
    if doubtful.any():
        own, events = histories.take(np.flatnonzero(doubtful)), doubtful[histories.owner]
        average = np.eye(len(normal.coefficients))[np.zeros(len(own), int)]
        modes = fit_users(Problem(own, options, found[events], True, average), normal)
        found[events] = posterior(found[events], modes)
    return found
