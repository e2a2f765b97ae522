"""Laws of a positive number: an offspring's scaled gap, or a parent's rescaled wait."""

import hashlib
import math
from functools import cached_property
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array

from jaxclem.errors import InputError
from jaxclem.model.parameters import ABOVE_ONE, Parameter, between


class Registered:
    """A subclass with `name="..."` enters its family's registry."""

    registry: ClassVar[dict[str, Any]]
    name: ClassVar[str]

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is None:
            return
        if name in cls.registry and cls.registry[name].built_in:
            raise InputError(f"{name!r} is a built-in law. Choose another name.")
        cls.name, cls.registry[name] = name, cls()

    @property
    def built_in(self) -> bool:
        return type(self).__module__.startswith("jaxclem.model.")

    def probe(self, scale: Array) -> Array:
        """The law at a few points, with everything that a fit varies multiplied by `scale`."""
        raise NotImplementedError

    def measured(self) -> str:
        """A digest of the law's values, which changes if it is redefined."""
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            values = np.asarray(self.probe(jax.numpy.asarray(1.1)))
        text = repr([[f"{value:.7g}" for value in values], getattr(self, "shapes", None)])
        return hashlib.sha256(text.encode()).hexdigest()[:12]

    @cached_property
    def fingerprint(self) -> str:
        """Also checks a user's law for the derivatives that a fit needs."""
        if self.built_in:
            return self.name
        try:
            with jax.enable_x64(True):
                jax.eval_shape(jax.hessian(self.probe), 1.1)
        except NotImplementedError as error:
            raise InputError(
                f"The law {self.name!r} cannot be fitted: JAX lacks a method or a second "
                f"derivative that it needs ({error or 'a method is missing'}). Write it with other "
                "functions; gammainc and gammaincc work only with a shape that is a constant."
            ) from None
        return f"{self.name}-{self.measured()}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Registered) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)


GAP_LAWS: dict[str, "GapLaw"] = {}
WAIT_LAWS: dict[str, "WaitLaw"] = {}
_FAR_TAIL = 20.0  # standard deviations, past which a normal tail is its asymptote
_LOG_RANGE = 40.0  # for the numerical quantile and mean


class Law(Registered):
    """The other methods follow from `log_survival`, and are worth overriding only for speed."""

    shapes: ClassVar[dict[str, float]] = {}
    memoryless: ClassVar[bool] = False

    def probe(self, scale: Array) -> Array:
        x = scale * np.array([0.03, 0.7, 4.0])
        shapes = {p.name: scale * np.asarray(p.typical) for p in self.parameters()}
        return jnp.concatenate([self.log_survival(x, **shapes), self.log_density(x, **shapes)])

    def log_survival(self, x: Array, **shapes: Array) -> Array:
        """log P(X > x), element by element."""
        raise NotImplementedError

    def parameters(self) -> list[Parameter]:
        return [
            Parameter(name, value, 1.0, (0.05, 50.0), between_sd=0.2)
            for name, value in self.shapes.items()
        ]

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


class GapLaw(Law):
    """The law of `rho * gap`. Subclass with `name="..."` and define `log_survival`.

    `shapes` maps the name of each positive shape parameter to a typical value; each is fitted,
    and passed by keyword.
    """

    registry = GAP_LAWS


class WaitLaw(Law):
    """The law of the hazard's integral over a parent's wait. Subclass it as you would `GapLaw`."""

    registry = WAIT_LAWS


class Exponential(Law):
    memoryless = True

    def log_survival(self, x: Array, **shapes: Array) -> Array:
        return -x

    def log_density(self, x: Array, **shapes: Array) -> Array:
        return -x

    def inverse_survival(self, log_tail: Array, **shapes: Array) -> Array:
        return -log_tail

    def mean(self, **shapes: Array) -> Array:
        return jnp.ones(())


class Weibull(Law):
    """Scale one."""

    def parameters(self) -> list[Parameter]:
        return [Parameter("shape", 0.8, 0.7, (0.1, 5.0), between_sd=0.2)]

    def log_survival(self, x: Array, **shapes: Array) -> Array:
        return -jnp.exp(shapes["shape"] * jnp.log(x))

    def inverse_survival(self, log_tail: Array, **shapes: Array) -> Array:
        return (-log_tail) ** (1 / shapes["shape"])

    def mean(self, **shapes: Array) -> Array:
        return jnp.exp(special.gammaln(1 + 1 / shapes["shape"]))


