"""Pooling by empirical Bayes: rounds of fitting the users, then the population.

Each round climbs every user's posterior and sends back its mode, gradient and Hessian. Events stay
where they are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclem import __version__
from jaxclem.data.histories import Histories
from jaxclem.engine.batches import Loaded, Runner
from jaxclem.engine.tiles import Jobs
from jaxclem.estimation import covariates as regression
from jaxclem.estimation.config import Options
from jaxclem.estimation.hessian import curvature, day_groups
from jaxclem.estimation.mstep import tallied_information
from jaxclem.estimation.population import (
    Normal,
    Pool,
    Summaries,
    centre_prior,
    constrained,
    distance,
    improved,
    predicted_modes,
)
from jaxclem.estimation.sandwich import without_negative
from jaxclem.estimation.search import objective_of, search
from jaxclem.estimation.starts import default_cuts, starting_points
from jaxclem.fitting.batch import Order, enough, starts_of
from jaxclem.fitting.checkpoints import Checkpoints, digest
from jaxclem.model.layout import Prior

_TOLERANCE, _ITERATIONS = 1e-2, 12  # within a round; the next one goes on from there
_SPILL = 0.03  # that the cap on age may leave in a round's Hessian


def first_guesses(histories: Histories, options: Options) -> np.ndarray:
    """From one cut of each history, at a scale of its own."""
    return starting_points(histories, options.model, default_cuts(histories, options.model, 1))[
        :, 0
    ]


def summarise(
    histories: Histories, options: Options, starts: np.ndarray | None, curved: np.ndarray | None
) -> Summaries:
    """`curved` is an earlier round's information, which spares the Hessians."""
    model, prior = options.model, options.prior
    rough = replace(options, tolerance=_TOLERANCE, max_iterations=_ITERATIONS, starts=None)
    objective = objective_of(histories, rough)
    summit = search(objective, histories, rough, starts).summit
    point, blocks = summit.point, objective.blocks
    moving = np.isnan(options.held) * np.isfinite(point.objective)[:, None]
    if (information := curved) is None:
        jobs, joint = Jobs.of(model, point.free), moving[:, : model.layout.joint]
        whole = curvature(model, blocks, jobs, day_groups(histories, blocks), _SPILL).information
        information = without_negative(np.where(joint[:, None] & joint[:, :, None], whole, 0.0))
    # Short of the mode, the summary must not promise more than a short way further.
    slope = (point.gradient * moving)[:, : model.layout.joint, None]
    distance = (slope * np.linalg.solve(information + prior.precision, slope)).sum((1, 2)) ** 0.5
    gradient = point.gradient / np.maximum(distance, 1)[:, None] - prior.pull(point.free)
    table = tallied_information(model, point.free, point.tally) * moving
    return Summaries(point.free, gradient * moving, information, table[:, model.layout.joint :])


_MOST_ROUNDS, _STEPS = 40, 4
_FRESH_EVERY = 3  # rounds; Hessians change slowly, and cost as much as a climb
_SETTLED = 0.3  # standard errors, that nothing moves by in a round


class Roll(NamedTuple):
    """The histories that have enough events, batch by batch."""

    users: list[str]
    counts: np.ndarray
    guesses: np.ndarray
    sizes: list[int]

    def orders(self, order: Order, prior: Prior | None, starts: np.ndarray | None) -> list[Order]:
        return [
            order._replace(
                options=replace(order.options, population_prior=prior and prior.of(at)),
                starts=None if starts is None else starts[at],
            )
            for at in np.split(np.arange(len(self.users)), np.cumsum(self.sizes)[:-1])
        ]


def _roll(loaded: Loaded, order: Order) -> Roll:
    which, histories = enough(loaded, order)
    size = order.options.model.layout.size
    guesses = first_guesses(histories, order.options) if which.size else np.empty((0, size))
    return Roll(
        [loaded.subjects.users[at] for at in which], histories.counts, guesses, [len(which)]
    )


