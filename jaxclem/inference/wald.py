"""Intervals for derived quantities, the hazard's band, and the test between two fits."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Array

from jaxclem.engine.compiled import kernel, to_numpy
from jaxclem.errors import InputError, check_choice, check_level
from jaxclem.estimation.derived import delta_errors, derived_names
from jaxclem.estimation.flags import Flag, is_unidentified
from jaxclem.fitting.result import Result, derived_values
from jaxclem.model.parameters import Role
from jaxclem.model.spec import Model
from jaxclem.wording import number


def _log_interval(
    value: np.ndarray, error: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        factor = np.exp(scipy.special.ndtri((1 + level) / 2) * error / value)
        return value / factor, value * factor


def derived_table(result: Result, level: float) -> pd.DataFrame:
    check_level(level)
    names = derived_names(result.model)
    values, errors = derived_values(result)
    least = np.array([name == "episode_size" for name in names])
    lower, upper = _log_interval(values[0] - least, errors[0], level)
    columns = {
        "estimate": values[0],
        "std_error": errors[0],
        "lower": lower + least,
        "upper": upper + least,
    }
    return pd.DataFrame(columns, index=names)


@kernel(static=1)
def _log_hazard(model: Model, free: Array, phases: Array) -> tuple[Array, Array]:
    def curve(point: Array) -> Array:
        return model.parts.waits.log_curve(model.layout.params(point), phases)

    return curve(free), jax.jacfwd(curve)(free)[:, : model.layout.joint]


def hazard_table(result: Result, hours: np.ndarray, level: float) -> pd.DataFrame:
    check_level(level)
    estimates = result.estimates
    log_rate, slopes = to_numpy(_log_hazard(result.model, estimates.free[0], hours / 24))
    rate = np.exp(log_rate)
    error = rate * delta_errors(slopes[None], estimates.covariance)[0]
    lower, upper = _log_interval(rate, error, level)
    return pd.DataFrame(
        {"hour": hours, "hazard": rate, "std_error": error, "lower": lower, "upper": upper}
    )


class Difference(NamedTuple):
    """A Wald test that two independent fits have the same parameters."""

    statistic: float
    degrees_of_freedom: int
    p_value: float
    table: pd.DataFrame  # each parameter's two estimates, z and p-value
    left_out: list[str]  # flagged in either fit

    def __repr__(self) -> str:
        head = (
            f"χ² = {number(self.statistic)} on {self.degrees_of_freedom} degrees of freedom, p = "
            f"{self.p_value:.3g}"
        )
        lines = [head, self.table.to_string(float_format=number)]
        if self.left_out:
            lines.append(f"Left out, as flagged in a fit: {', '.join(self.left_out)}")
        return "\n".join(lines)


def difference(first: Result, second: Result, parameters: str | Sequence[str] | None) -> Difference:
    if first.model != second.model:
        raise InputError(
            f"The fits have different models, {first.model} and {second.model}. Refit one."
        )
    layout = first.model.layout
    fits = (first.estimates, second.estimates)
    if parameters is None:
        parameters = [
            p.name for p in layout.parameters if p.role in (Role.OPENING, Role.COUNT, Role.RATE)
        ]
    asked = (
        list(layout.slices)
        if parameters == "all"
        else [parameters]
        if isinstance(parameters, str)
        else parameters
    )
    for name in asked:
        check_choice("parameters", name, {**layout.slices, **dict.fromkeys(layout.names)})
    at = np.unique(
        np.concatenate(
            [
                np.atleast_1d(np.arange(layout.size)[layout.slices.get(n) or layout.index(n)])
                for n in asked
            ]
        )
    )
    covariance = sum(fit.covariance[0] for fit in fits)
    flags = np.array([fit.flags[0, : layout.joint] for fit in fits])
    beyond = at[at >= layout.joint]
    at = at[at < layout.joint]
    # One estimate on a boundary can still be told from another that is well inside.
    usable = ~is_unidentified(flags).any(0) & (flags == Flag.NONE).any(0)
    usable &= (flags == Flag.NONE).all(0) | layout.mirrored[: layout.joint]
    variance = np.diagonal(covariance)
    covariance = covariance + np.diag(np.where((flags == Flag.BOUNDARY).any(0), variance, 0.0))
    kept = at[usable[at] & (variance[at] > 0)]
    if not kept.size:
        raise InputError(
            "These parameters have no standard errors in one of the fits. Choose others."
        )
    change = (fits[1].free - fits[0].free)[0, kept]
    covariance = covariance[np.ix_(kept, kept)]
    statistic = float(change @ np.linalg.pinv(covariance, 1e-12, hermitian=True) @ change)
    z = change / np.sqrt(np.diagonal(covariance))
    values = [layout.reported(fit.free[0])[kept] for fit in fits]
    table = pd.DataFrame(
        {
            "first": values[0],
            "second": values[1],
            "z": z,
            "p_value": 2 * scipy.special.ndtr(-np.abs(z)),
        },
        index=[layout.names[index] for index in kept],
    )
    left_out = [layout.names[index] for index in (*at, *beyond) if index not in kept]
    # Shares sum to one, so each set of them has one degree of freedom fewer.
    degrees = len(kept) - sum(
        np.isin(np.arange(d.start, d.stop), kept).all() for d in layout.distributions
    )
    p_value = float(scipy.special.chdtrc(degrees, statistic))
    return Difference(statistic, int(degrees), p_value, table, left_out)
