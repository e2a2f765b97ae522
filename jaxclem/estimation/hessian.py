"""The Hessian of each history's log likelihood, and its scores summed over stretches of time.

The log likelihood is a log partition Z of terms t(θ). By the chain rule its Hessian is

    Σ ∂Z/∂t ∇²t  +  ∇tᵀ (∂²Z/∂t²) ∇t.

The first, direct part is the Hessian of the terms, weighted by the posterior. The second comes
from Hessian-vector products of the recursion. Kept apart, they compile once for all histories.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxclem.arrays import AnyArray
from jaxclem.data.histories import Histories
from jaxclem.engine.compiled import kernel, to_numpy
from jaxclem.engine.lanes import Tile, each_block, each_strip, piece_blocks
from jaxclem.engine.tiles import EXACT_SPILL, Jobs, run_tiles
from jaxclem.estimation import estep
from jaxclem.estimation.estep import Terms
from jaxclem.model.blocks import Blocks, window_count, window_index
from jaxclem.model.counts import Ageing
from jaxclem.model.rows import BLOCK, Rows
from jaxclem.model.spec import Model
from jaxclem.model.weights import BEGIN, EXTEND, row_terms

_LEAST_STRETCHES = 30  # a span of fewer days is cut into this many equal parts


class Curvature(NamedTuple):
    """One entry for each history, in the joint free coordinates."""

    information: np.ndarray  # minus the Hessian, without the penalty
    meat: np.ndarray  # Σ s sᵀ over the stretches' scores
    stretches: np.ndarray  # that hold events
    episode_slope: np.ndarray = np.empty(0)  # the gradient of the log of the expected episodes


class Derivatives(NamedTuple):
    information: Float[np.ndarray, "history position position"]
    episode_slope: Float[np.ndarray, "history position"]
    scores: Float[np.ndarray, "row position"]
    parent: Float[np.ndarray, "block row"]


class _BlockParts(NamedTuple):
    hessian: AnyArray
    episodes: AnyArray  # their expected number
    episode_slope: AnyArray
    scores: Float[AnyArray, "row position"]


def curvature(
    model: Model,
    blocks: Blocks,
    jobs: Jobs,
    stretch: Int[np.ndarray, "block row"],
    spill: float = EXACT_SPILL,
) -> tuple[Curvature, Float[np.ndarray, "block row"]]:
    """Also each row's parent probability. `jobs` has each history once, in order."""
    rows = blocks.rows
    counted = np.asarray(rows.event if rows.weight is None else rows.event & (rows.weight > 0))
    found = derivatives(model, blocks, jobs, spill)
    with np.errstate(invalid="ignore", over="ignore"):
        meat, stretches = score_products(
            found.scores, stretch.ravel(), blocks.first * BLOCK, counted.ravel()
        )
    return Curvature(found.information, meat, stretches, found.episode_slope), found.parent


def derivatives(
    model: Model, blocks: Blocks, jobs: Jobs, spill: float = EXACT_SPILL
) -> Derivatives:
    with np.errstate(invalid="ignore", over="ignore"):
        by_block = run_tiles(partial(_tile_parts, model), blocks, jobs, spill)
        (*summed, scores), parent = by_block.values
        hessian, episodes, episode_slope = by_block.totals(summed)
    return Derivatives(
        information=-(hessian + hessian.swapaxes(1, 2)) / 2,
        episode_slope=episode_slope / np.maximum(episodes[:, None], 1e-300),
        scores=scores.reshape(parent.size, -1),
        parent=parent,
    )


def score_products(
    scores: Float[np.ndarray, "row position"],
    stretch: Int[np.ndarray, "row"],
    first_rows: Int[np.ndarray, "history"],
    is_event: Bool[np.ndarray, "row"],
) -> tuple[np.ndarray, np.ndarray]:
    """For each history: Σ s sᵀ over its stretches' scores, and how many stretches hold events."""
    begins = np.diff(stretch, prepend=-1) != 0
    begins[first_rows] = True
    edges = np.flatnonzero(begins)
    firsts = np.searchsorted(edges, first_rows)
    by_history = np.split(np.add.reduceat(scores, edges), firsts[1:])
    occupied = np.add.reduceat(np.logical_or.reduceat(is_event, edges), firsts, dtype=int)
    return np.stack([sums.T @ sums for sums in by_history]), occupied


