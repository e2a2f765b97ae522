"""Everything that is known about a set of fits. `Fit` and `Cohort` are views of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxclem.errors import InputError
from jaxclem.estimation.estimates import Estimates
from jaxclem.estimation.options import Options
from jaxclem.events.histories import Histories
from jaxclem.model.spec import Model


@dataclass(frozen=True, eq=False)
class Record:
    options: Options
    histories: Histories
    estimates: Estimates
    users: list[str]
    periods: list[str | None]
    n_events: np.ndarray
    n_ties: np.ndarray
    has_events: bool = True  # false for a partitioned data set, which no process held whole
    # How the input was prepared: "labels" of kinds, "merge_within" in days, "min_events".
    input: Mapping[str, Any] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        return self.options.model

    def take(self, which: Any) -> "Record":
        which = np.atleast_1d(which)
        return replace(
            self,
            histories=self.histories.take(which),
            estimates=self.estimates.take(which),
            users=[self.users[at] for at in which],
            periods=[self.periods[at] for at in which],
            n_events=self.n_events[which],
            n_ties=self.n_ties[which],
        )

    def without_events(self) -> "Record":
        nothing = np.zeros(len(self.histories.time), bool)
        return replace(self, histories=self.histories.keep(nothing), has_events=False)

    @staticmethod
    def join(parts: list["Record"]) -> "Record":
        return replace(
            parts[0],
            histories=Histories.join([part.histories for part in parts]),
            estimates=Estimates.join([part.estimates for part in parts]),
            users=[user for part in parts for user in part.users],
            periods=[period for part in parts for period in part.periods],
            n_events=np.concatenate([part.n_events for part in parts]),
            n_ties=np.concatenate([part.n_ties for part in parts]),
        )

    @property
    def events(self) -> Histories:
        if not self.has_events:
            raise InputError(
                "Fits from partitioned files or from fit_drift do not hold their events. "
                "Fit the events that you need with fit or fit_many."
            )
        return self.histories


def count_ties(histories: Histories) -> np.ndarray:
    return histories.total(histories.gaps == 0).astype(np.int64)
