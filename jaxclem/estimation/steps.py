"""What follows each pass: a backtracking line search, the test of convergence, and pruning.

Nothing here branches on the data, so the same code runs under NumPy and, compiled, on a device.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxclem.arrays import AnyArray, choose, cleared, dot, namespace
from jaxclem.engine.tiles import EXACT_SPILL
from jaxclem.estimation.directions import METHODS
from jaxclem.estimation.objective import Iterate
from jaxclem.model.layout import Layout
from jaxclem.model.spec import Model
from jaxclem.model.statistics import unpack_stats

_LONGEST_STEP = 2.0  # in any free coordinate, unless EM itself goes further
_DECREASE_FACTOR = 0.3
_INCREASE_FACTOR = 2.5
_BACKTRACKS = 2  # along one direction, before falling back on the safe one
_MOST_FAILURES = 16
_LARGE_GAIN = 0.3  # in log likelihood
# While a step is predicted to gain that much, the cap need not be exact: most such points are left.
ROUGH_SPILL = 1e-4
_RARE = 0.1  # expected occurrences, in the whole history, of what a parameter governs

# A start is dropped if it trails the best by a margin and so many times its predicted gain;
_PRUNING_MARGIN, _GAIN_FACTOR = 0.5, 4.0
_STALLED_GAIN = 1e-2  # or if it trails and has all but stopped;
_SAME_OPTIMUM = 0.6  # or if it comes this near to the best in every free coordinate.
_SWAPPED_PASSES = 4  # in a row, after which a start is not expected to become ordered again


class State(NamedTuple):
    """Of the EM loop. Each field has a row for each job; a history's starts are neighbours."""

    best: Iterate
    trial: Float[AnyArray, "job position"]  # the parameters of the next pass
    step: Float[AnyArray, "job position"]  # from the best to those
    spill: Float[AnyArray, "job"]  # the error that the cap may leave in that pass
    step_size: Float[AnyArray, "job"]
    predicted_gain: Float[AnyArray, "job"]
    memory: PyTree  # of the method that gives the direction
    concave_steps: Int[AnyArray, "job"]
    failures: Int[AnyArray, "job"]  # refused trials in a row
    passes: Int[AnyArray, "job"]
    active: Bool[AnyArray, "job"]
    converged: Bool[AnyArray, "job"]
    dropped_for: Int[AnyArray, "job"]  # the better start, counted within its history; or -1
    swapped_passes: Int[AnyArray, "job"]


def initial_state(model: Model, method: str, starts: np.ndarray, dropped_for: np.ndarray) -> State:
    count, size = starts.shape
    return State(
        best=Iterate.unevaluated(model, starts.copy()),
        trial=starts,
        step=np.zeros_like(starts),
        spill=np.full(count, ROUGH_SPILL),
        step_size=np.ones(count),
        predicted_gain=np.full(count, np.inf),
        memory=METHODS[method].empty_memory(count, size),
        concave_steps=np.zeros(count, int),
        failures=np.zeros(count, int),
        passes=np.zeros(count, int),
        active=dropped_for < 0,
        converged=np.zeros(count, bool),
        dropped_for=dropped_for.copy(),
        swapped_passes=np.zeros(count, int),
    )


def advance(
    model: Model,
    method: str,
    tolerance: AnyArray | float,
    old: State,
    tried: Iterate,
    bounds: AnyArray,
) -> State:
    """Accept each trial that did not lower the objective, and choose the next."""
    xp = namespace(old.step)
    first = old.passes == 0
    accepted = first | (tried.objective >= old.best.objective)
    best = choose(accepted, tried, old.best)
    failures = xp.where(accepted, 0, old.failures + 1)

    curvature = dot(best.free - old.best.free, old.best.gradient - best.gradient)
    concave = ~first & (curvature > 1e-30)
    concave_steps = old.concave_steps + concave
    # Where the objective is convex, ever longer steps get out of that region.
    longer = xp.minimum(_INCREASE_FACTOR * old.step_size, 1e6)
    step_size = xp.where(accepted & ~first & ~concave, longer, 1.0)

    directions = METHODS[method]
    step, memory = directions.direction(
        old.memory, old.best, best, accepted, concave_steps * concave
    )
    restart = xp.where(accepted, ~(dot(step, best.gradient) > 0), failures == _BACKTRACKS + 1)
    step = xp.where(accepted[:, None], step, _DECREASE_FACTOR * old.step)
    step = xp.where(restart[:, None], directions.safe_direction(best), step)

    em_gain = dot(best.em_step, best.gradient)
    gain = xp.maximum(dot(step, best.gradient), em_gain)
    leaving = _leaving_boundary(model.layout, best)
    step = choose(accepted, _limited(step * step_size[:, None], best, leaving, gain), step)

    noise = xp.maximum(tolerance, 1e-14 * xp.abs(best.objective))
    usable = best.objective > -np.inf
    # If even the EM step fails, which cannot descend, rounding hides what little gain is left.
    within_rounding = (em_gain < 100 * noise) & (failures > _BACKTRACKS + 1)
    converged = usable & xp.where(accepted, (gain < noise) & ~leaving.any(1), within_rounding)
    last_gain = xp.where(usable, best.objective, 0.0) - old.best.objective
    return old._replace(
        best=best,
        trial=xp.clip(best.free + step, bounds[:, 0], bounds[:, 1]),
        step=step,
        spill=xp.where(dot(step, best.gradient) > _LARGE_GAIN, ROUGH_SPILL, EXACT_SPILL),
        step_size=step_size,
        predicted_gain=xp.where(accepted, xp.maximum(gain, last_gain), old.predicted_gain),
        memory=cleared(restart, memory),
        concave_steps=concave_steps,
        failures=failures,
        passes=old.passes + 1,
        active=usable & ~converged & (failures < _MOST_FAILURES),
        converged=converged,
    )


