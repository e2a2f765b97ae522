"""Fitting rivals to many histories: Newton's method, with derivatives from JAX."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxclem.arrays import AnyArray
from jaxclem.data.histories import Histories, ranges
from jaxclem.engine.compiled import in_chunks, kernel
from jaxclem.model import priors
from jaxclem.prediction.hawkes import (
    TIME_SCALES,
    Rival,
    baseline_basis,
    features,
    intensities,
    quadrature,
    wait_integrals,
    weekdays,
)

_BLOCK = 64
_TILE = 128
_HISTORIES = 128
_ITERATIONS = 200
_TOLERANCE = 1e-7
_WEEK_ROUNDS = 4


class Points(NamedTuple):
    """Blocks of rows. With x a row's intensity, the objective is Σ a log x + b x + c x²."""

    features: AnyArray
    coefficients: AnyArray  # (…, row, a b c)


def _objective(weights: Array, points: Points) -> Array:
    x = points.features @ weights
    a, b, c = points.coefficients.T
    return jnp.sum(a * jnp.log(jnp.where(a > 0, x, 1.0)) + b * x + c * x * x)


@kernel()
def _derivatives(weights: Array, points: Points) -> tuple[Array, ...]:
    return *jax.vmap(jax.value_and_grad(_objective))(weights, points), jax.vmap(
        jax.hessian(_objective)
    )(weights, points)


def _points(rival: Rival, history: Histories, week: np.ndarray | None) -> list[Points]:
    """For each kind."""
    groups = rival.sources(history)
    return [
        p
        for kinds, sources in groups
        for p in _group_points(rival, sources, week, [history.kind == k for k in kinds])
    ]


def _group_points(
    rival: Rival, history: Histories, week: np.ndarray | None, targets: list[np.ndarray]
) -> list[Points]:
    at_events = features(rival, history, week=week)
    if rival.least_squares:
        time, weight = quadrature(rival, history)
        at_nodes = features(rival, history, time)
        # A square root of the Gram matrix stands for all the nodes.
        values, vectors = np.linalg.eigh(at_nodes.T @ (at_nodes * weight[:, None]))
        common = (vectors * np.sqrt(np.maximum(values, 0))).T
        terms = [(0.0, 2.0, 0.0), (0.0, 0.0, -1.0)]
    else:
        common = wait_integrals(rival, history, week).sum(0)[None]
        terms = [(1.0, 0.0, 0.0), (0.0, -1.0, 0.0)]
    points = []
    for target in targets:
        at_targets = at_events[target]
        rows = np.column_stack(
            [
                np.vstack([at_targets, common]),
                np.repeat(terms, [len(at_targets), len(common)], axis=0),
            ]
        )
        rows = np.pad(rows, ((0, -len(rows) % _BLOCK), (0, 0))).reshape(-1, _BLOCK, rows.shape[1])
        points.append(Points(rows[..., :-3], rows[..., -3:]))
    return points


