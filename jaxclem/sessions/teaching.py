"""Learning what marks a start from known episodes, by the conditional likelihood.

That is the log partition with the known starts, less the one without. For episodes with no memory
it is a logistic regression. Cross-validation chooses its penalty, and whether it beats a cut-off.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import expit, logit

from jaxclem.data.clock import DAY
from jaxclem.data.resolution import resolution_of
from jaxclem.errors import InputError, warn
from jaxclem.sessions.features import (
    GAP,
    Feature,
    Term,
    features,
    numeric_columns,
    term_for,
)
from jaxclem.sessions.rules import shortest_gaps
from jaxclem.sessions.taught_sql import log_odds_sql
from jaxclem.sessions.timeline import Timeline

if TYPE_CHECKING:
    from jaxclem.sessions.sql import Query

FEWEST_KNOWN = 5  # starts, and as many gaps within episodes
MOST_KNOWN = 5000  # gaps; of more, mostly the easy ones are left out
FOLDS, _RUNS = 4, 24  # neighbouring gaps are alike, so folds are made of runs of them
_PENALTIES = (0.7, 7.0)
USUAL_SLOPE = 2.0  # of the log odds in the log gap


class Taught(NamedTuple):
    """What was learnt. It holds levels of the kinds and of the evidence, but no events."""

    days: float  # the best cut-off for the known episodes
    columns: dict[str, bool]  # of evidence: whether each is numeric
    terms: list[Term]
    weights: list[list[float]]
    threshold: float  # the probability above which an event is taken as a start
    agreement: dict[str, list[float]]  # precision, recall and F1 of "model" and "cutoff"
    marks: list[str]  # what most marks a start, the strongest first
    starts: int  # that were known
    kinds: Sequence[str]  # the label of each code; none for a log of one kind
    tick: float  # of the clock, in days; a tie counts as a third of it
    own_ticks: bool = False  # each user's own tick counts instead, as in files of format 3

    def probabilities(self, timeline: Timeline) -> np.ndarray:
        if self.kinds and timeline.kind is None:
            raise InputError("The rule was taught with several kinds of event. Pass the kinds too.")
        shortest = shortest_gaps(timeline, self.tick) if self.own_ticks else self.tick / 3
        log_gap = _log_gaps(timeline, shortest) - np.log(self.days)
        learnt = {term.name: (term, w) for term, w in zip(self.terms, self.weights, strict=True)}
        log_odds = np.zeros(len(timeline.time))
        for name, feature in features(timeline, log_gap, self.kinds, self.columns):
            if name in learnt:
                term, weights = learnt[name]
                log_odds += term.effect(feature, np.array(weights))
                if name in map(repr, self.columns) and term.mostly_unseen(feature):
                    warn(
                        f"Most values of {name} were not seen in teaching, and count as missing. "
                        "Check that it is the same column, written in the same way."
                    )
        return expit(log_odds)

    def sql(self, query: "Query") -> str:
        if self.own_ticks:
            raise InputError(
                "A rule of format 3 cannot be written as SQL. Teach a Sessionizer anew."
            )
        return f"{log_odds_sql(query, self)} > {logit(min(self.threshold, 1 - 1e-12)):.16e}"


def _log_gaps(timeline: Timeline, shortest: np.ndarray | float) -> np.ndarray:
    return np.log(np.maximum(timeline.gaps / DAY, shortest))


class Known(NamedTuple):
    """The known gaps that are learnt from."""

    events: np.ndarray
    starts: np.ndarray
    weight: np.ndarray  # the number of known gaps that each stands for
    fold: np.ndarray

    def scores(self, predicted: np.ndarray) -> list[float]:
        """Precision, recall and F1."""
        both, claimed, actual = (
            np.array([predicted & self.starts, predicted, self.starts]) @ self.weight
        )
        return [float(both / max(total, 1)) for total in (claimed, actual, (claimed + actual) / 2)]


def tuned_cutoff(log_gap: np.ndarray, starts: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """For each row of `counted`, the log gap with the highest F1: midway between two seen."""
    values, which = np.unique(log_gap.round(6), return_inverse=True)
    cuts = []
    for included in counted:
        claimed, right = (
            np.bincount(which, w)[::-1].cumsum()[::-1] for w in (included, included & starts)
        )
        score = right / np.maximum(claimed + right[0], 1)
        best = np.flatnonzero(score == score.max())
        cuts.append((values[best[-1]] + (values[best[0] - 1] if best[0] else values[0] - 1)) / 2)
    return np.array(cuts)


def _thinned(known: Known, away: np.ndarray) -> Known:
    """The gaps that a cut-off gets wrong, or nearly, say most. `away` is their log distance."""
    if len(away) <= MOST_KNOWN:
        return known
    worth = np.abs(known.starts - expit(USUAL_SLOPE * away)) + 0.02
    chance = np.zeros(len(worth))
    for _ in range(8):
        certain = chance == 1
        chance = np.minimum(worth * (MOST_KNOWN - 1 - certain.sum()) / worth[~certain].sum(), 1)
    # Systematic sampling in order of worth, which keeps the totals nearly exact.
    order = np.lexsort((worth, known.starts))
    kept = np.sort(order[np.diff(np.floor(np.cumsum(chance[order]) + 0.5), prepend=0) > 0])
    return Known(known.events[kept], known.starts[kept], 1 / chance[kept], known.fold[kept])


def _marks(
    terms: list[Term], weights: list[np.ndarray], seen: dict[str, Feature], known: Known
) -> list[str]:
    """The terms that most raise the log odds of the starts over those of the other events."""
    lifts = {}
    starts = known.starts
    share = known.weight / np.where(starts, known.weight @ starts, -known.weight @ ~starts)
    for term, term_weights in zip(terms, weights, strict=True):
        effect = term.effect(seen[term.name], term_weights)
        name = term.name
        if term.levels and not name.startswith("a change"):
            position = term.design(seen[term.name])[0][0]
            lift = np.bincount(position, share * starts * (effect - effect.mean()), term.size)
            name += f" (most of all “{term.levels[int(lift[:-1].argmax())]}”)"
        lifts[name] = share @ effect
    strongest = sorted(lifts, key=lambda name: -lifts[name])[:3]
    return [name for name in strongest if lifts[name] > 0.1 * lifts[strongest[0]]]


def teach(timeline: Timeline, kinds: Sequence[str]) -> Taught | None:
    """Return the rule that the known episodes teach, or None if too few are known."""
    assert timeline.known is not None
    events = np.flatnonzero(timeline.known >= 0)
    starts = timeline.known[events] == 1
    if min(starts.sum(), (~starts).sum()) < FEWEST_KNOWN:
        return None
    from jaxclem.sessions.regression import Regression

    tick = resolution_of(timeline.time if timeline.dated else timeline.time / DAY)
    all_gaps = _log_gaps(timeline, tick / 3)
    fold = np.arange(len(events)) * min(_RUNS, len(events)) // len(events) % FOLDS
    known = Known(events, starts, np.ones(len(events)), fold)
    log_gap = all_gaps[events]
    cuts = tuned_cutoff(log_gap, starts, fold != np.arange(FOLDS + 1)[:, None])
    by_cutoff = known.scores(log_gap > cuts[fold])
    cutoff = float(np.exp(cuts[-1]))

    known = _thinned(known, log_gap - cuts[-1])
    columns = numeric_columns(None if timeline.columns is None else timeline.columns.iloc[events])
    seen = {
        name: feature[known.events]
        for name, feature in features(timeline, all_gaps - cuts[-1], kinds, columns)
    }
    terms = [term for name in seen if (term := term_for(name, seen[name]))]
    weights, held_out = Regression(terms, seen, known).best(_PENALTIES)
    # For calibrated probabilities, the threshold that maximises F1 is half of that F1.
    threshold = 0.5
    for _ in range(2):
        threshold = max(known.scores(expit(held_out) > threshold)[-1] / 2, 0.25)
    by_model = known.scores(expit(held_out) > threshold)
    if by_model[-1] <= known.scores(seen[GAP] + cuts[-1] > cuts[known.fold])[-1]:
        terms = [Term(GAP, (terms[0].knots[0], terms[0].knots[-1]))]
        by_model = by_cutoff
        columns = {}
        weights, _ = Regression(terms, seen, known).best(_PENALTIES[:1])
        weights[0][1] = max(weights[0][1], weights[0][0] + 1e-3)  # a longer gap is no less a start
        threshold = float(expit(terms[0].effect(np.zeros(1), weights[0])[0]))
    return Taught(
        cutoff,
        columns,
        terms,
        [term_weights.tolist() for term_weights in weights],
        threshold,
        {"model": by_model, "cutoff": by_cutoff},
        _marks(terms, weights, seen, known),
        int(starts.sum()),
        kinds,
        tick,
    )
