"""Learning what marks a start from known episodes, by the conditional likelihood.

That is the log partition with the known starts, less the one without. For episodes with no memory
it is a logistic regression. Cross-validation chooses its penalty, and whether it beats a cut-off.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float
from scipy.special import expit

from jaxclem.division.features import (
    GAP,
    Feature,
    Term,
    features,
    log_gaps,
    numeric_columns,
    term_for,
)
from jaxclem.engine.compiled import kernel
from jaxclem.events.histories import Histories

FEWEST_KNOWN = 5  # starts, and as many gaps within episodes
_MOST_KNOWN = 1 << 15  # gaps; more are thinned evenly
_FOLDS, _RUNS = 4, 24  # neighbouring gaps are alike, so folds are made of runs of them
_PENALTIES = (0.5, 5.0, 50.0)
_USUAL_SLOPE = 2.0  # of the log odds in the log gap


class Lesson(NamedTuple):
    """What was learnt. It holds levels of the kinds and of the evidence, but no events."""

    cutoff: float  # the best for the known episodes, in days
    columns: dict[str, bool]  # of evidence: whether each is numeric
    terms: list[Term]
    weights: list[list[float]]
    threshold: float  # the probability above which an event is taken as a start
    agreement: dict[str, list[float]]  # precision, recall and F1 of "model" and "cutoff"
    marks: list[str]  # what most marks a start, the strongest first
    starts: int  # that were known

    def probabilities(self, histories: Histories, kinds: Sequence[str]) -> np.ndarray:
        learnt = {term.name: (term, w) for term, w in zip(self.terms, self.weights, strict=True)}
        log_odds = np.zeros(len(histories.time))
        for name, feature in features(histories, self.cutoff, kinds, self.columns):
            if name in learnt:
                term, weights = learnt[name]
                log_odds += term.effect(feature, np.array(weights))
        return expit(log_odds)


def scores(found: np.ndarray, true: np.ndarray) -> list[float]:
    """Precision, recall and F1."""
    both, claimed, actual = (found & true).sum(), found.sum(), true.sum()
    totals = (claimed, actual, (claimed + actual) / 2)
    return [float(both / max(total, 1)) for total in totals]


def tuned_cutoff(log_gap: np.ndarray, starts: np.ndarray) -> float:
    """The log gap that gives the highest F1: midway between two that were seen."""
    values, which = np.unique(log_gap.round(6), return_inverse=True)
    found, right = (np.cumsum(np.bincount(which, own)[::-1])[::-1] for own in (None, starts))
    best = int(np.argmax(right / (found + starts.sum())))
    return float((values[best] + (values[best - 1] if best else values[0] - 1)) / 2)


@kernel(effort=1)
def _conditional(
    log_odds: Float[Array, "gap fit"], starts: Array, counted: Array
) -> tuple[Array, Array]:
    """Minus the conditional log likelihood of the gaps that each fit counts, and its gradient."""

    def loss(own: Array) -> Array:
        return (counted * (jnp.logaddexp(own, 0.0) - starts[:, None] * own)).sum()

    return jax.value_and_grad(loss)(log_odds)


def _prior_precision(term: Term, penalty: float) -> np.ndarray:
    """Levels are drawn to zero, and curves to straight lines. The gap's curve has the intercept."""
    precision = np.eye(term.size) * penalty
    if term.knots:
        knots = np.array(term.knots)
        unit = 1.0 if term.name == GAP else np.ptp(knots) / 5
        slopes = np.diff(np.eye(len(knots)), axis=0) * unit / np.diff(knots)[:, None]
        bends = np.diff(slopes, axis=0)
        level, slope, bend = (
            (1e-3, 0.02, 4.0) if term.name == GAP else penalty * np.array([0.01, 1, 4])
        )
        curve = level * np.eye(len(knots)) + slope * slopes.T @ slopes + bend * bends.T @ bends
        precision[:-1, :-1] = curve
    return precision


