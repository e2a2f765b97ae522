"""The Hessian of each history's log partition, and its scores summed over stretches of time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxclem.arrays import take_rows
from jaxclem.data.histories import ranges
from jaxclem.engine.compiled import kernel, to_numpy
from jaxclem.engine.threads import parallel
from jaxclem.estimation.hessian import Curvature, score_products, stretch_of
from jaxclem.estimation.memoryless.chunks import Chunk
from jaxclem.estimation.memoryless.likelihood import (
    RowWeights,
    log_partition,
    row_weights,
    tables_of,
)
from jaxclem.estimation.memoryless.modes import Modes, Problem
from jaxclem.model.spec import Model


class Derivatives(NamedTuple):
    curvature: Curvature
    gradient: np.ndarray  # in the joint positions
    rows: np.ndarray  # (2, history and its last wait): the log weights to begin and to extend


@kernel(static=1, effort=3)
def chunk_derivatives(
    model: Model, chunk: Chunk, free: Array, decides: Array | np.bool_
) -> tuple[Array, ...]:
    """This is `jax.hessian`, one column at a time, with the rows' scores from the same pass.

    Histories share no parameter, so one product gives that column for all of them.
    """
    joint = free[:, : model.layout.joint]

    def total(point: Array) -> tuple[Array, tuple[Array, RowWeights]]:
        weights = row_weights(tables_of(model, free, point), chunk)
        terms = log_partition(weights, chunk, decides)
        return terms.sum(), (terms, weights)

    (gradient, (_, weights)), along = jax.linearize(jax.grad(total, has_aux=True), joint)
    starts = jax.grad(lambda moved: log_partition(moved, chunk, decides).sum())(weights).begin

    def episodes(rescaled: Array) -> Array:
        return jax.ops.segment_sum(starts * rescaled, chunk.history, len(free))

    def column(direction: Array) -> tuple[Array, Array, Array]:
        hessian, (scores, slopes) = along(jnp.tile(direction, (len(free), 1)))
        return hessian, scores, episodes(slopes.rescaled)

    hessian, scores, slopes = jax.lax.map(column, np.eye(joint.shape[1]))
    hessian = hessian.swapaxes(0, 1)
    slopes /= jnp.maximum(episodes(weights.rescaled), 1e-300)
    return hessian, scores.T, slopes.T, gradient, jnp.stack(weights[:2], axis=1)


def derivatives(problem: Problem, modes: Modes) -> Derivatives:
    histories = problem.histories
    chunks = modes.chunks
    free = chunks.by_slot(modes.free)
    decides = np.bool_(problem.model_decides)

    def of_chunk(at: int) -> tuple[np.ndarray, ...]:
        chunk = take_rows(chunks.arrays, at)
        return to_numpy(chunk_derivatives(problem.config.model, chunk, free[at], decides))

    by_chunk = zip(*parallel(of_chunk, range(chunks.used)), strict=True)
    hessian, scores, slopes, gradient, weights = map(np.concatenate, by_chunk)

    # A history's rows are its events, and then its last wait.
    sizes = histories.counts + 1
    rows = ranges(chunks.ends - histories.counts, sizes)
    firsts = np.cumsum(sizes) - sizes
    is_event = np.ones(len(rows), bool)
    is_event[firsts + histories.counts] = False
    days = np.repeat(histories.days, sizes)
    time = days.copy()
    time[is_event] = histories.time
    meat, stretches = score_products(scores[rows], stretch_of(time, days), firsts, is_event)
    hessian = hessian[chunks.slots]
    information = -(hessian + hessian.swapaxes(1, 2)) / 2
    curvature = Curvature(information, meat, stretches, slopes[chunks.slots])
    return Derivatives(curvature, gradient[chunks.slots], weights[rows].T)


def log_likelihoods(problem: Problem, at_modes: Derivatives) -> np.ndarray:
    """The model's own, whatever divides the log. Only what the user pinned constrains it."""
    histories = problem.histories
    begin, extend = at_modes.rows
    ends = histories.firsts + histories.counts
    starts = np.insert(histories.pinned | histories.is_first, ends, True)
    inside = np.insert(histories.added_log_odds == -np.inf, ends, False)
    terms = np.where(starts, begin, np.where(inside, extend, np.logaddexp(begin, extend)))
    return np.add.reduceat(terms, histories.firsts + np.arange(len(histories)))
