"""Starting values, from cutting each history wherever a gap is long."""

import numpy as np

from jaxclem.events.histories import Histories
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


def starting_points(histories: Histories, model: Model, cuts: np.ndarray) -> np.ndarray:
    """Free parameters as (history, start, parameter)."""
    layout, owner, gaps, size = model.layout, histories.owner, histories.gaps, model.axis.size
    switch, slot = histories.kind != np.roll(histories.kind, 1), size * owner + histories.kind
    hour = owner * _HOURS + (histories.wall() % 1 * _HOURS).astype(int) % _HOURS
    floored = np.maximum(gaps, histories.shortest_gap[owner])

    def by_kind(values: np.ndarray) -> np.ndarray:
        return np.bincount(slot, values, size * len(histories)).reshape(-1, size)

    points = np.tile(layout.centre, (len(histories), cuts.shape[1], 1))
    for index, cut in enumerate(cuts.swapaxes(0, 1)):
        # Many kinds share one cut, so that their order does not matter.
        cut = cut.min(1, keepdims=True).repeat(size, 1) if model.axis.many else cut[:, ::-1]
        limit = np.maximum(cut, 1.5 * histories.resolution[:, None])
        inside = np.where(histories.lean, histories.lean < 0, gaps <= limit.ravel()[slot])
        inside &= ~histories.pinned
        # Half an observation of everything keeps each start off the boundary.
        half = 1 / size
        parents, repeats, switches = (
            by_kind(own) + half for own in (~inside, inside & ~switch, inside & switch)
        )
        days = by_kind(np.where(inside, floored, 0.0)) + limit * half / 1.5
        tally = Tally(parents, repeats, switches, days)
        ratios = {name: pair for part in model.parts for name, pair in part.ratios(tally).items()}
        for p in (p for p in layout.parameters if p.name in ratios):
            value = np.divide(*ratios[p.name]).reshape(len(histories), -1)
            if p.role is Role.COUNT and not (model.pooled and model.memoryless):
                value = np.minimum(value, _LONGEST_START)
            points[:, index, layout.slices[p.name]] = p.link.free(value)
        parents = np.bincount(hour, ~inside, _HOURS * len(histories)).reshape(-1, _HOURS)
        hazard = model.parts.waits.start(parents, histories.days)
        points[:, index, layout.having(Role.HAZARD)] = hazard
    return points
