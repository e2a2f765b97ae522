"""One pass: a compiled E-step and Newton step for each user, then the population's update.

Users' parameters are normal about a centre that covariates shift. The scalars and the daily hazard
form one block with a full covariance; every other position is a block of its own. A tied parameter
has no spread, so that every user has the centre's value.

For a user with gradient g and information H, under the prior precision P, let C = (H + P)⁻¹. What
the user knows of the centre is then the precision W = P - P C P and the score
s = P (mode - centre). The centre moves by generalised least squares, and the covariance towards
Σ s sᵀ = Σ W.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxclem.arrays import AnyArray, inverted, namespace
from jaxclem.engine.compiled import kernel
from jaxclem.estimation.memoryless.chunks import Chunk
from jaxclem.estimation.memoryless.likelihood import (
    RowWeights,
    Tables,
    kind_tables,
    log_partition,
    row_weights,
    tables_of,
)
from jaxclem.estimation.population import EFFECT_SPREAD, PRIOR_USERS
from jaxclem.model.counts import switch_table
from jaxclem.model.layout import Layout, Prior
from jaxclem.model.parameters import Role
from jaxclem.model.spec import Model

TIED_VARIANCE = 1e-8
_FIXED_PRECISION = 1e12  # the information that keeps a parameter on its bound
_LONGEST_STEP = 1.0  # on the log or logit scale
_LARGEST_SPREAD = 3.0
_LARGEST_BY_KIND = 0.7  # a user has few events of each of many kinds


class Users(NamedTuple):
    """Of one chunk. Each field has a row for each history."""

    design: AnyArray
    bounds: AnyArray  # (2, joint position)
    member: AnyArray  # one, or zero for an empty slot
    influence: AnyArray  # on the tied parameters; less than one for the very busiest


class Shared(NamedTuple):
    """What is the same for all users in a pass."""

    coefficients: np.ndarray  # (1 + column, position)
    precisions: list[np.ndarray]  # (block, d, d), for each of `blocks_of`
    varies: np.ndarray  # by position: it is neither tied nor fixed
    model_decides: np.bool_  # see `log_partition`


class ByUser(NamedTuple):
    """Of a pass. All but `free` are from before its step."""

    free: AnyArray  # the joint positions; a large table of kinds is the centre's
    objective: AnyArray
    gain: AnyArray  # that the step promises
    log_odds: AnyArray  # by row, of a start, by the model alone


class Sums(NamedTuple):
    """Over users, for one set of blocks."""

    precision: Float[AnyArray, "column column block d d"]
    score: Float[AnyArray, "column block d"]
    squares: Float[AnyArray, "block d d"]


def blocks_of(layout: Layout) -> list[np.ndarray]:
    """The positions, as (block, d): the one correlated block, then all the others."""
    correlated = np.array(
        [not p.tied and (p.size is None or p.role is Role.HAZARD) for p in layout.entries]
    )
    return [np.flatnonzero(correlated)[None], np.flatnonzero(~correlated)[:, None]]


def _largest_spreads(layout: Layout) -> np.ndarray:
    by_kind = [bool(p.suffixes) and p.role is not Role.RATE for p in layout.entries]
    return np.where(by_kind, _LARGEST_BY_KIND, _LARGEST_SPREAD)


def _information(
    model: Model, free: AnyArray, counts: AnyArray, gradient: AnyArray, of_hazard: AnyArray
) -> list[AnyArray]:
    """One user's complete-data information in each set of blocks, from the expected statistics."""
    layout = model.layout
    single = blocks_of(model.layout)[1]

    def of_kinds(point: AnyArray) -> AnyArray:
        return -(kind_tables(model, layout.joint_params(point, free))[0] * counts).sum()

    # The entries of a vector by kind do not interact, so one product gives all their curvatures.
    parameters = [p for p in layout.parameters if p.role is not Role.HAZARD and not p.rows]
    directions = np.array([[entry is p for entry in layout.entries] for p in parameters], float)
    products = jax.vmap(lambda v: jax.jvp(jax.grad(of_kinds), (free,), (v,))[1])(directions)
    scalars = [at for at, p in enumerate(parameters) if p.size is None and not p.tied]
    positions = [layout.slices[parameters[at].name].start for at in scalars]
    dense = jax.scipy.linalg.block_diag(products[np.ix_(scalars, positions)], of_hazard)

    diagonal = (directions * products).sum(0)
    if model.axis.many:  # for a share, the larger of its observed and expected counts
        begins, extends = counts[:, :2].T.reshape(2, -1, model.axis.count)
        switches = extends[1:]
        if (
            model.parts.opening.follows_switches
        ):  # a switch also moves the openings, through its column's mean
            table = switch_table(layout.params(free), model.axis.count)
            share = table / table.sum(0)
            through = begins.sum(0) * share
            switches += begins[1:] + through + table * (through * share).sum(1, keepdims=True)
        switches = switches[~np.eye(model.axis.count, dtype=bool)]
        for name, observed in (("opening", begins.sum(0)), ("switch", switches)):
            at = layout.slices[name]
            diagonal = diagonal.at[at].set(observed + jnp.maximum(-gradient[at], 0))
    return [dense[None], jnp.maximum(diagonal, 0)[single][..., None]]


