"""The model's laws for a given kind of event and time of day."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxclem.model.gaps import GAP_LAWS, GapLaw
from jaxclem.model.parameters import Params
from jaxclem.model.spec import Model

THREAD_SIGMA = 1.0  # fixed: a narrower law would gain from the rounding of times


def safe_log(x: Any) -> Array:
    """Minus infinity at zero, with a gradient that stays finite."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), -jnp.inf)


def of_kind(model: Model, kind: Any, value_for: Any) -> Array:
    """`value_for("1")` at originals and `value_for("0")` at reposts."""
    return jnp.where(kind, value_for("1"), value_for(model.kinds[-1]))


def _swing(params: Params, name: str, wave: Any) -> Any:
    """What the time of day adds to the parameter's log or logit."""
    terms = params.get(f"{name}_daily")
    return 0.0 if terms is None else terms[0] * wave[0] + terms[1] * wave[1]


def log_opening(params: Params, kind: Any, wave: Any, memory: Any = None) -> Array:
    """log P(a parent is of this kind). `memory` adds (originals, reposts) to the urn."""
    alpha = params["alpha"]
    if "alpha_daily" in params:
        odds = alpha * jnp.exp(_swing(params, "alpha", wave))
        alpha = odds / (odds + (1 - alpha))
    if memory is None:
        return jnp.where(kind, safe_log(alpha), safe_log(1 - alpha))
    return safe_log(jnp.where(kind, alpha + memory[0], 1 - alpha + memory[1]) / (1 + sum(memory)))


class Count(NamedTuple):
    mean: Any
    dispersion: Any


class Counts(NamedTuple):
    """The count laws of an episode whose parent comes at a given time."""

    switches: Count
    originals: Count
    reposts: Count

    def of(self, kind: Any) -> Count:
        return Count(*(jnp.where(kind, *pair) for pair in zip(*self[1:], strict=True)))


def counts_at(model: Model, params: Params, wave: Any) -> Counts:
    def count(name: str) -> Count:
        mean = params[name] * jnp.exp(_swing(params, name, wave))
        return Count(mean, params.get(f"{name}_dispersion", 1.0))

    return Counts(count("gamma"), count("mu1"), count(f"mu{model.kinds[-1]}"))


class Gap(NamedTuple):
    """One component of the law of an offspring's gap."""

    law: GapLaw
    log_rate: Array
    shapes: dict[str, Array]
    log_share: Any = 0.0

    def scaled(self, gap: Array) -> Array:
        return jnp.exp(self.log_rate) * gap

    def log_density(self, gap: Array) -> Array:
        return (
            self.log_share + self.log_rate + self.law.log_density(self.scaled(gap), **self.shapes)
        )

    def log_survival(self, gap: Array) -> Array:
        tail = self.law.log_survival(self.scaled(jnp.maximum(gap, 1e-200)), **self.shapes)
        return self.log_share + tail


def gap_components(model: Model, params: Params, kind: Any, switch: Any, wave: Any) -> list[Gap]:
    """The gap's mixture, threads last. `wave` is that of the event before the gap."""
    log_rate = of_kind(
        model, kind, lambda x: jnp.log(params[f"rho{x}"]) + _swing(params, f"rho{x}", wave)
    )
    shapes = {
        shape.name: of_kind(model, kind, lambda x, name=shape.name: params[name + x])
        for shape in model.gap_law.parameters()
    }
    ordinary = Gap(model.gap_law, log_rate, shapes)
    if not model.threads:
        return [ordinary]
    log_in = of_kind(model, kind, lambda x: safe_log(params[f"thread_share{x}"]))
    log_out = of_kind(model, kind, lambda x: safe_log(1 - params[f"thread_share{x}"]))
    thread = Gap(
        GAP_LAWS["lognormal"],
        jnp.log(params["thread_rho"]),
        {"sigma": jnp.asarray(THREAD_SIGMA)},
        jnp.where(switch, -jnp.inf, log_in),
    )
    return [ordinary._replace(log_share=jnp.where(switch, 0.0, log_out)), thread]


def _log_sum(terms: list[Array]) -> Array:
    return terms[0] if len(terms) == 1 else jnp.logaddexp(*terms)


def log_gap_density(components: list[Gap], gap: Array) -> Array:
    return _log_sum([component.log_density(gap) for component in components])


def log_gap_survival(components: list[Gap], gap: Array) -> Array:
    return _log_sum([component.log_survival(gap) for component in components])
