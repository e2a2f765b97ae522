"""One history's likelihood as a plain JAX function of the parameters, for callers' transforms."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxclem.arrays import Numeric
from jaxclem.forward import forward, log_partition, newborn
from jaxclem.model import weights
from jaxclem.model.continuation import next_offspring, odds_of_going_on
from jaxclem.model.parameters import Params, safe_log
from jaxclem.model.rows import Rows, Wave
from jaxclem.model.spec import Model
from jaxclem.model.weights import BEGIN

USUAL_CAP = 512
_TOLERANCE = 1e-9


def cap_for(model: Model, longest_run: int, max_age: int | None) -> int:
    """A trace cannot raise the cap as it goes, so it takes one that is all but sure to do."""
    return (
        2
        if model.parts.counts.ageing.memoryless
        else max(min(longest_run + 1, max_age or USUAL_CAP), 2)
    )


def longest_run(rows: Rows) -> int:
    return int(np.diff(np.flatnonzero(rows.pinned.ravel()), prepend=0).max())


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def log_likelihood(
    model: Model,
    events: int,
    cap: int,
    unfinished: bool,
    params: Params,
    rows: Rows,
    tail: Numeric,
    offset: Array,
) -> Array:
    """The gradient for `offset`, which is added to each event's `begin`, is P(parent).

    `tail` is the time from the last event to the end, or zero if its episode must be over.
    The result is NaN if `cap` proves too small.
    """

    def of_block(rows: Rows) -> tuple[list[Array], list[Array], Wave]:
        terms = weights.row_terms(model, params, rows)
        wave = rows.wave_at_start
        return terms, weights.count_terms(model, params, rows), None if wave is None else [*wave]

    def one_lane(field: Array) -> Array:
        return field.reshape(-1, 1)[: events + 1]

    terms, carried, waves = jax.tree.map(one_lane, jax.vmap(of_block)(rows))
    rows = jax.tree.map(one_lane, rows.structure)
    terms[BEGIN] += jnp.append(offset, 0.0)[:, None]
    filtered = forward(
        weights.lane_weights(model.parts.counts.ageing, terms, rows, cap), newborn(cap, 1)
    )
    total = log_partition(filtered)
    if unfinished and events:
        odds = odds_of_going_on(model, carried, rows, cap, True)(events, filtered.before[-1])
        wave = jax.tree.map(lambda part: part[events], waves)
        kind = rows.kind[events - 1]
        closing = terms[BEGIN][events]
        chance, survival, _ = next_offspring(model, params, kind, wave, jnp.maximum(tail, 1e-200))
        tails = safe_log(jnp.where(model.axis.is_each(kind), *odds)) + chance + survival
        total += (tail > 0) * (jax.nn.logsumexp(jnp.vstack([closing, tails]), axis=0) - closing)
    exact = model.parts.counts.ageing.memoryless | (filtered.spill < _TOLERANCE)
    return (total * jnp.where(exact, 1.0, jnp.nan))[0]
