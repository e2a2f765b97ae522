"""Laws that are found by name, and told apart by what they compute."""

import hashlib
from functools import cached_property
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array

from jaxclem.errors import InputError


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
