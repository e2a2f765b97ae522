"""The M-step: closed form where the laws allow it, and a safeguarded Newton step elsewhere."""

import math
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxclem.arrays import namespace, put, solved
from jaxclem.engine.compiled import kernel
from jaxclem.engine.lanes import Tile, each_block
from jaxclem.estimation.estep import Terms
from jaxclem.model.layout import Prior
from jaxclem.model.parameters import SINE, Parameter, Role
from jaxclem.model.rows import Rows
from jaxclem.model.spec import Model
from jaxclem.model.statistics import as_tally, tally_of, tally_shape
from jaxclem.model.weights import BEGIN, EXTEND, row_terms

_NOTHING = 1e-200
# Offspring are what parents leave over, so a smaller expected count of them is mostly rounding.
_TRACE = 1e-9


class Statistics(NamedTuple):
    log_likelihood: Any
    gradient: Any  # of the log likelihood, in free coordinates
    tally: Any  # (field of Tally, kind)
    hazard_mass: Any  # the expected integral of the hazard over each cell of the day
    information: Any  # of the complete data, for each parameter that takes a scoring step

    @staticmethod
    def width(model: Model) -> int:
        """Kernels give the fields end to end, as one array is the cheaper to handle."""
        return _edges(model)[-1]

    @staticmethod
    def unpacked(model: Model, sums: Any) -> "Statistics":
        first, gradient, tally, *rest = (sums[:, a:b] for a, b in pairwise(_edges(model)))
        return Statistics(first[:, 0], gradient, tally.reshape(-1, *tally_shape(model)), *rest)


@lru_cache(64)
def _edges(model: Model) -> list[int]:
    size, scored = model.layout.size, bool(_scored_parameters(model))
    widths = [0, 1, size, math.prod(tally_shape(model)), model.parts.waits.cells, size * scored]
    return np.cumsum(widths).tolist()


@lru_cache(64)
def closed_parameters(model: Model) -> list[Parameter]:
    """Those whose M-step is a ratio."""
    parts = [part for part in model.parts if part.closed_form and not part.unbounded]
    return [p for part in parts for p in part.parameters() if np.isinf(p.spread)]


@lru_cache(64)
def _is_closed(model: Model) -> np.ndarray:
    return np.isin(model.layout.names, [p.name for p in closed_parameters(model)])


def _scored_parameters(model: Model) -> list[Parameter]:
    closed = {p.name for p in closed_parameters(model)}
    others = [p for p in model.layout.parameters if p.name not in closed]
    return [p for p in others if p.role is not Role.HAZARD and p.rows < 2]


def _information(model: Model, free: Array, rows: Rows, *posterior: Array) -> Array:
    """With its own copy of the parameters in each row, one gradient gives every row's score."""
    layout = model.layout
    params = layout.params(free)

    def copies(p: Parameter) -> Array:
        return jnp.broadcast_to(params[p.name][..., None], params[p.name].shape + rows.gap.shape)

    def weighted_logs(own: dict[str, Array]) -> Array:
        terms = [t for part in model.parts for t in part.scored(params | own, rows, *posterior)]
        weighted = [jax.lax.stop_gradient(jnp.sqrt(jnp.maximum(w, 0.0))) * f for w, f in terms]
        return reduce(jnp.add, weighted).sum()

    scores = jax.grad(weighted_logs)({p.name: copies(p) for p in _scored_parameters(model)})
    squares = [
        jnp.atleast_1d((scores[p.name] ** 2).sum(-1)) if p.name in scores else 0 * free[at]
        for p, at in zip(layout.parameters, layout.slices.values(), strict=True)
    ]
    return jnp.concatenate(squares) * jax.grad(lambda u: layout.natural(u).sum())(free) ** 2


@kernel(static=1)
def statistics(
    model: Model, tile: Tile, expected: Terms, increments: Float[Array, "block row"]
) -> Float[Array, "block sum"]:
    """Each block's part of the `Statistics`."""
    waits = model.parts.waits

    def of_block(free: Array, rows: Rows, expected: Terms, increments: Array) -> Array:
        if rows.weight is not None:
            increments, *expected = (term * rows.weight for term in (increments, *expected))
        posterior, no_nudge = (
            (expected[BEGIN] * rows.event, expected[EXTEND]),
            jnp.zeros(waits.cells),
        )

        def terms(u: Array, nudge: Array) -> Terms:
            params = model.layout.params(u)
            return row_terms(model, params, rows, waits.rescaled(params, rows, nudge))

        def spread_waits(nudge: Array) -> Array:
            """Under a law with a memory each parent counts once, over the cells of its wait."""
            rescaled = waits.rescaled(model.layout.params(free), rows, nudge)
            return -(posterior[0] * jnp.log(jnp.maximum(rescaled, 0.0) + 1e-9)).sum()

        gradient, minus_mass = jax.vjp(terms, free, no_nudge)[1](expected)
        if not waits.law.memoryless:
            minus_mass = jax.grad(spread_waits)(no_nudge)
        others = _information(model, free, rows, *posterior) if _scored_parameters(model) else None
        tally = tally_of(model, rows, *posterior)
        found = Statistics(increments.sum(), gradient, tally, -minus_mass, others)
        return jnp.concatenate([field.ravel() for field in found if field is not None])

    return each_block(of_block, tile, expected, increments)


