"""From free estimates to the values, errors and intervals that people see."""

from functools import partial

import numpy as np
import scipy
from jaxtyping import Array

from jaxclem.arrays import AnyArray, SameArray, namespace, put
from jaxclem.engine.compiled import in_chunks, kernel
from jaxclem.estimation.config import Config
from jaxclem.estimation.estimates import Estimates
from jaxclem.estimation.flags import Flag
from jaxclem.model.layout import Layout
from jaxclem.model.spec import Model


@kernel(static=1)
def _link_slopes(model: Model, free: Array) -> Array:
    return model.layout.link_slopes(free)


def link_slopes(model: Model, free: np.ndarray) -> np.ndarray:
    """The derivative of each natural parameter by its own free one."""
    return in_chunks(partial(_link_slopes, model), 256, np.nan_to_num(free))


def fixed_values(config: Config) -> np.ndarray:
    """Exactly on an end of the range, where the search could only come close."""
    values = config.model.layout.reported(config.fixed_free)
    return np.where(np.abs(values) < 1e-25, 0.0, values)


def values(config: Config, estimates: Estimates) -> np.ndarray:
    reported = config.model.layout.reported(estimates.free)
    reported = np.where(estimates.flags == Flag.FIXED, fixed_values(config), reported)
    return np.where(estimates.flags == Flag.NO_EFFECT, np.nan, reported)


def _variances(layout: Layout, estimates: Estimates) -> np.ndarray:
    """On the free scale, and for a share of its log; NaN where there is none."""
    variance = np.hstack([np.einsum("jpp->jp", estimates.covariance), estimates.table_variance])
    shares = layout.reported(estimates.free)
    for at in layout.distributions:
        if at.start < layout.joint:
            with_total = np.einsum("jpq,jq->jp", estimates.covariance[:, at, at], shares[:, at])
        else:
            with_total = variance[:, at] * shares[:, at]
        variance[:, at] += (with_total * shares[:, at]).sum(1, keepdims=True) - 2 * with_total
    return np.where(variance > 0, variance, np.nan)


def _is_share(layout: Layout) -> np.ndarray:
    return np.array([p.rows > 0 for p in layout.entries])


def standard_errors(model: Model, estimates: Estimates) -> np.ndarray:
    layout = model.layout
    slopes = np.where(
        _is_share(layout), layout.reported(estimates.free), link_slopes(model, estimates.free)
    )
    errors = np.sqrt(_variances(layout, estimates)) * np.abs(slopes)
    return np.where(estimates.flags == Flag.NONE, errors, np.nan)


def covariance(
    layout: Layout,
    free: SameArray,
    flags: AnyArray,
    joint: AnyArray,
    table_variance: AnyArray,
    slopes: AnyArray,
) -> SameArray:
    """Return that of the reported values, from the free ones' and the links' `slopes`.

    It is NaN in the rows and columns of parameters that have no variance.
    """
    xp = namespace(free)
    identity = np.eye(layout.size)
    table = layout.size - layout.joint
    whole = xp.pad(joint, ((0, 0), (0, table), (0, table)))
    whole += xp.pad(table_variance, ((0, 0), (layout.joint, 0)))[:, None] * identity
    jacobian = slopes[:, None] * identity
    reported = layout.reported(free)
    for at in layout.distributions:
        shares = reported[:, at]
        block = shares[:, :, None] * (identity[at, at] - shares[:, None])
        jacobian = put(jacobian, np.s_[:, at, at], block)
    matrix = jacobian @ xp.nan_to_num(whole) @ jacobian.swapaxes(1, 2)
    known = (flags == Flag.NONE) & (matrix.diagonal(0, 1, 2) > 0)
    return xp.where(known[:, :, None] & known[:, None], matrix, np.nan)


def wald_limits(layout: Layout, estimates: Estimates, level: float) -> np.ndarray:
    """(…, 2): intervals that are symmetric on the free scale, or for a share on the logit's."""
    reach = scipy.special.ndtri((1 + level) / 2) * np.sqrt(_variances(layout, estimates))
    domain = layout.free(np.array([p.link.domain for p in layout.entries]).T)
    shares = np.where(_is_share(layout), layout.reported(estimates.free), 0.5)
    ends = []
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        for step in (-reach, reach):
            of_shares = scipy.special.expit(scipy.special.logit(shares) + step / (1 - shares))
            others = layout.natural(np.clip(estimates.free + step, *domain))
            ends.append(np.where(_is_share(layout), of_shares, others))
    return np.stack(ends, axis=-1)
