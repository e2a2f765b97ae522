"""`Population`: what a pooled cohort says about its users as a whole."""

import os
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from jaxclem.effects.comparison import OUTCOMES, Effect
from jaxclem.errors import InputError
from jaxclem.estimation import reported
from jaxclem.estimation.covariates import Column
from jaxclem.estimation.derived import derived_names, derived_quantities, mean_waits
from jaxclem.estimation.estimates import Estimates
from jaxclem.estimation.population import PopulationFit
from jaxclem.files import Arrays, Location
from jaxclem.fitting.dataset import Earlier
from jaxclem.fitting.result import Result
from jaxclem.model.moments import MINUTES
from jaxclem.model.spec import Model
from jaxclem.results import storage
from jaxclem.results.effects import Comparison
from jaxclem.sessions.saving import SavedRule, is_rule_file, rule_alone, saved_rule

_MEASURES = (*OUTCOMES, "daily_hazard")
_Z = float(scipy.special.ndtri(0.975))


class Population:
    """The normal law, on the log or logit scale, from which users' parameters are drawn.

    Get one from `Cohort.population` or `load`, and pass it as `population=` to fit newcomers.
    """

    def __init__(self, result: Result, observed: Arrays | None = None) -> None:
        assert result.population is not None
        self._observed = observed or {}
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
        log or logit, and to the logs of the observed rate, size and length, as `Cohort.effects`."""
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
            error = np.sqrt(variance)
            values = np.column_stack(
                [estimate, error, estimate - _Z * error, estimate + _Z * error]
            )
            if (observed := self._observed.get(f"effects_{at}")) is not None:
                values[-len(_MEASURES) :] = observed
            rows += [(n, column.name, *v) for n, v in zip(names[shown], values[shown], strict=True)]
        return pd.DataFrame(
            rows, columns=["parameter", "covariate", "estimate", "std_error", "lower", "upper"]
        )

    def _by_column(self) -> list[list[Effect]]:
        """Return each column's effects on the three outcomes, for words and plots."""
        rows = self.effects.set_index(["covariate", "parameter"])

        def effect(column: Column, outcome: str) -> Effect:
            estimate, upper = rows.loc[(column.name, outcome), ["estimate", "upper"]]
            return Effect(outcome, column, estimate, (upper - estimate) / _Z, np.inf)

        return [[effect(column, outcome) for outcome in OUTCOMES] for column in self._fit.columns]

    def save(self, path: Location) -> None:
        """Write the population for `jaxclem.load`. It holds no events.

        It does hold text from the data: the kinds, the covariates' names and levels, the values
        of a taught rule's evidence columns, and the users of a timeout that was given by user.
        """
        storage.save(path, "population", self._result, self._observed)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Population of {self._fit.members:,} fits, {state} after {self.rounds} rounds>"


def observed_effects(fit: PopulationFit, comparison: Comparison) -> Arrays:
    """Return the effects on what was observed of everyone enrolled, for each column that has them.

    The population itself knows only the users who had events.
    """
    by_column = zip(comparison.by_column, comparison.on("daily_hazard"), strict=True)
    rows = {
        (last.column.name, last.column.reference): np.array(
            [(e.estimate, e.std_error, *e.limits()) for e in (*others, last)]
        )
        for others, last in by_column
    }
    keys = {f"effects_{at}": (c.name, c.reference) for at, c in enumerate(fit.columns, 1)}
    return {name: rows[key] for name, key in keys.items() if key in rows}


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
