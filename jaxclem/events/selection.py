"""From a log to histories: spans, calendar periods, and merged threads."""

import datetime as dt
import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxclem.errors import InputError, check_choice, check_number
from jaxclem.events.clock import DAY, Clock, Span, parse_moment, show_time
from jaxclem.events.histories import Histories, positions_by_span
from jaxclem.events.known import with_knowledge
from jaxclem.events.log import Log
from jaxclem.events.resolution import user_resolutions
from jaxclem.events.spans import shows_days, user_spans
from jaxclem.events.subjects import Subjects
from jaxclem.events.zones import ByUser, user_clocks

PERIODS = {"day": "D", "week": "W-SUN", "month": "M", "quarter": "Q", "year": "Y"}
_MOST_HISTORIES = 50_000_000


@dataclass(frozen=True)
class Scope:
    """Which events to fit. `tz`, `start` and `end` may map users to their own values."""

    tz: Any = None
    start: Any = None
    end: Any = None
    period: Any = None
    resolution: float | None = None
    merge_within: Any = None
    cutoff: Any = None
    own_spans: bool = False  # by default each user's own days, or in a short log their own events
    # What a part of a log must be told about the whole.
    usual_resolution: float | None = None
    shows_days: bool | None = None


class Selection(NamedTuple):
    subjects: Subjects
    event_of_row: np.ndarray  # each row's position among the events, or -1
    leads: np.ndarray  # for each row: is it the first, or only, row of its event?
    shows_days: bool

    @property
    def histories(self) -> Histories:
        return self.subjects.histories


def duration_in_days(name: str, value: Any) -> float:
    """A number of days, a timedelta, or text such as "30s"."""
    if isinstance(value, str) and not re.search(r"[a-zA-Z]\s*$", value):
        raise InputError(f"{name} is {value!r}. Add a unit, as in 30s or 5min.")
    if isinstance(value, str | dt.timedelta | np.timedelta64):
        try:
            value = pd.Timedelta(value) / pd.Timedelta(days=1)
        except ValueError:
            raise InputError(f"{name} is {value!r}. Write it as 30s or 5min.") from None
    check_number(name, value, zero=True)
    return float(value)


def _period_edges(span: Span, period: Any) -> tuple[list[Any], list[str | None]]:
    if period is None:
        return [span.start, span.end], [None]
    if not isinstance(period, str):
        check_number("period", period)
        if span.days / period > 1e6:
            raise InputError(f"period={period:g} days is too short for this span. Lengthen it.")
        starts = span.raw(np.arange(0, span.days - 1e-9, period)).tolist()
        return [*starts, span.end], [show_time(start, span.clock) for start in starts]
    check_choice("period", period, PERIODS)
    if span.clock is None:
        raise InputError(f"period={period!r} needs dates. For numbers, give a length in days.")
    first, last = pd.DatetimeIndex(span.clock.wall([span.start, span.end - 1]).view("M8[ns]"))
    periods = pd.period_range(first.floor("s"), last.floor("s"), freq=PERIODS[period])
    inner = span.clock.instant(periods.start_time.as_unit("ns").asi8[1:]).tolist()
    return [span.start, *inner, span.end], [str(p).split("/")[0] for p in periods]


def _refuse_outside(time: np.ndarray, outside: np.ndarray, order: np.ndarray, span: Span) -> None:
    if (rows := np.flatnonzero(outside)).size:
        raise InputError(
            f"Event {order[rows[0]]}, at {show_time(time[rows[0]], span.clock)}, is outside the "
            "span "
            f"from {span} (end is exclusive). Widen start and end, or leave the event out."
        )


