"""The Hessian of each history's log likelihood, and its scores summed over blocks of time.

The likelihood is a log partition of terms, so by the chain rule its Hessian is `jax.hessian` of
the terms, weighted by their posterior, plus their slopes times the slopes of that posterior.
Each piece is autodiff. Keeping them apart lets all histories share one compiled shape.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxclem.estimation import estep
from jaxclem.estimation.compiled import kernel
from jaxclem.estimation.estep import Terms, blocks_last
from jaxclem.estimation.tiles import Jobs, Tile, run_tiles
from jaxclem.events.histories import Histories
from jaxclem.model import waits
from jaxclem.model.rows import BLOCK, Blocks, Rows, window_count, window_index
from jaxclem.model.spec import Model
from jaxclem.model.weights import BEGIN, row_terms

LEAST_BLOCKS = 30  # a span of fewer days is cut into this many equal parts


class Curvature(NamedTuple):
    """One entry for each job, in free coordinates."""

    information: np.ndarray  # minus the Hessian, without the penalty
    meat: np.ndarray  # the sum of the outer products of the blocks' scores
    blocks: np.ndarray  # that hold events
    episode_slope: np.ndarray  # the gradient of the log of the expected number of episodes


@kernel(0)
def _term_slopes(model: Model, free: Float[Array, "block parameter"], rows: Rows) -> Terms:
    """Blocks share no parameters, so one shift of them all gives every block's slope."""

    def shifted(shift: Array) -> Terms:
        return row_terms(model, model.layout.params((free + shift[None]).T), blocks_last(rows))

    return [jnp.moveaxis(s, -1, 0) for s in jax.jacfwd(shifted)(jnp.zeros(free.shape[1]))]


@kernel(0)
def _direct_part(model: Model, free: Array, rows: Rows, expected: Terms) -> tuple[Array, Array]:
    def of_block(free: Array, rows: Rows, expected: Terms) -> tuple[Array, Array]:
        def complete(u: Array) -> Array:
            terms = row_terms(model, model.layout.params(u), rows)
            return sum(map(jnp.vdot, expected, terms), jnp.zeros(()))

        def episodes(u: Array) -> Array:
            return expected[BEGIN] @ waits.integrated_hazard(model, model.layout.params(u), rows)

        count, slope = jax.value_and_grad(episodes)(free)
        return jax.hessian(complete)(free), jnp.append(count, slope)

    return jax.vmap(of_block, (0, 0, 1))(free, rows, expected)


def _tile(model: Model, tile: Tile) -> tuple[Any, Any, Any]:
    rows, structure = tile.rows, estep.structure(tile.rows)
    terms = estep.tile_terms(model, tile.free, rows)
    expected, sweep = estep.posterior(model, tile.cap, False, terms, structure)
    slopes = _term_slopes(model, tile.free, rows)
    moves = estep.posterior_slopes(model, tile.cap, terms, slopes, structure)
    weight = 1.0 if rows.weight is None else rows.weight.T
    expected = [np.asarray(term) * weight for term in expected]
    hessian, episodes = map(np.array, _direct_part(model, tile.free, rows, expected))
    scores: Any = 0.0
    for share, pair in zip(expected, zip(slopes, moves, strict=True), strict=True):
        slope, move = (np.ascontiguousarray(np.asarray(part).T) for part in pair)
        hessian += slope.swapaxes(1, 2) @ (move * np.transpose(weight)[..., None])
        scores = scores + share.T[..., None] * slope
    return sweep.error, (hessian, episodes, scores), None


def block_lengths(histories: Histories) -> np.ndarray:
    """Days, or shorter blocks for a short span."""
    return np.minimum(1.0, histories.days / LEAST_BLOCKS)


def day_groups(histories: Histories, blocks: Blocks) -> np.ndarray:
    """Each row's block of time, counted within its history."""
    length, days = (
        np.repeat(a, blocks.lengths)[:, None] for a in (block_lengths(histories), histories.days)
    )
    return np.minimum(window_index(blocks.time / length, 1.0), window_count(days / length, 1.0) - 1)


def window_groups(blocks: Blocks) -> np.ndarray:
    """Each row's sub-window, for blocks built with edges: any row but an event closes one."""
    closes = ~blocks.rows.event
    return (np.cumsum(closes).reshape(closes.shape) - closes).astype(int)


def curvature(model: Model, blocks: Blocks, jobs: Jobs, groups: np.ndarray) -> Curvature:
    """`jobs` has each history once, in order. Equal neighbours in `groups` pool their scores."""
    with np.errstate(invalid="ignore", over="ignore"):
        found = run_tiles(partial(_tile, model), blocks, jobs)
        hessian, episodes, scores = found.values[0]
        hessian, episodes = found.totals((hessian, episodes))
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
    slope = episodes[:, 1:] / np.maximum(episodes[:, :1], 1e-300)
    return Curvature(-(hessian + hessian.swapaxes(1, 2)) / 2, meat, occupied, slope)