def stretch_of(time: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The day of each time, or in a short span of so many `days` a part of one."""
    length = np.minimum(1.0, days / _LEAST_STRETCHES)
    return np.minimum(window_index(time / length, 1.0), window_count(days / length, 1.0) - 1)


def daily_stretches(histories: Histories, blocks: Blocks) -> Int[np.ndarray, "block row"]:
    return stretch_of(blocks.time, np.repeat(histories.days, blocks.lengths)[:, None])


def _tile_parts(model: Model, cap: int, tile: Tile) -> tuple[Array, PyTree]:
    tile_terms, expected = estep.e_step(model, cap, tile)
    whole = (tile.free, tile.rows, tile_terms, expected.gradients)
    size = piece_blocks(cap, len(tile.free))

    def piece(start: int) -> _BlockParts:
        arrays = whole if size == len(tile.free) else to_numpy(whole, slice(start, start + size))
        free, rows, terms, gradients = arrays
        used = np.int32(min(int(tile.used) - start, size))
        parts, slopes = direct_part(model, Tile(used, free, rows), gradients)
        needed = rows.structure._replace(weight=rows.weight)
        indirect = indirect_part(model.parts.counts.ageing, cap, used, terms, slopes, needed)
        parts = to_numpy(parts)
        return parts._replace(hessian=parts.hessian + to_numpy(indirect))

    pieces = map(piece, range(0, tile.used, size))
    parts = jax.tree.map(lambda *fields: np.concatenate(fields), *pieces)
    return expected.error, (parts, expected.gradients[BEGIN])


@kernel(static=1)
def direct_part(model: Model, tile: Tile, expected: Terms) -> tuple[_BlockParts, list[Array]]:
    """What holds with the posterior fixed, and the slopes of the terms that move the posterior.

    Only the difference of `begin` and `extend` moves it, so that stands for both.
    """
    waits = model.parts.waits

    def of_block(free: Array, rows: Rows, expected: Terms) -> tuple[_BlockParts, list[Array]]:
        if rows.weight is not None:
            expected = [term * rows.weight for term in expected]

        def complete_log_likelihood(joint: Array) -> tuple[Array, tuple[Terms, Array]]:
            params = model.layout.joint_params(joint, free)
            rescaled = waits.rescaled(params, rows)
            terms = row_terms(model, params, rows, rescaled)
            episodes = (rescaled * expected[BEGIN]).sum() * jnp.exp(-waits.log_mean(params))
            return (jnp.stack(expected) * jnp.stack(terms)).sum(), (terms, episodes)

        def score(joint: Array) -> tuple[tuple[Array, Terms, Array], Array]:
            gradient, (terms, episodes) = jax.grad(complete_log_likelihood, has_aux=True)(joint)
            return (gradient, terms, episodes), episodes

        # This is `jax.hessian`, with the terms' slopes taken from the same forward pass.
        derivatives, episodes = jax.jacfwd(score, has_aux=True)(free[: model.layout.joint])
        hessian, slopes, episode_slope = derivatives
        slopes = [slope.T for slope in slopes]
        scores = reduce(jnp.add, map(jnp.multiply, expected, slopes))
        parts = _BlockParts(hessian, episodes, episode_slope, scores.T)
        return parts, [slopes[BEGIN] - slopes[EXTEND], *slopes[2:]]

    return each_block(of_block, tile, expected)


@kernel(static=2)
def indirect_part(
    ageing: Ageing,
    cap: int,
    used: Array,
    terms: Terms,
    slopes: list[Float[Array, "block position row"]],
    rows: Rows,
) -> Float[Array, "block position position"]:
    """What the posterior's own movement adds to each block's Hessian."""

    def of_strip(terms: Terms, slopes: list[Array], rows: Rows) -> list[Array]:
        def gradients(begin: Array, *ageing_terms: Array) -> list[Array]:
            moved = [begin, terms[EXTEND], *ageing_terms]
            parent, _, *others = estep.strip_expectations(ageing, cap, False, moved, rows).gradients
            return [parent, *others]

        _, hessian_times = jax.linearize(gradients, terms[BEGIN], *terms[2:])
        by_position = [slope.swapaxes(0, 1) for slope in slopes]
        products = jax.lax.map(lambda vectors: hessian_times(*vectors), by_position)
        return [product.swapaxes(0, 1) for product in products]

    products = each_strip(ageing, of_strip, cap, used, terms, slopes, rows)
    weight = 1.0 if rows.weight is None else rows.weight[:, None]
    return jnp.einsum("tbpr,tbqr->bpq", jnp.stack(slopes), jnp.stack(products) * weight)