def call_roll(runner: Runner, order: Order) -> Roll:
    found = dict(runner.map(_roll, dict.fromkeys(range(len(runner.batches)), [order])))
    users, counts, guesses, sizes = zip(*(found[at] for at in sorted(found)), strict=True)
    everyone = [user for own in users for user in own]
    return Roll(everyone, np.concatenate(counts), np.concatenate(guesses), [n for (n,) in sizes])


def _summarise(loaded: Loaded, order: Order, curved: np.ndarray | None) -> Summaries:
    histories = enough(loaded, order)[1]
    return summarise(histories, order.options, starts_of(histories, order), curved)


def _first_normal(roll: Roll, options: Options, columns: int) -> Normal:
    layout, weights = options.model.layout, np.minimum(roll.counts, 100) ** 2
    centre = np.average(roll.guesses, axis=0, weights=weights)
    normal = Normal.around(
        options.model.layout, np.where(np.isnan(options.held), centre, options.held), columns
    )
    # Users may differ in pace by orders of magnitude, which the first guesses already show.
    joint = len(normal.covariance)
    away = np.where(np.isnan(options.held), roll.guesses - centre, 0.0)[:, :joint]
    covariance = normal.covariance + (away.T * weights) @ away / weights.sum()
    return normal._replace(covariance=constrained(layout, covariance, layout.widest))


def fit_population(
    runner: Runner,
    order: Order,
    roll: Roll,
    starts: np.ndarray | None,
    covariates: pd.DataFrame | None,
    checkpoints: Checkpoints,
) -> tuple[Pool, list[Order]]:
    """The population, and the orders for fitting its members."""
    options, layout = order.options, order.options.model.layout
    columns = regression.choose_columns(covariates, roll.users)
    design, owner = (
        regression.design(columns, covariates, roll.users),
        pd.factorize(np.array(roll.users, object))[0],
    )
    weak = centre_prior(options)
    normal, rounds, converged = _first_normal(roll, options, design.shape[1]), 0, False
    modes = roll.guesses if starts is None else np.where(np.isnan(starts), roll.guesses, starts)
    key = digest([roll.users, roll.counts, __version__])
    if kept := checkpoints.load("population", key):
        normal, modes = Normal._make(kept[1][name] for name in Normal._fields), kept[1]["modes"]
        rounds, converged = kept[0]["rounds"], kept[0]["converged"]
    curved: dict[int, np.ndarray] = {}
    while not converged and rounds < _MOST_ROUNDS:
        orders = roll.orders(order._replace(explore=False), normal.prior(design), modes)
        wanted = {
            number: [own, curved.get(number)]
            for number, own in enumerate(orders)
            if roll.sizes[number]
        }
        parts = dict(runner.map(_summarise, wanted, f"round {rounds + 1}"))
        found = Summaries(*map(np.concatenate, zip(*map(parts.pop, sorted(parts)), strict=True)))
        old, normal = normal, improved(normal, found, design, owner, layout, weak, _STEPS)
        centre = np.clip(normal.coefficients[0], *options.bounds(np.zeros(1))[0])
        normal = normal._replace(coefficients=np.vstack([centre, normal.coefficients[1:]]))
        rounds, converged = rounds + 1, distance(old, normal) < _SETTLED
        modes = predicted_modes(normal.prior(design), found)
        curved = (
            {}
            if rounds % _FRESH_EVERY == 1
            else dict(enumerate(np.split(found.information, np.cumsum(roll.sizes)[:-1])))
        )
        header = {"rounds": rounds, "converged": converged}
        if converged or not curved:  # the next round needs nothing more from this one
            checkpoints.save("population", key, header, {**normal._asdict(), "modes": modes})
    pool = Pool(normal, columns, len(roll.users), rounds, converged)
    return pool, roll.orders(order, normal.prior(design), modes)
