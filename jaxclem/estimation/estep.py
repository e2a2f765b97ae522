"""The E-step: the gradient of the log partition, on a tile whose lanes run side by side.

A long history fills several lanes. Each lane first runs over the end of the lane before it,
which lets the filter forget its arbitrary start. Both shortcuts, that run-up and the cap on age,
report their error, and the caller raises the cap until it is negligible.
"""

import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxclem.estimation.compiled import kernel
from jaxclem.forward import Filtered, Weights, forward, newborn
from jaxclem.model.rows import BLOCK, Rows
from jaxclem.model.spec import Model
from jaxclem.model.weights import BEGIN, EXTEND, lane_weights, ratio_has_parameters, row_terms

Terms = list[Float[Array, "row block"]]


class Sweep(NamedTuple):
    increments: Float[Array, "block row"]
    error: Float[Array, "block"]


def run_up(cap: int) -> int:
    return cap


def lane_length(cap: int) -> int:
    return max(BLOCK, 2 * run_up(cap))


def structure(rows: Rows) -> Rows:
    """The part of the rows that the recursion needs, so that unused fields cause no compiles."""
    return Rows(None, None, rows.kind, None, None, rows.switch, rows.run, rows.switches)


def blocks_last(tree: Any) -> Any:
    return jax.tree.map(lambda field: jnp.moveaxis(field, 0, -1), tree)


def to_lanes(blocks: Float[Array, "row block"], cap: int) -> Float[Array, "row lane"]:
    lanes = blocks.T.reshape(-1, lane_length(cap)).T
    return jnp.concatenate([jnp.roll(lanes[-run_up(cap) :], 1, axis=1), lanes])


def to_blocks(lanes: Float[Array, "row lane"]) -> Float[Array, "block row"]:
    return lanes.T.reshape(-1, BLOCK)


@kernel(0)
def tile_terms(model: Model, free: Float[Array, "block parameter"], rows: Rows) -> Terms:
    return row_terms(model, model.layout.params(free.T), blocks_last(rows))


def run_lanes(weights: Weights, cap: int, best: bool = False) -> tuple[Filtered, Filtered]:
    """The run-up, then each lane's own rows."""
    start = newborn(cap, weights.begin.shape[1])
    lead = forward(weights, start, slice(run_up(cap)), best)
    return lead, forward(weights, lead.last, slice(run_up(cap), None), best)


def sweep_of(model: Model, lead: Filtered, own: Filtered) -> Sweep:
    mismatch = jnp.abs(lead.last - jnp.roll(own.last, 1, axis=1)).sum(0)
    error = jnp.zeros_like(mismatch) if model.memoryless else own.spill + mismatch
    increments = to_blocks(own.increments)
    return Sweep(increments, jnp.repeat(error, len(increments) // len(error)))


def _log_partition(
    model: Model, cap: int, best: bool, terms: list[Array], rows: Rows
) -> tuple[Array, Sweep]:
    """Up to a constant. The first lane only serves the second as its run-up."""
    terms, rows = jax.tree.map(lambda field: to_lanes(field, cap), (terms, blocks_last(rows)))
    lead, own = run_lanes(lane_weights(model, terms, rows, cap), cap, best)
    total = jnp.max if best else jnp.sum
    lanes = jnp.log(total(own.last, axis=0)) - jnp.log(total(lead.last, axis=0))
    return lanes[1:].sum(), sweep_of(model, lead, own)


@kernel(0, 1, 2)
def posterior(model: Model, cap: int, best: bool, terms: Terms, rows: Rows) -> tuple[Terms, Sweep]:
    """The gradient of the log partition for each term.

    `begin[l]` enters exactly the labellings in which row l is a parent, so its gradient is the
    posterior probability of that. With `best` it marks the parents of the likeliest labelling.
    """
    begin, extend, *carried = terms

    def total(begin: Array, carried: list[Array]) -> tuple[Array, Sweep]:
        return _log_partition(model, cap, best, [begin, extend, *carried], rows)

    (parent, rest), sweep = jax.grad(total, (0, 1), has_aux=True)(begin, carried)
    counted = jnp.arange(len(rows.kind)) >= lane_length(cap) // BLOCK
    # Each row is a parent or an offspring; rounding must not lend weight to the impossible.
    offspring = jnp.where(jnp.isfinite(extend), counted - parent, 0.0)
    return [parent, offspring, *rest], sweep


@kernel(0, 1)
def posterior_slopes(model: Model, cap: int, terms: Terms, slopes: Terms, rows: Rows) -> Terms:
    """The log partition's Hessian times `slopes`, which have a first axis of parameters."""

    def at(begin: Array, carried: list[Array]) -> Terms:
        return inspect.unwrap(posterior)(model, cap, False, [begin, terms[EXTEND], *carried], rows)[
            0
        ]

    def along(slope: Terms) -> Terms:
        # Only the difference of the two weights moves the posterior.
        return jax.jvp(at, (terms[BEGIN], terms[2:]), (slope[BEGIN] - slope[EXTEND], slope[2:]))[1]

    # A ratio with parameters stores every age, which is too much to hold for all slopes at once.
    return jax.lax.map(along, slopes) if ratio_has_parameters(model) else jax.vmap(along)(slopes)
