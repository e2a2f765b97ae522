"""What a user can tell the reader."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxclem.errors import InputError, check_choice, check_count

MOST_KINDS = 25
_KINDS_THAT_FIT = 127
# Nanoseconds in each unit that plain numbers can have.
UNITS = {
    "ns": 1,
    "us": 10**3,
    "ms": 10**6,
    "s": 10**9,
    "min": 60 * 10**9,
    "h": 3600 * 10**9,
    "days": 86400 * 10**9,
    "spreadsheet": 86400 * 10**9,
}
_SPELLINGS = {
    **dict.fromkeys(("d", "day"), "days"),
    **dict.fromkeys(("hour", "hours"), "h"),
    **dict.fromkeys(("minute", "minutes"), "min"),
    **dict.fromkeys(("sec", "second", "seconds"), "s"),
    "milliseconds": "ms",
    "microseconds": "us",
    "nanoseconds": "ns",
    "excel": "spreadsheet",
}


KIND_OPTIONS = ("passive", "opens", "closes")


def as_names(option: str, value: Any) -> tuple[str, ...]:
    """Return an option that takes one name or several, as text and each once."""
    if hasattr(value, "items"):
        raise InputError(f"{option} is a {type(value).__name__}. Give a name, or a list of them.")
    listed = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(dict.fromkeys(map(str, value if listed else () if value is None else [value])))


@dataclass(frozen=True)
class ReadOptions:
    """Documented at `jaxclem.read_events`."""

    user: str | Sequence[str] | None = None
    time: str | None = None
    kind: str | None = None
    original: Any = None
    unit: str | None = None
    day_first: bool | None = None
    encoding: str | None = None
    sheet: str | None = None
    quoted_reposts: bool = False
    skip_bad_rows: bool = False
    episode: str | None = None
    max_kinds: int = MOST_KINDS
    tz: Any = None  # which gives abbreviations their meaning, and tells skipped hours
    year_first: bool = False
    time_format: str | None = None
    quotes: bool | None = None
    of_users: bool = False  # a table about users, whose header names no time
    keep_rows: bool = False  # hold on to the input's own columns
    midnights: bool = False  # accept times that are all midnight
    written_in: str | None = None
    epoch: Any = None
    evidence: Any = None  # the names of further columns
    episode_optional: bool = False  # a fitted rule keeps known episodes, but needs none
    every_row: bool = False  # for labels: keep duplicates and missing kinds, and pass over blanks
    # For the rules of sessions:
    anonymous: str | None = None
    duration: str | None = None
    passive: Sequence[str] = ()
    opens: Sequence[str] = ()
    closes: Sequence[str] = ()
    split_on: Sequence[str] = ()
    kinds_must_occur: bool = True  # which they need not in one night's rows
    shown: Sequence[str] = ()  # columns that a table of episodes takes values from

    @property
    def user_columns(self) -> tuple[str, ...]:
        return as_names("user", self.user)

    @property
    def further(self) -> tuple[str, ...]:
        """The columns that are named for something other than the user, the time or the kind."""
        return tuple(
            filter(
                None, (self.anonymous, self.duration, *self.split_on, *self.evidence, *self.shown)
            )
        )

    def for_columns(self, names: Sequence[str]) -> "ReadOptions":
        """Return them with a user such as "ip,agent" as two columns, unless one has that name."""
        parts = [
            part
            for own in self.user_columns
            for part in ([own] if own in names else own.split(","))
        ]
        return replace(self, user=parts) if len(parts) > len(self.user_columns) else self

    def __post_init__(self) -> None:
        for name in ("evidence", "split_on", "shown", *KIND_OPTIONS):
            object.__setattr__(self, name, as_names(name, getattr(self, name)))
        users = self.user_columns
        object.__setattr__(self, "user", users if len(users) > 1 else next(iter(users), None))
        if self.anonymous in users:
            raise InputError(
                f"{self.anonymous!r} is both the user and anonymous. Leave anonymous out."
            )
        check_count("max_kinds", self.max_kinds, least=3)
        if self.max_kinds > _KINDS_THAT_FIT:
            raise InputError(f"max_kinds is {self.max_kinds}; use at most {_KINDS_THAT_FIT}.")
        if self.unit is not None:
            unit = str(self.unit).lower()
            object.__setattr__(self, "unit", _SPELLINGS.get(unit, unit))
            check_choice("unit", self.unit, UNITS)
