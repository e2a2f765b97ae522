"""Quantities that follow from the parameters, and their errors by the delta method."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxclem.engine.compiled import in_chunks, kernel
from jaxclem.model.moments import episode_moments, moment_names
from jaxclem.model.spec import Model


def derived_names(model: Model) -> list[str]:
    return ["episodes_per_day", *moment_names(model)]


def derived_quantities(
    model: Model, free: np.ndarray, rate: np.ndarray, rate_slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The quantities of `derived_names`, and their gradients."""
    values, slopes = in_chunks(partial(_moments, model), 16, free)
    slopes = np.concatenate([(rate[:, None] * rate_slope)[:, None], slopes], axis=1)
    return np.column_stack([rate, values]), slopes


@kernel(static=1)
def _moments(model: Model, free: Array) -> tuple[Array, Array]:
    def values(joint: Array, whole: Array) -> tuple[Array, Array]:
        moments = episode_moments(model, model.layout.joint_params(joint, whole))
        stacked = jnp.stack([moments[name] for name in moment_names(model)])
        return stacked, stacked

    jacobian = jax.jacrev if model.axis.many else jax.jacfwd
    slopes, moments = jax.vmap(jacobian(values, has_aux=True))(free[:, : model.layout.joint], free)
    return moments, slopes


def mean_waits(model: Model, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In days, for a hazard at its daily mean; and their gradients."""
    values, slopes = in_chunks(partial(_mean_waits, model), 2, free)
    return values, slopes[:, : model.layout.joint]


@kernel(static=1)
def _mean_waits(model: Model, free: Array) -> tuple[Array, Array]:
    def days(one: Array) -> Array:
        params = model.layout.params(one)
        waits = model.parts.waits
        return jnp.exp(waits.log_mean(params)) / waits.daily_hazard(params)

    return jax.vmap(jax.value_and_grad(days))(free)


def delta_errors(slopes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """NaN where a quantity rests on flagged parameters alone."""
    slopes = np.where(np.einsum("jpp->jp", covariance)[:, None] != 0, slopes, 0.0)
    variance = ((slopes @ covariance) * slopes).sum(-1)
    return np.sqrt(np.where((variance > 1e-24) & np.isfinite(variance), variance, np.nan))
