"""Updating a normal population from quadratic approximations to its users' log likelihoods.

With those the problem is a linear mixed model. The centre, and the covariates' effects on it, come
from generalised least squares. The covariance comes from the multiplicative update of Zhou, Hu,
Zhou and Lange (2019), which keeps it positive definite.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxclem.estimation.population import EFFECT_SPREAD, PRIOR_USERS, PopulationFit
from jaxclem.estimation.sandwich import floored
from jaxclem.model.layout import Layout, Prior

_LONGEST_STEP = 1.0  # of the centre, since the approximations hold only nearby
_MOST_GROWTH = 2.0  # of a spread, for the same reason
_SMALL_SPREAD = 0.25  # where users are all alike, one would shrink for ever more rounds
_LARGEST_SPREAD = 10.0  # timers would widen those of the daily rhythm without end
_LEAST_EIGENVALUE = 1e-3  # of the correlations
_FIXED_PRECISION = 1e10  # of a centre that is not estimated
_AT_ONCE = 4_000_000  # entries of users' matrices


class Quadratics(NamedTuple):
    """Each user's log likelihood near their mode, as its gradient and minus its Hessian."""

    free: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    table_information: np.ndarray


def updated(
    population: PopulationFit,
    users: Quadratics,
    design: np.ndarray,
    owner: np.ndarray,
    layout: Layout,
    centre_prior: Prior,
    steps: int,
) -> PopulationFit:
    """Rows with the same `owner` are periods of one user."""
    count, columns = design.shape
    joint = layout.joint
    origin = population.coefficients
    table_centre = _table_centre(population, users, centre_prior)
    largest = np.minimum(_MOST_GROWTH * population.spread, layout.max_between_sd)
    prior_precision = np.kron(np.diag(np.arange(columns) > 0), np.eye(joint) / EFFECT_SPREAD**2)
    prior_precision[:joint, :joint] = centre_prior.precision
    prior_precision += np.diag(np.tile(layout.unpooled, columns) * _FIXED_PRECISION)

    for _ in range(steps):
        information, scores = _marginal_information(population, users, design)
        total = information[0, :, 0]
        precision = information.reshape(prior_precision.shape) + prior_precision
        sampling_covariance = np.linalg.inv(precision + 1e-3 * np.eye(len(precision)))
        to_prior = -population.coefficients[:, :joint]
        to_prior[0] += centre_prior.centre[:joint]
        gradient = (design.T @ scores).ravel() + prior_precision @ to_prior.ravel()
        newton = (sampling_covariance @ gradient).reshape(columns, -1)

        coefficients = population.coefficients.copy()
        step = coefficients[:, :joint] + newton - origin[:, :joint]
        coefficients[:, :joint] = origin[:, :joint] + step / max(abs(step).max() / _LONGEST_STEP, 1)
        coefficients[0, joint:] = table_centre

        scores -= design @ (coefficients - population.coefficients)[:, :joint] @ total / count
        covariance, spread_error = _new_covariance(population, layout, total, scores, largest)
        population = population._replace(
            coefficients=coefficients,
            covariance=covariance,
            sampling_covariance=sampling_covariance,
            spread_error=spread_error,
        )

    # One user's periods are alike, and a limit may hide how much users differ.
    if owner.max() + 1 < count or np.isfinite(layout.max_between_sd).any():
        robust = _clustered(population.sampling_covariance, design, scores, owner)
        population = population._replace(sampling_covariance=robust)
    return population


