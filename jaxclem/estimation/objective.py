"""One pass over the data: the penalised log likelihood, its gradient, and the EM step."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxclem.arrays import AnyArray, cleared, namespace
from jaxclem.engine.compiled import kernel
from jaxclem.engine.lanes import Tile, on_cpu
from jaxclem.engine.tiles import EXACT_SPILL, Jobs, run_tiles
from jaxclem.estimation import estep
from jaxclem.estimation.mstep import Sums, block_sums, m_step
from jaxclem.model.blocks import Blocks
from jaxclem.model.layout import Prior
from jaxclem.model.spec import Model
from jaxclem.model.statistics import is_ordered, stats_shape, unpack_stats


class Iterate(NamedTuple):
    """Parameters, and what a pass says about them. Each field has a row for each job."""

    free: AnyArray
    objective: AnyArray  # minus infinity where the parameters are unusable
    log_likelihood: AnyArray
    gradient: AnyArray
    em_step: AnyArray
    stats: AnyArray
    exact: AnyArray  # the cap on age was high enough
    ordered: AnyArray  # offspring gaps are shorter than waits

    @staticmethod
    def unevaluated(model: Model, free: np.ndarray) -> "Iterate":
        count = len(free)
        return Iterate(
            free=free,
            objective=np.full(count, -np.inf),
            log_likelihood=np.full(count, -np.inf),
            gradient=np.zeros_like(free),
            em_step=np.zeros_like(free),
            stats=np.zeros((count, *stats_shape(model))),
            exact=np.zeros(count, bool),
            ordered=np.zeros(count, bool),
        )


@dataclass(frozen=True)
class Objective:
    """The penalised log likelihood of a batch of histories."""

    model: Model
    blocks: Blocks
    prior: Prior

    def evaluate(
        self, jobs: Jobs, bounds: np.ndarray, spill: AnyArray | float = EXACT_SPILL
    ) -> Iterate:
        """An E-step and an M-step for each job. `spill` is the error that the cap may leave."""
        with np.errstate(invalid="ignore", over="ignore"):
            by_block = run_tiles(self.tile_sums, self.blocks, jobs, spill)
            packed = by_block.totals()
        prior = self.prior.of(jobs.history)
        return iterate_from(self.model, prior, jobs.free, packed, bounds, by_block.exact)

    def scores(self, jobs: Jobs, spill: float) -> np.ndarray:
        """The gradient of the log likelihood alone."""
        with np.errstate(invalid="ignore", over="ignore"):
            packed = run_tiles(self.tile_sums, self.blocks, jobs, spill).totals()
        return np.asarray(_usable_sums(self.model, packed)[0].gradient)

    def tile_sums(self, cap: int, tile: Tile) -> tuple[Array, Array]:
        return (_tile_sums if on_cpu() else _in_one_launch)(self.model, cap, tile)


def _tile_sums(model: Model, cap: int, tile: Tile) -> tuple[Array, Array]:
    _, expected = estep.e_step(model, cap, tile)
    return expected.error, block_sums(model, tile, expected.gradients, expected.increments)


# A CPU shares the three kernels among caps and models. Elsewhere the launches cost more.
_in_one_launch = kernel(static=2)(_tile_sums)


def iterate_from(
    model: Model, prior: Prior, free: AnyArray, packed: AnyArray, bounds: AnyArray, exact: AnyArray
) -> Iterate:
    """From the jobs' packed `Sums` at `free`."""
    xp = namespace(free)
    sums, usable = _usable_sums(model, packed)
    with np.errstate(invalid="ignore", over="ignore"):
        objective = sums.log_likelihood + prior.log_density(free)
    usable &= xp.isfinite(objective)
    sums = sums._replace(gradient=sums.gradient + cleared(~usable, prior.gradient(free)))
    step, gradient = m_step(model, free, sums, prior, bounds)
    return Iterate(
        free=free,
        objective=xp.where(usable, objective, -np.inf),
        log_likelihood=packed[:, 0],
        gradient=gradient,
        em_step=step,
        stats=sums.stats,
        exact=exact,
        ordered=usable & is_ordered(model, unpack_stats(sums.stats)),
    )


def _usable_sums(model: Model, packed: AnyArray) -> tuple[Sums, AnyArray]:
    """The sums, and which jobs have finite ones. The others get zeros."""
    with np.errstate(invalid="ignore", over="ignore"):
        usable = namespace(packed).isfinite(packed.sum(1))
    return Sums.unpacked(model, cleared(~usable, packed)), usable
