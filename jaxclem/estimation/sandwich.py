"""Covariances in free coordinates, and the delta method. Flagged parameters get zeros."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxclem.estimation.compiled import in_chunks, kernel
from jaxclem.estimation.flags import Flag, restricted
from jaxclem.model.moments import episode_moments, moment_names
from jaxclem.model.parameters import SQUARE
from jaxclem.model.spec import Model

FEWEST_BLOCKS = 5  # for the default sandwich, whose floor keeps it from being too small


def kept_only(matrix: np.ndarray, flags: np.ndarray) -> np.ndarray:
    kept = flags == Flag.NONE
    return np.where(kept[:, :, None] & kept[:, None, :], matrix, 0.0)


def inverse_information(
    model: Model, information: np.ndarray, flags: np.ndarray, penalty: float
) -> np.ndarray:
    matrix = restricted(information + penalty * model.layout.precision, flags == Flag.NONE)
    return kept_only(np.linalg.inv(matrix), flags)


def sandwich(bread: np.ndarray, meat: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return bread @ kept_only(meat, flags) @ bread


def floored_sandwich(model: Model, robust: np.ndarray, model_based: np.ndarray) -> np.ndarray:
    """Each variance is at least the model's; the correlations are those of the two's sum.

    Scores sum to zero at the estimate, so a parameter that few blocks inform would otherwise get
    a variance near zero. Intervals on a root scale already err wide, so there the floor is halfway.
    """
    both = robust + model_based
    own, floor, total = (np.einsum("jpp->jp", matrix) for matrix in (robust, model_based, both))
    floor = np.where([p.link is SQUARE for p in model.layout.entries], total / 2, floor)
    scale = np.sqrt(np.maximum(own, floor) / np.maximum(total, 1e-300))
    return both * scale[:, :, None] * scale[:, None, :]


@kernel(0)
def _moments(model: Model, free: Array) -> tuple[Array, Array]:
    def values(u: Array) -> tuple[Array, Array]:
        found = episode_moments(model, model.layout.params(u))
        stacked = jnp.stack([found[name] for name in moment_names(model)])
        return stacked, stacked

    slopes, found = jax.vmap(jax.jacfwd(values, has_aux=True))(free)
    return found, slopes


def derived_names(model: Model) -> list[str]:
    return ["episodes_per_day", *moment_names(model)]


def derived(
    model: Model, free: np.ndarray, rate: np.ndarray, rate_slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The quantities of `derived_names`, and their gradients."""
    values, slopes = in_chunks(partial(_moments, model), 256, free)
    slopes = np.concatenate([(rate[:, None] * rate_slope)[:, None], slopes], axis=1)
    return np.column_stack([rate, values]), slopes


def delta_errors(slopes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """NaN where a quantity rests on flagged parameters alone."""
    slopes = np.where(np.einsum("jpp->jp", covariance)[:, None] != 0, slopes, 0.0)
    variance = ((slopes @ covariance) * slopes).sum(-1)
    return np.sqrt(np.where((variance > 1e-24) & np.isfinite(variance), variance, np.nan))


def natural_slopes(model: Model, free: np.ndarray) -> np.ndarray:
    """The derivative of each natural parameter by its own free one."""
    return in_chunks(partial(_natural_slopes, model), 256, free)


@kernel(0)
def _natural_slopes(model: Model, free: Array) -> Array:
    return jax.grad(lambda u: model.layout.natural(u).sum())(free)
