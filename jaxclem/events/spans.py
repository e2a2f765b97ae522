"""Each user's span, from `start`, `end` and the events."""

from typing import Any

import numpy as np

from jaxclem.errors import InputError
from jaxclem.events.clock import DAY, Clock, Span, parse_moment
from jaxclem.events.log import check_span_length
from jaxclem.events.zones import per_user

OWN_EVENT = {"start": "first", "end": "last"}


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
    resolution: float,
) -> list[Span]:
    """`extremes` has each active user's first and last time. Equal spans share one object."""
    midnights, spans = _default_midnights(clocks, extremes), dict[Any, Span]()
    tick = max(round(resolution * DAY), 1) if clocks[0] else max(resolution, 1e-9)

    def bound(name: str, value: Any, clock: Clock | None, own: tuple[Any, Any] | None) -> Any:
        if value == OWN_EVENT[name] and own:
            return own[0] if name == "start" else own[1] + tick
        if value is not None and value != OWN_EVENT[name]:
            return parse_moment(name, value, clock)
        if not midnights:
            raise InputError("There are no events. Give some, or give both start and end.")
        return int(clock.instant(midnights[name])) if clock else midnights[name]

    def span_of(user: int, start: Any, end: Any) -> Span:
        clock, own = clocks[user], extremes.get(user) if start == "first" or end == "last" else None
        if (key := (clock, start, end, own)) not in spans:
            span = Span(bound("start", start, clock, own), bound("end", end, clock, own), clock)
            spans[key] = checked_span(span)
        return spans[key]

    starts, ends = per_user("start", start, names), per_user("end", end, names)
    return list(map(span_of, range(len(names)), starts, ends))


def checked_span(span: Span) -> Span:
    if span.end <= span.start:
        raise InputError(f"The span from {span} is empty. Put start before end.")
    check_span_length(span.days, span)
    return span
