"""The E-step: the gradient of the log partition.

The log partition is a log-sum-exp over labellings. `begin[l]` enters exactly those in which event l
is a parent, so the derivative for it is P(l is a parent | all events).

The recursion takes two shortcuts, the cap on age and the lanes' burn-in. It reports their error,
and `engine.tiles` raises the cap until that is negligible.
"""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxclem.engine.compiled import kernel
from jaxclem.engine.lanes import (
    Tile,
    burn_in,
    each_block,
    each_strip,
    lane_blocks,
    to_blocks,
    to_lanes,
)
from jaxclem.forward import Filtered, forward, log_partition, newborn
from jaxclem.model.counts import Ageing
from jaxclem.model.rows import Rows
from jaxclem.model.spec import Model
from jaxclem.model.weights import lane_weights, row_terms

Terms: TypeAlias = list[Float[Array, "block row"]]  # as `model.weights.row_terms` gives them


class Expectations(NamedTuple):
    gradients: Terms  # of the log partition; the first two are P(parent) and P(offspring)
    increments: Float[Array, "block row"]  # what each row adds to the log partition
    error: Float[Array, "block"]


def e_step(model: Model, cap: int, tile: Tile) -> tuple[Terms, Expectations]:
    terms = tile_terms(model, tile)
    ageing = model.parts.counts.ageing
    return terms, expectations(ageing, cap, False, tile.used, terms, tile.rows.structure)


@kernel(static=1)
def tile_terms(model: Model, tile: Tile) -> Terms:
    return each_block(lambda free, rows: row_terms(model, model.layout.params(free), rows), tile)


@kernel(static=3, effort=3)
def expectations(
    ageing: Ageing, cap: int, best: bool, used: Array, terms: Terms, rows: Rows
) -> Expectations:
    """With `best` the sum becomes a maximum, whose gradient marks the likeliest labelling."""
    of_strip = partial(strip_expectations, ageing, cap, best)
    return each_strip(ageing, of_strip, cap, used, terms, rows)


def strip_expectations(
    ageing: Ageing, cap: int, best: bool, terms: Terms, rows: Rows
) -> Expectations:
    begin, extend, *ageing_terms = terms

    def total(begin: Array, ageing_terms: Terms) -> tuple[Array, tuple[Array, Array]]:
        filtered, error = filter_strip(ageing, cap, [begin, extend, *ageing_terms], rows, best)
        return log_partition(filtered, best)[1:].sum(), (to_blocks(filtered.increments), error)

    gradient = jax.grad(total, argnums=(0, 1), has_aux=True)
    (parent, others), (increments, error) = gradient(begin, ageing_terms)
    # Each row is a parent or an offspring, but for those of the first lane, which only burns in.
    counted = jnp.arange(len(begin))[:, None] >= lane_blocks(cap)
    offspring = jnp.where(jnp.isfinite(extend), counted - parent, 0.0)
    return Expectations([parent, offspring, *others], increments, error)


def filter_strip(
    ageing: Ageing, cap: int, terms: Terms, rows: Rows, best: bool = False
) -> tuple[Filtered, Float[Array, "block"]]:
    """The recursion, and the share of weight that its shortcuts could have misplaced."""
    terms, rows = jax.tree.map(lambda field: to_lanes(field, cap), (terms, rows.structure))
    start = newborn(cap, rows.kind.shape[1])
    filtered = forward(lane_weights(ageing, terms, rows, cap), start, burn_in(cap), best)
    mismatch = jnp.abs(filtered.first[:, 1:] - filtered.last[:, :-1]).sum(0)
    error = jnp.zeros_like(mismatch) if ageing.memoryless else filtered.spill.sum(0)[1:] + mismatch
    return filtered, jnp.repeat(jnp.pad(error, (1, 0)), lane_blocks(cap))
