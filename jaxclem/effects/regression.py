"""Poisson quasi-likelihood with two sets of intercepts, and its clustered sandwich.

A total y has the mean exposure × exp(a[first] + b[second] + x·β). Nothing more is assumed of its
law. The intercepts are partialled out of x, so that Newton's step and the sandwich are for β alone.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxclem.engine.compiled import kernel, to_numpy

_CHUNK = 1 << 15  # totals in one call, so that one compilation serves any number
_MOST_STEPS = 100
_CONVERGED = 1e-10  # the rise that is left, for each unit of the totals
_LONGEST_STEP = 2.0  # in a log mean; from far below, Newton's step for an exponential overshoots
_ABSORBED = 1e-9  # the share of a column's variance below which nothing is left of it
_DIVERGING = 1e-2  # a coefficient that still moves so far at convergence is infinite


class Totals(NamedTuple):
    y: np.ndarray
    exposure: np.ndarray
    first: np.ndarray  # codes, each with an intercept
    second: np.ndarray
    row: np.ndarray  # of the design


class _Partialled(NamedTuple):
    """The design less the intercepts that best match it. It is too large to be held whole."""

    design: Float[np.ndarray, "row column"]
    by_first: Float[np.ndarray, "first column"]
    by_second: Float[np.ndarray, "second column"]

    def at(self, totals: Totals, which: slice = slice(None)) -> np.ndarray:
        codes = totals.row[which], totals.first[which], totals.second[which]
        values = self.design.take(codes[0], 0)
        values -= self.by_first.take(codes[1], 0)
        values -= self.by_second.take(codes[2], 0)
        return values

    def times(self, vector: np.ndarray) -> "_Partialled":
        return _Partialled(*(part @ vector for part in self))


class Regression(NamedTuple):
    totals: Totals
    coefficients: np.ndarray  # NaN where the intercepts and earlier columns leave nothing
    log_mean: np.ndarray
    slope: np.ndarray  # of the objective in each log mean
    weight: np.ndarray  # and minus its curvature
    partialled: _Partialled
    bread: np.ndarray

    def influence(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Return what each total adds to the coefficient, and its share of the information.

        The sandwich sums the first over each cluster, and then the squares of those sums.
        """
        direction = self.partialled.times(self.bread[column]).at(self.totals)
        return self.slope * direction, self.weight * direction**2 / self.bread[column, column]


def quasi_likelihood(log_mean: Array, y: Array) -> Array:
    return (y * log_mean - jnp.exp(log_mean)).sum()


@kernel()
def _by_total(log_mean: Array, y: Array) -> tuple[Array, Array]:
    gradient = jax.grad(lambda point: quasi_likelihood(point, y))
    return jax.jvp(gradient, (log_mean,), (-jnp.ones_like(y),))


@kernel()
def _by_column(log_mean: Array, y: Array, x: Float[Array, "total column"]) -> tuple[Array, Array]:
    def objective(change: Array) -> Array:
        return quasi_likelihood(log_mean + x @ change, y)

    here = jnp.zeros(x.shape[1])
    return jax.grad(objective)(here), -jax.hessian(objective)(here)


def _chunks(count: int) -> list[slice]:
    return [slice(at, at + _CHUNK) for at in range(0, count, _CHUNK)]


def _padded(*arrays: np.ndarray) -> list[np.ndarray]:
    spare = _CHUNK - len(arrays[0])
    return [np.pad(a, [(0, spare), (0, 0)][: a.ndim]) if spare else a for a in arrays]


def matching_margins(totals: Totals, mean: np.ndarray) -> np.ndarray:
    """Return the means, scaled to the totals of each second and then each first intercept."""
    for codes in (totals.first, totals.second, totals.first):
        sums = np.maximum(np.bincount(codes, mean), 1e-300)
        mean = mean * (np.bincount(codes, totals.y) / sums)[codes]
    return mean