def _times(matrix: AnyArray, vector: AnyArray) -> AnyArray:
    return (matrix * vector[..., None, :]).sum(-1)


def _blocked(value: AnyArray, slope: AnyArray, bounds: AnyArray) -> AnyArray:
    """Whether a parameter sits on a bound, and would go further."""
    low = bounds[..., 0, :]
    high = bounds[..., 1, :]
    return ((value <= low) & (slope <= 0)) | ((value >= high) & (slope >= 0))


def _limited(step: AnyArray) -> AnyArray:
    xp = namespace(step)
    return step / xp.maximum(xp.abs(step).max(-1, keepdims=True) / _LONGEST_STEP, 1)


@kernel(static=1, effort=3)
def chunk_step(
    model: Model, shared: Shared, chunk: Chunk, users: Users, free: AnyArray
) -> tuple[ByUser, list[Sums], AnyArray]:
    """Return one chunk's users after their step, their sums, and their part in the objective."""
    layout = model.layout
    joint = layout.joint
    centre = users.design @ shared.coefficients
    free = jnp.where(shared.varies[:joint], free, centre[:, :joint])
    free = jnp.clip(free, users.bounds[:, 0], users.bounds[:, 1])
    free = jnp.hstack([free, centre[:, joint:]])
    deviation = jnp.where(shared.varies, free - centre, 0.0)
    objective, gradient, informations, weights = _e_step(model, chunk, free, shared.model_decides)

    padding = ((0, 0), (0, 0), (0, layout.size - joint))
    bounds = jnp.pad(users.bounds, padding, constant_values=np.nan)
    gain, log_volume = jnp.zeros((2, len(free)))
    steps = []
    sums = []
    for at, information, precision in zip(
        blocks_of(layout), informations, shared.precisions, strict=True
    ):
        varies = shared.varies[at]
        shrinkage = _times(precision, deviation[:, at])
        slope = gradient[:, at] - shrinkage
        blocked = _blocked(free[:, at], slope, bounds[:, :, at].swapaxes(1, 2)) & varies
        information += _FIXED_PRECISION * blocked[..., None] * np.eye(at.shape[1])
        covariance, pivots = inverted(information + precision)
        newton = _times(covariance, slope)
        step = newton * varies
        steps.append(_limited(step).reshape(len(free), -1))
        gain += (step * slope).sum((1, 2)) / 2
        objective -= (shrinkage * deviation[:, at]).sum((1, 2)) / 2
        log_volume -= jnp.where(blocked | ~varies, 0.0, jnp.log(pivots)).sum((1, 2)) / 2
        sums.append(
            _population_sums(users, varies, precision, covariance, deviation[:, at] + newton)
        )

    moved = (free + _in_order(layout, steps))[:, :joint]
    moved = jnp.clip(moved, users.bounds[:, 0], users.bounds[:, 1])
    by_user = ByUser(moved, objective, gain, weights.begin - weights.extend)
    return by_user, sums, (users.member * (objective + log_volume)).sum()


def _e_step(
    model: Model, chunk: Chunk, free: AnyArray, model_decides: AnyArray | np.bool_
) -> tuple[AnyArray, AnyArray, list[AnyArray], RowWeights]:
    """Each user's log partition, its gradient, the complete-data information and the weights."""

    def total(tables: Tables) -> tuple[AnyArray, tuple[AnyArray, RowWeights]]:
        weights = row_weights(tables, chunk)
        terms = log_partition(weights, chunk, model_decides)
        return terms.sum(), (terms, weights)

    no_offset = jnp.zeros((len(free), model.parts.waits.cells))
    tables, pullback = jax.vjp(partial(tables_of, model, free), free, no_offset)
    expected, (terms, weights) = jax.grad(total, has_aux=True)(tables)
    gradient, minus_mass = pullback(expected)
    of_hazard = model.parts.waits.hazard_information(-minus_mass)
    informations = jax.vmap(partial(_information, model))(free, expected.pairs, gradient, of_hazard)
    return jax.ops.segment_sum(terms, chunk.history, len(free)), gradient, informations, weights


