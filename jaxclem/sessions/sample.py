"""The users from whom a rule is found. Their events decide which, so a cluster draws the same."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclem.data.clock import DAY
from jaxclem.data.log import strays
from jaxclem.data.spans import Extents, Observation, judged
from jaxclem.sessions.timeline import FOREVER, Timeline

_EVENTS = 1 << 17  # in a sample; more would not move the scale
_EVENTS_EACH = _EVENTS // 4
_LEAST_WORK = 32  # a user costs as much as so many events


class Sample(NamedTuple):
    timeline: Timeline  # with `watched_until`
    taught: Timeline | None  # whole histories that have known episodes
    extents: Extents  # of all the log's users

    @staticmethod
    def of(timeline: Timeline) -> "Sample | None":
        """Return None if there are no events."""
        if not len(timeline.time):
            return None
        extents = timeline.extents
        stray = strays(timeline.time, DAY, (extents.first.min(), extents.last.max()))
        if stray is not None:  # a placeholder date says nothing of when people were watched
            timeline = timeline.keep(~stray)
        return Sample(_usual(timeline), _with_known(timeline), timeline.extents)

    @staticmethod
    def join(drawn: Sequence["Sample | None"]) -> "Sample | None":
        """Return the sample of a log, from those of its parts."""
        if not (parts := [part for part in drawn if part]):
            return None
        taught = [part.taught for part in parts if part.taught is not None]
        return Sample(
            _usual(Timeline.join([part.timeline for part in parts])),
            _with_known(Timeline.join(taught)) if taught else None,
            Extents(*map(np.concatenate, zip(*(part.extents for part in parts), strict=True))),
        )

    @property
    def observation(self) -> Observation:
        counts, first, last = self.extents
        edges = (first.min() / DAY, last.max() / DAY)
        days = Extents(counts, first / DAY, last / DAY)
        return judged(Observation(None, edges), days, self.timeline.dated, day=1)


def _drawn(timeline: Timeline, work: np.ndarray) -> np.ndarray:
    """Return users in the order of a hash of their first times, until the sample is full."""
    users = np.flatnonzero(work)
    firsts = timeline.firsts[users]
    third = firsts + np.minimum(timeline.counts[users] - 1, 2)
    keys = pd.util.hash_array(timeline.time[firsts]) ^ timeline.time[third].view(np.uint64)
    users = users[np.argsort(keys, kind="stable")]
    return users[np.cumsum(work[users]) - work[users] < _EVENTS]


def _usual(timeline: Timeline) -> Timeline:
    work = np.clip(timeline.counts, _LEAST_WORK, _EVENTS_EACH) * (timeline.counts > 0)
    users = _drawn(timeline, work)
    sample = replace(timeline, columns=None).take(users, _EVENTS_EACH)
    until = sample.watched_until
    until = np.full(len(sample.time), FOREVER) if until is None else until
    # No silence follows a history that was cut short.
    lasts = (np.cumsum(sample.counts) - 1)[timeline.counts[users] > _EVENTS_EACH]
    until[lasts] = sample.time[lasts]
    return replace(sample, watched_until=until)


def _with_known(timeline: Timeline) -> Timeline | None:
    if timeline.known is None or not (known := timeline.total(timeline.known >= 0)).any():
        return None
    return timeline.take(_drawn(timeline, np.minimum(known, _EVENTS_EACH)))