def _evaluator(
    rival: Rival, histories: Histories, weeks: np.ndarray | Sequence[None]
) -> Callable[[np.ndarray, np.ndarray], list[np.ndarray]]:
    """From histories' positions and weights to values, gradients and Hessians by kind."""
    parts = [
        part
        for index in range(len(histories))
        for part in _points(rival, histories.take(index), weeks[index])
    ]
    counts = np.array([len(part.features) for part in parts])
    points = Points(*map(np.concatenate, zip(*parts, strict=True)))
    firsts = np.cumsum(counts) - counts

    def evaluate(which: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        chosen = (rival.kinds * which[:, None] + np.arange(rival.kinds)).ravel()
        at = ranges(firsts[chosen], counts[chosen])
        repeated = np.repeat(weights.reshape(len(chosen), -1), counts[chosen], axis=0)
        by_block = in_chunks(
            _derivatives, _TILE, repeated, Points(*(field[at] for field in points))
        )
        sums = [
            np.add.reduceat(part, np.cumsum(counts[chosen]) - counts[chosen]) for part in by_block
        ]
        return [part.reshape(len(which), rival.kinds, *part.shape[1:]) for part in sums]

    return evaluate


def _prior(rival: Rival, histories: Histories) -> tuple[np.ndarray, np.ndarray]:
    """Centres (history, kind, feature) and one precision matrix. The kinds share a daily shape."""
    knots = rival.baseline.knots
    kernels = 2 * rival.kernels
    prior = rival.prior
    smooth = priors.daily_kernel(knots, rival.prior.shape_hours)
    shared, separate = np.zeros((2, knots + kernels, knots + kernels))
    shared[:knots, :knots] = prior.shared_shape**2 * smooth + prior.roughness**2 * np.eye(knots)
    separate[:knots, :knots] = prior.own_shape**2 * smooth + prior.level**2 + 0.01 * np.eye(knots)
    # A person who excites one kernel strongly tends to excite its neighbours too.
    separate[knots:, knots:] = prior.spread**2 * np.eye(kernels) + prior.source_spread**2 * np.kron(
        np.eye(2), np.ones((rival.kernels, rival.kernels))
    )
    counts = np.column_stack(
        [histories.total(histories.kind == kind) for kind in range(rival.kinds)]
    )
    level = np.log((counts + 0.5) / histories.days[:, None] / 3)[..., None] * np.ones(knots)
    scales = np.log(rival.time_scales[: rival.kernels])
    typical = np.apply_along_axis(
        lambda row: np.interp(scales, np.log(TIME_SCALES), row),
        -1,
        np.log(np.reshape(prior.branching, (2, 2, -1))),
    )
    if rival.kinds > 2:  # each is like an original, and they share what others excite
        typical = np.tile(typical[1] - [[np.log(rival.kinds - 1)], [0]], (rival.kinds, 1, 1))
    centre = np.concatenate(
        [level, np.broadcast_to(typical.reshape(rival.kinds, kernels), (*counts.shape, kernels))],
        axis=-1,
    )
    return centre, np.linalg.inv(
        np.kron(np.ones((rival.kinds,) * 2), shared) + np.kron(np.eye(rival.kinds), separate)
    )


def _maximum_likelihood(
    rival: Rival,
    histories: Histories,
    weeks: np.ndarray | Sequence[None],
    start: np.ndarray | None = None,
) -> np.ndarray:
    evaluate = _evaluator(rival, histories, weeks)
    centre, precision = _prior(rival, histories)
    count, kinds, size = centre.shape
    centre = centre.reshape(count, -1)
    precision = rival.penalty * precision
    free = centre.copy() if start is None else np.log(start).reshape(count, -1)
    step = np.zeros_like(centre)
    best = np.full(count, -np.inf)
    active = np.arange(count)
    for _ in range(_ITERATIONS):
        trial = free[active] + step[active]
        weights = np.exp(trial).reshape(-1, kinds, size)
        pull = (centre[active] - trial) @ precision
        value, gradient, hessian = evaluate(active, weights)
        value = value.sum(1) + 0.5 * (pull * (trial - centre[active])).sum(1)
        rose = value >= best[active]
        slope = (gradient * weights).reshape(len(active), -1)
        # In log weights; dropping the convex part of the curvature keeps each step uphill.
        information = precision + np.maximum(-slope, 0.0)[:, :, None] * np.eye(kinds * size)
        for kind in range(kinds):
            at = slice(kind * size, (kind + 1) * size)
            information[:, at, at] -= (
                hessian[:, kind] * weights[:, kind, :, None] * weights[:, kind, None, :]
            )
        newton = np.linalg.solve(information, (slope + pull)[..., None])[..., 0]
        free[active[rose]], best[active[rose]] = trial[rose], value[rose]
        damped = newton / np.maximum(np.abs(newton).max(1, keepdims=True) / 2, 1.0)
        step[active] = np.where(rose[:, None], damped, step[active] / 4)
        active = active[
            np.where(rose, ((slope + pull) * newton).sum(1), np.abs(step[active]).max(1))
            > _TOLERANCE
        ]
        if not active.size:
            break
    return np.exp(free).reshape(count, kinds, size)


def _least_squares(rival: Rival, histories: Histories) -> np.ndarray:
    """The loss is quadratic, so one Newton step from zero solves it."""
    zeros = np.zeros((len(histories), rival.kinds, rival.baseline.knots + 2 * rival.kernels))
    _, gradient, hessian = _evaluator(rival, histories, [None] * len(histories))(
        np.arange(len(histories)), zeros
    )
    return (np.linalg.pinv(-hessian, rcond=1e-10, hermitian=True) @ gradient[..., None])[..., 0]


def _next_week(
    rival: Rival, weights: np.ndarray, history: Histories, week: np.ndarray
) -> np.ndarray:
    """An EM step for the weekdays' factors, under the prior that the episode model has."""
    baseline = rival.split(weights)[0]
    time, width = quadrature(rival, history)
    at_events = (baseline[history.kind].T * baseline_basis(rival, history, history.time, week)).sum(
        0
    )
    share = at_events / intensities(rival, weights, history, week)
    counts = np.bincount(weekdays(history, history.time), share, 7)
    mass = baseline.sum(0) @ baseline_basis(rival, history, time, None) * width
    exposure = np.bincount(weekdays(history, time), mass, 7)
    logs = np.log(week)
    # The overall level is free here too, or the steps would be short.
    from_monday = np.eye(7)[1:] - np.eye(7)[0]
    precision = rival.penalty * from_monday.T @ priors.week(*priors.WEEK) @ from_monday
    for _ in range(8):
        expected = exposure * np.exp(logs)
        step = np.linalg.solve(
            np.diag(expected + 1e-9) + precision, counts - expected - precision @ logs
        )
        logs += np.clip(step, -1, 1)
    return np.exp(logs - logs[0])


def _fit(rival: Rival, histories: Histories) -> tuple[np.ndarray, np.ndarray]:
    weeks = np.ones((len(histories), 7))
    if rival.least_squares:
        return _least_squares(rival, histories), weeks
    weights = _maximum_likelihood(rival, histories, weeks)
    for _ in range(_WEEK_ROUNDS * rival.weekday):
        weeks = np.stack(
            [
                _next_week(rival, weights[at], histories.take(at), weeks[at])
                for at in range(len(weeks))
            ]
        )
        weights = _maximum_likelihood(rival, histories, weeks, weights)
    return weights, weeks


def fit_rival(
    rival: Rival, histories: Histories, one_kind: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Weights as (history, kind, feature), and the weekdays' factors, for untied histories."""
    at_once = max(4 * _HISTORIES // rival.kinds**2, 1)
    batches = np.array_split(np.arange(len(histories)), -(-len(histories) // at_once))
    weights, weeks = map(
        np.concatenate, zip(*(_fit(rival, histories.take(b)) for b in batches), strict=True)
    )
    weights[:, 0] *= not one_kind
    return weights, weeks
