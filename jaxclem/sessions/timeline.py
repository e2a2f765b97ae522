"""Each user's events in order, at whole nanoseconds: what a rule divides."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxclem.data.clock import DAY
from jaxclem.data.histories import Histories, Runs, positions_by_span, ranges, tally
from jaxclem.data.known import known_gaps
from jaxclem.data.log import Log, check_span_length
from jaxclem.data.selection import Selection
from jaxclem.data.spans import Extents

FOREVER = np.iinfo(np.int64).max  # the gap before a user's first event
_REACH_DAYS = 50_000  # numbers of days count from a multiple of this, so that nanoseconds fit
_BY_EVENT = ("time", "kind", "pinned", "inside", "known", "watched_until")


@dataclass(frozen=True, eq=False)
class Timeline(Runs):
    users: Sequence[str]
    counts: np.ndarray  # of each user's events
    time: np.ndarray
    dated: bool
    # By event, and only where there is any:
    kind: np.ndarray | None = None
    pinned: np.ndarray | None = None  # certain to be a start
    inside: np.ndarray | None = None  # certain not to be
    known: np.ndarray | None = None  # to learn from: 1 for a start, 0 for none, -1 if unknown
    watched_until: np.ndarray | None = None  # when the next outage begins
    columns: pd.DataFrame | None = None  # further ones of the input
    # As a log's; and with durations "until", the latest end of the user's events so far.
    marks: Mapping[str, np.ndarray] = field(default_factory=dict)

    @staticmethod
    def of_rows(log: Log, rows: np.ndarray) -> "Timeline":
        """Return the events of `rows`, which are in order of user and time."""
        time = log.time[rows]
        timeline = Timeline(
            users=log.names,
            counts=tally(
                log.user if len(rows) == len(log.user) else log.user[rows], len(log.names)
            ),
            time=time if log.clock else nanoseconds(time, log.time),
            dated=log.clock is not None,
            kind=log.kind[rows] if log.labels else None,
            pinned=None if log.pinned is None else log.pinned[rows],
            columns=None if log.evidence is None else log.evidence.iloc[rows],
            marks={name: values[rows] for name, values in log.marks.items() if name != "passive"},
        )
        if "duration" not in log.marks:
            return timeline
        ends = pd.Series(timeline.time + timeline.marks["duration"], copy=False)
        until = ends.groupby(
            pd.Categorical.from_codes(timeline.owner, pd.RangeIndex(len(timeline)), validate=False),
            observed=False,
        ).cummax()
        return replace(timeline, marks={**timeline.marks, "until": until.to_numpy()})

    @staticmethod
    def of_selection(selection: Selection) -> "Timeline":
        """Return the events of a fit, with each user's periods joined."""
        histories = selection.histories
        timeline = Timeline.of_rows(selection.log, selection.rows)
        return replace(
            timeline,
            pinned=histories.pinned,
            inside=histories.added_log_odds == -np.inf,
            known=selection.known,
            watched_until=_next_outages(histories, timeline.time),
        )

    @staticmethod
    def of_histories(histories: Histories, users: Sequence[str]) -> "Timeline":
        """Return events that come from no log, such as simulated ones."""
        time = nanoseconds(histories.time, histories.time)
        return Timeline(users, histories.counts, time, False, histories.kind, histories.pinned)

    def with_episodes(self, episode: np.ndarray) -> "Timeline":
        """Return it with known episodes, given as a code for each event, or -1."""
        pinned, inside, known = known_gaps(self, episode)
        if self.pinned is not None:
            pinned |= self.pinned & ~inside
        return replace(self, pinned=pinned, inside=inside, known=known)

    @property
    def until(self) -> np.ndarray:
        return self.marks.get("until", self.time)

    @property
    def gaps(self) -> np.ndarray:
        """Nanoseconds since the user's earlier events were over. Not kept, to spare memory."""
        gaps = np.empty_like(self.time)
        begins = (
            np.maximum(self.time[1:], self.until[:-1]) if "until" in self.marks else self.time[1:]
        )
        np.subtract(begins, self.until[:-1], out=gaps[1:])
        gaps[self.firsts[self.counts > 0]] = FOREVER
        if len(gaps) and gaps.min() < 0:  # centuries overflow
            gaps[gaps < 0] = FOREVER
        return gaps

    @property
    def extents(self) -> Extents:
        """Of the users who have events."""
        counts = self.counts[self.counts > 0]
        ends = np.cumsum(counts)
        return Extents(counts, self.time[ends - counts], self.time[ends - 1])

    def _at(self, events: np.ndarray) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in _BY_EVENT}
        kept: dict[str, Any] = {
            name: values[events] for name, values in arrays.items() if values is not None
        }
        kept["marks"] = {name: values[events] for name, values in self.marks.items()}
        return kept if self.columns is None else kept | {"columns": self.columns.iloc[events]}

    def keep(self, events: np.ndarray) -> "Timeline":
        return replace(self, counts=self.total(events).astype(int), **self._at(events))

    def take(self, users: np.ndarray, most: int = FOREVER) -> "Timeline":
        """Return the first `most` events of each of these users."""
        counts = np.minimum(self.counts[users], most)
        names = [self.users[at] for at in users.tolist()]
        return replace(
            self, users=names, counts=counts, **self._at(ranges(self.firsts[users], counts))
        )

    @staticmethod
    def join(parts: Sequence["Timeline"]) -> "Timeline":
        """Return the users of several parts of one log."""
        first = parts[0]
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in ("counts", *_BY_EVENT)
            if getattr(first, name) is not None
        }
        arrays["marks"] = {
            name: np.concatenate([part.marks[name] for part in parts]) for name in first.marks
        }
        if first.columns is not None:
            arrays["columns"] = pd.concat([part.columns for part in parts])
        return replace(first, users=[user for part in parts for user in part.users], **arrays)


def nanoseconds(days: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return some of a log's days as nanoseconds, less the digits that a float cannot hold.

    So 1800 seconds and 3600 seconds are exactly half an hour apart.
    """
    if not len(days):
        return np.empty(0, np.int64)
    low, high = among.min(), among.max()
    check_span_length(high - low, f"day {low:.10g} to day {high:.10g}", dated=False)
    origin = np.trunc(low / _REACH_DAYS) * _REACH_DAYS
    doubt = 4 * np.spacing(max(-low, high)) * DAY
    grain = 10 ** int(np.ceil(np.log10(max(doubt, 1))))
    return np.round((days - origin) * (DAY / grain)).astype(np.int64) * grain


def _next_outages(histories: Histories, time: np.ndarray) -> np.ndarray:
    until = np.full(len(time), FOREVER)
    for span, at in positions_by_span(histories.spans, histories.counts):
        if span.unobserved:
            begins = span.holes[0]
            following = np.searchsorted(begins, histories.time[at])
            at, following = at[following < len(begins)], following[following < len(begins)]
            until[at] = time[at] + ((begins[following] - histories.time[at]) * DAY).astype(np.int64)
    return until
