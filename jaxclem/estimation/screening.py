"""Improving the starts with a sketch of the model, and telling which are hopeless.

With geometric counts, exponential gaps and a given daily rhythm, each event is a parent or an
offspring whatever its neighbours are. That mixture needs no recursion, so a step of its EM costs a
small part of a pass. It only chooses where the model's own EM begins.
"""

from typing import NamedTuple

import numpy as np

from jaxclem.arrays import slabs
from jaxclem.data.histories import Histories
from jaxclem.model.part import Tally
from jaxclem.model.spec import Model
from jaxclem.model.statistics import is_ordered

_STEPS = 6
_LITTLE = 0.05  # of an observation of everything, which keeps the logs finite
_MARGIN = 20.0  # in log likelihood, by which the sketch may misjudge a start
_HOURS = 24


class Scouted(NamedTuple):
    inside: np.ndarray  # (start, event): the chance of being an offspring
    behind: np.ndarray  # (history, start): the start that it trails too far, or -1


def can_scout(model: Model) -> bool:
    """The sketch misjudges the starts of a model that is far from it."""
    opening, counts, gaps, waits = model.parts
    plain = opening.closed_form and counts.closed_form and gaps.closed_form and waits.law.memoryless
    return plain and not (model.pooled or model.axis.many or waits.excitation or waits.pace)


def _rhythm(histories: Histories, model: Model, parent: np.ndarray) -> np.ndarray:
    """The log of a daily shape at each event, and its integral over the wait before."""
    day, phase = np.divmod(histories.wall(), 1.0)
    hour = np.minimum((phase * _HOURS).astype(int), _HOURS - 1)
    cell = histories.owner * _HOURS + hour
    hours = np.bincount(cell, parent, _HOURS * len(histories)).reshape(-1, _HOURS)
    share = model.parts.waits.smoothed(hours) if model.parts.waits.cycles else 1.0 + 0 * hours
    share /= share.sum(1, keepdims=True)
    own, until = share.ravel()[cell], share.cumsum(1).ravel()[cell]
    passed = np.diff(day + until - own * (hour + 1 - phase * _HOURS), prepend=0.0).clip(0)
    return np.array([np.log(_HOURS * own), np.where(histories.is_first, histories.time, passed)])


def _sketched(
    histories: Histories, model: Model, rhythm: np.ndarray, inside: np.ndarray, limit: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each start's chances after the sketch's EM, its log likelihood, and whether it is ordered."""
    first, shape = histories.is_first, (len(inside), len(histories), 2, 2)
    gap = np.where(first, 1.0, np.maximum(histories.gaps, histories.shortest_gap[histories.owner]))
    log_rhythm, wait = rhythm
    lean = np.where(first | histories.pinned, np.inf, histories.lean)
    # Sorted by history, kind and switch, the events that share parameters are neighbours.
    group = 4 * histories.owner + 2 * histories.kind + (np.diff(histories.kind, prepend=0) != 0)
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group, minlength=4 * shape[1])
    gap, wait, lean, later = (a[order] for a in (gap, wait, lean + log_rhythm, ~first))
    starts, offspring = (np.cumsum(sizes) - sizes)[sizes > 0], 1.0 * inside[:, order]

    def summed(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(values), len(sizes)))
        sums[:, sizes > 0] = np.add.reduceat(values, starts, axis=1)
        return sums.reshape(-1, *shape[1:])

    def spread(values: np.ndarray) -> np.ndarray:
        return (values + np.zeros(shape)).reshape(shape[0], -1).repeat(sizes, axis=1)

    events, last_wait = sizes.reshape(shape[1:]), histories.days - histories.extents[1]
    for _ in range(_STEPS):
        found = summed(offspring)
        parents, counts = (events - found).sum(3, keepdims=True) + _LITTLE, found + _LITTLE
        days = summed(offspring * gap).sum(3, keepdims=True) + _LITTLE * limit[..., None] / 0.75
        waited = (summed((1 - offspring) * wait).sum((2, 3)) + last_wait + 1e-300)[..., None, None]
        episodes, rate = parents.sum(2, keepdims=True), counts.sum(3, keepdims=True) / days
        # The chances that a run goes on, and that one which ends is followed by another.
        repeat = counts[..., :1] / (counts.sum(3, keepdims=True) + parents)
        switch = 1 / (1 + episodes / counts[..., 1:].sum(2, keepdims=True))
        begin = np.log(parents / waited * (1 - switch) * (1 - repeat))
        extend = np.log(rate * np.concatenate([repeat, switch * (1 - repeat)], 3))
        odds = spread(begin - extend) + lean - spread(episodes / waited) * wait + spread(rate) * gap
        offspring = 1 / (1 + np.exp(odds.clip(-600, 600)))

    # An event's likelihood is that of its likelier part, over the chance of that part.
    as_parent = spread(begin) - spread(episodes / waited) * wait + log_rhythm[order]
    as_offspring = spread(extend) - spread(rate) * gap
    each = np.where(odds > 0, as_parent, as_offspring) - np.log(0.5 + abs(offspring - 0.5))
    measures = (later, gap, np.log(gap.clip(1e-300)))
    within, between = (
        [summed(weight * measure).sum(3) for measure in measures]
        for weight in (offspring, later * (1 - offspring))
    )
    ordered = is_ordered(model, Tally(None, within[0], 0.0, *within[1:], *between))
    value = summed(each).sum((2, 3)) - (episodes / waited)[..., 0, 0] * last_wait
    chances = np.empty_like(offspring)
    chances[:, order] = offspring
    return chances, value, ordered


def scout(histories: Histories, model: Model, inside: np.ndarray, limit: np.ndarray) -> Scouted:
    """`inside` is (start, event), cut at the gaps `limit`, which is (start, history, kind)."""
    rhythm = _rhythm(histories, model, ~inside[0])
    found = [_sketched(histories, model, rhythm, inside[s], limit[s]) for s in slabs(*inside.shape)]
    chances, value, ordered = map(np.concatenate, zip(*found, strict=True))
    chances[0] = inside[0]  # the first start stays the plain cut, as with `starts=1`
    usable = np.where(ordered & np.isfinite(value), value, -np.inf)
    far = value < usable.max(0) - _MARGIN
    return Scouted(chances, np.where(far, usable.argmax(0), -1).T)
