"""The sandwich covariance H⁻¹ J H⁻¹, in free coordinates. Flagged parameters get zeros.

The bread H is minus the Hessian of the penalised log likelihood. The meat J sums the outer products
of the scores of stretches of time, which are taken as independent.
"""

import numpy as np
from jaxtyping import Float

from jaxclem.arrays import inverse, namespace, put
from jaxclem.estimation.config import Config
from jaxclem.estimation.flags import Flag, is_interior, restricted
from jaxclem.estimation.hessian import Curvature
from jaxclem.model.layout import Layout, Prior

FEWEST_STRETCHES = 5  # for the default sandwich, whose floor keeps it from being too small


def default_covariance(
    config: Config, prior: Prior, curvature: Curvature, flags: np.ndarray
) -> tuple[Float[np.ndarray, "history position position"], Float[np.ndarray, "history"]]:
    """The covariance, and the effective number of parameters."""
    layout = config.model.layout
    xp = namespace(flags)
    # The estimate uses up one stretch's worth of variation.
    correction = curvature.stretches / xp.maximum(curvature.stretches - 1, 1)
    meat = curvature.meat * correction[:, None, None]
    on_boundary = (flags == Flag.BOUNDARY).sum(1)
    if prior.is_population:
        covariance, degrees = _pooled_covariance(layout, prior, curvature.information, meat, flags)
        return covariance, degrees + on_boundary

    bread = inverse_information(layout, prior, curvature.information, flags)
    covariance = floored(sandwich(bread, meat, flags), bread, layout.on_root_scale)
    covariance = xp.where(curvature.stretches[:, None, None] < FEWEST_STRETCHES, np.nan, covariance)
    if config.window is None:
        degrees = is_interior(flags).sum(1) - float(len(layout.distributions))
    else:  # tr(H⁻¹ J), as for any composite likelihood
        degrees = (bread * interior_only(meat, flags)).sum((1, 2))
    return covariance, degrees + on_boundary


def _pooled_covariance(
    layout: Layout, prior: Prior, information: np.ndarray, meat: np.ndarray, flags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A user's distance from the population's centre varies too, and the centre is an estimate."""
    information = positive_part(information)
    bread = inverse_information(layout, prior, information, flags)
    robust = sandwich(bread, meat + prior.precision, flags)
    covariance = floored((robust + bread) / 2, bread, layout.on_root_scale)
    if prior.centre_covariance is not None:
        covariance += bread @ (prior.precision @ prior.centre_covariance @ prior.precision) @ bread
    return covariance, (bread * information).sum((1, 2))


def sandwich(bread: np.ndarray, meat: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return bread @ interior_only(meat, flags) @ bread


def floored(
    robust: np.ndarray, model_based: np.ndarray, halfway: np.ndarray | bool = False
) -> np.ndarray:
    """No variance is below the model's, and the correlations are those of the two matrices' sum.

    Scores sum to zero at the estimate, so a parameter that few stretches inform would otherwise get
    a variance near zero. Where intervals already err wide, the floor is `halfway` between the two.
    """
    xp = namespace(robust)
    both = robust + model_based
    variance, floor, total = (matrix.diagonal(0, -2, -1) for matrix in (robust, model_based, both))
    floor = xp.where(halfway, total / 2, floor)
    scale = xp.sqrt(xp.maximum(variance, floor) / xp.maximum(total, 1e-300))
    return both * scale[..., :, None] * scale[..., None, :]


def inverse_information(
    layout: Layout, prior: Prior, information: np.ndarray, flags: np.ndarray
) -> np.ndarray:
    interior = is_interior(flags[:, : layout.joint])
    bread = inverse(restricted(information + prior.precision, interior))
    # The level of a row of weights changes no share, so its variance means nothing.
    for at in layout.distributions:
        if at.start < layout.joint:
            for axis, index in ((1, np.s_[:, at]), (2, np.s_[:, :, at])):
                bread = put(bread, index, bread[index] - bread[index].mean(axis, keepdims=True))
    return interior_only(bread, flags)


def interior_only(matrix: np.ndarray, flags: np.ndarray) -> np.ndarray:
    kept = is_interior(flags[:, : matrix.shape[-1]])
    return namespace(matrix).where(kept[:, :, None] & kept[:, None, :], matrix, 0.0)


def positive_part(information: np.ndarray) -> np.ndarray:
    """A mixture's log likelihood can be convex, which a normal approximation takes as flat."""
    values, vectors = np.linalg.eigh(np.nan_to_num(information, posinf=0.0, neginf=0.0))
    return (vectors * np.maximum(values, 0.0)[:, None]) @ vectors.swapaxes(1, 2)
