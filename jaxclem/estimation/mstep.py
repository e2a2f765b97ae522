"""The M-step: a ratio of expected counts where the laws allow it, and else a damped Newton step.

`block_sums` reduces the E-step's probabilities to the few sums that `m_step` needs. By Fisher's
identity the gradient of the log likelihood is that of the weights, summed under the posterior.
"""

import math
from functools import lru_cache, partial, reduce
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxclem.arrays import AnyArray, namespace, put, solved
from jaxclem.engine.compiled import kernel
from jaxclem.engine.lanes import Tile, each_block
from jaxclem.estimation.estep import Terms
from jaxclem.model.layout import Prior
from jaxclem.model.parameters import Parameter, Role
from jaxclem.model.rows import Rows
from jaxclem.model.spec import Model
from jaxclem.model.statistics import (
    information_from_stats,
    ratio_estimates,
    stats_shape,
    sufficient_stats,
    unpack_stats,
)
from jaxclem.model.weights import BEGIN, EXTEND, row_terms

_LEAST_EXPOSURE = 1e-200
# Offspring are what parents leave over, so a smaller expected count of them is mostly rounding.
_LEAST_COUNT = 1e-9


class Sums(NamedTuple):
    """Over the events of each job. Kernels give the fields end to end, which is the cheaper."""

    log_likelihood: Float[AnyArray, "job"]
    gradient: Float[AnyArray, "job position"]
    stats: Float[AnyArray, "job statistic kind"]  # see `SufficientStats`
    hazard_mass: Float[AnyArray, "job cell"]  # the hazard's expected integral over each cell
    information: Float[AnyArray, "job position"]  # of the complete data, for scoring steps

    @staticmethod
    def width(model: Model) -> int:
        return _edges(model)[-1]

    @staticmethod
    def unpacked(model: Model, packed: AnyArray) -> "Sums":
        total, gradient, stats, *rest = (packed[:, a:b] for a, b in pairwise(_edges(model)))
        return Sums(total[:, 0], gradient, stats.reshape(-1, *stats_shape(model)), *rest)


