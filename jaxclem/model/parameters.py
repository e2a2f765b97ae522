"""Parameters, and the one place where they move between natural and free coordinates."""

from collections.abc import Callable, Mapping
from enum import Enum, auto
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxclem.arrays import AnyArray, SameArray, namespace

Params: TypeAlias = Mapping[str, Any]  # by name: floats, lists or arrays, as users give them


class Link(NamedTuple):
    natural: Callable[[AnyArray], AnyArray]
    free: Callable[[AnyArray], AnyArray]
    domain: tuple[float, float]
    # A mirrored link reflects at the ends of its domain. An estimate on such an end is then an
    # ordinary smooth maximum, and not a limit that iterations approach for ever.
    mirrored: bool = False

    def free_near(self, natural: AnyArray, current: AnyArray) -> AnyArray:
        """A mirrored link has many free values for one natural value: stay on this branch."""
        free = self.free(natural)
        if not self.mirrored:
            return free
        origin = np.pi * (current / np.pi).round() if self is SINE else 0.0
        return origin + namespace(free).copysign(free, current - origin)


def _exp(u: AnyArray) -> AnyArray:
    return namespace(u).exp(u)


def _log(x: AnyArray) -> AnyArray:
    return namespace(x).log(x)


def _root(x: AnyArray) -> AnyArray:
    return namespace(x).sqrt(x)


IDENTITY = Link(lambda u: u, lambda x: x, (-np.inf, np.inf))
LOG = Link(_exp, _log, (0.0, np.inf))
ABOVE_ONE = Link(lambda u: 1 + _exp(u), lambda x: _log(x - 1), (1.0, np.inf))
LOGIT = Link(lambda u: 1 / (1 + _exp(-u)), lambda x: _log(x) - namespace(x).log1p(-x), (0.0, 1.0))
SQUARE = Link(lambda u: u * u, _root, (0.0, np.inf), mirrored=True)
SINE = Link(
    lambda u: namespace(u).sin(u) ** 2, lambda x: namespace(x).arcsin(_root(x)), (0.0, 1.0), True
)


def between(low: float, high: float) -> Link:
    return Link(
        lambda u: low + (high - low) * LOGIT.natural(u),
        lambda x: LOGIT.free((x - low) / (high - low)),
        (low, high),
    )


def safe_log(x: AnyArray) -> Array:
    """Minus infinity at zero, with a gradient that stays finite."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), -jnp.inf)


class Role(Enum):
    """What a parameter is to code that must not know its name."""

    OTHER = auto()
    OPENING = auto()  # the chance of a parent's kind
    COUNT = auto()  # a mean count within an episode
    RATE = auto()  # of offspring, per day
    THREAD_RATE = auto()
    HAZARD = auto()  # the coefficients of the daily log hazard


class Parameter(NamedTuple):
    """One named parameter. Its prior is normal on the free scale, centred on `typical`."""

    name: str
    typical: float | tuple[float, ...] = 1.0  # also the starting value, unless the data suggest one
    spread: float = 1.0  # the prior's standard deviation; infinite for none
    limits: tuple[float, float] = (1e-8, 1e8)  # for the search
    link: Link = LOG
    size: int | None = None  # None for a scalar
    coupling: np.ndarray | None = None  # for a vector, the prior's precision at unit spread
    role: Role = Role.OTHER
    meaning: str = ""  # "{1}" stands for the label of kind 1
    suffixes: tuple[str, ...] = ()  # of a vector's entries, if not their positions
    kind: int | None = None  # that a scalar belongs to
    may_be_zero: bool = False
    shapes_gaps: bool = False  # a fit bends it to the distribution of gaps
    between_sd: float = 1.0  # a first guess at its spread among users, on the free scale
    max_between_sd: float = np.inf  # and the most that it may be
    # Where few events inform a parameter, its posterior is far from normal and its population
    # would drift. Each user of a pooled cohort then keeps its prior.
    pooled: bool = True
    # The entries are weights, and each of so many rows is reported as shares. Several rows make a
    # square table whose diagonal is zero, and is not stored.
    rows: int = 0
    tied: bool = False  # all users of a population have the same value


def coefficients(
    name: str, size: int, spread: float, coupling: np.ndarray | None = None
) -> Parameter:
    """Terms that add to a log or a logit."""
    return Parameter(name, 0.0, spread, (-50.0, 50.0), IDENTITY, size, coupling, between_sd=0.5)


def share(name: str, typical: float, spread: float) -> Parameter:
    return Parameter(name, typical, spread, (1e-12, 1 - 1e-12), LOGIT, may_be_zero=True)


def square_table(entries: SameArray, rows: int) -> SameArray:
    """A table from its entries off the diagonal, which are on the first axis."""
    xp = namespace(entries)
    hollow = ~np.eye(rows, dtype=bool)
    padded = xp.concatenate([xp.zeros_like(entries[:1]), entries])
    return padded[np.cumsum(hollow).reshape(rows, rows) * hollow]
