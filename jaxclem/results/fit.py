"""`Fit`: one user's fitted model."""

import html
from collections.abc import Sequence
from dataclasses import replace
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
from jaxclem.fitting.episodes import episode_table, event_times
from jaxclem.fitting.result import Origin, Record
from jaxclem.inference import intervals
from jaxclem.inference import wald as inference
from jaxclem.inference.goodness import GoodnessOfFit, goodness_of_fit
from jaxclem.model.spec import Model
from jaxclem.prediction.filtering import Filter
from jaxclem.prediction.forecasting import forecast_covariance
from jaxclem.prediction.scoring import score_histories
from jaxclem.prediction.simulation import simulated_frame
from jaxclem.results import storage, summary, table
from jaxclem.results.labels import event_probabilities, joinable_labels


class Fit:
    """One user's fitted model. Get one from `fit`, a `Cohort` or `load`."""

    def __init__(self, record: Record) -> None:
        self._record = record

    @cached_property
    def _row(self) -> pd.Series:
        return table.build_table(self._record).iloc[0]

    @property
    def _fitted(self) -> Record:
        if not self._record.estimates.fitted[0]:
            raise InputError(f"This history was not fitted: {self._row['note']}.")
        return self._record

    def _by_name(self, vector: np.ndarray, constants: dict[str, float]) -> dict[str, Any]:
        usual = {name: np.float64(constants.get(name, np.nan)) for name in self.model.headline}
        return {**usual, **self.model.layout.named(vector)}

    @property
    def model(self) -> Model:
        return self._record.model

    @property
    def kinds(self) -> list[str]:
        """The labels of the kinds. Of two, kind 0 comes first."""
        return self._record.kinds[-self.model.axis.count :]

    @property
    def params(self) -> dict[str, Any]:
        """The estimates. One that the others leave without any effect is NaN."""
        values = reported.values(self._record.options, self._record.estimates)[0]
        return self._by_name(values, dict(self.model.layout.constants))

    @property
    def std_errors(self) -> dict[str, Any]:
        """From the default sandwich. NaN for a parameter in `flags`."""
        return self._by_name(reported.standard_errors(self.model, self._record.estimates)[0], {})

    @property
    def flags(self) -> dict[str, str]:
        """Parameters that are on a "boundary", "unidentified", "fixed", or "unresolved"."""
        return table.flag_words(self.model, self._record.estimates.flags[0])

    @property
    def log_likelihood(self) -> float:
        return float(self._record.estimates.log_likelihood[0])

    @property
    def status(self) -> str:
        return Status(self._record.estimates.status[0]).word

    @property
    def converged(self) -> bool:
        return bool(self._record.estimates.status[0] == Status.CONVERGED)

    @property
    def trace(self) -> np.ndarray:
        """The penalised log likelihood at the best start, and after each of its iterations."""
        return self._record.estimates.traces.copy()

    @property
    def n_events(self) -> int:
        return int(self._record.subjects.n_events[0])

    @property
    def n_ties(self) -> int:
        return int(self._record.subjects.n_ties[0])

    @property
    def resolution(self) -> float:
        return float(self._record.histories.resolution[0])

    @property
    def window(self) -> float | None:
        return self._record.options.window

    @property
    def aic(self) -> float:
        """With sub-windows, the composite version; so too `bic`."""
        return float(self._row["aic"])

    @property
    def bic(self) -> float:
        return float(self._row["bic"])

    def summary(self) -> str:
        """The fit in plain words."""
        return summary.fit_summary(self._record, self._row, self.flags)

    def __repr__(self) -> str:
        return (
            f"<Fit of {self.n_events:,} events, {self.status}, log likelihood "
            f"{self.log_likelihood:.2f}>"
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"

    def _covariance(self, method: str, replicates: int, seed: Any) -> np.ndarray:
        record = self._fitted
        histories = record.histories if method == "sandwich" else record.events
        return intervals.covariances(
            histories, record.options, record.estimates, method, replicates, seed, record.divided
        )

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
        matrix = reported.covariance(self.model, self._record.estimates._replace(covariance=free))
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
        record, covariance = self._fitted, self._covariance(method, replicates, seed)
        limits = intervals.intervals(
            record.events, record.options, record.estimates, covariance, level
        )
        return pd.DataFrame(limits[0], index=self.model.layout.names, columns=["lower", "upper"])

    def derived(self, level: float = 0.95) -> pd.DataFrame:
        """Episodes a day, episode size and both lengths, with delta-method errors and intervals."""
        return inference.derived_table(self._fitted, level)

    def hazard(self, hours: ArrayLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """The parent hazard, per day, at these hours of the local clock, with a pointwise band."""
        hours = np.linspace(0, 24, 97) if hours is None else np.atleast_1d(np.asarray(hours, float))
        return inference.hazard_table(self._fitted, hours, level)

    def test_difference(
        self, other: "Fit", parameters: str | Sequence[str] | None = None
    ) -> inference.Difference:
        """Test whether a fit of other events differs.

        By default in the six episode parameters; else in those named, or in "all".
        """
        return inference.difference(self._fitted, other._fitted, parameters)

    def parent_probabilities(self) -> np.ndarray:
        """For each event, in the order given, the probability that it starts an episode."""
        event, leads, _ = self._record.origin or Origin.in_order(self.n_events)
        return (event_probabilities(self._fitted)[event] * leads)[event >= 0]

    def labels(self) -> pd.DataFrame:
        """The input's rows, with its index: `episode`, a row of `episodes()`, and
        `parent_probability`."""
        return joinable_labels(self._fitted)

    def events(self) -> pd.DataFrame:
        """The fitted events in order of time: `time`, `kind` and `parent_probability`."""
        histories = self._fitted.events
        columns = {
            "time": event_times(histories),
            "kind": kind_column(histories.kind, self.model.kinds),
        }
        return pd.DataFrame({**columns, "parent_probability": event_probabilities(self._fitted)})

    def episodes(self) -> pd.DataFrame:
        """The likeliest division into episodes; `probability` is that of exactly this episode."""
        record = self._fitted
        found = episode_table(
            replace(record.subjects, histories=record.events),
            record.options,
            record.estimates.free,
            record.rule,
        )
        return found.drop(columns=["user", "period"])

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
            self._record.histories, self._record.conventions, times, kinds, Scope(tz, start, end)
        )
        histories = self._record.for_scoring(histories)
        own = self.window if window == "fitted" else window
        return float(
            score_histories(self.model, self._fitted.estimates.free, histories, own, unfinished)[0]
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
        record = self._fitted
        if times is None:
            histories = seen = record.events
        else:
            unmerged = record.conventions._replace(merge_within=None)
            seen = other_history(record.histories, unmerged, times, kinds, Scope(tz, start, end))
            seen = record.divided(seen) if record.rule else seen
            histories = seen.keep(thread_leads(seen, record.conventions.merge_within))
        covariance = forecast_covariance(self.model, record.estimates)
        return Filter(
            self.model, record.estimates.free, histories, record.conventions, covariance, seen
        )

    def simulate(self, *, seed: Seed = None, n_users: int = 1) -> pd.DataFrame:
        """Events from the fitted model, on its span and at its resolution."""
        check_count("n_users", n_users)
        free = np.repeat(self._fitted.estimates.free, n_users, axis=0)
        events = simulated_frame(
            self.model, free, self._record.histories.spans[0], seed, self.resolution
        )
        ratio = len(events) / n_users / self.n_events
        if self.model.excitation and ratio > 2 + 20 / self.n_events:
            warn(
                f"This fit feeds on itself: its simulations have {ratio:.1f} times the events "
                "of the "
                "data. Excitation may be standing in for growth; fit shorter periods, or "
                "without it."
            )
        return events

    def goodness_of_fit(self, *, seed: Seed = 0, simulations: int = 99) -> GoodnessOfFit:
        """The paper's checks of the gaps, with one `p_value` for them all."""
        record = self._fitted
        return goodness_of_fit(
            self.model,
            record.estimates.free,
            record.events,
            self.window,
            simulations,
            seed,
            record.kinds,
        )

    def save(self, path: Location) -> None:
        """Write the fit, with its events, to one file that `jaxclem.load` opens."""
        storage.save_record(path, "fit", self._record, {})
