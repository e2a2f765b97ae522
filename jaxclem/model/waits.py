"""The parent hazard and its integral over each wait.

The daily hazard is evaluated at Gauss nodes in equal cells. For each decay rate k, a polynomial
per cell then gives ahead(t) = ∫ λ(s) exp(-k (s - t)) ds from t onwards, and the integral over a
wait is ahead(from) - exp(-k wait) ahead(to). Rate zero is the plain hazard.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre, polynomial

from jaxclem.model.hazards import Hazard
from jaxclem.model.parameters import Params
from jaxclem.model.rows import Rows
from jaxclem.model.spec import EXCITATION_DAYS, Model

_LEAST_CELLS, _NODES = 42, 6


class Grid(NamedTuple):
    design: Float[np.ndarray, "node beta"]
    weights: Float[np.ndarray, "node"]  # integrate over one day
    cells: int


@lru_cache
def grid(hazard: Hazard) -> Grid:
    cells = hazard.pieces * -(-_LEAST_CELLS // hazard.pieces)
    nodes, weights = _gauss(_NODES)
    time = ((np.arange(cells)[:, None] + nodes) / cells).ravel()
    return Grid(hazard.design(time), np.tile(weights, cells) / cells, cells)


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@lru_cache
def _cell_maps(cells: int, rate: float) -> tuple[np.ndarray, ...]:
    """Linear maps from a cell's nodes, and from later cells, to its polynomial."""
    nodes, (fine, fine_weights) = _gauss(_NODES)[0], _gauss(16)
    lagrange = np.linalg.inv(polynomial.polyvander(nodes - 0.5, _NODES - 1))
    # Both ends are among the points, so the pieces join without a step.
    points = (1 - np.cos(np.pi * np.arange(_NODES + 1) / _NODES)) / 2
    later = points[:, None] + (1 - points[:, None]) * fine
    kernel = (1 - points[:, None]) * fine_weights * np.exp(-rate / cells * (later - points[:, None]))
    rest = np.einsum("pf,pfn->pn", kernel, polynomial.polyvander(later - 0.5, _NODES - 1) @ lagrange)
    fit = np.linalg.inv(polynomial.polyvander(points - 0.5, _NODES))
    lag = np.arange(cells)[:, None] - np.arange(-1, cells) - 1
    onward = np.where(lag >= 0, np.exp(-rate / cells * np.abs(lag)), 0.0)
    return (fit @ rest).T / cells, rest[0] / cells, onward, fit @ np.exp(-rate / cells * (1 - points))


def _weekday_factors(model: Model, params: Params) -> Array:
    return jnp.exp(jnp.append(0.0, params["weekday"])) if model.weekday else jnp.ones(1)


def _by_weekday(values: Array, day: Array) -> Array:
    weekday = day - len(values) * jnp.floor((day + 0.5) / len(values))
    chosen = values[0]
    for index in range(1, len(values)):
        chosen = jnp.where(weekday == index, values[index], chosen)
    return chosen


def _ahead(nodes: Array, factors: Array, rate: float, clock: Array) -> Array:
    """See the module's docstring. At rate zero the result is so only up to a constant."""
    cells, period = len(nodes), len(factors)
    within, whole_cell, onward, fading = _cell_maps(cells, rate)
    after_cell = (nodes @ whole_cell) @ onward
    table = nodes @ within + after_cell[1:, None] * fading[None]

    day = jnp.floor(clock)
    position = (clock - day) * cells
    cell = jnp.minimum(jnp.floor(position), cells - 1)
    terms = table.at[cell.astype(jnp.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)
    powers = jnp.stack([(position - cell - 0.5) ** power for power in range(_NODES + 1)], axis=-1)
    today = _by_weekday(factors, day) * jnp.sum(terms * powers, axis=-1)

    if rate == 0:
        weeks = jnp.floor((day + 0.5) / period)
        past = weeks * factors.sum() + _by_weekday(np.tri(period) @ factors, day)
        return today - past * after_cell[0]
    lag = (np.arange(period) - np.arange(period)[:, None] - 1) % period
    later_days = np.exp(-rate * lag) @ factors / -np.expm1(-rate * period)
    return today + jnp.exp(-rate * (day + 1 - clock)) * _by_weekday(later_days, day) * after_cell[0]


def excitation_levels(model: Model, params: Params, recent: Array) -> list[Array]:
    """How far recent events have raised the hazard, for each time scale."""
    return [
        sum(params[f"excitation{x}"][scale] * recent[k, scale] for k, x in enumerate(model.kinds))
        for scale in range(len(EXCITATION_DAYS) if model.excitation else 0)
    ]


def log_boost(model: Model, params: Params, clock: Array, recent: Any, elapsed: Any) -> Array:
    """Log of the factor that weekday and excitation put on the daily hazard."""
    boost = jnp.zeros_like(clock)
    if model.weekday:
        boost += _by_weekday(jnp.append(0.0, params["weekday"]), jnp.floor(clock))
    if model.excitation:
        levels = zip(excitation_levels(model, params, recent), EXCITATION_DAYS, strict=True)
        boost += jnp.log(1 + sum(level * jnp.exp(-elapsed / days) for level, days in levels))
    return boost


def log_hazard(model: Model, params: Params, clock: Array, recent: Any, elapsed: Any) -> Array:
    daily = model.shape.log_rate(params["beta"], clock)
    return daily + log_boost(model, params, clock, recent, elapsed)


def integrated_hazard(
    model: Model, params: Params, rows: Rows, nudge: Any = 0.0
) -> Float[Array, "row"]:
    """Λ over each row's wait. The gradient for `nudge` is the hazard's mass at each node."""
    design, _, cells = grid(model.shape)
    nodes = jnp.exp(design @ params["beta"] + nudge).reshape(cells, _NODES)
    factors, count, resets = _weekday_factors(model, params), len(rows.gap), rows.resets
    clock = rows.clock if resets is None else jnp.concatenate([rows.clock, resets.clock])

    def over_waits(rate: float) -> Array:
        ahead = _ahead(nodes, factors, rate, clock)
        fade = jnp.exp(-rate * rows.elapsed) if rate else 1.0
        integral = ahead[:count] - fade * ahead[1 : count + 1]
        if resets is None:
            return integral
        before, after = ahead[count + 1 :].reshape(2, -1)
        repeated = (after - before) * jnp.exp(-rate * resets.elapsed)
        inside = resets.row[:, None] == jnp.arange(count)[None]
        return integral + jnp.where(inside, repeated[:, None], 0.0).sum(0)

    levels = zip(excitation_levels(model, params, rows.recent), EXCITATION_DAYS, strict=False)
    return over_waits(0.0) + sum(level * over_waits(1 / days) for level, days in levels)


def daily_hazard(model: Model, params: Params) -> Array:
    """The integral of the hazard over an average day, without excitation."""
    design, weights, _ = grid(model.shape)
    return weights @ jnp.exp(design @ params["beta"]) * _weekday_factors(model, params).mean()
