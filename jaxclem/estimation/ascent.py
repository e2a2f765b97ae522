"""The loop that climbs the objective for many jobs at once.

A trial is kept only if the objective does not fall. Finished jobs leave the tiles at once, and so
do starts that can no longer catch up with a rival on the same history.
"""

from typing import NamedTuple

import numpy as np

from jaxclem.estimation.directions import METHODS, dot
from jaxclem.estimation.flags import nearest_boundary
from jaxclem.estimation.objective import Objective, Point
from jaxclem.estimation.tiles import Jobs


_LONGEST_STEP = 2.0  # in any free coordinate, unless EM itself goes further
_SHRINK = 0.3
_RETRIES = 2  # shorter steps along a direction, before falling back
_LAST_TRY = 16


class Summit(NamedTuple):
    point: Point
    cap: np.ndarray
    converged: np.ndarray
    traces: list[np.ndarray]
    passes: np.ndarray


class Ascent:
    def __init__(
        self, objective: Objective, jobs: Jobs, bounds: np.ndarray, method: str, tolerance: float
    ) -> None:
        count, size = jobs.free.shape
        self.objective, self.jobs, self.tolerance = objective, jobs, tolerance
        self.bounds = np.broadcast_to(bounds, (count, 2, size))
        self.rule = METHODS[method](count, size)
        self.point = objective.at(Jobs(jobs.history, jobs.free.copy(), jobs.cap), self.bounds)
        self.active = np.isfinite(self.point.objective)
        self.converged = np.zeros(count, bool)
        self.step, self.stretch = np.zeros((count, size)), np.ones(count)
        self.failures, self.passes = np.zeros(count, int), np.ones(count, int)
        self.promise = np.full(count, np.inf)  # a guess at the gain still to come
        self.log = [(np.arange(count), self.point.objective.copy())]
        self._aim(np.flatnonzero(self.active), np.full(self.active.sum(), np.inf))

    def _leaving_boundary(self, point: Point) -> np.ndarray:
        """Next to a boundary the gradient vanishes, even if the maximum is elsewhere."""
        layout = self.objective.model.layout
        away = point.free - nearest_boundary(layout, point.free)
        return layout.mirrored & (point.em_step * away > 1e-3 * away**2) & (np.abs(away) > 1e-7)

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
        settled = (expected < self._noise(point)) & ~self._leaving_boundary(point).any(1)
        self.converged[jobs], self.active[jobs] = settled, ~settled
        step *= self.stretch[jobs, None]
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
        new = self.objective.at(trial, bounds)
        rose = new.objective >= self.point.objective[jobs]
        self.jobs.cap[jobs[rose]] = trial.cap[rose]
        self.passes[jobs] += 1
        self._accept(jobs[rose], new.take(rose))
        self._reject(jobs[~rose])

    def drop_laggards(self, starts: int) -> None:
        """Jobs come in runs of `starts` rivals."""
        value = self.point.objective.reshape(-1, starts)
        leader = np.repeat(np.arange(len(value)) * starts + value.argmax(1), starts)
        jobs = np.flatnonzero(self.active & (leader != np.arange(len(leader))))
        behind = self.point.objective[leader[jobs]] - self.point.objective[jobs]
        apart = np.abs(np.abs(self.point.free[jobs]) - np.abs(self.point.free[leader[jobs]]))
        hopeless = (behind > HOPE * self.promise[jobs] + MARGIN) & (self.passes[jobs] > 3)
        hopeless |= self.promise[jobs] < 1e-5
        self.active[jobs[hopeless | (apart.max(1) < NEAR)]] = False

    def summit(self, chosen: np.ndarray) -> Summit:
        jobs, values = (np.concatenate(column) for column in zip(*self.log, strict=True))
        order = np.argsort(jobs, kind="stable")
        edges = np.searchsorted(jobs[order], [chosen, chosen + 1]).T
        traces = [values[order[first:last]] for first, last in edges]
        point, cap = self.point.take(chosen), self.jobs.cap[chosen]
        return Summit(point, cap, self.converged[chosen], traces, self.passes[chosen])


HOPE, MARGIN, NEAR = 20.0, 1.0, 0.2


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

    `bounds` is (2, parameter), or has a first axis with one entry for each problem.
    """
    problems, rivals, size = starts.shape
    history = np.arange(problems) if history is None else history
    jobs = Jobs.of(objective.model, starts.reshape(-1, size), np.repeat(history, rivals))
    limits = bounds if bounds.ndim == 2 else np.repeat(bounds, rivals, axis=0)
    ascent = Ascent(objective, jobs, limits, method, tolerance)
    for _ in range(max_iterations):
        if not ascent.active.any():
            break
        ascent.iterate()
        if rivals > 1 and not thorough:
            ascent.drop_laggards(rivals)
    best = ascent.point.objective.reshape(problems, rivals).argmax(1)
    return ascent.summit(np.arange(problems) * rivals + best)
