"""Giving each row of a log its episode."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxclem.data.clock import DAY
from jaxclem.sessions.division import Rule, Starts
from jaxclem.sessions.episodes import Episodes, carried_on, id_column, numbered
from jaxclem.sessions.events import Events
from jaxclem.sessions.timeline import FOREVER

_BINS = 4000  # for each factor of e in an episode's length, which then keeps four digits


class Totals(NamedTuple):
    """What a summary says of a division. The parts of a log add up."""

    rows: int
    users: int
    sizes: np.ndarray  # the number of episodes of each size
    lengths: np.ndarray  # and in each bin of the log of their nanoseconds

    @staticmethod
    def of(events: Events, first: np.ndarray) -> "Totals":
        timeline, counts = events.timeline, events.timeline.counts
        sizes = np.diff(first, append=len(timeline.time))
        if events.previous_rows:  # only the episodes that have a new event count
            is_new = events.input_row(events.rows) >= events.previous_rows
            touched = np.add.reduceat(is_new, first) > 0 if len(first) else first > 0
            first, sizes, counts = first[touched], sizes[touched], timeline.total(is_new)
        lengths = timeline.until[first + sizes - 1] - timeline.time[first]
        bins = np.round(np.log(np.maximum(lengths, 1)) * _BINS).astype(int)
        rows = events.input_rows - events.previous_rows
        return Totals(rows, int(np.count_nonzero(counts)), np.bincount(sizes), np.bincount(bins))

    def plus(self, other: "Totals") -> "Totals":
        def added(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            size = max(len(a), len(b))
            return np.pad(a, (0, size - len(a))) + np.pad(b, (0, size - len(b)))

        counts = added(self.sizes, other.sizes), added(self.lengths, other.lengths)
        return Totals(self.rows + other.rows, self.users + other.users, *counts)

    @property
    def median_size(self) -> int:
        return int(self.sizes.cumsum().searchsorted(self.sizes.sum() / 2))

    @property
    def median_days(self) -> float:
        place = self.lengths.cumsum().searchsorted(self.lengths.sum() / 2)
        return float(np.exp(place / _BINS)) / DAY if place else 0.0


class Division(NamedTuple):
    events: Events
    episodes: Episodes
    of_event: np.ndarray  # each one's episode
    of_passive: np.ndarray  # the same, or -1


class Labels(NamedTuple):
    columns: dict[str, pa.Array]  # to add to the input
    totals: Totals
    division: Division

    @staticmethod
    def by_rule(rule: Rule, events: Events, details: bool = False) -> "Labels":
        starts = rule.divide(events.timeline, explain=details)
        return Labels.of(events, starts, _passive_joins(rule, events, starts))

    @staticmethod
    def of(events: Events, starts: Starts, joins: np.ndarray | None = None) -> "Labels":
        """`joins` says which of any passive rows belong to the episode of the event before."""
        timeline = events.timeline
        # Most of the time goes into waiting for memory, which two threads do at once.
        with ThreadPoolExecutor(1) as other:
            if events.previous_rows:
                carried, of_event = carried_on(events, starts.is_start)
                starts = _without_joiners(starts, carried, timeline.marks["earlier"], of_event)
                first, episodes = carried.first, other.submit(lambda: carried)
            else:
                first = np.flatnonzero(starts.is_start)
                episodes = other.submit(Episodes.of, events, first)
            probability = other.submit(events.by_row, starts.chance, 0.0)
            totals = other.submit(Totals.of, events, first)
            if not events.previous_rows:
                of_event = numbered(starts.is_start)
            of_passive = np.empty(0, np.int32)
            if events.passive and joins is not None:
                of_passive = np.where(joins, of_event[events.passive.after], np.int32(-1))
            episode = events.by_row(of_event, -1, of_passive)
            missing = None if len(of_event) == events.input_rows else episode < 0
            columns = {
                "episode_id": id_column(episodes.result().ids, episode),
                "start_probability": pa.array(probability.result(), mask=missing),
            }
            if starts.reasons:
                numbers = episodes.result().numbers
                columns |= _details(events, starts)
                columns["episode_number"] = pa.array(np.append(numbers, 0)[episode], mask=missing)
            return Labels(
                columns, totals.result(), Division(events, episodes.result(), of_event, of_passive)
            )


def _passive_joins(rule: Rule, events: Events, starts: Starts) -> np.ndarray | None:
    """Return whether the last event's episode is still under way at each passive row."""
    if events.passive is None:
        return None
    rows, after, time = events.passive
    timeline = events.timeline
    joins = time - timeline.until[after] <= rule.cutoffs(timeline.users)[events.log.user[rows]]
    if "closes" in timeline.marks:
        joins &= ~timeline.marks["closes"][after]
    if "day" in timeline.marks:
        joins &= timeline.marks["day"][after] == events.log.marks["day"][rows]
    return joins if starts.latest is None else joins & (time <= starts.latest[after])


def _without_joiners(
    starts: Starts, episodes: Episodes, earlier: np.ndarray, of_event: np.ndarray
) -> Starts:
    """A late row that joins an earlier episode starts nothing, as that has its start already."""
    is_old = np.bincount(of_event, earlier, len(episodes.first)) > 0
    joiners = starts.is_start & is_old[of_event] & ~earlier
    return starts._replace(
        chance=np.where(joiners, 0.0, starts.chance), is_start=starts.is_start & ~joiners
    )


def _details(events: Events, starts: Starts) -> dict[str, pa.Array]:
    gaps = events.by_row(events.timeline.gaps, FOREVER)
    reason = np.full(len(starts.is_start), -1, np.int8)
    for code, (_, where) in reversed(list(enumerate(starts.reasons))):
        reason[where] = code
    reason = events.by_row(np.where(starts.is_start, reason, np.int8(-1)), -1)
    names = pa.array([name for name, _ in starts.reasons], pa.large_string())
    return {
        "gap": pa.array(gaps.view("m8[ns]"), mask=gaps == FOREVER),
        "start_reason": pa.DictionaryArray.from_arrays(pa.array(reason, mask=reason < 0), names),
    }
