"""What one batch of users contributes to a round of pooling."""

from dataclasses import replace

import numpy as np

from jaxclem.engine.tiles import Jobs
from jaxclem.estimation.mstep import tallied_information
from jaxclem.estimation.options import Options
from jaxclem.estimation.search import objective_of, search
from jaxclem.estimation.starts import default_cuts, starting_points
from jaxclem.events.histories import Histories
from jaxclem.population.normal import Summaries
from jaxclem.uncertainty.curvature import curvature, day_groups
from jaxclem.uncertainty.sandwich import without_negative

_TOLERANCE, _ITERATIONS = 1e-2, 12  # within a round; the next one goes on from there


def first_guesses(histories: Histories, options: Options) -> np.ndarray:
    """From one cut of each history, at a scale of its own."""
    return starting_points(histories, options.model, default_cuts(histories, options.model, 1))[
        :, 0
    ]


def summarise(histories: Histories, options: Options, starts: np.ndarray | None) -> Summaries:
    model, prior = options.model, options.prior
    rough = replace(options, tolerance=_TOLERANCE, max_iterations=_ITERATIONS, starts=None)
    objective = objective_of(histories, rough)
    summit = search(objective, histories, rough, starts).summit
    point, blocks = summit.point, objective.blocks
    jobs = Jobs(np.arange(len(histories)), point.free, summit.cap)
    information = curvature(model, blocks, jobs, day_groups(histories, blocks)).information
    moving = np.isnan(options.held) * np.isfinite(point.objective)[:, None]
    joint = moving[:, : model.layout.joint]
    return Summaries(
        point.free,
        (point.gradient - prior.pull(point.free)) * moving,
        without_negative(np.where(joint[:, None] & joint[:, :, None], information, 0.0)),
        (tallied_information(model, point.free, point.tally) * moving)[:, model.layout.joint :],
    )
