"""Running the compiled loop: first for a population, then for each user given it."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxclem.data.histories import Histories
from jaxclem.engine.compiled import to_device
from jaxclem.engine.threads import check_wanted
from jaxclem.estimation.config import Options
from jaxclem.estimation.memoryless import em
from jaxclem.estimation.memoryless.chunks import Chunks, pack
from jaxclem.estimation.population import Normal, centre_prior
from jaxclem.model.parameters import Role
from jaxclem.model.part import Tally

_MOST_PASSES = 200
_TOLERANCE = 1e-4  # of a user's objective, which leaves a seventieth of a standard error


class Problem(NamedTuple):
    """Histories that all have events."""

    histories: Histories
    options: Options
    starts: np.ndarray  # each event's probability, before the model is heard
    model_decides: bool  # those that are not certain
    design: np.ndarray

    def packed(self) -> Chunks:
        return pack(self.histories, self.options.model, self.starts)


class Modes(NamedTuple):
    """Each user's posterior mode."""

    chunks: Chunks
    free: np.ndarray
    converged: np.ndarray
    traces: np.ndarray  # (pass, history) of the objective; NaN once a history has converged
    log_odds: np.ndarray  # by event, of a start, by the model alone
    rescaled: np.ndarray  # (chunk, row)


class Learnt(NamedTuple):
    normal: Normal  # without errors
    passes: int
    converged: bool
    members: Modes


def _first_centre(problem: Problem, starts: np.ndarray) -> np.ndarray:
    """From the whole cohort's counts, were `starts` the posterior."""
    histories, model = problem.histories, problem.options.model
    layout, size = model.layout, model.axis.size
    switch = histories.kind != histories.previous_kind
    parents, repeats, switches = (
        np.bincount(histories.kind, weight, size)[None] + 0.5
        for weight in (starts, (1 - starts) * ~switch, (1 - starts) * switch)
    )
    shortest = np.maximum(histories.shortest_gap, 1e-16)[histories.owner]
    logs = np.log(
        np.where(histories.is_first, histories.days[histories.owner] / 1000, histories.gaps)
        + shortest
    )
    mean = np.average(logs, weights=1 - starts + 1e-9)
    variance = np.average((logs - mean) ** 2, weights=1 - starts + 1e-9)
    tally = Tally(parents, repeats, switches, (repeats + switches) * np.exp(mean))
    values = {k: np.divide(*pair) for part in model.parts for k, pair in part.ratios(tally).items()}
    centre = layout.centre.copy()
    for p in layout.parameters:
        if p.name in values or p.tied:
            value = values[p.name] if p.name in values else np.sqrt(variance + 0.1)
            centre[layout.slices[p.name]] = p.link.free(np.ravel(value))
    if model.axis.many:
        pairs = histories.previous_kind.astype(int) * size + histories.kind
        table = np.bincount(pairs[~histories.is_first], minlength=size * size).reshape(size, size)
        table = np.log(table[~np.eye(size, dtype=bool)] + 0.5).reshape(size, -1)
        centre[layout.slices["switch"]] = (table - table.mean(1, keepdims=True)).ravel()
    hours = np.bincount((histories.wall() % 1 * 24).astype(int) % 24, starts, 24)
    days = histories.watched_days.sum(keepdims=True)
    centre[layout.having(Role.HAZARD)] = model.parts.waits.start(hours[None], days)[0]
    return centre


def _varies(options: Options) -> np.ndarray:
    layout = options.model.layout
    tied = np.array([p.tied for p in layout.entries]) | (np.arange(layout.size) >= layout.joint)
    return ~tied & np.isnan(options.held)


def _inputs(
    problem: Problem, chunks: Chunks, normal: Normal, free: np.ndarray, influence: np.ndarray
) -> tuple[em.Users, em.Settings, em.State]:
    options, layout = problem.options, problem.options.model.layout
    ticks, which = np.unique(problem.histories.resolution, return_inverse=True)
    bounds = options.bounds(ticks)
    member = np.zeros((len(chunks.arrays.history), chunks.width))
    member.ravel()[chunks.slots] = 1
    users = em.Users(
        design=chunks.by_slot(problem.design),
        bounds=bounds[..., : layout.joint][chunks.by_slot(which)],
        member=member,
        influence=member * chunks.by_slot(influence),
    )
    settings = em.Settings(
        chunks=np.arange(len(member)),
        count=np.int64(chunks.used),
        model_decides=np.bool_(problem.model_decides),
        most_passes=np.int64(1),
        tolerance=np.float64(0),
        weak=centre_prior(options),
        bounds=bounds[0],
        varies=_varies(options),
    )
    correlated, single = em.blocks_of(layout)
    variances = np.append(normal.covariance.diagonal(), normal.table_variance)
    rows = np.zeros(chunks.arrays.history.shape)
    state = em.State(
        users=em.ByUser(
            chunks.by_slot(free[:, : layout.joint]), 0 * member, 0 * member, rows, rows
        ),
        coefficients=normal.coefficients,
        covariances=[
            normal.covariance[np.ix_(correlated[0], correlated[0])][None],
            np.where(settings.varies, variances, em.TIED_VARIANCE)[single][..., None],
        ],
        precision=np.zeros(layout.size),
        objective=np.float64(np.inf),
        passes=np.int64(0),
        settled=np.bool_(False),
    )
    return users, settings, state