def m_step(
    model: Model, free: AnyArray, sums: Sums, prior: Prior, bounds: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The step to the next parameters, and the gradient without the directions that bounds block.

    The gradient in `sums` must include the prior's.
    """
    xp = namespace(free)
    lower = bounds[:, 0]
    upper = bounds[:, 1]
    blocked = ((free <= lower) & (sums.gradient <= 0)) | ((free >= upper) & (sums.gradient >= 0))
    gradient = sums.gradient * ~blocked

    is_ratio = _is_ratio(model)
    sums = sums._replace(gradient=gradient * ~is_ratio)
    step = _scoring_step(model, free, sums, prior, blocked | is_ratio)

    ratios = ratio_estimates(model, unpack_stats(sums.stats))
    for parameter in _ratio_parameters(model):
        at = model.layout.slices[parameter.name].start
        count, exposure = ratios[parameter.name]
        informed = (exposure > _LEAST_EXPOSURE) & (parameter.link.mirrored | (count > _LEAST_COUNT))
        estimate = xp.where(informed, count, 1.0) / xp.where(informed, exposure, 1.0)
        target = parameter.link.free_near(estimate, free[:, at])
        step = put(step, np.s_[:, at], informed * (target - free[:, at]))
    return xp.minimum(xp.maximum(free + step, lower), upper) - free, gradient


def _scoring_step(
    model: Model, free: AnyArray, sums: Sums, prior: Prior, held: AnyArray
) -> AnyArray:
    """Fisher scoring. The hazard's coefficients, a Poisson regression, move together."""
    layout = model.layout
    waits = model.parts.waits
    xp = namespace(free)
    diagonal = information_from_stats(model, free, sums.stats)
    diagonal += sums.information if sums.information.size else 0.0
    step = sums.gradient / (diagonal + prior.diagonal + 1e-9)

    together = hazard = layout.hazard
    information = waits.hazard_information(sums.hazard_mass)
    if model.has_joint_prior:
        together = slice(layout.joint)
        whole = diagonal[:, together, None] * np.eye(layout.joint)
        information = put(whole, np.s_[:, hazard, hazard], information)
    information = information + prior.precision[together, together]
    newton = _newton(information, sums.gradient[:, together], held[:, together])
    step = put(step, np.s_[:, together], newton)

    # If a Newton step changes no log rate by more than r, log(1 + r) / r of it is certain to raise
    # a Poisson regression's likelihood. The same damping serves the other laws.
    reach = put(
        xp.abs(step), np.s_[:, hazard], waits.shape.largest_change(step[:, hazard])[:, None]
    )
    if model.has_joint_prior:  # one factor for all keeps the step uphill
        reach = put(reach, np.s_[:, together], reach[:, together].max(1, keepdims=True))
    reach = xp.maximum(reach, 1e-12)
    return step * xp.log1p(reach) / reach


def _newton(information: AnyArray, gradient: AnyArray, held: AnyArray) -> AnyArray:
    moving = ~held[:, :, None] & ~held[:, None, :]
    ridge = namespace(held).abs(information.diagonal(0, 1, 2)) * 1e-9 + 1e-9 + held
    return solved(information * moving + ridge[:, :, None] * np.eye(gradient.shape[1]), gradient)


@kernel(static=1)
def block_sums(
    model: Model, tile: Tile, expected: Terms, increments: Float[Array, "block row"]
) -> Float[Array, "block sum"]:
    """Each block's part of the `Sums`, from the E-step's gradients."""
    return each_block(partial(sums_of_block, model), tile, expected, increments)


def sums_of_block(
    model: Model, free: Array, rows: Rows, expected: Terms, increments: Array
) -> Array:
    """Return the fields of `Sums`, end to end."""
    waits = model.parts.waits
    if rows.weight is not None:
        increments, *expected = (term * rows.weight for term in (increments, *expected))
    parent = expected[BEGIN] * rows.event
    offspring = expected[EXTEND]
    # The gradient for an offset to the log hazard in each cell is minus that cell's mass.
    no_offset = jnp.zeros(waits.cells)

    def terms(free: Array, offset: Array) -> Terms:
        params = model.layout.params(free)
        return row_terms(model, params, rows, waits.rescaled(params, rows, offset))

    def minus_log_waits(offset: Array) -> Array:
        """Under a law with a memory each parent counts once, over the cells of its wait."""
        rescaled = waits.rescaled(model.layout.params(free), rows, offset)
        return -(parent * jnp.log(jnp.maximum(rescaled, 0.0) + 1e-9)).sum()

    gradient, minus_mass = jax.vjp(terms, free, no_offset)[1](expected)
    if not waits.law.memoryless:
        minus_mass = jax.grad(minus_log_waits)(no_offset)
    stats = sufficient_stats(model, rows, parent, offspring)
    fields = [increments.sum(), gradient, stats, -minus_mass]
    if _scored_parameters(model):
        fields.append(_squared_scores(model, free, rows, parent, offspring))
    return jnp.concatenate([field.ravel() for field in fields])


def _squared_scores(
    model: Model, free: Array, rows: Rows, parent: Array, offspring: Array
) -> Float[Array, "position"]:
    """The diagonal of the complete-data information, as the sum of the rows' squared scores.

    With its own copy of the parameters in each row, one gradient gives every row's score.
    """
    layout = model.layout
    params = layout.params(free)
    copies = {
        p.name: jnp.broadcast_to(params[p.name][..., None], params[p.name].shape + rows.gap.shape)
        for p in _scored_parameters(model)
    }

    def weighted_logs(copies: dict[str, Array]) -> Array:
        weighted = [
            jax.lax.stop_gradient(jnp.sqrt(jnp.maximum(weight, 0.0))) * log_density
            for part in model.parts
            for weight, log_density in part.scored({**params, **copies}, rows, parent, offspring)
        ]
        return reduce(jnp.add, weighted).sum()

    scores = jax.grad(weighted_logs)(copies)
    squares = [
        jnp.atleast_1d((scores[name] ** 2).sum(-1)) if name in scores else 0 * free[at]
        for name, at in layout.slices.items()
    ]
    return jnp.concatenate(squares) * layout.link_slopes(free) ** 2


@lru_cache(64)
def _ratio_parameters(model: Model) -> list[Parameter]:
    """Those whose M-step is a ratio: they have a closed form, and no prior."""
    parts = [part for part in model.parts if part.closed_form and not part.unbounded]
    return [p for part in parts for p in part.parameters() if np.isinf(p.spread)]


@lru_cache(64)
def _is_ratio(model: Model) -> Bool[np.ndarray, "position"]:
    return np.isin(model.layout.names, [p.name for p in _ratio_parameters(model)])


def _scored_parameters(model: Model) -> list[Parameter]:
    """Those whose information comes from their scores: all others but the hazard and a table."""
    ratios = {p.name for p in _ratio_parameters(model)}
    others = [p for p in model.layout.parameters if p.name not in ratios]
    return [p for p in others if p.role is not Role.HAZARD and p.rows < 2]


@lru_cache(64)
def _edges(model: Model) -> list[int]:
    size = model.layout.size
    scored = size if _scored_parameters(model) else 0
    widths = [0, 1, size, math.prod(stats_shape(model)), model.parts.waits.cells, scored]
    return np.cumsum(widths).tolist()
