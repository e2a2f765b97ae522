"""Cheap Hessians for a costly function of a few values in each row."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

RowFunction = Callable[[Float[Array, "value row"], Any], Float[Array, "row"]]


def rowwise(function: RowFunction) -> RowFunction:
    """The same function of (values, data), differentiated once by each of a row's values.

    Plain autodiff would run it again for each of the model's parameters. These rules hold no
    formula: they keep the few derivatives that autodiff gives, and apply the chain rule.
    """

    def gradient(values: Array, data: Any) -> Array:
        return jax.grad(lambda own: function(own, data).sum())(values)

    value, slopes = jax.custom_jvp(function), jax.custom_jvp(gradient)

    @value.defjvp
    def _value_changes(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        return value(*primals), (slopes(*primals) * tangents[0]).sum(0)

    @slopes.defjvp
    def _slopes_change(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        values, data = primals
        found, along = jax.linearize(lambda own: gradient(own, data), values)
        curvatures = jax.vmap(along)(np.eye(len(values))[..., None] * jnp.ones_like(values))
        return found, (curvatures * tangents[0][:, None]).sum(0)

    return value
