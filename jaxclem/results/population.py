"""`Population`: what a pooled cohort says about its users as a whole."""

import os
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from jaxclem.data.reading.arrays import Conventions
from jaxclem.errors import InputError
from jaxclem.estimation import reported, sandwich
from jaxclem.estimation.config import Options
from jaxclem.estimation.covariates import Column
from jaxclem.estimation.estimates import Estimates
from jaxclem.estimation.population import Pool
from jaxclem.files import Location
from jaxclem.fitting.result import Record
from jaxclem.model.moments import MINUTES
from jaxclem.model.spec import Model
from jaxclem.results import storage
from jaxclem.sessions.rule import Rule

_MEASURES = ("episodes_per_day", "episode_size", "episode_minutes", "daily_hazard")
_Z = float(scipy.special.ndtri(0.975))


class Population:
    """The normal law, on the log or logit scale, from which users' parameters are drawn.

    Get one from `Cohort.population` or `load`, and pass it as `population=` to fit newcomers.
    """

    def __init__(
        self, options: Options, pool: Pool, conventions: Conventions, rule: Rule | None = None
    ) -> None:
        self._options, self._pool, self._conventions, self._rule = options, pool, conventions, rule

    @property
    def model(self) -> Model:
        return self._options.model

    @property
    def converged(self) -> bool:
        return self._pool.converged

    @property
    def rounds(self) -> int:
        return self._pool.rounds

    @property
    def covariance(self) -> pd.DataFrame:
        """Among users with the same covariates, on the log or logit scale."""
        names = self.model.layout.names[: self.model.layout.joint]
        return pd.DataFrame(self._pool.normal.covariance, names, names)

    @property
    def _estimated(self) -> np.ndarray:
        return np.isnan(self._options.held) & [p.pooled for p in self.model.layout.entries]

    def _error(self, column: int) -> np.ndarray:
        at = slice(column * (joint := self.model.layout.joint), (column + 1) * joint)
        return self._pool.normal.error[at, at]

    @cached_property
    def table(self) -> pd.DataFrame:
        """For each parameter: its `typical` value, with an error and a 95% interval; the same
        `centre` on the log or logit scale; and there, the `spread` among users."""
        normal, layout = self._pool.normal, self.model.layout
        centre = Estimates.blank(self.model, np.zeros(1))
        centre = centre._replace(free=normal.coefficients[:1], covariance=self._error(0)[None])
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
                "spread": np.append(normal.spread, np.sqrt(normal.table_variance)),
                "se_spread": np.append(normal.spread * normal.spread_error, apart),
            }
        )
        return table[self._estimated].set_index("parameter", drop=False).rename_axis(None)

    def _log_measures(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of users with these parameters, and their gradients."""
        count, names = len(free), sandwich.derived_names(self.model)
        found = sandwich.derived(
            self.model, free, np.ones(count), np.zeros((count, self.model.layout.joint))
        )
        values, slopes = (dict(zip(names, part.swapaxes(0, 1), strict=True)) for part in found)
        # From one parent to the next is an episode and a wait.
        wait, wait_slope = sandwich.mean_waits(self.model, free)
        cycle = wait + values["episode_minutes"] / MINUTES
        values["episodes_per_day"] = 1 / cycle
        slopes["episodes_per_day"] = (
            -(wait_slope + slopes["episode_minutes"] / MINUTES) / cycle[:, None] ** 2
        )
        chosen = np.stack([values[name] for name in _MEASURES], 1)
        return np.log(chosen), np.stack([slopes[name] for name in _MEASURES], 1) / chosen[..., None]

    def _contrast(self, at: int, column: Column) -> tuple[np.ndarray, float]:
        """Two rows of the design that differ in one column alone, and by how much of its unit."""
        rows = np.zeros((2, 1 + len(self._pool.columns)))
        rows[:, 0] = 1.0
        if column.level is None:
            rows[:, at] = -0.5, 0.5
            return rows, column.scale
        for other, sibling in enumerate(self._pool.columns, 1):
            if sibling.covariate == column.covariate and sibling.level is not None:
                rows[:, other] = -sibling.mean / sibling.scale
        rows[1, at] += 1 / column.scale
        return rows, 1.0

    @cached_property
    def effects(self) -> pd.DataFrame:
        """What one unit of each covariate, or each level against the first, adds to a parameter's
        log or logit, and to the log of a typical user's episodes a day, size and length."""
        normal, layout, rows = self._pool.normal, self.model.layout, []
        names = np.array([*layout.names[: layout.joint], *_MEASURES], object)
        shown = np.append(self._estimated[: layout.joint], [True] * len(_MEASURES))
        for at, column in enumerate(self._pool.columns, 1):
            design, units = self._contrast(at, column)
            logs, slopes = self._log_measures(design @ normal.coefficients)
            slope = (np.kron(design[1], slopes[1]) - np.kron(design[0], slopes[0])) / units
            estimate = np.append(
                normal.coefficients[at, : layout.joint] / column.scale,
                np.diff(logs, axis=0) / units,
            )
            variance = np.append(
                self._error(at).diagonal() / column.scale**2, (slope @ normal.error * slope).sum(1)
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
        storage.save_population(path, self._options, self._pool, self._conventions, self._rule)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Population of {self._pool.members:,} fits, {state} after {self.rounds} rounds>"


def population_from(given: "Population | Location | None") -> Population | None:
    """A path is loaded. It may hold a population, or a pooled cohort."""
    if not isinstance(given, str | os.PathLike):
        return given
    kind, contents, _ = storage.load(given)
    if kind == "population":
        return Population(*contents)
    if (found := population_of(contents)) is None:
        raise InputError(f"{given} holds no population. Save a pooled cohort, or its .population.")
    return found


def population_of(record: Record) -> Population | None:
    options = replace(record.options, population_prior=None)
    return (
        Population(options, record.pool, record.conventions, record.rule) if record.pool else None
    )
