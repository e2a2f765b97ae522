"""`Fit`: one user's fitted model."""

import html
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxclem.arguments import Labels, Moment, Seed, Times, Window, Zone
from jaxclem.data.log import kind_column
from jaxclem.data.reading.arrays import other_history
from jaxclem.data.selection import Scope, thread_leads
from jaxclem.errors import InputError, check_count, check_level, warn
from jaxclem.estimation import reported
from jaxclem.estimation.estimates import Status
from jaxclem.files import Location
from jaxclem.fitting.episodes import episode_table, event_probabilities, event_times, label_table
from jaxclem.fitting.result import Origin, Result
from jaxclem.inference import intervals, wald
from jaxclem.inference.difference import Difference, difference
from jaxclem.inference.goodness import GoodnessOfFit, goodness_of_fit
from jaxclem.model.spec import Model
from jaxclem.prediction.filtering import Filter
from jaxclem.prediction.forecasting import forecast_covariance
from jaxclem.prediction.scoring import score_histories
from jaxclem.prediction.simulation import simulated_frame
from jaxclem.results import storage, summary, table


class Fit:
    """One user's fitted model. Get one from `fit`, a `Cohort` or `load`."""

    def __init__(self, result: Result) -> None:
        self._result = result

    @cached_property
    def _row(self) -> pd.Series:
        return table.build_table(self._result).iloc[0]

    @property
    def _fitted(self) -> Result:
        if not self._result.estimates.fitted[0]:
            raise InputError(f"This history was not fitted: {self._row['note']}.")
        return self._result

    def _by_name(self, vector: np.ndarray, constants: dict[str, float]) -> dict[str, Any]:
        usual = {name: np.float64(constants.get(name, np.nan)) for name in self.model.headline}
        return {**usual, **self.model.layout.named(vector)}

    @property
    def model(self) -> Model:
        return self._result.model

    @property
    def kinds(self) -> list[str]:
        """The labels of the kinds. Of two, kind 0 comes first."""
        return self._result.kinds[-self.model.axis.count :]

    @property
    def params(self) -> dict[str, Any]:
        """The estimates. One that the others leave without any effect is NaN."""
        values = reported.values(self._result.config, self._result.estimates)[0]
        return self._by_name(values, dict(self.model.layout.constants))

    @property
    def std_errors(self) -> dict[str, Any]:
        """From the default sandwich. NaN for a parameter in `flags`."""
        return self._by_name(reported.standard_errors(self.model, self._result.estimates)[0], {})

    @property
    def flags(self) -> dict[str, str]:
        """Parameters that are on a "boundary", "unidentified", "fixed", or "unresolved"."""
        return table.flag_words(self.model, self._result.estimates.flags[0])

    @property
    def log_likelihood(self) -> float:
        return float(self._result.estimates.log_likelihood[0])

    @property
    def status(self) -> str:
        return Status(self._result.estimates.status[0]).word

    @property
    def converged(self) -> bool:
        return bool(self._result.estimates.status[0] == Status.CONVERGED)

    @property
    def trace(self) -> np.ndarray:
        """The penalised log likelihood at the best start, and after each of its iterations."""
        return self._result.estimates.traces.copy()

    @property
    def n_events(self) -> int:
        return int(self._result.subjects.n_events[0])

    @property
    def n_ties(self) -> int:
        return int(self._result.subjects.n_ties[0])

    @property
    def resolution(self) -> float:
        return float(self._result.histories.resolution[0])

    @property
    def window(self) -> float | None:
        return self._result.config.window

    @property
    def aic(self) -> float:
        """With sub-windows, the composite version; so too `bic`."""
        return float(self._row["aic"])

    @property
    def bic(self) -> float:
        return float(self._row["bic"])

    def summary(self) -> str:
        """The fit in plain words."""
        return summary.fit_summary(self._result, self._row, self.flags)

    def __repr__(self) -> str:
        return (
            f"<Fit of {self.n_events:,} events, {self.status}, log likelihood "
            f"{self.log_likelihood:.2f}>"
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"

    def _covariance(self, method: str, replicates: int, seed: Seed) -> np.ndarray:
        return intervals.covariances(self._fitted, method, replicates, seed)

    def covariance(
        self, method: str = "sandwich", *, replicates: int = 200, seed: Seed = 0
    ) -> pd.DataFrame:
        """The covariance of the estimates, NaN for flagged ones. See docs/uncertainty.md.

        Args:
            method: "sandwich" (scores summed by day), "windows" (the paper's sandwich),
                "simulation" (its simulated J), "hessian" or "bootstrap".
            replicates, seed: for "simulation" and "bootstrap".
        """
        free = self._covariance(method, replicates, seed)
        own = self._result.estimates
        slopes = reported.link_slopes(self.model, own.free)
        [matrix] = reported.covariance(
            self.model.layout, own.free, own.flags, free, own.table_variance, slopes
        )
        return pd.DataFrame(matrix, index=self.model.layout.names, columns=self.model.layout.names)

    def conf_int(
        self,
        level: float = 0.95,
        *,
        method: str = "sandwich",
        replicates: int = 200,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """`lower` and `upper` for each parameter, inside its domain.

        An estimate on a boundary gets a one-sided profile-likelihood interval, and an unidentified
        one its whole domain. The other arguments are those of `covariance`.
        """
        check_level(level)
        result = self._fitted
        covariance = self._covariance(method, replicates, seed)
        limits = intervals.intervals(result, covariance, level)
        return pd.DataFrame(limits[0], index=self.model.layout.names, columns=["lower", "upper"])

    def derived(self, level: float = 0.95) -> pd.DataFrame:
        """Episodes a day, episode size and both lengths, with delta-method errors and intervals."""
        return wald.derived_table(self._fitted, level)

    def hazard(self, hours: ArrayLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """The parent hazard, per day, at these hours of the local clock, with a pointwise band."""
        hours = np.linspace(0, 24, 97) if hours is None else np.atleast_1d(np.asarray(hours, float))
        return wald.hazard_table(self._fitted, hours, level)

    def test_difference(
        self, other: "Fit", parameters: str | Sequence[str] | None = None
    ) -> Difference:
        """Test whether a fit of other events differs by more than days differ from one another.

        By default in the six episode parameters; else in those named, or in "all".
        """
        return difference(self._fitted, other._fitted, parameters)

    def parent_probabilities(self) -> np.ndarray:
        """For each event, in the order given, the probability that it starts an episode."""
        event, leads, _ = self._result.origin or Origin.in_order(self.n_events)
        return (event_probabilities(self._fitted)[event] * leads)[event >= 0]

    def labels(self) -> pd.DataFrame:
        """The input's rows, with its index: `episode`, a row of `episodes()`, and
        `parent_probability`."""
        return label_table(self._fitted)

    def events(self) -> pd.DataFrame:
        """The fitted events in order of time: `time`, `kind` and `parent_probability`."""
        histories = self._fitted.events
        columns = {
            "time": event_times(histories),
            "kind": kind_column(histories.kind, self.model.axis.labels),
        }
        return pd.DataFrame({**columns, "parent_probability": event_probabilities(self._fitted)})

    def episodes(self) -> pd.DataFrame:
        """The likeliest division into episodes; `probability` is that of exactly this episode."""
        return episode_table(self._fitted).drop(columns=["user", "period"])

    def score(
        self,
        times: Times,
        kinds: Labels | None = None,
        *,
        start: Moment | None = None,
        end: Moment | None = None,
        tz: Zone | None = None,
        window: Window | Literal["fitted"] | None = "fitted",
        unfinished: bool = False,
    ) -> float:
        """The log likelihood of other events, with this fit's zone, resolution and window.

        It is minus infinity if they hold what the estimates rule out; `Model(priors=True)` never
        rules anything out. With `unfinished`, the last episode may go on past `end`.
        """
        histories = other_history(
            self._result.histories, self._result.conventions, times, kinds, Scope(tz, start, end)
        )
        histories = self._result.for_scoring(histories)
        days = self.window if window == "fitted" else window
        return float(
            score_histories(self.model, self._fitted.estimates.free, histories, days, unfinished)[0]
        )

    def filter(
        self,
        times: Times | None = None,
        kinds: Labels | None = None,
        *,
        start: Moment | None = None,
        end: Moment | None = None,
        tz: Zone | None = None,
    ) -> Filter:
        """What the past says about each moment, for the fitted events or for others."""
        result = self._fitted
        if times is None:
            histories = seen = result.events
        else:
            unmerged = result.conventions._replace(merge_within=None)
            seen = other_history(result.histories, unmerged, times, kinds, Scope(tz, start, end))
            seen = result.divided(seen) if result.rule else seen
            histories = seen.keep(thread_leads(seen, result.conventions.merge_within))
        covariance = forecast_covariance(self.model, result.estimates)
        return Filter(
            self.model, result.estimates.free, histories, result.conventions, covariance, seen
        )

    def simulate(self, *, seed: Seed = None, n_users: int = 1) -> pd.DataFrame:
        """Events from the fitted model, on its span and at its resolution."""
        check_count("n_users", n_users)
        free = np.repeat(self._fitted.estimates.free, n_users, axis=0)
        events = simulated_frame(
            self.model, free, self._result.histories.spans[0], seed, self.resolution
        )
        ratio = len(events) / n_users / self.n_events
        if self.model.can_explode and ratio > 2 + 20 / self.n_events:
            warn(
                f"This fit feeds on itself: its simulations have {ratio:.1f} times the events "
                "of the "
                "data. Excitation may be standing in for growth; fit shorter periods, or "
                "without it."
            )
        return events

    def goodness_of_fit(self, *, seed: Seed = 0, simulations: int = 99) -> GoodnessOfFit:
        """The paper's checks of the gaps, with one `p_value` for them all."""
        result = self._fitted
        return goodness_of_fit(
            self.model,
            result.estimates.free,
            result.events,
            self.window,
            simulations,
            seed,
            result.kinds,
        )

    def save(self, path: Location) -> None:
        """Write the fit, with its events, to one file that `jaxclem.load` opens."""
        storage.save(path, "fit", self._result, {})
