"""`fit_hawkes` and its result."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxclem.arguments import Labels, Moment, Seed, Times, Zone
from jaxclem.data.histories import Histories
from jaxclem.data.reading.arrays import Conventions, log_of_arrays, other_history
from jaxclem.data.reading.kinds import KindMap
from jaxclem.data.selection import Scope, select
from jaxclem.errors import InputError, check_count, warn
from jaxclem.inference.envelopes import envelopes
from jaxclem.inference.goodness import GoodnessOfFit, titled
from jaxclem.prediction import hawkes
from jaxclem.prediction.hawkes import KERNEL_KNOTS, SPLINE_KERNELS, TIME_SCALES, Rival
from jaxclem.prediction.hawkes_fitting import fit_rival
from jaxclem.prediction.hawkes_simulation import simulate_rival
from jaxclem.prediction.residuals import ResidualChecks, check_residuals
from jaxclem.prediction.simulation import events_frame, rounded


class HawkesFit:
    """One user's fitted rival. Arrays are indexed by kind: 0 for reposts, 1 for originals."""

    def __init__(
        self, rival: Rival, weights: np.ndarray, history: Histories, prepared: Conventions
    ) -> None:
        self._rival = rival
        self._weights = weights
        self._history = history
        self._prepared = prepared

    def __repr__(self) -> str:
        return (
            f"<HawkesFit {self._rival.variant!r} of {len(self._history.time):,} events, log "
            f"likelihood {self.log_likelihood:.2f}>"
        )

    @property
    def params(self) -> dict[str, np.ndarray]:
        """`baseline` weights (kind, spline) and `kernel` weights (kind, source kind, kernel)."""
        weights = self._weights.copy()
        return {"baseline": self._rival.split(weights)[0], "kernel": self._rival.by_source(weights)}

    @property
    def kinds(self) -> list[str]:
        """The labels, in the order of the arrays."""
        return list(self._prepared.kind_map.shown)

    @property
    def branching(self) -> np.ndarray:
        """(kind, source kind): the events that one event causes directly."""
        masses = SPLINE_KERNELS.integrate(0, KERNEL_KNOTS[-1]) if self._rival.least_squares else 1.0
        return (self.params["kernel"] * masses).sum(-1)

    def baseline(self, hours: ArrayLike) -> np.ndarray:
        """(kind, hour): the intensity per day without excitation."""
        design = self._rival.baseline.design(np.atleast_1d(np.asarray(hours, float)) / 24)
        return np.maximum(self.params["baseline"] @ design.T, 0.0)

    @property
    def log_likelihood(self) -> float:
        return hawkes.log_likelihood(self._rival, self._weights, self._history.untied())

    def score(
        self,
        times: Times,
        kinds: Labels | None = None,
        *,
        start: Moment | None = None,
        end: Moment | None = None,
        tz: Zone | None = None,
    ) -> float:
        """The log likelihood of other events, in the units of `Fit.score`."""
        history = other_history(self._history, self._prepared, times, kinds, Scope(tz, start, end))
        return hawkes.log_likelihood(self._rival, self._weights, history.untied())

    def _replicas(self, copies: int, rng: np.random.Generator) -> Histories:
        history = self._history
        simulated = simulate_rival(
            self._rival, self._weights, history.spans[0], copies, self._limit, rng
        )
        return rounded(simulated, history.resolution)

    @property
    def _limit(self) -> int:
        return 20 * len(self._history.time) + 1000

    def simulate(self, *, seed: Seed = None, n_users: int = 1) -> pd.DataFrame:
        """Events on the fitted span: `user`, `time` and `kind`."""
        check_count("n_users", n_users)
        simulated = self._replicas(n_users, np.random.default_rng(seed))
        if (simulated.counts >= self._limit).any():
            warn(f"The fitted process explodes, so simulations stop at {self._limit:,} events.")
        return events_frame(simulated, self.kinds)

    def residual_checks(self) -> ResidualChecks:
        return check_residuals(
            hawkes.rescaled_waits(self._rival, self._weights, self._history.untied())[:-1]
        )

    def goodness_of_fit(self, *, seed: Seed = 0, simulations: int = 99) -> GoodnessOfFit:
        """The same envelopes and global test as `Fit.goodness_of_fit`."""
        compared = next(
            envelopes(
                self._history,
                self._rival.kinds,
                lambda _, copies, rng: self._replicas(copies, rng),
                simulations,
                seed,
            )
        )
        tables = compared.tables(self.kinds if self._rival.kinds > 2 else ())
        return titled(
            GoodnessOfFit(float(compared.p_value[0]), tables, {}), self._history, self.kinds
        )


def fit_hawkes(
    times: Times,
    kinds: Labels | None = None,
    *,
    variant: str = "strong",
    time_scales: Sequence[float] = TIME_SCALES,
    penalty: float = 1.0,
    start: Moment | None = None,
    end: Moment | None = None,
    tz: Zone | None = None,
    resolution: float | None = None,
) -> HawkesFit:
    """Fit a rival to one user's events; `compare` fits them to a cohort.

    Args:
        variant: "strong" (maximum likelihood, exponential kernels), the paper's "stationary" and
            "daily" (least squares, spline kernels), or "poisson" (a daily rate and no kernels).
        time_scales: of the strong rival's kernels, in days.
        penalty: the weight of its prior, which suits social media. Try 0.05 for other data.
        times, kinds, start, end, tz, resolution: as for `fit`.
    """
    log = log_of_arrays(times, kinds)
    rival = Rival(variant, tuple(time_scales), penalty=penalty, kinds=len(log.kinds))
    history = select(log, Scope(tz, start, end, resolution=resolution), strict=True).histories
    if len(history.time) < 2:
        raise InputError(f"There are {len(history.time)} event(s). A fit needs at least two.")
    weights = fit_rival(rival, history.untied(), one_kind=not log.labels)[0][0]
    return HawkesFit(rival, weights, history, Conventions(KindMap(log.labels, log.kinds)))
