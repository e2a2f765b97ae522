"""The loop that takes starts to their summits.

A CPU repacks the tiles for every pass, so that a finished job costs nothing. Another device holds
the climbers too, and is asked only every few passes which jobs are left. Both take the same steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclem.arrays import choose
from jaxclem.engine import lanes as loops
from jaxclem.engine import tiles as resident
from jaxclem.engine.compiled import kernel, to_device, to_numpy
from jaxclem.engine.threads import check_wanted
from jaxclem.engine.tiles import LAST_CAP, Jobs, next_cap, padded
from jaxclem.estimation.mstep import Statistics
from jaxclem.estimation.objective import Objective, Point, point_from
from jaxclem.estimation.steps import Climbers, Race, advanced, leaders, thinned
from jaxclem.model.layout import Prior
from jaxclem.model.spec import Model

_MOST_QUEUED = 8  # passes
_IDLE = 0.3  # the share of a plan's blocks that may have finished by its end
_FEW_BLOCKS = 64  # that fit in the smallest tile, so that a new plan would save nothing


class Rules(NamedTuple):
    method: str
    rivals: int
    racing: bool


class Summit(NamedTuple):
    point: Point
    cap: np.ndarray
    converged: np.ndarray
    traces: list[np.ndarray]
    unfinished: np.ndarray  # still climbing at the iteration cap
    best_swapped: np.ndarray  # the highest objective seen with offspring gaps the longer

    def put(self, which: np.ndarray, other: "Summit", chosen: np.ndarray) -> None:
        self.point.put(which, other.point.take(chosen))
        for name in ("cap", "converged", "unfinished"):
            getattr(self, name)[which] = getattr(other, name)[chosen]
        for at, own in zip(which, chosen, strict=True):
            self.traces[at] = other.traces[own]


_Entrants = tuple[Jobs, np.ndarray, np.ndarray]  # with each job's bounds, and whom it is `behind`
_Log = list[tuple[np.ndarray, np.ndarray]]  # for each pass, the jobs that rose and their objectives
_Outcome = tuple[Climbers, np.ndarray, _Log]  # the second is each job's cap


def _on_host(
    objective: Objective, entrants: _Entrants, rules: Rules, tolerance: float, most: int
) -> _Outcome:
    model, (jobs, bounds, behind) = objective.model, entrants
    log: _Log = []
    climbers = Climbers.at(model, rules.method, jobs.free, behind < 0)
    race = Race.start(behind, rules.rivals)
    fields, structure = jax.tree.flatten(climbers)
    while len(log) <= most and (which := np.flatnonzero(climbers.active)).size:
        own = jax.tree.unflatten(structure, [field[which] for field in fields])
        limits = bounds[which]
        trial = Jobs(jobs.history[which], own.trial, jobs.cap[which])
        tried = objective.at(trial, limits, own.spill)
        own = advanced(model, rules.method, tolerance, own, tried, limits)
        for field, values in zip(fields, jax.tree.leaves(own), strict=True):
            field[which] = values
        rose = own.failures == 0
        jobs.cap[which[rose]] = trial.cap[rose]
        if rules.racing:
            climbers.active[:], race = thinned(climbers, race, rules.rivals)
        log.append((which[rose], own.point.objective[rose]))
    return climbers, jobs.cap, log


class _Held(NamedTuple):
    """What a device keeps between passes, with a row for each job."""

    climbers: Climbers
    race: Race
    cap: Any
    trial_cap: Any
    rounds: Any  # of the job's problem
    # A problem moves on when all its starts are ready, so that a cap's rerun changes no race.
    ready: Any
    sums: Any
    exact: Any


@kernel(static=2)
def device_step(
    model: Model,
    rules: Rules,
    given: tuple[Prior, Any, Any, Any],
    held: _Held,
    planned_cap: Any,
    worst: Any,
    sums: Any,
) -> tuple[_Held, Any, Any]:
    """Also each job's objective if it rose, and the cap at which it needs a pass; else zero."""
    (prior, bounds, tolerance, most), old = given, held.climbers

    def needed(held: _Held) -> Any:
        return held.trial_cap * (held.climbers.active & (held.rounds <= most) & ~held.ready)

    def anyone(mask: Any) -> Any:
        return mask.reshape(-1, rules.rivals).any(1).repeat(rules.rivals)

    seen, exact = (planned_cap >= needed(held)) & (needed(held) > 0), ~(worst > old.spill)
    short = seen & ~exact & (planned_cap < LAST_CAP)
    sums, exact = choose(seen, (sums, exact), (held.sums, held.exact))
    trial_cap = jnp.where(short, next_cap(planned_cap), held.trial_cap)
    held = held._replace(ready=held.ready | (seen & ~short), trial_cap=trial_cap)
    goes = anyone(held.ready) & ~anyone(needed(held) > 0)
    moves, race = goes & held.ready, held.race
    tried = point_from(model, prior, old.trial, sums, bounds, exact)
    new = choose(moves, advanced(model, rules.method, tolerance, old, tried, bounds), old)
    if rules.racing:
        active, race = choose(goes, thinned(new, race, rules.rivals), (new.active, race))
        new = new._replace(active=active)
    rose = moves & (new.failures == 0)
    cap = jnp.where(rose, trial_cap, held.cap)
    caps = cap, jnp.where(moves, cap, trial_cap)
    held = _Held(new, race, *caps, held.rounds + goes, held.ready & ~goes, sums, exact)
    return held, jnp.where(rose, new.point.objective, jnp.nan), needed(held)


