"""Dates written as text in any common way, taken apart with patterns."""

import datetime as dt
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxclem.data.clock import DAY, MINUTE, SECOND, Clock
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.table import encoded
from jaxclem.errors import InputError, warn

NO_OFFSET = np.iinfo(np.int64).min
FIRST_YEAR, LAST_YEAR = 1700, 2250  # within the reach of nanoseconds in 64 bits
_MONTHS = (
    "jan jän ene",
    "feb fév fev",
    "mar mär mrz",
    "apr avr abr",
    "may mai",
    "jun juin",
    "jul juil",
    "aug aoû ago",
    "sep set",
    "oct okt out",
    "nov",
    "dec dez déc dic",
)
# Abbreviations with one meaning only; CST, BST and IST have several.
_ZONES = {
    **dict.fromkeys(("z", "utc", "gmt", "ut", "wet"), 0),
    **{"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9},
}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_CLOCK = (
    r"(?P<H>\d{1,2})(?:[:.h](?P<M>\d\d)(?:[:.](?P<S>\d\d)(?:[.,](?P<f>\d{1,9})\d*)?)?)"
    r" ?(?P<p>[ap]\.? ?m\.?)?"
)
_ZONE = r" *(?P<z>(?:utc|gmt)? ?[+-]\d{1,2}(?::?\d\d)?|[a-z]{1,4})?"
_THEN = r"(?:t|,? +(?:at +|- +)?|_|:)"
_NAME = r"(?P<b>\pL{3,9})\.?"
_DAY = r"(?P<d>\d{1,2})(?:st|nd|rd|th|\.)?"
_DATES = (
    r"(?P<Y>\d{4})(?:[-/:年]|\. ?)(?P<m>\d{1,2})(?:[-/:月]|\. ?)(?P<d>\d{1,2})[日.]?",
    r"(?P<first>\d{1,2})(?:[-/]|\. ?)(?P<second>\d{1,2})(?:[-/]|\. ?)(?P<Y>\d{4}|\d\d)",
    rf"{_DAY}[- /]?{_NAME}[- /,]*(?P<Y>\d{{4}}|\d\d)",
    rf"{_NAME}[- /]{_DAY}(?:,? +|[-/])(?P<Y>\d{{4}})",
    rf"(?P<Y>\d{{4}})[- /]{_NAME}[- /]{_DAY}",
)
_PATTERNS = (
    *(f"{_WEEKDAY}{date}{_THEN}{_CLOCK}{_ZONE}" for date in _DATES),
    rf"{_WEEKDAY}{_NAME} +{_DAY} {_CLOCK}{_ZONE} (?P<Y>\d{{4}})",  # Twitter's
    rf"{_WEEKDAY}{_NAME} +{_DAY} {_CLOCK} (?P<Y>\d{{4}}){_ZONE}",  # git's
    rf"(?P<Y>\d{{4}})(?P<m>\d\d)(?P<d>\d\d){_THEN}{_CLOCK}{_ZONE}",
    rf"(?P<Y>\d{{4}})(?P<m>\d\d)(?P<d>\d\d)[t_ ]?(?P<H>\d\d)(?P<M>\d\d)(?P<S>\d\d)?{_ZONE}",
)
DATE_ALONE = re.compile(
    "|".join(re.sub(r"\?P<\w+>", "", date).replace(r"\pL", r"[^\W\d]") for date in _DATES), re.I
)


class Written(NamedTuple):
    wall: np.ndarray  # nanoseconds
    offset: np.ndarray  # or NO_OFFSET
    valid: np.ndarray
    note: str


def _month(name: str) -> int:
    return next(
        (n + 1 for n, names in enumerate(_MONTHS) if name.startswith(tuple(names.split()))), 0
    )


def offset_of(zone: str) -> int | None:
    """Nanoseconds ahead of UTC; None for a zone that cannot be known."""
    if match := re.search(r"([+-])(\d{1,2}):?(\d\d)?$", zone):
        minutes = int(match[2]) * 60 + int(match[3] or 0)
        return minutes * MINUTE * (1 if match[1] == "+" else -1) if minutes <= 18 * 60 else None
    return NO_OFFSET if not zone else _ZONES[zone] * 60 * MINUTE if zone in _ZONES else None


def _abbreviations(tz: object) -> dict[str, int]:
    """Those that the user's zone has used, with their latest offsets."""
    zone = None if tz is None or hasattr(tz, "items") else Clock.of(tz).tzinfo
    moments = [
        dt.datetime(year, month, 15, tzinfo=zone) for year in range(1990, 2030) for month in (1, 7)
    ]
    return {
        str(m.tzname()).lower(): int(ahead.total_seconds()) * SECOND
        for m in moments
        if (ahead := m.utcoffset()) is not None
    }


def _field(name: str, text: pa.Array, zones: Mapping[str, int]) -> np.ndarray:
    readers: dict[str, Callable[[str], int]] = {
        "b": _month,
        "p": lambda value: "_ap".index(value[:1] or "_"),
        "z": lambda value: 1 if (offset := zones.get(value, offset_of(value))) is None else offset,
    }
    if name not in readers:
        digits = pc.utf8_rpad(text, 9, "0") if name == "f" else pc.utf8_lpad(text, 1, "0")
        numbers = digits.cast(pa.int64()).to_numpy()
        if name == "Y":  # the year 0001 is not 01, which stands for 2001
            return np.where(
                pc.binary_length(text).to_numpy() > 2, np.maximum(numbers, 100), numbers
            )
        return numbers
    values, codes = encoded(text)
    return np.array([readers[name](value) for value in values], np.int64)[codes]


def _fields(text: pa.Array, zones: Mapping[str, int]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    fields = {name: np.zeros(len(text), np.int64) for name in (*"YmdHMSfpzb", "first", "second")}
    left = np.arange(len(text))
    text = pc.utf8_lower(text)
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "\u2212", "-")
    # Servers' logs have brackets, and JavaScript adds the zone's name.
    text = pc.replace_substring_regex(text, r"^\[|\]$| \([^)]*\)$", "")
    for pattern in _PATTERNS:
        matches = pc.match_substring_regex(text, f"^{pattern}$")
        hit = matches.to_numpy(zero_copy_only=False)
        if hit.any():
            parts = pc.extract_regex(text.filter(matches), f"^{pattern}$")
            for part in parts.type:
                fields[part.name][left[hit]] = _field(part.name, parts.field(part.name), zones)
            left = left[~hit]
            text = text.filter(pc.invert(matches))
    matched = np.ones(len(fields["Y"]), bool)
    matched[left] = False
    return fields, matched


def _days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Days since 1970, and whether the date exists."""
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    bounds = (months, months + np.timedelta64(1, "M"))
    first, following = (m.astype("M8[D]").astype(np.int64) for m in bounds)
    real = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    return first + day - 1, real & (year >= FIRST_YEAR) & (year <= LAST_YEAR)


def _is_day_first(
    fields: dict[str, np.ndarray], rows: np.ndarray, describe: Callable[[int], str]
) -> bool:
    first, second, year = (fields[name][rows] for name in ("first", "second", "Y"))
    by_day = _days(year, second, first)
    by_month = _days(year, first, second)
    only_day = by_day[1] & ~by_month[1]
    only_month = by_month[1] & ~by_day[1]
    if only_day.any() and only_month.any():
        raise InputError(
            f"{describe(rows[only_day.argmax()])} has the day first, but "
            f"{describe(rows[only_month.argmax()])} "
            "has the month first. Mend the dates, or pass --day-first or --month-first."
        )
    if not (only_day.any() or only_month.any()) and (first != second)[by_day[1]].any():
        at = np.argmax(by_day[1] & (first != second))
        one, other = (np.datetime64(int(days[at]), "D").item() for days, _ in (by_day, by_month))
        raise InputError(
            f"{describe(rows[at])} is ambiguous: it could be {one.day} {one:%B} or {other.day} "
            f"{other:%B}. "
            "Pass --day-first or --month-first."
        )
    chosen = (by_day if only_day.any() else by_month)[0]
    by_year, real = _days(first, second, year)
    if (
        (year < 100).all()
        and real.all()
        and np.ptp(by_year) <= np.ptp(chosen)
        and (by_year != chosen).any()
    ):
        raise InputError(
            f"{describe(rows[0])} is ambiguous: the year could come first or last. "
            "Pass --year-first, --day-first or --month-first."
        )
    return bool(only_day.any())


def _warn_if_half_converted(day: np.ndarray, unambiguous: np.ndarray, as_text: np.ndarray) -> None:
    """A spreadsheet in another locale turns the dates that it can into the wrong ones."""
    if unambiguous.any() and (day[unambiguous] <= 12).all() and (day[as_text] > 12).all():
        warn(
            f"{unambiguous.sum():,} dates were converted by a spreadsheet and {len(as_text):,} "
            "left "
            "as text, so the converted ones probably have day and month swapped. Export them again."
        )


def parse_format(text: pa.Array, format: str) -> Written:
    values, codes = encoded(text)
    wall = np.zeros(len(values), np.int64)
    offset = np.full(len(values), NO_OFFSET)
    valid = np.zeros(len(values), bool)
    for at, value in enumerate(values):
        try:
            moment = dt.datetime.strptime(value, format)
        except (ValueError, re.error):
            continue
        if FIRST_YEAR <= moment.year <= LAST_YEAR:
            wall[at] = np.datetime64(moment.replace(tzinfo=None), "ns").view(np.int64)
            valid[at] = True
            if (ahead := moment.utcoffset()) is not None:
                offset[at] = int(ahead.total_seconds()) * SECOND
    return Written(wall[codes], offset[codes], valid[codes], f"as {format}")


def parse_written(text: pa.Array, options: ReadOptions, describe: Callable[[int], str]) -> Written:
    """The order of day and month is decided once, for all rows."""
    fields, valid = _fields(text, _abbreviations(options.tz))
    month = fields["m"] + fields["b"]
    day = fields["d"]
    note = "dates as text"
    if (rows := np.flatnonzero(fields["first"] + fields["second"])).size:
        if options.year_first:
            note = "year first"
            order = ("Y", "second", "first")
        elif (
            _is_day_first(fields, rows, describe)
            if options.day_first is None
            else options.day_first
        ):
            note = "day first"
            order = ("first", "second", "Y")
        else:
            note = "month first"
            order = ("second", "first", "Y")
        day[rows], month[rows], fields["Y"][rows] = [fields[name][rows] for name in order]
        _warn_if_half_converted(day, valid & (fields["m"] > 0), rows)
    days, real = _days(fields["Y"], month, day)
    hour = fields["H"]
    half = fields["p"]
    valid &= real & (hour <= np.where(half, 12, 24)) & (fields["M"] < 60) & (fields["S"] <= 60)
    valid &= (fields["z"] != 1) & ((hour < 24) | (fields["M"] + fields["S"] == 0))
    hour = np.where(half, hour % 12 + 12 * (half == 2), hour)
    clock = (hour * 60 + fields["M"]) * MINUTE + fields["S"] * SECOND + fields["f"]
    return Written(np.where(valid, days, 0) * DAY + clock, fields["z"], valid, note)
