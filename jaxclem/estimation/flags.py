"""Which estimates are on a boundary, and which the data do not identify."""

from enum import IntEnum

import numpy as np

from jaxclem.estimation.config import Config
from jaxclem.model.layout import Layout, Prior
from jaxclem.model.parameters import Role

_NO_OCCURRENCE = 1e-3  # expected occurrences, in the whole history, of what a parameter governs
_LEAST_INFORMATION = 1e-2  # a standard error of 10 on the free scale, which is mostly a log
_LEAST_INDEPENDENCE = 1e-6  # smallest eigenvalue of the information scaled to a unit diagonal
_FEWEST_TICKS = 2.0  # in a typical gap; with so many, the floor biases a rate by under 4%


class Flag(IntEnum):
    NONE = 0
    BOUNDARY = 1
    UNIDENTIFIED = 2
    NO_EFFECT = 3  # unidentified, since other estimates rule out the events it describes
    FIXED = 4
    UNRESOLVED = 5  # a rate too fast for the clock, in a model that floors its gaps

    @property
    def word(self) -> str:
        return ("", "boundary", "unidentified", "unidentified", "fixed", "unresolved")[self]


def is_unidentified(flags: np.ndarray) -> np.ndarray:
    return (flags == Flag.UNIDENTIFIED) | (flags == Flag.NO_EFFECT)


def is_interior(flags: np.ndarray) -> np.ndarray:
    """At a smooth maximum, and so a part of the covariance."""
    return (flags == Flag.NONE) | (flags == Flag.UNRESOLVED)


def snapped(layout: Layout, free: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Estimates that are on a boundary but for rounding, put exactly on it."""
    boundary = layout.nearest_boundary(free)
    close = layout.mirrored & ((free - boundary) ** 2 * events[:, None] < _NO_OCCURRENCE)
    return np.where(close, boundary, free)


def unfolded(layout: Layout, free: np.ndarray) -> np.ndarray:
    """Mirrored parameters on the branch where they rise with their natural values."""
    turns = layout.periodic * np.round(free / np.pi)
    return np.where(layout.mirrored, np.abs(free - np.pi * turns), free)


def restricted(matrix: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The matrices with the other rows and columns replaced by the identity's."""
    return np.where(kept[:, :, None] & kept[:, None, :], matrix, np.eye(kept.shape[1]))


def find_flags(
    config: Config, prior: Prior, free: np.ndarray, bounds: np.ndarray, information: np.ndarray
) -> np.ndarray:
    model = config.model
    layout = config.model.layout
    precision = prior.precision
    at_limit = (free <= bounds[:, 0] + 1e-7) | (free >= bounds[:, 1] - 1e-7)
    at_end = layout.mirrored & (free == layout.nearest_boundary(free))
    flags = np.where(at_limit | at_end, Flag.BOUNDARY, Flag.NONE).astype(np.int8)
    for name, idle in model.parts.counts.without_effect(layout.params(free.T)).items():
        if name in layout.slices:
            flags[idle & np.ones(len(free), bool), layout.index(name)] = Flag.NO_EFFECT
    flags[:, ~config.estimated] = Flag.FIXED
    if prior.is_population:  # the population speaks where the data do not
        return flags

    joint = flags[:, : layout.joint]
    diagonal = np.einsum("jpp->jp", information)
    # A scalar that only its prior holds in place is not an estimate.
    scalar = np.array([p.size is None for p in layout.entries[: layout.joint]])
    weak = ~(diagonal + precision.diagonal() > _LEAST_INFORMATION) | (
        scalar & (np.abs(diagonal) < 0.02 * precision.diagonal())
    )
    joint[(joint == Flag.NONE) & weak] = Flag.UNIDENTIFIED
    _flag_ridges(joint, np.nan_to_num(information + precision, posinf=0.0, neginf=0.0))
    return flags


def too_fast(config: Config, free: np.ndarray, resolution: np.ndarray) -> np.ndarray:
    """The rates of offspring whose gaps the floor under a tie distorts."""
    with np.errstate(divide="ignore"):
        fastest = -np.log(_FEWEST_TICKS * resolution)[:, None]
    return config.model.layout.having(Role.RATE) & (free > fastest) & (config.model.floors_ties)


def _flag_ridges(flags: np.ndarray, information: np.ndarray) -> None:
    """Give up the parameter that leads the flattest direction, until no direction is flat."""
    jobs = np.arange(len(flags))
    while jobs.size:
        matrix = restricted(information[jobs], flags[jobs] == Flag.NONE)
        scale = np.sqrt(np.maximum(np.einsum("jpp->jp", matrix), 1e-300))
        values, vectors = np.linalg.eigh(matrix / scale[:, :, None] / scale[:, None, :])
        flat = values[:, 0] < _LEAST_INDEPENDENCE
        jobs = jobs[flat]
        flags[jobs, np.abs(vectors[flat, :, 0]).argmax(1)] = Flag.UNIDENTIFIED
