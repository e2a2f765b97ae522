"""Running the compiled loop: first for a population, then for each user given it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy.special import expit

from jaxclem.data.histories import Histories, user_weights
from jaxclem.engine.compiled import to_device
from jaxclem.engine.threads import check_wanted
from jaxclem.estimation.config import Config
from jaxclem.estimation.covariates import Column
from jaxclem.estimation.memoryless import em
from jaxclem.estimation.memoryless.chunks import Chunks, pack
from jaxclem.estimation.population import PopulationFit
from jaxclem.model.part import SufficientStats
from jaxclem.model.statistics import ratio_estimates

_MOST_PASSES = 200
_TOLERANCE = 1e-4  # of a user's objective, which leaves a seventieth of a standard error


class Problem(NamedTuple):
    """Histories that all have events."""

    histories: Histories
    config: Config
    starts: np.ndarray  # each event's probability of being one, by the rule alone
    model_decides: bool  # those that are not certain
    design: np.ndarray

    @staticmethod
    def of(
        histories: Histories, config: Config, design: np.ndarray, model_decides: bool
    ) -> "Problem":
        assert histories.probability is not None
        return Problem(histories, config, histories.probability, model_decides, design)

    def packed(self) -> Chunks:
        return pack(self.histories, self.config.model, self.starts)


class Modes(NamedTuple):
    """Each user's posterior mode."""

    chunks: Chunks
    free: np.ndarray
    converged: np.ndarray
    traces: np.ndarray  # (pass, history) of the objective; NaN once a history has converged
    log_odds: np.ndarray  # by event, of a start, by the model alone
    rescaled: np.ndarray  # (chunk, row)

    def start_probabilities(self, problem: Problem) -> np.ndarray:
        """The model's, wherever it decides and the rule is not certain."""
        if not problem.model_decides:
            return problem.starts
        certain = (problem.starts == 0) | (problem.starts == 1)
        return np.where(certain, problem.starts, expit(self.log_odds))


def fit_population(problem: Problem, columns: Sequence[Column]) -> tuple[PopulationFit, Modes]:
    """Return the population, without standard errors, and its members' modes."""
    histories, config, *_ = problem
    layout = config.model.layout
    joint = layout.joint
    bounds = config.bounds(histories.resolution.min(keepdims=True))[0]
    first = PopulationFit.around(layout, np.clip(_first_centre(problem), *bounds), columns)
    variances = np.where(_varies(config)[:joint], first.spread**2, em.TIED_VARIANCE)
    first = first._replace(covariance=np.diag(variances))

    chunks = problem.packed()
    centres = problem.design @ first.coefficients
    users, settings, state = loop_inputs(
        problem, chunks, first, centres, user_weights(histories.counts)
    )
    tolerance = 0.02 + 2e-3 * (len(histories) + layout.size)
    settings = settings._replace(
        most_passes=np.int64(_MOST_PASSES), tolerance=np.float64(tolerance)
    )
    state = em.run_passes(config.model, chunks.arrays, users, settings, state)

    covariance = np.zeros((layout.size, layout.size))
    for at, blocks in zip(em.blocks_of(layout), state.covariances, strict=True):
        covariance[at[:, :, None], at[:, None]] = blocks
    population = first._replace(
        coefficients=np.array(state.coefficients),
        covariance=covariance[:joint, :joint].copy(),
        # Users share a large table, so its uncertainty for each is that of the cohort's estimate.
        table_variance=1 / np.array(state.precision)[joint:],
        members=len(histories),
        rounds=int(state.passes),
        converged=bool(state.converged),
        memoryless=True,
    )
    free = chunks.of_histories(state.users.free)
    traces = chunks.of_histories(state.users.objective)[None]
    converged = np.ones(len(histories), bool)
    return population, _modes(problem, chunks, population, state, free, converged, traces)


