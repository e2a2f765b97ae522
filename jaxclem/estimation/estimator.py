"""Fitting one batch of histories from start to finish."""

import numpy as np

from jaxclem.data.histories import Histories
from jaxclem.engine.tiles import Jobs
from jaxclem.estimation import sandwich
from jaxclem.estimation.config import Options
from jaxclem.estimation.estimates import Caution, Estimates, Status
from jaxclem.estimation.evidence import episodes_p_values
from jaxclem.estimation.flags import Flag, find_flags, is_interior, snapped, too_fast, unfolded
from jaxclem.estimation.hessian import Curvature, curvature, day_groups
from jaxclem.estimation.mstep import tallied_information
from jaxclem.estimation.objective import Objective, Point
from jaxclem.estimation.posterior import observed_episodes
from jaxclem.estimation.search import Found, search
from jaxclem.model.blocks import Blocks, build_blocks
from jaxclem.model.statistics import as_tally

_EMPTY_DAYS, _EMPTY_TIMES = 14.0, 3.0  # an empty end of the span, against the part with events


def _settled(objective: Objective, found: Found, events: np.ndarray) -> Point:
    """The summit evaluated exactly, with boundary estimates put on the boundary."""
    layout, (summit, bounds, _) = objective.model.layout, found
    top = summit.point
    on_boundary = np.clip(snapped(layout, top.free, events), bounds[:, 0], bounds[:, 1])
    point = objective.at(Jobs(np.arange(len(events)), on_boundary, summit.cap), bounds)
    if (worse := np.flatnonzero(point.objective < top.objective - 1e-6)).size:
        point.put(
            worse, objective.at(Jobs(worse, top.free[worse], summit.cap[worse]), bounds[worse])
        )
    return point._replace(free=unfolded(layout, point.free))


def _status(found: Found, point: Point) -> np.ndarray:
    unfinished = np.where(found.summit.unfinished, Status.MAX_ITERATIONS, Status.STALLED)
    status = np.where(found.summit.converged, Status.CONVERGED, unfinished)
    status[~point.exact] = Status.EPISODE_TOO_LONG
    status[~np.isfinite(point.objective)] = Status.FAILED
    return status.astype(np.int8)


def _span_cautions(histories: Histories) -> np.ndarray:
    first, last = histories.extents
    long = np.maximum(_EMPTY_DAYS, _EMPTY_TIMES * (last - first))
    late, early = (np.array([first, histories.days - last]) > long) & (histories.counts >= 10)
    bits = late * Caution.JOINS_LATE + early * Caution.LEAVES_EARLY
    return bits.astype(np.int16)


def default_covariance(
    options: Options, shape: Curvature, flags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The default covariance, and the effective number of parameters."""
    model, prior, pooled = options.model, options.prior, options.population_prior is not None
    information = sandwich.without_negative(shape.information) if pooled else shape.information
    bread = sandwich.inverse_information(options, information, flags)
    # The estimate uses up one block's worth of variation.
    meat = shape.meat * (shape.blocks / np.maximum(shape.blocks - 1, 1))[:, None, None]
    on_boundary = (flags == Flag.BOUNDARY).sum(1)
    if pooled:
        # A user's distance from the centre varies too, and the centre is itself an estimate.
        robust = sandwich.sandwich(bread, meat + prior.precision, flags)
        covariance = sandwich.floored_sandwich(model, (robust + bread) / 2, bread)
        if prior.doubt is not None:
            covariance += bread @ (prior.precision @ prior.doubt @ prior.precision) @ bread
        return covariance, (bread * information).sum((1, 2)) + on_boundary
    covariance = sandwich.floored_sandwich(model, sandwich.sandwich(bread, meat, flags), bread)
    covariance[shape.blocks < sandwich.FEWEST_BLOCKS] = np.nan
    if options.window is None:
        return covariance, is_interior(flags).sum(1) + on_boundary - float(
            len(model.layout.distributions)
        )
    return covariance, (bread * sandwich.kept_only(meat, flags)).sum((1, 2)) + on_boundary


def estimate(
    histories: Histories,
    options: Options,
    starts: np.ndarray | None = None,
    blocks: Blocks | None = None,
) -> Estimates:
    """Every history must have events. Pass `blocks` to weight their rows."""
    model = options.model
    blocks = blocks or build_blocks(histories, model, options.window)
    objective = Objective(model, blocks, options.prior)
    found = search(objective, histories, options, starts)
    point, traces = _settled(objective, found, histories.counts), found.summit.traces

    jobs = Jobs(np.arange(len(histories)), point.free, found.summit.cap)
    shape = curvature(model, blocks, jobs, day_groups(histories, blocks))
    flags = find_flags(options, point.free, found.bounds, shape.information)
    covariance, degrees = default_covariance(options, shape, flags)
    flags[(flags == Flag.NONE) & too_fast(options, point.free, histories.resolution)] = (
        Flag.UNRESOLVED
    )
    table = tallied_information(model, point.free, point.tally)[:, model.layout.joint :]
    rate = as_tally(point.tally).parents.sum(1) / _watched_days(histories, blocks)
    values, slopes = sandwich.derived(model, point.free, rate, shape.episode_slope)
    observed = [*observed_episodes(histories, blocks, shape.parent), episodes_p_values(histories)]
    estimates = Estimates(
        status=_status(found, point),
        free=point.free,
        flags=flags,
        log_likelihood=point.log_likelihood,
        covariance=covariance,
        table_variance=1 / (table + options.prior.table_precision),
        degrees=degrees,
        derived=values,
        derived_slopes=slopes,
        observed=np.column_stack(observed),
        cautions=_span_cautions(histories) | np.int16(Caution.PUSHED) * found.pushed,
        iterations=np.array([len(trace) - 1 for trace in traces]),
        traces=np.concatenate(traces),
    )
    for name in ("free", "log_likelihood", "covariance", "derived", "observed"):
        getattr(estimates, name)[~estimates.fitted] = np.nan
    return estimates


def _watched_days(histories: Histories, blocks: Blocks) -> np.ndarray:
    if blocks.rows.weight is None:
        return histories.watched_days
    waits = np.maximum(np.diff(blocks.time.ravel(), prepend=0.0), 0.0).reshape(blocks.time.shape)
    waits[blocks.first, 0] = blocks.time[blocks.first, 0]
    return np.add.reduceat((waits * blocks.rows.weight).sum(1), blocks.first)
