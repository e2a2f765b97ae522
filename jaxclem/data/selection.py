"""From a log to histories: spans, calendar periods, and merged threads."""

import datetime as dt
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxclem.arguments import Duration, MomentByUser, ZoneByUser
from jaxclem.data.clock import DAY, Clock, Instant, Span, parse_moment, show_time
from jaxclem.data.histories import Histories, Subjects, positions_by_span
from jaxclem.data.known import implied_cutoff, known_gaps, with_cutoff, with_episodes
from jaxclem.data.log import Log
from jaxclem.data.outages import Outages, refuse_unobserved, with_breaks, with_outages
from jaxclem.data.resolution import user_resolutions
from jaxclem.data.spans import Extents, Observation, bounds_of, judged, user_spans
from jaxclem.data.zones import ByUser, user_clocks, with_days
from jaxclem.errors import InputError, check_choice, check_number, warn
from jaxclem.wording import counted

PERIODS = {"day": "D", "week": "W-SUN", "month": "M", "quarter": "Q", "year": "Y"}
_MOST_HISTORIES = 50_000_000


@dataclass(frozen=True)
class Scope:
    """Which events to fit. `tz`, `start` and `end` may map users to their own values."""

    tz: ZoneByUser | ByUser | None = None
    start: MomentByUser | ByUser | None = None
    end: MomentByUser | ByUser | None = None
    period: str | float | None = None
    resolution: float | None = None
    merge_within: Duration | None = None
    cutoff: Duration | None = None
    unobserved: Outages = ()
    midnight: bool = False  # a rule needs each event's local day
    follow_data: bool = False  # in the default spans; see `user_spans`
    cutoff_as_odds: bool = True  # the cut-off is added as log odds here; else a rule takes it later
    check_strays: bool = True
    # What a part of a log must be told about the whole, or what a population has decided.
    usual_zone: str | None = None
    usual_resolution: float | None = None
    observation: Observation | None = None
    shows_days: bool | None = None

    def for_log(self, log: Log) -> "Scope":
        """A log that has no zone of its own takes the usual one."""
        lacks_zone = log.clock and not log.zones and (log.clock.naive or not log.zone_known)
        return replace(self, tz=self.usual_zone) if self.tz is None and lacks_zone else self

    def among(self, users: list[str]) -> "Scope":
        """Return it for a part of a log, with only these users' own values."""
        own = {name: ByUser.of(getattr(self, name)).among(users) for name in ("tz", "start", "end")}
        return replace(self, check_strays=False, **own)

    @property
    def cutoff_days(self) -> float | None:
        return None if self.cutoff is None else positive_days("cutoff", self.cutoff)

    @property
    def merge_days(self) -> float | None:
        given = self.merge_within
        return None if given is None else duration_in_days("merge_within", given)


