"""Laws of the number of further segments in an episode, and of further events in a segment."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxclem.model.laws import Registered

COUNT_LAWS: dict[str, "CountLaw"] = {}
_SERIES_TERMS = 4096
_Loop = tuple[Array, Array, Array]


class CountLaw(Registered):
    """A power-series law on 0, 1, 2, …, given its mean. The mean's M-step is then a ratio.

    Subclass with `name="..."`, and define `log_generating`, `first_step` and `taper`.
    """

    registry = COUNT_LAWS
    dispersed: ClassVar[bool] = False  # has a dispersion parameter
    memoryless: ClassVar[bool] = False  # `taper` is one, so age does not matter

    def probe(self, scale: Array) -> Array:
        mean = scale * jnp.array([0.3, 2.0])
        counts = jnp.array([2.0, 5.0])
        zero = self.log_zero(mean, scale)
        step = self.first_step(mean, scale)
        return jnp.concatenate([zero, step, self.taper(counts, scale)])

    def log_generating(self, z: float, mean: Array, dispersion: Array | float) -> Array:
        """log E[z ** N]."""
        raise NotImplementedError

    def first_step(self, mean: Array, dispersion: Array | float) -> Array:
        """P(1) / P(0)."""
        raise NotImplementedError

    def taper(self, count: Array, dispersion: Array | float) -> Array:
        """P(count) / P(count - 1), relative to `first_step`."""
        raise NotImplementedError

    def log_zero(self, mean: Array, dispersion: Array | float) -> Array:
        return self.log_generating(0.0, mean, dispersion)

    def odds_of_more(
        self, count: Array, mean: Array, dispersion: Array | float, smooth: bool
    ) -> Array:
        """P(N ≥ count) / P(N = count - 1). A `smooth` series has a fixed length and a gradient."""
        first = self.first_step(mean, dispersion) * jnp.ones_like(count)
        if self.memoryless:
            return first / (1 - first)

        def add_term(state: _Loop) -> _Loop:
            step, term, total = state
            term = term * first * self.taper(count + step, dispersion)
            return step + 1, term, total + term

        def matters(state: _Loop) -> Array:
            return (state[0] < 16 * _SERIES_TERMS) & jnp.any(state[1] > 1e-17 * state[2])

        start = (jnp.zeros(()), jnp.ones_like(first), jnp.zeros_like(first))
        if smooth:
            return jax.lax.fori_loop(0, _SERIES_TERMS, lambda _, s: add_term(s), start)[2]
        return jax.lax.while_loop(matters, add_term, start)[2]

    def draw(
        self, uniform: Array, mean: Array, dispersion: Array | float, least: Array | None = None
    ) -> Array:
        """The count at quantile `uniform`, given that it is at `least` so large."""
        first = self.first_step(mean, dispersion)
        if least is None:
            least = jnp.zeros_like(uniform)
            log_mass = self.log_zero(mean, dispersion)
        else:
            log_mass = -jnp.log1p(self.odds_of_more(least + 1, mean, dispersion, False))

        def unfinished(state: _Loop) -> Array:
            count, log_mass, left = state
            # Rounding can leave a sliver that no count fills.
            return (left > 0) & ((log_mass > -45) | (count < mean))

        def next_count(state: _Loop) -> _Loop:
            count, log_mass, left = state
            log_mass = log_mass + jnp.log(first * self.taper(count + 1, dispersion))
            return count + unfinished(state), log_mass, left - jnp.exp(log_mass)

        start = (least, log_mass + jnp.zeros_like(uniform), uniform - jnp.exp(log_mass))
        return jax.lax.while_loop(lambda state: unfinished(state).any(), next_count, start)[0]


class Poisson(CountLaw, name="poisson"):
    def log_generating(self, z: float, mean: Array, dispersion: Array | float) -> Array:
        return mean * (z - 1)

    def first_step(self, mean: Array, dispersion: Array | float) -> Array:
        return mean

    def taper(self, count: Array, dispersion: Array | float) -> Array:
        return 1 / count


class Geometric(CountLaw, name="geometric"):
    memoryless = True

    def log_generating(self, z: float, mean: Array, dispersion: Array | float) -> Array:
        return -jnp.log1p(mean * (1 - z))

    def first_step(self, mean: Array, dispersion: Array | float) -> Array:
        return mean / (1 + mean)

    def taper(self, count: Array, dispersion: Array | float) -> Array:
        return jnp.ones_like(count)


class NegativeBinomial(CountLaw, name="negative_binomial"):
    """Variance mean + dispersion * mean²: Poisson near dispersion 0, geometric at 1."""

    dispersed = True

    def log_generating(self, z: float, mean: Array, dispersion: Array | float) -> Array:
        return -jnp.log1p(dispersion * mean * (1 - z)) / dispersion

    def first_step(self, mean: Array, dispersion: Array | float) -> Array:
        return mean / (1 + dispersion * mean)

    def taper(self, count: Array, dispersion: Array | float) -> Array:
        return (1 + dispersion * (count - 1)) / count
