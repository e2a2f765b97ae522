"""The hazard of a next event, against the users' background hazard.

In the paper's model, what follows an episode comes at the user's background hazard λ(t), which has
no memory. So for each candidate cut-off c, take the gaps longer than c as waits, and estimate λ as
their number over the idle time beyond c. If O gaps end between c and 2c where λ predicts E, then
O / E is the hazard ratio there. It is near one once episodes are over.
"""

from typing import NamedTuple

import numpy as np

from jaxclem.data.clock import DAY
from jaxclem.data.histories import user_weights
from jaxclem.sessions.sample import Sample
from jaxclem.sessions.timeline import Timeline

STEPS = 4  # candidates in each doubling of the gap
_SLOTS = 48  # of a daily rhythm
_SLOW_LOG = 100  # median gaps, which the horizon spans at least


class Tuning(NamedTuple):
    """The method's constants. `experiments.episodes` varies each."""

    horizon: float = 2.0  # days; longer silences are censored, as they may be holidays or leavers
    prior: float = 0.5  # waits at the cohort's rate, added to each user's own
    rhythm_prior: float = 24.0  # half hours of the cohort's rhythm, added to each user's own
    smoothing: float = 2.0  # standard deviation of the kernel, in candidates or half hours
    limit: float = 4.0  # the hazard ratio at which an episode is taken to be over
    power: float = 0.4  # of the highest ratio, where that gives a lower limit
    strong: float = 8.0  # the ratio that a level must surely reach, if another holds more gaps
    fall: float = 4.0  # the factor by which the ratio falls before a shoulder that is a level
    reach: float = 4.5  # the factor by which a given cut-off may be wrong


class Curve(NamedTuple):
    gap: np.ndarray  # days
    observed: np.ndarray  # gaps that end within a factor of √2 of it, smoothed
    expected: np.ndarray  # at the background hazard
    longer: np.ndarray  # the number of gaps beyond it

    @property
    def ratio(self) -> np.ndarray:
        return (self.observed + 1e-9) / (self.expected + 1e-9)

    @property
    def bounds(self) -> np.ndarray:
        """(2, gap): the ratio less and plus two standard errors, on the count's square root."""
        roots = np.maximum(np.sqrt(self.observed) + np.array([[-1], [1]]), 0)
        return roots**2 / (self.expected + 1e-9)

    def at(self, values: np.ndarray, gap: float) -> float:
        return float(np.interp(np.log(gap), np.log(self.gap), values))


def _smoothing(size: int, deviation: float, periodic: bool) -> np.ndarray:
    """Return the matrix that smooths a row by a Gaussian kernel."""
    apart = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    apart = np.minimum(apart, size - apart) if periodic else apart
    kernel = np.exp(-((apart / deviation) ** 2) / 2) * (apart <= 4 * deviation)
    return kernel / kernel.sum(0)


class _Rhythms:
    """Each user's clock that runs fast at the times of day when they tend to be active."""

    def __init__(self, timeline: Timeline, tuning: Tuning) -> None:
        slot = timeline.time // (DAY // _SLOTS)
        fresh = timeline.is_first | (np.diff(slot, prepend=0) != 0)
        cell = timeline.owner[fresh] * _SLOTS + slot[fresh] % _SLOTS
        active = np.bincount(cell, minlength=len(timeline.counts) * _SLOTS).reshape(-1, _SLOTS)
        smooth = active @ _smoothing(_SLOTS, tuning.smoothing, periodic=True)
        shares = smooth + tuning.rhythm_prior * (smooth.sum(0) + 0.5) / (smooth.sum() + _SLOTS / 2)
        shares /= shares.sum(1, keepdims=True)
        self._shares = shares.ravel()
        self._before = (shares.cumsum(1) - shares).ravel()

    def rate(self, user: np.ndarray, day: np.ndarray) -> np.ndarray:
        return _SLOTS * self._shares[user * _SLOTS + (day * _SLOTS).astype(int) % _SLOTS]

    def elapsed(self, user: np.ndarray, day: np.ndarray) -> np.ndarray:
        whole = np.floor(day)
        place = (day - whole) * _SLOTS
        slot = place.astype(int)
        cell = user * _SLOTS + slot
        return whole + self._before[cell] + self._shares[cell] * (place - slot)