class Selection(NamedTuple):
    subjects: Subjects
    event_of_row: np.ndarray  # each row's position among the events, or -1
    leads: np.ndarray  # for each row: is it the first, or only, row of its event?
    observation: Observation
    cutoff: float | None  # that was given, or that known episodes imply
    log: Log  # with its times as instants
    rows: np.ndarray  # each event's first row
    known: np.ndarray | None  # by event, as `KnownGaps.is_start`

    @property
    def histories(self) -> Histories:
        return self.subjects.histories

    def of_input(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """`event_of_row` and `leads` for all the input's rows, of which the log may lack some."""
        log = self.log
        if log.row is None:
            return self.event_of_row, self.leads
        event = np.full(rows, -1)
        leads = np.zeros(rows, bool)
        event[log.row] = self.event_of_row
        leads[log.row] = self.leads
        return event, leads


def duration_in_days(name: str, value: Any) -> float:
    """A number of days, a timedelta, or text such as "30s"."""
    if isinstance(value, str) and not re.search(r"[a-zA-Z]\s*$", value):
        raise InputError(f"{name} is {value!r}. Add a unit, as in 30s or 5min.")
    if isinstance(value, str | dt.timedelta | np.timedelta64):
        if isinstance(value, str):  # pandas is giving up these spellings
            value = re.sub(
                r"(?<![a-zA-Z])[dwHS](?![a-zA-Z])", lambda unit: unit[0].swapcase(), value
            )
        try:
            value = pd.Timedelta(value) / pd.Timedelta(days=1)
        except ValueError:
            raise InputError(f"{name} is {value!r}. Write it as 30s or 5min.") from None
    check_number(name, value, zero=True)
    return float(value)


def positive_days(name: str, value: Any) -> float:
    check_number(name, days := duration_in_days(name, value))
    return days


def _period_edges(span: Span, period: str | float | None) -> tuple[list[Instant], list[str | None]]:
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


def _observed_spans(
    log: Log, scope: Scope, clocks: list[Clock | None], time: np.ndarray, counts: np.ndarray
) -> tuple[list[Span], np.ndarray, Observation]:
    """Each user's span and resolution, from their sorted times."""
    if scope.resolution is not None:
        check_number("resolution", scope.resolution)
    tick = scope.resolution or scope.usual_resolution or log.resolution()
    resolutions = (
        np.full(len(counts), float(tick))
        if scope.resolution
        else user_resolutions(time, counts, tick)
    )
    lasts = np.cumsum(counts) - 1
    padded = time if len(time) else np.zeros(1, time.dtype)
    extents = Extents(counts, padded.take(lasts - counts + 1, mode="clip"), padded[lasts])
    observation = scope.observation or judged(
        bounds_of(clocks, extents, tick), extents, bool(log.clock)
    )
    if scope.shows_days is not None:
        observation = observation._replace(shows_days=scope.shows_days)
    given = (scope.start, scope.end)
    spans = user_spans(
        log.names, clocks, extents, given, resolutions, observation, scope.follow_data
    )
    if scope.unobserved:
        spans = with_outages(spans, log.names, scope.unobserved)
    return spans, resolutions, observation


def _in_periods(
    observed: list[Span], time: np.ndarray, counts: np.ndarray, period: str | float | None
) -> tuple[np.ndarray, np.ndarray, list[tuple[list[Span], list[str | None]]]]:
    """Each event's period, or -1, and the days since it began; and each user's periods."""
    slot = np.empty(len(time), int)
    elapsed = np.empty(len(time))
    pieces = {}
    for span, positions in positions_by_span(observed, counts):
        edges, labels = _period_edges(span, period)
        pieces[id(span)] = list(map(span.part, edges, edges[1:])), labels
        at = slice(None) if len(positions) == len(time) else positions
        times = time[at]
        if period is None:
            slot[at] = ((times >= span.start) & (times < span.end)) - 1
            elapsed[at] = span.elapsed(times)
        else:
            index = np.searchsorted(edges, times, "right") - 1
            slot[at] = np.where(index < len(labels), index, -1)
            elapsed[at] = (times - np.array(edges)[index]) / (DAY if span.clock else 1)
    return slot, elapsed, [pieces[id(span)] for span in observed]


def select(
    log: Log, scope: Scope, strict: bool = False, place: Callable[[int], str] | None = None
) -> Selection:
    """One history for each user and period. With `strict`, events outside are an error.

    `place` names one of the input's rows.
    """

    def named(row: int) -> str:
        row = row if log.row is None else log.row[row]
        return place(row) if place else f"Event {row}"

    if "passive" in log.marks:  # they are no events of a model
        log = log.keep(~log.marks["passive"])
    if scope.check_strays and (scope.start is None or scope.end is None):
        bounded = np.flatnonzero(_within_given_bounds(log, scope))
        within = log if len(bounded) == len(log.time) else log.keep(bounded)
        within.refuse_strays(lambda row: named(bounded[row]), "Remove it, or give start and end.")
    clocks, instants = user_clocks(log, scope.tz)
    given, log = log, replace(log, time=instants)
    log = with_days(log, given, scope.tz) if scope.midnight else log
    rows = log.order()
    time = instants[rows]
    counts = np.bincount(log.user, minlength=len(log.names))
    observed, resolutions, observation = _observed_spans(log, scope, clocks, time, counts)
    slot, elapsed, pieces = _in_periods(observed, time, counts, scope.period)
    if strict:
        _refuse_outside(time, slot < 0, rows, observed[0])

    sizes = np.array([len(labels) for _, labels in pieces], int)
    if sizes.sum() > _MOST_HISTORIES:
        raise InputError(f"That makes {sizes.sum():,} rows. Choose a longer period.")
    owner = np.repeat(np.cumsum(sizes) - sizes, counts) + slot
    if not (inside := slot >= 0).all():
        owner = owner[inside]
        rows = rows[inside]
        elapsed = elapsed[inside]
    spans = [span for parts, _ in pieces for span in parts]
    events = np.bincount(owner, minlength=len(spans))
    histories = Histories.of(elapsed, log.kind[rows], events, spans, np.repeat(resolutions, sizes))
    if scope.unobserved:
        refuse_unobserved(histories, rows, named)
    histories, cutoff, known = _with_knowledge(histories, log, rows, scope)
    lead = thread_leads(histories, scope.merge_within)
    event_of_row = np.full(len(time), -1)
    event_of_row[rows] = np.cumsum(lead) - 1
    leads = event_of_row >= 0
    leads[rows[~lead]] = False
    users = np.repeat(np.array(log.names, object), sizes).tolist()
    periods = [label for _, labels in pieces for label in labels]
    subjects = Subjects.of(histories if lead.all() else histories.keep(lead), users, periods)
    known = None if known is None else known[lead]
    return Selection(subjects, event_of_row, leads, observation, cutoff, log, rows[lead], known)


def _with_knowledge(
    histories: Histories, log: Log, rows: np.ndarray, scope: Scope
) -> tuple[Histories, float | None, np.ndarray | None]:
    """Without a cut-off, the known episodes give one, which tells the other events their scale."""
    cutoff = scope.cutoff_days
    if log.pinned is not None:
        histories = replace(histories, pinned=log.pinned[rows])
    if scope.unobserved:
        histories = with_breaks(histories, cutoff)
    episode = None if log.episode is None else log.episode[rows]
    if episode is not None:
        user = log.user[rows]
        cut = histories.is_first[1:] & (user[1:] == user[:-1]) & (episode[1:] == episode[:-1])
        if split := int(np.count_nonzero(cut & (episode[1:] >= 0))):
            warn(
                f"{counted(split, 'known episode')} cross from one period to the next, and are "
                "split."
            )
    known = None if episode is None else known_gaps(histories, episode)
    if scope.cutoff_as_odds and cutoff is None and known:
        cutoff = implied_cutoff(with_episodes(histories.unlabelled(), known))
    if scope.cutoff_as_odds and cutoff is not None:
        # Three or more kinds are better evidence near the cut-off than the cut-off is.
        histories = with_cutoff(histories, cutoff, graded=len(log.kinds) <= 2)
    if known is None:
        return histories, cutoff, None
    return with_episodes(histories, known), cutoff, known.is_start


def _within_given_bounds(log: Log, scope: Scope) -> np.ndarray:
    """Roughly, the rows that a single start or end keeps: a stray beyond it does no harm."""
    keep = np.ones(len(log.time), bool)
    clock = Clock() if log.clock else None
    for name, value, sign in (("start", scope.start, 1), ("end", scope.end, -1)):
        by_user, bound = ByUser.of(value)
        if bound is not None and not by_user and bound not in ("first", "last"):
            keep &= (log.time > parse_moment(name, bound, clock)) == (sign > 0)
    return keep


def thread_leads(histories: Histories, merge_within: Duration | None) -> np.ndarray:
    """An event this close to the one before joins it; the first gives the time and the kind."""
    if merge_within is None:
        return np.ones(len(histories.time), bool)
    slack = np.minimum(histories.resolution / 2, 1e-9)[histories.owner]
    return (
        histories.gaps > duration_in_days("merge_within", merge_within) + slack
    ) | histories.pinned
