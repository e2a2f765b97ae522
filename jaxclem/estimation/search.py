"""Finding each history's best optimum among those that keep offspring gaps the shorter."""

from typing import NamedTuple

import numpy as np

from jaxclem.estimation.ascent import Summit, climb
from jaxclem.estimation.objective import Objective
from jaxclem.estimation.options import Options
from jaxclem.estimation.starts import default_cuts, starting_points
from jaxclem.events.histories import Histories
from jaxclem.model.blocks import build_blocks
from jaxclem.model.parameters import Role

# If every start swaps, typical gaps are held under ever smaller shares of the history's mean gap.
_LONGEST_GAPS = (1.0, 1 / 3, 1 / 10, 1 / 100, 1e-4)
_CLEARLY = 0.5  # likelier, in log likelihood


class Found(NamedTuple):
    summit: Summit
    bounds: np.ndarray  # within which each was found
    pushed: np.ndarray  # the data prefer a swapped optimum


def objective_of(histories: Histories, options: Options) -> Objective:
    blocks = build_blocks(histories, options.model, options.window)
    return Objective(options.model, blocks, options.prior)


def search(
    objective: Objective, histories: Histories, options: Options, starts: np.ndarray | None = None
) -> Found:
    """`starts` is (history, start, parameter); by default they come from cuts of the gaps."""
    model, bounds = options.model, options.bounds(histories.resolution)
    if starts is None:
        starts = starting_points(histories, model, default_cuts(histories, model, options.starts))

    def best(which: np.ndarray, starts: np.ndarray) -> Summit:
        return climb(
            objective,
            starts,
            bounds[which],
            history=which,
            method=options.method,
            tolerance=options.tolerance,
            max_iterations=options.max_iterations,
            thorough=options.starts is not None,
        )

    summit = best(np.arange(len(histories)), starts)
    movable = model.layout.having(Role.RATE) & np.isnan(options.held)
    mean_gap = np.maximum(np.ptp(histories.extents, axis=0), 1e-12) / np.maximum(
        histories.counts, 1
    )
    for share in _LONGEST_GAPS if movable.any() else ():
        swapped = np.flatnonzero(~summit.point.ordered & np.isfinite(summit.point.objective))
        if not swapped.size:
            break
        lower, upper = bounds[swapped, 0], bounds[swapped, 1]
        slowest = np.minimum(-np.log(share * mean_gap[swapped, None]), upper)
        bounds[swapped, 0] = np.where(movable, np.maximum(lower, slowest), lower)
        own = histories.take(swapped)
        usual = starting_points(own, model, default_cuts(own, model, None))
        summit.put(swapped, best(swapped, np.hstack([starts[swapped], usual])))
    held = (bounds[:, 0] > options.bounds(histories.resolution)[:, 0]).any(1)
    likelier = summit.best_swapped > summit.point.objective + _CLEARLY
    return Found(summit, bounds, held | likelier | ~summit.point.ordered)
