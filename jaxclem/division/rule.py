"""The rule that divides a log, and how it is chosen.

Known episodes teach it, if there are any. Otherwise the scale is found from the gaps. If the model
then describes those gaps, its posterior decides each start. If it does not, as with most real
logs, a higher likelihood would not mean truer episodes, and the cut-off decides.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr

from jaxclem.division.features import Term, log_gaps
from jaxclem.division.scale import Scale, blurred, scale_of, user_weights
from jaxclem.division.teaching import Lesson, teach
from jaxclem.estimation.options import Options
from jaxclem.events.histories import Histories
from jaxclem.events.known import cut_interval
from jaxclem.memoryless.fitting import Modes, Problem, fit_population
from jaxclem.model.spec import Model

_CUTOFF_REACH, _MODEL_REACH = np.log(5), np.log(20)  # gaps further from the cut-off are certain
_CHECKED_EVENTS, _CHECKED_EACH = 12_000, 2_000
_FEWEST_WAITS = 100  # with fewer, the model's law of waits cannot be checked
_MOST_KINDS = 7  # habits among more are slow to fit, and likelier to pass for episodes
_MOST_MISFIT = 0.025
_BINS = 10


class Rule(NamedTuple):
    scale: Scale
    given: float | None  # the user's cut-off, in days
    kinds: Sequence[str]  # the label of each code; none for a log of one kind
    model_decides: bool = False
    lesson: Lesson | None = None

    def starts(self, probabilities: np.ndarray) -> np.ndarray:
        return probabilities > (min(self.lesson.threshold, 1 - 1e-12) if self.lesson else 0.5)

    @property
    def evidence(self) -> list[str]:
        return list(self.lesson.columns) if self.lesson else []

    def probabilities(self, histories: Histories) -> np.ndarray:
        """Of a start. Where the model is to decide, they are one half."""
        if self.lesson:
            found = self.lesson.probabilities(histories, self.kinds)
        else:
            away = log_gaps(histories, self.scale.cutoff)
            slope = 0.0 if self.model_decides else self.scale.slope
            near = np.flatnonzero(np.abs(away) < (_CUTOFF_REACH if slope else _MODEL_REACH))
            found = 1.0 * (away > 0)
            found[near] = expit(slope * away[near])
        found[histories.lean == -np.inf] = 0.0
        found[histories.pinned | histories.is_first] = 1.0
        return found

    def applied(self, histories: Histories) -> Histories:
        """As pins and log odds, which any model can take."""
        return with_log_odds(histories, logit(self.probabilities(histories)))

    def settings(self) -> dict[str, Any]:
        """As JSON can hold it."""
        lesson = self.lesson and self.lesson._asdict()
        return {**self._asdict(), "scale": self.scale._asdict(), "lesson": lesson}

    @staticmethod
    def of(settings: dict[str, Any]) -> "Rule":
        if lesson := settings["lesson"]:
            lesson = Lesson(**{**lesson, "terms": [Term(*term) for term in lesson["terms"]]})
        return Rule(**{**settings, "scale": Scale(**settings["scale"]), "lesson": lesson})


def with_log_odds(histories: Histories, log_odds: np.ndarray) -> Histories:
    pinned = log_odds == np.inf
    lean = np.where(pinned, 0.0, log_odds).astype(np.float32)
    return replace(histories, pinned=pinned & ~histories.is_first | histories.pinned, lean=lean)


def posterior(before: np.ndarray, modes: Modes) -> np.ndarray:
    """The model's probability of a start, wherever it was not certain `before`."""
    return np.where((before == 0) | (before == 1), before, expit(modes.log_odds))


def misfit(
    histories: Histories, model: Model, modes: Modes, starts: np.ndarray, slack: float
) -> float:
    """The share of gaps that lie in the wrong tenth of their fitted law, less `slack` times the
    share that chance would put there."""
    weight = user_weights(histories.counts)[histories.owner]
    later, params = ~histories.is_first, model.layout.params(modes.free.T)
    gaps = blurred(histories.gaps[later], histories.resolution[histories.owner[later]])
    cell = histories.kind[later], histories.owner[later]
    rate, sigma = (np.array(model.axis.stack(params, name))[cell] for name in ("rho", "sigma"))
    tenth = np.minimum(ndtr(np.log(gaps * rate) / sigma) * _BINS, _BINS - 1).astype(int)
    inside = np.bincount(tenth, (weight * (1 - starts))[later], _BINS)

    # A span cuts its last wait short, so waits are compared with their exposure in each tenth.
    edges = np.append(-np.log1p(-np.arange(_BINS) / _BINS), 1e9)
    waits = np.maximum(modes.chunks.of_events(modes.rescaled), 0)
    waiting = weight * starts * (later | (histories.time > 0))
    ended = np.histogram(waits, edges, weights=waiting)[0]
    waits = np.append(waits, modes.rescaled.ravel()[modes.chunks.ends])
    exposure = np.clip(waits[:, None] - edges[:-1], 0, np.diff(edges))
    expected = np.append(waiting, user_weights(histories.counts)) @ exposure

    shares = []
    for observed, wanted in ((inside, np.full(_BINS, inside.mean())), (ended, expected)):
        chance = slack * np.sqrt(2 / np.pi * wanted).sum()
        shares.append((np.abs(observed - wanted).sum() - chance) / 2 / max(observed.sum(), 1))
    return float(max(shares))