def _whole(problem: Problem, joint: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """With the positions that all users share."""
    free = problem.design @ coefficients
    varies = np.flatnonzero(_varies(problem.options))
    free[:, varies] = joint[:, varies]
    bounds = problem.options.bounds(np.zeros(1))[0]
    return np.clip(free, *bounds)


def fit_population(
    problem: Problem,
    influence: np.ndarray,
    starts: np.ndarray,
    most_passes: int = _MOST_PASSES,
) -> Learnt:
    """`starts` are probabilities that give the first estimates. `influence` is by history."""
    options, layout, chunks = problem.options, problem.options.model.layout, problem.packed()
    centre = _first_centre(problem, starts)
    centre = np.clip(centre, *options.bounds(problem.histories.resolution.min(keepdims=True))[0])
    normal = Normal.around(layout, centre, problem.design.shape[1])
    variances = np.where(_varies(options)[: layout.joint], normal.spread**2, em.TIED_VARIANCE)
    normal = normal._replace(covariance=np.diag(variances))
    users, settings, state = _inputs(
        problem, chunks, normal, problem.design @ normal.coefficients, influence
    )
    tolerance = 0.02 + 2e-3 * (len(problem.histories) + layout.size)
    settings = settings._replace(most_passes=np.int64(most_passes), tolerance=np.float64(tolerance))
    state = em.climb(options.model, chunks.arrays, users, settings, state)

    covariance = np.zeros((layout.size, layout.size))
    for at, blocks in zip(em.blocks_of(layout), state.covariances, strict=True):
        covariance[at[:, :, None], at[:, None]] = blocks
    normal = normal._replace(
        coefficients=np.array(state.coefficients),
        covariance=covariance[: layout.joint, : layout.joint].copy(),
        # Users share a large table, so all that they lack of it is what the cohort lacks.
        table_variance=1 / np.array(state.precision)[layout.joint :],
    )
    members = Modes(
        chunks,
        _whole(problem, chunks.of_histories(state.users.free), normal.coefficients),
        np.ones(len(problem.histories), bool),
        chunks.of_histories(state.users.objective)[None],
        chunks.of_events(state.users.log_odds),
        np.asarray(state.users.rescaled),
    )
    return Learnt(normal, int(state.passes), bool(state.settled), members)


def fit_users(problem: Problem, normal: Normal, starts: np.ndarray | None = None) -> Modes:
    """Each user stops on their own, so their result does not depend on the others in the batch."""
    options, chunks, count = problem.options, problem.packed(), len(problem.histories)
    centres = problem.design @ normal.coefficients
    free = centres if starts is None else np.where(np.isnan(starts), centres, starts)
    users, settings, state = _inputs(problem, chunks, normal, free, np.ones(count))
    arrays, users, state = to_device((chunks.arrays, users, state))
    joint = np.array(state.users.free)
    flat = joint.reshape(-1, joint.shape[-1])
    moving, traces = np.ones(count, bool), []
    tolerance = max(options.tolerance, _TOLERANCE)
    for passes in range(options.max_iterations + 1):
        check_wanted()
        visited = np.unique(chunks.slots[moving] // chunks.width)
        settings = settings._replace(
            chunks=np.resize(visited, len(joint)), count=np.int64(len(visited))
        )
        state = state._replace(users=state.users._replace(free=joint.copy()))
        found = em.climb(options.model, arrays, users, settings, state).users
        state = state._replace(users=found)
        traces.append(np.where(moving, chunks.of_histories(found.objective), np.nan))
        moving &= chunks.of_histories(found.gain) > tolerance
        if not moving.any() or passes == options.max_iterations:
            break
        flat[chunks.slots[moving]] = chunks.of_histories(found.free)[moving]
    return Modes(
        chunks,
        _whole(problem, flat[chunks.slots], normal.coefficients),
        ~moving,
        np.array(traces),
        chunks.of_events(state.users.log_odds),
        np.asarray(state.users.rescaled),
    )


def posterior(before: np.ndarray, modes: Modes) -> np.ndarray:
    """The model's probability of a start, wherever it was not certain `before`."""
    return np.where((before == 0) | (before == 1), before, expit(modes.log_odds))
