"""A column of times, of any type or spelling, as instants or days."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxclem.data.clock import DAY, SECOND, Clock
from jaxclem.data.reading.names import unit_in
from jaxclem.data.reading.options import UNITS, ReadOptions
from jaxclem.data.reading.spellings import (
    DATE_ALONE,
    FIRST_YEAR,
    LAST_YEAR,
    NO_OFFSET,
    Written,
    offset_of,
    parse_format,
    parse_written,
)
from jaxclem.data.reading.table import as_strings, encoded
from jaxclem.errors import InputError, warn

_NUMBER = r"^[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?$"
_GROUPED = r"^\d{1,3}(,\d{3}){2,}(\.\d+)?$|^\d{1,3}([.' \xa0\x{202f}]\d{3}){2,}(,\d+)?$"
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?")
_UNIX_SECONDS = (1e8, 5e9)  # 1973 to 2128
_SERIAL_DAYS, _SERIAL_OF_1970 = (25569, 73051), 25569  # spreadsheets' 1970 to 2100
_SINCE_1601 = (1.26e16, 1.42e16)  # microseconds, as Chrome and Windows count: 2000 to 2050
_SINCE_2001 = (2.2e8, 9.4e8)  # seconds, as Apple counts: 2008 to 2030
_LONG_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_FARTHEST = 8.8e18  # nanoseconds


class Times(NamedTuple):
    values: np.ndarray
    valid: np.ndarray
    clock: Clock | None
    note: str
    offset: np.ndarray | None = None
    zone_known: bool = True
    unit: str | None = None  # of plain numbers; or in words, of those that count from elsewhere


def is_out_of_range(value: str) -> bool:
    """Return whether it is a date such as 0001-01-01, which programs write for an unknown one."""
    year = re.match(r"(\d{4,5})[-/.]\d\d?[-/.]|\d\d?[-/.]\d\d?[-/.](\d{4})\b", value)
    return year is not None and not FIRST_YEAR <= int(year[1] or year[2]) <= LAST_YEAR


def complaint(value: str) -> str:
    if not value or value.lower() in ("nan", "nat"):
        return "the time is missing"
    if is_out_of_range(value):
        return f"{value[:60]!r} is out of range, as times must lie in the years 1692 to 2247"
    if zone := re.search(r"\d ?([A-Z]{3,4})\b", value):
        return f"{value[:60]!r} may have a zone, {zone[1]}, that only --tz can give a meaning"
    if DATE_ALONE.fullmatch(value):
        return f"{value!r} has no time of day, and the model needs times"
    return (
        f"{value[:60]!r} is not a time like the others (write 2021-03-14 15:09:26, or pass "
        "--time-format)"
    )


def _flags(mask: pa.Array) -> np.ndarray:
    return mask.fill_null(False).to_numpy(zero_copy_only=False)


def _from_timestamps(column: pa.Array) -> Times:
    scale = UNITS[column.type.unit]
    raw = column.cast(pa.int64()).fill_null(0).to_numpy()
    farthest = int(_FARTHEST) // scale
    valid = _flags(column.is_valid())
    if not -farthest < raw.min(initial=0) <= raw.max(initial=0) < farthest:
        valid &= (raw > -farthest) & (raw < farthest)
        raw = np.where(valid, raw, 0)
    clock = Clock.of(column.type.tz) if column.type.tz else Clock(naive=True)
    known = clock not in (Clock("UTC"), Clock())
    return Times(raw * scale, valid, clock, "dates", zone_known=known)


def _unix_unit(typical: float) -> str | None:
    low, high = _UNIX_SECONDS
    return next(
        (u for u in ("s", "ms", "us", "ns") if low <= typical * UNITS[u] / SECOND < high), None
    )


def _scaled(numbers: np.ndarray, scale: int, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    valid = valid & (np.abs(numbers / (_FARTHEST / scale)) < 1)
    numbers = np.where(valid, numbers, 0)
    whole = np.floor(numbers) if numbers.dtype.kind == "f" else numbers
    # A float64 holds today's times to about a microsecond.
    rest = np.round((numbers - whole) * scale / 1000).astype(np.int64) * 1000
    return whole.astype(np.int64) * scale + rest, valid


def _from_serials(numbers: np.ndarray, valid: np.ndarray) -> Times:
    wall, valid = _scaled(numbers - _SERIAL_OF_1970, DAY, valid)
    seconds = (wall + SECOND // 2) // SECOND * SECOND
    whole = np.abs(wall - seconds)[valid].max(initial=0) < SECOND // 20
    wall = seconds if whole else (wall + 500_000) // 10**6 * 10**6
    return Times(wall, valid, Clock(naive=True), "spreadsheet dates", unit="a spreadsheet's date")


def _could_be_serials(numbers: np.ndarray) -> bool:
    """A time of day takes five decimals or more, and falls on a second or a millisecond."""

    def off(per_day: float) -> float:
        return np.abs(numbers * per_day - np.round(numbers * per_day)).max()

    return off(1) == 0 or (off(1e4) > 1e-4 and (off(86400) < 0.05 or off(86400e3) < 0.02))


def _from_epoch(
    numbers: np.ndarray, valid: np.ndarray, typical: float, unit: str | None, epoch: Any
) -> Times:
    """Without a unit, the one that puts the times nearest the present."""
    origin = f"{epoch}-01-01" if str(epoch).isdecimal() else str(epoch)
    try:
        zero = int(np.datetime64(origin, "s").astype(np.int64))
    except ValueError:
        raise InputError(
            f"epoch is {epoch!r}. Give a year, or a date such as 2001-01-01."
        ) from None
    unit = unit or min(UNITS, key=lambda name: abs(zero + typical * UNITS[name] / SECOND - 1.6e9))
    whole, rest = divmod(zero * SECOND, UNITS[unit])
    instants, valid = _scaled(numbers + whole, UNITS[unit], valid)
    return Times(
        instants + rest,
        valid,
        Clock("UTC"),
        f"{unit} since {origin}",
        None,
        False,
        f"{unit} since {origin}",
    )


def _from_numbers(
    numbers: np.ndarray,
    valid: np.ndarray,
    options: ReadOptions,
    in_file: bool,
    first: str,
    header: str,
) -> Times:
    unit = options.unit
    lenient = options.every_row
    valid = valid & np.isfinite(numbers)
    typical = float(np.median(numbers[valid])) if valid.any() else 0.0
    windows = not unit and _SINCE_1601[0] < typical < _SINCE_1601[1]
    if options.epoch is not None or windows:
        return _from_epoch(numbers, valid, typical, unit, options.epoch or 1601)
    unix = _unix_unit(typical) if unit is None or _unix_unit(typical) == unit else None
    if unix:
        seconds = typical * UNITS[unix] / SECOND
        if unit is None and unix in ("s", "ns") and _SINCE_2001[0] < seconds < _SINCE_2001[1]:
            warn(
                f"The times are read as Unix times, in {1970 + seconds // 31_556_952:.0f}. Apple's "
                "devices count from 2001: if these do, pass --epoch 2001, and if not, --epoch 1970."
            )
        instants, valid = _scaled(numbers, UNITS[unix], valid)
        return Times(instants, valid, Clock("UTC"), f"Unix {_LONG_UNITS[unix]}", None, False, unix)
    unit = unit or unit_in(header)
    if unit == "spreadsheet" or (
        not unit
        and in_file
        and _SERIAL_DAYS[0] <= typical < _SERIAL_DAYS[1]
        and np.ptp(np.percentile(numbers[valid], [5, 95])) < 3660
    ):
        if not unit and not _could_be_serials(numbers[valid]):
            raise InputError(
                f"{first} could be a spreadsheet's date, or seconds after midnight. Say which with "
                "--unit (spreadsheet, s, ms, min, h or days)."
            )
        return _from_serials(numbers, valid)
    if not unit and in_file and valid.any():
        unlike_days = (numbers[valid] % 1 == 0).all() or np.ptp(numbers[valid]) > 3660
        if unlike_days and not lenient:
            raise InputError(
                f"{first} is a plain number, and the model needs times of day. "
                "Say what it counts with --unit (s, ms, min, h or days)."
            )
        warn(
            "The times are plain numbers, which are taken as days. If they count something else, "
            "say so with --unit (s, ms, min or h)."
        )
    unit = unit or "days"
    return Times(numbers / (DAY / UNITS[unit]), valid, None, f"numbers, read as {unit}", unit=unit)


def _numbers_in(text: pa.Array, describe: Callable[[int], str]) -> tuple[np.ndarray, np.ndarray]:
    try:
        return text.cast(pa.int64()).to_numpy(), np.ones(len(text), bool)
    except pa.ArrowInvalid:
        pass
    ungrouped = pc.replace_substring_regex(text, r"[.,' \xa0\x{202f}](\d{3})\b", r"\1")
    text = pc.if_else(pc.match_substring_regex(text, _GROUPED), ungrouped, text)
    if (
        short := _flags(pc.match_substring_regex(text, r"^\d[.,]?\d{0,7}[eE]\+?(09|9|1\d)$"))
    ).mean() > 0.5:
        raise InputError(
            f"{describe(int(short.argmax()))} has lost digits to scientific notation. "
            "Export the column again with all its digits."
        )
    valid = pc.match_substring_regex(text, _NUMBER)
    text = pc.replace_substring(pc.if_else(valid, text, "0"), ",", ".")
    try:
        return text.cast(pa.int64()).to_numpy(), _flags(valid)
    except pa.ArrowInvalid:
        return text.cast(pa.float64()).to_numpy(), _flags(valid)


def _iso(text: pa.Array) -> Written | None:
    """The fast way, for a column that is ISO 8601 throughout."""
    if pc.min(pc.binary_length(text)).as_py() < len("2021-03-14 15:09"):
        return None
    for zone in ("UTC", None):
        try:
            text[:1].cast(pa.timestamp("ns", zone))
            instants = text.cast(pa.timestamp("ns", zone)).cast(pa.int64()).to_numpy()
        except pa.ArrowInvalid:
            continue
        offset = np.full(len(text), 0 if zone else NO_OFFSET)
        if zone and not pc.all(pc.ends_with(text, "Z")).as_py():
            tails, codes = encoded(pc.binary_slice(text.cast(pa.large_binary()), -6))
            offset = np.array([offset_of(t) or 0 for t in tails], np.int64)[codes]
        wall = instants + offset if zone else instants
        return Written(wall, offset, np.abs(instants / _FARTHEST) < 1, "ISO 8601")
    return None


def _from_written(written: Written) -> Times:
    wall, offset, valid, note = written
    naive = offset == NO_OFFSET
    if 2 * np.sum(naive & valid) > valid.sum():
        return Times(wall, valid & naive, Clock(naive=True), note)
    valid = valid & ~naive
    offset = np.where(valid, offset, offset[valid.argmax()] if valid.any() else 0)
    if offset.min() != offset.max():
        return Times(wall - offset, valid, Clock("UTC"), note, offset)
    clock = Clock(offsets=(int(offset[0]),)) if offset[0] else Clock("UTC")
    return Times(wall - offset, valid, clock, note, zone_known=bool(offset[0]))


def parse_times(
    column: pa.Array, options: ReadOptions, in_file: bool, place: Callable[[int], str], header: str
) -> Times:
    def describe(row: int) -> str:
        return f'{place(row)}: "{as_strings(column[row : row + 1])[0].as_py()[:60]}"'

    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_timestamp(column.type):
        return _from_timestamps(column)
    if pa.types.is_duration(column.type):
        days = column.cast(pa.int64()).to_numpy(zero_copy_only=False) / (
            DAY / UNITS[column.type.unit]
        )
        return Times(days, np.isfinite(days), None, "durations", unit="a duration")
    if options.time_format:
        return _from_written(parse_format(as_strings(column), options.time_format))
    sample = [value for value in as_strings(column[:200]).to_pylist() if value]
    compact = bool(sample) and all(map(_COMPACT_DATE.fullmatch, sample)) and not options.unit
    if not compact and (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
        numbers = column.to_numpy(zero_copy_only=False)
        numbers = numbers.astype(np.int64 if numbers.dtype.kind == "i" else float)
        if column.type == pa.float32() and np.nanmax(np.abs(numbers), initial=0) > 1e8:
            raise InputError(
                f"{describe(0)} is a float32, too coarse for Unix times. Load the column as "
                "float64."
            )
        return _from_numbers(
            numbers, np.ones(len(column), bool), options, in_file, describe(0), header
        )
    if column.type == pa.large_string() and not column.null_count and (clean := _iso(column)):
        return _from_written(clean)
    text = as_strings(column)
    numeric = _flags(
        pc.match_substring_regex(pa.array(sample, pa.string()), f"{_NUMBER}|{_GROUPED}")
    )
    if not compact and sample and numeric.mean() > 0.5:
        return _from_numbers(*_numbers_in(text, describe), options, in_file, describe(0), header)
    return _from_written(_iso(text) or parse_written(text, options, describe))


def as_written(times: Times, zone: str | None) -> Times:
    """Times without a zone become instants, if the zone that they were written in is known."""
    if zone is None or times.clock is None or not times.clock.naive:
        return times
    clock = Clock.of(zone)
    instants = clock.instant(
        np.where(times.valid, times.values, times.values[times.valid.argmax()])
    )
    note = f"{times.note}, written in {clock}"
    return times._replace(values=instants, clock=clock, note=note, zone_known=clock != Clock("UTC"))


def after_midnight(
    dates: Times, column: pa.Array, options: ReadOptions, place: Callable[[int], str]
) -> Times:
    """Dates plus numbers, which are fractions of a day unless they have a unit."""
    numbers, valid = _numbers_in(column, place)
    if (
        options.unit is None
        and (beyond := np.flatnonzero(valid & ((numbers < 0) | (numbers > 1)))).size
    ):
        raise InputError(
            f"{place(int(beyond[0]))}: there is a date, and a time of {numbers[beyond[0]]:g}. "
            "If that counts "
            "from midnight, give its --unit; if it is the whole time, name its column with --time."
        )
    added, valid = _scaled(numbers, UNITS[options.unit or "days"], valid)
    seconds = (added + SECOND // 2) // SECOND * SECOND
    added = (
        seconds if options.unit is None and np.abs(added - seconds).max() < SECOND // 20 else added
    )
    return dates._replace(
        values=dates.values + added,
        valid=dates.valid & valid,
        note="dates, plus a number of the day",
    )
