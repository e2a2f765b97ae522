"""How an episode that has reached a given age may go on."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxclem.model import laws
from jaxclem.model.parameters import Params
from jaxclem.model.rows import Rows
from jaxclem.model.spec import Model
from jaxclem.model.weights import counts_of_parents, episode_shape


def odds_of_going_on(
    model: Model, terms: list[Array], rows: Rows, cap: int, smooth: bool
) -> Callable[[Any, Array], tuple[Array, Array]]:
    """From a row and the shares it meets, the odds that it repeats the kind, or switches.

    The shares weigh each age as though its episode ended there, so the odds are against that.
    `terms` must carry the counts.
    """
    shape, at_parents = episode_shape(rows, cap), counts_of_parents(terms, cap)

    def at(row: Array, shares: Array) -> tuple[Array, Array]:
        (segments, length), counts = shape(row), at_parents(row)
        more = model.count_law.odds_of_more
        switch = more(segments.astype(float), *counts.switches, smooth)
        repeat = more(length.astype(float), *counts.of(rows.kind[row - 1][None]), smooth)
        shares = shares / shares.sum(0)
        return (shares * repeat * (1 + switch)).sum(0), (shares * switch).sum(0)

    return at


def offspring_laws(model: Model, params: Params, kind: Any, wave: Any) -> list[list[laws.Gap]]:
    """After an event of `kind`: the gap's law if the kind repeats, and if it switches."""
    return [
        laws.gap_components(model, params, jnp.logical_xor(kind, s), s, wave) for s in (False, True)
    ]
