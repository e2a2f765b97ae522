"""`Population`: what a pooled cohort says about its users as a whole."""

import os
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from jaxclem.errors import InputError
from jaxclem.estimation import reported
from jaxclem.estimation.covariates import Column
from jaxclem.estimation.derived import derived_names, derived_quantities, mean_waits
from jaxclem.estimation.estimates import Estimates
from jaxclem.files import Location
from jaxclem.fitting.dataset import Earlier
from jaxclem.fitting.result import Result
from jaxclem.model.moments import MINUTES
from jaxclem.model.spec import Model
from jaxclem.results import storage
from jaxclem.sessions.saving import SavedRule, is_rule_file, rule_alone, saved_rule

_MEASURES = ("episodes_per_day", "episode_size", "episode_minutes", "daily_hazard")
_Z = float(scipy.special.ndtri(0.975))


class Population:
    """The normal law, on the log or logit scale, from which users' parameters are drawn.

    Get one from `Cohort.population` or `load`, and pass it as `population=` to fit newcomers.
    """

    def __init__(self, result: Result) -> None:
        assert result.population is not None
        self._fit = result.population
        self._result = Result.without_histories(
            result.config, result.conventions, result.population, result.rule
        )

    def _saved_rule(self) -> SavedRule | None:
        conventions = self._result.conventions
        return rule_alone(
            self._result.rule, self._fit.memoryless, conventions.merge_within, conventions.zone
        )

    @property
    def model(self) -> Model:
        return self._result.model

    @property
    def converged(self) -> bool:
        return self._fit.converged

    @property
    def rounds(self) -> int:
        return self._fit.rounds

    @property
    def covariance(self) -> pd.DataFrame:
        """Among users with the same covariates, on the log or logit scale."""
        names = self.model.layout.names[: self.model.layout.joint]
        return pd.DataFrame(self._fit.covariance, names, names)

    @property
    def _estimated(self) -> np.ndarray:
        return self._result.config.estimated & [p.pooled for p in self.model.layout.entries]

    def _error(self, column: int) -> np.ndarray:
        at = slice(column * (joint := self.model.layout.joint), (column + 1) * joint)
        return self._fit.sampling_covariance[at, at]

    @cached_property
    def table(self) -> pd.DataFrame:
        """For each parameter: its `typical` value, with an error and a 95% interval; the same
        `centre` on the log or logit scale; and there, the `spread` among users."""
        fit = self._fit
        layout = self.model.layout
        centre = Estimates.blank(self.model, np.zeros(1))
        centre = centre._replace(free=fit.coefficients[:1], covariance=self._error(0)[None])
        lower, upper = reported.wald_limits(layout, centre, 0.95)[0].T
        apart = np.full(layout.size - layout.joint, np.nan)
        table = pd.DataFrame(
            {
                "parameter": layout.names,
                "typical": layout.reported(centre.free[0]),
                "std_error": reported.standard_errors(self.model, centre)[0],
                "lower": lower,
                "upper": upper,
                "centre": centre.free[0],
                "se_centre": np.append(np.sqrt(self._error(0).diagonal()), apart),
                "spread": np.append(fit.spread, np.sqrt(fit.table_variance)),
                "se_spread": np.append(fit.spread * fit.spread_error, apart),
            }
        )
        return table[self._estimated].set_index("parameter", drop=False).rename_axis(None)

    def _log_measures(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of users with these parameters, and their gradients."""
        count = len(free)
        names = derived_names(self.model)
        derived = derived_quantities(
            self.model, free, np.ones(count), np.zeros((count, self.model.layout.joint))
        )
        values, slopes = (dict(zip(names, part.swapaxes(0, 1), strict=True)) for part in derived)
        # From one parent to the next is an episode and a wait.
        wait, wait_slope = mean_waits(self.model, free)
        cycle = wait + values["episode_minutes"] / MINUTES
        values["episodes_per_day"] = 1 / cycle
        slopes["episodes_per_day"] = (
            -(wait_slope + slopes["episode_minutes"] / MINUTES) / cycle[:, None] ** 2
        )
        chosen = np.stack([values[name] for name in _MEASURES], 1)
        return np.log(chosen), np.stack([slopes[name] for name in _MEASURES], 1) / chosen[..., None]

    def _contrast(self, at: int, column: Column) -> tuple[np.ndarray, float]:
        """Two rows of the design that differ in one column alone, and by how much of its unit."""
        rows = np.zeros((2, 1 + len(self._fit.columns)))
        rows[:, 0] = 1.0
        if column.level is None:
            rows[:, at] = -0.5, 0.5
            return rows, column.scale
        for other, sibling in enumerate(self._fit.columns, 1):
            if sibling.covariate == column.covariate and sibling.level is not None:
                rows[:, other] = -sibling.mean / sibling.scale
        rows[1, at] += 1 / column.scale
        return rows, 1.0

    @cached_property
    def effects(self) -> pd.DataFrame:
        """What one unit of each covariate, or each level against the first, adds to a parameter's
        log or logit, and to the log of a typical user's episodes a day, size and length."""
        fit = self._fit
        layout = self.model.layout
        rows = []
        names = np.array([*layout.names[: layout.joint], *_MEASURES], object)
        shown = np.append(self._estimated[: layout.joint], [True] * len(_MEASURES))
        for at, column in enumerate(self._fit.columns, 1):
            design, units = self._contrast(at, column)
            logs, slopes = self._log_measures(design @ fit.coefficients)
            slope = (np.kron(design[1], slopes[1]) - np.kron(design[0], slopes[0])) / units
            estimate = np.append(
                fit.coefficients[at, : layout.joint] / column.scale,
                np.diff(logs, axis=0) / units,
            )
            variance = np.append(
                self._error(at).diagonal() / column.scale**2,
                (slope @ fit.sampling_covariance * slope).sum(1),
            )
            for name, value, error in zip(
                *(a[shown] for a in (names, estimate, np.sqrt(variance))), strict=True
            ):
                rows.append(
                    (name, column.name, value, error, value - _Z * error, value + _Z * error)
                )
        return pd.DataFrame(
            rows, columns=["parameter", "covariate", "estimate", "std_error", "lower", "upper"]
        )

    def save(self, path: Location) -> None:
        """Write the population, which holds no events and no names, for `jaxclem.load`."""
        storage.save(path, "population", self._result, {})

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Population of {self._fit.members:,} fits, {state} after {self.rounds} rounds>"


def earlier_of(population: object) -> Earlier:
    """Return what an argument `population` brings. A path may hold a pooled cohort too."""
    if population is None:
        return Earlier()
    if isinstance(population, Population):
        return Earlier(population._result)
    if not isinstance(population, str | os.PathLike) or is_rule_file(population):
        return Earlier(saved=saved_rule(population))
    result = storage.load(population).result
    if result.population is None:
        raise InputError(
            f"{population} holds no population. Save a pooled cohort, or its .population."
        )
    return Earlier(Population(result)._result)
