"""The result of a fit. `Fit`, `Cohort` and `Population` are views of it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import logit

from jaxclem.data.histories import Histories, Subjects
from jaxclem.data.known import with_cutoff
from jaxclem.data.reading.arrays import Conventions
from jaxclem.errors import InputError
from jaxclem.estimation.config import Config
from jaxclem.estimation.derived import delta_errors
from jaxclem.estimation.estimates import Estimates
from jaxclem.estimation.flags import Flag
from jaxclem.estimation.population import PopulationFit
from jaxclem.model.layout import Prior
from jaxclem.model.spec import Model
from jaxclem.sessions.division import Rule
from jaxclem.sessions.timeline import Timeline

_AT_ONCE = 2000  # histories, which bounds the memory of the batched methods


class Origin(NamedTuple):
    """The input's rows."""

    event_of_row: np.ndarray  # a position among the events, or -1
    leads: np.ndarray  # the first, or only, row of its event
    labels: pd.Index  # the input's own

    @staticmethod
    def in_order(count: int) -> "Origin":
        return Origin(np.arange(count), np.ones(count, bool), pd.RangeIndex(count))


@dataclass(frozen=True, eq=False)
class Result:
    config: Config
    subjects: Subjects
    estimates: Estimates
    conventions: Conventions = Conventions()
    population: PopulationFit | None = None
    population_prior: Prior | None = None  # with a centre for each history
    rule: Rule | None = None
    origin: Origin | None = None
    bandwidth: float | None = None  # of a drifting fit
    cutoff: float | None = None  # that was given
    separate: bool | None = None  # the log was taken for separate recordings; None if not known
    covariates: pd.DataFrame | None = None  # as they were given, with users who had no events
    warnings: tuple[str, ...] = ()  # that were given about the input
    notes: tuple[str, ...] = ()  # of any reading that workers did

    @staticmethod
    def without_histories(
        config: Config,
        conventions: Conventions,
        population: PopulationFit | None,
        rule: Rule | None,
    ) -> "Result":
        """What a population remembers."""
        nothing = np.empty(0, int)
        subjects = Subjects.of(Histories.of(np.empty(0), nothing, nothing, [], 0.0))
        estimates = Estimates.blank(config.model, nothing)
        return Result(config, subjects, estimates, conventions, population, rule=rule)

    @property
    def model(self) -> Model:
        return self.config.model

    @property
    def prior(self) -> Prior:
        return self.population_prior or self.config.weak_prior

    @property
    def histories(self) -> Histories:
        return self.subjects.histories

    @property
    def kinds(self) -> list[str]:
        """The label of each code."""
        shown = self.conventions.kind_map
        return list(self.model.axis.labels or (shown.shown if shown.codes else ("", "event")))

    @property
    def events(self) -> Histories:
        if not self.subjects.has_events:
            raise InputError(
                "Fits from partitioned files or from fit_drift do not hold their events. "
                "Fit the events that you need with fit or fit_many."
            )
        return self.histories

    def divided(self, histories: Histories, users: list[str] | None = None) -> Histories:
        """Return other events of the same users, with what these were told of their starts."""
        if rule := self.rule:
            chance = rule.by_times().probabilities(
                Timeline.of_histories(histories, users or self.subjects.users)
            )
            return histories.with_log_odds(log_odds_for(self.model, rule, chance))
        cutoff = self.conventions.cutoff
        return with_cutoff(histories, cutoff, not self.model.axis.labels) if cutoff else histories

    def for_scoring(self, histories: Histories) -> Histories:
        """Other events, so that their log likelihood means what the fit's does."""
        return (
            histories if self.population and self.population.memoryless else self.divided(histories)
        )

    def take(self, which: ArrayLike) -> "Result":
        which = np.atleast_1d(which)
        return replace(
            self,
            population_prior=self.population_prior and self.population_prior.of(which),
            subjects=self.subjects.take(which),
            estimates=self.estimates.take(which),
            origin=None,
            covariates=None,
        )

    def fitted_parts(self, fewest: int = 1) -> Iterator[tuple[np.ndarray, "Result"]]:
        """The fitted histories, some at a time, with their positions."""
        fitted = np.flatnonzero(self.estimates.fitted)
        if not fitted.size:
            raise InputError("Nothing was fitted. Lower min_events, or widen the span.")
        size = min(_AT_ONCE, max(-(-len(fitted) // fewest), 100))
        for start in range(0, len(fitted), size):
            positions = fitted[start : start + size]
            yield positions, self.take(positions)

    @cached_property
    def _rows_by_event(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.origin is not None
        order = np.argsort(self.origin.event_of_row, kind="stable")
        return order, self.origin.event_of_row[order]

    def one(self, at: int) -> "Result":
        """One history, with its own rows of the input."""
        if self.origin is None:
            return self.take(at)
        order, events = self._rows_by_event
        first = self.histories.firsts[at]
        ends = np.searchsorted(events, [first, first + self.histories.counts[at]])
        event, leads, labels = (field[np.sort(order[slice(*ends)])] for field in self.origin)
        return replace(self.take(at), origin=Origin(event - first, leads, labels))


def log_odds_for(model: Model, rule: Rule, chance: np.ndarray) -> np.ndarray:
    """Return a rule's division as log odds. Only the robust model may weigh the doubtful gaps."""
    return logit(chance if model.uses_rule else 1.0 * rule.starts(chance))


def arbitrary(result: Result) -> np.ndarray:
    """Parameters that neither the data nor a prior holds in place."""
    layout = result.model.layout
    unheld = (result.prior.diagonal == 0) & [p.size is None for p in layout.entries]
    return (result.estimates.flags == Flag.UNIDENTIFIED) & unheld


def derived_values(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The derived quantities and their errors; NaN where they rest on an arbitrary value."""
    estimates = result.estimates
    baseless = (
        arbitrary(result)[:, None, : result.model.layout.joint]
        & (np.abs(estimates.derived_slopes) > 1e-6 * estimates.derived[..., None])
    ).any(-1)
    errors = delta_errors(estimates.derived_slopes, estimates.covariance)
    return np.where(baseless, np.nan, estimates.derived), np.where(baseless, np.nan, errors)
