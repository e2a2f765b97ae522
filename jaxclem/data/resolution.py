"""The tick of the clock that recorded each user's times."""

import numpy as np

from jaxclem.data.clock import DAY, MINUTE, SECOND

FINEST_DAYS = 1e-12
ENOUGH = 10  # distinct times, for a user's own to show the tick
_TICKS = (60 * MINUTE, MINUTE, SECOND, 10**8, 10**7, 10**6, 10**3, 1)  # nanoseconds
_GRIDS = tuple(minutes * MINUTE for minutes in (60, 30, 20, 15, 10, 5))
_DECIMAL_DAYS = [10.0**-k for k in range(1, 9)]
_NUMERIC_TICKS = sorted([tick / DAY for tick in _TICKS[:-2]] + _DECIMAL_DAYS, reverse=True)


def tick_counts(instants: np.ndarray) -> np.ndarray:
    """How many instants are multiples of each usual tick."""
    counts = np.full(len(_TICKS), len(instants))
    for index, tick in enumerate(_TICKS):
        counts[index] = np.count_nonzero(instants % tick == 0)
        if counts[index] == len(instants):
            break
    return counts


def resolution_from(counts: np.ndarray) -> float:
    """The coarsest tick that nine times in ten sit on: logs can mix precisions."""
    return _TICKS[int(np.argmax(counts >= 0.9 * counts[-1]))] / DAY


def _on_tick(time: np.ndarray, tick: float, size: np.ndarray) -> np.ndarray:
    """`size` is the magnitude that limits the precision of a number of days."""
    if time.dtype.kind == "i":
        return time % round(tick * DAY) == 0
    slack = np.maximum(4 * np.spacing(np.maximum(size, 1.0)) / tick, 1e-4)
    return (slack < 0.01) & (np.abs(time / tick - np.round(time / tick)) < slack)


def _coarsest(
    time: np.ndarray, size: np.ndarray, counts: np.ndarray, ticks: list[float], share: float
) -> np.ndarray:
    """For each run of `counts` times, the first of `ticks` that enough of them sit on, or zero."""
    coarsest = np.zeros(len(counts))
    firsts = np.cumsum(counts) - counts
    # A few of each run rule most ticks out, which spares a pass over all the times.
    few = firsts[:, None] + np.arange(8) * counts[:, None] // 8
    for tick in ticks:
        likely = (coarsest == 0) & (_on_tick(time[few], tick, size[:, None]).sum(1) >= 4)
        if likely.any():
            sizes = counts[likely]
            on = _on_tick(time[np.repeat(likely, counts)], tick, np.repeat(size[likely], sizes))
            coarsest[likely] = tick * (
                np.add.reduceat(on, np.cumsum(sizes) - sizes, dtype=int) >= share * sizes
            )
    return coarsest


def own_resolutions(time: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of sorted times, none empty: each one's tick in days, and whether that is sure."""
    firsts = np.cumsum(counts) - counts
    dated = time.dtype.kind == "i"
    steps = np.diff(time, prepend=time[:1])
    steps[firsts] = 0
    distinct = np.add.reduceat(steps > 0, firsts, dtype=int) + 1
    size = np.maximum.reduceat(abs(time), firsts)
    usual, share = ([tick / DAY for tick in _TICKS], 0.9) if dated else (_NUMERIC_TICKS, 1.0)
    tick_days = _coarsest(time, size, counts, usual, share)
    least_step = np.minimum.reduceat(np.where(steps > 0, steps, np.inf), firsts)
    tied = (distinct > 1) & (distinct < counts)
    tick_days = np.where(
        tick_days > 0, tick_days, np.maximum(np.where(tied, least_step, 0), FINEST_DAYS)
    )
    # A grid of minutes need not start on the hour. People schedule posts, so all times must agree.
    since = time - np.repeat(time[firsts], counts)
    grid = _coarsest(since, size, counts, [tick / DAY for tick in _GRIDS], 1.0)
    sure = distinct >= ENOUGH
    return np.where(sure, np.maximum(tick_days, grid), tick_days), sure


def resolution_of(time: np.ndarray) -> float:
    """Of a whole log, in days."""
    if not len(time):
        return _TICKS[0] / DAY
    if time.dtype.kind == "i" and (usual := resolution_from(tick_counts(time))) < MINUTE / DAY:
        return usual
    return float(own_resolutions(np.sort(time), np.array([len(time)]))[0][0])


def user_resolutions(time: np.ndarray, counts: np.ndarray, of_all: float) -> np.ndarray:
    """A user with too few events to tell keeps the log's, unless their own times are finer."""
    resolutions = np.full(len(counts), of_all)
    active = counts > 0
    if active.any():
        personal, sure = own_resolutions(time, counts[active])
        firsts = (np.cumsum(counts) - counts)[active]
        since = time - np.repeat(time[firsts], counts[active])
        size = np.abs(time[firsts])
        agrees = _coarsest(since, size, counts[active], [of_all], 1.0) > 0
        resolutions[active] = np.where(
            sure, personal, np.where(agrees, of_all, np.minimum(personal, of_all))
        )
    return resolutions
