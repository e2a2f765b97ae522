"""Rules that start an episode whatever the gap. Each is one class, with its line of SQL."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from jaxclem.data.clock import DAY, SECOND
from jaxclem.data.reading.kinds import normal
from jaxclem.data.reading.options import KIND_OPTIONS, as_names
from jaxclem.data.selection import positive_days
from jaxclem.errors import InputError
from jaxclem.sessions.timeline import Timeline
from jaxclem.wording import duration

if TYPE_CHECKING:
    from jaxclem.sessions.sql import Query


class Boundary(Protocol):
    @property
    def option(self) -> str:
        """Its name, which is also the reason that it gives for a start."""

    @property
    def phrase(self) -> str:
        """Where it starts an episode, in words."""

    def starts(self, timeline: Timeline) -> np.ndarray:
        """Return where it starts one. What it says of a user's first event does not matter."""

    def sql(self, query: "Query") -> str: ...


def _either(kinds: Sequence[str]) -> str:
    return " or ".join(map(repr, kinds))


class Opens(NamedTuple):
    kinds: Sequence[str]
    option: str = "opens"

    @property
    def phrase(self) -> str:
        return f"at {_either(self.kinds)}"

    def starts(self, timeline: Timeline) -> np.ndarray:
        return timeline.marks["opens"]

    def sql(self, query: "Query") -> str:
        return f"{query.is_kind(self.kinds)} = 1"


class Closes(NamedTuple):
    kinds: Sequence[str]
    option: str = "closes"

    @property
    def phrase(self) -> str:
        return f"after {_either(self.kinds)}"

    def starts(self, timeline: Timeline) -> np.ndarray:
        return np.roll(timeline.marks["closes"], 1)

    def sql(self, query: "Query") -> str:
        return f"{query.previous(query.is_kind(self.kinds))} = 1"


class Change(NamedTuple):
    """A value that is present, and differs from the user's last present one."""

    column: str
    option: str = "split_on"

    @property
    def phrase(self) -> str:
        return f"where {self.column!r} changes"

    def starts(self, timeline: Timeline) -> np.ndarray:
        codes = timeline.marks[f"value of {self.column}"]
        present = np.flatnonzero(codes >= 0)
        changed = np.diff(codes[present]) != 0
        before, at = present[:-1][changed], present[1:][changed]
        starts = np.zeros(len(codes), bool)
        starts[at] = timeline.owner[before] == timeline.owner[at]
        return starts

    def sql(self, query: "Query") -> str:
        value = query.value(self.column)
        return f"{value} <> {query.previous(value, among=f'{value} IS NULL')}"


class Midnight(NamedTuple):
    option: str = "midnight"
    phrase: str = "at midnight"

    def starts(self, timeline: Timeline) -> np.ndarray:
        return np.diff(timeline.marks["day"], prepend=0) != 0

    def sql(self, query: "Query") -> str:
        return f"{query.day} <> {query.previous(query.day)}"


class Longest(NamedTuple):
    """It cuts what the other rules leave, so it needs their starts."""

    seconds: float

    @property
    def phrase(self) -> str:
        return f"after each {duration(self.seconds / 86400)} of an episode"

    @property
    def nanoseconds(self) -> int:
        return round(self.seconds * SECOND)

    def ends(self, time: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Return the last moment of each event's piece. Just that length is still one piece."""
        first = np.flatnonzero(starts)
        sizes = np.diff(first, append=len(time))
        ends = np.repeat(time[first] + self.nanoseconds, sizes)
        later = np.flatnonzero(time > ends)
        ends[later] -= (ends[later] - time[later]) // self.nanoseconds * self.nanoseconds
        return ends


class Conditions(NamedTuple):
    """What a user says of sessions besides their gaps. `Sessionizer` describes the fields."""

    anonymous: str | None = None
    duration: str | None = None
    passive: Sequence[str] = ()
    opens: Sequence[str] = ()
    closes: Sequence[str] = ()
    split_on: Sequence[str] = ()
    midnight: bool = False
    longest: float | None = None  # days

    @staticmethod
    def of(options: Mapping[str, Any]) -> "Conditions":
        given = {name: options.get(name) for name in Conditions._fields}
        given |= {name: as_names(name, given[name]) for name in (*KIND_OPTIONS, "split_on")}
        if given["longest"] is not None:
            given["longest"] = positive_days("longest", given["longest"])
        if given["midnight"] not in (None, True, False):
            raise InputError(f"midnight is {given['midnight']!r}. Give True, and the zone as tz.")
        return Conditions(**{name: value for name, value in given.items() if value}).checked()

    def checked(self) -> "Conditions":
        for name in ("opens", "closes"):
            if both := set(map(normal, self.passive)) & set(map(normal, getattr(self, name))):
                raise InputError(
                    f"The kind {min(both)!r} is passive, so it cannot be one that {name} an "
                    "episode. Leave it out of one of the two."
                )
        return self

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value}

    def over(self, earlier: "Conditions") -> "Conditions":
        """Return these, with the earlier ones where none were given."""
        return earlier._replace(**self.given).checked()

    @property
    def boundaries(self) -> list[Boundary]:
        every: list[tuple[object, Boundary]] = [
            (self.opens, Opens(self.opens)),
            (self.closes, Closes(self.closes)),
            *((True, Change(column)) for column in self.split_on),
            (self.midnight, Midnight()),
        ]
        return [boundary for given, boundary in every if given]

    @property
    def limit(self) -> Longest | None:
        return None if self.longest is None else Longest(round(self.longest * DAY) / SECOND)
