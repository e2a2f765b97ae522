"""Pooling any model by empirical Bayes: rounds of fitting the users, then the population.

In each round every user's posterior is maximised roughly, and its mode, gradient and Hessian come
back. Events stay where they are. The robust preset learns from a sample instead, in one process.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxclem import __version__
from jaxclem.engine.batches import Loaded
from jaxclem.engine.tiles import Jobs
from jaxclem.estimation import empirical_bayes
from jaxclem.estimation.config import Config
from jaxclem.estimation.covariates import Column
from jaxclem.estimation.empirical_bayes import Quadratics
from jaxclem.estimation.hessian import curvature, daily_stretches
from jaxclem.estimation.memoryless.hessian import derivatives
from jaxclem.estimation.memoryless.modes import Problem, fit_population
from jaxclem.estimation.population import PopulationFit
from jaxclem.estimation.sandwich import positive_part
from jaxclem.estimation.search import objective_of, search
from jaxclem.estimation.starts import cutoff_starts
from jaxclem.fitting import archive
from jaxclem.fitting.batch import as_odds, members_of, starts_from
from jaxclem.fitting.checkpoints import Checkpoints, digest
from jaxclem.fitting.dataset import Dataset
from jaxclem.fitting.precompiling import precompiling_memoryless
from jaxclem.model.layout import Prior
from jaxclem.model.statistics import information_from_stats
from jaxclem.sessions.division import Rule

_MOST_ROUNDS = 40
_UPDATES = 4  # of the population, in each round
_FRESH_EVERY = 3  # rounds; Hessians change slowly, and cost as much as a maximisation
_CONVERGED = 0.3  # standard errors, by which nothing moves in a round
_TOLERANCE, _ITERATIONS = 1e-2, 12  # within a round; the next one goes on from there
ROUND_SPILL = 0.03  # that the cap on age may leave in a round's Hessians
_COVARIATE_EVENTS = 1 << 21  # in the sample, where effects are to be estimated


def learn_population(
    dataset: Dataset,
    config: Config,
    rule: Rule | None,
    columns: Sequence[Column],
    design: np.ndarray,
    initial: np.ndarray | None,
    checkpoints: Checkpoints,
) -> tuple[PopulationFit, np.ndarray]:
    """The population, and its members' modes."""
    members = dataset.members
    runner = dataset.runner
    batches = {number: rows for number, rows in enumerate(members.by_batch) if rows.size}
    most_rounds = config.most_rounds(_MOST_ROUNDS)
    config = replace(
        config.portable(), tolerance=_TOLERANCE, max_iterations=_ITERATIONS, starts=None
    )
    tasks = dict.fromkeys(batches, partial(_first_guesses, config=config, rule=rule))
    guesses = np.concatenate(runner.in_order(tasks))
    population = _first_population(config, guesses, members.counts, columns)
    modes = guesses if initial is None else np.where(np.isnan(initial), guesses, initial)

    key = digest([members.users.tolist(), members.counts, __version__])
    if kept := checkpoints.load("population", key):
        population = archive.unpacked_population(*kept)
        modes = kept[1]["modes"]

    information = None
    while not population.converged and population.rounds < most_rounds:
        prior = population.prior(design)
        approximations = {
            number: partial(
                approximate,
                config=config,
                rule=rule,
                prior=prior.of(rows),
                initial=modes[rows],
                information=None if information is None else information[rows],
            )
            for number, rows in batches.items()
        }
        parts = runner.in_order(approximations, f"round {population.rounds + 1}")
        users = Quadratics(*map(np.concatenate, zip(*parts, strict=True)))
        del parts  # a large cohort's Hessians should not be held twice
        population = _next_population(population, config, users, design, members.owner)
        modes = empirical_bayes.predicted_modes(population.prior(design), users)
        information = None if population.rounds % _FRESH_EVERY == 1 else users.information
        if population.converged or information is None:  # the next round needs nothing more
            header, arrays = archive.packed_population(population)
            checkpoints.save("population", key, header, {**arrays, "modes": modes})
    return population, modes


def _first_guesses(loaded: Loaded, config: Config, rule: Rule | None) -> np.ndarray:
    """From one cut of each history, at a scale of its own."""
    return cutoff_starts(as_odds(members_of(loaded, config)[1], config, rule), config.model, 1)[
        :, 0
    ]


