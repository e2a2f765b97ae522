"""Kinds as an array axis, and the one place that knows how their parameters are named.

An event's kind is its position on the axis. With one or two kinds the paper's names hold: `mu1`
for kind 1 and `mu0` for kind 0, and a lone kind is kind 1. With more, `mu` is a vector.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxclem.arrays import AnyArray
from jaxclem.model.parameters import LOG, Parameter, Params

KIND_SPREAD = 1.0  # of a log among many kinds, so that a rare one borrows from the rest
_LEVEL_SPREAD = 10.0


def along(axis: np.ndarray, like: Array | float) -> np.ndarray:
    """A constant axis, with room behind it for all the axes of `like`."""
    return np.reshape(axis, np.shape(axis) + (1,) * np.ndim(like))


def ahead_of(values: Array | float, like: Array | float) -> Array:
    """A vector that may or may not have lanes, with room for the axes of `like`."""
    return jnp.expand_dims(values, range(1, 2 + np.ndim(like) - np.ndim(values)))


@dataclass(frozen=True)
class Kinds:
    count: int
    labels: tuple[str, ...] = ()  # of three or more

    @property
    def many(self) -> bool:
        return self.count > 2

    @property
    def size(self) -> int:
        return max(self.count, 2)

    @property
    def codes(self) -> tuple[int, ...]:
        """In the order in which they are shown."""
        return tuple(range(self.count)) if self.many else (1, 0)[: self.count]

    @property
    def suffixes(self) -> list[str]:
        return [""] if self.many else [str(code) for code in self.codes]

    def shared(self, make: Callable[[str], Parameter]) -> list[Parameter]:
        """A parameter for each suffix: so each of two kinds has its own, and more share one."""
        return [make(x)._replace(kind=int(x) if x else None) for x in self.suffixes]

    def each(self, make: Callable[[str], Parameter]) -> list[Parameter]:
        """A value for each kind."""
        scalars = self.shared(make)
        return [self.vector(scalars[0])] if self.many else scalars

    def vector(self, scalar: Parameter) -> Parameter:
        """Entries that are drawn to their own mean, which has the scalar's prior."""
        mean = np.full((self.count, self.count), 1 / self.count)
        link = scalar.link
        spread = scalar.spread
        if link.mirrored:
            link = LOG
            spread = _LEVEL_SPREAD
        coupling = (np.eye(self.count) - mean) / KIND_SPREAD**2 + mean / self.count / spread**2
        return scalar._replace(
            spread=1.0, link=link, size=self.count, coupling=coupling, suffixes=self.labels
        )

    def by_name(self, name: str, values: AnyArray) -> dict[str, AnyArray]:
        """The parameters that `each` makes, from values with the kinds on their last axis."""
        return {name: values} if self.many else {f"{name}{x}": values[..., x] for x in self.codes}

    def stack(self, params: Params, name: str) -> Array | list[Array]:
        """The values of the parameters that `each` makes, with the kinds on a first axis."""
        if self.many:
            return params[name]
        return [params[f"{name}{self.suffixes[-1]}"], params[f"{name}1"]]

    def is_each(self, kind: Array | int) -> Array:
        """(kind, …): one-hot."""
        return along(np.arange(self.size, dtype=np.int8), kind) == jnp.asarray(kind)[None]

    def pick(self, values: Array | Sequence[Array], kind: Array | int) -> Array:
        """`values[kind]`, where the kinds come first and any lanes match those of `kind`."""
        if not self.many:
            return jnp.where(kind == 1, values[1], values[0])
        values = jnp.asarray(values)
        if values.ndim == 1:
            return values[kind]
        return jnp.where(self.is_each(kind), values, 0.0).sum(0)

    def pick_shared(
        self, value_for: Callable[[str], Array | float], kind: Array | int
    ) -> Array | float:
        """`value_for(suffix)` at each kind."""
        values = [value_for(x) for x in self.suffixes]
        return values[0] if len(values) == 1 else jnp.where(kind == 1, values[0], values[1])

    def other(self, kind: Array, log_chances: Callable[[], Array], uniform: Array) -> Array:
        """A draw of another kind. `log_chances` is called only where there is a choice."""
        return self.draw(log_chances(), uniform) if self.many else 1 - kind

    def draw(self, log_chances: Array, uniform: Array) -> Array:
        """The kind at a quantile, counting down from the last."""
        tails = jnp.cumsum(jnp.exp(log_chances)[::-1], axis=0)
        return (self.size - 1 - (tails[:-1] <= uniform * tails[-1]).sum(0)).astype(np.int8)
