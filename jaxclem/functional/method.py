"""The paper's method, in order: the weights, the log partition, the E- and M-steps, the sandwich.

Event l comes d_l after the one before. A labelling y says which events are parents, that is, start
an episode. The laws are in `model/` and the recursion in `forward.py`; `fit_many` uses both too.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxclem.engine.tiles import EXACT_SPILL
from jaxclem.errors import check_number
from jaxclem.estimation import reported
from jaxclem.estimation.config import Config
from jaxclem.estimation.estep import Terms
from jaxclem.estimation.flags import find_flags, snapped, with_unresolved
from jaxclem.estimation.hessian import Curvature
from jaxclem.estimation.mstep import Sums, sums_of_block
from jaxclem.estimation.objective import iterate_from
from jaxclem.estimation.sandwich import default_covariance
from jaxclem.forward import Filtered, forward, newborn
from jaxclem.functional.batch import Batch
from jaxclem.functional.parameters import Inputs, Shifts, by_name, call
from jaxclem.model.layout import Prior
from jaxclem.model.parameters import Params
from jaxclem.model.rows import Rows
from jaxclem.model.statistics import information_from_stats
from jaxclem.model.weights import BEGIN, lane_weights, row_terms

_UNDERFLOW = -745.0  # the log of the least float
_ROUNDING = 1e-13  # of an objective, relative to it
_SHORTEST_STEP = 1e-6  # as a share of the M-step's


# 1. The weights


def weights(inputs: Inputs, natural: Array | None = None) -> Terms:
    """Return each event's log weight as a parent, `begin`, and as an offspring, `extend`.

    The log density of the events with a labelling is a sum of these. In the paper's model, for an
    event of kind x whose episode has so far k segments, the last of them n events long:

        begin  = log λ(t) - ∫ λ over the wait + log P(x | α) - γ - μ_x
        extend = log ρ_x - ρ_x d + log(μ_x / n), or after a switch of kind + log(γ / k) - μ_x

    The divisors n and k follow from the episode's age, so the recursion supplies them.
    """
    model, batch = inputs.batch.model, inputs.batch
    by_block = batch.of_blocks(inputs.natural if natural is None else natural)
    of_block = jax.vmap(lambda own, rows: row_terms(model, model.layout.split(own), rows))
    return of_block(by_block, inputs.rows)


# 2. The log partition


def filtered(terms: Terms, batch: Batch, best: bool = False) -> Filtered:
    """Return the forward recursion over the age of the episode under way."""
    terms, rows = jax.tree.map(batch.to_lanes, (terms, batch.rows.structure))
    lanes = lane_weights(batch.model.parts.counts.ageing, terms, rows, batch.max_age)
    lanes = lanes._replace(restart=batch.to_lanes(batch.is_first))
    return forward(lanes, newborn(batch.max_age, batch.lanes), best=best)


def exactness(recursion: Filtered, batch: Batch) -> Float[Array, "user"]:
    """Return one for each user, or NaN where weight reached the cap on age."""
    spill = batch.by_user(batch.to_blocks(recursion.spill).sum(1))
    return jnp.where(batch.model.parts.counts.ageing.memoryless | (spill < EXACT_SPILL), 1, np.nan)


def log_partition(terms: Terms, batch: Batch) -> tuple[Float[Array, "user"], Filtered]:
    """Return log Z = log Σ_y exp Σ_l (y_l begin_l + (1 - y_l) extend_l), the log likelihood."""
    begin, extend, *ageing = terms
    # Adding c to both of a row's weights adds c to log Z. So only `begin` need carry a derivative
    # through the recursion, which then stores nothing for each age.
    live = jnp.where(extend > begin + _UNDERFLOW, extend, 0.0)
    change = live - lax.stop_gradient(live)
    recursion = filtered([begin - change, lax.stop_gradient(extend), *ageing], batch)
    is_last = jnp.roll(batch.is_first[:, 0], -1)
    at_end = jnp.log(jnp.where(is_last, batch.to_blocks(recursion.so_far)[:, -1], 1.0))
    by_row = jnp.where(
        jnp.isnan(begin) | jnp.isnan(extend), np.nan, batch.to_blocks(recursion.increments)
    )
    return batch.by_user((by_row + change).sum(1) + at_end), recursion


@jax.jit
def _log_likelihood(inputs: Inputs) -> Array:
    total, recursion = log_partition(weights(inputs), inputs.batch)
    return total * exactness(recursion, inputs.batch)


def log_likelihood(params: Params, batch: Batch, shifts: Shifts | None = None) -> Array:
    """Return each user's log likelihood: every constant, days as the unit, and no penalty.

    Args:
        params: by name. Each has a first axis of users, or lacks it and is shared.
        shifts: a value for each row, under any of three names. "hazard" and "rho" are added to
            log λ and log ρ over the time that follows the row. "parent" is added to the log odds
            that the row is a parent.
    """
    return call(_log_likelihood, params, batch, shifts)


# 3. The E-step


def e_step(terms: Terms, batch: Batch) -> tuple[Terms, Float[Array, "user"]]:
    """Return the gradient of log Z for the weights, and log Z itself.

    `begin_l` enters exactly the labellings in which l is a parent, so

        ∂ log Z / ∂ begin_l = P(y_l = 1 | events)
        ∂ log Z / ∂ extend_l = P(y_l = 0 | events).
    """

    def summed(terms: Terms) -> tuple[Array, Array]:
        total, recursion = log_partition(terms, batch)
        total *= exactness(recursion, batch)
        return total.sum(), total

    return jax.grad(summed, has_aux=True)(terms)


@jax.jit
def _parent_probabilities(inputs: Inputs) -> Array:
    batch = inputs.batch
    expected, total = e_step(weights(inputs), batch)
    possible = batch.of_blocks(total[:, None]) > -np.inf
    return batch.by_row(jnp.where(possible, expected[BEGIN], np.nan), dropped=np.nan)


def parent_probabilities(params: Params, batch: Batch, shifts: Shifts | None = None) -> Array:
    """Return the probability that each row starts an episode, or NaN if it is outside the span."""
    return call(_parent_probabilities, params, batch, shifts)


# 4. The M-step


def _penalised(inputs: Inputs, prior: Prior, free: Array, total: Array) -> Array:
    """Return log Z plus the log prior. The users divide that of a shared parameter among them."""
    real = inputs.batch.user_index >= 0
    share = jnp.where(_shared(inputs), 1 / real.sum(), 1.0)
    return total + real * (share * prior.gradient(free) * (free - prior.centre)).sum(1) / 2


def _shared(inputs: Inputs) -> np.ndarray:
    return np.array(list(map(inputs.is_shared, inputs.layout.entries)))


@partial(jax.jit, static_argnums=1)
def _objective(inputs: Inputs, penalty: float) -> Array:
    return _penalised(inputs, inputs.layout.prior(penalty), inputs.free, _log_likelihood(inputs))


def objective(
    params: Params, batch: Batch, shifts: Shifts | None = None, *, penalty: float = 1.0
) -> Array:
    """Return what `em_step` and `fit_many` raise: each log likelihood, plus the weak priors."""
    check_number("penalty", penalty, zero=True)
    return call(_objective, params, batch, shifts, float(penalty))


def _sums(inputs: Inputs, free: Array, expected: Terms) -> Float[Array, "user sum"]:
    """Return the expected counts, and the gradient of Q(θ) = Σ_l P(y_l | events) weight_l(θ)."""
    batch = inputs.batch
    of_blocks = jax.vmap(partial(sums_of_block, batch.model))
    return batch.by_user(of_blocks(batch.of_blocks(free), inputs.rows, expected, expected[BEGIN]))


def m_step(inputs: Inputs, prior: Prior, free: Array, expected: Terms) -> Array:
    """Return the step towards the maximum of Q, with the posterior held.

    In the paper's model, all but β reach it as ratios of expected counts (its appendix B.1):

        α = original parents / parents        μ_x = repeats of kind x / segments of kind x
        γ = switches / parents                ρ_x = offspring of kind x / the sum of their gaps

    For β, Q is a Poisson regression, which takes a damped Newton step. So do other laws.
    """
    batch, shared = inputs.batch, _shared(inputs)
    sums = _sums(inputs, free, expected)

    def step(free: Array, sums: Array, bounds: Array, moves: np.ndarray) -> Array:
        if not moves.any():
            return jnp.zeros_like(free)
        bounds = jnp.where(moves, bounds, free[:, None])
        exact = np.ones(len(free), bool)
        return jnp.asarray(iterate_from(batch.model, prior, free, sums, bounds, exact).em_step)

    for_all = jnp.stack([batch.bounds[:, 0].max(0), batch.bounds[:, 1].min(0)])[None]
    own = step(free, sums, batch.bounds, ~shared) * (batch.user_index >= 0)[:, None]
    return own + step(free[:1], sums.sum(0, keepdims=True), for_all, shared)


def _step_size(inputs: Inputs, prior: Prior, free: Array, step: Array, total: Array) -> Array:
    """Return how much of each step to take, so that no Newton step overshoots."""
    together = _shared(inputs).any()

    def value(free: Array, total: Array) -> Array:
        own = _penalised(inputs, prior, free, total)
        return own.sum(keepdims=True) if together else own

    before = value(free, total)

    def shortened(state: tuple[Array, Array]) -> tuple[Array, Array]:
        size, _ = state
        trial = free + size[:, None] * step
        total, _ = log_partition(weights(inputs, inputs.layout.natural(trial)), inputs.batch)
        falls = ~(value(trial, total) >= before - _ROUNDING * abs(before)) & (size > 0)
        return jnp.where(falls, size / 4 * (size > _SHORTEST_STEP), size), falls.any()

    first = (1.0 * jnp.isfinite(before), jnp.array(True))
    size, _ = lax.while_loop(lambda state: state[1], shortened, first)
    return jnp.where(jnp.isfinite(before), size, np.nan)


@partial(jax.jit, static_argnums=1)
def _em_step(inputs: Inputs, penalty: float) -> dict[str, Array]:
    layout, free = inputs.layout, inputs.free
    prior = layout.prior(penalty)
    expected, total = e_step(weights(inputs), inputs.batch)
    step = m_step(inputs, prior, free, expected)
    size = _step_size(lax.stop_gradient(inputs), prior, *lax.stop_gradient((free, step, total)))
    named = by_name(layout, free + size[:, None] * step)
    return {p.name: named[p.name][0 if inputs.is_shared(p) else ...] for p in layout.parameters}


def em_step(
    params: Params, batch: Batch, shifts: Shifts | None = None, *, penalty: float = 1.0
) -> dict[str, Array]:
    """Return the parameters after one E-step and one M-step. Shared ones stay shared.

    No user's `objective` falls; or if any parameter is shared, their sum does not.
    """
    check_number("penalty", penalty, zero=True)
    return call(_em_step, params, batch, shifts, float(penalty))


# 5. The sandwich


def curvature(inputs: Inputs, free: Array) -> tuple[Curvature, Terms]:
    """Return H, minus the Hessian of log Z, and J = Σ s sᵀ over the days' scores; and the E-step.

    By the chain rule through the weights w, which is Louis's identity,

        ∇² log Z = ∇² Q + ∇wᵀ (∂ E-step / ∂w) ∇w        s = Σ_l P(y_l | events) ∇w_l.
    """
    batch, layout = inputs.batch, inputs.layout
    terms = weights(inputs, layout.natural(free))
    expected, posterior_moves = jax.linearize(lambda terms: e_step(terms, batch)[0], terms)

    def of_block(free: Array, rows: Rows, expected: Array) -> tuple[Array, Array]:
        def w(joint: Array) -> Array:
            return jnp.stack(row_terms(batch.model, layout.joint_params(joint, free), rows))

        joint = free[: layout.joint]
        return jax.hessian(lambda joint: (expected * w(joint)).sum())(joint), jax.jacfwd(w)(joint)

    posterior = jnp.stack(expected, axis=1)
    complete, slopes = jax.vmap(of_block)(batch.of_blocks(free), inputs.rows, posterior)
    by_position = list(slopes.transpose(1, 3, 0, 2))
    moved = jnp.stack(lax.map(posterior_moves, by_position))
    hessian = batch.by_user(complete + jnp.einsum("btrp,tqbr->bpq", slopes, moved))

    # Each day's sum is kept in its first row.
    position = jnp.arange(batch.source.size)
    day = lax.cummax(jnp.where(batch.new_stretch.ravel(), position, 0))
    by_row = jnp.einsum("btr,btrp->brp", posterior, slopes)
    scores = jax.ops.segment_sum(by_row.reshape(len(day), -1), day, len(day)).reshape(by_row.shape)
    has_events = jnp.zeros(len(day), int).at[day].max(batch.rows.event.ravel())
    meat, days = batch.by_user(
        (jnp.einsum("brp,brq->bpq", scores, scores), has_events.reshape(len(scores), -1).sum(1))
    )
    return Curvature(-(hessian + hessian.swapaxes(1, 2)) / 2, meat, days), expected


@partial(jax.jit, static_argnums=1)
def _covariance(inputs: Inputs, penalty: float) -> Array:
    batch, layout = inputs.batch, inputs.layout
    config = Config(batch.model, penalty=penalty)
    prior = config.weak_prior
    free = snapped(layout, inputs.free, batch.by_user(batch.rows.event.sum(1)))
    curved, expected = curvature(inputs, free)
    flags = find_flags(config, prior, free, batch.bounds, curved.information)
    joint, _ = default_covariance(config, prior, curved, flags)
    flags = with_unresolved(config, flags, free, batch.resolution)

    stats = Sums.unpacked(batch.model, _sums(inputs, free, expected)).stats
    table = information_from_stats(batch.model, free, stats)[:, layout.joint :]
    table_variance = 1 / (table + prior.table_precision)
    return reported.covariance(layout, free, flags, joint, table_variance, layout.link_slopes(free))


def covariance(
    params: Params, batch: Batch, shifts: Shifts | None = None, *, penalty: float = 1.0
) -> Array:
    """Return each user's sandwich H⁻¹ J H⁻¹, as `Fit.covariance()` gives it and in its order.

    `params` should be at that user's maximum. An estimate that a fit would flag gets NaN.
    """
    check_number("penalty", penalty, zero=True)
    return call(_covariance, params, batch, shifts, float(penalty))
