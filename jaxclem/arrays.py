"""Array code that runs alike under NumPy, on a CPU, and compiled by JAX, on other devices."""

from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

AnyArray: TypeAlias = np.ndarray | jax.Array
T = TypeVar("T")
_SLAB = 1 << 20  # entries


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


def dot(left: Any, right: Any) -> Any:
    """Row by row."""
    return namespace(left).einsum("jp,jp->j", left, right)


def solved(matrix: Any, vector: Any) -> Any:
    """The x with `matrix @ x = vector`, over any leading axes. Leading minors must be positive.

    JAX's own solver calls LAPACK on a CPU, which hangs if XLA's threads all do so at once, and
    crashes in a kernel that was loaded from the cache.
    """
    if namespace(matrix) is np:
        return np.linalg.solve(matrix, vector[..., None])[..., 0]
    return jax.lax.custom_linear_solve(
        lambda x: (matrix * x[..., None, :]).sum(-1),
        jax.numpy.asarray(vector),
        lambda _, right: _eliminated(matrix, right),
        lambda _, right: _eliminated(matrix.swapaxes(-1, -2), right),
    )


def _eliminated(matrix: Any, vector: Any) -> Any:
    """Gauss-Jordan elimination, without pivoting."""

    def step(at: Any, system: Any) -> Any:
        left, right = system
        others = jax.numpy.arange(vector.shape[-1]) != at
        shares = others * left[..., at] / left[..., at, at, None]
        left = left - shares[..., None] * left[..., at, None, :]
        return left, right - shares * right[..., at, None]

    diagonal, right = jax.lax.fori_loop(0, vector.shape[-1], step, (matrix, vector))
    return right / diagonal.diagonal(0, -2, -1)


def inverted(matrices: Any) -> tuple[Any, Any]:
    """The inverses of positive definite JAX matrices, and the pivots whose product is the
    determinant. It is Gauss-Jordan elimination, for the reason given at `solved`."""
    xp, size = jax.numpy, matrices.shape[-1]
    if size == 1:
        return 1 / matrices, matrices[..., 0]

    def eliminate(matrix: Any, at: Any) -> tuple[Any, Any]:
        is_pivot = (xp.arange(size) == at)[:, None]
        pivot = matrix[at, at]
        row = xp.where(is_pivot, 1.0, matrix[at]) / pivot
        rest = xp.where(is_pivot[None], 0.0, matrix) - matrix[:, at, None] * row[None]
        return xp.where(is_pivot[:, None], row[None], rest), pivot

    # With the matrices on the last axis, every step is vectorised across them.
    stacked = matrices.reshape(-1, size, size).transpose(1, 2, 0)
    inverse, pivots = jax.lax.scan(eliminate, stacked, xp.arange(size))
    return inverse.transpose(2, 0, 1).reshape(matrices.shape), pivots.T.reshape(matrices.shape[:-1])
