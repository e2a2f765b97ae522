"""Parameters laid out along one vector, and the normal prior on that vector."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxclem.arrays import AnyArray, SameArray, namespace, put
from jaxclem.model.parameters import SINE, SQUARE, Parameter, Params, Role, square_table

# A Hessian costs the square of its size, so a larger table of kinds stays out of it.
LARGEST_JOINT_TABLE = 42


class Prior(NamedTuple):
    """`centre` may have a row for each history. Positions past `precision` are independent."""

    centre: np.ndarray
    precision: np.ndarray
    table_precision: np.ndarray = np.empty(0)
    centre_covariance: np.ndarray | None = None  # where the centre was itself estimated

    def of(self, histories: np.ndarray | int) -> "Prior":
        return self._replace(centre=self.centre[histories]) if self.centre.ndim > 1 else self

    @property
    def is_population(self) -> bool:
        """A population has a centre for each history, where the weak priors have one for all."""
        return self.centre.ndim > 1

    @property
    def diagonal(self) -> np.ndarray:
        return namespace(self.precision).concatenate(
            [self.precision.diagonal(), self.table_precision]
        )

    def gradient(self, free: AnyArray) -> np.ndarray:
        """The gradient of the log density."""
        away = self.centre - free
        size = len(self.precision)
        joint = away[..., :size]
        table = away[..., size:]
        pulls = (joint[..., None, :] @ self.precision)[..., 0, :], table * self.table_precision
        return namespace(away).concatenate(pulls, axis=-1)

    def log_density(self, free: AnyArray) -> np.ndarray:
        """Without its constant."""
        return 0.5 * (self.gradient(free) * (free - self.centre)).sum(-1)


def _stands_apart(parameter: Parameter) -> bool:
    return parameter.rows > 1 and (parameter.size or 1) > LARGEST_JOINT_TABLE


@dataclass(frozen=True, eq=False)
class Layout:
    """A vector is `free` for the search, `natural` for the laws, and `reported` for people."""

    given: Sequence[Parameter]
    constants: Mapping[str, float]

    @cached_property
    def parameters(self) -> list[Parameter]:
        return sorted(self.given, key=_stands_apart)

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
            f"{p.name}_{suffix}" if p.size else p.name
            for p in self.parameters
            for suffix in p.suffixes or range(p.size or 1)
        ]

    @property
    def size(self) -> int:
        return len(self.entries)

    @cached_property
    def joint(self) -> int:
        """The leading positions, which Hessians and covariances span: all but a large table."""
        return sum(not _stands_apart(p) for p in self.entries)

    def index(self, name: str) -> int:
        return self.names.index(name)

    def having(self, *roles: Role) -> np.ndarray:
        return reduce(np.logical_or, [self._by_role[role] for role in roles]).copy()

    @cached_property
    def _by_role(self) -> dict[Role, np.ndarray]:
        return {role: np.array([p.role is role for p in self.entries]) for role in Role}

    def _of(self, vector: AnyArray, p: Parameter) -> AnyArray:
        return vector[self.slices[p.name] if p.size else self.slices[p.name].start]

    def _split(self, vector: AnyArray) -> Iterator[tuple[Parameter, AnyArray]]:
        return ((p, self._of(vector, p)) for p in self.parameters)

    def named(self, vector: AnyArray) -> Params:
        """As users see parameters."""
        return {
            p.name: square_table(v, p.rows) if p.rows > 1 else v for p, v in self._split(vector)
        }

    def vector(self, params: Params) -> np.ndarray:
        """The inverse of `named`."""
        values = [(p, np.asarray(params[p.name], float)) for p in self.parameters]
        return np.concatenate(
            [v[~np.eye(p.rows, dtype=bool)] if v.ndim > 1 else v.ravel() for p, v in values]
        )

    def params(self, free: AnyArray) -> Params:
        """As the laws take them, with the constants. Lanes may follow the first axis."""
        return {**self.constants, **{p.name: p.link.natural(v) for p, v in self._split(free)}}

    def split(self, natural: AnyArray) -> Params:
        """Return `params`, from a vector of natural values."""
        return {**self.constants, **{p.name: v for p, v in self._split(natural)}}

    def joint_params(self, joint: AnyArray, free: AnyArray) -> Params:
        """`params` of `free`, as a function of its joint part alone."""
        whole = self.params(free)
        leading = (p for p in self.parameters if not _stands_apart(p))
        return {**whole, **{p.name: p.link.natural(self._of(joint, p)) for p in leading}}

    def natural(self, free: SameArray) -> SameArray:
        pieces = [p.link.natural(free[..., self.slices[p.name]]) for p in self.parameters]
        return namespace(free).concatenate(pieces, axis=-1)

    def link_slopes(self, free: Array) -> Array:
        """The derivative of each natural parameter by its own free one."""
        return jax.grad(lambda at: self.natural(at).sum())(free)

    @cached_property
    def hazard(self) -> slice:
        return next(self.slices[p.name] for p in self.parameters if p.role is Role.HAZARD)

    @cached_property
    def distributions(self) -> list[slice]:
        """The runs of positions that are reported as shares."""
        return [
            slice(start, start + width)
            for p in self.parameters
            if p.rows and (width := (p.size or 1) // p.rows)
            for start in range(self.slices[p.name].start, self.slices[p.name].stop, width)
        ]

    def reported(self, free: SameArray) -> SameArray:
        values = self.natural(free)
        for at in self.distributions:
            values = put(
                values, np.s_[..., at], values[..., at] / values[..., at].sum(-1, keepdims=True)
            )
        return values

    def free(self, natural: SameArray) -> SameArray:
        with np.errstate(divide="ignore"):
            pieces = [p.link.free(natural[..., self.slices[p.name]]) for p in self.parameters]
        return namespace(natural).concatenate(pieces, axis=-1)

    @cached_property
    def domains(self) -> np.ndarray:
        """(position, 2), of the reported values."""
        return np.array([(0.0, 1.0) if p.rows else p.link.domain for p in self.entries])

    @cached_property
    def between_sd(self) -> np.ndarray:
        return np.array([p.between_sd for p in self.entries])

    @cached_property
    def max_between_sd(self) -> np.ndarray:
        return np.array([p.max_between_sd for p in self.entries[: self.joint]])

    @cached_property
    def unpooled(self) -> np.ndarray:
        return np.array([not p.pooled for p in self.entries[: self.joint]])

    @cached_property
    def mirrored(self) -> np.ndarray:
        return np.array([p.link.mirrored for p in self.entries])

    @cached_property
    def on_root_scale(self) -> np.ndarray:
        return np.array([p.link is SQUARE for p in self.entries[: self.joint]])

    @cached_property
    def periodic(self) -> np.ndarray:
        return np.array([p.link is SINE for p in self.entries])

    def nearest_boundary(self, free: SameArray) -> SameArray:
        """For mirrored parameters, the nearest free value at an end of their domain."""
        return namespace(free).round(free / (np.pi / 2)) * (np.pi / 2) * self.periodic

    def off_boundary(self, free: np.ndarray) -> np.ndarray:
        """For a start: the gradient vanishes on a boundary, and far out on a log or a logit."""
        nearest = self.nearest_boundary(np.nan_to_num(free, posinf=0, neginf=0))
        ends = self.having(Role.OPENING, Role.COUNT)
        inwards = nearest + np.where(nearest > 1, -0.01, 0.01)
        moved = np.where(self.mirrored & (np.abs(free - nearest) < 0.01), inwards, free)
        return np.where(ends & ~self.mirrored, np.clip(moved, -8, 8), moved)

    @cached_property
    def centre(self) -> np.ndarray:
        typical = [np.broadcast_to(p.typical, p.size or 1) for p in self.parameters]
        return self.free(np.concatenate(typical).astype(float))

    def prior(self, penalty: float) -> Prior:
        joint = self.joint
        precision = np.zeros((joint, joint))
        for p in self.parameters:
            if (at := self.slices[p.name]).start < joint:
                shape = np.eye(p.size or 1) if p.coupling is None else p.coupling
                precision[at, at] = penalty * shape / p.spread**2
        # Scaling a row of weights changes no share, so even without a penalty its level is held.
        for at in self.distributions:
            precision[at, at] += 1 / (at.stop - at.start)
        table = [max(penalty, 1e-3) / p.spread**2 for p in self.entries[joint:]]
        return Prior(self.centre, precision, np.array(table))

    def bounds(self, shortest_gap: np.ndarray) -> np.ndarray:
        """(history, 2, position): the free limits of the search. No typical gap is shorter."""
        limits = np.array([p.link.domain if p.link.mirrored else p.limits for p in self.entries]).T
        limits = np.where(self.mirrored, np.array([[-np.inf], [np.inf]]), self.free(limits))
        bounds = np.tile(limits, (len(shortest_gap), 1, 1))
        rates = self.rates
        with np.errstate(divide="ignore"):
            fastest = np.log(1 / shortest_gap)[:, None]
        bounds[:, 1, rates] = np.minimum(bounds[:, 1, rates], fastest)
        return bounds

    @cached_property
    def rates(self) -> np.ndarray:
        return self.having(Role.RATE, Role.THREAD_RATE)
