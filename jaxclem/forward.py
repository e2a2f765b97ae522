"""The forward recursion over episode age. It knows no model.

Weights come in and totals go out as logs. Between rows, each age is held as its share of the
running total, which cannot overflow and needs no exponential per age.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int


class Weights(NamedTuple):
    """What it costs for each row to begin an episode, or to extend one of a given age."""

    begin: Float[Array, "row lane"]
    extend: Float[Array, "row lane"]
    # The factor by which age changes `extend`. It is made row by row, as storing it costs more.
    ratio: Callable[[Int[Array, ""]], Float[Array, "age lane"]]


class Filtered(NamedTuple):
    increments: Float[Array, "row lane"]  # what each row adds to the log partition; no gradient
    last: Float[Array, "age lane"]  # final shares; their total of one carries the whole gradient
    before: Float[Array, "row age lane"]  # the shares that each row met
    spill: Float[Array, "lane"]  # the total share that reached the oldest age


def newborn(cap: int, lanes: int) -> Float[Array, "age lane"]:
    return jnp.zeros((cap, lanes)).at[0].set(1.0)


def forward(
    weights: Weights,
    shares: Float[Array, "age lane"],
    rows: slice = slice(None),
    best: bool = False,
) -> Filtered:
    """Sum the weights of all labellings of `rows`, or with `best` find the heaviest.

    The oldest age stands for all older ones too, so the result is exact when `spill` is nil.
    """
    begin, extend = weights.begin[rows], weights.extend[rows]
    total_of = partial(jnp.max if best else jnp.sum, axis=0)
    either = jnp.maximum if best else jnp.add
    # Any constant may be divided out of a row, so the derivatives need not see the scales.
    scale = lax.stop_gradient(jnp.maximum(begin, extend))
    possible = jnp.isfinite(scale)
    # An impossible row restarts its lane, so that it cannot spoil the history that follows.
    starts = jnp.exp(jnp.where(possible, begin - scale, 0.0))
    continues = jnp.exp(jnp.where(possible, extend - scale, -jnp.inf))

    def step(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (ages, spill), (index, start, go_on) = carry, row
        total = checkpoint_name(total_of(ages), "total")
        unit = 1 / lax.stop_gradient(total)
        aged = ages * weights.ratio(index) * (go_on * unit)
        born, oldest = start * total * unit, either(aged[-2], aged[-1])
        after = jnp.concatenate([born[None], aged[:-2], oldest[None]])
        spill = spill + lax.stop_gradient(ages[-1]) * unit
        return (after, spill), (lax.stop_gradient(total), ages * unit)

    # With only the totals kept, the gradient for `begin` stores nothing per age.
    keep = jax.checkpoint_policies.save_only_these_names("total")
    (ages, spill), (totals, before) = lax.scan(
        jax.checkpoint(step, policy=keep, prevent_cse=False),
        (shares, jnp.zeros_like(shares[0])),
        (jnp.arange(len(weights.begin))[rows], starts, continues),
    )
    final = lax.stop_gradient(total_of(ages))
    growth = jnp.log(jnp.concatenate([totals[1:], final[None]]))
    return Filtered(jnp.where(possible, scale + growth, -jnp.inf), ages / final, before, spill)


def log_partition(filtered: Filtered, best: bool = False) -> Float[Array, "lane"]:
    """Log of the summed weights. Its gradient for `begin` is P(parent | all rows)."""
    total = filtered.last.max(0) if best else filtered.last.sum(0)
    return filtered.increments.sum(0) + jnp.log(total)
