"""Starting values, from cutting each history wherever a gap is long."""

import numpy as np

from jaxclem.data.histories import Histories
from jaxclem.estimation.screening import scout
from jaxclem.model.parameters import Role
from jaxclem.model.part import Tally
from jaxclem.model.spec import Model

_SECOND, _MINUTE, _HOUR = 1 / 86400, 1 / 1440, 1 / 24
# The longest gap within an episode, before an original and before a repost. The kinds have their
# own rates, so their optima can lie at different scales.
_CUTS = (
    (30 * _MINUTE, 30 * _MINUTE),
    (5 * _SECOND, 10 * _MINUTE),
    (10 * _MINUTE, 5 * _SECOND),
    (6 * _HOUR, 6 * _HOUR),
    (5 * _SECOND, 6 * _HOUR),
)
_OF_MEAN_GAP = ((1.0, 1.0), (0.05, 0.05))  # for a pooled model, which knows no unit of time
_LONGEST_START = 3.0  # mean counts; longer first guesses only drive the cap on age up
_HOURS = 24


def default_cuts(histories: Histories, model: Model, count: int | None) -> np.ndarray:
    """(history, start, 2): the usual cuts, then as many more as asked for, even in log time."""
    usual: tuple = _OF_MEAN_GAP if model.pooled else _CUTS
    if count is None:
        # With a component for threads and priors on the rates, there is little to choose between.
        count = 1 if model.threads and model.priors else len(usual)
    golden = np.arange(count)[:, None] * np.array([0.7548776662, 0.5698402910]) + 0.5
    varied = _SECOND * (12 * _HOUR / _SECOND) ** (golden % 1)
    mean_gap = histories.days / np.maximum(histories.counts, 1)
    if model.pooled:
        scale, varied = mean_gap, varied / (6 * _HOUR)
        usual = usual[::-1] if model.threads else usual
    else:  # the cuts suit people who post; far busier or quieter logs get them scaled
        scale = mean_gap / np.clip(mean_gap, _HOUR, 2.0)
    cuts = np.concatenate([usual, varied])[:count]
    return scale[:, None, None] * cuts


def _divided(histories: Histories, model: Model, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which events are offspring, as (start, event), and the limits as (start, history, kind)."""
    size, cuts = model.axis.size, cuts.swapaxes(0, 1)
    # Many kinds share one cut, so that their order does not matter.
    cuts = cuts.min(2, keepdims=True).repeat(size, 2) if model.axis.many else cuts[..., ::-1]
    limit = np.maximum(cuts, 1.5 * histories.resolution[:, None])
    short = histories.gaps <= limit[:, histories.owner, histories.kind]
    return np.where(histories.lean, histories.lean < 0, short) & ~histories.pinned, limit


def _points(
    histories: Histories, model: Model, inside: np.ndarray, limit: np.ndarray
) -> np.ndarray:
    layout, owner, size = model.layout, histories.owner, model.axis.size
    switch, slot = histories.kind != np.roll(histories.kind, 1), size * owner + histories.kind
    hour = owner * _HOURS + (histories.wall() % 1 * _HOURS).astype(int) % _HOURS
    gaps = np.maximum(np.nan_to_num(histories.gaps, posinf=0.0), histories.shortest_gap[owner])

    def summed(cell: np.ndarray, width: int, values: np.ndarray) -> np.ndarray:
        sums = [np.bincount(cell, own, width * len(histories)) for own in values]
        return np.reshape(sums, (-1, width))

    # Half an observation of everything keeps each start off the boundary.
    half, outside = 1 / size, 1 - inside
    parents, repeats, switches = (
        summed(slot, size, own) + half for own in (outside, inside * ~switch, inside * switch)
    )
    gap_days = summed(slot, size, inside * gaps) + limit.reshape(-1, size) * half / 1.5
    tally = Tally(parents, repeats, switches, gap_days)
    ratios = {name: pair for part in model.parts for name, pair in part.ratios(tally).items()}
    points = np.tile(layout.centre, (len(tally.parents), 1))
    for p in (p for p in layout.parameters if p.name in ratios):
        value = np.divide(*ratios[p.name]).reshape(len(points), -1)
        if p.role is Role.COUNT and not (model.pooled and model.memoryless):
            value = np.minimum(value, _LONGEST_START)
        points[:, layout.slices[p.name]] = p.link.free(value)
    parents, days = summed(hour, _HOURS, outside), np.tile(histories.days, len(inside))
    points[:, layout.having(Role.HAZARD)] = model.parts.waits.start(parents, days)
    return points.reshape(len(inside), len(histories), -1).swapaxes(0, 1).copy()


def starting_points(histories: Histories, model: Model, cuts: np.ndarray) -> np.ndarray:
    """Free parameters as (history, start, parameter)."""
    return _points(histories, model, *_divided(histories, model, cuts))


def scouted_points(
    histories: Histories, model: Model, cuts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Better ones, and the start that each trails too far to be worth a pass, or -1."""
    inside, limit = _divided(histories, model, cuts)
    found = scout(histories, model, inside, limit)
    return _points(histories, model, found.inside, limit), found.behind
