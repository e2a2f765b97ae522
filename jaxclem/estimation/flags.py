"""Which estimates are on a boundary, and which the data do not identify."""

from enum import IntEnum
from functools import partial

import numpy as np

from jaxclem.arrays import AnyArray, SameArray, eigh, namespace, settled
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


def snapped(layout: Layout, free: SameArray, events: AnyArray) -> SameArray:
    """Estimates that are on a boundary but for rounding, put exactly on it."""
    boundary = layout.nearest_boundary(free)
    close = layout.mirrored & ((free - boundary) ** 2 * events[:, None] < _NO_OCCURRENCE)
    return namespace(free).where(close, boundary, free)


def unfolded(layout: Layout, free: np.ndarray) -> np.ndarray:
    """Mirrored parameters on the branch where they rise with their natural values."""
    turns = layout.periodic * np.round(free / np.pi)
    return np.where(layout.mirrored, np.abs(free - np.pi * turns), free)


def restricted(matrix: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The matrices with the other rows and columns replaced by the identity's."""
    both = kept[:, :, None] & kept[:, None, :]
    return namespace(matrix).where(both, matrix, np.eye(kept.shape[1]))


def find_flags(
    config: Config, prior: Prior, free: AnyArray, bounds: AnyArray, information: np.ndarray
) -> np.ndarray:
    xp = namespace(free)
    layout = config.model.layout
    precision = prior.precision
    at_limit = (free <= bounds[:, 0] + 1e-7) | (free >= bounds[:, 1] - 1e-7)
    at_end = layout.mirrored & (free == layout.nearest_boundary(free))
    flags = _flagged(xp.zeros(free.shape, np.int8), at_limit | at_end, Flag.BOUNDARY)
    for name, idle in config.model.parts.counts.without_effect(layout.params(free.T)).items():
        named = np.array(layout.names) == name
        flags = _flagged(flags, xp.reshape(idle, (-1, 1)) & named, Flag.NO_EFFECT)
    flags = _flagged(flags, ~config.estimated, Flag.FIXED)
    if prior.is_population:  # the population speaks where the data do not
        return flags

    joint = flags[:, : layout.joint]
    diagonal = information.diagonal(0, 1, 2)
    # A scalar that only its prior holds in place is not an estimate.
    scalar = np.array([p.size is None for p in layout.entries[: layout.joint]])
    weak = ~(diagonal + precision.diagonal() > _LEAST_INFORMATION) | (
        scalar & (abs(diagonal) < 0.02 * precision.diagonal())
    )
    joint = _flagged(joint, (joint == Flag.NONE) & weak, Flag.UNIDENTIFIED)
    penalised = xp.nan_to_num(information + precision, posinf=0.0, neginf=0.0)
    joint = settled(partial(_without_ridge, penalised), joint)
    return xp.concatenate([joint, flags[:, layout.joint :]], axis=1)


def with_unresolved(
    config: Config, flags: np.ndarray, free: AnyArray, resolution: AnyArray
) -> np.ndarray:
    """Return the flags, with the rates of offspring whose gaps the floor under a tie distorts."""
    with np.errstate(divide="ignore"):
        fastest = -namespace(free).log(_FEWEST_TICKS * resolution)[:, None]
    too_fast = config.model.layout.having(Role.RATE) & (free > fastest) & config.model.floors_ties
    return _flagged(flags, (flags == Flag.NONE) & too_fast, Flag.UNRESOLVED)


def _flagged(flags: np.ndarray, where: AnyArray, flag: Flag) -> np.ndarray:
    return namespace(flags).where(where, np.int8(flag), flags)


def _without_ridge(information: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """Give up the parameter that leads the flattest direction, if that is flat."""
    matrix = restricted(information, flags == Flag.NONE)
    scale = namespace(matrix).maximum(matrix.diagonal(0, 1, 2), 1e-300) ** 0.5
    values, vectors = eigh(matrix / scale[:, :, None] / scale[:, None, :])
    leads = (vectors[:, :, 0] ** 2).argmax(1)[:, None] == np.arange(flags.shape[1])
    return _flagged(flags, leads & (values[:, :1] < _LEAST_INDEPENDENCE), Flag.UNIDENTIFIED)
