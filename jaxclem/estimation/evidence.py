"""Whether a history has episodes at all.

Without episodes, events come independently at a rate that follows the time of day. Given their
times of day, their days are then independent and equally likely, whatever that rhythm is. So the
history is compared with copies in which each event keeps its time of day and moves to a random
day. Episodes show as a lower mean log gap. Kinds play no part, so no habit of kind can mislead.

A timer's episodes have no short gaps, and show instead as silences far longer than the usual gap.
That test counts for a fiftieth, so that the two together keep their level.
"""

import zlib
from collections.abc import Iterator

import numpy as np
import scipy

from jaxclem.arrays import slabs
from jaxclem.data.clock import Span
from jaxclem.data.histories import Histories

_COPIES = 16
_REDRAWS = 30
FEWEST_TESTED = 4  # events; with fewer, the p-value is one
_SILENCE = np.float32(np.log(8))  # over the median gap
_LEAST_DAYS = 3.0  # in a shorter span there are too few days, and events move within their hour
_HOUR = 1 / 24


def _copies(
    time: np.ndarray, first: np.ndarray, room: np.ndarray, stride: float, seed: int, span: Span
) -> Iterator[tuple[slice, np.ndarray]]:
    """The times, then their copies, each sorted. The others are as `_places` gives them."""
    rng = np.random.default_rng(seed)
    for rows in slabs(1 + _COPIES, len(time)):
        moved = first + np.floor(rng.random((rows.stop - rows.start, len(time))) * room) * stride
        if span.unobserved:  # an event that lands there is drawn again, or in the end stays put
            for _ in range(_REDRAWS):
                copy, event = np.nonzero(span.hides(moved))
                moved[copy, event] = (
                    first[event] + np.floor(rng.random(len(event)) * room[event]) * stride
                )
            moved = np.where(span.hides(moved), time, moved)
        if rows.start == 0:
            moved[0] = time
        moved.sort()
        for begins, ends in span.holes.T[::-1] if span.unobserved else ():
            moved[moved >= ends] -= ends - begins  # or every history would have a long silence
        yield rows, moved


def _places(histories: Histories) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each event may move to `room` places that are a `stride` apart, from `first` on."""
    owner = histories.owner
    time = histories.time
    days = histories.days[owner]
    tick = np.maximum(histories.resolution, histories.days * 1e-12)[owner]
    wall = histories.wall()
    long = histories.days >= _LEAST_DAYS
    # In a long span, the first moment with the event's time of day; else the start of its hour.
    of_day = (wall - (wall - time)[histories.firsts[owner]]) % 1
    ticks = np.maximum(np.round(days / tick / np.maximum(np.round(days / _HOUR), 1)), 4)
    of_hour = np.floor(time / tick / ticks + 1e-9) * ticks * tick
    room = np.where(
        long[owner], np.ceil(days - of_day), np.minimum(ticks, np.round((days - of_hour) / tick))
    )
    stride = np.where(long, 1.0, np.maximum(histories.resolution, histories.days * 1e-12))
    return np.where(long[owner], of_day, of_hour), np.maximum(room, 1), stride


def episodes_p_values(histories: Histories) -> np.ndarray:
    """For each history, from random numbers that depend on that history alone."""
    sums = np.full((2, len(histories), 1 + _COPIES), np.nan)
    first, room, stride = _places(histories)
    mean_gap = histories.days / np.maximum(histories.counts, 1)
    # The floor keeps a single tie from deciding the test.
    floors = np.maximum(histories.resolution / 2, 1e-3 * mean_gap)
    rises = np.diff(histories.time, 2, prepend=[0, 0]) > 1e-7 * mean_gap[histories.owner]
    for at in np.flatnonzero(histories.counts >= FEWEST_TESTED).tolist():
        events = slice(histories.firsts[at], histories.firsts[at] + histories.counts[at])
        seed = zlib.crc32(rises[events][2:])
        places = first[events], room[events], stride[at]
        for rows, times in _copies(histories.time[events], *places, seed, histories.spans[at]):
            gaps = (times[:, 1:] - times[:, :-1] + floors[at]).astype(np.float32)  # for faster logs
            logs = np.log(gaps)
            sums[0, at, rows] = logs.sum(1, dtype=float)
            if rows.start == 0:
                long = np.partition(logs[0], len(logs[0]) // 2)[len(logs[0]) // 2] + _SILENCE
            sums[1, at, rows] = -np.maximum(logs - long, 0).sum(1, dtype=float)
    observed = sums[..., 0]
    copies = sums[..., 1:]
    least = np.array([1e-5 * histories.counts, np.ones(len(histories))])  # silences are rare
    spread = np.maximum(copies.std(2, ddof=1), least) * np.sqrt(1 + 1 / _COPIES)
    short, silent = scipy.special.stdtr(_COPIES - 1, (observed - copies.mean(2)) / spread)
    return np.where(histories.counts >= FEWEST_TESTED, np.minimum(short, 50 * silent), 1.0)
