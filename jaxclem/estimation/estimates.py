"""Fitting one batch of histories from start to finish."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from jaxclem.estimation import sandwich
from jaxclem.estimation.ascent import Summit, climb
from jaxclem.estimation.curvature import curvature, day_groups
from jaxclem.estimation.flags import Flag, find_flags, snapped, unfolded
from jaxclem.estimation.mstep import as_tally
from jaxclem.estimation.objective import Objective, Point
from jaxclem.estimation.options import Options
from jaxclem.estimation.starts import cuts_for, slow_branches, starting_points
from jaxclem.estimation.tiles import Jobs
from jaxclem.events.histories import Histories, ranges
from jaxclem.model.rows import Blocks, build_blocks
from jaxclem.model.spec import Model


class Status(IntEnum):
    """Saved files hold these numbers: add to the end only."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    STALLED = 2
    EPISODE_TOO_LONG = 3
    FAILED = 4
    TOO_FEW_EVENTS = 5
    NO_EVENTS = 6

    @property
    def word(self) -> str:
        return self.name.lower()


class Estimates(NamedTuple):
    """A row for each history, in free coordinates. Saved files hold these fields by name."""

    status: np.ndarray
    free: np.ndarray
    flags: np.ndarray
    log_likelihood: np.ndarray
    covariance: np.ndarray  # the default sandwich; NaN if there are too few blocks
    degrees: np.ndarray  # the effective number of parameters
    derived: np.ndarray
    derived_slopes: np.ndarray
    iterations: np.ndarray
    traces: np.ndarray  # all histories' end to end, each of `iterations` + 1 values

    @staticmethod
    def blank(model: Model, status: np.ndarray) -> "Estimates":
        size, quantities = model.layout.size, len(sandwich.derived_names(model))

        def nan(*shape: int) -> np.ndarray:
            return np.full((len(status), *shape), np.nan)

        flags, iterations = np.zeros((len(status), size), np.int8), np.zeros(len(status), np.int64)
        return Estimates(
            status.astype(np.int8),
            nan(size),
            flags,
            nan(),
            nan(size, size),
            nan(),
            nan(quantities),
            nan(quantities, size),
            iterations,
            nan(),
        )

    @staticmethod
    def join(parts: Sequence["Estimates"]) -> "Estimates":
        return Estimates(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: Any) -> "Estimates":
        which, lengths = np.atleast_1d(which), self.iterations + 1
        at = ranges((np.cumsum(lengths) - lengths)[which], lengths[which])
        return Estimates._make([*(field[which] for field in self[:-1]), self.traces[at]])

    @property
    def fitted(self) -> np.ndarray:
        return self.status < Status.FAILED


def find_summits(objective: Objective, histories: Histories, options: Options) -> Summit:
    model = options.model
    bounds = model.layout.bounds(histories.shortest_gap)
    starts = starting_points(histories, model, cuts_for(model, options.starts), bounds)
    return climb(
        objective,
        starts,
        bounds,
        method=options.method,
        tolerance=options.tolerance,
        max_iterations=options.max_iterations,
        thorough=options.starts is not None,
        branches=slow_branches(histories, model) if options.starts != 1 else (),
    )


def _settled(objective: Objective, summit: Summit, events: np.ndarray, bounds: np.ndarray) -> Point:
    """The summit evaluated exactly, with boundary estimates put on the boundary."""
    layout, top = objective.model.layout, summit.point
    bounds = np.broadcast_to(bounds, (len(events), *bounds.shape))
    jobs = Jobs(np.arange(len(events)), snapped(layout, top.free, events), summit.cap)
    point = objective.at(jobs, bounds)
    if (worse := np.flatnonzero(point.objective < top.objective - 1e-6)).size:
        point.put(
            worse, objective.at(Jobs(worse, top.free[worse], summit.cap[worse]), bounds[worse])
        )
    return point._replace(free=unfolded(layout, point.free))


def _status(summit: Summit) -> np.ndarray:
    unfinished = np.where(summit.unfinished, Status.MAX_ITERATIONS, Status.STALLED)
    status = np.where(summit.converged, Status.CONVERGED, unfinished)
    status[~summit.point.exact] = Status.EPISODE_TOO_LONG
    status[~np.isfinite(summit.point.objective)] = Status.FAILED
    return status.astype(np.int8)


def estimate(histories: Histories, options: Options, blocks: Blocks | None = None) -> Estimates:
    """Every history must have events. Pass `blocks` to weight their rows."""
    model, penalty = options.model, options.penalty
    blocks = blocks or build_blocks(histories, model, options.window)
    objective, bounds = (
        Objective(model, blocks, options.prior),
        model.layout.bounds(histories.shortest_gap),
    )
    summit = find_summits(objective, histories, options)
    point = _settled(objective, summit, histories.counts, bounds)

    jobs = Jobs(np.arange(len(histories)), point.free, summit.cap)
    shape = curvature(model, blocks, jobs, day_groups(histories, blocks))
    flags = find_flags(model, point.free, bounds, shape.information, penalty)
    bread = sandwich.inverse_information(model, shape.information, flags, penalty)
    # The estimate uses up one block's worth of variation.
    meat = shape.meat * (shape.blocks / np.maximum(shape.blocks - 1, 1))[:, None, None]
    covariance = sandwich.floored_sandwich(model, sandwich.sandwich(bread, meat, flags), bread)
    covariance[shape.blocks < sandwich.FEWEST_BLOCKS] = np.nan

    if options.window is None:
        degrees = (flags <= Flag.BOUNDARY).sum(1).astype(float)
    else:
        degrees = (bread * sandwich.kept_only(meat, flags)).sum((1, 2)) + (
            flags == Flag.BOUNDARY
        ).sum(1)
    rate = as_tally(point.tally).parents.sum(1) / _watched_days(histories, blocks)
    values, slopes = sandwich.derived(model, point.free, rate, shape.episode_slope)
    found = Estimates(
        _status(summit._replace(point=point)),
        point.free,
        flags,
        point.log_likelihood,
        covariance,
        degrees,
        values,
        slopes,
        np.array([len(trace) - 1 for trace in summit.traces]),
        np.concatenate(summit.traces),
    )
    for field in (found.free, found.log_likelihood, found.covariance, found.derived):
        field[~found.fitted] = np.nan
    return found


def _watched_days(histories: Histories, blocks: Blocks) -> np.ndarray:
    if blocks.rows.weight is None:
        return histories.days
    waits = np.maximum(np.diff(blocks.time.ravel(), prepend=0.0), 0.0).reshape(blocks.time.shape)
    waits[blocks.first, 0] = blocks.time[blocks.first, 0]
    return np.add.reduceat((waits * blocks.rows.weight).sum(1), blocks.first)
