"""Which estimates are on a boundary, and which the data do not identify."""

from enum import IntEnum

import numpy as np

from jaxclem.model.parameters import Layout
from jaxclem.model.spec import Model
from jaxclem.model.values import without_effect

_NO_OCCURRENCE = 1e-3  # expected occurrences, in the whole history, of what a parameter governs
_LEAST_INFORMATION = 1e-2  # a standard error of 10 on the free scale, which is mostly a log
_LEAST_INDEPENDENCE = 1e-6  # smallest eigenvalue of the information scaled to a unit diagonal


class Flag(IntEnum):
    NONE = 0
    BOUNDARY = 1
    UNIDENTIFIED = 2
    NO_EFFECT = 3  # unidentified, since other estimates rule out the events it describes

    @property
    def word(self) -> str:
        return ("", "boundary", "unidentified", "unidentified")[self]


def nearest_boundary(layout: Layout, free: np.ndarray) -> np.ndarray:
    """For mirrored parameters, the nearest free value at an end of their domain."""
    return layout.periodic * (np.pi / 2) * np.round(free / (np.pi / 2))


def snapped(layout: Layout, free: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Estimates that are on a boundary but for rounding, put exactly on it."""
    boundary = nearest_boundary(layout, free)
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
    model: Model, free: np.ndarray, bounds: np.ndarray, information: np.ndarray, penalty: float
) -> np.ndarray:
    layout = model.layout
    at_limit = (free <= bounds[0] + 1e-7) | (free >= bounds[1] - 1e-7)
    at_end = layout.mirrored & (free == nearest_boundary(layout, free))
    flags = np.where(at_limit | at_end, Flag.BOUNDARY, Flag.NONE).astype(np.int8)
    for name, idle in without_effect(layout.params(free.T)).items():
        if name in layout.slices:
            flags[idle & np.ones(len(free), bool), layout.index(name)] = Flag.NO_EFFECT

    own, prior = np.einsum("jpp->jp", information), penalty * layout.precision
    # A scalar that only its prior holds in place is not an estimate.
    scalar = np.array([p.size is None for p in layout.entries])
    weak = ~(own + prior.diagonal() > _LEAST_INFORMATION) | (
        scalar & (np.abs(own) < 0.02 * prior.diagonal())
    )
    flags[(flags == Flag.NONE) & weak] = Flag.UNIDENTIFIED
    _flag_ridges(flags, np.nan_to_num(information + prior, posinf=0.0, neginf=0.0))
    return flags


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
