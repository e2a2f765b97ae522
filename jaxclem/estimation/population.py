"""A normal population, fitted to quadratic summaries of its users' likelihoods.

With those summaries the problem is a linear mixed model. The centre, and the covariates' effects
on it, come from generalised least squares. The covariance comes from the multiplicative update of
Zhou, Hu, Zhou and Lange (2019), which keeps it positive definite.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxclem.estimation.config import Options
from jaxclem.estimation.covariates import Column
from jaxclem.model.layout import Layout, Prior

# The covariance has a prior worth this many users, whose spreads are the parameters' `among`, and
# as many more as there are parameters, with the fitted spreads and no correlations.
PRIOR_USERS = 2.0
EFFECT_SPREAD = 5.0  # of an effect, for a standard deviation of its covariate
_LONGEST_MOVE = 1.0  # of the centre, since the summaries hold only nearby
_MOST_GROWTH = 2.0  # of a spread, for the same reason
_SLIGHT = 0.25  # a spread; where users are all alike, it would shrink for ever more rounds
_WIDEST = 10.0  # a spread; timers would widen those of the daily rhythm without end
_LEAST_FREE = 1e-3  # the smallest eigenvalue of the correlations
_HELD = 1e10  # the precision of a centre that is not estimated
_AT_ONCE = 4_000_000  # entries of users' matrices


class Summaries(NamedTuple):
    """Each user's log likelihood near their mode, as its gradient and minus its Hessian."""

    free: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    table_information: np.ndarray


class Normal(NamedTuple):
    coefficients: np.ndarray  # (1 + column, position): the centre, then the effects
    covariance: np.ndarray  # among users, of the joint positions
    table_variance: np.ndarray
    error: np.ndarray  # the covariance of the joint coefficients, flattened
    spread_error: np.ndarray  # of the log of each standard deviation

    @staticmethod
    def around(layout: Layout, centre: np.ndarray, columns: int) -> "Normal":
        coefficients, joint = np.zeros((columns, layout.size)), layout.joint
        coefficients[0], among = centre, np.array([p.among**2 for p in layout.entries])
        error = np.zeros((columns * joint, columns * joint))
        return Normal(coefficients, np.diag(among[:joint]), among[joint:], error, np.ones(joint))

    @property
    def spread(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal())

    def prior(self, design: np.ndarray) -> Prior:
        joint, columns = len(self.covariance), len(self.coefficients)
        # The columns are centred and scaled, so this is the doubt about a typical user's centre.
        doubt = np.einsum("cpcq->pq", self.error.reshape(columns, joint, columns, joint))
        precision = np.linalg.inv(self.covariance)
        return Prior(design @ self.coefficients, precision, 1 / self.table_variance, doubt)


class Pool(NamedTuple):
    """A fitted population."""

    normal: Normal
    columns: list[Column]
    members: int
    rounds: int
    converged: bool
    memoryless: bool = False  # it was fitted on that path


def centre_prior(options: Options) -> Prior:
    """The priors for social media are in seconds, so the centre gets the scale-free ones."""
    layout = options.model.layout
    weak = replace(options.model, priors=False).layout.prior(options.penalty)
    centre = np.where([p.pooled for p in layout.entries], weak.centre, layout.centre)
    return weak._replace(centre=np.where(np.isnan(options.held), centre, options.held))


