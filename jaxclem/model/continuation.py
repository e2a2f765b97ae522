"""How an episode that has reached a given age may go on."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxclem.model.parameters import Params
from jaxclem.model.rows import Rows, Wave
from jaxclem.model.spec import Model
from jaxclem.model.weights import counts_of_parents, episode_shape


def odds_of_going_on(
    model: Model, carried: list[Array], rows: Rows, cap: int, smooth: bool
) -> Callable[[Array | int, Array], tuple[Array, Array]]:
    """From a row and the shares it meets, the odds that it repeats the kind, or switches.

    The shares weigh each age as though its episode ended there, so the odds are against that.
    """
    shape = episode_shape(rows, cap)
    at_parents = counts_of_parents(carried, cap)

    def at(row: Array | int, shares: Array) -> tuple[Array, Array]:
        segments, length = shape(row)
        counts = at_parents(row)
        more = model.parts.counts.law.odds_of_more
        switch = more(segments.astype(float), *counts.switches, smooth)
        repeat = more(length.astype(float), *counts.of_kind(rows.kind[row - 1][None]), smooth)
        shares = shares / shares.sum(0)
        return (shares * repeat * (1 + switch)).sum(0), (shares * switch).sum(0)

    return at


def next_offspring(
    model: Model, params: Params, kind: Array | int, wave: Wave, gap: Array
) -> tuple[Float[Array, "kind ..."], ...]:
    """After an event of `kind`, for an offspring of each kind: the log chance of that kind given
    whether it is a switch, then its gap's log survival and log density."""

    def of_kind(code: Array) -> tuple[Array, Array]:
        law = model.parts.gaps.law_of(params, code + jnp.zeros_like(kind), code != kind, wave)
        return law.log_survival(gap), law.log_density(gap)

    log_chance = model.parts.counts.log_next_kinds(params, kind)
    same = model.axis.is_each(kind)
    return jnp.where(same, 0.0, log_chance), *jax.vmap(of_kind)(jnp.arange(model.axis.size))