def tallied_information(model: Model, free: np.ndarray, tally: np.ndarray) -> np.ndarray:
    """(job, position): the complete-data information, where the parts can tell it from a tally."""
    layout, found = model.layout, namespace(free).zeros_like(free)
    for part in model.parts if model.axis.many else ():
        for name, values in part.information(layout.params(free.T), as_tally(tally)).items():
            found = put(found, np.s_[:, layout.slices[name]], values)
    return found


def _nearest_free(parameter: Any, value: np.ndarray, current: np.ndarray) -> np.ndarray:
    """A mirrored link has many free values for one natural value: stay on the current branch."""
    free = parameter.link.free(value)
    if not parameter.link.mirrored:
        return free
    origin = np.pi * (current / np.pi).round() if parameter.link is SINE else 0.0
    return origin + namespace(free).copysign(free, current - origin)


def _newton(information: np.ndarray, gradient: np.ndarray, stuck: np.ndarray) -> np.ndarray:
    moving = ~stuck[:, :, None] & ~stuck[:, None, :]
    diagonal = abs(information.diagonal(0, 1, 2)) * 1e-9 + 1e-9 + stuck
    matrix = information * moving + diagonal[:, :, None] * np.eye(gradient.shape[1])
    return solved(matrix, gradient)


def _damped(move: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """If a Newton step changes no log rate by more than `reach`, log(1 + reach) / reach of it is
    certain to raise a Poisson regression's likelihood. The same damping serves the other laws."""
    xp = namespace(move)
    reach = xp.maximum(reach, 1e-12)
    return move * xp.log1p(reach) / reach


def _scoring_steps(
    model: Model, free: np.ndarray, found: Statistics, prior: Prior, stuck: np.ndarray
) -> np.ndarray:
    layout, waits, gradient = model.layout, model.parts.waits, found.gradient
    own = tallied_information(model, free, found.tally)
    own += found.information if found.information.size else 0.0
    move = gradient / (own + prior.diagonal + 1e-9)
    first, last = np.flatnonzero(layout.having(Role.HAZARD))[[0, -1]]
    hazard, information = slice(first, last + 1), waits.hazard_information(found.hazard_mass)
    if model.pooled or model.axis.many:  # the prior ties parameters together
        at = slice(layout.joint)
        matrix = own[:, at, None] * np.eye(layout.joint)
        matrix = put(matrix, np.s_[:, hazard, hazard], information)
    else:
        at, matrix = hazard, information
    joint = _newton(matrix + prior.precision[at, at], gradient[:, at], stuck[:, at])
    move = put(move, np.s_[:, at], joint)
    reach = put(abs(move), np.s_[:, hazard], waits.shape.largest_change(move[:, hazard])[:, None])
    if model.pooled or model.axis.many:  # one factor for all keeps the step uphill
        reach = put(reach, np.s_[:, at], reach[:, at].max(1, keepdims=True))
    return _damped(move, reach)


def m_step(
    model: Model, free: np.ndarray, found: Statistics, prior: Prior, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step to the next parameters, and the gradient with its blocked directions removed."""
    xp, lower, upper, closed = namespace(free), bounds[:, 0], bounds[:, 1], _is_closed(model)
    stuck = ((free <= lower) & (found.gradient <= 0)) | ((free >= upper) & (found.gradient >= 0))
    gradient, tally = found.gradient * ~stuck, as_tally(found.tally)
    found = found._replace(gradient=gradient * ~closed)
    step = _scoring_steps(model, free, found, prior, stuck | closed)
    ratios = {name: pair for part in model.parts for name, pair in part.ratios(tally).items()}
    for parameter in closed_parameters(model):
        at, (count, exposure) = model.layout.slices[parameter.name].start, ratios[parameter.name]
        informed = (exposure > _NOTHING) & (parameter.link.mirrored | (count > _TRACE))
        value = xp.where(informed, count, 1.0) / xp.where(informed, exposure, 1.0)
        target = _nearest_free(parameter, value, free[:, at])
        step = put(step, np.s_[:, at], informed * (target - free[:, at]))
    return xp.minimum(xp.maximum(free + step, lower), upper) - free, gradient
