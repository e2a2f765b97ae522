"""A log of events as it was given: all users, in the input's order."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxclem.data.clock import DAY, MINUTE, Clock, show_time
from jaxclem.data.resolution import resolution_of
from jaxclem.errors import InputError

ONLY_USER = "all"
LONGEST_SPAN_DAYS = 100 * 366
_STRAY_GAP_DAYS = 5 * 365
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)
USUAL_KINDS = ("repost", "original")


@dataclass(frozen=True, eq=False)
class Log:
    names: list[str]
    user: np.ndarray  # positions in `names`
    time: np.ndarray  # nanoseconds on `clock`, or days if there is none
    kind: np.ndarray
    clock: Clock | None
    offset: np.ndarray | None = None  # each row's own distance from UTC, where they differ
    pinned: np.ndarray | None = None
    zones: Mapping[str, str] = field(default_factory=dict)  # of single users
    labels: Mapping[str, int] = field(default_factory=dict)  # how kinds were spelled
    zone_known: bool = True
    kinds: tuple[str, ...] = USUAL_KINDS  # the label to show for each
    episode: np.ndarray | None = None  # codes of known episodes, or -1
    row: np.ndarray | None = None  # each event's position in the input, if rows were dropped
    evidence: pd.DataFrame | None = None  # further columns, from which starts may be learnt
    marks: Mapping[str, np.ndarray] = field(
        default_factory=dict
    )  # by row, for the rules of sessions
    written: Mapping[str, str] = field(default_factory=dict)  # how the times were

    def keep(self, rows: np.ndarray) -> "Log":
        per_row = ("user", "time", "kind", "offset", "pinned", "episode", "row")
        values: dict[str, Any] = {name: getattr(self, name) for name in per_row}
        values["row"] = np.arange(len(self.time)) if self.row is None else self.row
        kept = {name: v[rows] for name, v in values.items() if v is not None}
        evidence = None if self.evidence is None else self.evidence.iloc[rows]
        marks = {name: values[rows] for name, values in self.marks.items()}
        return replace(self, evidence=evidence, marks=marks, **kept)

    @property
    def one_kind(self) -> bool:
        return bool((self.kind == 1).all())

    def order(self) -> np.ndarray:
        """Rows by user and time. Ties keep the direction of a sorted history, else go by kind.

        Known episodes that meet within a tick are kept in one piece each. Under rules that
        read a row's contents, ties simply keep their order, as they do in SQL.
        """
        if self.episode is None and (self.time[1:] >= self.time[:-1]).all():
            return grouped(self.user)
        if self.episode is None and self.marks.keys() - {"day"}:
            order = np.argsort(self.time, kind="stable")
            return order[grouped(self.user[order])]
        order = grouped(self.user)
        user = self.user[order]
        steps = np.diff(self.time[order])
        inside = user[1:] == user[:-1]
        falls, rises = (
            np.bincount(user[1:][inside & moves], minlength=len(self.names)) > 0
            for moves in (steps < 0, steps > 0)
        )
        if falls.any():
            order = np.argsort(self.time)
            order = order[grouped(self.user[order])]
            steps = np.diff(self.time[order])
        elif self.episode is None:
            return order
        tie = inside & (steps == 0)
        tied = np.flatnonzero(np.append(tie, False) | np.append(False, tie))
        rows = order[tied]
        tied_user = user[tied]
        position = np.where(falls[tied_user], -rows, rows)
        kind = self.kind[rows]
        if len(self.kinds) > 2:  # by how often the user has it, so that names do not matter
            pair = self.user.astype(np.int64) * len(self.kinds) + self.kind
            kind = np.bincount(pair)[pair[rows]]
        keys = [position, np.where((falls & rises)[tied_user], kind, 0)]
        if self.episode is not None and len(rows):
            middle = pd.Series(self.time / 1.0).groupby([self.user, self.episode]).transform("mean")
            known = self.episode[rows] >= 0
            keys.append(np.where(known, middle.to_numpy()[rows], self.time[rows] / 1.0))
        order[tied] = rows[np.lexsort((*keys, self.time[rows], tied_user))]
        return order

    def ties(self) -> int:
        """Counted on a 64-bit hash of user and time, as sorting the pairs is many times slower."""
        keys = self.time.view(np.uint64) + self.user.astype(np.uint64) * _SCRAMBLE
        return int(np.count_nonzero(np.diff(np.sort(keys)) == 0))

    def resolution(self) -> float:
        """The tick of the clock that recorded the times, in days."""
        return resolution_of(self.time)

    def strays(self) -> np.ndarray:
        """The few rows that lie years from all the others, as a placeholder date does."""
        found = None
        if len(self.time):
            found = strays(self.time, DAY if self.clock else 1, (self.time.min(), self.time.max()))
        return np.zeros(len(self.time), bool) if found is None else found

    def refuse_strays(self, place: Callable[[int], str], remedy: str) -> None:
        if (rows := np.flatnonzero(self.strays())).size:
            when = show_time(self.time[rows[0]], self.clock)
            raise InputError(f"{place(rows[0])}: {when} is years from the other events. {remedy}")

    def to_frame(self) -> pd.DataFrame:
        def of_users(values: list[str]) -> Any:
            return pd.array(values, dtype="str").take(self.user)

        time = self.clock.stamps(self.time) if self.clock else self.time
        kind = kind_column(self.kind, self.kinds)
        frame = pd.DataFrame({"user": of_users(self.names), "time": time, "kind": kind})
        if self.episode is not None:
            frame["episode"] = pd.Series(self.episode + 1, dtype="Int64").mask(self.episode < 0)
        if self.offset is not None:
            frame["utc_offset_minutes"] = self.offset // MINUTE
        if self.zones:
            frame["tz"] = of_users([self.zones.get(name, "") for name in self.names])
        if self.pinned is not None:
            frame["pinned"] = self.pinned
        return frame


def strays(time: np.ndarray, day: int, ends: tuple[float, float]) -> np.ndarray | None:
    """Return which times lie years from all the others, if any do. `ends` are the extremes."""
    if len(time) < 3 or ends[1] / day - ends[0] / day < _STRAY_GAP_DAYS:
        return None
    stray = np.zeros(len(time), bool)
    days = np.sort(time) / day
    few = max(1, len(days) // 20) if len(days) < 10 else max(3, len(days) // 20)
    core = days[len(days) - 1 - few] - days[few]
    for cut in np.flatnonzero(np.diff(days) > max(_STRAY_GAP_DAYS, 2 * core)):
        if min(cut + 1, len(days) - cut - 1) <= few:
            early = time / day <= days[cut]
            stray |= early if cut + 1 <= few else ~early
    return stray if stray.any() else None


def grouped(codes: np.ndarray) -> np.ndarray:
    """The codes' stable order. One sort of codes and positions is much quicker than argsort."""
    keys = np.arange(len(codes), dtype=np.int64)
    keys.view(np.int32)[sys.byteorder == "little" :: 2] = codes
    keys.sort()
    keys &= 0xFFFFFFFF
    return keys


def kind_column(kind: np.ndarray, labels: Sequence[str]) -> "np.ndarray | pd.Categorical":
    """Three or more kinds go by their labels, and fewer by 1 and 0."""
    numbered = len(labels) <= 2 or list(labels) == list(map(str, range(len(labels))))
    return kind if numbered else pd.Categorical.from_codes(kind, list(labels))


def check_span_length(days: float, span: object, dated: bool) -> None:
    if days > LONGEST_SPAN_DAYS:
        remedy = (
            "Remove any placeholder dates,"
            if dated
            else "Numbers are read as days: convert them to dates, give their unit (--unit),"
        )
        raise InputError(
            f"The span, {span}, is over the limit of 100 years. {remedy} or narrow start and end."
        )
