"""Array code that runs alike under NumPy, on a CPU, and compiled by JAX, on other devices."""

from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


def namespace(array: Any) -> Any:
    """NumPy or jax.numpy, whichever `array` belongs to."""
    return jax.numpy if type(array) is not np.ndarray and isinstance(array, jax.Array) else np


def put(array: Any, index: Any, values: Any) -> Any:
    """`array[index] = values`. Use the result, as only NumPy's arrays change in place."""
    if namespace(array) is not np:
        return array.at[index].set(values)
    array[index] = values
    return array


def choose(mask: Any, chosen: T, other: T) -> T:
    """For two trees of arrays, each row of `chosen` where `mask` holds, and else of `other`."""
    if (xp := namespace(mask)) is np and mask.all():
        return chosen
    return jax.tree.map(lambda a, b: xp.where(mask, a.T, b.T).T, chosen, other)


def cleared(mask: Any, tree: T) -> T:
    """With zeros in the rows where `mask` holds."""
    if (xp := namespace(mask)) is np and not mask.any():
        return tree
    return jax.tree.map(lambda a: xp.where(mask, xp.zeros((), a.dtype), a.T).T, tree)


def dot(left: Any, right: Any) -> Any:
    """Row by row."""
    return namespace(left).einsum("jp,jp->j", left, right)