def _on_device(
    objective: Objective, entrants: _Entrants, rules: Rules, tolerance: float, most: int
) -> _Outcome:
    jobs, bounds, behind = entrants
    model, blocks, count = objective.model, objective.blocks, len(bounds)
    # Idle copies bring the problems to a round number, which spares compiles.
    at = np.arange(padded(count // rules.rivals) * rules.rivals) % count
    history, real, queued, log = jobs.history[at], np.arange(len(at)) < count, 1, []
    climbers = Climbers.at(model, rules.method, jobs.free[at], real & (behind[at] < 0))
    race, cap = Race.start(behind[at], rules.rivals), jobs.cap[at]
    needed, no = climbers.active * cap, np.zeros(len(at), bool)
    zeros = to_device((np.zeros(len(at)), np.zeros((len(at), Statistics.width(model)))))
    held = to_device(_Held(climbers, race, cap, cap, 0 * at, no, zeros[1], no))
    given = to_device((objective.prior.of(history), bounds[at], float(tolerance), int(most)))
    while needed.any():
        check_wanted()
        planned, work = needed, blocks.lengths[history] * (needed > 0)
        loads, caps = resident.plan(blocks, history, planned), to_device(planned)
        for _ in range(queued):
            found = resident.run_plan(objective.of_tile, blocks, loads, held.climbers.trial, zeros)
            held, value, wanted = device_step(model, rules, given, held, caps, *found)
            log.append(value)
        needed = to_numpy(wanted)
        lost = work[needed != planned].sum() / max(work.sum(), _FEW_BLOCKS) / queued
        queued = int(np.clip(_IDLE / max(lost, 1e-9), 1, min(2 * queued, _MOST_QUEUED)))
    climbers = jax.tree.map(lambda a: np.array(a)[:count], held.climbers._replace(memory=None))
    rises = [(np.flatnonzero(~np.isnan(own[:count])), own) for own in to_numpy(log)]
    return climbers, np.array(held.cap)[:count], [(rose, own[rose]) for rose, own in rises]


def climb(
    objective: Objective,
    starts: np.ndarray,
    bounds: np.ndarray,
    *,
    history: np.ndarray | None = None,
    behind: np.ndarray | None = None,
    method: str = "clem",
    tolerance: float = 1e-8,
    max_iterations: int = 500,
    thorough: bool = False,
) -> Summit:
    """The best summit for each row of `starts`, which is (problem, start, parameter).

    `bounds` is (problem, 2, parameter). If `thorough`, every start runs to its end. A start that
    is `behind` another, rather than -1, runs only if that one swaps.
    """
    problems, rivals, size = starts.shape
    history = np.repeat(np.arange(problems) if history is None else history, rivals)
    bounds = np.repeat(bounds, rivals, axis=0)
    free = np.clip(starts.reshape(-1, size), bounds[:, 0], bounds[:, 1])
    jobs = Jobs.of(objective.model, free, history)
    rules = Rules(method, rivals, rivals > 1 and not thorough)
    loop = _on_host if loops.on_cpu() else _on_device
    entrants = jobs, bounds, np.full(len(free), -1) if behind is None else behind.ravel()
    climbers, cap, log = loop(objective, entrants, rules, tolerance, max_iterations)

    point, chosen = climbers.point, leaders(climbers.point, rivals)
    risers, values = (np.concatenate(column) for column in zip(*log, strict=True))
    order = np.argsort(risers, kind="stable")
    edges = np.searchsorted(risers[order], [chosen, chosen + 1]).T
    return Summit(
        point.take(chosen),
        cap[chosen],
        climbers.converged[chosen],
        [values[order[first:last]] for first, last in edges],
        climbers.active.reshape(-1, rivals).any(1),
        np.where(point.ordered, -np.inf, point.objective).reshape(-1, rivals).max(1),
    )
