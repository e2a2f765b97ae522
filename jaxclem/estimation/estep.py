"""The E-step: the gradient of the log partition.

Both shortcuts, the lanes' run-up and the cap on age, report their error, and the caller raises the
cap until it is negligible.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxclem.engine.compiled import kernel
from jaxclem.engine.lanes import (
    Tile,
    each_block,
    each_strip,
    lane_blocks,
    run_up,
    to_blocks,
    to_lanes,
)
from jaxclem.forward import Filtered, forward, log_partition, newborn
from jaxclem.model.rows import Rows
from jaxclem.model.spec import Model
from jaxclem.model.weights import BEGIN, EXTEND, lane_weights, row_terms

Terms = list[Float[Array, "block row"]]


class Sweep(NamedTuple):
    increments: Float[Array, "block row"]
    error: Float[Array, "block"]


def structure(rows: Rows) -> Rows:
    """The part of the rows that the recursion needs, so that unused fields cause no compiles."""
    return Rows(kind=rows.kind, switch=rows.switch, run=rows.run, switches=rows.switches)


@kernel(static=1)
def tile_terms(model: Model, tile: Tile) -> Terms:
    return each_block(lambda u, rows: row_terms(model, model.layout.params(u), rows), tile)


def filter_strip(model: Model, cap: int, terms: Terms, rows: Rows, best: bool = False) -> Filtered:
    terms, rows = jax.tree.map(lambda field: to_lanes(field, cap), (terms, structure(rows)))
    start = newborn(cap, rows.kind.shape[1])
    return forward(lane_weights(model, terms, rows, cap), start, run_up(cap), best)


def strip_error(model: Model, cap: int, filtered: Filtered) -> Float[Array, "block"]:
    mismatch = jnp.abs(filtered.first[:, 1:] - filtered.last[:, :-1]).sum(0)
    error = jnp.zeros_like(mismatch) if model.memoryless else filtered.spill[1:] + mismatch
    return jnp.repeat(jnp.pad(error, (1, 0)), lane_blocks(cap))


def _strip_posterior(
    model: Model, cap: int, best: bool, terms: Terms, rows: Rows
) -> tuple[Terms, Sweep]:
    begin, extend, *carried = terms

    def total(begin: Array, carried: list[Array]) -> tuple[Array, Sweep]:
        filtered = filter_strip(model, cap, [begin, extend, *carried], rows, best)
        sweep = Sweep(to_blocks(filtered.increments), strip_error(model, cap, filtered))
        return log_partition(filtered, best)[1:].sum(), sweep

    (parent, rest), sweep = jax.grad(total, (0, 1), has_aux=True)(begin, carried)
    counted = jnp.arange(len(begin))[:, None] >= lane_blocks(cap)
    # Each row is a parent or an offspring; rounding must not lend weight to the impossible.
    offspring = jnp.where(jnp.isfinite(extend), counted - parent, 0.0)
    return [parent, offspring, *rest], sweep


@kernel(static=3, effort=3)
def posterior(
    model: Model, cap: int, best: bool, used: Any, terms: Terms, rows: Rows
) -> tuple[Terms, Sweep]:
    """The gradient of the log partition for each term.

    `begin[l]` enters exactly the labellings in which row l is a parent, so its gradient is the
    posterior probability of that. With `best` it marks the parents of the likeliest labelling.
    """
    return each_strip(model, partial(_strip_posterior, model, cap, best), cap, used, terms, rows)


def tile_posterior(model: Model, cap: int, tile: Tile) -> tuple[Terms, Terms, Sweep]:
    terms = tile_terms(model, tile)
    return terms, *posterior(model, cap, False, tile.used, terms, structure(tile.rows))


def posterior_slopes(
    model: Model, cap: int, used: Any, terms: Terms, slopes: list[Array], rows: Rows
) -> list[Array]:
    """The log partition's Hessian times `slopes`, which are (block, parameter, row).

    Only the difference of `begin` and `extend` moves the posterior, so it stands for both, in
    `slopes` and in the result.
    """

    def of_strip(terms: Terms, slopes: list[Array], rows: Rows) -> list[Array]:
        def at(begin: Array, *carried: Array) -> list[Array]:
            moved = [begin, terms[EXTEND], *carried]
            parent, _, *rest = _strip_posterior(model, cap, False, moved, rows)[0]
            return [parent, *rest]

        along = jax.linearize(at, terms[BEGIN], *terms[2:])[1]
        found = jax.lax.map(lambda own: along(*own), [slope.swapaxes(0, 1) for slope in slopes])
        return [move.swapaxes(0, 1) for move in found]

    return each_strip(model, of_strip, cap, used, terms, slopes, rows)
