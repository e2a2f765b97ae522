"""From a log to histories: spans, calendar periods, and merged threads."""

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxclem.errors import InputError, check_choice, check_number
from jaxclem.events.clock import DAY, Clock, Span, parse_moment, show_time
from jaxclem.events.histories import Histories, ranges
from jaxclem.events.log import Log, check_span_length
from jaxclem.events.zones import ByUser, per_user, user_clocks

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


class Selection(NamedTuple):
    histories: Histories
    users: list[str]  # for each history
    periods: list[str | None]
    event_of_row: np.ndarray  # each input row's position among the events, or -1
    leads: np.ndarray  # for each input row: is it the first, or only, row of its event?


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


def _midnight(wall: Any, clock: Clock | None, after: bool) -> Any:
    if clock is None:
        return float(np.floor(wall)) + after
    return int(clock.instant((int(wall) // DAY + after) * DAY))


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


def _user_spans(
    log: Log, scope: Scope, clocks: list[Any], time: np.ndarray, counts: np.ndarray, tick: float
) -> list[Span]:
    """`time` is sorted by user and time. Users with the same span share one object."""
    firsts, seen = np.cumsum(counts) - counts, np.flatnonzero(counts)
    members: dict[Any, list[int]] = {}
    for user in seen.tolist():
        members.setdefault(clocks[user], []).append(user)
    walls = [
        (clock.wall if clock else np.asarray)(
            [time[firsts[own]].min(), time[(firsts + counts - 1)[own]].max()]
        )
        for clock, own in members.items()
    ]
    if not walls and (scope.start is None or scope.end is None):
        raise InputError("There are no events. Give some, or give both start and end.")
    spans: dict[Any, Span] = {}

    def bound(name: str, value: Any, clock: Clock | None) -> Any:
        if value is not None:
            return parse_moment(name, value, clock)
        return _midnight(np.max(walls) if name == "end" else np.min(walls), clock, name == "end")

    def span_of(user: int, start: Any, end: Any) -> Span:
        clock, own = clocks[user], start == "first" or end == "last"
        key = (clock, start, end, user if own else None)
        if key not in spans:
            own = own and counts[user] > 0
            first = (
                time[firsts[user]].item()
                if own and start == "first"
                else bound("start", None if start == "first" else start, clock)
            )
            if own and end == "last":
                last = time[firsts[user] + counts[user] - 1].item() + (
                    max(round(tick * DAY), 1) if clock else max(tick, 1e-9)
                )
            else:
                last = bound("end", None if end == "last" else end, clock)
            spans[key] = _checked_span(Span(first, last, clock))
        return spans[key]

    starts, ends = per_user("start", scope.start, log.names), per_user("end", scope.end, log.names)
    return list(map(span_of, range(len(counts)), starts, ends))


def _checked_span(span: Span) -> Span:
    if span.end <= span.start:
        raise InputError(f"The span from {span} is empty. Put start before end, around the events.")
    check_span_length(span.days, span)
    return span


def _refuse_outside(time: np.ndarray, outside: np.ndarray, order: np.ndarray, span: Span) -> None:
    if (rows := np.flatnonzero(outside)).size:
        raise InputError(
            f"Event {order[rows[0]]}, at {show_time(time[rows[0]], span.clock)}, is outside the "
            "span "
            f"from {span} (end is exclusive). Widen start and end, or leave the event out."
        )


def select(log: Log, scope: Scope, strict: bool = False) -> Selection:
    """One history for each user and period. With `strict`, events outside are an error."""
    if scope.start is None or scope.end is None:
        bounded = _within_given_bounds(log, scope)
        log.keep(bounded).refuse_strays(
            lambda row: f"Event {np.flatnonzero(bounded)[row]}", "Remove it, or give start and end."
        )
    if scope.resolution is not None:
        check_number("resolution", scope.resolution)
    resolution = float(scope.resolution or log.resolution())
    clocks, instants = user_clocks(log, scope.tz)
    order = Log(log.names, log.user, instants, log.kind, log.clock).order()
    time, counts = instants[order], np.bincount(log.user, minlength=len(log.names))
    user_spans = _user_spans(log, scope, clocks, time, counts, resolution)

    members: dict[int, list[int]] = {}
    for user, span in enumerate(user_spans):
        members.setdefault(id(span), []).append(user)
    slot, elapsed, pieces = np.empty(len(time), int), np.empty(len(time)), {}
    firsts = np.cumsum(counts) - counts
    for key, own in members.items():
        span, at = user_spans[own[0]], ranges(firsts[own], counts[own])
        edges, labels = _period_edges(span, scope.period)
        pieces[key] = (
            [Span(a, b, span.clock) for a, b in zip(edges, edges[1:], strict=False)],
            labels,
        )
        index = np.searchsorted(edges, time[at], "right") - 1
        slot[at] = np.where(index < len(labels), index, -1)
        elapsed[at] = (time[at] - np.array(edges)[index]) / (DAY if span.clock else 1)
    if strict:
        _refuse_outside(time, slot < 0, order, user_spans[0])

    sizes = np.array([len(pieces[id(span)][1]) for span in user_spans], int)
    if sizes.sum() > _MOST_HISTORIES:
        raise InputError(f"That makes {sizes.sum():,} rows. Choose a longer period.")
    inside = slot >= 0
    owner = (np.repeat(np.cumsum(sizes) - sizes, counts) + slot)[inside]
    rows = order[inside]
    pinned = np.zeros(len(rows), bool) if log.pinned is None else log.pinned[rows]
    spans = [piece for span in user_spans for piece in pieces[id(span)][0]]
    histories = Histories(
        elapsed[inside],
        log.kind[rows],
        pinned,
        np.bincount(owner, minlength=len(spans)),
        spans,
        resolution,
    )
    lead = _thread_leads(histories, scope.merge_within)
    event_of_row, leads = np.full(len(time), -1), np.zeros(len(time), bool)
    event_of_row[rows], leads[rows] = np.cumsum(lead) - 1, lead
    users = [name for name, size in zip(log.names, sizes, strict=True) for _ in range(size)]
    periods = [label for span in user_spans for label in pieces[id(span)][1]]
    return Selection(
        histories if lead.all() else histories.keep(lead), users, periods, event_of_row, leads
    )


def _within_given_bounds(log: Log, scope: Scope) -> np.ndarray:
    """Roughly, the rows that a single start or end keeps: a stray beyond it does no harm."""
    keep = np.ones(len(log.time), bool)
    clock = Clock() if log.clock else None
    for name, value, sign in (("start", scope.start, 1), ("end", scope.end, -1)):
        if value is not None and not ByUser.of(value).own and value not in ("first", "last"):
            keep &= (log.time > parse_moment(name, value, clock)) == (sign > 0)
    return keep


def _thread_leads(histories: Histories, merge_within: Any) -> np.ndarray:
    """An event this close to the one before joins it; the first gives the time and the kind."""
    if merge_within is None:
        return np.ones(len(histories.time), bool)
    reach = duration_in_days("merge_within", merge_within)
    return (histories.gaps > reach + min(histories.resolution / 2, 1e-9)) | histories.pinned
