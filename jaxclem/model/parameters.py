"""Parameters, and the one place where they move between natural and free coordinates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

Params = Mapping[str, Any]


def namespace(array: Any) -> Any:
    """NumPy or jax.numpy, whichever `array` belongs to."""
    return array.__array_namespace__() if hasattr(array, "__array_namespace__") else np


class Link(NamedTuple):
    natural: Callable[[Any], Any]
    free: Callable[[Any], Any]
    domain: tuple[float, float]
    # A mirrored link reflects at the ends of its domain. An estimate on such an end is then an
    # ordinary smooth maximum, and not a limit that iterations approach for ever.
    mirrored: bool = False


def _exp(u: Any) -> Any:
    return namespace(u).exp(u)


IDENTITY = Link(lambda u: u, lambda x: x, (-np.inf, np.inf))
LOG = Link(_exp, np.log, (0.0, np.inf))
LOGIT = Link(lambda u: 1 / (1 + _exp(-u)), lambda x: np.log(x) - np.log1p(-x), (0.0, 1.0))
SQUARE = Link(lambda u: u * u, np.sqrt, (0.0, np.inf), mirrored=True)
SINE = Link(
    lambda u: namespace(u).sin(u) ** 2, lambda x: np.arcsin(np.sqrt(x)), (0.0, 1.0), mirrored=True
)


class Parameter(NamedTuple):
    """One named parameter. Its prior is normal on the free scale, centred on `typical`."""

    name: str
    typical: Any = 1.0  # also the starting value, unless the data suggest one
    spread: float = 1.0  # the prior's standard deviation; infinite for none
    limits: tuple[float, float] = (1e-8, 1e8)  # for the search
    link: Link = LOG
    size: int | None = None  # None for a scalar
    coupling: Any = None  # for a vector, the prior's precision at unit spread


def coefficients(name: str, size: int, spread: float, coupling: Any = None) -> Parameter:
    """Terms that add to a log or a logit."""
    return Parameter(name, 0.0, spread, (-50.0, 50.0), IDENTITY, size, coupling)


class Prior(NamedTuple):
    centre: Any
    precision: Any

    def pull(self, free: np.ndarray) -> np.ndarray:
        """The gradient of the log density."""
        return ((self.centre - free)[..., None, :] @ self.precision)[..., 0, :]

    def log_density(self, free: np.ndarray) -> np.ndarray:
        """Without its constant."""
        return 0.5 * (self.pull(free) * (free - self.centre)).sum(-1)


@dataclass(frozen=True, eq=False)
class Layout:
    """Lays named parameters out along the last axis of one vector."""

    parts: Mapping[str, Sequence[Parameter]]
    constants: Mapping[str, float]

    @cached_property
    def parameters(self) -> list[Parameter]:
        return [parameter for part in self.parts.values() for parameter in part]

    @cached_property
    def entries(self) -> list[Parameter]:
        """The parameter that each position of the vector belongs to."""
        return [p for p in self.parameters for _ in range(p.size or 1)]

    @cached_property
    def slices(self) -> dict[str, slice]:
        ends = np.cumsum([p.size or 1 for p in self.parameters]).tolist()
        return {
            p.name: slice(end - (p.size or 1), end)
            for p, end in zip(self.parameters, ends, strict=True)
        }

    @cached_property
    def names(self) -> list[str]:
        return [
            f"{p.name}_{index}" if p.size else p.name
            for p in self.parameters
            for index in range(p.size or 1)
        ]

    @property
    def size(self) -> int:
        return len(self.entries)

    def index(self, name: str) -> int:
        return self.names.index(name)

    def part(self, name: str) -> slice:
        members = self.parts[name]
        return slice(self.slices[members[0].name].start, self.slices[members[-1].name].stop)

    def named(self, vector: Any) -> dict[str, Any]:
        return {
            p.name: vector[self.slices[p.name] if p.size else self.slices[p.name].start]
            for p in self.parameters
        }

    def params(self, free: Any) -> dict[str, Any]:
        """Natural parameters by name, the constants included. Lanes may follow the first axis."""
        values = self.named(free)
        return {
            **self.constants,
            **{p.name: p.link.natural(values[p.name]) for p in self.parameters},
        }

    def natural(self, free: Any) -> Any:
        pieces = [p.link.natural(free[..., self.slices[p.name]]) for p in self.parameters]
        return namespace(free).concatenate(pieces, axis=-1)

    def free(self, natural: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            pieces = [p.link.free(natural[..., self.slices[p.name]]) for p in self.parameters]
        return np.concatenate(pieces, axis=-1)

    def vector(self, params: Params) -> np.ndarray:
        return np.concatenate([np.ravel(params[p.name]).astype(float) for p in self.parameters])

    @cached_property
    def mirrored(self) -> np.ndarray:
        return np.array([p.link.mirrored for p in self.entries])

    @cached_property
    def periodic(self) -> np.ndarray:
        return np.array([p.link is SINE for p in self.entries])

    @cached_property
    def centre(self) -> np.ndarray:
        typical = [np.broadcast_to(p.typical, p.size or 1) for p in self.parameters]
        return self.free(np.concatenate(typical).astype(float))

    @cached_property
    def precision(self) -> np.ndarray:
        precision = np.zeros((self.size, self.size))
        for p in self.parameters:
            at = self.slices[p.name]
            shape = np.eye(p.size or 1) if p.coupling is None else p.coupling
            precision[at, at] = shape / p.spread**2
        return precision

    def prior(self, penalty: float) -> Prior:
        return Prior(self.centre, penalty * self.precision)

    def bounds(self, shortest_gap: float) -> np.ndarray:
        """Lower and upper limits of the search, in free coordinates."""
        limits = np.array([p.link.domain if p.link.mirrored else p.limits for p in self.entries]).T
        rates = [name in ("rho1", "rho0", "thread_rho") for name in self.names]
        if shortest_gap > 0:
            limits[1, rates] = np.minimum(limits[1, rates], 1 / shortest_gap)
        return np.where(self.mirrored, np.array([[-np.inf], [np.inf]]), self.free(limits))
