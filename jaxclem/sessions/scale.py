"""The scale at which a log divides, from the histogram of its log gaps.

Where the gaps within episodes give way to the waits between them, the log density bends upwards.
Each possible cut-off scores the evidence for such a bend, less its squared distance from a guess:
the user's cut-off, or else the median of five classic thresholds. Without a bend the guess stands.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxclem.data.histories import Histories

_STEP = 0.1  # of the histogram, in natural logs
_MARGIN = 40  # empty bins at each end
_BANDWIDTHS = (0.35, 0.7)
_FEWEST_STARTS = 0.002  # a share of the gaps; a bend beyond it is not taken for the break
_MOSTLY_STARTS = (0.6, 0.85)  # over this range of shares, a bend comes to mean bursts instead
_NIGHT = (3 / 24, 1.5)  # days; a bend there is sleep, and not the end of an episode
_DEEP = 2.0  # the log depth past which a valley draws a given cut-off from further away
_SLIGHT_MOVE = np.log(1.25)  # a given cut-off stands, rather than move by less
_STRAGGLERS = 12  # gaps
_EITHER_WAY = np.log([2 / 3, 3 / 2])
_LEAST_SLOPE = 3.0
_MOST_SLOPE = 40.0
_CLEAR = 1.0  # the evidence of a bend that counts as a break
_APART = np.log(3.0)  # two scales this close are one, and a given cut-off is this rough


class Tuning(NamedTuple):
    """`experiments.episodes` varies these, with each log left out of the choice in turn."""

    unaided: float = 2.25  # the weight of the evidence against the classic thresholds
    given: float = 0.5  # and against a user's cut-off
    slight: float = 0.1  # a bend, below which the evidence is proportional to it


class Scale(NamedTuple):
    """Durations are in days."""

    cutoff: float
    lower: float  # the cut-offs that score nearly as well
    upper: float
    others: tuple[float, ...]  # further breaks in the gaps, the clearest first
    slope: float  # of the log odds of a start, in the log gap
    clarity: float  # F1 between the cuts at 2/3 and 3/2 of the cut-off, for the rarer class
    has_break: bool


class Histogram(NamedTuple):
    centres: np.ndarray  # log days
    counts: np.ndarray
    tick: float
    has_nights: bool
    span: float  # the typical one, in days


def user_weights(counts: np.ndarray) -> np.ndarray:
    """The weight of each of a user's events, so that a crawler cannot outweigh the people."""
    usual = np.median(counts[counts > 2]) if (counts > 2).any() else 1
    return np.minimum(max(5 * usual, 100) / np.maximum(counts, 1), 1.0) ** 2


