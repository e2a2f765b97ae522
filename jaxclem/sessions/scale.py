"""The levels at which a log divides: where the hazard ratio falls to a small multiple of one."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxclem.sessions.hazard import Curve, Tuning

USUAL_CUTOFF = 1 / 48  # days, for a log that shows no episodes
_CERTAIN = 8.0  # log odds
_ROUGH_SLOPE = 3.0  # of the log odds in the log gap, around a cut-off that is only the user's word
_AS_GOOD = 0.02  # the loss of expected F1 within which cut-offs divide about as well
_AS_MANY = 0.05  # the share by which the probabilities' sum may differ from the number of starts


class Odds(NamedTuple):
    """The log odds of a start, linear in the log gap between knots, and certain outside them."""

    gap: np.ndarray  # days
    log_odds: np.ndarray

    @staticmethod
    def rough(cutoff: float, reach: float, slope: float = _ROUGH_SLOPE) -> "Odds":
        factors = np.array([1 / reach, reach])
        return Odds(cutoff * factors, slope * np.log(factors))

    def within(self, shortest: float, longest: float) -> "Odds":
        ends = np.clip([shortest, longest], self.gap[0], self.gap[-1])
        gap = np.insert(ends, 1, self.gap[(ends[0] < self.gap) & (self.gap < ends[1])])
        return Odds(gap, np.interp(np.log(gap), np.log(self.gap), self.log_odds))

    def chance(self, gaps: np.ndarray) -> np.ndarray:
        return expit(np.interp(np.log(gaps), np.log(self.gap), self.log_odds, -np.inf, np.inf))


class Level(NamedTuple):
    cutoff: float  # days
    peak: int  # the position on the curve of the highest ratio before it
    strong: bool  # enough to be taken unasked


class Scale(NamedTuple):
    """Durations are in days."""

    cutoff: float
    lower: float  # from here to `upper`, cut-offs divide about as well
    upper: float
    others: tuple[float, ...]  # the other levels, coarsest first
    clarity: float  # the F1 that the curve expects, less the share of the peak that is background
    has_break: bool  # the cut-off is at a level
    peak: float = 1.0  # the highest ratio within that level
    curve: Curve | None = None

    @property
    def levels(self) -> list[float]:
        return sorted([*self.others, *[self.cutoff] * self.has_break])

    @property
    def suits_model(self) -> bool:
        """Whether there is one level, past which the hazard is the background, as in the paper."""
        if self.curve is None or self.others or not self.has_break:
            return False
        lower, upper = (self.curve.at(b, self.cutoff * Tuning().reach) for b in self.curve.bounds)
        return lower < 1 + _AS_MANY and upper > 1 - _AS_MANY


def find_levels(curve: Curve, tuning: Tuning) -> list[Level]:
    """Return the levels from finest to coarsest: one for each stretch above the limit.

    A stretch has a further level at each shoulder, where a steep fall of the ratio has eased.
    """
    ratio = curve.ratio
    lower, _ = curve.bounds
    if lower.max() <= 1:
        return []
    limit = min(tuning.limit, lower.max() ** tuning.power)
    stretches = np.flatnonzero(np.diff(ratio > limit, prepend=False, append=False)).reshape(-1, 2)
    stretches = stretches[[lower[a:b].max() > 1 for a, b in stretches]]
    main = np.argmax([(curve.observed - curve.expected)[a:b].sum() for a, b in stretches])
    levels = []
    for number, (first, end) in enumerate(stretches):
        strong = bool(number == main or lower[first:end].max() >= tuning.strong)
        for shoulder in _shoulders(curve, first, end, tuning.fall):
            levels.append(
                Level(curve.gap[shoulder], first + lower[first:shoulder].argmax(), strong)
            )
            first = shoulder
        edge = slice(end - 1, end + 1)
        cutoff = np.exp(np.interp(-np.log(limit), -np.log(ratio[edge]), np.log(curve.gap[edge])))
        levels.append(Level(float(cutoff), first + lower[first:end].argmax(), strong))
    return levels


def _shoulders(curve: Curve, first: int, end: int, fall: float) -> list[int]:
    """Return where the ratio has surely fallen by `fall`, and its slope has since halved."""
    lower, upper = curve.bounds
    slope = np.gradient(np.log(curve.ratio))
    shoulders = []
    for at in range(first + 1, end - 1):
        if lower[first:at].max() > fall * upper[at] and slope[at] > slope[first:at].min() / 2:
            shoulders.append(first := at)
    return shoulders


def odds_at(curve: Curve, levels: list[Level], level: Level) -> Odds:
    """Return the odds of a start, which are even at the level's cut-off.

    The hazard is a mixture, peak (1 - w) + foot w, where w is the chance that the episode is
    already over. So the odds that a gap is a wait go as (peak - ratio) / (ratio - foot).
    """
    following = [other.peak for other in levels if other.cutoff > level.cutoff]
    span = slice(level.peak, following[0] + 1 if following else None)
    before = curve.gap[span] < level.cutoff
    place = int(before.sum())
    at_cutoff = np.exp(curve.at(np.log(curve.ratio), level.cutoff))
    gap = np.insert(curve.gap[span][curve.gap[span] != level.cutoff], place, level.cutoff)
    ratio = np.exp(np.interp(np.log(gap), np.log(curve.gap), np.log(curve.ratio)))
    # Outwards from the cut-off, a start may only grow less likely, or more.
    ratio[: place + 1] = np.maximum.accumulate(ratio[place::-1])[::-1]
    ratio[place:] = np.minimum.accumulate(ratio[place:])
    peak = ratio[0]
    foot = max(ratio[-1], 1.0) if following else 1.0
    if not foot < at_cutoff < peak:
        return Odds.rough(level.cutoff, Tuning().reach)
    with np.errstate(divide="ignore"):
        log_odds = np.log(peak - ratio) - np.log(np.maximum(ratio - foot, 0))
    log_odds = np.clip(log_odds - log_odds[place], -_CERTAIN, _CERTAIN)
    doubtful = np.flatnonzero(np.abs(log_odds) < _CERTAIN)
    kept = slice(max(doubtful[0] - 1, 0), doubtful[-1] + 2)
    return Odds(gap[kept], log_odds[kept])


def _expected_f1(curve: Curve, odds: Odds) -> np.ndarray:
    """Return the F1 of cutting at each gap, if the odds are true: for starts, or for the rest."""
    right = _expected_starts(curve, odds)
    wrong = right[0] + curve.longer - 2 * right
    rarer = np.minimum(right, curve.longer[0] - wrong - right)
    return (2 * rarer + 1e-9) / (2 * rarer + wrong + 1e-9)


def _expected_starts(curve: Curve, odds: Odds) -> np.ndarray:
    """Return how many of the gaps beyond each of the curve's are starts."""
    chance = np.append(odds.chance(np.sqrt(curve.gap[:-1] * curve.gap[1:])), 1.0)
    return (-np.diff(curve.longer, append=0) * chance)[::-1].cumsum()[::-1]


