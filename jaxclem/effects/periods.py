"""A table of covariates as periods: whose they are, when they hold, and their values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclem.data.clock import Clock, parse_moment
from jaxclem.errors import InputError
from jaxclem.estimation.covariates import by_user, is_of_time, with_user_index

DAY = 864e8  # times are whole microseconds, held in floats so that a period may have no end
EVERYONE = -1


class Periods(NamedTuple):
    """Sorted by user and start, with no two of one user overlapping."""

    users: pd.Index  # the cohort's, then any who are enrolled and have no events
    values: pd.DataFrame
    user: np.ndarray  # a position in `users`, or EVERYONE
    start: np.ndarray
    end: np.ndarray
    row: np.ndarray  # of `values`
    zoned: bool = False  # the times are instants; else each user's own clock shows them

    @property
    def is_calendar(self) -> bool:
        return bool(self.user[0] == EVERYONE)

    @property
    def has_times(self) -> bool:
        return bool(np.isfinite(self.start).any() or np.isfinite(self.end).any())


def periods_of(covariates: pd.DataFrame, users: Sequence[str], clock: Clock | None) -> Periods:
    """Return the periods of a table of users, of time, or of both."""
    known = pd.Index(list(dict.fromkeys(users)), dtype=object)
    if not is_of_time(covariates):
        table = by_user(covariates, known.tolist())
        known = known.append(table.index[~table.index.isin(known)])
        user = known.get_indexer(table.index)
        order, forever = np.argsort(user), np.full(len(user), np.inf)
        return Periods(known, table, user[order], -forever, forever, order)

    table = covariates.rename(columns=str).replace([np.inf, -np.inf], np.nan)
    if table.empty:
        raise InputError("The covariates have no rows. Give a row for each period.")
    user = np.full(len(table), EVERYONE)
    if "user" in table or table.index.name == "user":
        table = with_user_index(table, known.tolist())
        known = known.append(table.index[~table.index.isin(known)].unique())
        user = known.get_indexer(table.index)
    start, end, zoned = _bounds(table, clock)
    order = np.lexsort((start, user))
    user, start = user[order], start[order]
    follows = np.append(user[1:] == user[:-1], False)
    next_start = np.where(follows, np.roll(start, -1), np.inf)
    end = end[order] if "end" in table else next_start
    _check_order(table, order, empty=end <= start, overlaps=end > next_start)
    values = table.drop(columns=["start", "end"], errors="ignore").reset_index(drop=True)
    return _with_zeros(Periods(known, values, user, start, end, order, zoned))


def _bounds(table: pd.DataFrame, clock: Clock | None) -> tuple[np.ndarray, np.ndarray, bool]:
    """A missing start or end leaves the period open."""
    bounds, zoned = [], set[bool]()
    for name, missing in (("start", -np.inf), ("end", np.inf)):
        codes, moments = pd.factorize(table.get(name, pd.Series(np.nan, table.index)))
        if clock and isinstance(moments, pd.DatetimeIndex):
            times = moments.as_unit("us").asi8.astype(float)
            zoned |= {moments.tz is not None} if len(moments) else set()
        elif clock:
            instants = [parse_moment(name, moment, Clock()) for moment in moments]
            times = np.array([instant // 1000 for instant in instants], float)
            zoned |= {pd.Timestamp(moment).tzinfo is not None for moment in moments}
        else:
            times = np.round([parse_moment(name, moment, None) * DAY for moment in moments])
        bounds.append(np.append(times, missing)[codes])
    if len(zoned) > 1:
        raise InputError("Only some of the periods' times have a zone. Give all one, or none.")
    if True in zoned and clock and clock.naive:
        raise InputError("The periods have a time zone but the events have none. Pass tz (--tz).")
    return bounds[0], bounds[1], True in zoned


def _check_order(
    table: pd.DataFrame, order: np.ndarray, empty: np.ndarray, overlaps: np.ndarray
) -> None:
    def described(at: int) -> str:
        row = table.iloc[order[at]]
        return f"from {row['start']}" + (f" to {row['end']}" if "end" in row else "")

    if not (faults := np.flatnonzero(empty | overlaps)).size:
        return
    at = faults[0]
    whose = f" of user {table.index[order[at]]!r}" if table.index.name == "user" else ""
    if empty[at] and "end" in table:
        raise InputError(f"The period{whose} {described(at)} is empty. Put start before end.")
    raise InputError(
        f"The periods{whose} {described(at)} and {described(at + 1)} overlap. Give one row for any "
        "moment; end is exclusive."
    )


def _with_zeros(periods: Periods) -> Periods:
    """A table of flags may list only the times, or only the users, that have one."""
    users, values, user, start, end, row, zoned = periods
    if not (values.shape[1] and values.isin([0, 1]).all(axis=None)):
        return periods
    flagged = values.any(axis=1).to_numpy(bool)[row]
    if not np.isin(user, user[flagged]).all():
        return periods
    unlisted = np.setdiff1d(np.arange(0 if periods.is_calendar else len(users)), user)
    parts: list[tuple] = [(user, start, end, row), (unlisted, -np.inf, np.inf, len(values))]
    if flagged.all():
        first = np.append(True, user[1:] != user[:-1])
        last = np.roll(first, -1)
        parts.append((user, np.where(first, -np.inf, np.roll(end, 1)), start, len(values)))
        parts.append((user[last], end[last], np.inf, len(values)))
    columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    user, start, end, row = map(np.concatenate, columns)
    order = np.lexsort((start, user))
    order = order[start[order] < end[order]]
    values = values.astype(float).reindex(range(len(values) + 1), fill_value=0.0)
    return Periods(users, values, user[order], start[order], end[order], row[order], zoned)