def fit_users(
    problem: Problem, population: PopulationFit, initial: np.ndarray | None = None
) -> Modes:
    """Each user stops on their own, so their result does not depend on the others in the batch."""
    config = problem.config
    chunks = problem.packed()
    count = len(problem.histories)
    centres = problem.design @ population.coefficients
    initial = centres if initial is None else np.where(np.isnan(initial), centres, initial)
    users, settings, state = loop_inputs(problem, chunks, population, initial, np.ones(count))
    arrays, users, state = to_device((chunks.arrays, users, state))

    free = np.array(state.users.free)
    by_slot = free.reshape(-1, free.shape[-1])  # a view
    active = np.ones(count, bool)
    traces = []
    for passes in range(config.max_iterations + 1):
        check_wanted()
        visited = np.unique(chunks.slots[active] // chunks.width)
        settings = settings._replace(
            chunks=np.resize(visited, len(free)), n_chunks=np.int64(len(visited))
        )
        state = state._replace(users=state.users._replace(free=free.copy()))
        stepped = em.run_passes(config.model, arrays, users, settings, state).users
        state = state._replace(users=stepped)  # and the population stays as it was
        traces.append(np.where(active, chunks.of_histories(stepped.objective), np.nan))
        active &= chunks.of_histories(stepped.gain) > max(config.tolerance, _TOLERANCE)
        if not active.any() or passes == config.max_iterations:
            break
        by_slot[chunks.slots[active]] = chunks.of_histories(stepped.free)[active]
    return _modes(
        problem, chunks, population, state, by_slot[chunks.slots], ~active, np.array(traces)
    )


def _modes(
    problem: Problem,
    chunks: Chunks,
    population: PopulationFit,
    state: em.State,
    joint: np.ndarray,
    converged: np.ndarray,
    traces: np.ndarray,
) -> Modes:
    """`joint` is completed by the positions that all users share."""
    free = problem.design @ population.coefficients
    varies = np.flatnonzero(_varies(problem.config))
    free[:, varies] = joint[:, varies]
    return Modes(
        chunks=chunks,
        free=np.clip(free, *problem.config.bounds(np.zeros(1))[0]),
        converged=converged,
        traces=traces,
        log_odds=chunks.of_events(state.users.log_odds),
        rescaled=np.asarray(state.users.rescaled),
    )


def _varies(config: Config) -> Bool[np.ndarray, "position"]:
    layout = config.model.layout
    tied = np.array([p.tied for p in layout.entries]) | (np.arange(layout.size) >= layout.joint)
    return ~tied & config.estimated


def _first_centre(problem: Problem) -> np.ndarray:
    """The M-step for the whole cohort as one user."""
    starts = problem.starts
    histories = problem.histories
    model = problem.config.model
    layout = model.layout
    kinds = model.axis.size
    switch = histories.kind != histories.previous_kind
    parents, repeats, switches = (
        np.bincount(histories.kind, weight, kinds)[None] + 0.5
        for weight in (starts, (1 - starts) * ~switch, (1 - starts) * switch)
    )
    gaps = np.where(histories.is_first, histories.days[histories.owner] / 1000, histories.gaps)
    log_gaps = np.log(gaps + np.maximum(histories.shortest_gap, 1e-16)[histories.owner])
    mean = np.average(log_gaps, weights=1 - starts + 1e-9)
    variance = np.average((log_gaps - mean) ** 2, weights=1 - starts + 1e-9)
    stats = SufficientStats(parents, repeats, switches, (repeats + switches) * np.exp(mean))
    ratios = ratio_estimates(model, stats)

    centre = layout.centre.copy()
    for p in layout.parameters:
        if p.name in ratios or p.tied:  # the tied ones are the sigmas of the gaps
            value = np.divide(*ratios[p.name]) if p.name in ratios else np.sqrt(variance + 0.1)
            centre[layout.slices[p.name]] = p.link.free(np.ravel(value))
    if model.axis.many:
        pairs = (histories.previous_kind.astype(int) * kinds + histories.kind)[~histories.is_first]
        table = np.bincount(pairs, minlength=kinds * kinds).reshape(kinds, kinds)
        table = np.log(table[~np.eye(kinds, dtype=bool)] + 0.5).reshape(kinds, -1)
        centre[layout.slices["switch"]] = (table - table.mean(1, keepdims=True)).ravel()
    hours = np.bincount((histories.wall() % 1 * 24).astype(int) % 24, starts, 24)
    days = histories.observed_days.sum(keepdims=True)
    centre[layout.hazard] = model.parts.waits.start(hours[None], days)[0]
    return centre


def loop_inputs(
    problem: Problem,
    chunks: Chunks,
    population: PopulationFit,
    free: np.ndarray,
    influence: np.ndarray,
) -> tuple[em.Users, em.Settings, em.State]:
    """For a single pass over all the chunks."""
    config = problem.config
    layout = config.model.layout
    ticks, tick_of_history = np.unique(problem.histories.resolution, return_inverse=True)
    bounds = config.bounds(ticks)
    member = np.zeros((len(chunks.arrays.history), chunks.width))
    member.ravel()[chunks.slots] = 1
    users = em.Users(
        design=chunks.by_slot(problem.design),
        bounds=bounds[..., : layout.joint][chunks.by_slot(tick_of_history)],
        member=member,
        influence=member * chunks.by_slot(influence),
    )
    settings = em.Settings(
        chunks=np.arange(len(member)),
        n_chunks=np.int64(chunks.used),
        model_decides=np.bool_(problem.model_decides),
        most_passes=np.int64(1),
        tolerance=np.float64(0),
        centre_prior=config.centre_prior,
        bounds=bounds[0],
        varies=_varies(config),
    )
    correlated, single = em.blocks_of(layout)
    variances = np.append(population.covariance.diagonal(), population.table_variance)
    rows = np.zeros(chunks.arrays.history.shape)
    state = em.State(
        users=em.ByUser(
            chunks.by_slot(free[:, : layout.joint]), 0 * member, 0 * member, rows, rows
        ),
        coefficients=population.coefficients,
        covariances=[
            population.covariance[np.ix_(correlated[0], correlated[0])][None],
            np.where(settings.varies, variances, em.TIED_VARIANCE)[single][..., None],
        ],
        precision=np.zeros(layout.size),
        objective=np.float64(np.inf),
        passes=np.int64(0),
        converged=np.bool_(False),
    )
    return users, settings, state