def _silences(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Return the days for which the silence after each event was watched, and whether it ended."""
    timeline = sample.timeline
    assert timeline.watched_until is not None
    lasts = np.cumsum(timeline.counts) - 1
    until = np.roll(timeline.time, -1)
    until[lasts] = (
        timeline.time[lasts] if sample.observation.separate else sample.extents.last.max()
    )
    ended = until <= timeline.watched_until
    ended[lasts] = False
    watched = np.minimum(until, timeline.watched_until) - timeline.until.astype(float)
    return np.maximum(watched, 0) / DAY, ended


def hazard_curve(sample: Sample, tuning: Tuning) -> Curve | None:
    """Return the hazard ratio over a grid of gaps, or None if there are no gaps."""
    timeline = sample.timeline
    silence, ended = _silences(sample)
    silence[:-1] = np.where(ended[:-1], timeline.gaps[1:] / DAY, silence[:-1])
    if not (gaps := silence[ended & (silence > 0)]).size:
        return None
    shortest, median = np.quantile(gaps[:: 1 + len(gaps) // 20_000], [0.001, 0.5])
    horizon = min(max(tuning.horizon, _SLOW_LOG * median), 4 * silence.max())
    # The grid is the same for every log, so that a cut-off moves smoothly as a log grows.
    first, last = np.floor(STEPS * np.log2([shortest / 4 * DAY, horizon * DAY])).astype(int)
    cuts = 2 ** (np.arange(first, last + 1) / STEPS) / DAY
    exceeded = np.ceil(STEPS * np.log2(np.maximum(silence, cuts[0] / 2) * DAY)).astype(int) - first
    exceeded = np.clip(exceeded, 0, len(cuts))
    users = len(timeline.counts)

    def beyond(values: np.ndarray) -> np.ndarray:
        """Return (cut, user): the sum over the silences that outlast each cut."""
        sums = np.bincount(exceeded * users + timeline.owner, values, (len(cuts) + 1) * users)
        return sums.reshape(-1, users)[:0:-1].cumsum(0)[::-1]

    if sample.observation.shows_days:
        rhythms = _Rhythms(timeline, tuning)
        user, day = timeline.owner, timeline.until % DAY / DAY
        end = rhythms.elapsed(user, day + silence)
        idle = beyond(end - rhythms.elapsed(user, day))
        idle -= cuts[:, None] * beyond(rhythms.rate(user, day))
        # Over longer cuts the rhythm cannot be taken as constant.
        remaining = exceeded
        for at in np.flatnonzero(cuts > 0.5 / _SLOTS):
            kept = np.flatnonzero(remaining > at)
            user, day, end, remaining = user[kept], day[kept], end[kept], remaining[kept]
            idle[at] = np.bincount(user, end - rhythms.elapsed(user, day + cuts[at]), users)
    else:
        idle = beyond(silence) - cuts[:, None] * beyond(np.ones(len(silence)))
    weight = user_weights(timeline.counts)
    longer = beyond(ended)
    waits = longer - longer[-1]
    idle = np.maximum(idle - idle[-1], 0)

    cohort = np.maximum(waits @ weight, 0.5) / (idle @ weight + 1e-30)
    background = (waits + tuning.prior) / (idle + tuning.prior / cohort[:, None])
    observed = (waits[:-STEPS] - waits[STEPS:]) @ weight
    expected = (background[:-STEPS] * np.maximum(idle[:-STEPS] - idle[STEPS:], 0)) @ weight
    smoothing = _smoothing(len(observed), tuning.smoothing, periodic=False)
    middle = slice(STEPS // 2, -STEPS // 2)
    return Curve(
        cuts[middle], observed @ smoothing, expected @ smoothing, (longer @ weight)[middle]
    )
