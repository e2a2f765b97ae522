"""The log partition of a model whose episodes have no memory.

With geometric counts the recursion forgets an episode's age, so each event either begins an
episode or extends one, independently of the others: log Z = Σ logaddexp(begin, extend).

A history's parameters reach its rows through a few small tables, in which the weights are linear
but for the clock's rounding. So the gradient of log Z for the tables is the E-step: it holds the
expected sufficient statistics.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from jaxclem.arrays import AnyArray
from jaxclem.estimation.memoryless.chunks import Chunk
from jaxclem.model import integral
from jaxclem.model.gaps import tick_bounds
from jaxclem.model.parameters import Params
from jaxclem.model.rows import MARKER, Rows
from jaxclem.model.spec import Model


class Tables(NamedTuple):
    hazard: Float[Array, "... cell term"]  # see `integral.cell_polynomials`
    # By pair of kinds: a parent's log weight, and an offspring's as a quadratic in the log gap.
    pairs: Float[Array, "... pair 4"]
    laws: Float[Array, "... kind 2"]  # the log rate and log sigma, for gaps of a few ticks


class RowWeights(NamedTuple):
    begin: Array
    extend: Array
    rescaled: Array  # the integral of the hazard over the row's wait


def kind_tables(model: Model, params: Params) -> tuple[Array, Array]:
    opening, counts, gaps, _ = model.parts
    codes = np.sort(model.axis.codes)
    previous, kind = (grid.ravel() for grid in np.meshgrid([MARKER, *codes], codes, indexing="ij"))
    rows = Rows(kind=kind, previous=previous, switch=(kind != previous) & (previous != MARKER))
    opens, grows = counts.log_weights(params, rows)
    law = gaps.law_of(params, jnp.asarray(codes), False, None).components[0]
    log_rate = law.log_rate * np.ones(len(codes))
    log_sigma = jnp.log(law.shapes["sigma"]) * np.ones(len(codes))
    precision = jnp.exp(-2 * log_sigma)
    constant = -log_sigma - np.log(2 * np.pi) / 2 - precision * log_rate**2 / 2
    density = [
        jnp.tile(term, len(codes) + 1)
        for term in (constant, -1 - precision * log_rate, -precision / 2)
    ]
    pairs = [opening.log_weight(params, rows) + opens, grows + density[0], *density[1:]]
    return jnp.stack(pairs, axis=1), jnp.stack([log_rate, log_sigma], axis=1)


def tables_of(
    model: Model,
    free: Float[AnyArray, "history position"],
    joint: Array,
    offset: Array | None = None,
) -> Tables:
    """A function of `joint`, the leading positions of `free`; it is `free` for all of them.

    A `offset` of zero adds to the log hazard by cell, so its gradient is the hazard's mass.
    """

    def of_history(whole: AnyArray, leading: Array, offset: Array | float | None) -> Tables:
        params = model.layout.joint_params(
            leading, leading if len(leading) == len(whole) else whole
        )
        offset = 0.0 if offset is None else offset
        hazard = integral.cell_polynomials(model.parts.waits.shape, params["beta"], offset)
        return Tables(hazard, *kind_tables(model, params))

    return jax.vmap(of_history)(free, joint, offset)


def _rows_of(table: Array, index: AnyArray) -> Array:
    """(row, term), from a table by history and entry."""
    flat = table.reshape(-1, table.shape[-1])
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _hazard_at(table: Array, history: AnyArray, clock: AnyArray) -> tuple[Array, Array]:
    """The log hazard, and the hazard's integral from Monday's midnight."""
    cells = table.shape[1]
    day = jnp.floor(clock)
    cell = jnp.minimum(jnp.floor((clock - day) * cells), cells - 1)
    terms = _rows_of(table, history * cells + cell.astype(jnp.int32))
    return integral.from_polynomials(terms, day, (clock - day) * cells - cell - 0.5)


def _coarse_corrections(laws: Array, chunk: Chunk) -> Array:
    """What the clock's rounding adds to the log density of each gap of a few ticks."""
    log_rate, log_sigma = _rows_of(laws, chunk.coarse_law).T
    low, high, shares = tick_bounds(chunk.coarse_gap, chunk.coarse_tick)
    middle, low, high = (
        (jnp.log(jnp.maximum(gap, 1e-200)) + log_rate) * jnp.exp(-log_sigma)
        for gap in (chunk.coarse_gap, low * chunk.coarse_tick, high * chunk.coarse_tick)
    )
    side = jnp.where(low[0] > 0, 1.0, -1.0) / np.sqrt(2)  # the smaller tails subtract precisely
    mass = jnp.abs((shares * (erfc(side * low) - erfc(side * high))).sum(0)) / 2
    log_ratio = jnp.log(jnp.maximum(mass, 1e-150) * chunk.coarse_gap / chunk.coarse_tick)
    correction = log_ratio + middle**2 / 2 + log_sigma + np.log(2 * np.pi) / 2
    return jnp.append(0.0, jnp.where(mass > 1e-150, correction, 0.0))


def row_weights(tables: Tables, chunk: Chunk) -> RowWeights:
    log_hazard, total = _hazard_at(tables.hazard, chunk.history, chunk.clock)
    skipper = jnp.tile(chunk.history[chunk.skip_row], 2)
    before, after = jnp.split(_hazard_at(tables.hazard, skipper, chunk.skip_clock.ravel())[1], 2)
    used = chunk.event | chunk.follows
    rescaled = jnp.where(used, total, 0.0) - jnp.where(chunk.follows, jnp.roll(total, 1), 0.0)
    rescaled = rescaled.at[chunk.skip_row].add(before - after)

    opens, constant, slope, curve = _rows_of(
        tables.pairs, chunk.history * tables.pairs.shape[1] + chunk.pair
    ).T
    x = chunk.log_gap
    # A tie counts as a third of a tick, and its cell is half as wide as the others.
    ended = log_hazard - jnp.where(chunk.tied, jnp.exp(log_hazard + x) + np.log(2), rescaled)
    begin = jnp.where(chunk.timed, ended, -rescaled) + jnp.where(chunk.event, opens, 0.0)

    power = slope + 2 * curve * x  # the density is locally this power of the gap
    rounding = jnp.log1p(jnp.maximum(chunk.rounding * (power * (power - 1) + 2 * curve), -0.5))
    coarse = _coarse_corrections(tables.laws, chunk)[chunk.coarse]
    return RowWeights(begin, constant + (slope + curve * x) * x + rounding + coarse, rescaled)


def log_partition(
    weights: RowWeights, chunk: Chunk, model_decides: AnyArray | np.bool_
) -> Float[Array, "row"]:
    """Each row's term. Its gradient for `begin` is the probability of a start.

    If the model does not decide, that probability is the chunk's own, and the term is the expected
    complete-data log likelihood.
    """
    expected = chunk.start * weights.begin + (1 - chunk.start) * weights.extend
    doubtful = model_decides & (chunk.start > 0) & (chunk.start < 1)
    return jnp.where(doubtful, jnp.logaddexp(weights.begin, weights.extend), expected)
