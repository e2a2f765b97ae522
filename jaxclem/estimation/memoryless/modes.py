"""Passes over the data: first for a population, then for each user given it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, PyTree
from scipy.special import expit

from jaxclem.arrays import put_rows, take_rows
from jaxclem.data.histories import Histories, user_weights
from jaxclem.engine.compiled import to_device, to_numpy
from jaxclem.engine.threads import check_wanted, parallel
from jaxclem.estimation.config import Config
from jaxclem.estimation.covariates import Column
from jaxclem.estimation.memoryless import em
from jaxclem.estimation.memoryless.chunks import Chunks, pack
from jaxclem.estimation.population import PopulationFit
from jaxclem.model.part import SufficientStats
from jaxclem.model.statistics import ratio_estimates

_MOST_PASSES = 200
_SHORTEST_STRIDE = 0.25  # of the population's step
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
    passes = _Passes(problem, user_weights(histories.counts))
    chunks, count = passes.chunks, len(histories)
    free = chunks.by_slot((problem.design @ first.coefficients)[:, :joint])
    coefficients, covariances = first.coefficients, _in_blocks(first, config)
    centre_prior, tolerance = config.centre_prior, 0.02 + 2e-3 * (count + layout.size)

    last, rounds, converged, stride = -np.inf, 0, False, 1.0
    while not converged and rounds < config.most_rounds(_MOST_PASSES):
        shared = passes.shared(coefficients, covariances)
        by_user, sums, objective = passes.run(shared, free, range(len(free)))
        free = np.asarray(by_user.free)
        # This is Laplace's approximation to the log marginal likelihood.
        objective += centre_prior.log_density(coefficients[0])
        objective -= count / 2 * sum(np.linalg.slogdet(blocks)[1].sum() for blocks in covariances)
        centre, precision, gain = em.new_centre(layout, coefficients, sums, centre_prior, bounds)
        updated = [
            em.new_covariance(layout, at, old, inverse, own, shared.varies[at], count)
            for at, old, inverse, own in zip(
                em.blocks_of(layout), covariances, shared.precisions, sums, strict=True
            )
        ]
        # Where users are far from normal, whole steps can swing to and fro for ever.
        if objective < last - tolerance:
            stride = max(stride / 2, _SHORTEST_STRIDE)
        coefficients, covariances = jax.tree.map(
            lambda old, new, share=stride: (1 - share) * old + share * new,
            (coefficients, covariances),
            (centre, updated),
        )
        change = abs(objective - last) + chunks.of_histories(by_user.gain).sum()
        converged = bool(change < tolerance and gain < 1e-3 * coefficients.size)
        last, rounds = objective, rounds + 1

    covariance = np.zeros((layout.size, layout.size))
    for at, blocks in zip(em.blocks_of(layout), covariances, strict=True):
        covariance[at[:, :, None], at[:, None]] = blocks
    population = first._replace(
        coefficients=coefficients,
        covariance=covariance[:joint, :joint].copy(),
        # Users share a large table, so its uncertainty for each is that of the cohort's estimate.
        table_variance=1 / precision[joint:],
        members=count,
        rounds=rounds,
        converged=converged,
        memoryless=True,
    )
    traces = chunks.of_histories(by_user.objective)[None]
    return population, _modes(problem, chunks, population, by_user, np.ones(count, bool), traces)


def fit_users(
    problem: Problem, population: PopulationFit, initial: np.ndarray | None = None
) -> Modes:
    """Each user stops on their own, so their result does not depend on the others in the batch."""
    config = problem.config
    count = len(problem.histories)
    passes = _Passes(problem, np.ones(count))
    chunks = passes.chunks
    shared = passes.shared(population.coefficients, _in_blocks(population, config))
    centres = problem.design @ population.coefficients
    initial = centres if initial is None else np.where(np.isnan(initial), centres, initial)
    free = chunks.by_slot(initial[:, : config.model.layout.joint])
    by_slot = free.reshape(-1, free.shape[-1])  # a view

    latest = passes.run(shared, free, range(len(free)))[0]
    active = np.ones(count, bool)
    traces = []
    while True:
        traces.append(np.where(active, chunks.of_histories(latest.objective), np.nan))
        active &= chunks.of_histories(latest.gain) > max(config.tolerance, _TOLERANCE)
        if not active.any() or len(traces) > config.max_iterations:
            break
        by_slot[chunks.slots[active]] = chunks.of_histories(latest.free)[active]
        visited = np.unique(chunks.slots[active] // chunks.width)
        put_rows(latest, visited, passes.run(shared, free, visited.tolist())[0])
    return _modes(
        problem, chunks, population, latest._replace(free=free), ~active, np.array(traces)
    )


class _Passes:
    """A problem's events, which are sent to the device once."""

    def __init__(self, problem: Problem, influence: np.ndarray) -> None:
        self._problem = problem
        self.chunks = chunks = problem.packed()
        config = problem.config
        ticks, tick_of_history = np.unique(problem.histories.resolution, return_inverse=True)
        bounds = config.bounds(ticks)[..., : config.model.layout.joint]
        member = np.zeros((chunks.used, chunks.width))
        member.ravel()[chunks.slots] = 1
        design, own_tick, influence = map(
            chunks.by_slot, (problem.design, tick_of_history, influence)
        )
        users = em.Users(design, bounds[own_tick], member, member * influence)
        self._data = to_device([take_rows((chunks.arrays, users), at) for at in range(chunks.used)])

    def shared(self, coefficients: np.ndarray, covariances: list[np.ndarray]) -> em.Shared:
        precisions = list(map(np.linalg.inv, covariances))
        decides = np.bool_(self._problem.model_decides)
        return em.Shared(coefficients, precisions, _varies(self._problem.config), decides)

    def run(
        self, shared: em.Shared, free: np.ndarray, visited: Sequence[int]
    ) -> tuple[em.ByUser, list[em.Sums], float]:
        """Return the users of the visited chunks, and their totals."""

        def of_chunk(at: int) -> PyTree:
            check_wanted()
            model = self._problem.config.model
            return to_numpy(em.chunk_step(model, shared, *self._data[at], free[at]))

        by_user, *totals = jax.tree.map(
            lambda *parts: np.stack(parts), *parallel(of_chunk, visited)
        )
        return by_user, *jax.tree.map(lambda parts: parts.sum(0), totals)


def _in_blocks(population: PopulationFit, config: Config) -> list[np.ndarray]:
    """Return the covariance among users, as (block, d, d) for each of `blocks_of`."""
    [correlated], single = em.blocks_of(config.model.layout)
    variances = np.append(population.covariance.diagonal(), population.table_variance)
    return [
        population.covariance[np.ix_(correlated, correlated)][None],
        np.where(_varies(config), variances, em.TIED_VARIANCE)[single][..., None],
    ]


def _modes(
    problem: Problem,
    chunks: Chunks,
    population: PopulationFit,
    by_user: em.ByUser,
    converged: np.ndarray,
    traces: np.ndarray,
) -> Modes:
    """The users' own positions are completed by those that all share."""
    free = problem.design @ population.coefficients
    varies = np.flatnonzero(_varies(problem.config))
    free[:, varies] = chunks.of_histories(by_user.free)[:, varies]
    free = np.clip(free, *problem.config.bounds(np.zeros(1))[0])
    return Modes(chunks, free, converged, traces, chunks.of_events(by_user.log_odds))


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
