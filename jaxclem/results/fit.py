"""`Fit`: one user's fitted model."""

import html
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxclem.diagnostics.filtering import Filter
from jaxclem.diagnostics.forecasting import forecast_covariance
from jaxclem.diagnostics.goodness import GoodnessOfFit, goodness_of_fit
from jaxclem.errors import InputError, check_count, check_level
from jaxclem.estimation import uncertainty
from jaxclem.estimation.estimates import Status
from jaxclem.estimation.labels import label
from jaxclem.estimation.scoring import score_histories
from jaxclem.events.histories import Histories
from jaxclem.events.selection import Scope
from jaxclem.model.rows import build_blocks
from jaxclem.model.spec import Model
from jaxclem.reading.arrays import other_history
from jaxclem.results import inference, storage, summary, table
from jaxclem.results.episodes import episode_table, event_times
from jaxclem.results.record import Record
from jaxclem.simulating import simulated_frame


class Fit:
    """One user's fitted model. Get one from `fit`, a `Cohort` or `load`."""

    def __init__(self, record: Record, rows: dict[str, np.ndarray] | None = None) -> None:
        count = len(record.histories.time)
        self._record = record
        self._rows = rows or {"event_of_row": np.arange(count), "leads": np.ones(count, bool)}

    @cached_property
    def _row(self) -> pd.Series:
        return table.build_table(self._record).iloc[0]

    @property
    def _fitted(self) -> Record:
        if not self._record.estimates.fitted[0]:
            raise InputError(f"This history was not fitted: {self._row['note']}.")
        return self._record

    def _by_name(self, vector: np.ndarray, constants: dict[str, float]) -> dict[str, Any]:
        usual = {name: np.float64(constants.get(name, np.nan)) for name in table.EPISODE_PARAMETERS}
        return {**usual, **self.model.layout.named(vector)}

    @property
    def model(self) -> Model:
        return self._record.model

    @property
    def params(self) -> dict[str, Any]:
        """The estimates. One that the others leave without any effect is NaN."""
        values = table.natural_values(self.model, self._record.estimates)[0]
        return self._by_name(values, dict(self.model.layout.constants))

    @property
    def std_errors(self) -> dict[str, Any]:
        """From the default sandwich. NaN for a parameter in `flags`."""
        return self._by_name(table.standard_errors(self.model, self._record.estimates)[0], {})

    @property
    def flags(self) -> dict[str, str]:
        """Parameters that are on a "boundary", "unidentified", or "fixed" by the one-kind model."""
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
        return int(self._record.n_events[0])

    @property
    def n_ties(self) -> int:
        return int(self._record.n_ties[0])

    @property
    def resolution(self) -> float:
        return self._record.histories.resolution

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
        return uncertainty.covariances(
            histories, record.options, record.estimates, method, replicates, seed
        )

    def covariance(
        self, method: str = "sandwich", *, replicates: int = 200, seed: Any = 0
    ) -> pd.DataFrame:
        """The covariance of the estimates, NaN for flagged ones. See docs/uncertainty.md.

        Args:
            method: "sandwich" (scores summed by day), "windows" (the paper's sandwich),
                "simulation" (its simulated J), "hessian" or "bootstrap".
            replicates, seed: for "simulation" and "bootstrap".
        """
        free = self._covariance(method, replicates, seed)
        matrix = table.natural_covariance(self.model, self._record.estimates, free)[0]
        return pd.DataFrame(matrix, index=self.model.layout.names, columns=self.model.layout.names)

    def conf_int(
        self, level: float = 0.95, *, method: str = "sandwich", replicates: int = 200, seed: Any = 0
    ) -> pd.DataFrame:
        """`lower` and `upper` for each parameter, inside its domain.

        An estimate on a boundary gets a one-sided profile-likelihood interval, and an unidentified
        one its whole domain. The other arguments are those of `covariance`.
        """
        check_level(level)
        record, covariance = self._fitted, self._covariance(method, replicates, seed)
        limits = uncertainty.intervals(
            record.events, record.options, record.estimates, covariance, level
        )
        return pd.DataFrame(limits[0], index=self.model.layout.names, columns=["lower", "upper"])

    def derived(self, level: float = 0.95) -> pd.DataFrame:
        """Episodes a day, episode size and both lengths, with delta-method errors and intervals."""
        return inference.derived_table(self._fitted, level)

    def hazard(self, hours: Any = None, level: float = 0.95) -> pd.DataFrame:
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

    def _event_probabilities(self) -> np.ndarray:
        record = self._fitted
        blocks = build_blocks(record.events, self.model, self.window)
        return blocks.at_events(label(self.model, record.estimates.free, blocks).parent)

    def parent_probabilities(self) -> np.ndarray:
        """For each event, in the order given, the probability that it starts an episode."""
        return self._event_probabilities()[self._rows["event_of_row"]] * self._rows["leads"]

    def events(self) -> pd.DataFrame:
        """The fitted events in order of time: `time`, `kind` and `parent_probability`."""
        histories = self._fitted.events
        columns = {"time": event_times(histories), "kind": histories.kind}
        return pd.DataFrame({**columns, "parent_probability": self._event_probabilities()})

    def episodes(self) -> pd.DataFrame:
        """The likeliest division into episodes; `probability` is that of exactly this episode."""
        return episode_table(self._fitted).drop(columns=["user", "period"])

    def _other_events(self, times: Any, kinds: Any, start: Any, end: Any, tz: Any) -> Histories:
        return other_history(
            self._record.histories, self._record.input, times, kinds, Scope(tz, start, end)
        )

    def score(
        self,
        times: Any,
        kinds: Any = None,
        *,
        start: Any = None,
        end: Any = None,
        tz: Any = None,
        window: Any = "fitted",
        unfinished: bool = False,
    ) -> float:
        """The log likelihood of other events, with this fit's zone, resolution and window.

        It is minus infinity if they hold what the estimates rule out; `Model(priors=True)` never
        rules anything out. With `unfinished`, the last episode may go on past `end`.
        """
        histories = self._other_events(times, kinds, start, end, tz)
        window = self.window if window == "fitted" else window
        return float(
            score_histories(self.model, self._fitted.estimates.free, histories, window, unfinished)[
                0
            ]
        )

    def filter(
        self,
        times: Any = None,
        kinds: Any = None,
        *,
        start: Any = None,
        end: Any = None,
        tz: Any = None,
    ) -> Filter:
        """What the past says about each moment, for the fitted events or for others."""
        histories = (
            self._fitted.events
            if times is None
            else self._other_events(times, kinds, start, end, tz)
        )
        found, labels = self._fitted.estimates, self._record.input.get("labels")
        return Filter(
            self.model, found.free, histories, labels, forecast_covariance(self.model, found)
        )

    def simulate(self, *, seed: Any = None, n_users: int = 1) -> pd.DataFrame:
        """Events from the fitted model, on its span and at its resolution."""
        check_count("n_users", n_users)
        free = np.repeat(self._fitted.estimates.free, n_users, axis=0)
        return simulated_frame(
            self.model, free, self._record.histories.spans[0], seed, self.resolution
        )

    def goodness_of_fit(self, *, seed: Any = 0, simulations: int = 99) -> GoodnessOfFit:
        """The paper's checks of the gaps, with one `p_value` for them all."""
        record = self._fitted
        return goodness_of_fit(
            self.model, record.estimates.free, record.events, self.window, simulations, seed
        )

    def save(self, path: Any) -> None:
        """Write the fit, with its events, to one file that `jaxclem.load` opens."""
        storage.save_record(path, "fit", self._record, self._rows)
