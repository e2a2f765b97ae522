"""The loop that climbs the objective for many jobs at once.

A trial is kept only if the objective does not fall. Finished jobs leave the tiles at once, and so
do starts that can no longer catch up with a rival on the same history.
"""

from typing import NamedTuple

import numpy as np

from jaxclem.engine.tiles import CAP_TOLERANCE, Jobs
from jaxclem.estimation.directions import METHODS, dot
from jaxclem.estimation.objective import Objective, Point
from jaxclem.model.weights import as_tally

_LONGEST_STEP = 2.0  # in any free coordinate, unless EM itself goes further
_SHRINK = 0.3
_RETRIES = 2  # shorter steps along a direction, before falling back
_LAST_TRY = 16
# A start is given up if, after its passes of grace, it trails the leader by more than the margin
# and so many times its promise; or has all but stopped; or is about to join the leader.
_GRACE, _MARGIN, _HOPE, _STUCK, _SAME_HILL = 1, 1.0, 8.0, 1e-3, 0.6
# While a step promises this much, the cap on age need not be exact: most such points are left.
_FAR, _ROUGH = 0.3, 1e-4
_RARE = 0.1  # expected occurrences, in the whole history, of what a parameter governs
_SWAPPED_PASSES = 3  # in a row, after which a start is not expected to turn back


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


def leaders(point: Point, rivals: int) -> np.ndarray:
    """Jobs come in runs of `rivals` on one problem; the best of each run, unswapped if any is."""
    value, ordered = (a.reshape(-1, rivals) for a in (point.objective, point.ordered))
    value = np.where(ordered | ~ordered.any(1, keepdims=True), value, -np.inf)
    return np.arange(len(value)) * rivals + value.argmax(1)


