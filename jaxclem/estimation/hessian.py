"""The Hessian of each history's log likelihood, and its scores summed over blocks of time.

The likelihood is a log partition of terms, so by the chain rule its Hessian is `jax.hessian` of
the terms, weighted by their posterior, plus their slopes times the slopes of that posterior.
Each piece is autodiff. Keeping them apart lets all histories share one compiled shape.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxclem.data.histories import Histories
from jaxclem.engine.compiled import kernel, to_numpy
from jaxclem.engine.lanes import Tile, each_block, piece_blocks
from jaxclem.engine.tiles import CAP_TOLERANCE, Jobs, run_tiles
from jaxclem.estimation import estep
from jaxclem.estimation.estep import Terms
from jaxclem.model.blocks import Blocks, window_count, window_index
from jaxclem.model.rows import BLOCK, Rows
from jaxclem.model.spec import Model
from jaxclem.model.weights import BEGIN, EXTEND, row_terms

LEAST_BLOCKS = 30  # a span of fewer days is cut into this many equal parts


class Curvature(NamedTuple):
    """One entry for each job, in the joint free coordinates."""

    information: np.ndarray  # minus the Hessian, without the penalty
    meat: np.ndarray  # the sum of the outer products of the blocks' scores
    blocks: np.ndarray  # that hold events
    episode_slope: np.ndarray  # the gradient of the log of the expected number of episodes
    parent: np.ndarray  # (block, row): the posterior, which comes at no further cost


class _Parts(NamedTuple):
    """Of one block."""

    hessian: Any
    episodes: Any  # their expected number
    episode_slope: Any
    scores: Any  # (row, parameter)


@kernel(static=1)
def direct_part(model: Model, tile: Tile, expected: Terms) -> tuple[_Parts, list[Array]]:
    """What holds with the posterior fixed, and the slopes of the terms that move the posterior."""
    waits = model.parts.waits

    def of_block(free: Array, rows: Rows, expected: Terms) -> tuple[_Parts, list[Array]]:
        whole, free = free, free[: model.layout.joint]
        if rows.weight is not None:
            expected = [term * rows.weight for term in expected]

        def complete(u: Array) -> tuple[Array, tuple[Terms, Array]]:
            params = model.layout.joint_params(u, whole)
            rescaled = waits.rescaled(params, rows)
            terms = row_terms(model, params, rows, rescaled)
            count = (rescaled * expected[BEGIN]).sum() * jnp.exp(-waits.log_mean(params))
            return (jnp.stack(expected) * jnp.stack(terms)).sum(), (terms, count)

        def score(u: Array) -> tuple[Any, Array]:
            gradient, (terms, count) = jax.grad(complete, has_aux=True)(u)
            return (gradient, terms, count), count

        # This is `jax.hessian`, with the terms' slopes taken from the same forward pass.
        (hessian, slopes, slope), count = jax.jacfwd(score, has_aux=True)(free)
        slopes = [term.T for term in slopes]
        scores = reduce(jnp.add, map(jnp.multiply, expected, slopes))
        parts = _Parts(hessian, count, slope, scores.T)
        return parts, [slopes[BEGIN] - slopes[EXTEND], *slopes[2:]]

    return each_block(of_block, tile, expected)


@kernel(static=2)
def indirect_part(
    model: Model, cap: int, used: Any, terms: Terms, slopes: list[Array], rows: Rows
) -> Array:
    """What the posterior's own movement adds to each block's Hessian."""
    moves = estep.posterior_slopes(model, cap, used, terms, slopes, rows)
    weight = 1.0 if rows.weight is None else rows.weight[:, None]
    return jnp.einsum("tbpr,tbqr->bpq", jnp.stack(slopes), jnp.stack(moves) * weight)


def _tile(model: Model, cap: int, tile: Tile) -> tuple[Any, Any]:
    terms, expected, sweep = estep.tile_posterior(model, cap, tile)
    whole, size = (tile.free, tile.rows, terms, expected), piece_blocks(cap, len(tile.free))

    def piece(start: int) -> _Parts:
        own = whole if size == len(tile.free) else to_numpy(whole, slice(start, start + size))
        (free, rows, terms, expected), used = own, np.int32(min(tile.used - start, size))
        parts, slopes = direct_part(model, Tile(used, free, rows), expected)
        needed = estep.structure(rows)._replace(weight=rows.weight)
        more = indirect_part(model, cap, used, terms, slopes, needed)
        return to_numpy(parts)._replace(hessian=np.add(*to_numpy([parts.hessian, more])))

    parts = jax.tree.map(lambda *own: np.concatenate(own), *map(piece, range(0, tile.used, size)))
    return sweep.error, (parts, expected[BEGIN])


def block_of_time(time: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Counted within a span of so many days."""
    length = np.minimum(1.0, days / LEAST_BLOCKS)
    return np.minimum(window_index(time / length, 1.0), window_count(days / length, 1.0) - 1)


def day_groups(histories: Histories, blocks: Blocks) -> np.ndarray:
    """Each row's block of time."""
    return block_of_time(blocks.time, np.repeat(histories.days, blocks.lengths)[:, None])


def curvature(
    model: Model, blocks: Blocks, jobs: Jobs, groups: np.ndarray, tolerance: float = CAP_TOLERANCE
) -> Curvature:
    """`jobs` has each history once, in order. Equal neighbours in `groups` pool their scores."""
    with np.errstate(invalid="ignore", over="ignore"):
        found = run_tiles(partial(_tile, model), blocks, jobs, tolerance)
        (*summed, scores), parent = found.values
        hessian, episodes, episode_slope = found.totals(summed)
        opens = np.diff(groups.ravel(), prepend=-1) != 0
        opens[blocks.first * BLOCK] = True
        starts = np.flatnonzero(opens)
        pooled = np.add.reduceat(scores.reshape(len(opens), -1), starts)
        firsts = np.searchsorted(starts, blocks.first * BLOCK)
        meat = np.stack([part.T @ part for part in np.split(pooled, firsts[1:])])
    counted = (
        blocks.rows.event
        if blocks.rows.weight is None
        else blocks.rows.event & (blocks.rows.weight > 0)
    )
    occupied = np.add.reduceat(np.logical_or.reduceat(counted.ravel(), starts), firsts, dtype=int)
    slope = episode_slope / np.maximum(episodes[:, None], 1e-300)
    return Curvature(-(hessian + hessian.swapaxes(1, 2)) / 2, meat, occupied, slope, parent)
