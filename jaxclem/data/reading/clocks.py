"""The zones and offsets that a table gives its times, and signs that times mislead."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxclem.data.clock import DAY, MINUTE, Clock
from jaxclem.data.histories import in_pieces
from jaxclem.data.log import Log
from jaxclem.data.reading.gather import Gathered
from jaxclem.data.reading.looks import MISSING
from jaxclem.data.reading.table import as_strings, encoded
from jaxclem.data.reading.times import Times
from jaxclem.data.zones import localise, zone_behind
from jaxclem.errors import InputError, warn
from jaxclem.wording import counted

_FEWEST_FLAPS, _DAYS_A_CHANGE = 3, 7  # no traveller changes zone more often
_QUARTER = 15 * MINUTE


def _steadied(log: Log, offset: np.ndarray, good: np.ndarray) -> np.ndarray:
    """A user whose offsets flap gets their usual one. Servers write UTC, so that counts last."""
    order = np.flatnonzero(good)[np.lexsort((log.time[good], log.user[good]))]
    user = log.user[order]
    time = log.time[order]
    firsts = np.flatnonzero(np.diff(user, prepend=-1))
    lasts = np.append(firsts[1:], len(user)) - 1
    changed = np.diff(offset[order], prepend=0) != 0
    changed[firsts] = False
    changes = np.add.reduceat(changed, firsts, dtype=int)
    days = (time[lasts] - time[firsts]) / DAY
    flapping = np.flatnonzero((changes >= _FEWEST_FLAPS) & (changes * _DAYS_A_CHANGE > days))
    offset = offset.copy()
    for at in flapping:
        rows = order[firsts[at] : lasts[at] + 1]
        values, counts = np.unique(offset[rows], return_counts=True)
        offset[rows] = values[np.argmax(counts * (values != 0))]
    if flapping.size:
        warn(
            f"The offsets from UTC flap back and forth for {counted(len(flapping), 'user')}, so "
            "each keeps their usual one. Pass tz (--tz) to say which clock is theirs."
        )
    return offset


def with_clocks(log: Log, gathered: Gathered, good: np.ndarray, notes: list[str]) -> Log:
    if log.clock is None:
        return log
    if "offset" in gathered.columns and not log.clock.naive:
        minutes = pd.to_numeric(as_strings(gathered.columns["offset"]).to_pandas(), errors="coerce")
        if not (minutes.abs() <= 18 * 60).all():
            raise InputError(
                "utc_offset_minutes must be minutes from UTC in every row. Mend or drop it."
            )
        log = replace(log, offset=minutes.to_numpy().astype(np.int64) * MINUTE, zone_known=True)
    if log.offset is not None and (clock := zone_behind(log.time[good], log.offset[good])):
        notes.append(f"the offsets follow the clock of {clock}")
        log = replace(log, clock=clock, offset=None)
    if log.offset is not None:
        log = replace(log, offset=_steadied(log, log.offset, good))
    return _with_zones(log, gathered, good, notes) if "tz" in gathered.columns else log


def _with_zones(log: Log, gathered: Gathered, good: np.ndarray, notes: list[str]) -> Log:
    """Each user keeps their commonest zone. If anyone travels, each row keeps its own offset."""
    assert log.clock is not None
    zones, codes = encoded(gathered.columns["tz"])
    zones = ["" if zone.lower() in MISSING else zone for zone in zones]
    named = good & np.array(list(map(bool, zones)))[codes]
    try:
        clocks = {code: Clock.of(zones[code]) for code in np.unique(codes[named])}
    except InputError as error:
        warn(f"The column {gathered.names['tz']!r} is not used. {error}")
        return log
    pairs, counts = np.unique(
        log.user[named].astype(int) * len(zones) + codes[named], return_counts=True
    )
    user, zone = np.divmod(pairs[np.argsort(counts, kind="stable")], len(zones))
    usual = dict(zip(user.tolist(), zone.tolist(), strict=True))
    if len(usual) == len(pairs):
        return replace(log, zones={log.names[user]: zones[zone] for user, zone in usual.items()})

    notes.append("some users have several time zones, so each row keeps its own")
    codes = np.where(named, codes, pd.Series(log.user).map(usual).fillna(-1).to_numpy(int))
    time = log.time.copy()
    offset = log.clock.wall(time) - time if log.offset is None else log.offset.copy()
    for code, clock in clocks.items():
        rows = np.flatnonzero(good & (codes == code))
        if log.clock.naive:
            time[rows] = localise(time[rows], log.user[rows], clock)
        offset[rows] = clock.wall(time[rows]) - time[rows]
    return replace(log, time=time, offset=offset, clock=Clock("UTC"), zone_known=True)


def refuse_dates_alone(times: Times, source: str) -> None:
    """Dates alone are an error. Far more midnights than chance gives are likely unknown times."""
    if times.clock is None or times.valid.sum() < 2:
        return
    instants = times.values if times.valid.all() else times.values[times.valid]
    # Only a time on a quarter of an hour can be a midnight anywhere.
    pieces = (instants[piece] for piece in in_pieces(len(instants)))
    round_ones = np.flatnonzero(np.concatenate([p // _QUARTER * _QUARTER == p for p in pieces]))
    wall = times.clock.wall(instants[round_ones])
    wall = wall if times.offset is None else wall + times.offset[times.valid][round_ones]
    midnights = np.count_nonzero(wall % DAY == 0)
    if midnights == len(instants) and times.offset is None:
        raise InputError(
            f"{source}: every time is midnight, so these are dates with no time of day. "
            "The model needs times: export them, or name their column with --time."
        )
    if midnights > max(1, len(round_ones) / 2, len(instants) / 1000):
        warn(
            f"{midnights:,} of {len(instants):,} times are exactly midnight, which often stands "
            "for "
            "an unknown time. If so, leave those events out, as with start (--start)."
        )


def skipped_by_clock(times: Times, tz: object) -> np.ndarray:
    """Wall times that never happened in the zone, as its clocks went forward."""
    if not (times.clock and times.clock.naive) or tz is None or hasattr(tz, "items"):
        return np.zeros(len(times.valid), bool)
    clock = Clock.of(tz)
    wall = np.where(times.valid, times.values, times.values[times.valid.argmax()])
    return times.valid & (clock.wall(clock.instant(wall)) != wall)
