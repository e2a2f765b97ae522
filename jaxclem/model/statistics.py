"""Expected sufficient statistics, and the constraint that is checked on them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxclem.arrays import AnyArray, namespace, put
from jaxclem.model.part import Ratios, SufficientStats
from jaxclem.model.rows import MARKER, Rows
from jaxclem.model.spec import Model


def sufficient_stats(
    model: Model, rows: Rows, parent: Array, offspring: Array
) -> Float[Array, "sum kind"]:
    """The fields of a `SufficientStats`, for one block."""
    waits = parent * (rows.previous != MARKER)
    switches = offspring * rows.switch
    log_gap = jnp.log(rows.gap.astype(jnp.float32))  # which is faster, and fine for comparing
    by_kind = [
        parent,
        offspring * ~rows.switch,
        switches,
        offspring * (rows.gap if rows.rho_shift is None else rows.gap * jnp.exp(rows.rho_shift)),
        offspring * log_gap,
    ]
    # One sum at a time, which XLA does much faster than a sum over their stack.
    is_each = model.axis.is_each(rows.kind)
    # Waits are only ever used in total, so they are all put under the first kind.
    # They serve `is_ordered`, which has nothing to choose where the whole division is given.
    first = (np.arange(model.axis.size) == 0) & (True if rows.is_open is None else rows.is_open)
    sums = jnp.stack(
        [(values * is_each).sum(-1) for values in by_kind]
        + [values.sum() * first for values in (waits, waits * rows.gap, waits * log_gap)]
    )
    if not model.axis.many:
        return sums
    leaving = switches + model.sticky * waits * (rows.kind != rows.previous)
    return jnp.vstack([sums, (leaving * model.axis.is_each(rows.previous)).sum(-1)])


def stats_shape(model: Model) -> tuple[int, int]:
    return len(SufficientStats._fields) - (not model.axis.many), model.axis.size


def unpack_stats(sums: Float[AnyArray, "job sum kind"]) -> SufficientStats:
    sums = sums.swapaxes(0, 1)
    # Rounding can leave a count just below zero.
    return SufficientStats(*namespace(sums).maximum(sums[:4], 0.0), *sums[4:])


def ratio_estimates(model: Model, stats: SufficientStats) -> Ratios:
    return {name: ratio for part in model.parts for name, ratio in part.ratios(stats).items()}


def information_from_stats(
    model: Model, free: AnyArray, packed_stats: AnyArray
) -> Float[AnyArray, "job position"]:
    """The complete-data information of a table of kinds; zero for the other positions."""
    layout = model.layout
    information = namespace(free).zeros_like(free)
    if not model.axis.many:
        return information
    switches = model.parts.counts.switch_information(
        layout.params(free.T), unpack_stats(packed_stats)
    )
    return put(information, np.s_[:, layout.slices["switch"]], switches)


def is_ordered(model: Model, stats: SufficientStats) -> Bool[AnyArray, "job"]:
    """Whether the mean and the mean log of offspring gaps are both below those of the waits.

    The likelihood does not impose this, and its highest optimum often has the two swapped. Each
    of two kinds must obey. More kinds are judged together, as most of them are rare.
    """
    xp = namespace(stats.parents)
    gaps = xp.array([stats.offspring, stats.gap_days, stats.log_gaps])
    if model.axis.many:
        gaps = gaps.sum(-1, keepdims=True)
    waits = xp.array([stats.waits, stats.wait_days, stats.log_waits]).sum(-1, keepdims=True)
    shorter = (gaps[1:] * waits[0] < waits[1:] * gaps[0]).all(0)
    # Where a prior holds the rates, a few events of a kind say little about them.
    fewest = 5.0 if model.pooled else 1.0 if model.priors else 1e-3
    too_few = (gaps[0] < fewest) | (waits[0] < max(fewest, 0.5))
    return (shorter | too_few).all(-1)
