"""Whether a history has episodes at all.

Without episodes, events come independently at a rate that follows the time of day. Given their
times of day, their days are then independent and equally likely, whatever that rhythm is. So the
history is compared with copies in which each event keeps its time of day and moves to a random
day. Episodes show as a lower mean log gap. Kinds play no part, so no habit of kind can mislead.
"""

import zlib

import numpy as np
import scipy

from jaxclem.events.histories import Histories

_COPIES = 16
_FEWEST_EVENTS = 4
_LEAST_DAYS = 3.0  # in a shorter span there are too few days, and events move within their hour
_HOUR = 1 / 24


def _mean_log_gaps(time: np.ndarray, floor: float) -> np.ndarray:
    # The product of the gaps would overflow, and float32 logs are several times as fast.
    return np.log(np.diff(time).astype(np.float32) + np.float32(floor)).mean(-1, dtype=float)


def _copies(
    time: np.ndarray, wall: np.ndarray, days: float, tick: float, uniform: np.ndarray
) -> np.ndarray:
    if days >= _LEAST_DAYS:
        first = (wall - wall[0] + time[0]) % 1  # the first moment of the span with that time of day
        return first + np.floor(uniform * np.maximum(np.ceil(days - first), 1))
    width = days / max(round(days / max(_HOUR, 4 * tick)), 1)
    moved = (np.floor(time / width) + uniform) * width
    return np.floor(moved / tick) * tick if tick else moved


def episodes_p_values(histories: Histories) -> np.ndarray:
    """For each history, from random numbers that depend on that history alone."""
    statistics, wall = np.full((len(histories), 1 + _COPIES), np.nan), histories.wall()
    for at in np.flatnonzero(histories.counts >= _FEWEST_EVENTS):
        count, days, tick = histories.counts[at], histories.days[at], histories.resolution[at]
        own = slice(histories.firsts[at], histories.firsts[at] + count)
        seed = zlib.crc32(np.packbits(np.diff(histories.time[own], 2) > 1e-7 * days / count))
        uniform = np.random.default_rng(seed).random((_COPIES, count))
        copies = _copies(histories.time[own], wall[own], days, tick, uniform)
        # The floor keeps a single tie from deciding the test.
        floor = max(tick / 2, 1e-3 * days / count)
        statistics[at] = _mean_log_gaps(np.vstack([histories.time[own], np.sort(copies)]), floor)
    observed, copies = statistics[:, 0], statistics[:, 1:]
    spread = np.maximum(copies.std(1, ddof=1), 1e-6) * np.sqrt(1 + 1 / _COPIES)
    p_value = scipy.special.stdtr(_COPIES - 1, (observed - copies.mean(1)) / spread)
    return np.where(histories.counts >= _FEWEST_EVENTS, p_value, 1.0)