def _marginal_information(
    population: PopulationFit, users: Quadratics, design: np.ndarray
) -> tuple[
    Float[np.ndarray, "column position column position"], Float[np.ndarray, "user position"]
]:
    """Σ x xᵀ ⊗ W over users, for their marginal precisions W = (H⁻¹ + Σ)⁻¹; and their scores."""
    count, columns = design.shape
    joint = len(population.covariance)
    information = np.zeros((columns**2, joint**2))
    scores = np.empty((count, joint))
    chunk = max(_AT_ONCE // joint**2, 1)
    for start in range(0, count, chunk):
        at = slice(start, start + chunk)
        hessian = users.information[at]
        deviation = users.free[at] - design[at] @ population.coefficients
        gradient = users.gradient[at, :joint, None] + hessian @ deviation[:, :joint, None]
        system = np.eye(joint) + hessian @ population.covariance
        solution = np.linalg.solve(system, np.dstack([hessian, gradient]))
        scores[at] = solution[..., -1]
        pairs = (design[at, :, None] * design[at, None]).reshape(len(hessian), -1)
        information += pairs.T @ solution[..., :-1].reshape(len(hessian), -1)
    return information.reshape(columns, columns, joint, joint).swapaxes(1, 2), scores


def _new_covariance(
    population: PopulationFit,
    layout: Layout,
    total: np.ndarray,
    scores: np.ndarray,
    largest: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance, and the errors of its log spreads. `total` sums the marginal precisions."""
    count, joint = scores.shape
    old = population.covariance
    inverse = np.linalg.inv(old)
    usual = np.diag(layout.between_sd[:joint] ** 2)
    residual_share = max(1 - len(population.coefficients) / count, 0.0)
    weight = total * residual_share + (PRIOR_USERS + joint) * inverse
    target = old @ scores.T @ scores @ old + PRIOR_USERS * usual + joint * np.diag(old.diagonal())
    covariance = constrained(layout, _solve_riccati(weight, target), largest)
    per_user = np.linalg.inv((total + PRIOR_USERS * inverse) / (count + PRIOR_USERS)).diagonal()
    return covariance, per_user / covariance.diagonal() / np.sqrt(2 * (count + PRIOR_USERS))


def _solve_riccati(weight: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The positive definite X for which X `weight` X = `target`."""
    root = np.linalg.cholesky((weight + weight.T) / 2)
    values, vectors = np.linalg.eigh(root.T @ target @ root)
    half = np.linalg.solve(root.T, vectors * np.maximum(values, 1e-24) ** 0.25)
    return half @ half.T


def constrained(layout: Layout, covariance: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """No spread above `largest`, and the model's own prior for what is not pooled."""
    entries = layout.entries[: layout.joint]
    spread = np.sqrt(covariance.diagonal())
    # Scaling a spread down also narrows the others' conditional spreads, round after round.
    lacking = _LEAST_EIGENVALUE - np.linalg.eigvalsh(covariance / np.outer(spread, spread))[0]
    covariance = covariance + max(lacking, 0.0) * np.diag(spread**2)
    scale = np.minimum(np.minimum(largest, _LARGEST_SPREAD) / spread, 1.0) * ~layout.unpooled
    unpooled = np.array([0.0 if p.pooled else p.spread**2 for p in entries])
    covariance = covariance * np.outer(scale, scale) + np.diag(unpooled)
    # A tied parameter's slight spread must not carry correlations, through which it would move.
    varies = ~np.array([p.tied for p in entries])
    return covariance * (np.outer(varies, varies) | np.eye(len(varies), dtype=bool))


def _table_centre(population: PopulationFit, users: Quadratics, prior: Prior) -> np.ndarray:
    """A Newton step for each entry of a large table of kinds, which are taken as independent."""
    table = slice(len(population.covariance), None)
    information = users.table_information
    centre = population.coefficients[0, table]
    shrinkage = 1 / (1 + information * population.table_variance)
    at_centre = users.gradient[:, table] + information * (users.free[:, table] - centre)
    gradient = (shrinkage * at_centre).sum(0) + prior.table_precision * (
        prior.centre[table] - centre
    )
    step = gradient / ((shrinkage * information).sum(0) + prior.table_precision)
    return centre + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)


def _clustered(
    bread: np.ndarray, design: np.ndarray, scores: np.ndarray, owner: np.ndarray
) -> np.ndarray:
    """The sandwich of the coefficients, from each user's summed scores."""
    users = owner.max() + 1
    columns = design.shape[1]
    if users <= 2 * columns:
        return bread
    summed = np.zeros((users, len(bread)))
    np.add.at(summed, owner, (design[:, :, None] * scores[:, None]).reshape(len(owner), -1))
    return floored(bread @ summed.T @ summed @ bread * users / (users - columns), bread)


def predicted_modes(prior: Prior, users: Quadratics) -> np.ndarray:
    """Each user's mode under a new prior, by one limited Newton step."""
    joint = len(prior.precision)
    free = users.free.copy()
    gradient = (users.gradient + prior.gradient(free))[:, :joint, None]
    step = np.linalg.solve(users.information + prior.precision, gradient)[..., 0]
    free[:, :joint] += step / np.maximum(np.abs(step).max(1, keepdims=True) / _LONGEST_STEP, 1)
    return free


def largest_change(old: PopulationFit, new: PopulationFit) -> float:
    """Of a coefficient or a spread, in its standard errors.

    A huge cohort need not converge more finely than a small share of the spread among its users.
    """
    errors = np.sqrt(new.sampling_covariance.diagonal()).reshape(len(new.coefficients), -1)
    least = 0.1 * np.maximum(new.spread, _SMALL_SPREAD)
    steps = np.abs(new.coefficients - old.coefficients)[:, : errors.shape[1]]
    # An error that has grown without bound must not excuse any step.
    coefficients = steps / np.clip(errors, least, 1.0 + least)
    spreads = abs(np.log(new.spread / old.spread)) / np.maximum(
        new.spread_error, least / new.spread
    )
    return float(max(coefficients.max(), spreads.max()))
