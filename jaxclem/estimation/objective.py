"""One pass over the data: the objective, its gradient, and the EM step from each job's point."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxclem.arrays import cleared, namespace
from jaxclem.engine.lanes import Tile
from jaxclem.engine.tiles import CAP_TOLERANCE, Jobs, run_tiles
from jaxclem.estimation import estep, mstep
from jaxclem.model.blocks import Blocks
from jaxclem.model.layout import Prior
from jaxclem.model.spec import Model
from jaxclem.model.statistics import as_tally, is_ordered, tally_shape


class Point(NamedTuple):
    """Each field has one entry for each job."""

    free: np.ndarray
    objective: np.ndarray  # minus infinity where the point is unusable
    log_likelihood: np.ndarray
    gradient: np.ndarray
    em_step: np.ndarray
    tally: np.ndarray
    exact: np.ndarray
    ordered: np.ndarray  # offspring gaps are the shorter

    @staticmethod
    def unknown(model: Model, free: np.ndarray) -> "Point":
        count, tally = len(free), np.zeros((len(free), *tally_shape(model)))
        lowest, level = np.full((2, count), -np.inf), np.zeros((2, *free.shape))
        return Point._make([free, *lowest, *level, tally, *np.zeros((2, count), bool)])

    def take(self, which: Any) -> "Point":
        return Point(*(field[which] for field in self))

    def put(self, which: Any, other: "Point") -> None:
        for field, values in zip(self, other, strict=True):
            field[which] = values


def _unpacked(model: Model, sums: Any) -> tuple[mstep.Statistics, Any]:
    """Also which jobs are usable. The others get zeros."""
    with np.errstate(invalid="ignore", over="ignore"):
        usable = namespace(sums).isfinite(sums.sum(1))
    return mstep.Statistics.unpacked(model, cleared(~usable, sums)), usable


def point_from(model: Model, prior: Prior, free: Any, sums: Any, bounds: Any, exact: Any) -> Point:
    """`sums` are the jobs' packed `Statistics`."""
    xp, (found, usable) = namespace(free), _unpacked(model, sums)
    with np.errstate(invalid="ignore", over="ignore"):
        objective = found.log_likelihood + prior.log_density(free)
    usable &= xp.isfinite(objective)
    pull = cleared(~usable, prior.pull(free))
    found = found._replace(gradient=found.gradient + pull)
    step, gradient = mstep.m_step(model, free, found, prior, bounds)
    objective = xp.where(usable, objective, -np.inf)
    ordered = usable & is_ordered(model, as_tally(found.tally))
    return Point(free, objective, sums[:, 0], gradient, step, found.tally, exact, ordered)


@dataclass(frozen=True)
class Objective:
    """The penalised log likelihood of a batch of histories."""

    model: Model
    blocks: Blocks
    prior: Prior

    def of_tile(self, cap: int, tile: Tile) -> tuple[Any, Any]:
        _, expected, sweep = estep.tile_posterior(self.model, cap, tile)
        return sweep.error, mstep.statistics(self.model, tile, expected, sweep.increments)

    def _sums(self, jobs: Jobs, tolerance: Any) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(invalid="ignore", over="ignore"):
            found = run_tiles(self.of_tile, self.blocks, jobs, tolerance)
            return found.totals(), found.exact

    def at(self, jobs: Jobs, bounds: np.ndarray, tolerance: Any = CAP_TOLERANCE) -> Point:
        sums, exact = self._sums(jobs, tolerance)
        return point_from(self.model, self.prior.of(jobs.history), jobs.free, sums, bounds, exact)

    def scores(self, jobs: Jobs, tolerance: float) -> np.ndarray:
        """The gradient of the log likelihood alone."""
        return _unpacked(self.model, self._sums(jobs, tolerance)[0])[0].gradient
