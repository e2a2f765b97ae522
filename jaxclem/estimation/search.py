"""Each history's best optimum among those at which offspring gaps are shorter than waits."""

import numpy as np
from jaxtyping import Float

from jaxclem.arrays import put_rows, take_rows
from jaxclem.data.histories import Histories
from jaxclem.estimation.config import Config
from jaxclem.estimation.loop import Optimum, maximise
from jaxclem.estimation.objective import Objective
from jaxclem.estimation.starts import cutoff_starts, screened_starts
from jaxclem.estimation.steps import best_starts
from jaxclem.model.blocks import build_blocks
from jaxclem.model.layout import Prior
from jaxclem.model.parameters import Role

# If every start swaps the two, typical gaps are bounded by each of some shares of the history's
# mean gap. The few histories that still swap get a wider search: (shares, starts for each).
_RETRIES = (((1.0, 1 / 3, 1 / 20, 1e-3), 2), ((1.0, 1 / 3, 0.1, 0.01, 1e-4), 6))


def objective_of(histories: Histories, config: Config, prior: Prior) -> Objective:
    blocks = build_blocks(histories, config.model, config.window)
    return Objective(config.model, blocks, prior)


def search(
    objective: Objective,
    histories: Histories,
    config: Config,
    starts: Float[np.ndarray, "history start position"] | None = None,
) -> Optimum:
    """By default the starts come from cutting each history at long gaps.

    Where all starts swapped, `best_swapped` is infinite, and the optimum is a constrained one.
    """
    dropped_for = None
    unweighted = objective.blocks.rows.weight is None
    usual = config.starts is None and config.estimated.all() and unweighted
    if starts is None and usual and config.model.is_nearly_mixture:
        starts, dropped_for = screened_starts(histories, config.model)
    elif starts is None:
        starts = cutoff_starts(histories, config.model, config.starts)

    bounds = config.bounds(histories.resolution)
    optimum = maximise(objective, config, starts, bounds, dropped_for=dropped_for)
    if (swapped := _swapped(optimum)).size:
        _bound_the_gaps(optimum, objective, histories, config, starts, bounds)
        _allow_no_offspring(optimum, objective, config, starts, bounds)
        optimum.best_swapped[swapped] = np.inf
    return optimum


def _swapped(optimum: Optimum) -> np.ndarray:
    return np.flatnonzero(~optimum.iterate.ordered & np.isfinite(optimum.iterate.objective))


def _bound_the_gaps(
    optimum: Optimum,
    objective: Objective,
    histories: Histories,
    config: Config,
    starts: np.ndarray,
    bounds: np.ndarray,
) -> None:
    """Replace the swapped optima by the best under several lower bounds on the gaps' rates."""
    rates = config.model.layout.having(Role.RATE) & config.estimated
    for shares, n_starts in _RETRIES:
        swapped = _swapped(optimum)
        if not (swapped.size and rates.any()):
            return
        history = np.repeat(swapped, len(shares))
        retried = histories.take(history)
        mean_gap = np.maximum(np.ptp(retried.extents, axis=0), 1e-12) / retried.counts
        lower, upper = bounds[history].swapaxes(0, 1)
        slowest = np.minimum(-np.log(np.tile(shares, len(swapped)) * mean_gap)[:, None], upper)
        narrower = np.stack([np.where(rates, np.maximum(lower, slowest), lower), upper], 1)
        more = np.hstack([starts[history, :1], cutoff_starts(retried, config.model, n_starts)])
        again = maximise(objective, config, more, narrower, history)
        winners = np.asarray(best_starts(again.iterate, len(shares)))
        put_rows(optimum, swapped, take_rows(again, winners))


def _allow_no_offspring(
    optimum: Optimum, objective: Objective, config: Config, starts: np.ndarray, bounds: np.ndarray
) -> None:
    """Gaps as even as a timer's are ordered only if every event is a parent."""
    layout = config.model.layout
    counts = layout.having(Role.COUNT)
    if (swapped := _swapped(optimum)).size and config.estimated[counts].all():
        least = np.where(layout.mirrored, 0.0, bounds[swapped, :1])
        narrower = np.where(counts, least, bounds[swapped])
        again = maximise(objective, config, starts[swapped, :1], narrower, swapped)
        put_rows(optimum, swapped, again)
