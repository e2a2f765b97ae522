"""Array code that runs alike under NumPy, on a CPU, and compiled by JAX, on other devices."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeAlias, TypeVar, cast

import jax
import numpy as np

AnyArray: TypeAlias = np.ndarray | jax.Array
Numeric: TypeAlias = AnyArray | float
SameArray = TypeVar("SameArray", bound=AnyArray)  # of whichever kind was given
T = TypeVar("T")
_SLAB = 1 << 20  # entries


def namespace(array: object) -> ModuleType:
    """NumPy or jax.numpy, whichever `array` belongs to."""
    return jax.numpy if type(array) is not np.ndarray and isinstance(array, jax.Array) else np


def put(array: SameArray, index: tuple, values: Numeric) -> SameArray:
    """`array[index] = values`. Use the result, as only NumPy's arrays change in place."""
    if namespace(array) is not np:
        return cast(SameArray, jax.numpy.asarray(array).at[index].set(values))
    cast(np.ndarray, array)[index] = values
    return array


def choose(mask: AnyArray, chosen: T, other: T) -> T:
    """For two trees of arrays, each row of `chosen` where `mask` holds, and else of `other`."""
    if (xp := namespace(mask)) is np and mask.all():
        return chosen
    return jax.tree.map(lambda a, b: xp.where(mask, a.T, b.T).T, chosen, other)


def cleared(mask: AnyArray, tree: T) -> T:
    """With zeros in the rows where `mask` holds."""
    if (xp := namespace(mask)) is np and not mask.any():
        return tree
    return jax.tree.map(lambda a: xp.where(mask, xp.zeros((), a.dtype), a.T).T, tree)


def take_rows(tree: T, rows: AnyArray | int) -> T:
    return jax.tree.map(lambda field: field[rows], tree)


def put_rows(tree: T, rows: np.ndarray, values: T) -> None:
    """In place, so for NumPy's arrays only."""
    for field, new in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        field[rows] = new


def slabs(rows: int, width: int) -> list[slice]:
    """As many rows at a time as keep the scratch arrays of a long history small."""
    step = max(_SLAB // max(width, 1), 1)
    return [slice(at, min(at + step, rows)) for at in range(0, rows, step)]


def dot(left: AnyArray, right: AnyArray) -> AnyArray:
    """Row by row."""
    return namespace(left).einsum("jp,jp->j", left, right)


def solved(matrix: SameArray, vector: AnyArray) -> SameArray:
    """The x with `matrix @ x = vector`, over any leading axes. Leading minors must be positive.

    JAX's own solver calls LAPACK on a CPU, which hangs if XLA's threads all do so at once, and
    crashes in a kernel that was loaded from the cache.
    """
    if namespace(matrix) is np:
        return cast(SameArray, np.linalg.solve(matrix, vector[..., None])[..., 0])
    inverse, _ = inverted(jax.lax.stop_gradient(jax.numpy.asarray(matrix)))
    return jax.lax.custom_linear_solve(
        lambda x: (matrix * x[..., None, :]).sum(-1),
        jax.numpy.asarray(vector),
        lambda _, right: (inverse * right[..., None, :]).sum(-1),
        lambda _, right: (inverse * right[..., :, None]).sum(-2),
    )


def inverted(matrices: AnyArray) -> tuple[jax.Array, jax.Array]:
    """The inverses, by Gauss-Jordan elimination, and the pivots whose product is the determinant.

    `solved` says why, and which matrices will do.
    """
    xp = jax.numpy
    matrices = xp.asarray(matrices)
    size = matrices.shape[-1]
    if size == 1:
        return 1 / matrices, matrices[..., 0]

    def eliminate(matrix: jax.Array, at: jax.Array) -> tuple[jax.Array, jax.Array]:
        is_pivot = (xp.arange(size) == at)[:, None]
        pivot = matrix[at, at]
        row = xp.where(is_pivot, 1.0, matrix[at]) / pivot
        rest = xp.where(is_pivot[None], 0.0, matrix) - matrix[:, at, None] * row[None]
        return xp.where(is_pivot[:, None], row[None], rest), pivot

    # With the matrices on the last axis, every step is vectorised across them.
    stacked = matrices.reshape(-1, size, size).transpose(1, 2, 0)
    inverse, pivots = jax.lax.scan(eliminate, stacked, xp.arange(size))
    return inverse.transpose(2, 0, 1).reshape(matrices.shape), pivots.T.reshape(matrices.shape[:-1])


def eigh(matrices: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return eigenvalues and eigenvectors. JAX takes one matrix at a time; `solved` says why."""
    if namespace(matrices) is np:
        return np.linalg.eigh(matrices)
    return jax.lax.map(jax.numpy.linalg.eigh, matrices)


def inverse(matrices: SameArray) -> SameArray:
    on_host = namespace(matrices) is np
    return cast(SameArray, np.linalg.inv(matrices) if on_host else inverted(matrices)[0])


def settled(step: Callable[[SameArray], SameArray], value: SameArray) -> SameArray:
    """Return what repeating the step leads to, once that changes nothing."""
    if namespace(value) is not np:
        first = (value, step(value))
        return jax.lax.while_loop(
            lambda v: (v[0] != v[1]).any(), lambda v: (v[1], step(v[1])), first
        )[1]
    while ((following := step(value)) != value).any():
        value = following
    return value
