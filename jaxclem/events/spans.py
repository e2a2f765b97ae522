"""Each user's span, from `start`, `end` and the events."""

from typing import Any

import numpy as np

from jaxclem.errors import InputError
from jaxclem.events.clock import DAY, Span, parse_moment
from jaxclem.events.log import check_span_length
from jaxclem.events.zones import per_user

OWN_EVENT = {"start": "first", "end": "last"}
_CYCLE_DAYS = 2.0


def _default_midnights(clocks: list[Any], extremes: dict[int, tuple[Any, Any]]) -> dict[str, Any]:
    """The wall times of the midnights around all users' events."""
    by_clock: dict[Any, list[Any]] = {}
    for user, pair in extremes.items():
        by_clock.setdefault(clocks[user], []).extend(pair)
    days = [
        int(clock.wall(time)) // DAY if clock else float(np.floor(time))
        for clock, times in by_clock.items()
        for time in (min(times), max(times))
    ]
    day = DAY if clocks[0] else 1
    return {"start": min(days) * day, "end": (max(days) + 1) * day} if days else {}


def user_spans(
    names: list[str],
    clocks: list[Any],
    extremes: dict[int, tuple[Any, Any]],
    start: Any,
    end: Any,
    resolutions: np.ndarray,
    own_days: bool = False,
) -> list[Span]:
    """`extremes` has each active user's first and last time. Equal spans share one object.

    With `own_days`, the default midnights are those around each user's own events.
    """
    midnights, spans = _default_midnights(clocks, extremes), dict[Any, Span]()

    def bound(name: str, value: Any, user: int) -> Any:
        clock, own = clocks[user], extremes.get(user)
        if value == OWN_EVENT[name] and own:
            tick = float(resolutions[user])
            past = max(round(tick * DAY), 1) if clock else max(tick, 1e-9)
            return own[0] if name == "start" else own[1] + past
        if value is not None and value != OWN_EVENT[name]:
            return parse_moment(name, value, clock)
        if not midnights:
            raise InputError("There are no events. Give some, or give both start and end.")
        around = _default_midnights(clocks, {user: own}) if own_days and own else midnights
        return int(clock.instant(around[name])) if clock else around[name]

    def span_of(user: int, start: Any, end: Any) -> Span:
        personal = start == "first" or end == "last" or (own_days and None in (start, end))
        if (key := (clocks[user], start, end, user if personal else None)) not in spans:
            span = Span(bound("start", start, user), bound("end", end, user), clocks[user])
            spans[key] = spans.setdefault(span, checked_span(span))
        return spans[key]

    starts, ends = per_user("start", start, names), per_user("end", end, names)
    return list(map(span_of, range(len(names)), starts, ends))


def shows_days(extents: np.ndarray, counts: np.ndarray) -> bool:
    """Whether most events belong to users who were seen for long enough to show a daily cycle."""
    return bool(2 * counts[extents >= _CYCLE_DAYS].sum() >= counts.sum())


def checked_span(span: Span) -> Span:
    if span.end <= span.start:
        raise InputError(f"The span from {span} is empty. Put start before end.")
    check_span_length(span.days, span)
    return span
