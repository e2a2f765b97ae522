"""Local clocks, and the span of time over which a history was observed."""

import datetime as dt
import numbers
import re
import zoneinfo
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxclem.errors import InputError

SECOND = 10**9
MINUTE = 60 * SECOND
DAY = 1440 * MINUTE
_EPOCH_WEEKDAY = 3  # 1970-01-01 was a Thursday, and weeks start on Monday
Instant: TypeAlias = int | float  # Unix nanoseconds on a clock, or days without one


@dataclass(frozen=True)
class Clock:
    """Turns instants (Unix nanoseconds) into wall time, by a named zone or a list of offsets."""

    zone: str | None = None
    changes: tuple[int, ...] = ()
    offsets: tuple[int, ...] = (0,)  # one more than `changes`
    naive: bool = False  # wall times of an unknown zone, taken as they stand

    @staticmethod
    def of(tz: Any) -> "Clock":
        name = getattr(tz, "key", None) or getattr(tz, "zone", None) or tz
        if not isinstance(name, str) and isinstance(tz, dt.tzinfo):
            if (fixed := tz.utcoffset(None)) is not None:
                return Clock(offsets=(int(fixed.total_seconds()) * SECOND,))
            name = str(getattr(tz, "_filename", tz)).split("zoneinfo/")[-1]  # dateutil's zones
        name = str(name).strip()
        if offset := re.fullmatch(r"(?:UTC)?([+-])([01]?\d|2[0-3])(?::?([0-5]\d))?", name):
            minutes = int(offset[2]) * 60 + int(offset[3] or 0)
            return Clock(offsets=(minutes * MINUTE * (-1 if offset[1] == "-" else 1),))
        try:
            return Clock(zone=zoneinfo.ZoneInfo("UTC" if name.upper() == "UTC" else name).key)
        except (KeyError, ValueError, OSError):
            raise InputError(
                f"Unknown time zone {name!r}. Use a name such as America/New_York, or +01:00."
            ) from None

    @staticmethod
    def following(instants: np.ndarray, offsets: np.ndarray) -> "Clock":
        """The clock that sorted events show, changing halfway between two that disagree."""
        at = np.flatnonzero(np.diff(offsets))
        changes = instants[at] + (instants[at + 1] - instants[at] + 1) // 2
        return Clock(changes=tuple(changes.tolist()), offsets=tuple(offsets[[0, *at + 1]].tolist()))

    def table(self, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """Instants of change and the offsets around them, valid from `first` to `last`."""
        if self.zone is None:
            return np.array(self.changes, np.int64), np.array(self.offsets, np.int64)
        year = 365 * DAY
        return _zone_table(self.zone, (first // year) * year - DAY, (last // year + 1) * year + DAY)

    def wall(self, instants: ArrayLike) -> np.ndarray:
        instants = np.asarray(instants, np.int64)
        if not instants.size:
            return instants
        changes, offsets = self.table(int(instants.min()), int(instants.max()))
        return instants + offsets[np.searchsorted(changes, instants, "right")]

    def instant(self, wall: ArrayLike, later: bool = False) -> np.ndarray:
        """When the clock shows `wall`: the first time (or `later` one) if it does so twice."""
        wall = np.asarray(wall, np.int64)
        if not wall.size:
            return wall
        changes, offsets = self.table(int(wall.min()), int(wall.max()))
        pick = np.minimum if later else np.maximum
        edges = np.maximum.accumulate(changes + pick(offsets[:-1], offsets[1:]))
        return wall - offsets[np.searchsorted(edges, wall, "right")]

    @property
    def tzinfo(self) -> dt.tzinfo | None:
        if self.zone:
            return zoneinfo.ZoneInfo(self.zone)
        seconds = 0 if self.changes else self.offsets[0] // SECOND
        return None if self.naive else dt.timezone(dt.timedelta(seconds=seconds))

    def stamps(self, instants: ArrayLike) -> pd.DatetimeIndex:
        index = pd.DatetimeIndex(np.atleast_1d(np.asarray(instants, np.int64)).view("M8[ns]"))
        return index if self.naive else index.tz_localize("UTC").tz_convert(self.tzinfo)

    def __str__(self) -> str:
        if self.naive:
            return "local time as written"
        return "the events' own offsets" if self.changes else str(self.tzinfo)


@lru_cache(maxsize=4096)
def _zone_table(zone: str, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    def offsets_at(instants: np.ndarray) -> np.ndarray:
        return Clock(zone).stamps(instants).tz_localize(None).asi8 - instants

    days = np.arange(first, last + DAY, DAY)
    daily = offsets_at(days)
    changed = np.flatnonzero(np.diff(daily))
    minutes = np.arange(1441) * MINUTE
    changes = [
        days[d] + minutes[np.argmax(offsets_at(days[d] + minutes) != daily[d])] for d in changed
    ]
    return np.array(changes, np.int64), daily[[0, *changed + 1]]


@dataclass(frozen=True)
class Span:
    """From `start` up to but not including `end`: instants on `clock`, or days without one."""

    start: Instant
    end: Instant
    clock: Clock | None = None
    unobserved: tuple[tuple[Instant, Instant], ...] = ()  # sorted; forecasts use those past the end

    def part(self, start: Instant, end: Instant) -> "Span":
        periods = tuple((max(a, start), b) for a, b in self.unobserved if b > start)
        return Span(start, end, self.clock, periods)

    def hides(self, elapsed: np.ndarray) -> np.ndarray:
        """Whether each time is in an unobserved period."""
        return np.searchsorted(self.holes.T.ravel(), elapsed, "right") % 2 == 1

    @cached_property
    def holes(self) -> np.ndarray:
        """(2, period): when each unobserved period begins and ends, in elapsed days."""
        periods = [(a, min(b, self.end)) for a, b in self.unobserved if a < self.end]
        return self.elapsed(np.array(periods).reshape(-1, 2).T)

    @cached_property
    def observed_days(self) -> float:
        return (
            self.days - float(np.diff(self.holes, axis=0).sum()) if self.unobserved else self.days
        )

    @cached_property
    def last_wall(self) -> float:
        return float(self.wall(np.array(self.days)))

    @cached_property
    def skips(self) -> np.ndarray:
        """(4, skip): the stretches of the wall clock over which no hazard accrues, as their
        beginnings and ends in elapsed days, then on the wall clock. Clocks that go back give a
        stretch of negative length."""
        when, size = self.jumps
        if not (when.size or self.unobserved):
            return np.empty((4, 0))
        begins, ends = self.holes
        seen = ~((when[:, None] > begins) & (when[:, None] <= ends)).any(1)
        changes = np.stack([when, when, self.wall(when) - size, self.wall(when)])[:, seen]
        skips = np.hstack([changes, np.vstack([self.holes, self.wall(self.holes)])])
        return skips[:, np.argsort(skips[0], kind="stable")]

    @cached_property
    def days(self) -> float:
        return float(self.elapsed(self.end))

    def elapsed(self, times: Any) -> Any:
        return (times - self.start) / (DAY if self.clock else 1)

    @cached_property
    def phase(self) -> float:
        """The wall clock at `start`, in days since Monday's midnight."""
        if self.clock is None:
            return float(self.start % 7)
        return (int(self.clock.wall(self.start)) + _EPOCH_WEEKDAY * DAY) % (7 * DAY) / DAY

    @cached_property
    def jumps(self) -> tuple[np.ndarray, np.ndarray]:
        """When the clock is reset, in elapsed days, and by how many days."""
        if self.clock is None:
            return np.empty(0), np.empty(0)
        changes, offsets = self.clock.table(int(self.start), int(self.end))
        inside = (changes > self.start) & (changes < self.end)
        return self.elapsed(changes[inside]), np.diff(offsets)[inside] / DAY

    def wall(self, elapsed: np.ndarray) -> np.ndarray:
        """The wall clock, counted like `phase`, after `elapsed` days."""
        when, size = self.jumps
        if not when.size:
            return self.phase + elapsed
        moved = np.concatenate([[0.0], np.cumsum(size)])[np.searchsorted(when, elapsed, "right")]
        return self.phase + elapsed + moved

    def raw(self, elapsed: ArrayLike) -> np.ndarray:
        """Elapsed days as instants or day numbers. Rounding undoes the trip through float64."""
        elapsed = np.asarray(elapsed, float)
        if self.clock is None:
            return self.start + elapsed
        return self.start + np.round(elapsed * (DAY / 1000)).astype(np.int64) * 1000

    def times(self, elapsed: ArrayLike) -> "pd.DatetimeIndex | np.ndarray":
        """Elapsed days as the user's kind of time."""
        raw = np.atleast_1d(self.raw(elapsed))
        return self.clock.stamps(raw) if self.clock else raw

    def __str__(self) -> str:
        return f"{show_time(self.start, self.clock)} to {show_time(self.end, self.clock)}"


def as_timedelta(days: float) -> pd.Timedelta:
    return pd.Timedelta(round(min(days, 100_000) * DAY), "ns")


def show_time(time: Instant, clock: Clock | None) -> str:
    if clock is None:
        return f"day {float(time):.10g}"
    return str(pd.Timestamp(int(clock.wall(time)))).removesuffix(" 00:00:00")


def parse_moment(name: str, value: Any, clock: Clock | None) -> Instant:
    """One `start` or `end`, as an instant on `clock` or, without a clock, as days."""
    if clock is None:
        try:
            if np.isfinite(number := float(value)):
                return number
        except (TypeError, ValueError):
            pass
        raise InputError(f"{name} is {value!r}, but the times are numbers. Give it in days.")
    try:
        iso = not isinstance(value, str) or re.match(r"\s*\d{4}(-|$)", value)
        stamp = pd.NaT if isinstance(value, numbers.Real) or not iso else pd.Timestamp(value)
        instant = None if stamp is pd.NaT else stamp.as_unit("ns").value
    except (TypeError, ValueError, OverflowError):
        instant = None
    if instant is None:
        raise InputError(f"{name} is {value!r}, but the times are dates. Write it as 2021-03-14.")
    if stamp.tzinfo is not None and clock.naive:
        raise InputError(f"{name} has a time zone but the times have none. Pass tz (--tz).")
    return instant if stamp.tzinfo is not None else int(clock.instant(instant))
