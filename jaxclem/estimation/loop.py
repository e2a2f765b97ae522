"""The EM loop, for many histories and several starts of each at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxclem.arrays import put_rows, take_rows
from jaxclem.engine.lanes import on_cpu
from jaxclem.engine.tiles import Jobs
from jaxclem.estimation.config import Config
from jaxclem.estimation.device_loop import iterate_on_device
from jaxclem.estimation.objective import Iterate, Objective
from jaxclem.estimation.steps import State, advance, best_starts, initial_state, prune


class Optimum(NamedTuple):
    """The best that each history's starts reached."""

    iterate: Iterate
    bounds: Float[np.ndarray, "history 2 position"]  # within which it was found
    cap: np.ndarray  # on age, that was high enough there
    converged: np.ndarray
    unfinished: np.ndarray  # a start was still active at the last iteration
    best_swapped: np.ndarray  # the highest objective at which gaps were longer than waits
    trace: np.ndarray  # of objects: each history's array of accepted objectives

    @property
    def free(self) -> Float[np.ndarray, "history position"]:
        return np.asarray(self.iterate.free)


def iterate_on_host(
    objective: Objective,
    config: Config,
    jobs: Jobs,
    bounds: np.ndarray,
    state: State,
    n_starts: int,
) -> tuple[State, list[tuple[np.ndarray, np.ndarray]]]:
    """The final state; and for each pass, the jobs whose trial was accepted and their objectives.

    Only the active jobs are packed into tiles, so a finished one costs nothing.
    """
    accepted_values = []
    for _ in range(config.max_iterations + 1):
        active = np.flatnonzero(state.active)
        if not active.size:
            break
        current = take_rows(state, active)
        trial = Jobs(jobs.history[active], np.asarray(current.trial), jobs.cap[active])
        tried = objective.evaluate(trial, bounds[active], current.spill)  # the E- and M-steps
        current = advance(
            config.model, config.method, config.tolerance, current, tried, bounds[active]
        )
        put_rows(state, active, current)
        if n_starts > 1 and config.starts is None:
            state = prune(state, n_starts)

        accepted = current.failures == 0
        jobs.cap[active[accepted]] = trial.cap[accepted]
        accepted_values.append((active[accepted], np.asarray(current.best.objective[accepted])))
    return state, accepted_values


def maximise(
    objective: Objective,
    config: Config,
    starts: Float[np.ndarray, "problem start position"],
    bounds: Float[np.ndarray, "problem 2 position"],
    history: Int[np.ndarray, "problem"] | None = None,
    dropped_for: Int[np.ndarray, "problem start"] | None = None,
) -> Optimum:
    """The best optimum of each problem, which by default is the history of the same position.

    A start that is already `dropped_for` another, rather than -1, runs only if that one swaps.
    """
    problems, n_starts, size = starts.shape
    history = np.arange(problems) if history is None else history
    dropped_for = np.full((problems, n_starts), -1) if dropped_for is None else dropped_for
    job_bounds = np.repeat(bounds, n_starts, axis=0)
    free = np.clip(starts.reshape(-1, size), job_bounds[:, 0], job_bounds[:, 1])
    jobs = Jobs.of(config.model, free, np.repeat(history, n_starts))

    state = initial_state(config.model, config.method, free, dropped_for.ravel())
    iterate = iterate_on_host if on_cpu() else iterate_on_device
    state, accepted_values = iterate(objective, config, jobs, job_bounds, state, n_starts)

    winners = np.asarray(best_starts(state.best, n_starts))
    swapped = np.where(state.best.ordered, -np.inf, state.best.objective)
    return Optimum(
        iterate=take_rows(state.best, winners),
        bounds=bounds.copy(),
        cap=jobs.cap[winners],
        converged=np.asarray(state.converged)[winners],
        unfinished=np.asarray(state.active.reshape(-1, n_starts).any(1)),
        best_swapped=swapped.reshape(-1, n_starts).max(1),
        trace=_traces(accepted_values, winners),
    )


def _traces(accepted_values: list[tuple[np.ndarray, np.ndarray]], jobs: np.ndarray) -> np.ndarray:
    job, value = map(np.concatenate, zip(*accepted_values, strict=True))
    order = np.argsort(job, kind="stable")
    edges = np.searchsorted(job[order], [jobs, jobs + 1]).T
    return np.fromiter((value[order[first:last]] for first, last in edges), object, len(jobs))
