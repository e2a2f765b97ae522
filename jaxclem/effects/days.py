"""Each user's observed days, split where a covariate changes, and the episodes that they hold."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclem.data.clock import Clock, Instant, Span
from jaxclem.data.histories import Subjects, ranges
from jaxclem.effects.periods import DAY, Periods
from jaxclem.errors import InputError

_USERS_AT_ONCE = 4096
_FEWEST_DAYS = 2  # a shorter log is cut into equal parts instead
_PARTS = 30


class Episodes(NamedTuple):
    """Each row is one episode, or the sum of several."""

    history: np.ndarray
    start: np.ndarray  # in days since the history's span began
    number: np.ndarray
    events: np.ndarray
    minutes: np.ndarray


class Days(NamedTuple):
    """Each row is a user's day, or a part of one. A user's rows are together and in order."""

    user: np.ndarray
    day: np.ndarray  # counted from the first
    row: np.ndarray  # of the covariates
    observed: np.ndarray  # days
    episodes: Episodes  # those that start within some row
    of_episode: np.ndarray  # that row
    first: float  # when the first day begins on the wall clock, in microseconds
    length: float  # of a day
    same_spans: bool  # all users were watched over the same times

    def total(self, by_episode: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_episode, by_episode, len(self.user))


class _Watched(NamedTuple):
    """Stretches in which a user's events could be recorded."""

    user: np.ndarray
    start: np.ndarray
    end: np.ndarray


