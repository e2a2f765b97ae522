"""Learning what marks a start from known episodes, by the conditional likelihood.

That is the log partition with the known starts, less the one without. For episodes with no memory
it is a logistic regression. Cross-validation chooses its penalty, and whether it beats a cut-off.
"""

from collections.abc import Sequence
from functools import cache
from importlib import import_module
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float
from scipy.special import expit
from threadpoolctl import ThreadpoolController

from jaxclem.data.histories import Histories
from jaxclem.engine.compiled import kernel, to_device
from jaxclem.sessions.features import (
    GAP,
    Feature,
    Term,
    features,
    log_gaps,
    numeric_columns,
    term_for,
)

FEWEST_KNOWN = 5  # starts, and as many gaps within episodes
_MOST_KNOWN = 5000  # gaps; of more, mostly the easy ones are left out
_FOLDS, _RUNS = 4, 24  # neighbouring gaps are alike, so folds are made of runs of them
_PENALTIES = (0.7, 7.0)
_USUAL_SLOPE = 2.0  # of the log odds in the log gap


class Classifier(NamedTuple):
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
    if len(away) <= _MOST_KNOWN:
        return known
    worth = np.abs(known.starts - expit(_USUAL_SLOPE * away)) + 0.02
    chance = np.zeros(len(worth))
    for _ in range(8):
        certain = chance == 1
        chance = np.minimum(worth * (_MOST_KNOWN - 1 - certain.sum()) / worth[~certain].sum(), 1)
    # Systematic sampling in order of worth, which keeps the totals nearly exact.
    order = np.lexsort((worth, known.starts))
    kept = np.sort(order[np.diff(np.floor(np.cumsum(chance[order]) + 0.5), prepend=0) > 0])
    return Known(known.events[kept], known.starts[kept], 1 / chance[kept], known.fold[kept])


@kernel()
def _conditional(
    log_odds: Float[Array, "gap fit"], starts: Array, counted: Array
) -> tuple[Array, Array]:
    """Minus the conditional log likelihood of the gaps that each fit counts, and its gradient."""

    def loss(point: Array) -> Array:
        return (counted * (jnp.logaddexp(point, 0.0) - starts[:, None] * point)).sum()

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


@cache
def _thread_pools() -> ThreadpoolController:
    import_module("scipy.optimize")  # SciPy has a BLAS of its own, which must be loaded to be found
    return ThreadpoolController()