def _leaving_boundary(layout: Layout, best: Iterate) -> AnyArray:
    """How far each coordinate is from a boundary that it is leaving, or else zero.

    Next to a boundary the gradient vanishes, even if the maximum is elsewhere.
    """
    distance = best.free - layout.nearest_boundary(best.free)
    outwards = best.em_step * distance > 1e-3 * distance**2
    return distance * (outwards & (distance**2 > 1e-14) & layout.mirrored)


def _limited(step: AnyArray, best: Iterate, leaving: AnyArray, gain: AnyArray) -> AnyArray:
    xp = namespace(step)
    # EM can take a hundred steps to creep off a boundary, so the distance is at least doubled.
    rare = leaving**2 * unpack_stats(best.stats).events[:, None] < _RARE
    creeps = rare & (gain[:, None] < _LARGE_GAIN) & (step * leaving < leaving**2)
    step = xp.where(creeps, leaving, step)
    longest = xp.maximum(xp.abs(best.em_step).max(1), _LONGEST_STEP)
    return step * (longest / xp.maximum(xp.abs(step).max(1), longest))[:, None]


def best_starts(iterate: Iterate, n_starts: int) -> AnyArray:
    """The job with the highest objective among each history's starts, an ordered one if any is."""
    value = iterate.objective.reshape(-1, n_starts)
    ordered = iterate.ordered.reshape(-1, n_starts)
    value = namespace(value).where(ordered | ~ordered.any(1, keepdims=True), value, -np.inf)
    return value.argmax(1) + np.arange(len(value)) * n_starts


def prune(state: State, n_starts: int) -> State:
    """Drop the starts that will not win. One resumes if it leads, or if its better one swaps.

    A start that approaches the same optimum as start 0 is dropped even if it is ahead. So further
    starts change a fit only if they find a better optimum.
    """
    best = state.best
    xp = namespace(best.free)
    job = np.arange(len(best.free))
    first = job - job % n_starts
    leader = best_starts(best, n_starts).repeat(n_starts)
    was_dropped = state.dropped_for >= 0
    resumed = was_dropped & (~best.ordered[first + state.dropped_for] | (leader == job))
    swapped_passes = xp.where(best.ordered, 0, state.swapped_passes + 1)
    active = resumed | (state.active & (swapped_passes < _SWAPPED_PASSES))
    running = active & best.ordered
    place = xp.abs(best.free)  # mirrored parameters have two signs

    def approaches(other: AnyArray) -> AnyArray:
        return abs(place - place[other]).max(1) < _SAME_OPTIMUM

    reach = _GAIN_FACTOR * xp.where(running, state.predicted_gain, 0) + _PRUNING_MARGIN
    trails = best.objective[leader] > best.objective + reach
    hopeless = trails | (state.predicted_gain < _STALLED_GAIN)
    for_leader = running & (leader != job) & xp.where(approaches(leader), job != first, hopeless)
    for_first = running & (job != first) & running[first] & approaches(first)
    dropped_for = xp.where(resumed, -1, state.dropped_for)
    dropped_for = xp.where(for_leader, leader - first, xp.where(for_first, 0, dropped_for))
    return state._replace(
        active=active & ~for_leader & ~for_first,
        dropped_for=dropped_for,
        swapped_passes=swapped_passes,
    )
