"""Deciding whose clock each user's events follow."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxclem.data.clock import DAY, MINUTE, Clock, Span, show_time
from jaxclem.data.log import Log
from jaxclem.errors import InputError, warn

# One zone for each common rule of daylight saving. Only its offsets are used.
_USUAL_ZONES = (
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles")),
    *(f"America/{city}" for city in ("Anchorage", "Halifax", "Sao_Paulo", "Santiago")),
    *(f"Europe/{city}" for city in ("London", "Berlin", "Helsinki", "Moscow")),
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)


def zone_behind(instants: np.ndarray, offsets: np.ndarray) -> Clock | None:
    """A zone that explains every offset, which tells when between events the clocks changed."""
    for clock in map(Clock, _USUAL_ZONES):
        if all(
            np.array_equal(clock.wall(instants[part]) - instants[part], offsets[part])
            for part in (slice(8), slice(None))
        ):
            return clock
    return None


class ByUser(NamedTuple):
    """An option's value for some users, and for the rest."""

    by_user: Mapping[str, Any]
    default: object = None

    @staticmethod
    def of(value: object) -> "ByUser":
        """From one value for all, or a dict or Series by user."""
        if hasattr(value, "items"):
            return ByUser({str(user): setting for user, setting in value.items()})
        return value if isinstance(value, ByUser) else ByUser({}, value)

    def filled(self, default: object) -> "ByUser":
        return self._replace(default=default) if self.default is None else self

    def among(self, users: list[str]) -> Any:
        kept = {user: self.by_user[user] for user in users if user in self.by_user}
        return ByUser(kept, self.default) if kept else self.default


def per_user(name: str, value: object, names: list[str]) -> list[Any]:
    by_user, default = ByUser.of(value)
    if by_user and not by_user.keys() & set(names):
        raise InputError(
            f"{name} is given for {next(iter(by_user))!r}, who is not among the users."
        )
    return [by_user.get(user, default) for user in names]


def localise(wall: np.ndarray, user: np.ndarray, clock: Clock) -> np.ndarray:
    """Wall times, in the input's order, as instants."""
    early = clock.instant(wall)
    late = clock.instant(wall, later=True)
    if (skipped := np.flatnonzero(clock.wall(early) != wall)).size:
        when = show_time(wall[skipped[0]], Clock(naive=True))
        raise InputError(
            f"{when} never happened in {clock}: the clocks skipped it. If the times are UTC, "
            "write them with a Z; if they ignore summer time, give an offset such as -05:00 as tz."
        )
    twice = np.flatnonzero(early != late)
    if twice.size:
        warn(
            f"{len(twice)} time(s) fall in an hour that {clock} has twice, such as "
            f"{show_time(early[twice[0]], clock)}. The order of the rows decides which; "
            "where it cannot, the first is taken. Write offsets to be sure."
        )
    for person in np.unique(user[twice]):
        rows = np.flatnonzero(user == person)
        rows = rows if wall[rows[0]] <= wall[rows[-1]] else rows[::-1]
        chosen = early[rows]
        for at in np.flatnonzero(early[rows] != late[rows]):
            if at and chosen[at] < chosen[at - 1]:
                chosen[at] = late[rows[at]]
        if (np.diff(chosen) >= 0).all():
            early[rows] = chosen
    return early


def instants_of(log: Log, tz: object) -> np.ndarray:
    """Return the times as instants, without finding each user's clock where that is no matter."""
    if tz is None and not log.zones:
        return log.time
    return user_clocks(log, tz)[1]


def with_days(log: Log, given: Log, tz: object) -> Log:
    """Return a log of instants with each row's local day. `given` is that log as it was read."""
    wall = given.time
    if given.clock and not given.clock.naive:
        clocks = user_clocks(given, tz)[0]
        codes = {clock: code for code, clock in enumerate(dict.fromkeys(clocks))}
        own = np.array([codes[clock] for clock in clocks])[given.user] if len(codes) > 1 else None
        wall = np.empty_like(wall)
        for code, clock in enumerate(codes):
            rows = slice(None) if own is None else own == code
            wall[rows] = (clock or given.clock).wall(given.time[rows])
    days = wall // DAY if given.clock else np.floor(wall)
    return replace(log, marks={**log.marks, "day": days.astype(np.int32)})


def zone_name(tz: object) -> str:
    """Return the name or the offset of a zone, as `Clock.of` reads it."""
    clock = Clock.of(tz)
    hours, minutes = divmod(abs(clock.offsets[0]) // MINUTE, 60)
    return clock.zone or f"{'-' if clock.offsets[0] < 0 else '+'}{hours:02d}:{minutes:02d}"


def shared_zone(spans: Sequence[Span]) -> str | None:
    """The name or offset of the zone that all the spans have."""
    clock, *others = {span.clock for span in spans}
    if others or clock is None or clock.naive or clock.changes:
        return None
    return zone_name(clock.tzinfo)


def user_clocks(log: Log, tz: object) -> tuple[list[Clock | None], np.ndarray]:
    """Each user's clock, and the times as instants on them."""
    if log.clock is None:
        if tz is not None:
            raise InputError("tz needs dates, but the times are numbers of days. Leave it out.")
        return [None] * len(log.names), log.time
    asked = per_user("tz", tz, log.names)
    zones = [zone or log.zones.get(name) for zone, name in zip(asked, log.names, strict=True)]
    known: dict[object, Clock] = {
        zone: Clock.of(zone) if zone else log.clock for zone in set(zones)
    }
    clocks: list[Clock | None] = [known[zone] for zone in zones]
    time = log.time
    if log.offset is not None and not all(zones):
        order = np.lexsort((log.time, log.user))
        for rows in np.split(order, np.flatnonzero(np.diff(log.user[order])) + 1):
            if rows.size and not zones[log.user[rows[0]]]:
                clocks[log.user[rows[0]]] = Clock.following(log.time[rows], log.offset[rows])
    if log.clock.naive:
        time = time.copy()
        for zone in filter(None, known):
            rows = np.array([other == zone for other in zones])[log.user]
            time[rows] = localise(log.time[rows], log.user[rows], known[zone])
    return clocks, time
