"""The integral of the parent hazard over each wait, at a cost that does not grow with the wait.

The daily hazard is evaluated once a block, at Gauss nodes in equal cells of the day. For a decay
rate k, let ahead(t) = ∫ λ(s) exp(-k (s - t)) ds from t onwards. It has three pieces: the rest of
t's cell (a polynomial in t), the rest of that day, and whole later days. The integral over a wait
is then ahead(from) - exp(-k wait) ahead(to). Rate zero is the plain hazard, for which ahead is
known only up to a constant that cancels; the other rates are those of excitation. When the clocks
change within a wait, the hour that is repeated or skipped is added or taken away, and so is a
period in which nothing was observed.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre, polynomial

from jaxclem.model.hazards import Hazard
from jaxclem.model.kinds import along
from jaxclem.model.rows import EXCITATION_DAYS, Rows

_LEAST_CELLS = 35
_NODES = 6
EXCITATION_RATES = 1 / np.array(EXCITATION_DAYS)


class Grid(NamedTuple):
    design: Float[np.ndarray, "beta node cell"]
    weights: Float[np.ndarray, "node 1"]  # integrate over one day
    cells: int


@lru_cache
def grid(hazard: Hazard) -> Grid:
    cells = hazard.pieces * -(-_LEAST_CELLS // hazard.pieces)
    nodes, weights = _gauss(_NODES)
    time = (nodes[:, None] + np.arange(cells)) / cells
    return Grid(hazard.basis(time), weights[:, None] / cells, cells)


def _dot(constants: np.ndarray, vector: Array, axis: int = 0) -> Array:
    """For operands so small that a matrix product would cost more to call than to compute."""
    return (constants * jax.lax.broadcast_in_dim(vector, constants.shape, [axis])).sum(axis)


def at_nodes(shape: Hazard, beta: Array, offset: Array | float = 0.0) -> Float[Array, "node cell"]:
    return jnp.exp(_dot(grid(shape).design, beta) + offset)


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@lru_cache
def _cell_maps(cells: int, rate: float) -> tuple[np.ndarray, ...]:
    """Linear maps from a cell's nodes, and from later cells, to its polynomial."""
    nodes = _gauss(_NODES)[0]
    fine, fine_weights = _gauss(16)
    lagrange = np.linalg.inv(polynomial.polyvander(nodes - 0.5, _NODES - 1))
    # Both ends are among the points, so the pieces join without a step.
    points = (1 - np.cos(np.pi * np.arange(_NODES + 1) / _NODES)) / 2
    later = points[:, None] + (1 - points[:, None]) * fine
    kernel = (
        (1 - points[:, None]) * fine_weights * np.exp(-rate / cells * (later - points[:, None]))
    )
    rest = np.einsum(
        "pf,pfn->pn", kernel, polynomial.polyvander(later - 0.5, _NODES - 1) @ lagrange
    )
    fit = np.linalg.inv(polynomial.polyvander(points - 0.5, _NODES))
    lag = np.arange(cells)[:, None] - np.arange(-1, cells) - 1
    onward = np.where(lag >= 0, np.exp(-rate / cells * np.abs(lag)), 0.0)
    return (
        (fit @ rest).T / cells,
        rest[0] / cells,
        onward,
        fit @ np.exp(-rate / cells * (1 - points)),
    )


def by_weekday(values: Array | Sequence[Array | float], day: Array) -> Array:
    weekday = day - len(values) * jnp.floor((day + 0.5) / len(values))
    chosen = values[0]
    for index in range(1, len(values)):
        chosen = jnp.where(weekday == index, values[index], chosen)
    return jnp.asarray(chosen)


def _polynomials(terms: np.ndarray, x: Array) -> Array:
    """One for each row of `terms`."""
    return reduce(lambda value, term: value * x[None] + term, along(terms.T[::-1], x))


def _in_cells(table: Float[Array, "item cell"], cell: Array) -> Float[Array, "item row"]:
    return table.at[:, cell].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _rest_of_day(nodes: Array, rates: np.ndarray, phase: Array) -> tuple[Array, Array]:
    """For each rate, ahead(t) up to midnight, and the same for a whole day."""
    cells = nodes.shape[1]
    maps = zip(*(_cell_maps(cells, rate) for rate in rates), strict=True)
    within, whole, onward, decay = map(np.stack, maps)
    after = (onward * (whole[:, :, None] * nodes).sum(1)[:, :, None]).sum(1)
    cell = jnp.minimum(jnp.floor(phase * cells), cells - 1)
    offset = phase * cells - cell - 0.5
    index = cell.astype(jnp.int32)
    cell_nodes = _in_cells(nodes, index)
    in_cell = jnp.stack(
        [jnp.sum(cell_nodes * _polynomials(terms, offset), axis=0) for terms in within]
    )
    return in_cell + _in_cells(after[:, 1:], index) * _polynomials(decay, offset), after[:, :1]