def _microseconds(span: Span, moment: Instant) -> float:
    return float(moment // 1000) if span.clock else float(round(moment * DAY))


def _span_of_absent(spans: Sequence[Span]) -> Span:
    """People without events were watched while the log ran, but for the outages of everyone."""
    clock = Counter(span.clock for span in spans).most_common(1)[0][0]
    alike = {span for span in spans if span.clock == clock}
    start = min(span.start for span in alike)
    outages = set.intersection(*(set(span.unobserved) for span in alike if span.start == start))
    return Span(start, max(span.end for span in alike), clock, tuple(sorted(outages)))


def _watched(spans: Sequence[Span], of_history: np.ndarray, user: np.ndarray) -> _Watched:
    """`spans` are distinct, and `of_history` has a position among them."""
    edges = [
        [_microseconds(span, min(moment, span.end)) for moment in (span.start, *outages, span.end)]
        for span in spans
        for outages in [[moment for outage in span.unobserved for moment in outage]]
    ]
    sizes = np.array([len(own) // 2 for own in edges])
    at = ranges((np.cumsum(sizes) - sizes)[of_history], sizes[of_history])
    start, end = np.concatenate(edges).reshape(-1, 2)[at].T
    user = np.repeat(user, sizes[of_history])
    order = np.lexsort((start, user))
    return _Watched(*(field[order[start[order] < end[order]]] for field in (user, start, end)))


def _instants(clock: Clock | None, wall: np.ndarray) -> np.ndarray:
    return (clock.instant(wall.astype(np.int64) * 1000) // 1000).astype(float) if clock else wall


def days_of(subjects: Subjects, episodes: Episodes, periods: Periods) -> Days:
    """An episode belongs to the day and the period in which it starts."""
    spans = list(subjects.histories.spans)
    user = periods.users.get_indexer(subjects.users)
    absent = np.arange(user.max() + 1, len(periods.users))
    spans += [_span_of_absent(spans)] * len(absent) if absent.size else []
    user = np.append(user, absent)
    of_history, _ = pd.factorize(np.array(list(map(id, spans))))
    distinct = [spans[at] for at in np.unique(of_history, return_index=True)[1]]
    watched = _watched(distinct, of_history, user)
    began = np.array([_microseconds(span, span.start) for span in distinct])[of_history]
    started = began[episodes.history] + np.round(episodes.start * DAY)

    clocks: dict[Clock | None, int] = {}
    clock_of = np.empty(len(periods.users), int)
    clock_of[user] = np.array([clocks.setdefault(s.clock, len(clocks)) for s in distinct])[
        of_history
    ]
    earliest, latest = watched.start.min(), watched.end.max()
    by_day = subjects.has_events and latest - earliest >= _FEWEST_DAYS * DAY
    if by_day:  # no clock is a day from UTC
        edges = np.arange(earliest // DAY - 1, latest // DAY + 3) * DAY
    else:
        edges = np.linspace(earliest, latest, 1 + (_PARTS if subjects.has_events else 1)).round()

    parts = []
    of_episode = np.full(len(started), -1)
    done = 0
    batch_of = clock_of * len(clock_of) + np.arange(len(clock_of)) // _USERS_AT_ONCE
    episodes_by_batch = _positions(batch_of[user[episodes.history]])
    for batch, stretches in _positions(batch_of[watched.user]).items():
        clock = list(clocks)[clock_of[watched.user[stretches[0]]]]
        own = _in_periods(_Watched(*(field[stretches] for field in watched)), periods, clock)
        whose, start, end, row, day = _in_days(*own, _instants(clock, edges) if by_day else edges)
        if whose.size and (at := episodes_by_batch.get(batch)) is not None:
            owner = user[episodes.history[at]]
            # Complex numbers sort by their real part first.
            found = np.searchsorted(whose + 1j * start, owner + 1j * started[at], "right") - 1
            if not subjects.has_events:  # a sum of episodes may be dated within an outage
                found = np.maximum(found, np.searchsorted(whose, owner)).clip(0, len(whose) - 1)
            held = (found >= 0) & (whose[found] == owner) & (started[at] < end[found])
            of_episode[at[held]] = done + found[held]
        parts.append((*(a.astype(np.int32) for a in (whose, day, row)), (end - start) / DAY))
        done += len(whose)
    if not done:
        raise InputError("No period of the covariates falls within the log. Check their dates.")
    whose, day, row, observed = map(np.concatenate, zip(*parts, strict=True))
    held = of_episode >= 0
    return Days(
        user=whose,
        day=day - day.min(),
        row=row,
        observed=observed,
        episodes=Episodes(*(field[held] for field in episodes)),
        of_episode=of_episode[held],
        first=edges[day.min()],
        length=edges[1] - edges[0],
        same_spans=_same_spans(watched),
    )


def _positions(codes: np.ndarray) -> dict[int, np.ndarray]:
    return pd.Series(codes).groupby(codes).indices


def _same_spans(watched: _Watched) -> bool:
    """To within a day, as the midnights of different zones are."""
    days = pd.Series(watched.end - watched.start).groupby(watched.user).sum()
    whole = watched.end.max() - watched.start.min()
    slack = min(DAY, whole / _PARTS)
    ends = pd.DataFrame(watched._asdict()).groupby("user").agg({"start": "min", "end": "max"})
    return bool(np.ptp(days) <= slack and np.ptp(ends.to_numpy(), axis=0).max() <= slack)


def _in_periods(
    watched: _Watched, periods: Periods, clock: Clock | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the user, start, end and row of each overlap of a stretch with a period."""
    owner = np.full(len(watched.user), periods.user[0]) if periods.is_calendar else watched.user
    own = slice(*np.searchsorted(periods.user, [owner[0], owner[-1] + 1]))
    reach = watched.start.min() - 2 * DAY, watched.end.max() + 2 * DAY
    start, end = (np.clip(bound[own], *reach) for bound in (periods.start, periods.end))
    if not periods.zoned:
        start, end = _instants(clock, start), _instants(clock, end)
    first = np.searchsorted(periods.user[own] + 1j * end, owner + 1j * watched.start, "right")
    counts = np.searchsorted(periods.user[own] + 1j * start, owner + 1j * watched.end) - first
    stretch, at = np.repeat(np.arange(len(counts)), counts), ranges(first, counts)
    start, end = (
        np.maximum(start[at], watched.start[stretch]),
        np.minimum(end[at], watched.end[stretch]),
    )
    return watched.user[stretch], start, end, periods.row[own][at]


def _in_days(
    user: np.ndarray, start: np.ndarray, end: np.ndarray, row: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, ...]:
    first = np.searchsorted(edges, start, "right") - 1
    counts = np.where(start < end, np.searchsorted(edges, end) - first, 0)
    at, day = np.repeat(np.arange(len(counts)), counts), ranges(first, counts)
    return (
        user[at],
        np.maximum(start[at], edges[day]),
        np.minimum(end[at], edges[day + 1]),
        row[at],
        day,
    )
