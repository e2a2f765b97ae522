"""Periods in which nothing could be recorded: those that the user names, and those that show."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxclem.arguments import Moment
from jaxclem.data.clock import Instant, Span, parse_moment, show_time
from jaxclem.data.histories import Histories, positions_by_span
from jaxclem.errors import InputError

Outages = tuple[
    tuple[str | None, Moment, Moment], ...
]  # a user or None for all, a start and an end


def _merged(periods: list[tuple[Instant, Instant]]) -> tuple[tuple[Instant, Instant], ...]:
    merged: list[tuple[Instant, Instant]] = []
    for start, end in sorted(periods):
        if merged and start <= merged[-1][1]:
            start = merged[-1][0]
            end = max(end, merged.pop()[1])
        merged.append((start, end))
    return tuple(merged)


def with_outages(spans: list[Span], names: list[str], outages: Outages) -> list[Span]:
    by_user: dict[str | None, list[tuple[Moment, Moment]]] = {}
    for user, *period in outages:
        by_user.setdefault(user, []).append((period[0], period[1]))
    made: dict[tuple[int, str | None], Span] = {}

    def parsed(span: Span, start: Moment, end: Moment) -> tuple[Instant, Instant]:
        first, last = (parse_moment("unobserved", moment, span.clock) for moment in (start, end))
        if last <= first:
            raise InputError(f"The unobserved period from {start} to {end} is empty. Swap them.")
        return first, last

    def of_user(span: Span, name: str) -> Span:
        if (key := (id(span), name if name in by_user else None)) not in made:
            periods = [parsed(span, *p) for p in by_user.get(None, []) + by_user.get(name, [])]
            made[key] = replace(span, unobserved=_merged(periods)).part(span.start, span.end)
        return made[key]

    return list(map(of_user, spans, names))


def unobserved_events(histories: Histories) -> np.ndarray:
    """Whether each event falls where nothing could be recorded."""
    inside = np.zeros(len(histories.time), bool)
    for span, at in positions_by_span(histories.spans, histories.counts):
        inside[at] = span.hides(histories.time[at])
    return inside


def refuse_unobserved(histories: Histories, rows: np.ndarray, place: Callable[[int], str]) -> None:
    """`place` names a row of the log, and `rows` has each event's."""
    if (inside := np.flatnonzero(unobserved_events(histories))).size:
        event = inside[rows[inside].argmin()]
        span = histories.spans[histories.owner[event]]
        when = show_time(span.raw(histories.time[event]).item(), span.clock)
        raise InputError(
            f"{place(rows[event])}: the event at {when} is in an unobserved period"
            f"{f', as are {len(inside) - 1:,} more' * (len(inside) > 1)}. Shorten the period, or "
            "leave the event out."
        )


def with_breaks(histories: Histories, cutoff: float | None) -> Histories:
    """No episode goes on through an outage longer than the cut-off, or the user's mean gap."""
    long = np.minimum(histories.observed_days / np.maximum(histories.counts, 1), cutoff or np.inf)
    pinned = histories.pinned.copy()
    for span, at in positions_by_span(histories.spans, histories.counts):
        time = histories.time[at]
        gaps = histories.gaps[at]
        least = long[histories.owner[at]]
        for begins, ends in span.holes.T:
            pinned[at[(time >= ends) & (time - gaps < ends) & (ends - begins > least)]] = True
    return replace(histories, pinned=pinned)


def shared_silence(histories: Histories, users: Sequence[str]) -> str | None:
    """A stretch without anyone's events, far longer than the log's nights and lulls."""
    if len(set(users)) < 3 or len(histories.time) < 30:
        return None
    first = histories.spans[0]
    shifts = np.array([first.elapsed(span.start) for span in histories.spans])
    time = histories.time + shifts[histories.owner]
    ordered = np.sort(time)
    gaps = np.diff(ordered)
    whole = ordered[-1] - ordered[0]
    usual = np.partition(gaps, -4)[-4]
    for at in sorted(np.argpartition(gaps, -3)[-3:], key=lambda at: -gaps[at]):
        middle = ordered[at] + gaps[at] / 2
        long = (
            0.02 < at / len(gaps) < 0.98 and gaps[at] > 3 * usual and (gaps[at] > 1 or whole < 0.5)
        )
        if not long or (first.unobserved and first.hides(np.array([middle]))[0]):
            continue
        # Events come in bursts, so what the silence lacks is counted in users' active stretches.
        active = len(pd.unique(histories.owner * 400 + (time - ordered[0]) // (whole / 200)))
        both = np.intersect1d(histories.owner[time < middle], histories.owner[time > middle])
        if active * gaps[at] / (whole - gaps[at]) >= 15 and (len(both) >= 2 or len(histories) > 30):
            ends = (show_time(first.raw(edge).item(), first.clock) for edge in ordered[at : at + 2])
            return "from {} to {}".format(*ends)
    return None
