"""One user's log likelihood if their last episode may go on past the end of the span."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxclem.functional.method import exactness, log_partition, weights
from jaxclem.functional.parameters import Inputs
from jaxclem.model.continuation import next_offspring, odds_of_going_on
from jaxclem.model.parameters import safe_log
from jaxclem.model.weights import BEGIN, count_terms


@jax.jit
def unfinished_log_likelihood(inputs: Inputs, tail: Array) -> Array:
    """`tail` is the time from the last event to the end, or zero if its episode must be over."""
    batch, model = inputs.batch, inputs.batch.model
    terms = weights(inputs)
    total, recursion = log_partition(terms, batch)
    if events := len(batch.merged):  # so the row of that number is the wait until the end
        params = model.layout.split(inputs.natural[0])
        by_row = jax.vmap(lambda rows: (count_terms(model, params, rows), rows.wave_at_start))
        carried, waves = by_row(batch.rows)
        wave = None if waves is None else [batch.to_lanes(waves[:, at])[events] for at in (0, 1)]
        carried, rows = jax.tree.map(batch.to_lanes, (carried, batch.rows.structure))
        going_on = odds_of_going_on(model, carried, rows, batch.max_age, True)
        odds = going_on(events, recursion.before[events])
        kind = rows.kind[events - 1]
        chance, survival, _ = next_offspring(model, params, kind, wave, jnp.maximum(tail, 1e-200))
        tails = safe_log(jnp.where(model.axis.is_each(kind), *odds)) + chance + survival
        closing = batch.to_lanes(terms[BEGIN])[events]
        total += (tail > 0) * (jax.nn.logsumexp(jnp.vstack([closing, tails]), axis=0) - closing)
    return total * exactness(recursion, batch)