class Ascent:
    def __init__(
        self, objective: Objective, jobs: Jobs, bounds: np.ndarray, method: str, tolerance: float
    ) -> None:
        count, size = jobs.free.shape
        self.objective, self.jobs, self.tolerance = objective, jobs, tolerance
        self.bounds = np.broadcast_to(bounds, (count, 2, size))
        self.rule = METHODS[method](count, size)
        self.active, self.converged = np.zeros((2, count), bool)
        self.step, self.stretch = np.zeros((count, size)), np.ones(count)
        self.failures, self.passes = np.zeros(count, int), np.ones(count, int)
        self.promise = np.full(count, np.inf)  # a guess at the gain still to come
        self.dropped_for, self.swapped_passes = np.full(count, -1), np.zeros(count, int)
        jobs.free = np.clip(jobs.free, self.bounds[:, 0], self.bounds[:, 1])
        self.point = objective.at(jobs, self.bounds, _ROUGH)
        self.log = [(np.arange(count), self.point.objective.copy())]
        usable = np.flatnonzero(np.isfinite(self.point.objective))
        self._aim(usable, np.full(len(usable), np.inf))

    def _leaving_boundary(self, point: Point) -> np.ndarray:
        """How far each coordinate is from a boundary that it is leaving, or else zero.

        Next to a boundary the gradient vanishes, even if the maximum is elsewhere.
        """
        layout = self.objective.model.layout
        away = point.free - layout.nearest_boundary(point.free)
        leaving = layout.mirrored & (point.em_step * away > 1e-3 * away**2) & (np.abs(away) > 1e-7)
        return np.where(leaving, away, 0.0)

    def _aim(self, jobs: np.ndarray, gained: np.ndarray) -> None:
        """Test for convergence at a new point, and choose the next step from it."""
        if not jobs.size:
            return
        point = self.point.take(jobs)
        step = self.rule.direction(jobs, point)
        lost = ~(dot(step, point.gradient) > 0)
        self.rule.forget(jobs[lost])
        step[lost] = self.rule.fallback(point)[lost]
        expected = np.maximum(dot(step, point.gradient), dot(point.em_step, point.gradient))
        self.promise[jobs] = np.maximum(expected, gained)
        away = self._leaving_boundary(point)
        settled = (expected < self._noise(point)) & ~away.any(1)
        self.converged[jobs], self.active[jobs] = settled, ~settled
        step *= self.stretch[jobs, None]
        # EM can take a hundred steps to creep off a boundary, so the distance is at least doubled.
        rare = away**2 * as_tally(point.tally).events[:, None] < _RARE
        step = np.where(rare & (expected[:, None] < _FAR) & (step * away < away**2), away, step)
        longest = np.maximum(np.abs(point.em_step).max(1), _LONGEST_STEP)
        self.step[jobs] = step * (longest / np.maximum(np.abs(step).max(1), longest))[:, None]

    def _noise(self, point: Point) -> np.ndarray:
        return np.maximum(self.tolerance, 1e-14 * np.abs(point.objective))

    def _accept(self, jobs: np.ndarray, new: Point) -> None:
        old = self.point.take(jobs)
        concave = dot(new.free - old.free, old.gradient - new.gradient) > 1e-30
        self.rule.learn(jobs[concave], old.take(concave), new.take(concave))
        # Where the surface curves upwards, ever longer steps get out of the trough.
        self.stretch[jobs] = np.where(concave, 1.0, np.minimum(2.5 * self.stretch[jobs], 1e6))
        self.point.put(jobs, new)
        self.failures[jobs] = 0
        self.log.append((jobs, new.objective))
        self._aim(jobs, new.objective - old.objective)

    def _reject(self, jobs: np.ndarray) -> None:
        self.failures[jobs] += 1
        self.step[jobs] *= _SHRINK
        self.stretch[jobs] = 1.0
        reset = jobs[self.failures[jobs] == _RETRIES + 1]
        self.rule.forget(reset)
        self.step[reset] = self.rule.fallback(self.point.take(reset))
        # If even a step that must climb does not, rounding hides what little is left.
        point = self.point.take(jobs)
        slight = dot(point.em_step, point.gradient) < 100 * self._noise(point)
        self.converged[jobs] = slight & (self.failures[jobs] > _RETRIES + 1)
        self.active[jobs] = ~self.converged[jobs] & (self.failures[jobs] < _LAST_TRY)

    def iterate(self) -> None:
        jobs = np.flatnonzero(self.active)
        trial, bounds = self.jobs.take(jobs), self.bounds[jobs]
        trial.free = np.clip(self.point.free[jobs] + self.step[jobs], bounds[:, 0], bounds[:, 1])
        far = dot(self.step[jobs], self.point.gradient[jobs]) > _FAR
        new = self.objective.at(trial, bounds, np.where(far, _ROUGH, CAP_TOLERANCE))
        rose = new.objective >= self.point.objective[jobs]
        self.jobs.cap[jobs[rose]] = trial.cap[rose]
        self.passes[jobs] += 1
        self._accept(jobs[rose], new.take(rose))
        self._reject(jobs[~rose])

    def drop_swapped(self) -> None:
        """Starts that were given up for one that has since swapped get their turn again."""
        self.swapped_passes = np.where(self.point.ordered, 0, self.swapped_passes + 1)
        self.active &= self.swapped_passes < _SWAPPED_PASSES
        revived = (self.dropped_for >= 0) & ~self.point.ordered[self.dropped_for]
        self.active[revived], self.dropped_for[revived] = True, -1

    def drop_laggards(self, rivals: int) -> None:
        leader = np.repeat(leaders(self.point, rivals), rivals)
        jobs = np.flatnonzero(self.active & (leader != np.arange(len(leader))))
        jobs = jobs[self.point.ordered[jobs]]
        behind = self.point.objective[leader[jobs]] - self.point.objective[jobs]
        hopeless = (behind > _HOPE * self.promise[jobs] + _MARGIN) | (self.promise[jobs] < _STUCK)
        apart = np.abs(np.abs(self.point.free[jobs]) - np.abs(self.point.free[leader[jobs]]))
        jobs = jobs[(hopeless & (self.passes[jobs] > _GRACE)) | (apart.max(1) < _SAME_HILL)]
        self.active[jobs], self.dropped_for[jobs] = False, leader[jobs]

    def summit(self, rivals: int) -> Summit:
        chosen = leaders(self.point, rivals)
        swapped = np.where(self.point.ordered, -np.inf, self.point.objective)
        jobs, values = (np.concatenate(column) for column in zip(*self.log, strict=True))
        order = np.argsort(jobs, kind="stable")
        edges = np.searchsorted(jobs[order], [chosen, chosen + 1]).T
        traces = [values[order[first:last]] for first, last in edges]
        point, cap = self.point.take(chosen), self.jobs.cap[chosen]
        best_swapped = swapped.reshape(-1, rivals).max(1)
        return Summit(point, cap, self.converged[chosen], traces, self.active[chosen], best_swapped)


def climb(
    objective: Objective,
    starts: np.ndarray,
    bounds: np.ndarray,
    *,
    history: np.ndarray | None = None,
    method: str = "clem",
    tolerance: float = 1e-8,
    max_iterations: int = 500,
    thorough: bool = False,
) -> Summit:
    """The best summit for each row of `starts`, which is (problem, start, parameter).

    `bounds` is (problem, 2, parameter). If `thorough`, every start runs to its end.
    """
    problems, rivals, size = starts.shape
    history = np.arange(problems) if history is None else history
    jobs = Jobs.of(objective.model, starts.reshape(-1, size), np.repeat(history, rivals))
    ascent = Ascent(objective, jobs, np.repeat(bounds, rivals, axis=0), method, tolerance)
    for _ in range(max_iterations):
        if not ascent.active.any():
            break
        ascent.iterate()
        if rivals > 1 and not thorough:
            ascent.drop_swapped()
            ascent.drop_laggards(rivals)
    return ascent.summit(rivals)