class LogNormal(Law):
    """Median one."""

    def parameters(self) -> list[Parameter]:
        # The floor on sigma stops the law from collapsing onto tied times.
        return [Parameter("sigma", 1.3, 0.3, (0.25, 6.0), between_sd=0.2)]

    def log_survival(self, x: Array, **shapes: Array) -> Array:
        # `log_ndtr` is slower, and loses the small difference from zero that censoring needs.
        z = jnp.log(x) / shapes["sigma"]
        near = jnp.minimum(jnp.where(z > 0, z, -z), _FAR_TAIL)
        far = jnp.maximum(z, _FAR_TAIL)
        tail = special.erfc(near / math.sqrt(2)) / 2
        beyond = (_FAR_TAIL**2 - far**2) / 2 - jnp.log(far / _FAR_TAIL)
        return jnp.where(z > 0, jnp.log(tail) + beyond, jnp.log1p(-tail))

    def log_density(self, x: Array, **shapes: Array) -> Array:
        log_x = jnp.log(x)
        sigma = shapes["sigma"]
        return -0.5 * (log_x / sigma) ** 2 - log_x - jnp.log(sigma * math.sqrt(2 * math.pi))

    def inverse_survival(self, log_tail: Array, **shapes: Array) -> Array:
        return jnp.exp(-shapes["sigma"] * special.ndtri(jnp.exp(log_tail)))

    def mean(self, **shapes: Array) -> Array:
        return jnp.exp(shapes["sigma"] ** 2 / 2)


class ExponentialGap(Exponential, GapLaw, name="exponential"):
    pass


class ExponentialWait(Exponential, WaitLaw, name="exponential"):
    pass


class WeibullGap(Weibull, GapLaw, name="weibull"):
    pass


class WeibullWait(Weibull, WaitLaw, name="weibull"):
    pass


class LogNormalGap(LogNormal, GapLaw, name="lognormal"):
    pass


class LogNormalWait(LogNormal, WaitLaw, name="lognormal"):
    pass


class BurrWait(WaitLaw, name="burr"):
    """Weibull, at a rate that is itself drawn from a gamma law; its tail falls as a power.

    A shape above one spaces episodes out, and yet a long silence is evidence of a lower rate.
    """

    def parameters(self) -> list[Parameter]:
        # Waits look more regular to the fit that has seen them than they prove later, so a
        # population would drift towards a high shape and a light tail.
        return [
            Parameter("shape", 1.0, 0.15, (0.1, 10.0), pooled=False),
            Parameter("tail", 3.0, 0.3, (1.01, 1e4), ABOVE_ONE, pooled=False),
        ]

    def log_survival(self, x: Array, **shapes: Array) -> Array:
        shape = shapes["shape"]
        size = shapes["tail"] / shapes["shape"]
        return -size * jnp.log1p(jnp.exp(shape * jnp.log(x)) / size)

    def log_density(self, x: Array, **shapes: Array) -> Array:
        shape = shapes["shape"]
        tail = shapes["tail"]
        rising = jnp.log(shape) + (shape - 1) * jnp.log(x)
        return rising + (1 + shape / tail) * self.log_survival(x, **shapes)

    def inverse_survival(self, log_tail: Array, **shapes: Array) -> Array:
        shape = shapes["shape"]
        size = shapes["tail"] / shapes["shape"]
        return (size * jnp.expm1(-log_tail / size)) ** (1 / shape)

    def mean(self, **shapes: Array) -> Array:
        root = 1 / shapes["shape"]
        size = shapes["tail"] / shapes["shape"]
        gammas = special.gammaln(size - root) + special.gammaln(1 + root) - special.gammaln(size)
        return jnp.exp(gammas + root * jnp.log(size))


class BoundedLogNormalGap(LogNormal, GapLaw, name="bounded_lognormal"):
    """Its middle 95% spans at most a factor of 360. A wider law also swallows the short waits."""

    link = between(0.25, 1.5)

    def parameters(self) -> list[Parameter]:
        return [Parameter("sigma", 1.0, 1.5, (0.2501, 1.4999), self.link, between_sd=0.3)]
