"""The race between the starts of one problem. Jobs come in runs of `rivals`, one for each start."""

from typing import Any, NamedTuple

import numpy as np

from jaxclem.arrays import namespace
from jaxclem.estimation.ascent import Climbers
from jaxclem.estimation.objective import Point

# A start is given up if it trails the leader by more than the margin and so many times its
# promise; or has all but stopped; or is about to join the leader.
_MARGIN, _HOPE, _STUCK, _SAME_HILL = 0.5, 4.0, 1e-2, 0.6
_SWAPPED_PASSES = 4  # in a row, after which a start is not expected to turn back


class Race(NamedTuple):
    """Each field has an entry for each job."""

    dropped_for: Any  # the leader that it was given up for, or -1
    swapped_passes: Any

    @staticmethod
    def start(behind: np.ndarray, rivals: int) -> "Race":
        """`behind` counts within each run."""
        first = np.arange(len(behind)) // rivals * rivals
        return Race(np.where(behind < 0, -1, first + behind), np.zeros(len(behind), int))


def leaders(point: Point, rivals: int) -> Any:
    """The best job of each run, unswapped if any is."""
    value, ordered = (a.reshape(-1, rivals) for a in (point.objective, point.ordered))
    value = namespace(value).where(ordered | ~ordered.any(1, keepdims=True), value, -np.inf)
    return value.argmax(1) + np.arange(len(value)) * rivals


def thinned(climbers: Climbers, race: Race, rivals: int) -> tuple[Any, Race]:
    """Who goes on. A start gets its turn again if it leads, or if the one it gave way to swaps.

    On its own hill the first start has the right of way, so the others change a fit only when they
    find a better hill.
    """
    point, promise, xp = climbers.point, climbers.promise, namespace(climbers.promise)
    own, leader = np.arange(len(promise)), leaders(point, rivals).repeat(rivals)
    first, place, passed = own - own % rivals, abs(point.free), race.dropped_for
    swapped_passes = xp.where(point.ordered, 0, race.swapped_passes + 1)
    revived = (passed >= 0) & (~point.ordered[passed] | (leader == own))
    active = revived | (climbers.active & (swapped_passes < _SWAPPED_PASSES))
    running = active & point.ordered

    def joins(other: Any) -> Any:
        return abs(place - place[other]).max(1) < _SAME_HILL

    hope = _HOPE * xp.where(running, promise, 0) + _MARGIN
    hopeless = (point.objective[leader] > point.objective + hope) | (promise < _STUCK)
    beaten = running & (leader != own) & xp.where(joins(leader), own != first, hopeless)
    yields = running & (own != first) & running[first] & joins(first)
    passed = xp.where(beaten, leader, xp.where(yields, first, xp.where(revived, -1, passed)))
    return active & ~beaten & ~yields, Race(passed, swapped_passes)