def _marginal(
    normal: Normal, found: Summaries, design: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For runs of users: what each knows about their centre, as an information and a score."""
    joint = len(normal.covariance)
    for start in range(0, len(design), step := max(_AT_ONCE // joint**2, 1)):
        at = slice(start, start + step)
        own, away = found.information[at], found.free[at] - design[at] @ normal.coefficients
        slope = found.gradient[at, :joint, None] + own @ away[:, :joint, None]
        solved = np.linalg.solve(np.eye(joint) + own @ normal.covariance, np.dstack([own, slope]))
        yield at, solved[..., :-1], solved[..., -1]


def _geometric_solution(weight: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The positive definite X for which X `weight` X = `target`."""
    root = np.linalg.cholesky((weight + weight.T) / 2)
    values, vectors = np.linalg.eigh(root.T @ target @ root)
    half = np.linalg.solve(root.T, vectors * np.maximum(values, 1e-24) ** 0.25)
    return half @ half.T


def constrained(layout: Layout, covariance: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """No spread above `widest`, and the model's own prior for what is not pooled."""
    spread = np.sqrt(covariance.diagonal())
    # Scaling a spread down also narrows what the others leave of it, round after round.
    lacking = _LEAST_FREE - np.linalg.eigvalsh(covariance / np.outer(spread, spread))[0]
    covariance = covariance + max(lacking, 0.0) * np.diag(spread**2)
    scale = np.minimum(np.minimum(widest, _WIDEST) / spread, 1.0) * ~layout.unpooled
    own = np.array([p.spread**2 if not p.pooled else 0.0 for p in layout.entries[: layout.joint]])
    covariance = covariance * np.outer(scale, scale) + np.diag(own)
    # A tied parameter's slight spread must not carry correlations, through which it would move.
    free = ~np.array([p.tied for p in layout.entries[: layout.joint]])
    return covariance * (np.outer(free, free) | np.eye(len(free), dtype=bool))


def _table_centre(normal: Normal, found: Summaries, weak: Prior) -> np.ndarray:
    table, own = slice(len(normal.covariance), None), found.table_information
    centre, shrink = normal.coefficients[0, table], 1 / (1 + own * normal.table_variance)
    slope = (shrink * (found.gradient[:, table] + own * (found.free[:, table] - centre))).sum(0)
    slope += weak.table_precision * (weak.centre[table] - centre)
    step = slope / ((shrink * own).sum(0) + weak.table_precision)
    return centre + np.clip(step, -_LONGEST_MOVE, _LONGEST_MOVE)


def improved(
    normal: Normal,
    found: Summaries,
    design: np.ndarray,
    owner: np.ndarray,
    layout: Layout,
    weak: Prior,
    steps: int,
) -> Normal:
    """`weak` is the prior on the centre. Rows with one `owner` are periods of one user."""
    (users, columns), joint, origin = design.shape, layout.joint, normal.coefficients
    usual, origin_table = (
        Normal.around(layout, origin[0], 1).covariance,
        _table_centre(normal, found, weak),
    )
    precision = np.kron(np.diag(np.arange(columns) > 0), np.eye(joint) / EFFECT_SPREAD**2)
    precision[:joint, :joint] = weak.precision
    precision += np.diag(np.tile(layout.unpooled, columns) * _HELD)
    widest = np.minimum(_MOST_GROWTH * normal.spread, layout.widest)
    for _ in range(steps):
        information, scores = np.zeros((columns**2, joint**2)), np.empty((users, joint))
        for at, weight, scores[at] in _marginal(normal, found, design):  # noqa: B020
            pairs = (design[at, :, None] * design[at, None]).reshape(len(weight), -1)
            information += pairs.T @ weight.reshape(len(weight), -1)
        blocks = information.reshape(columns, columns, joint, joint).swapaxes(1, 2)
        total = blocks[0, :, 0]
        error = np.linalg.inv(
            blocks.reshape(precision.shape) + precision + 1e-3 * np.eye(len(precision))
        )
        away = -normal.coefficients[:, :joint]
        away[0] += weak.centre[:joint]
        move = (error @ ((design.T @ scores).ravel() + precision @ away.ravel())).reshape(
            columns, -1
        )
        coefficients = normal.coefficients.copy()
        moved = coefficients[:, :joint] + move - origin[:, :joint]
        coefficients[:, :joint] = origin[:, :joint] + moved / max(
            np.abs(moved).max() / _LONGEST_MOVE, 1
        )
        coefficients[0, joint:] = origin_table

        # Scores about the new centre, and the degrees of freedom that it has used.
        scores -= design @ (coefficients - normal.coefficients)[:, :joint] @ total / users
        old, inverse = normal.covariance, np.linalg.inv(normal.covariance)
        weight = total * max(1 - columns / users, 0.0) + (PRIOR_USERS + joint) * inverse
        target = (
            old @ scores.T @ scores @ old + PRIOR_USERS * usual + joint * np.diag(old.diagonal())
        )
        covariance = constrained(layout, _geometric_solution(weight, target), widest)
        per_user = np.linalg.inv((total + PRIOR_USERS * inverse) / (users + PRIOR_USERS)).diagonal()
        spread_error = per_user / covariance.diagonal() / np.sqrt(2 * (users + PRIOR_USERS))
        normal = Normal(coefficients, covariance, normal.table_variance, error, spread_error)
    # One user's periods are alike, and a limit may hide how much users differ.
    if owner.max() + 1 < users or np.isfinite(layout.widest).any():
        return normal._replace(error=_sandwich(normal.error, design, scores, owner))
    return normal


def _sandwich(
    error: np.ndarray, design: np.ndarray, scores: np.ndarray, owner: np.ndarray
) -> np.ndarray:
    """From each user's summed scores. No variance is below the model's."""
    users = owner.max() + 1
    if users <= 2 * design.shape[1]:
        return error
    summed = np.zeros((users, len(error)))
    np.add.at(summed, owner, (design[:, :, None] * scores[:, None]).reshape(len(owner), -1))
    robust = error @ summed.T @ summed @ error * users / (users - design.shape[1])
    both = robust + error
    scale = np.sqrt(np.maximum(robust.diagonal(), error.diagonal()) / both.diagonal())
    return both * np.outer(scale, scale)


def predicted_modes(prior: Prior, found: Summaries) -> np.ndarray:
    """Where the summaries put each user's mode under a new prior."""
    joint, free = len(prior.precision), found.free.copy()
    slope = (found.gradient + prior.pull(free))[:, :joint, None]
    step = np.linalg.solve(found.information + prior.precision, slope)[..., 0]
    free[:, :joint] += step / np.maximum(np.abs(step).max(1, keepdims=True) / _LONGEST_MOVE, 1)
    return free


def distance(old: Normal, new: Normal) -> float:
    """The largest change in a coefficient or a spread, in its standard errors.

    A huge cohort need not settle more finely than a small share of the spread among its users.
    """
    errors = np.sqrt(new.error.diagonal()).reshape(len(new.coefficients), -1)
    moves = np.abs(new.coefficients - old.coefficients)[:, : errors.shape[1]]
    least = 0.1 * np.maximum(new.spread, _SLIGHT)
    spreads = np.abs(np.log(new.spread / old.spread)) / np.maximum(
        new.spread_error, least / new.spread
    )
    # An error that has grown without bound must not excuse any move.
    return float(max((moves / np.clip(errors, least, 1.0 + least)).max(), spreads.max()))
