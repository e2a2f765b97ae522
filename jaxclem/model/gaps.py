"""Laws of the gap before an offspring."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array

from jaxclem.errors import InputError
from jaxclem.model.parameters import Parameter

GAP_LAWS: dict[str, "GapLaw"] = {}
_LOG_RANGE = 40.0  # of the scaled gap, for the numerical quantile and mean


class GapLaw:
    """The law of `rho * gap`. Subclass with `name="..."` and define `log_survival`.

    `shapes` maps the name of each positive shape parameter to a typical value; each is fitted
    for each kind and passed by keyword. The other methods follow from `log_survival`, and are
    worth overriding only for speed.
    """

    shapes: ClassVar[dict[str, float]] = {}

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is None:
            return
        if name in GAP_LAWS and GAP_LAWS[name].built_in:
            raise InputError(f"{name!r} is a built-in gap law. Choose another name.")
        GAP_LAWS[name] = cls()

    @property
    def built_in(self) -> bool:
        return type(self).__module__ == __name__

    def log_survival(self, x: Array, **shapes: Array) -> Array:
        """log P(X > x), element by element."""
        raise NotImplementedError

    def parameters(self) -> list[Parameter]:
        return [Parameter(name, value, 1.0, (0.05, 50.0)) for name, value in self.shapes.items()]

    def log_density(self, x: Array, **shapes: Array) -> Array:
        value, slope = jax.jvp(
            lambda at: self.log_survival(at, **shapes), (x,), (jnp.ones_like(x),)
        )
        return value + jnp.log(jnp.maximum(-slope, 1e-300))

    def inverse_survival(self, log_tail: Array, **shapes: Array) -> Array:
        def halve(step: Array, log_x: Array) -> Array:
            beyond = self.log_survival(jnp.exp(log_x), **shapes) > log_tail
            return log_x + jnp.where(beyond, 1, -1) * _LOG_RANGE * 0.5 ** (step + 1.0)

        return jnp.exp(jax.lax.fori_loop(0, 48, halve, jnp.zeros_like(log_tail)))

    def mean(self, **shapes: Array) -> Array:
        log_x, width = np.linspace(-_LOG_RANGE, _LOG_RANGE, 1601, retstep=True)
        # Far in the tail a law may overflow, and its derivatives with it.
        alive = self.log_survival(jnp.exp(log_x), **shapes) > -700
        log_tail = self.log_survival(jnp.exp(jnp.where(alive, log_x, 0.0)), **shapes)
        return width * jnp.sum(jnp.where(alive, jnp.exp(log_x + log_tail), 0.0))


class Exponential(GapLaw, name="exponential"):
    def log_survival(self, x: Array, **shapes: Array) -> Array:
        return -x

    def log_density(self, x: Array, **shapes: Array) -> Array:
        return -x

    def inverse_survival(self, log_tail: Array, **shapes: Array) -> Array:
        return -log_tail

    def mean(self, **shapes: Array) -> Array:
        return jnp.ones(())


class Weibull(GapLaw, name="weibull"):
    """Scale 1 / rho."""

    def parameters(self) -> list[Parameter]:
        return [Parameter("shape", 0.8, 0.7, (0.1, 5.0))]

    def log_survival(self, x: Array, **shapes: Array) -> Array:
        return -jnp.exp(shapes["shape"] * jnp.log(x))

    def inverse_survival(self, log_tail: Array, **shapes: Array) -> Array:
        return (-log_tail) ** (1 / shapes["shape"])

    def mean(self, **shapes: Array) -> Array:
        return jnp.exp(special.gammaln(1 + 1 / shapes["shape"]))


class LogNormal(GapLaw, name="lognormal"):
    """Median 1 / rho."""

    def parameters(self) -> list[Parameter]:
        # The floor on sigma stops the law from collapsing onto tied times.
        return [Parameter("sigma", 1.3, 0.3, (0.25, 6.0))]

    def log_survival(self, x: Array, **shapes: Array) -> Array:
        return special.log_ndtr(-jnp.log(x) / shapes["sigma"])

    def log_density(self, x: Array, **shapes: Array) -> Array:
        log_x, sigma = jnp.log(x), shapes["sigma"]
        return -0.5 * (log_x / sigma) ** 2 - log_x - jnp.log(sigma * math.sqrt(2 * math.pi))

    def inverse_survival(self, log_tail: Array, **shapes: Array) -> Array:
        return jnp.exp(-shapes["sigma"] * special.ndtri(jnp.exp(log_tail)))

    def mean(self, **shapes: Array) -> Array:
        return jnp.exp(shapes["sigma"] ** 2 / 2)
