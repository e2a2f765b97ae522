"""When each user was observed, from `start`, `end` and the events."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxclem.arguments import Moment
from jaxclem.data.clock import DAY, Clock, Instant, Span, parse_moment
from jaxclem.data.log import check_span_length
from jaxclem.data.zones import per_user
from jaxclem.errors import InputError

OWN_EVENT = {"start": "first", "end": "last"}
_CYCLE_DAYS = 2.0
_RECORDING_EVENTS = 20  # a user with fewer is a visitor, and not a recording
_MOST_PADDING = 16 / 24  # days, that the midnights may add to a short log


class Extents(NamedTuple):
    """Of each user. Without events, the times mean nothing."""

    counts: np.ndarray
    first: np.ndarray
    last: np.ndarray


class Observation(NamedTuple):
    """What a whole log shows of when its users were observed."""

    midnights: tuple[Instant, Instant] | None  # the wall times around all events
    edges: tuple[Instant, Instant] | None  # the first event, and a tick past the last
    separate: bool = False  # it holds separate recordings, each with its own span
    shows_days: bool = True  # it is long enough for a daily cycle
    brief: float = 0.0  # the share of events whose users are busy, and seen for under half of it

    def merged(self, other: "Observation") -> "Observation":
        """For two parts of one log."""
        pairs = zip(self[:2], other[:2], strict=True)
        return Observation(*((min(a[0], b[0]), max(a[1], b[1])) for a, b in pairs))  # type: ignore


def _midnights(clock: Clock | None, first: Instant, last: Instant) -> tuple[Instant, Instant]:
    if clock is None:
        return float(np.floor(first)), float(np.floor(last)) + 1
    return int(clock.wall(first)) // DAY * DAY, (int(clock.wall(last)) // DAY + 1) * DAY


def _past(last: Instant, tick: float, dated: bool) -> Instant:
    return last + (max(round(tick * DAY), 1) if dated else max(tick, 1e-9))


def bounds_of(clocks: list[Clock | None], extents: Extents, tick: float) -> Observation:
    """The midnights and the edges alone."""
    by_clock: dict[int, list[int]] = {}
    for user in np.flatnonzero(extents.counts).tolist():
        by_clock.setdefault(id(clocks[user]), []).append(user)
    whole = None
    for users in by_clock.values():
        clock = clocks[users[0]]
        first = extents.first[users].min().item()
        last = extents.last[users].max().item()
        on_clock = Observation(
            _midnights(clock, first, last), (first, _past(last, tick, bool(clock)))
        )
        whole = on_clock if whole is None else whole.merged(on_clock)
    return whole or Observation(None, None)


def shows_days(days: np.ndarray, counts: np.ndarray) -> bool:
    """Whether most events belong to users who were seen for long enough to show a daily cycle."""
    return bool(2 * counts[days >= _CYCLE_DAYS].sum() >= counts.sum())


def judged(
    bounds: Observation, extents: Extents, dated: bool, day: int | None = None
) -> Observation:
    """Everyone was observed while a log ran, unless it is made of long and separate recordings.

    `day` is the length of one in the times' unit, if that is not the usual one.
    """
    if bounds.edges is None:
        return bounds
    day = day or (DAY if dated else 1)
    counts = extents.counts
    whole = bounds.edges[1] / day - bounds.edges[0] / day
    user_days = (extents.last - extents.first) / day
    recorded = counts >= _RECORDING_EVENTS
    brief = counts[recorded & (user_days < whole / 2)].sum() / max(counts.sum(), 1)
    if dated or whole >= _CYCLE_DAYS:
        separate = brief >= 0.9
    else:  # seconds on each recording's own clock
        separate = 2 * counts[recorded].sum() >= counts.sum()
    cycle = shows_days(user_days, counts) if separate else whole >= _CYCLE_DAYS
    return bounds._replace(separate=bool(separate), shows_days=bool(cycle), brief=float(brief))


def user_spans(
    names: list[str],
    clocks: list[Clock | None],
    extents: Extents,
    given: tuple[object, object],
    resolutions: np.ndarray,
    observation: Observation,
    follow_data: bool,
) -> list[Span]:
    """`given` are the start and the end. Equal spans share one object.

    By default a span is the midnights around the whole log. With `follow_data`, a short log is
    not padded far, and a separate recording has its own span.
    """
    spans = dict[Hashable, Span]()
    day = DAY if clocks and clocks[0] else 1
    tight = follow_data and not observation.shows_days
    recorded = (extents.counts >= _RECORDING_EVENTS) & (follow_data and observation.separate)

    def bound(side: int, value: Moment | None, user: int) -> Instant:
        name = ("start", "end")[side]
        clock = clocks[user]
        if value is not None and value != OWN_EVENT[name]:
            return parse_moment(name, value, clock)
        if observation.midnights is None or observation.edges is None:
            raise InputError("There are no events. Give some, or give both start and end.")
        first = extents.first[user].item()
        last = extents.last[user].item()
        around = observation.midnights
        if extents.counts[user] and (value is not None or (tight and recorded[user])):
            return (first, _past(last, float(resolutions[user]), bool(clock)))[side]
        padding = (around[1] - around[0] - observation.edges[1] + observation.edges[0]) / day
        if tight and padding > _MOST_PADDING:
            return observation.edges[side]
        around = _midnights(clock, first, last) if recorded[user] else around
        return int(clock.instant(around[side])) if clock else around[side]

    def span_of(user: int, start: Moment | None, end: Moment | None, is_recording: bool) -> Span:
        personal = is_recording or start == "first" or end == "last"
        if (key := (id(clocks[user]), start, end, user if personal else None)) not in spans:
            span = Span(bound(0, start, user), bound(1, end, user), clocks[user])
            spans[key] = spans.setdefault(span, checked_span(span))
        return spans[key]

    starts = per_user("start", given[0], names)
    ends = per_user("end", given[1], names)
    return list(map(span_of, range(len(names)), starts, ends, recorded.tolist()))


def checked_span(span: Span) -> Span:
    if span.end <= span.start:
        raise InputError(f"The span from {span} is empty. Put start before end.")
    check_span_length(span.days, span, bool(span.clock))
    return span
