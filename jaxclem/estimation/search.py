"""Finding each history's best optimum among those that keep offspring gaps the shorter."""

from typing import Any, NamedTuple

import numpy as np

from jaxclem.data.histories import Histories
from jaxclem.estimation.config import Options
from jaxclem.estimation.loop import Summit, climb
from jaxclem.estimation.objective import Objective
from jaxclem.estimation.screening import can_scout
from jaxclem.estimation.starts import default_cuts, scouted_points, starting_points
from jaxclem.estimation.steps import leaders
from jaxclem.model.blocks import build_blocks
from jaxclem.model.parameters import Role

# If every start swaps, typical gaps are held under each of some shares of the history's mean gap.
# The few histories that still swap get a wider search: (shares, starts for each).
_RETRIES = (((1.0, 1 / 3, 1 / 20, 1e-3), 2), ((1.0, 1 / 3, 0.1, 0.01, 1e-4), 6))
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
    cuts, behind = default_cuts(histories, model, options.starts), None
    unrestricted = np.isnan(options.held).all() and objective.blocks.rows.weight is None
    if starts is None and options.starts is None and unrestricted and can_scout(model):
        starts, behind = scouted_points(histories, model, cuts)
    elif starts is None:
        starts = starting_points(histories, model, cuts)

    def best(which: Any, starts: np.ndarray, bounds: np.ndarray, behind: Any = None) -> Summit:
        return climb(
            objective,
            starts,
            bounds,
            history=which,
            behind=behind,
            method=options.method,
            tolerance=options.tolerance,
            max_iterations=options.max_iterations,
            thorough=options.starts is not None,
        )

    summit = best(np.arange(len(histories)), starts, bounds, behind)
    free_bounds, held_back = bounds.copy(), _swapped(summit)
    movable = model.layout.having(Role.RATE) & np.isnan(options.held)
    for shares, count in _RETRIES if movable.any() else ():
        if not (swapped := _swapped(summit)).size:
            break
        own = histories.take(which := np.repeat(swapped, len(shares)))
        mean_gap = np.maximum(np.ptp(own.extents, axis=0), 1e-12) / own.counts
        lower, upper = free_bounds[which].swapaxes(0, 1)
        slowest = np.minimum(-np.log(np.tile(shares, len(swapped)) * mean_gap)[:, None], upper)
        held = np.stack([np.where(movable, np.maximum(lower, slowest), lower), upper], 1)
        usual = starting_points(own, model, default_cuts(own, model, count))
        again = best(which, np.hstack([starts[which, :1], usual]), held)
        chosen = leaders(again.point, len(shares))
        summit.put(swapped, again, chosen)
        bounds[swapped] = held[chosen]
    counts = model.layout.having(Role.COUNT)
    if (swapped := _swapped(summit)).size and np.isnan(options.held[counts]).all():
        # Gaps as even as a timer's obey the rule only if no event is an offspring.
        own = free_bounds[swapped]
        bounds[swapped] = np.where(counts, np.where(model.layout.mirrored, 0.0, own[:, :1]), own)
        alone = best(swapped, starts[swapped, :1], bounds[swapped])
        summit.put(swapped, alone, np.arange(len(swapped)))
    pushed = summit.best_swapped > summit.point.objective + _CLEARLY
    pushed[held_back] = True
    return Found(summit, bounds, pushed)


def _swapped(summit: Summit) -> np.ndarray:
    return np.flatnonzero(~summit.point.ordered & np.isfinite(summit.point.objective))
