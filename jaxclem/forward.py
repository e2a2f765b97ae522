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
from jaxtyping import Array, Bool, Float, Int


class Weights(NamedTuple):
    """What it costs for each row to begin an episode, or to extend one of a given age."""

    begin: Float[Array, "row lane"]
    extend: Float[Array, "row lane"]
    # The factor by which age changes `extend`. It is made row by row, as storing it costs more.
    ratio: Callable[[Int[Array, ""]], Float[Array, "age lane"]]
    # Where a history begins that owes nothing to the rows before it, not even a NaN.
    restart: Bool[Array, "row lane"] | None = None


class Filtered(NamedTuple):
    """Of the rows after the burn-in."""

    increments: Float[Array, "row lane"]  # what each row adds to the log partition; no gradient
    last: Float[Array, "age lane"]  # final shares; their total of one carries the whole gradient
    before: Float[Array, "row age lane"]  # the shares that each row met
    spill: Float[Array, "row lane"]  # the share that reached the oldest age
    first: Float[Array, "age lane"]  # `before[0]`, for those who would store no other
    so_far: Float[Array, "row lane"]  # ones, each with the gradient of the partition up to its row


def newborn(cap: int, lanes: int) -> Float[Array, "age lane"]:
    return jnp.zeros((cap, lanes)).at[0].set(1.0)


def forward(
    weights: Weights,
    shares: Float[Array, "age lane"],
    burn_in: int = 0,
    best: bool = False,
) -> Filtered:
    """Sum the weights of all labellings, or with `best` find the heaviest.

    The first `burn_in` rows only bring `shares` up to date: the rest are taken as given them.
    The oldest age stands for all older ones too, so the result is exact when `spill` is nil.
    """
    begin = weights.begin
    extend = weights.extend
    total_of = partial(jnp.max if best else jnp.sum, axis=0)
    either = jnp.maximum if best else jnp.add
    # Any constant may be divided out of a row, so the derivatives need not see the scales.
    scale = lax.stop_gradient(jnp.maximum(begin, extend))
    possible = jnp.isfinite(scale)
    # An impossible row restarts its lane, so that it cannot spoil the history that follows.
    starts = jnp.exp(jnp.where(possible, begin - scale, 0.0))
    continues = jnp.exp(jnp.where(possible, extend - scale, -jnp.inf))

    def step(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
        ages, first = carry
        index, start, go_on = row
        total = arrived = checkpoint_name(total_of(ages), "total")
        if weights.restart is not None:
            ages = jnp.where(weights.restart[index], newborn(*ages.shape), ages)
            total = jnp.where(weights.restart[index], 1.0, total)
        unit = 1 / lax.stop_gradient(total)
        aged = ages * weights.ratio(index) * (go_on * unit)
        born = start * total * unit
        oldest = either(aged[-2], aged[-1])
        after = jnp.concatenate([born[None], aged[:-2], oldest[None]])
        first = jnp.where(index == burn_in, lax.stop_gradient(ages), first)
        return (after, first), (arrived, lax.stop_gradient(ages[-1]) * unit, ages * unit)

    # With only the totals kept, the gradient for `begin` stores nothing per age.
    keep = jax.checkpoint_policies.save_only_these_names("total")
    (ages, first), (totals, spills, before) = lax.scan(
        jax.checkpoint(step, policy=keep, prevent_cse=False),
        (shares, lax.stop_gradient(shares)),
        (jnp.arange(len(begin)), starts, continues),
    )
    counted = slice(burn_in, None)
    given = totals[burn_in]
    running = jnp.concatenate([totals[counted], total_of(ages)[None]])
    totals = lax.stop_gradient(running)
    increments = jnp.where(possible[counted], scale[counted] + jnp.log(totals[1:]), -jnp.inf)
    last = ages * (totals[0] / totals[-1] / given)
    so_far = running[1:] / totals[1:]
    return Filtered(increments, last, before[counted], spills[counted], first / totals[0], so_far)


def log_partition(filtered: Filtered, best: bool = False) -> Float[Array, "lane"]:
    """Log of the summed weights. Its gradient for `begin` is P(parent | all rows)."""
    total = filtered.last.max(0) if best else filtered.last.sum(0)
    return filtered.increments.sum(0) + jnp.log(total)