def blurred(gaps: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """Each gap spread over its tick, or ticks would be peaks.

    A gap's rank decides where it goes, so that neither the users' names nor their order matter.
    """
    rank = np.empty(len(gaps))
    rank[np.argsort(gaps)] = np.arange(1, len(gaps) + 1)
    blur = (rank * 0.7548776662) % 1 - (rank * 0.5698402910) % 1
    return np.maximum(np.abs(gaps + blur * ticks), ticks / 10 + 1e-13)


def gap_histogram(histories: Histories, silences: bool = False) -> Histogram:
    """With `silences`, the rest of each user's span counts as a gap.

    That is the only long gap of someone who came once.
    """
    later = ~histories.is_first
    gaps = histories.gaps[later]
    owner = histories.owner[later]
    if silences:
        first, last = histories.extents
        active = np.flatnonzero(histories.counts)
        gaps = np.append(gaps, (histories.days - (last - first))[active])
        owner = np.append(owner, active)
    ticks = np.maximum(histories.resolution[owner], 1e-12)
    bins = np.floor(np.log(blurred(gaps, ticks)) / _STEP).astype(int)
    lowest = bins.min() - _MARGIN
    size = bins.max() + _MARGIN - lowest
    counts = np.bincount(bins - lowest, user_weights(histories.counts)[owner], size)
    centres = (lowest + np.arange(size) + 0.5) * _STEP
    nights = histories.spans[0].clock is not None and bool(histories.days.max() > 2)
    return Histogram(centres, counts, float(np.median(ticks)), nights, np.median(histories.days))


def _smoothed(counts: np.ndarray, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
    """The density, and the second derivative of its log less two standard errors."""
    z = np.arange(-int(4 * bandwidth / _STEP), int(4 * bandwidth / _STEP) + 1) * _STEP / bandwidth
    kernel = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    derivatives = (kernel, -z / bandwidth * kernel, (z * z - 1) / bandwidth**2 * kernel)
    density, slope, curve = (np.convolve(counts, weights, "same") for weights in derivatives)
    density = density + kernel.max()  # one more gap everywhere keeps the log finite
    error = np.sqrt((derivatives[2] ** 2).sum() / density)
    return density, curve / density - (slope / density) ** 2 - 2 * error


def _mixture_threshold(x: np.ndarray, share: np.ndarray, start: float, law: str) -> float:
    """Where a mixture's two parts cross. The longer is "tied" or "free" normal, or exponential."""
    longer = 1.0 * (x > start)
    for _ in range(60):
        parts = np.stack([share * (1 - longer), share * longer]) + 1e-15
        sizes = parts.sum(1, keepdims=True)
        means = (parts * x).sum(1, keepdims=True) / sizes
        variances = np.maximum((parts * (x - means) ** 2).sum(1, keepdims=True) / sizes, 0.06)
        if law == "tied":
            variances[:] = (sizes * variances).sum()
        if law == "exponential":
            variances = np.minimum(variances, 1.5**2)
        logs = np.log(sizes) - (x - means) ** 2 / variances / 2 - np.log(2 * np.pi * variances) / 2
        if law == "exponential":
            scaled = x - np.log(parts[1] @ np.exp(x) / sizes[1])
            logs[1] = np.log(sizes[1]) + scaled - np.exp(scaled)
        # A wider part also wins far out on the wrong side, which is no threshold.
        odds = logs[1] - logs[0]
        below = x < means[0]
        above = x > means[1]
        odds[below] = np.minimum.accumulate(odds[below][::-1])[::-1]
        odds[above] = np.maximum.accumulate(odds[above])
        longer = 1 / (1 + np.exp(-np.clip(odds, -50, 50)))
    if (at := np.argmax(odds > 0)) == 0 or odds[-1] <= 0:
        return start
    return float(np.interp(0, odds[at - 1 : at + 1], x[at - 1 : at + 1]))


def _best_split(x: np.ndarray, score: np.ndarray) -> float:
    """The top of a parabola through the best scores, so that it does not jump as a log grows."""
    at = score.argmax()
    before, best, after = score[at - 1 : at + 2]
    curved = np.isfinite(before + after) and before + after < 2 * best
    shift = (after - before) / (2 * best - before - after) if curved else 0.0
    return float(x[at] + _STEP * (1 + shift) / 2)


def _classic_threshold(histogram: Histogram) -> float:
    """The median of Otsu's threshold, Kittler and Illingworth's, and those of three mixtures."""
    x = histogram.centres
    counts = histogram.counts
    resolved = counts * (x > np.log(histogram.tick / 2))
    if not resolved.any():
        return float(np.log(2 * histogram.tick))
    share = resolved / resolved.sum()
    below = np.cumsum(share).clip(1e-9, 1 - 1e-9)
    sizes = np.stack([below, 1 - below])
    sums = [np.cumsum(share * x**power) for power in (1, 2)]
    means, squares = (np.stack([running, running[-1] - running]) / sizes for running in sums)
    variances = np.maximum(squares - means**2, 0.04)
    splits = (below > 0.01) & (below < 0.995)
    if not splits.any():  # all gaps are alike
        return float(x[share.argmax()] + _APART)
    otsu, least_error = (
        _best_split(x, np.where(splits, score, -np.inf))
        for score in (
            sizes.prod(0) * (means[1] - means[0]) ** 2,
            (sizes * np.log(sizes**2 / variances)).sum(0),
        )
    )
    mixtures = [_mixture_threshold(x, share, otsu, law) for law in ("tied", "free", "exponential")]
    return float(np.median([otsu, least_error, *mixtures]))


class _Profile(NamedTuple):
    """What the histogram says at each possible cut-off."""

    x: np.ndarray  # its log
    above: np.ndarray  # the share of gaps that are longer
    bend: np.ndarray
    evidence: np.ndarray  # of a break
    usable: np.ndarray  # the same, where a break could be the one between episodes
    height: np.ndarray  # of the density, against the lower of the peaks on its two sides
    deep: np.ndarray  # by how much a valley is deeper than `_DEEP`
    night: np.ndarray
    wide_density: np.ndarray

    def share_above(self, log_gaps: np.ndarray | float) -> np.ndarray:
        return np.interp(log_gaps, self.x, self.above)


def _profile(histogram: Histogram, tuning: Tuning) -> _Profile:
    x = histogram.centres
    counts = histogram.counts
    (density, wide), bends = zip(
        *(_smoothed(counts, bandwidth) for bandwidth in _BANDWIDTHS), strict=True
    )
    above = np.maximum(1 - np.cumsum(counts) / counts.sum(), 0)
    inner = (x > np.log(1.5 * histogram.tick)) & (above > _FEWEST_STARTS) & (above < 0.98)
    bend = np.maximum(np.max(bends, axis=0), 0) * inner
    # A bend far out in the tail concerns few gaps, and counts for less.
    evidence = np.log1p(bend / tuning.slight * np.sqrt(np.minimum(above / 0.1, 1)))
    night = histogram.has_nights & (x > np.log(_NIGHT[0])) & (x < np.log(_NIGHT[1]))
    usable = evidence * ~night * np.interp(above, _MOSTLY_STARTS, [1, 0])
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    deep = np.clip(np.log(peaks / density) - _DEEP, 0, 2) * inner
    return _Profile(x, above, bend, evidence, usable, density / peaks, deep, night, wide)


def _unaided(histogram: Histogram, profile: _Profile, weight: float) -> tuple[float, np.ndarray]:
    """The log cut-off, and every one's score."""
    x = profile.x
    score = weight * profile.usable - (x - _classic_threshold(histogram)) ** 2 / 2
    # A mean of the best nearby, unlike the very best, does not jump when a few events are added.
    near = np.abs(x - x[score.argmax()]) < 1.6
    chosen = np.average(x[near], weights=np.exp(4 * (score[near] - score.max())))
    # With few gaps the bend is at the foot of the peak, short of the last stragglers.
    passed = (profile.share_above(chosen) - profile.above) * histogram.counts.sum()
    beyond = (x >= chosen) & (x < chosen + 2) & (passed < _STRAGGLERS)
    beyond &= profile.above > _FEWEST_STARTS
    density = profile.wide_density[beyond]
    if beyond.any() and density.min() < density[0] / 2:
        chosen = x[beyond][density.argmin()]
    return float(chosen), score


def _near_given(
    profile: _Profile, given: float, unaided: float, weight: float
) -> tuple[float, np.ndarray]:
    """The same, from the log of the user's cut-off. Of two breaks in reach, ours is favoured."""
    x = profile.x
    away = np.abs(profile.x - given)
    favoured = 0.5 * np.exp(-(((x - unaided) / 0.25) ** 2) / 2) * (profile.usable > _CLEAR)
    in_reach = np.exp(-16 * np.maximum(away - _APART, 0) ** 2)
    score = weight * (profile.usable + favoured) * in_reach + 2 * profile.deep - away**2 / 2
    best = score.argmax()
    change = np.abs(profile.share_above(given + _EITHER_WAY) - profile.above[best]).max()
    near = np.abs(x - x[best]) < _BANDWIDTHS[0]
    drawn = profile.usable[near].max() > _CLEAR or profile.deep[near].any()
    stands = not drawn or change < 0.01 * profile.above[best] or away[best] < _SLIGHT_MOVE
    return given if stands else float(x[best]), score


def _slope(histogram: Histogram, profile: _Profile, chosen: float, bend: float) -> float:
    """Where two log-linear tails cross, the bend is a quarter of the odds' squared slope.

    A peak of gaps to one side, such as a timer's, is not doubtful. So the odds steepen until the
    expected number of starts is within 5% of the number that the cut-off gives.
    """
    slope = max(_LEAST_SLOPE, 2.5 * float(np.sqrt(bend)))
    away = profile.x - chosen
    cut = histogram.counts @ np.clip(away / _STEP + 0.5, 0, 1)
    while slope < _MOST_SLOPE and abs(histogram.counts @ expit(slope * away) - cut) > 0.05 * cut:
        slope *= 1.25
    return slope


def find_scale(histogram: Histogram, given: float | None, tuning: Tuning | None = None) -> Scale:
    tuning = tuning or Tuning()
    profile = _profile(histogram, tuning)
    x = histogram.centres
    unaided, score = _unaided(histogram, profile, tuning.unaided)
    chosen = unaided
    if given is not None:
        chosen, score = _near_given(profile, np.log(given), unaided, tuning.given)
    best = int(score.argmax())
    worse = np.flatnonzero(score < score[best] - 1)
    lower = x[worse[worse < best].max(initial=0)]
    upper = x[worse[worse > best].min(initial=len(x) - 1)]

    more, fewer = profile.share_above(chosen + _EITHER_WAY) + 1e-9
    near = np.abs(x - chosen) < 0.35
    bent = profile.evidence[near].max(initial=0) > _CLEAR or profile.deep[near].any()
    empty = fewer > 0.97 * more and _FEWEST_STARTS < more < 0.98
    has_break = bool(bent or empty)
    # The span itself bends the longest gaps.
    nameable = ~profile.night & (x < np.log(histogram.span / 50))
    others = _other_scales(x, profile.evidence * nameable, profile.height, chosen)
    if not has_break and (np.abs(unaided - np.append(np.log(others), chosen)) > _APART).all():
        others = (float(np.exp(unaided)), *others[:1])
    return Scale(
        cutoff=float(np.exp(chosen)),
        lower=float(np.exp(min(lower, chosen))),
        upper=float(np.exp(max(upper, chosen))),
        others=others,
        slope=_slope(histogram, profile, chosen, profile.bend[best]),
        clarity=float(min(2 * fewer / (fewer + more), 2 * (1 - more) / (2 - fewer - more + 1e-8))),
        has_break=has_break,
    )


def _other_scales(
    x: np.ndarray, evidence: np.ndarray, height: np.ndarray, chosen: float
) -> tuple[float, ...]:
    """At most two clear bends. Those on the two sides of one empty valley are the same break."""
    breaks = [chosen]
    is_peak = (evidence > np.roll(evidence, 1)) & (evidence >= np.roll(evidence, -1))
    for at in sorted(np.flatnonzero(is_peak & (evidence > _CLEAR)), key=lambda at: -evidence[at]):
        stretches = [height[(x - x[at]) * (x - other) <= 0] for other in breaks]
        near = np.abs(x[at] - np.array(breaks)).min() < _APART
        if not near and all(stretch.max() > 0.2 for stretch in stretches):
            breaks.append(x[at])
    return tuple(np.exp(breaks[1:3]).tolist())


def scale_of(histories: Histories, given: float | None, silences: bool = False) -> Scale:
    if histories.is_first.all() and not (silences and len(histories.time)):
        cutoff = given or 1 / 48  # nothing divides, so the usual half hour is as good as any
        return Scale(cutoff, cutoff, cutoff, (), _LEAST_SLOPE, 1.0, False)
    return find_scale(gap_histogram(histories, silences), given)
