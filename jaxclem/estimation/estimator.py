"""Fitting one batch of histories: the search for the optimum, then its covariance and flags."""

import numpy as np
from jaxtyping import Float

from jaxclem.arrays import put_rows
from jaxclem.data.histories import Histories
from jaxclem.data.known import best_cut
from jaxclem.engine.tiles import Jobs
from jaxclem.estimation.config import Config
from jaxclem.estimation.derived import derived_quantities
from jaxclem.estimation.estimates import Caution, Estimates, Status
from jaxclem.estimation.evidence import episodes_p_values
from jaxclem.estimation.flags import find_flags, snapped, unfolded, with_unresolved
from jaxclem.estimation.hessian import curvature, daily_stretches
from jaxclem.estimation.loop import Optimum
from jaxclem.estimation.objective import Iterate, Objective
from jaxclem.estimation.sandwich import default_covariance
from jaxclem.estimation.search import search
from jaxclem.model.blocks import Blocks, build_blocks
from jaxclem.model.layout import Prior
from jaxclem.model.moments import MINUTES
from jaxclem.model.statistics import information_from_stats, unpack_stats

_CLEARLY_HIGHER = 0.5  # in log likelihood
_EMPTY_DAYS, _EMPTY_TIMES = 14.0, 3.0  # an empty end of the span, against the part with events


def estimate(
    histories: Histories,
    config: Config,
    prior: Prior,
    starts: Float[np.ndarray, "history start position"] | None = None,
    blocks: Blocks | None = None,
) -> Estimates:
    """Every history must have events. Pass `blocks` to weight their rows."""
    model = config.model
    blocks = blocks or build_blocks(histories, model, config.window)
    objective = Objective(model, blocks, prior)
    optimum = search(objective, histories, config, starts)
    final = _evaluated_exactly(objective, optimum, histories.counts)
    free = unfolded(model.layout, np.asarray(final.free))

    jobs = Jobs(np.arange(len(histories)), free, optimum.cap)
    curved, parent = curvature(model, blocks, jobs, daily_stretches(histories, blocks))
    flags = find_flags(config, prior, free, optimum.bounds, curved.information)
    covariance, degrees = default_covariance(config, prior, curved, flags)
    flags = with_unresolved(config, flags, free, histories.resolution)

    table_information = information_from_stats(model, free, final.stats)[:, model.layout.joint :]
    episodes = np.asarray(unpack_stats(final.stats).parents.sum(1))
    daily_episodes = episodes / _observed_days(histories, blocks)
    derived, slopes = derived_quantities(model, free, daily_episodes, curved.episode_slope)
    observed = [*_observed_episodes(histories, blocks, parent), episodes_p_values(histories)]
    prefers_swap = optimum.best_swapped > optimum.iterate.objective + _CLEARLY_HIGHER
    estimates = Estimates(
        status=_status(optimum, final),
        free=free,
        flags=flags,
        log_likelihood=np.asarray(final.log_likelihood),
        covariance=covariance,
        table_variance=1 / (np.asarray(table_information) + prior.table_precision),
        degrees=degrees,
        derived=derived,
        derived_slopes=slopes,
        observed=np.column_stack(observed),
        cautions=_span_cautions(histories) | np.int16(Caution.PREFERS_SWAP) * prefers_swap,
        iterations=np.array([len(trace) - 1 for trace in optimum.trace]),
        traces=np.concatenate(list(optimum.trace)),
    )
    for name in ("free", "log_likelihood", "covariance", "derived", "observed"):
        getattr(estimates, name)[~estimates.fitted] = np.nan
    return estimates


def _evaluated_exactly(objective: Objective, optimum: Optimum, events: np.ndarray) -> Iterate:
    """With estimates that are next to a boundary put on it, unless that lowers the objective."""
    bounds = optimum.bounds
    free = np.clip(
        snapped(objective.model.layout, optimum.free, events), bounds[:, 0], bounds[:, 1]
    )
    final = objective.evaluate(Jobs(np.arange(len(events)), free, optimum.cap), bounds)
    if (worse := np.flatnonzero(final.objective < optimum.iterate.objective - 1e-6)).size:
        unsnapped = Jobs(worse, optimum.free[worse], optimum.cap[worse])
        put_rows(final, worse, objective.evaluate(unsnapped, bounds[worse]))
    return final


def _status(optimum: Optimum, final: Iterate) -> np.ndarray:
    unfinished = np.where(optimum.unfinished, Status.MAX_ITERATIONS, Status.STALLED)
    status = np.where(optimum.converged, Status.CONVERGED, unfinished)
    status[~final.exact] = Status.EPISODE_TOO_LONG
    status[~np.isfinite(final.objective)] = Status.FAILED
    return status.astype(np.int8)


def _span_cautions(histories: Histories) -> np.ndarray:
    first, last = histories.extents
    long = np.maximum(_EMPTY_DAYS, _EMPTY_TIMES * (last - first))
    late, early = (np.array([first, histories.days - last]) > long) & (histories.counts >= 10)
    bits = late * Caution.JOINS_LATE + early * Caution.LEAVES_EARLY
    return bits.astype(np.int16)


def _observed_episodes(
    histories: Histories, blocks: Blocks, parent: np.ndarray
) -> list[np.ndarray]:
    """Each history's mean size and minutes, weighted by the posterior, and its implied cut-off."""
    parent = blocks.at_events(parent)
    gaps = histories.gaps
    weight = np.ones(len(gaps))
    if blocks.rows.weight is not None:
        weight = blocks.at_events(blocks.rows.weight)
    episodes = np.maximum(histories.total(weight * parent), 1e-300)
    days = histories.total(weight * (1 - parent) * np.where(histories.is_first, 0.0, gaps))
    cutoffs = np.full(len(histories), np.nan)
    for at in np.flatnonzero(histories.counts > 2):
        later = slice(histories.firsts[at] + 1, histories.firsts[at] + histories.counts[at])
        cutoffs[at] = best_cut(gaps[later], weight[later] * (2 * parent[later] - 1))
    size = histories.total(weight) / episodes
    return [size, np.maximum(days, 0) * MINUTES / episodes, cutoffs * MINUTES]


def _observed_days(histories: Histories, blocks: Blocks) -> np.ndarray:
    if blocks.rows.weight is None:
        return histories.observed_days
    waits = np.maximum(np.diff(blocks.time.ravel(), prepend=0.0), 0.0).reshape(blocks.time.shape)
    waits[blocks.first, 0] = blocks.time[blocks.first, 0]
    return np.add.reduceat((waits * blocks.rows.weight).sum(1), blocks.first)