def _population_sums(
    users: Users, varies: AnyArray, precision: AnyArray, covariance: AnyArray, deviation: AnyArray
) -> Sums:
    """Of W and s, from the users' posterior covariances and their modes' deviations."""
    design = users.design
    weight = jnp.where(varies.any(-1), users.member[:, None], users.influence[:, None])
    score = weight[..., None] * _times(precision, deviation)
    products = design[:, :, None, None] * design[:, None, :, None] * weight[:, None, None]
    uncertain = precision @ jnp.einsum("uceb,ubpq->cebpq", products, covariance) @ precision
    return Sums(
        precision=products.sum(0)[..., None, None] * precision - uncertain,
        score=jnp.einsum("uc,ubp->cbp", design, score),
        squares=jnp.einsum("ubp,ubq->bpq", score, score),
    )


def _in_order(layout: Layout, pieces: Sequence[AnyArray]) -> Any:
    """Values for each set of blocks, along the last axis, as one vector."""
    order = np.argsort(np.concatenate([at.ravel() for at in blocks_of(layout)]))
    return namespace(pieces[0]).concatenate(pieces, axis=-1)[..., order]


def new_centre(
    layout: Layout,
    coefficients: np.ndarray,
    sums: list[Sums],
    prior_of_centre: Prior,
    bounds: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The coefficients, the precision of the centre, and the gain that the step promises."""
    columns = len(coefficients)
    effects = np.where(np.arange(layout.size) < layout.joint, EFFECT_SPREAD**-2, _FIXED_PRECISION)
    prior = np.vstack([prior_of_centre.diagonal + 1e-3, np.tile(effects, (columns - 1, 1))])
    slope = _in_order(layout, [block_sums.score.reshape(columns, -1) for block_sums in sums])
    slope += np.vstack([prior_of_centre.gradient(coefficients[0]), -effects * coefficients[1:]])
    fixed = bounds[0] == bounds[1]
    held = np.vstack([_blocked(coefficients[0], slope[0], bounds), *[fixed] * (columns - 1)])
    slope = np.where(held, 0.0, slope)
    steps = []
    precisions = []
    for at, block_sums in zip(blocks_of(layout), sums, strict=True):
        blocks = len(at)
        size = columns * at.shape[1]
        diagonal, right = (
            values[:, at].swapaxes(0, 1).reshape(blocks, size)
            for values in (prior + _FIXED_PRECISION * held, slope)
        )
        matrix = block_sums.precision.transpose(2, 0, 3, 1, 4).reshape(blocks, size, size)
        matrix = matrix + diagonal[..., None] * np.eye(size)
        step = _limited(_times(np.linalg.inv(matrix), right))
        steps.append(step.reshape(blocks, columns, -1).swapaxes(0, 1).reshape(columns, -1))
        precisions.append(matrix.diagonal(0, 1, 2)[:, : at.shape[1]].ravel())
    step = _in_order(layout, steps)
    moved = coefficients + step
    moved[0] = np.clip(moved[0], *bounds)
    return moved, _in_order(layout, precisions), (step * slope).sum() / 2


def new_covariance(
    layout: Layout,
    at: np.ndarray,
    old: np.ndarray,
    precision: np.ndarray,
    sums: Sums,
    varies: np.ndarray,
    members: int,
) -> np.ndarray:
    """A Σ Aᵀ, which stays positive definite, for A halfway from the identity to (Σ W)⁻¹ Σ s sᵀ.

    The prior is worth `PRIOR_USERS` users with the usual variances, and as many more as the block
    has parameters with the fitted variances and no correlations.
    """
    usual = layout.between_sd[at] ** 2
    size = old.shape[-1]
    eye = np.eye(old.shape[-1])
    total = sums.score[0]
    squares = sums.squares - total[..., None] * total[..., None, :] / members
    squares += precision @ (eye * (PRIOR_USERS * usual[..., None] + size * old)) @ precision
    weight = sums.precision[0, 0] * np.maximum(1 - len(sums.score) / members, 0)
    ratio = np.linalg.inv(weight + (PRIOR_USERS + size) * precision) @ squares
    both = varies[..., None] & varies[..., None, :]
    spread = np.sqrt(old.diagonal(0, 1, 2))
    change = np.where(both, ratio - eye, 0.0) / 2
    largest = np.abs(change * spread[..., None, :] / spread[..., None]).sum(2).max(1)
    factor = eye + change / np.maximum(largest / 0.9, 1)[:, None, None]
    new = factor @ old @ factor.swapaxes(1, 2)
    scale = np.minimum(_largest_spreads(layout)[at] / np.sqrt(new.diagonal(0, 1, 2)), 1)
    return np.where(both, new * scale[..., None] * scale[..., None, :], TIED_VARIANCE * eye)