class _Regression:
    """One fit on all the known gaps, and one without each fold, solved together."""

    def __init__(
        self, terms: list[Term], seen: dict[str, Feature], starts: np.ndarray, fold: np.ndarray
    ):
        self.terms, self.starts, self.fold = terms, starts, fold
        self.edges = np.cumsum([0, *(term.size for term in terms)])
        entries = [
            (first + position, factor)
            for term, first in zip(terms, self.edges, strict=False)
            for position, factor in term.design(seen[term.name])
        ]
        positions, factors = (np.stack(own, axis=1).ravel() for own in zip(*entries, strict=True))
        rows = np.arange(len(starts) + 1) * len(entries)
        self.design = scipy.sparse.csr_array(
            (factors, positions, rows), (len(starts), self.edges[-1])
        )
        self.centre = np.zeros(self.edges[-1])
        self.centre[: len(terms[0].knots)] = _USUAL_SLOPE * np.array(terms[0].knots)
        chance = expit(self.design @ self.centre)
        weighted = self.design * (chance * (1 - chance) + 0.01)[:, None]
        self.information = (self.design.T @ weighted).toarray()

    def fit(self, penalty: float) -> tuple[np.ndarray, np.ndarray]:
        """The weights, and each gap's log odds from the fit that did not see it."""
        count, fits = len(self.starts), _FOLDS + 1
        size = _MOST_KNOWN // 8 if count <= _MOST_KNOWN // 8 else _MOST_KNOWN
        starts, counted, log_odds = np.zeros(size), np.zeros((size, fits)), np.zeros((size, fits))
        starts[:count], counted[:count] = self.starts, self.fold[:, None] != np.arange(fits)
        precision = scipy.linalg.block_diag(*(_prior_precision(t, penalty) for t in self.terms))
        # In these coordinates the objective is nearly round, and L-BFGS needs few steps.
        root = np.linalg.cholesky(self.information + precision)
        whitening = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True).T

        def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
            away = whitening @ position.reshape(-1, fits)
            log_odds[:count] = self.design @ (self.centre[:, None] + away)
            loss, slope = map(np.asarray, _conditional(log_odds, starts, counted))
            pull = precision @ away
            gradient = whitening.T @ (self.design.T @ slope[:count] + pull)
            return float(loss + (pull * away).sum() / 2), gradient.ravel()

        found = scipy.optimize.minimize(
            objective,
            np.zeros(len(root) * fits),
            method="L-BFGS-B",
            jac=True,
            options={"gtol": 0.02, "ftol": 1e-5, "maxiter": 60},
        )
        weights = self.centre[:, None] + whitening @ found.x.reshape(-1, fits)
        return weights[:, -1], (self.design @ weights)[np.arange(count), self.fold]

    def best(self) -> tuple[list[np.ndarray], np.ndarray]:
        """At the penalty that predicts best. A higher one is tried while that improves."""
        least = np.inf
        for penalty in _PENALTIES if len(self.terms) > 1 else _PENALTIES[:1]:
            weights, held_out = self.fit(penalty)
            loss = (np.logaddexp(held_out, 0) - self.starts * held_out).sum()
            if loss > least:
                break
            least, chosen = loss, (np.split(weights, self.edges[1:-1]), held_out)
        return chosen


def _marks(
    terms: list[Term], weights: list[np.ndarray], seen: dict[str, Feature], starts: np.ndarray
) -> list[str]:
    """The terms that most raise the log odds of the starts over those of the other events."""
    lifts = {}
    for term, own in zip(terms, weights, strict=True):
        effect = term.effect(seen[term.name], own)
        name = term.name
        if term.levels and not name.startswith("a change"):
            position = term.design(seen[term.name])[0][0]
            lift = np.bincount(position[starts], effect[starts] - effect.mean(), term.size)
            name += f" (most of all “{term.levels[lift[:-1].argmax()]}”)"
        lifts[name] = effect[starts].mean() - effect[~starts].mean()
    strongest = sorted(lifts, key=lambda name: -lifts[name])[:3]
    return [name for name in strongest if lifts[name] > 0.1 * lifts[strongest[0]]]


def teach(histories: Histories, kinds: Sequence[str]) -> Lesson | None:
    """None if too little is known."""
    if histories.known is None:
        return None
    known = np.flatnonzero(histories.known >= 0)
    total = int(histories.known[known].sum())
    if len(known) > _MOST_KNOWN:
        known = np.sort(np.random.default_rng(0).choice(known, _MOST_KNOWN, replace=False))
    starts = histories.known[known] == 1
    if min(starts.sum(), (~starts).sum()) < FEWEST_KNOWN:
        return None
    log_gap = log_gaps(histories, 1.0)[known]
    fold = np.arange(len(known)) * min(_RUNS, len(known)) // len(known) % _FOLDS
    cuts = np.array([tuned_cutoff(log_gap[fold != at], starts[fold != at]) for at in range(_FOLDS)])
    by_cutoff = scores(log_gap > cuts[fold], starts)
    cutoff = float(np.exp(tuned_cutoff(log_gap, starts)))

    columns = numeric_columns(
        None if histories.evidence is None else histories.evidence.iloc[known]
    )
    seen = {name: own[known] for name, own in features(histories, cutoff, kinds, columns)}
    terms = [term for name in seen if (term := term_for(name, seen[name]))]
    weights, held_out = _Regression(terms, seen, starts, fold).best()
    # For calibrated probabilities, the threshold that maximises F1 is half of that F1.
    threshold = max(scores(held_out > 0, starts)[2] / 2, 0.25)
    by_model = scores(expit(held_out) > threshold, starts)
    if by_model[2] <= by_cutoff[2]:
        terms, by_model, columns = (
            [Term(GAP, terms[0].knots[:: len(terms[0].knots) - 1])],
            by_cutoff,
            {},
        )
        weights, _ = _Regression(terms, seen, starts, fold).best()
        weights[0][1] = max(weights[0][1], weights[0][0] + 1e-3)  # a longer gap is no less a start
        threshold = float(expit(terms[0].effect(np.zeros(1), weights[0])[0]))
    return Lesson(
        cutoff,
        columns,
        terms,
        [own.tolist() for own in weights],
        threshold,
        {"model": by_model, "cutoff": by_cutoff},
        _marks(terms, weights, seen, starts),
        total,
    )
