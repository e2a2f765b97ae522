"""The Hessian of each history's log partition, and its scores summed over blocks of time."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxclem.data.histories import ranges
from jaxclem.engine.compiled import kernel, to_numpy
from jaxclem.engine.threads import parallel
from jaxclem.estimation.hessian import Curvature, block_of_time
from jaxclem.estimation.memoryless.chunks import Chunk
from jaxclem.estimation.memoryless.likelihood import log_partition, row_weights, tables_of
from jaxclem.estimation.memoryless.modes import Modes, Problem
from jaxclem.model.spec import Model


class Derivatives(NamedTuple):
    curvature: Curvature  # without the posterior
    gradient: np.ndarray  # in the joint positions
    rows: np.ndarray  # (2, history and its last wait): the log weights to begin and to extend


@kernel(static=1, scatters=True)
def chunk_derivatives(model: Model, chunk: Chunk, free: Array, decides: Any) -> tuple[Array, ...]:
    """This is `jax.hessian`, one column at a time, with the rows' scores from the same pass.

    Histories share no parameter, so one product gives that column for all of them. The hazard is
    the costly part, so the other columns leave it alone and take their cross terms from its own.
    """
    joint, beta = free[:, : model.layout.joint], model.layout.slices["beta"]
    count, others = joint.shape[1], np.delete(np.arange(joint.shape[1]), beta)

    def total(own: Array, hazard: Any = None) -> tuple[Array, Any]:
        tables = tables_of(model, free, own)
        weights = row_weights(tables if hazard is None else tables._replace(hazard=hazard), chunk)
        terms = log_partition(weights, chunk, decides)
        return terms.sum(), (terms, weights)

    slope = jax.grad(total, has_aux=True)
    (gradient, (_, weights)), by_beta = jax.linearize(
        lambda own: slope(joint.at[:, beta].set(own)), joint[:, beta]
    )
    by_others = jax.linearize(partial(slope, hazard=tables_of(model, free, joint).hazard), joint)[1]
    starts = jax.grad(lambda own: log_partition(own, chunk, decides).sum())(weights).begin

    def episodes(rescaled: Array) -> Array:
        return jax.ops.segment_sum(starts * rescaled, chunk.history, len(free))

    def column(along: Any, direction: Array) -> tuple[Array, Array, Array]:
        hessian, (scores, slopes) = along(jnp.tile(direction, (len(free), 1)))
        return hessian, scores, episodes(slopes.rescaled)

    columns = (
        jax.lax.map(partial(column, by_others), np.eye(count)[others]),
        jax.lax.map(partial(column, by_beta), np.eye(count - len(others))),
    )
    hessian, scores, slopes = (
        jnp.concatenate([rest[: beta.start], own, rest[beta.start :]])
        for rest, own in zip(*columns, strict=True)
    )
    hessian = hessian.swapaxes(0, 1)
    hessian = hessian.at[:, :, beta].set(hessian[:, beta].swapaxes(1, 2))
    slopes /= jnp.maximum(episodes(weights.rescaled), 1e-300)
    return hessian, scores.T, slopes.T, gradient, jnp.stack(weights[:2], axis=1)


def derivatives(problem: Problem, modes: Modes) -> Derivatives:
    histories, chunks, model = problem.histories, modes.chunks, problem.options.model
    free = chunks.by_slot(modes.free)

    def of_chunk(at: int) -> Any:
        chunk = Chunk._make(field[at] for field in chunks.arrays)
        return to_numpy(chunk_derivatives(model, chunk, free[at], np.bool_(problem.model_decides)))

    found = zip(*parallel(of_chunk, range(chunks.used)), strict=True)
    hessian, scores, slopes, gradient, weights = map(np.concatenate, found)
    sizes = histories.counts + 1
    rows, lasts = ranges(chunks.ends - histories.counts, sizes), np.cumsum(sizes) - 1
    event = np.ones(len(rows), bool)
    event[lasts] = False
    days = np.repeat(histories.days, sizes)
    time = days.copy()
    time[event] = histories.time

    opens = np.diff(block_of_time(time, days), prepend=-1) != 0
    opens[lasts - histories.counts] = True
    blocks = np.flatnonzero(opens)
    firsts = np.searchsorted(blocks, lasts - histories.counts)
    summed = np.add.reduceat(scores[rows], blocks)
    meat = np.stack([own.T @ own for own in np.split(summed, firsts[1:])])
    occupied = np.add.reduceat(np.logical_or.reduceat(event, blocks), firsts, dtype=int)
    hessian = hessian[chunks.slots]
    information = -(hessian + hessian.swapaxes(1, 2)) / 2
    curvature = Curvature(information, meat, occupied, slopes[chunks.slots], np.empty(0))
    return Derivatives(curvature, gradient[chunks.slots], weights[rows].T)


def log_likelihoods(problem: Problem, found: Derivatives) -> np.ndarray:
    """The model's own, whatever divides the log. Only what the user pinned constrains it."""
    histories, (begin, extend) = problem.histories, found.rows
    ends = histories.firsts + histories.counts
    starts = np.insert(histories.pinned | histories.is_first, ends, True)
    inside = np.insert(histories.lean == -np.inf, ends, False)
    terms = np.where(starts, begin, np.where(inside, extend, np.logaddexp(begin, extend)))
    return np.add.reduceat(terms, histories.firsts + np.arange(len(histories)))