def _intercepts(
    table: scipy.sparse.coo_array, of_first: np.ndarray, of_second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve the normal equations of both sets of intercepts, for each column of weighted sums."""
    turned = table.T
    first, second = (np.maximum(np.bincount(codes, table.data), 1e-300) for codes in table.coords)

    def first_given(sums: np.ndarray | float, by_second: np.ndarray) -> np.ndarray:
        return (sums - table @ by_second) / first

    reduced = scipy.sparse.linalg.LinearOperator(
        (len(second),) * 2, lambda b: second * b + turned @ first_given(0.0, b), dtype=float
    )
    solve = partial(
        scipy.sparse.linalg.cg,
        reduced,
        rtol=1e-8,
        atol=1e-11 * np.linalg.norm(second),
        M=scipy.sparse.diags_array(1 / second),
    )
    sums = zip(of_first.T, of_second.T, strict=True)
    by_second = [solve(b - turned @ (a / first))[0] for a, b in sums]
    return np.column_stack(list(map(first_given, of_first.T, by_second))), np.column_stack(
        by_second
    )


def _partial_out(
    totals: Totals, design: np.ndarray, slope: np.ndarray, weight: np.ndarray
) -> tuple[_Partialled, np.ndarray]:
    """Also return Newton's step in the log means, were the intercepts alone to move."""

    def table(codes: np.ndarray, others: np.ndarray) -> scipy.sparse.coo_array:
        return scipy.sparse.coo_array((weight, (codes, others)))

    used = design[: totals.row.max() + 1]
    sums = (
        np.column_stack([table(codes, totals.row) @ used, np.bincount(codes, slope)])
        for codes in (totals.first, totals.second)
    )
    by_first, by_second = _intercepts(table(totals.first, totals.second), *sums)
    step = by_first[:, -1][totals.first] + by_second[:, -1][totals.second]
    return _Partialled(design, by_first[:, :-1].copy(), by_second[:, :-1].copy()), step


def independent_columns(products: np.ndarray, whole: np.ndarray | float) -> np.ndarray:
    """Return which columns the earlier ones leave some of, from their cross-products."""
    products = products.copy()
    kept = np.zeros(len(products), bool)
    for at, least in enumerate(np.broadcast_to(_ABSORBED * whole, len(products))):
        if products[at, at] > least:
            kept[at] = True
            products -= np.outer(products[at], products[at]) / products[at, at]
    return kept


def regress(totals: Totals, design: Float[np.ndarray, "row column"]) -> Regression:
    """Every intercept's totals must have a sum above zero. The columns are scaled alike."""
    log_mean = np.log(matching_margins(totals, totals.exposure))
    slope, weight = np.empty((2, len(log_mean)))
    coefficients = np.zeros(design.shape[1])
    kept = None
    for _ in range(_MOST_STEPS):
        for at in _chunks(len(log_mean)):
            both = to_numpy(_by_total(*_padded(log_mean[at], totals.y[at])))
            slope[at], weight[at] = (part[: len(log_mean[at])] for part in both)
        partialled, step = _partial_out(totals, design, slope, weight)
        parts = [
            to_numpy(_by_column(*_padded(log_mean[at], totals.y[at], partialled.at(totals, at))))
            for at in _chunks(len(log_mean))
        ]
        gradient, information = (np.sum(part, 0) for part in zip(*parts, strict=True))
        if kept is None:
            kept = independent_columns(information, weight.sum())
        bread = np.zeros_like(information)
        bread[np.ix_(kept, kept)] = np.linalg.pinv(information[np.ix_(kept, kept)], hermitian=True)
        change = bread @ gradient
        step += partialled.times(change).at(totals)
        size = _LONGEST_STEP / max(step.max(), _LONGEST_STEP)
        coefficients += size * change
        log_mean += size * step
        if not kept.any() or slope @ step < _CONVERGED * weight.sum():
            break
    coefficients = np.where(np.abs(change) > _DIVERGING, np.copysign(np.inf, change), coefficients)
    coefficients[~np.asarray(kept)] = np.nan
    return Regression(totals, coefficients, log_mean, slope, weight, partialled, bread)
