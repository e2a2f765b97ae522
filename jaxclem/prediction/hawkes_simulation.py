"""Simulating rivals: by generations of children, or by thinning if a kernel can be negative."""

import numpy as np

from jaxclem.data.clock import Span
from jaxclem.data.histories import Histories, ranges
from jaxclem.prediction.hawkes import KERNEL_KNOTS, SPLINE_KERNELS, Rival

_MOST_REMEMBERED = 256  # events within a spline kernel's reach; a replica with more has exploded
_TABLE = 600


def _by_generations(
    rival: Rival, weights: np.ndarray, span: Span, copies: int, limit: int, rng: np.random.Generator
) -> list[np.ndarray]:
    baseline = rival.split(weights)[0]
    branching = rival.by_source(weights)
    kinds = rival.kinds
    ceiling = baseline.max(1)  # the basis sums to one
    slot = np.repeat(np.arange(kinds * copies), rng.poisson(np.tile(ceiling, copies) * span.days))
    owner, kind = np.divmod(slot, kinds)
    time = rng.random(len(slot)) * span.days
    kept = rng.random(len(slot)) * ceiling[kind] < rival.baseline.log_rate(
        baseline[kind].T, span.wall(time)
    )
    generations = [(owner[kept], time[kept], kind[kept])]
    counts = np.zeros(copies, int)
    by_source = branching.swapaxes(0, 1).reshape(kinds, kinds * rival.kernels)
    while len(generations[-1][0]) and rival.kernels:
        owner, time, kind = generations[-1]
        counts += np.bincount(owner, minlength=copies)
        children = rng.poisson(by_source[kind] * (counts < limit)[owner, None])
        parent, channel = np.divmod(
            np.repeat(np.arange(children.size), children.ravel()), kinds * rival.kernels
        )
        kind, scale = np.divmod(channel, rival.kernels)
        time = time[parent] + rng.exponential(np.array(rival.time_scales)[scale])
        generations.append(tuple(field[time < span.days] for field in (owner[parent], time, kind)))  # type: ignore[arg-type]
    return [np.concatenate(field) for field in zip(*generations, strict=True)]


def _by_thinning(
    rival: Rival, weights: np.ndarray, span: Span, copies: int, limit: int, rng: np.random.Generator
) -> list[np.ndarray]:
    baseline = rival.split(weights)[0]
    kernel_weights = rival.by_source(weights)
    width = KERNEL_KNOTS[-1] / _TABLE
    kernels = np.pad(
        kernel_weights @ SPLINE_KERNELS((np.arange(_TABLE) + 0.5) * width).T,
        ((0, 0), (0, 0), (0, 1)),
    )
    most_to_come = np.maximum.accumulate(np.maximum(kernels, 0).sum(0)[:, ::-1], axis=1)[:, ::-1]
    ceiling = np.maximum(baseline, 0).max(1).sum() + 1e-9
    now = np.zeros(copies)
    counts = np.zeros(copies, int)
    accepted = []
    times = np.full((copies, 4), -1.0)
    kinds = np.zeros((copies, 4), int)

    def cells(lanes: np.ndarray) -> np.ndarray:
        return np.minimum((now[lanes, None] - times[lanes]) / width, _TABLE).astype(int)

    while (lanes := np.flatnonzero((now < span.days) & (counts < limit))).size:
        bound = ceiling + most_to_come[kinds[lanes], cells(lanes)].sum(1)
        now[lanes] += rng.exponential(1 / bound)
        linear = baseline @ rival.baseline.design(span.wall(now[lanes])).T + kernels[
            :, kinds[lanes], cells(lanes)
        ].sum(-1)
        outcome = (rng.random(len(lanes)) * bound > np.maximum(linear, 0).cumsum(0)).sum(0)
        happens = (outcome < rival.kinds) & (now[lanes] < span.days)
        lanes = lanes[happens]
        kind = outcome[happens]
        oldest = times[lanes].argmin(1)
        in_reach = now[lanes] - times[lanes, oldest] < KERNEL_KNOTS[-1]
        if in_reach.any() and times.shape[1] < _MOST_REMEMBERED:
            times = np.hstack([times, 0 * times - 1])
            kinds = np.hstack([kinds, kinds])
            oldest = times[lanes].argmin(1)
        times[lanes, oldest] = now[lanes]
        kinds[lanes, oldest] = kind
        counts[lanes] += 1
        accepted.append((lanes, now[lanes], kind))
    return [np.concatenate(field) for field in zip(*accepted, strict=True)]


def simulate_rival(
    rival: Rival, weights: np.ndarray, span: Span, copies: int, limit: int, rng: np.random.Generator
) -> Histories:
    """A replica that passes `limit` events is stopped."""
    owner, time, kind = (_by_thinning if rival.least_squares else _by_generations)(
        rival, weights, span, copies, limit, rng
    )
    counts = np.bincount(owner, minlength=copies)
    order = np.lexsort((time, owner))[ranges(np.cumsum(counts) - counts, np.minimum(counts, limit))]
    return Histories.of(time[order], kind[order], np.minimum(counts, limit), [span] * copies, 0.0)
