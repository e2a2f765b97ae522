"""What a user can tell the reader."""

from dataclasses import dataclass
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


@dataclass(frozen=True)
class ReadOptions:
    """Documented at `jaxclem.read_events`."""

    user: str | None = None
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

    def __post_init__(self) -> None:
        names = [self.evidence] if isinstance(self.evidence, str) else self.evidence
        object.__setattr__(self, "evidence", () if names is None else tuple(dict.fromkeys(names)))
        check_count("max_kinds", self.max_kinds, least=3)
        if self.max_kinds > _KINDS_THAT_FIT:
            raise InputError(f"max_kinds is {self.max_kinds}; use at most {_KINDS_THAT_FIT}.")
        if self.unit is not None:
            unit = str(self.unit).lower()
            object.__setattr__(self, "unit", _SPELLINGS.get(unit, unit))
            check_choice("unit", self.unit, UNITS)