def _first_population(
    config: Config, guesses: np.ndarray, counts: np.ndarray, columns: Sequence[Column]
) -> PopulationFit:
    layout = config.model.layout
    weights = np.minimum(counts, 100) ** 2
    mean = np.average(guesses, axis=0, weights=weights)
    population = PopulationFit.around(
        layout, np.where(config.estimated, mean, config.fixed_free), columns
    )
    # Users' rates may differ by orders of magnitude, which the first guesses already show.
    deviation = np.where(config.estimated, guesses - mean, 0.0)[:, : layout.joint]
    covariance = population.covariance + (deviation.T * weights) @ deviation / weights.sum()
    covariance = empirical_bayes.constrained(layout, covariance, layout.max_between_sd)
    return population._replace(covariance=covariance, members=len(guesses))


def _next_population(
    old: PopulationFit, config: Config, users: Quadratics, design: np.ndarray, owner: np.ndarray
) -> PopulationFit:
    layout = config.model.layout
    new = empirical_bayes.updated(old, users, design, owner, layout, config.centre_prior, _UPDATES)
    new.coefficients[0] = np.clip(new.coefficients[0], *config.bounds(np.zeros(1))[0])
    converged = empirical_bayes.largest_change(old, new) < _CONVERGED
    return new._replace(rounds=old.rounds + 1, converged=converged)


def approximate(
    loaded: Loaded,
    config: Config,
    rule: Rule | None,
    prior: Prior,
    initial: np.ndarray,
    information: np.ndarray | None,
) -> Quadratics:
    """A batch's part in one round. An earlier round's `information` spares the Hessians."""
    model = config.model
    joint = model.layout.joint
    histories = as_odds(members_of(loaded, config)[1], config, rule)
    objective = objective_of(histories, config, prior)
    optimum = search(objective, histories, config, starts_from(histories, config, prior, initial))
    free = optimum.free
    moving = config.estimated * np.isfinite(optimum.iterate.objective)[:, None]
    if information is None:
        stretch = daily_stretches(histories, objective.blocks)
        curved, _ = curvature(model, objective.blocks, Jobs.of(model, free), stretch, ROUND_SPILL)
        both_move = moving[:, None, :joint] & moving[:, :joint, None]
        information = positive_part(np.where(both_move, curved.information, 0.0))

    # The mode may not have been reached, so limit the Newton step to one posterior SD.
    gradient = np.asarray(optimum.iterate.gradient)
    slope = (gradient * moving)[:, :joint, None]
    distance = (slope * np.linalg.solve(information + prior.precision, slope)).sum((1, 2)) ** 0.5
    gradient = gradient / np.maximum(distance, 1)[:, None] - prior.gradient(free)
    table = np.asarray(information_from_stats(model, free, optimum.iterate.stats)) * moving
    return Quadratics(free, gradient * moving, information, table[:, joint:])


def learn_from_sample(
    dataset: Dataset,
    config: Config,
    rule: Rule | None,
    columns: Sequence[Column],
    design: np.ndarray,
) -> tuple[PopulationFit, np.ndarray | None]:
    """Return the robust preset's population, and any modes that will do as its members' starts."""
    layout = config.model.layout
    users = dataset.members.users
    sample = dataset.sample()
    if columns and len(sample) < len(users):
        sample = dataset.sample(_COVARIATE_EVENTS)
    design = design[pd.Series(range(len(users))).groupby(users).first()[sample.users]]
    problem = Problem.of(sample.histories, config, design, bool(rule and rule.leaves_doubt))
    with precompiling_memoryless(problem):
        population, modes = fit_population(problem, columns)

    at_modes = derivatives(problem, modes)
    moving = config.estimated[: layout.joint]
    information = positive_part(at_modes.curvature.information * np.outer(moving, moving))
    table = np.zeros((len(sample), layout.size - layout.joint))
    members = Quadratics(
        modes.free, np.hstack([at_modes.gradient * moving, table]), information, table
    )
    owner = pd.factorize(np.array(sample.users, object))[0]
    exact = empirical_bayes.updated(
        population, members, design, owner, layout, config.centre_prior, 1
    )
    population = population._replace(
        sampling_covariance=exact.sampling_covariance, spread_error=exact.spread_error
    )
    if len(set(users)) < len(users):
        return population, None
    return population, pd.DataFrame(modes.free, sample.users).reindex(users).to_numpy()
