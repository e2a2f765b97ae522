"""Covariances in free coordinates, and the delta method. Flagged parameters get zeros."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxclem.engine.compiled import in_chunks, kernel
from jaxclem.estimation.config import Options
from jaxclem.estimation.flags import is_interior, restricted
from jaxclem.model.layout import Layout
from jaxclem.model.moments import episode_moments, moment_names
from jaxclem.model.parameters import SQUARE
from jaxclem.model.spec import Model

FEWEST_BLOCKS = 5  # for the default sandwich, whose floor keeps it from being too small


def kept_only(matrix: np.ndarray, flags: np.ndarray) -> np.ndarray:
    kept = is_interior(flags[:, : matrix.shape[-1]])
    return np.where(kept[:, :, None] & kept[:, None, :], matrix, 0.0)


def inverse_information(options: Options, information: np.ndarray, flags: np.ndarray) -> np.ndarray:
    layout = options.model.layout
    matrix = restricted(
        information + options.prior.precision, is_interior(flags[:, : layout.joint])
    )
    return kept_only(without_levels(layout, np.linalg.inv(matrix)), flags)


def without_levels(layout: Layout, covariance: np.ndarray) -> np.ndarray:
    """The level of a row of weights changes no share, so its variance means nothing."""
    for at in (at for at in layout.distributions if at.start < layout.joint):
        covariance[:, at] -= covariance[:, at].mean(1, keepdims=True)
        covariance[:, :, at] -= covariance[:, :, at].mean(2, keepdims=True)
    return covariance


def without_negative(information: np.ndarray) -> np.ndarray:
    """A mixture's likelihood can curve upwards, which a normal approximation takes as flat."""
    values, vectors = np.linalg.eigh(np.nan_to_num(information, posinf=0.0, neginf=0.0))
    return (vectors * np.maximum(values, 0.0)[:, None]) @ vectors.swapaxes(1, 2)


def sandwich(bread: np.ndarray, meat: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return bread @ kept_only(meat, flags) @ bread


def floored_sandwich(model: Model, robust: np.ndarray, model_based: np.ndarray) -> np.ndarray:
    """Each variance is at least the model's; the correlations are those of the two's sum.

    Scores sum to zero at the estimate, so a parameter that few blocks inform would otherwise get
    a variance near zero. Intervals on a root scale already err wide, so there the floor is halfway.
    """
    both = robust + model_based
    own, floor, total = (np.einsum("jpp->jp", matrix) for matrix in (robust, model_based, both))
    floor = np.where(
        [p.link is SQUARE for p in model.layout.entries[: own.shape[1]]], total / 2, floor
    )
    scale = np.sqrt(np.maximum(own, floor) / np.maximum(total, 1e-300))
    return both * scale[:, :, None] * scale[:, None, :]


@kernel(static=1)
def _moments(model: Model, free: Array) -> tuple[Array, Array]:
    def values(u: Array, whole: Array) -> tuple[Array, Array]:
        found = episode_moments(model, model.layout.joint_params(u, whole))
        stacked = jnp.stack([found[name] for name in moment_names(model)])
        return stacked, stacked

    jacobian = jax.jacrev if model.axis.many else jax.jacfwd
    slopes, found = jax.vmap(jacobian(values, has_aux=True))(free[:, : model.layout.joint], free)
    return found, slopes


@kernel(static=1)
def _mean_waits(model: Model, free: Array) -> tuple[Array, Array]:
    def days(u: Array) -> Array:
        params, waits = model.layout.params(u), model.parts.waits
        return jnp.exp(waits.log_mean(params)) / waits.daily_hazard(params)

    return jax.vmap(jax.value_and_grad(days))(free)


def mean_waits(model: Model, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In days, for a hazard at its daily mean; and their gradients."""
    values, slopes = in_chunks(partial(_mean_waits, model), 2, free)
    return values, slopes[:, : model.layout.joint]


def derived_names(model: Model) -> list[str]:
    return ["episodes_per_day", *moment_names(model)]


def derived(
    model: Model, free: np.ndarray, rate: np.ndarray, rate_slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The quantities of `derived_names`, and their gradients."""
    values, slopes = in_chunks(partial(_moments, model), 16, free)
    slopes = np.concatenate([(rate[:, None] * rate_slope)[:, None], slopes], axis=1)
    return np.column_stack([rate, values]), slopes


def delta_errors(slopes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """NaN where a quantity rests on flagged parameters alone."""
    slopes = np.where(np.einsum("jpp->jp", covariance)[:, None] != 0, slopes, 0.0)
    variance = ((slopes @ covariance) * slopes).sum(-1)
    return np.sqrt(np.where((variance > 1e-24) & np.isfinite(variance), variance, np.nan))