def _checked(sample: Histories, model: Model, rule: Rule, passes: int) -> float:
    """The `misfit` of the model, left to decide; infinite if it moves far from the scale."""
    before = rule._replace(model_decides=True).probabilities(sample)
    problem = Problem(sample, Options(model), before, True, np.ones((len(sample), 1)))
    weights = user_weights(sample.counts)
    modes = fit_population(problem, weights, rule.probabilities(sample), passes).members
    starts, later = posterior(before, modes), ~sample.is_first
    shorter, longer = cut_interval(sample.gaps[later], 2 * starts[later] - 1)
    reach = 10 if rule.given is None else 3
    agrees = shorter < reach * rule.scale.cutoff and longer > rule.scale.cutoff / reach
    # Few gaps cannot refute the model, so it gets less slack where it overrules a real cut-off.
    own, by_cutoff = starts[later] > 0.5, sample.gaps[later] > rule.scale.cutoff
    differs = (own != by_cutoff).sum() > 0.05 * (own.sum() + by_cutoff.sum())
    slack = 0.5 if differs and (rule.scale.has_break or rule.given) else 1.5
    return misfit(sample, model, modes, starts, slack) if agrees else np.inf


def _has_bursts(sample: Histories, model: Model, scale: Scale) -> bool:
    """Whether the gaps within episodes break again, and two kinds do not account for it."""
    for other in (own for own in scale.others if own < scale.cutoff):
        quick, within = sample.gaps < other, sample.gaps < scale.cutoff
        shares = [
            np.mean(quick[own]) for kind in (0, 1) if (own := within & (sample.kind == kind)).any()
        ]
        if model.axis.count != 2 or np.ptp(shares) < 0.6:
            return True
    return False


def _model_describes(sample: Histories, model: Model, rule: Rule) -> bool:
    """A short fit of the times alone settles most logs. Two kinds may have two rates of gaps."""
    long = np.count_nonzero(sample.gaps[~sample.is_first] > rule.scale.cutoff)
    if (
        long < _FEWEST_WAITS
        or model.axis.count > _MOST_KINDS
        or _has_bursts(sample, model, rule.scale)
    ):
        return False
    sample = sample.first_events(_CHECKED_EACH)
    work = np.maximum(sample.counts, 32)
    sample = sample.take(np.flatnonzero(np.cumsum(work) - work < _CHECKED_EVENTS))
    times = replace(sample, kind=np.ones_like(sample.kind))
    two_kinds = Model.robust(hazard="spline" if model.parts.waits.cycles else "constant").for_rule()
    one_kind = replace(two_kinds, one_kind=True)
    found = _checked(times, one_kind, rule, passes=8)
    if _MOST_MISFIT / 2 < found < 4 * _MOST_MISFIT:
        fuller = (sample, two_kinds) if model.axis.count == 2 else (times, one_kind)
        found = _checked(*fuller, rule, passes=40)
    return found < _MOST_MISFIT


def choose_rule(
    sample: Histories,
    taught: Histories,
    model: Model,
    kinds: Sequence[str],
    given: float | None,
    silences: bool,
) -> Rule:
    """`taught` has the known episodes, if any. `silences` is as for `gap_histogram`."""
    if lesson := teach(taught, kinds):
        scale = scale_of(sample, lesson.cutoff, silences)._replace(
            cutoff=lesson.cutoff, lower=lesson.cutoff, upper=lesson.cutoff
        )
        return Rule(scale, given, kinds, lesson=lesson)
    guess = given
    if given is None and taught.known is not None:  # too few to learn from may still show the scale
        known = taught.known >= 0
        shorter, longer = cut_interval(taught.gaps[known], 2.0 * taught.known[known] - 1)
        guess = np.sqrt(shorter * longer) if shorter > 0 and longer < np.inf else None
    rule = Rule(scale_of(sample, guess, silences), given, kinds)
    return rule._replace(model_decides=_model_describes(sample, model, rule))
