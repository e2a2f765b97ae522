"""One pass over the data: the objective, its gradient, and the EM step from each job's point."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxclem.estimation import estep, mstep
from jaxclem.estimation.compiled import in_chunks, kernel
from jaxclem.estimation.tiles import Jobs, Tile, run_tiles
from jaxclem.model.rows import Blocks
from jaxclem.model.spec import Model


class Point(NamedTuple):
    """Each field has one entry for each job."""

    free: np.ndarray
    objective: np.ndarray  # minus infinity where the point is unusable
    log_likelihood: np.ndarray
    gradient: np.ndarray
    em_step: np.ndarray
    tally: np.ndarray
    exact: np.ndarray

    def take(self, which: Any) -> "Point":
        return Point(*(field[which] for field in self))

    def put(self, which: Any, other: "Point") -> None:
        for field, values in zip(self, other, strict=True):
            field[which] = values


@kernel(0)
def _prior(model: Model, free: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(model.layout.log_prior))(free)


@dataclass(frozen=True)
class Objective:
    """The penalised log likelihood of a batch of histories."""

    model: Model
    blocks: Blocks
    penalty: float

    def _tile(self, tile: Tile) -> tuple[Any, Any, Any]:
        rows = tile.rows
        terms = estep.tile_terms(self.model, tile.free, rows)
        expected, sweep = estep.posterior(self.model, tile.cap, False, terms, estep.structure(rows))
        found = mstep.statistics(self.model, tile.free, rows, expected)
        increments = np.asarray(sweep.increments)
        weighted = increments if rows.weight is None else increments * rows.weight
        return sweep.error, found, weighted.sum(1)

    def at(self, jobs: Jobs, bounds: np.ndarray) -> Point:
        with np.errstate(invalid="ignore", over="ignore"):
            blocks = run_tiles(self._tile, self.blocks, jobs)
            found, log_likelihood = blocks.totals()
            prior, pull = in_chunks(lambda free: _prior(self.model, free), 2048, jobs.free)
            objective = log_likelihood + self.penalty * prior
            found = found._replace(gradient=found.gradient + self.penalty * pull)
            usable = np.isfinite(objective + sum(leaf.sum(1) for leaf in jax.tree.leaves(found)))
        for leaf in jax.tree.leaves(found):
            leaf[~usable] = 0.0
        step, gradient = mstep.m_step(self.model, jobs.free, found, self.penalty, bounds)
        objective[~usable] = -np.inf
        return Point(jobs.free, objective, log_likelihood, gradient, step, found.tally, blocks.exact)
