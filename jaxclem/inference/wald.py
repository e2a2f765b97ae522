"""Intervals for derived quantities, and the hazard's band."""

import jax
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Array

from jaxclem.engine.compiled import kernel, to_numpy
from jaxclem.errors import check_level
from jaxclem.estimation.derived import delta_errors, derived_names
from jaxclem.fitting.result import Result, derived_values
from jaxclem.model.spec import Model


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
