"""The gap distribution against simulations of any model, and one global test of it."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclem.arguments import Seed
from jaxclem.data.histories import Histories
from jaxclem.data.log import USUAL_KINDS
from jaxclem.engine.threads import parallel, worker_count
from jaxclem.errors import check_count

_KINDS_WEIGHT = 0.4  # of the kinds' curves together, as their gaps are already among all gaps
_POINTS = 64
_RANGE = 5
_EVENTS_AT_ONCE = 1_000_000
# Given the positions of some histories, a number of copies and a generator, their simulations.
Simulator = Callable[[np.ndarray, int, np.random.Generator], Histories]
# Given the position of the fit behind each of some histories, their scores at that fit.
Scorer = Callable[[np.ndarray, Histories], np.ndarray]
_LEAST_TO_ADJUST = 49  # simulations, for a regression on the scores


class Envelopes(NamedTuple):
    gaps: np.ndarray  # (history, point), in days
    curves: np.ndarray  # (history, data then simulations, curve, point); NaN without events
    p_value: np.ndarray

    def tables(self, kinds: Sequence[str]) -> dict[str, pd.DataFrame]:
        """Of the first history. `kinds` are labels of three or more."""
        tables = {}
        names = ("all", *(kinds or USUAL_KINDS)[::-1])
        for name, curves in zip(names, self.curves[0].swapaxes(0, 1), strict=True):
            simulated = curves[1:][np.isfinite(curves[1:, 0])]
            if np.isfinite(curves[0, 0]) and len(simulated):
                columns = {
                    "gap": self.gaps[0],
                    "observed": curves[0],
                    "mean": simulated.mean(0),
                }
                tables[f"kind {name}" if name in tables else name] = pd.DataFrame(
                    {**columns, "lower": simulated.min(0), "upper": simulated.max(0)}
                )
        return tables


def gap_grid(histories: Histories) -> np.ndarray:
    """Even in log time. No point is a multiple of the resolution, where rounding would decide."""
    tick = histories.resolution
    mean_gap = histories.days / np.maximum(histories.counts, 1)
    grid = np.geomspace(
        np.maximum(tick / 2, mean_gap * 1e-6),
        np.minimum(histories.days, 100 * mean_gap),
        _POINTS,
        axis=1,
    )
    return (np.floor(grid / tick[:, None]) + 0.5) * tick[:, None] if tick.all() else grid


def _distributions(
    histories: Histories, grids: np.ndarray, kinds: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each history's curves, and the gaps behind each. Runs of histories share a grid."""
    later = ~histories.is_first
    gaps = histories.gaps[later]
    owner = histories.owner[later]
    curve = kinds - 1 - histories.kind[later]
    edges = np.searchsorted(owner, np.arange(len(grids) + 1) * (len(histories) // len(grids)))
    cell = np.concatenate(
        [
            np.searchsorted(grid, gaps[a:b])
            for grid, a, b in zip(grids, edges, edges[1:], strict=False)
        ]
    )
    size = (len(histories), kinds, _POINTS + 1)
    below = (
        np.bincount((kinds * owner + curve) * size[2] + cell, minlength=np.prod(size))
        .reshape(size)
        .cumsum(-1)
    )
    below = np.concatenate([below.sum(1, keepdims=True), below], axis=1)
    return below[..., :-1] / np.where(below[..., -1:], below[..., -1:], np.nan), below[..., -1]


def _beyond_fitting(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Values (history, copy, …) less what each copy's scores predict for them.

    The data were fitted and the simulations were not, so the simulations stray further. To first
    order a refit would remove the part that is linear in the scores; this removes it without one.
    """
    design = np.concatenate([np.ones_like(scores[..., :1]), scores], axis=-1)
    inverse = np.linalg.pinv(design[:, 1:], rcond=1e-9)
    flat = values.reshape(*values.shape[:2], -1)
    # Like the data, each simulation is judged by a regression that left it out.
    leverage = np.pad(np.einsum("hcs,hsc->hc", design[:, 1:], inverse), ((0, 0), (1, 0)))
    left = flat - design @ (inverse @ flat[:, 1:])
    return (left / np.maximum(1 - leverage, 0.5)[..., None]).reshape(values.shape)


def _global_p_value(
    curves: np.ndarray, counts: np.ndarray, scores: np.ndarray | None
) -> np.ndarray:
    """The rank of the data's misfit among those of all the curves.

    The misfit is a chi-square over overlapping ranges of gaps. A fit matches the broad shape of
    the distribution by design, so the largest distance between curves would have little power.
    """
    whole = np.concatenate([0 * curves[..., :1], curves, 0 * curves[..., :1] + 1], axis=-1)
    shares = whole[..., _RANGE:] - whole[..., :-_RANGE]
    steady = np.arcsin(np.sqrt(np.clip(np.nan_to_num(shares), 0, 1)))
    present = np.isfinite(shares)
    copies = np.maximum(present.sum(1, keepdims=True), 1)
    deviation = present * (steady - (steady * present).sum(1, keepdims=True) / copies)
    if scores is not None:
        deviation = present * _beyond_fitting(deviation, scores)
    variance = (deviation**2).sum(1, keepdims=True) / copies
    # In a range that is nearly always empty, one stray gap must not decide the test.
    floor = 0.16 / np.maximum(counts.mean(1), 1)[:, None, :, None]
    kinds = curves.shape[2] - 1
    weights = np.append(1.0, np.full(kinds, _KINDS_WEIGHT / kinds))
    misfit = (deviation**2 / np.maximum(variance, floor)).sum(-1) @ weights
    return (misfit >= misfit[:, :1]).mean(1)


def envelopes(
    histories: Histories,
    kinds: int,
    simulate: Simulator,
    simulations: int,
    seed: Seed,
    scores_of: Scorer | None = None,
) -> Iterator[Envelopes]:
    """For the histories in order, as many at a time as memory allows."""
    check_count("simulations", simulations)
    batch = np.cumsum((histories.counts + 100 * kinds) * simulations) // _EVENTS_AT_ONCE
    runs = np.split(np.arange(len(histories)), np.flatnonzero(np.diff(batch)) + 1)
    rng = np.random.default_rng(seed)
    generators = [rng, *map(np.random.default_rng, rng.integers(1 << 62, size=len(runs) - 1))]

    def of_run(number: int) -> Envelopes:
        data_of_run = histories.take(which := runs[number])
        grids = gap_grid(data_of_run)
        copies = simulate(which, simulations, generators[number])

        def together(data: np.ndarray, simulated: np.ndarray) -> np.ndarray:
            by_history = simulated.reshape(len(data), simulations, *data.shape[1:])
            return np.concatenate([data[:, None], by_history], axis=1)

        curves, counts = map(
            together, *(_distributions(h, grids, kinds) for h in (data_of_run, copies))
        )
        scores = None
        if scores_of and simulations >= _LEAST_TO_ADJUST:
            scores = together(
                scores_of(which, data_of_run), scores_of(which.repeat(simulations), copies)
            )
        return Envelopes(grids, curves, _global_p_value(curves, counts, scores))

    for start in range(0, len(runs), step := 8 * worker_count()):
        yield from parallel(of_run, range(len(runs))[start : start + step])
