"""Starting values: the M-step, were every long gap known to come before a parent."""

from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from jaxclem.data.histories import Histories
from jaxclem.estimation.screening import screen
from jaxclem.model.choices import starting_cutoffs
from jaxclem.model.parameters import Role
from jaxclem.model.part import SufficientStats
from jaxclem.model.spec import Model
from jaxclem.model.statistics import ratio_estimates

_HOURS = 24


def cutoff_starts(
    histories: Histories, model: Model, count: int | None
) -> Float[np.ndarray, "history start position"]:
    """`count` starts, or the model's usual number."""
    return _estimates(histories, model, *_cut(histories, model, count))


def screened_starts(histories: Histories, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Better starts; and for each, one that it trails too far to be worth a pass, or -1."""
    offspring, cutoffs = _cut(histories, model, None)
    offspring, dropped_for = screen(histories, model, offspring, cutoffs)
    return _estimates(histories, model, offspring, cutoffs), dropped_for


def longest_episode(histories: Histories, model: Model) -> int:
    """Return the most events that an episode holds under the first start."""
    [offspring], _ = _cut(histories, model, 1)
    return int(np.diff(np.flatnonzero(~offspring), append=len(offspring)).max(initial=0))


def _cut(
    histories: Histories, model: Model, count: int | None
) -> tuple[Bool[np.ndarray, "start event"], Float[np.ndarray, "start history kind"]]:
    """Which events are taken as offspring, and the cut-offs that decide it."""
    mean_gap = histories.days / np.maximum(histories.counts, 1)
    cutoffs = starting_cutoffs(model, mean_gap, count).swapaxes(0, 1)
    if model.axis.many:  # the kinds share one cut-off, so that their order does not matter
        cutoffs = cutoffs.min(2, keepdims=True).repeat(model.axis.size, 2)
    else:
        cutoffs = cutoffs[..., ::-1]
    cutoffs = np.maximum(cutoffs, 1.5 * histories.resolution[:, None])
    short = histories.gaps <= cutoffs[:, histories.owner, histories.kind]
    log_odds = histories.added_log_odds
    return np.where(log_odds, log_odds < 0, short) & ~histories.pinned, cutoffs


def _estimates(
    histories: Histories, model: Model, offspring: np.ndarray, cutoffs: np.ndarray
) -> np.ndarray:
    layout = model.layout
    owner = histories.owner
    kinds = model.axis.size
    switch = histories.kind != np.roll(histories.kind, 1)
    gaps = np.maximum(np.nan_to_num(histories.gaps, posinf=0.0), histories.shortest_gap[owner])
    hour = (histories.wall() % 1 * _HOURS).astype(int) % _HOURS

    def summed(weights: np.ndarray, cell: np.ndarray, cells: int) -> np.ndarray:
        """With a row for each start and history."""
        index = cells * owner + cell
        sums = [np.bincount(index, weight, cells * len(histories)) for weight in weights]
        return np.reshape(sums, (-1, cells))

    by_kind = partial(summed, cell=histories.kind, cells=kinds)
    smoothing = 1 / kinds  # one more observation of everything keeps each start off the boundary
    parent = 1 - offspring
    stats = SufficientStats(
        parents=by_kind(parent) + smoothing,
        repeats=by_kind(offspring * ~switch) + smoothing,
        switches=by_kind(offspring * switch) + smoothing,
        gap_days=by_kind(offspring * gaps) + cutoffs.reshape(-1, kinds) * smoothing / 1.5,
    )
    ratios = ratio_estimates(model, stats)
    free = np.tile(layout.centre, (len(stats.parents), 1))
    for p in layout.parameters:
        if p.name in ratios:
            estimate = np.divide(*ratios[p.name]).reshape(len(free), -1)
            if p.role is Role.COUNT:
                estimate = np.minimum(estimate, model.parts.counts.largest_start)
            free[:, layout.slices[p.name]] = p.link.free(estimate)
    days = np.tile(histories.days, len(offspring))
    free[:, layout.hazard] = model.parts.waits.start(summed(parent, hour, _HOURS), days)
    return free.reshape(len(offspring), len(histories), -1).swapaxes(0, 1).copy()