def _sharpened(curve: Curve, odds: Odds, cutoff: float) -> Odds:
    """Return the odds, steepened until they add up to about as many starts as the cut-off gives.

    Otherwise rates from the probabilities would not be those of the labels. Far gaps are certain,
    since a slight doubt about a night would outweigh the rest of a mean length.
    """
    odds = odds.within(cutoff / Tuning().reach, cutoff * Tuning().reach)
    starts = curve.at(curve.longer, cutoff)
    for _ in range(12):
        if abs(_expected_starts(curve, odds)[0] - starts) <= _AS_MANY * starts:
            break
        odds = odds._replace(log_odds=1.25 * odds.log_odds)
    return odds


def _scale_at(curve: Curve, levels: list[Level], level: Level) -> tuple[Scale, Odds]:
    odds = odds_at(curve, levels, level)
    clarity = curve.at(_expected_f1(curve, odds), level.cutoff)
    scores = _expected_f1(curve, _sharpened(curve, odds, level.cutoff))
    good = np.append(curve.gap[scores >= curve.at(scores, level.cutoff) - _AS_GOOD], level.cutoff)
    others = tuple(float(o.cutoff) for o in levels[::-1] if o.strong and o is not level)
    peak = float(curve.ratio[level.peak])
    interval = float(good.min()), float(good.max())
    return Scale(
        float(level.cutoff), *interval, others, clarity * (1 - 1 / peak), True, peak, curve
    ), odds


def find_scale(curve: Curve | None, given: float | None, tuning: Tuning) -> tuple[Scale, Odds]:
    """Return the coarsest level, or the one near a `given` cut-off; else that cut-off stands."""
    scale, odds = _chosen(curve, given, tuning)
    return scale, _sharpened(curve, odds, scale.cutoff) if curve else odds


def _chosen(curve: Curve | None, given: float | None, tuning: Tuning) -> tuple[Scale, Odds]:
    levels = find_levels(curve, tuning) if curve else []
    if curve is None or not levels:
        cutoff = given or USUAL_CUTOFF
        return Scale(cutoff, cutoff, cutoff, (), 0.0, False, curve=curve), Odds.rough(
            cutoff, tuning.reach
        )
    if given is None:
        return _scale_at(curve, levels, [level for level in levels if level.strong][-1])

    levels_by_distance = sorted(levels, key=lambda level: abs(np.log(level.cutoff / given)))
    scales = [_scale_at(curve, levels, level) for level in levels_by_distance]
    for scale, odds in scales:
        if scale.lower <= given <= scale.upper:
            return scale._replace(cutoff=given), _centred(odds, given)
    for scale, odds in scales:
        if _distance(curve, scale.cutoff, given) <= tuning.reach:
            return scale, odds
    others = tuple(float(level.cutoff) for level in levels[::-1] if level.strong)
    return Scale(given, given, given, others, 0.0, False, curve=curve), Odds.rough(
        given, tuning.reach
    )


def _distance(curve: Curve, cutoff: float, given: float) -> float:
    """Return the factor between `given` and the nearest cut that divides as `cutoff` does."""
    starts = curve.at(curve.longer, cutoff)
    alike = np.abs(curve.longer - starts) <= _AS_GOOD * min(starts, curve.longer[0] - starts)
    return float(np.exp(np.abs(np.log(np.append(curve.gap[alike], cutoff) / given)).min()))


def _centred(odds: Odds, cutoff: float) -> Odds:
    """Return the odds, moved so that they are even at a cut-off that divides as well."""
    if not odds.gap[0] < cutoff < odds.gap[-1]:
        return Odds(np.array([cutoff, cutoff]), np.zeros(2))
    there = np.interp(np.log(cutoff), np.log(odds.gap), odds.log_odds)
    return odds._replace(log_odds=odds.log_odds - there)