@lru_cache
def _log_rate_cubics(shape: Hazard) -> Float[np.ndarray, "beta cell power"]:
    """Within a cell, a spline is a cubic in the offset from the cell's middle."""
    cells = grid(shape).cells
    offsets = np.linspace(-0.5, 0.5, 4)
    values = shape.basis((np.arange(cells)[:, None] + 0.5 + offsets) / cells)
    return values @ np.linalg.inv(polynomial.polyvander(offsets, 3)).T


def cell_polynomials(
    shape: Hazard, beta: Array, offset: Array | float = 0.0
) -> Float[Array, "cell term"]:
    """For each cell of the day: four coefficients of the log hazard, those of its integral from
    midnight, and the integral over a whole day. The gradient for `offset` is by cell."""
    design, _, cells = grid(shape)
    within, whole, onward, _ = _cell_maps(cells, 0.0)
    nodes = jnp.exp(jnp.tensordot(beta, design.swapaxes(1, 2), 1) + jnp.expand_dims(offset, -1))
    rest = nodes @ np.column_stack([np.zeros((_NODES, 4)), -within, whole])
    after = rest[:, -1] @ onward
    terms = np.arange(_NODES + 6)
    so_far = jnp.where(terms == 4, (after[0] - after[1:])[:, None], 0.0)
    log_rate = jnp.tensordot(beta, np.pad(_log_rate_cubics(shape), ((0, 0), (0, 0), (0, 8))), 1)
    return jnp.where(terms == terms[-1], after[0], rest + so_far + log_rate)


def from_polynomials(
    terms: Float[Array, "row term"], day: Array, offset: Array
) -> tuple[Array, Array]:
    """The log hazard and its integral from day zero, from each row's `cell_polynomials`."""
    powers = np.array([*range(4), *range(_NODES + 1), 0])
    place = np.arange(_NODES + 6)
    factors = jnp.where(place == place[-1], day[:, None], 1.0)
    for bit in (1, 2, 4):
        factors *= jnp.where(powers & bit, offset[:, None] ** bit, 1.0)
    return (terms * factors * (place < 4)).sum(1), (terms * factors * (place >= 4)).sum(1)


def _later_days(factors: Array, rates: np.ndarray, clock: Array) -> Array:
    """The days after today, in whole days' worth. At rate zero, only up to a constant."""
    day = jnp.floor(clock)
    period = len(factors)
    lag = (np.arange(period) - np.arange(period)[:, None] - 1) % period
    maps = [np.exp(-k * lag) / -np.expm1(-k * period) if k else -np.tri(period) for k in rates]
    by_day = _dot(np.stack(maps, axis=1), factors, 2)[:, :, None]
    past_weeks = along(rates == 0, day) * (jnp.floor((day + 0.5) / period) * factors.sum(0))
    return fading(rates, day + 1 - clock) * by_weekday(by_day, day[None]) - past_weeks


def fading(rates: np.ndarray, days: Array) -> Array | float:
    return jnp.exp(-along(rates, days) * days[None]) if rates.any() else 1.0


def by_scale(strength: Array, counts: Array) -> Array:
    return jnp.expand_dims(strength, range(1, 1 + counts.ndim - strength.ndim)) * counts


def over_waits(
    nodes: Float[Array, "node cell"], factors: Array, rows: Rows, excited: bool
) -> Float[Array, "rate row"]:
    """The integrals over each wait of one block. `factors` scale the days of the week."""
    count = len(rows.gap)
    resets = rows.resets
    clock = rows.clock if resets is None else jnp.concatenate([rows.clock, resets.clock])
    rates = np.array([0.0, *(EXCITATION_RATES if excited else [])])

    rest, whole_day = _rest_of_day(nodes, rates, clock - jnp.floor(clock))
    today = by_weekday(factors, jnp.floor(clock))
    ahead = today * rest + _later_days(factors, rates, clock) * whole_day
    integrals = ahead[:, :count] - fading(rates, rows.elapsed) * ahead[:, 1 : count + 1]
    if resets is not None:
        before, after = jnp.split(ahead[:, count + 1 :] * fading(rates, resets.elapsed), 2, axis=1)
        repeated = after - before
        inside = resets.row[:, None] == np.arange(count)
        integrals += jnp.where(inside, repeated[:, :, None], 0.0).sum(1)
    return integrals
