"""The parent hazard and its integral over each wait.

The daily hazard is evaluated at Gauss nodes in equal cells. For each decay rate k, a polynomial
per cell then gives ahead(t) = ∫ λ(s) exp(-k (s - t)) ds from t onwards, and the integral over a
wait is ahead(from) - exp(-k wait) ahead(to). Rate zero is the plain hazard.
"""

from functools import lru_cache, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre, polynomial

from jaxclem.model.hazards import Hazard
from jaxclem.model.parameters import Params, namespace
from jaxclem.model.rows import Rows
from jaxclem.model.spec import EXCITATION_DAYS, Model

_LEAST_CELLS, _NODES = 35, 6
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


def _at_nodes(model: Model, params: Params, nudge: Any = 0.0) -> Float[Array, "node cell"]:
    return jnp.exp(_dot(grid(model.shape).design, params["beta"]) + nudge)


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


def _log_weekdays(model: Model, params: Params) -> list[Any]:
    return [0.0, *params["weekday"]] if model.weekday else [0.0]


def _weekday_factors(model: Model, params: Params) -> Array:
    if not model.weekday:
        return jnp.ones_like(params["beta"][:1])
    return jnp.exp(jnp.concatenate([jnp.zeros_like(params["beta"][:1]), params["weekday"]]))


def _by_weekday(values: Any, day: Array) -> Array:
    weekday = day - len(values) * jnp.floor((day + 0.5) / len(values))
    chosen = values[0]
    for index in range(1, len(values)):
        chosen = jnp.where(weekday == index, values[index], chosen)
    return chosen


def _against(constants: Any, array: Array) -> np.ndarray:
    """`constants` with room for all the axes of `array` behind their own."""
    return np.reshape(constants, np.shape(constants) + (1,) * array.ndim)


def _polynomials(terms: np.ndarray, x: Array) -> Array:
    """One for each row of `terms`."""
    return reduce(lambda value, term: value * x[None] + term, _against(terms.T[::-1], x))


def _in_cells(table: Float[Array, "item cell"], cell: Array) -> Float[Array, "item row"]:
    return table.at[:, cell].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _rest_of_day(nodes: Array, rates: np.ndarray, phase: Array) -> tuple[Array, Array]:
    """For each rate, ahead(t) up to midnight, and the same for a whole day."""
    cells = nodes.shape[1]
    maps = zip(*(_cell_maps(cells, rate) for rate in rates), strict=True)
    within, whole, onward, fading = map(np.stack, maps)
    after = (onward * (whole[:, :, None] * nodes).sum(1)[:, :, None]).sum(1)
    cell = jnp.minimum(jnp.floor(phase * cells), cells - 1)
    offset, index = phase * cells - cell - 0.5, cell.astype(jnp.int32)
    own = _in_cells(nodes, index)
    in_cell = jnp.stack([jnp.sum(own * _polynomials(terms, offset), axis=0) for terms in within])
    return in_cell + _in_cells(after[:, 1:], index) * _polynomials(fading, offset), after[:, :1]


def _later_days(factors: Array, rates: np.ndarray, clock: Array) -> Array:
    """The days after today, in whole days' worth. At rate zero, only up to a constant."""
    day, period = jnp.floor(clock), len(factors)
    lag = (np.arange(period) - np.arange(period)[:, None] - 1) % period
    maps = [np.exp(-k * lag) / -np.expm1(-k * period) if k else -np.tri(period) for k in rates]
    by_day = _dot(np.stack(maps, axis=1), factors, 2)[:, :, None]
    past_weeks = _against(rates == 0, day) * (jnp.floor((day + 0.5) / period) * factors.sum(0))
    return _fading(rates, day + 1 - clock) * _by_weekday(by_day, day[None]) - past_weeks


def _fading(rates: np.ndarray, days: Any) -> Any:
    return jnp.exp(-_against(rates, days) * days[None]) if rates.any() else 1.0


def _by_scale(strength: Array, counts: Array) -> Array:
    return jnp.expand_dims(strength, range(1, 1 + counts.ndim - strength.ndim)) * counts


def excitation_levels(model: Model, params: Params, recent: Array) -> Float[Array, "scale ..."]:
    """How far recent events have raised the hazard, for each time scale."""
    raised = [_by_scale(params[f"excitation{x}"], recent[k]) for k, x in enumerate(model.kinds)]
    return reduce(jnp.add, raised)


def kind_memory(params: Params, recent: Any, elapsed: Any) -> list[Array] | None:
    """How strongly recent originals, and recent reposts, draw a parent to their own kind."""
    if "kind_memory" not in params:
        return None
    faded = _by_scale(params["kind_memory"], _fading(EXCITATION_RATES, elapsed))
    return [reduce(jnp.add, faded * counts) for counts in recent]


def log_boost(model: Model, params: Params, clock: Array, recent: Any, elapsed: Any) -> Array:
    """Log of the factor that weekday and excitation put on the daily hazard."""
    boost = _by_weekday(_log_weekdays(model, params), jnp.floor(clock))
    if not model.excitation:
        return boost
    faded = excitation_levels(model, params, recent) * _fading(EXCITATION_RATES, elapsed)
    return boost + jnp.log(1 + faded.sum(0))


def log_hazard(model: Model, params: Params, clock: Array, recent: Any, elapsed: Any) -> Array:
    daily = model.shape.log_rate(params["beta"], clock)
    return daily + log_boost(model, params, clock, recent, elapsed)


def integrated_hazard(
    model: Model, params: Params, rows: Rows, nudge: Any = 0.0
) -> Float[Array, "row"]:
    """Λ over each wait of one block. The gradient for `nudge` is the hazard's mass in each cell."""
    nodes = _at_nodes(model, params, nudge)
    factors, count, resets = _weekday_factors(model, params), len(rows.gap), rows.resets
    clock = rows.clock if resets is None else jnp.concatenate([rows.clock, resets.clock])
    rates = np.array([0.0, *(EXCITATION_RATES if model.excitation else [])])

    rest, whole_day = _rest_of_day(nodes, rates, clock - jnp.floor(clock))
    today = _by_weekday(factors, jnp.floor(clock))
    ahead = today * rest + _later_days(factors, rates, clock) * whole_day
    integrals = ahead[:, :count] - _fading(rates, rows.elapsed) * ahead[:, 1 : count + 1]
    if resets is not None:
        before, after = jnp.split(ahead[:, count + 1 :], 2, axis=1)
        repeated = (after - before) * _fading(rates, resets.elapsed)
        inside = resets.row[:, None] == np.arange(count)
        integrals += jnp.where(inside, repeated[:, :, None], 0.0).sum(1)
    if not model.excitation:
        return integrals[0]
    return integrals[0] + (excitation_levels(model, params, rows.recent) * integrals[1:]).sum(0)


def daily_hazard(model: Model, params: Params) -> Array:
    """The integral of the hazard over an average day, without excitation."""
    plain = (grid(model.shape).weights * _at_nodes(model, params)).sum()
    return plain * weekday_mean(params)


def weekday_mean(params: Params) -> Any:
    """The factor on an average day; Monday's is one. For NumPy or JAX arrays alike."""
    logs = params.get("weekday")
    return 1.0 if logs is None else (1 + namespace(logs).exp(logs).sum(0)) / 7
