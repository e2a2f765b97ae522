"""A penalised logistic regression on `Term`s, cross-validated. It alone here needs JAX."""

from collections.abc import Sequence
from functools import cache
from importlib import import_module

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float
from scipy.special import expit
from threadpoolctl import ThreadpoolController

from jaxclem.sessions.features import GAP, Feature, Term
from jaxclem.sessions.teaching import FOLDS, MOST_KNOWN, USUAL_SLOPE, Known


@jax.jit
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


class Regression:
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
        self.centre[: len(terms[0].knots)] = USUAL_SLOPE * np.array(terms[0].knots)
        self.weights = np.tile(self.centre[:, None], FOLDS + 1)

    def fit(self, penalty: float) -> np.ndarray:
        """From the last fit's weights. It gives each gap's log odds by the fit that left it out."""
        known = self.known
        count = len(self.known.starts)
        fits = FOLDS + 1
        starts = np.pad(1.0 * known.starts, (0, MOST_KNOWN - count))
        counted, log_odds = np.zeros((2, MOST_KNOWN, fits))
        counted[:count] = known.weight[:, None] * (known.fold[:, None] != np.arange(fits))
        precision = scipy.sparse.block_diag(
            [scipy.sparse.coo_array(_prior_precision(t, penalty)) for t in self.terms], "csr"
        )
        # In these coordinates the objective is nearly round, and L-BFGS needs few steps.
        chance = expit(self.design @ self.weights[:, -1])
        weighted = self.design * (known.weight * (chance * (1 - chance) + 1e-3))[:, None]
        root = np.linalg.cholesky((self.design.T @ weighted + precision).toarray())
        whitening = scipy.linalg.lapack.dtrtri(root, lower=True)[0].T
        fixed = jax.device_put((starts, counted))
        transposed = self.design.T.tocsr()

        def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
            weights = self.weights + whitening @ position.reshape(-1, fits)
            log_odds[:count] = self.design @ weights
            loss, slope = jax.device_get(_conditional(jax.device_put(log_odds), *fixed))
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
            with _thread_pools().limit(limits=1, user_api="blas"), jax.enable_x64(True):
                held_out = self.fit(penalty)
            loss = self.known.weight @ (np.logaddexp(held_out, 0) - self.known.starts * held_out)
            if loss < least:
                least = loss
                chosen = (np.split(self.weights[:, -1], self.edges[1:-1]), held_out)
        return chosen
