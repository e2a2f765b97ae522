"""One pass over the data: the objective, its gradient, and the EM step from each job's point."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclem.engine.lanes import Tile
from jaxclem.engine.tiles import CAP_TOLERANCE, Jobs, run_tiles
from jaxclem.estimation import estep, mstep
from jaxclem.estimation.order import is_ordered
from jaxclem.model.blocks import Blocks
from jaxclem.model.layout import Prior
from jaxclem.model.spec import Model
from jaxclem.model.weights import as_tally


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

    def take(self, which: Any) -> "Point":
        return Point(*(field[which] for field in self))

    def put(self, which: Any, other: "Point") -> None:
        for field, values in zip(self, other, strict=True):
            field[which] = values


@dataclass(frozen=True)
class Objective:
    """The penalised log likelihood of a batch of histories."""

    model: Model
    blocks: Blocks
    prior: Prior

    def _tile(self, cap: int, tile: Tile) -> tuple[Any, mstep.Statistics]:
        _, expected, sweep = estep.tile_posterior(self.model, cap, tile)
        return sweep.error, mstep.statistics(self.model, tile, expected, sweep.increments)

    def at(self, jobs: Jobs, bounds: np.ndarray, tolerance: Any = CAP_TOLERANCE) -> Point:
        prior = self.prior.of(jobs.history)
        with np.errstate(invalid="ignore", over="ignore"):
            blocks = run_tiles(self._tile, self.blocks, jobs, tolerance)
            found = blocks.totals()
            log_likelihood = found.log_likelihood
            objective = log_likelihood + prior.log_density(jobs.free)
            gradient = found.gradient + prior.pull(jobs.free)
            found = found._replace(log_likelihood=None, gradient=gradient)
            sums = (leaf.reshape(len(leaf), -1).sum(1) for leaf in jax.tree.leaves(found))
            usable = np.isfinite(objective + sum(sums))
        for leaf in jax.tree.leaves(found):
            leaf[~usable] = 0.0
        step, gradient = mstep.m_step(self.model, jobs.free, found, prior, bounds)
        objective[~usable] = -np.inf
        ordered = usable & is_ordered(self.model, as_tally(found.tally))
        return Point(
            jobs.free, objective, log_likelihood, gradient, step, found.tally, blocks.exact, ordered
        )
