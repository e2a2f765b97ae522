"""What a fit finds, as arrays with a row for each history."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxclem.data.histories import ranges
from jaxclem.estimation.derived import derived_names
from jaxclem.model.spec import Model

OBSERVED = ("observed_size", "observed_minutes", "cutoff_minutes", "episodes_p_value")


class Caution(IntEnum):
    """Bits, which saved files hold."""

    PREFERS_SWAP = 1  # the data prefer parents and offspring swapped
    JOINS_LATE = 2
    LEAVES_EARLY = 4
    MACHINE = 8


class Status(IntEnum):
    """Saved files hold these numbers: add to the end only."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    STALLED = 2
    EPISODE_TOO_LONG = 3
    FAILED = 4
    TOO_FEW_EVENTS = 5
    NO_EVENTS = 6

    @property
    def word(self) -> str:
        return self.name.lower()


class Estimates(NamedTuple):
    """A row for each history, in free coordinates."""

    status: np.ndarray
    free: np.ndarray
    flags: np.ndarray
    log_likelihood: np.ndarray
    covariance: np.ndarray  # the default sandwich; NaN if there are too few blocks
    table_variance: np.ndarray  # of the entries of a large table, which `covariance` leaves out
    degrees: np.ndarray  # the effective number of parameters
    derived: np.ndarray
    derived_slopes: np.ndarray
    observed: np.ndarray  # the quantities of OBSERVED
    cautions: np.ndarray
    iterations: np.ndarray
    traces: np.ndarray  # all histories' end to end, each of `iterations` + 1 values

    @staticmethod
    def blank(model: Model, status: np.ndarray) -> "Estimates":
        size = model.layout.size
        joint = model.layout.joint
        quantities = len(derived_names(model))

        def nan(*shape: int) -> np.ndarray:
            return np.full((len(status), *shape), np.nan)

        flags = np.zeros((len(status), size), np.int8)
        iterations = np.zeros(len(status), np.int64)
        return Estimates(
            status.astype(np.int8),
            nan(size),
            flags,
            nan(),
            nan(joint, joint),
            nan(size - joint),
            nan(),
            nan(quantities),
            nan(quantities, joint),
            nan(len(OBSERVED)),
            np.zeros(len(status), np.int16),
            iterations,
            nan(),
        )

    @staticmethod
    def unfitted(model: Model, counts: np.ndarray) -> "Estimates":
        return Estimates.blank(model, np.where(counts, Status.TOO_FEW_EVENTS, Status.NO_EVENTS))

    def replaced(self, which: np.ndarray, other: "Estimates") -> "Estimates":
        order = np.arange(len(self.status))
        order[which] = len(order) + np.arange(len(which))
        return Estimates.join([self, other]).take(order)

    @staticmethod
    def join(parts: Sequence["Estimates"]) -> "Estimates":
        return Estimates(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: ArrayLike) -> "Estimates":
        which = np.atleast_1d(which)
        lengths = self.iterations + 1
        at = ranges((np.cumsum(lengths) - lengths)[which], lengths[which])
        return Estimates._make([*(field[which] for field in self[:-1]), self.traces[at]])

    @property
    def fitted(self) -> np.ndarray:
        return self.status < Status.FAILED