def select(log: Log, scope: Scope, strict: bool = False, judge_strays: bool = True) -> Selection:
    """One history for each user and period. With `strict`, events outside are an error."""
    if judge_strays and (scope.start is None or scope.end is None):
        bounded = _within_given_bounds(log, scope)
        log.keep(bounded).refuse_strays(
            lambda row: f"Event {np.flatnonzero(bounded)[row]}", "Remove it, or give start and end."
        )
    if scope.resolution is not None:
        check_number("resolution", scope.resolution)
    clocks, instants = user_clocks(log, scope.tz)
    order = replace(log, time=instants).order()
    time, counts = instants[order], np.bincount(log.user, minlength=len(log.names))
    firsts, active = np.cumsum(counts) - counts, np.flatnonzero(counts)
    ends = zip(
        time[firsts[active]].tolist(), time[(firsts + counts - 1)[active]].tolist(), strict=True
    )
    extremes = dict(zip(active.tolist(), ends, strict=True))
    resolutions = (
        np.full(len(counts), float(scope.resolution))
        if scope.resolution
        else user_resolutions(time, counts, scope.usual_resolution or log.resolution())
    )
    extents = np.array([last - first for first, last in extremes.values()]) / (
        DAY if log.clock else 1
    )
    cycle = shows_days(extents, counts[active]) if scope.shows_days is None else scope.shows_days
    start, end = scope.start, scope.end
    if scope.own_spans and not cycle:
        start, end = ByUser.of(start).filled("first"), ByUser.of(end).filled("last")
    watched = user_spans(log.names, clocks, extremes, start, end, resolutions, scope.own_spans)

    slot, elapsed, pieces = np.empty(len(time), int), np.empty(len(time)), {}
    for span, at in positions_by_span(watched, counts):
        edges, labels = _period_edges(span, scope.period)
        pieces[id(span)] = (
            [Span(a, b, span.clock) for a, b in zip(edges, edges[1:], strict=False)],
            labels,
        )
        index = np.searchsorted(edges, time[at], "right") - 1
        slot[at] = np.where(index < len(labels), index, -1)
        elapsed[at] = (time[at] - np.array(edges)[index]) / (DAY if span.clock else 1)
    if strict:
        _refuse_outside(time, slot < 0, order, watched[0])

    sizes = np.array([len(pieces[id(span)][1]) for span in watched], int)
    if sizes.sum() > _MOST_HISTORIES:
        raise InputError(f"That makes {sizes.sum():,} rows. Choose a longer period.")
    inside = slot >= 0
    owner = (np.repeat(np.cumsum(sizes) - sizes, counts) + slot)[inside]
    rows = order[inside]
    spans = [piece for span in watched for piece in pieces[id(span)][0]]
    events = np.bincount(owner, minlength=len(spans))
    histories = Histories.of(
        elapsed[inside], log.kind[rows], events, spans, np.repeat(resolutions, sizes)
    )
    histories = _with_knowledge(histories, log, rows, scope.cutoff)
    lead = thread_leads(histories, scope.merge_within)
    event_of_row, leads = np.full(len(time), -1), np.zeros(len(time), bool)
    event_of_row[rows], leads[rows] = np.cumsum(lead) - 1, lead
    users = [name for name, size in zip(log.names, sizes, strict=True) for _ in range(size)]
    periods = [label for span in watched for label in pieces[id(span)][1]]
    subjects = Subjects.of(histories if lead.all() else histories.keep(lead), users, periods)
    return Selection(subjects, event_of_row, leads, cycle)


def _with_knowledge(histories: Histories, log: Log, rows: np.ndarray, cutoff: Any) -> Histories:
    if log.pinned is not None:
        histories = replace(histories, pinned=log.pinned[rows])
    if cutoff is not None:
        check_number("cutoff", cutoff := duration_in_days("cutoff", cutoff))
    return with_knowledge(
        histories, cutoff, None if log.episode is None else log.episode[rows], len(log.kinds)
    )


def _within_given_bounds(log: Log, scope: Scope) -> np.ndarray:
    """Roughly, the rows that a single start or end keeps: a stray beyond it does no harm."""
    keep = np.ones(len(log.time), bool)
    clock = Clock() if log.clock else None
    for name, value, sign in (("start", scope.start, 1), ("end", scope.end, -1)):
        own, value = ByUser.of(value)
        if value is not None and not own and value not in ("first", "last"):
            keep &= (log.time > parse_moment(name, value, clock)) == (sign > 0)
    return keep


def thread_leads(histories: Histories, merge_within: Any) -> np.ndarray:
    """An event this close to the one before joins it; the first gives the time and the kind."""
    if merge_within is None:
        return np.ones(len(histories.time), bool)
    slack = np.minimum(histories.resolution / 2, 1e-9)[histories.owner]
    return (
        histories.gaps > duration_in_days("merge_within", merge_within) + slack
    ) | histories.pinned
