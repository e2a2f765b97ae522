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