class _Regression:
    """One fit on all the known gaps, and one without each fold, solved together."""

    def __init__(self, terms: list[Term], seen: dict[str, Feature], known: Known) -> None:
        self.terms = terms
        self.known = known
        starts = known.starts
        self.edges = np.cumsum([0, *(term.size for term in terms)])
        entries = [
            (first + position, factor)
            for term, first in zip(terms, self.edges, strict=False)
            for position, factor in term.design(seen[term.name])
        ]
        positions, factors = (
            np.stack(field, axis=1).ravel() for field in zip(*entries, strict=True)
        )
        rows = np.arange(len(starts) + 1) * len(entries)
        self.design = scipy.sparse.csr_array(
            (factors, positions, rows), (len(starts), self.edges[-1])
        )
        self.centre = np.zeros(self.edges[-1])
        self.centre[: len(terms[0].knots)] = _USUAL_SLOPE * np.array(terms[0].knots)
        self.weights = np.tile(self.centre[:, None], _FOLDS + 1)

    def fit(self, penalty: float) -> np.ndarray:
        """From the last fit's weights. It gives each gap's log odds by the fit that left it out."""
        known = self.known
        count = len(self.known.starts)
        fits = _FOLDS + 1
        starts = np.pad(1.0 * known.starts, (0, _MOST_KNOWN - count))
        counted, log_odds = np.zeros((2, _MOST_KNOWN, fits))
        counted[:count] = known.weight[:, None] * (known.fold[:, None] != np.arange(fits))
        precision = scipy.sparse.block_diag(
            [scipy.sparse.coo_array(_prior_precision(t, penalty)) for t in self.terms], "csr"
        )
        # In these coordinates the objective is nearly round, and L-BFGS needs few steps.
        chance = expit(self.design @ self.weights[:, -1])
        weighted = self.design * (known.weight * (chance * (1 - chance) + 1e-3))[:, None]
        root = np.linalg.cholesky((self.design.T @ weighted + precision).toarray())
        whitening = scipy.linalg.lapack.dtrtri(root, lower=True)[0].T
        starts, counted = to_device((starts, counted))
        transposed = self.design.T.tocsr()

        def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
            weights = self.weights + whitening @ position.reshape(-1, fits)
            log_odds[:count] = self.design @ weights
            loss, slope = map(np.asarray, _conditional(log_odds, starts, counted))
            away = weights - self.centre[:, None]
            pull = precision @ away
            gradient = whitening.T @ (transposed @ slope[:count] + pull)
            return float(loss + (pull * away).sum() / 2), gradient.ravel()

        solution = scipy.optimize.minimize(
            objective,
            np.zeros(len(root) * fits),
            method="L-BFGS-B",
            jac=True,
            options={"gtol": 0.05, "ftol": 2e-4, "maxiter": 50},
        )
        self.weights = self.weights + whitening @ solution.x.reshape(-1, fits)
        return (self.design @ self.weights)[np.arange(count), known.fold]

    def best(self, penalties: Sequence[float]) -> tuple[list[np.ndarray], np.ndarray]:
        """Each term's weights, and the held-out log odds, at the penalty that predicts best."""
        least = np.inf
        for penalty in sorted(penalties, reverse=True):
            # On matrices this small, BLAS's threads only wait for one another.
            with _thread_pools().limit(limits=1, user_api="blas"):
                held_out = self.fit(penalty)
            loss = self.known.weight @ (np.logaddexp(held_out, 0) - self.known.starts * held_out)
            if loss < least:
                least = loss
                chosen = (np.split(self.weights[:, -1], self.edges[1:-1]), held_out)
        return chosen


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


def teach(histories: Histories, kinds: Sequence[str]) -> Classifier | None:
    """None if too little is known."""
    if histories.known is None:
        return None
    events = np.flatnonzero(histories.known >= 0)
    starts = histories.known[events] == 1
    if min(starts.sum(), (~starts).sum()) < FEWEST_KNOWN:
        return None
    fold = np.arange(len(events)) * min(_RUNS, len(events)) // len(events) % _FOLDS
    known = Known(events, starts, np.ones(len(events)), fold)
    log_gap = log_gaps(histories, 1.0)[events]
    cuts = tuned_cutoff(log_gap, starts, fold != np.arange(_FOLDS + 1)[:, None])
    by_cutoff = known.scores(log_gap > cuts[fold])
    cutoff = float(np.exp(cuts[-1]))

    known = _thinned(known, log_gap - cuts[-1])
    columns = numeric_columns(
        None if histories.evidence is None else histories.evidence.iloc[events]
    )
    seen = {
        name: feature[known.events] for name, feature in features(histories, cutoff, kinds, columns)
    }
    terms = [term for name in seen if (term := term_for(name, seen[name]))]
    weights, held_out = _Regression(terms, seen, known).best(_PENALTIES)
    # For calibrated probabilities, the threshold that maximises F1 is half of that F1.
    threshold = max(known.scores(held_out > 0)[2] / 2, 0.25)
    by_model = known.scores(expit(held_out) > threshold)
    if by_model[2] <= known.scores(seen[GAP] + cuts[-1] > cuts[known.fold])[2]:
        terms = [Term(GAP, (terms[0].knots[0], terms[0].knots[-1]))]
        by_model = by_cutoff
        columns = {}
        weights, _ = _Regression(terms, seen, known).best(_PENALTIES[:1])
        weights[0][1] = max(weights[0][1], weights[0][0] + 1e-3)  # a longer gap is no less a start
        threshold = float(expit(terms[0].effect(np.zeros(1), weights[0])[0]))
    return Classifier(
        cutoff,
        columns,
        terms,
        [term_weights.tolist() for term_weights in weights],
        threshold,
        {"model": by_model, "cutoff": by_cutoff},
        _marks(terms, weights, seen, known),
        int(starts.sum()),
    )
