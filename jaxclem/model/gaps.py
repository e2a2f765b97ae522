"""Gaps: the time from an event to the offspring that follows it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.polynomial.legendre import leggauss

from jaxclem.arrays import AnyArray
from jaxclem.model import priors
from jaxclem.model.laws import GAP_LAWS, GapLaw
from jaxclem.model.parameters import Parameter, Params, Role, safe_log, share
from jaxclem.model.part import Part, Ratios, ScoredTerms, SufficientStats, daily_effect, daily_terms
from jaxclem.model.rows import Rows, Wave
from jaxclem.wording import duration

THREAD_SIGMA = 1.0  # fixed: a narrower law would gain from the rounding of times
_RATE_LIMITS = (1e-6, 1e15)
_JITTER = 0.25  # in the log of a gap; as wide as the narrowest law
FINE_TICKS = 1000  # ticks; beyond so many, a clock's rounding does not matter
# Where within its tick the first of two events falls. The nodes crowd towards the tick's end,
# which is what decides a tie if gaps are far shorter than the tick.
_NODES, _WEIGHTS = leggauss(6)
_LEFT = ((_NODES[:, None] + 1) / 2) ** 2
_SHARES = _WEIGHTS[:, None] * (_NODES[:, None] + 1) / 2


def tick_bounds(gap: AnyArray, tick: AnyArray) -> tuple[Array, Array, np.ndarray]:
    """(node, row): the true gaps, in ticks, between which a clock records `gap`; and the nodes'
    weights. The lower bound of a tie is negative."""
    ticks = jnp.where(gap > tick * 0.34, jnp.minimum(gap / tick, FINE_TICKS), 0.0)
    return ticks - 1 + _LEFT, ticks + _LEFT, _SHARES


class Component(NamedTuple):
    law: GapLaw
    log_rate: Array
    shapes: dict[str, Array]
    log_share: Array | float = 0.0

    def log_density(self, gap: Array) -> Array:
        scaled = jnp.exp(self.log_rate) * gap
        return self.log_share + self.log_rate + self.law.log_density(scaled, **self.shapes)

    def _log_tail(self, gap: Array) -> Array:
        scaled = jnp.exp(self.log_rate) * jnp.maximum(gap, 1e-200)
        return self.law.log_survival(scaled, **self.shapes)

    def log_survival(self, gap: Array) -> Array:
        return self.log_share + self._log_tail(gap)

    def log_recorded(self, gap: Array, tick: Array) -> Array:
        """log P(a clock with this tick records this gap), per day like a density."""

        def of_values(values: Array, data: tuple[Array, Array]) -> Array:
            shapes = dict(zip(self.shapes, values[1:], strict=True))
            return Component(self.law, values[0], shapes)._log_recorded(*data)

        values = jnp.stack(jnp.broadcast_arrays(gap, self.log_rate, *self.shapes.values())[1:])
        return self.log_share + rowwise(of_values)(values, (gap, tick))

    def _log_recorded(self, gap: Array, tick: Array) -> Array:
        low, high, shares = tick_bounds(gap, tick)
        tails = self._log_tail(jnp.stack([jnp.where(low > 0, low, high), high]) * tick)
        longer = jnp.where(low > 0, tails[0], 0.0)
        too_long = tails[1]
        between = -jnp.expm1(jnp.minimum(too_long - longer, -1e-100))
        peak = longer[0]
        mass = peak + jnp.log((shares * jnp.exp(longer - peak) * between).sum(0) / tick)
        return jnp.where(gap / tick < FINE_TICKS, mass, self.log_density(gap))


class Mixture(NamedTuple):
    """The law of one gap. A thread's component, if any, is the last."""

    components: list[Component]

    def _total(self, terms: list[Array]) -> Array:
        return terms[0] if len(terms) == 1 else jnp.logaddexp(*terms)

    def log_density(self, gap: Array) -> Array:
        return self._total([part.log_density(gap) for part in self.components])

    def log_survival(self, gap: Array) -> Array:
        return self._total([part.log_survival(gap) for part in self.components])

    def log_recorded(self, gap: Array, tick: Array) -> Array:
        return self._total([part.log_recorded(gap, tick) for part in self.components])

    def mean(self) -> Array:
        means = [
            jnp.exp(g.log_share - g.log_rate) * g.law.mean(**g.shapes) for g in self.components
        ]
        return sum(means[1:], means[0])

    def thread_share(self) -> Array | float:
        return jnp.exp(self.components[1].log_share) if len(self.components) > 1 else 0.0

    def draw(self, quiet: Array, uniform: Array) -> Array:
        """A gap known to exceed `quiet`, from two uniforms."""
        tails = [part.log_survival(quiet) for part in self.components]
        gaps = [
            g.law.inverse_survival(tail - g.log_share + jnp.log1p(-uniform[0]), **g.shapes)
            * jnp.exp(-g.log_rate)
            for g, tail in zip(self.components, tails, strict=True)
        ]
        in_thread = uniform[1] < jnp.exp(tails[-1] - self._total(tails))
        return jnp.maximum(jnp.where(in_thread, gaps[-1], gaps[0]), quiet)


def _named(params: Params, name: str, suffix: str) -> Array:
    return params[name + suffix]


@dataclass(frozen=True, eq=False)
class Gaps(Part):
    law: GapLaw
    daily: bool
    threads: bool
    censored: bool

    def _rate(self, x: str) -> Parameter:
        typical, spread = priors.TYPICAL[f"rho{x}"]
        return Parameter(
            f"rho{x}", typical, spread if self.priors else np.inf, _RATE_LIMITS, role=Role.RATE,
            meaning=f"daily rate at which {{{x}}} follows within an episode",
            shapes_gaps=True, between_sd=0.5,
        )  # fmt: skip

    def _threads(self) -> list[Parameter]:
        shares = self.kinds.shared(
            lambda x: share(f"thread_share{x}", *priors.TYPICAL[f"thread_share{x}"])
        )
        # A thread's typical gap is under a minute, or it could trade places with the other gaps.
        rate = Parameter("thread_rho", *priors.TYPICAL["thread_rho"], (1440.0, _RATE_LIMITS[1]))
        first = shares[0]._replace(shapes_gaps=True)
        return [
            p._replace(pooled=False)
            for p in (first, *shares[1:], rate._replace(role=Role.THREAD_RATE))
        ]

    def parameters(self) -> list[Parameter]:
        rates = self.kinds.each(lambda x: self.limit_spread(self._rate(x), 0.3))
        shapes = [
            self.limit_spread(shape, 0.01)._replace(
                name=shape.name + x, pooled=self.steady or not self.priors, tied=self.steady
            )
            for shape in self.law.parameters()
            for x in self.kinds.suffixes
        ]
        waves = [daily_terms(rate.name) for rate in rates if self.daily]
        return [*rates, *shapes, *waves, *(self._threads() if self.threads else [])]

    @property
    def closed_form(self) -> bool:
        return self.law.memoryless and not (self.daily or self.threads or self.censored)

    def ratios(self, stats: SufficientStats) -> Ratios:
        count, days = (self.kinds.by_name("rho", v) for v in (stats.offspring, stats.gap_days))
        return {name: (count[name], days[name]) for name in count}

    def shortest(self, tick: np.ndarray) -> np.ndarray:
        """The least typical gap. A floored tie counts as a third of a tick, its true mean."""
        return tick / (30 if self.censored else 3)

    def law_of(
        self, params: Params, kind: Array | int, switch: Array | bool, wave: Wave
    ) -> Mixture:
        """Before an offspring of `kind`. `wave` is that of the event before the gap."""
        kinds = self.kinds
        log_rate = kinds.pick(jnp.log(jnp.asarray(kinds.stack(params, "rho"))), kind)
        if self.daily:
            log_rate += kinds.pick_shared(lambda x: daily_effect(params, f"rho{x}", wave), kind)
        shapes = {
            shape.name: jnp.asarray(kinds.pick_shared(partial(_named, params, shape.name), kind))
            for shape in self.law.parameters()
        }
        ordinary = Component(self.law, log_rate, shapes)
        if not self.threads:
            return Mixture([ordinary])
        log_in = kinds.pick_shared(lambda x: safe_log(params[f"thread_share{x}"]), kind)
        log_out = kinds.pick_shared(lambda x: safe_log(1 - params[f"thread_share{x}"]), kind)
        thread = Component(
            GAP_LAWS["lognormal"],
            jnp.log(params["thread_rho"]),
            {"sigma": jnp.asarray(THREAD_SIGMA)},
            jnp.where(switch, -jnp.inf, log_in),
        )
        return Mixture([ordinary._replace(log_share=jnp.where(switch, 0.0, log_out)), thread])

    def _law_of_rows(self, params: Params, rows: Rows) -> Mixture:
        law = self.law_of(params, rows.kind, rows.switch, rows.wave_at_start)
        if rows.rho_shift is None:
            return law
        ordinary, *thread = law.components
        return Mixture([ordinary._replace(log_rate=ordinary.log_rate + rows.rho_shift), *thread])

    def log_weight(self, params: Params, rows: Rows) -> Array:
        law = self._law_of_rows(params, rows)
        return law.log_recorded(rows.gap, rows.tick) if self.censored else law.log_density(rows.gap)

    def scored(self, params: Params, rows: Rows, parent: Array, offspring: Array) -> ScoredTerms:
        # The floor is near enough to the censored law for choosing a step, and much cheaper.
        law = self._law_of_rows(params, rows)
        # A timer's gaps are more even than the law can be. They hold its shape at a limit, and all
        # score zero, which would promise no curvature.
        at_limit: Array | bool = False
        for shape in self.law.parameters():
            value = law.components[0].shapes[shape.name]
            low, high = shape.limits
            at_limit |= (value < 1.25 * low) | (value > high / 1.25)
        jitter = np.exp(_JITTER * (-1) ** np.arange(len(rows.gap)))
        return [(offspring, law.log_density(jnp.where(at_limit, rows.gap * jitter, rows.gap)))]

    def findings(self, params: Params, labels: list[str]) -> list[str]:
        gaps = 1 / np.array(self.kinds.stack(params, "rho"))
        known = [kind for kind in self.kinds.codes if np.isfinite(gaps[kind])]
        if self.kinds.many and known:
            known = list(dict.fromkeys(f(known, key=gaps.__getitem__) for f in (min, max)))
        phrases = [f"{duration(gaps[kind])} before {labels[kind]}" for kind in known]
        typical = " to ".join(phrases) if self.kinds.many else " and ".join(phrases)
        sentences = [f"Within an episode, a typical gap is {typical}."] if phrases else []
        if self.threads and np.isfinite(params["thread_rho"]):
            sentences.append(
                f"Events in a thread are about {duration(1 / params['thread_rho'])} apart."
            )
        return sentences


RowFunction = Callable[[Float[Array, "value row"], PyTree], Float[Array, "row"]]


def rowwise(function: RowFunction) -> RowFunction:
    """The same function of (values, data), differentiated once by each of a row's values.

    Plain autodiff would run it again for each of the model's parameters. These rules hold no
    formula: they keep the few derivatives that autodiff gives, and apply the chain rule.
    """

    def gradient(values: Array, data: PyTree) -> Array:
        return jax.grad(lambda point: function(point, data).sum())(values)

    value = jax.custom_jvp(function)
    slopes = jax.custom_jvp(gradient)

    @value.defjvp
    def _value_changes(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        return value(*primals), (slopes(*primals) * tangents[0]).sum(0)

    @slopes.defjvp
    def _slopes_change(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        values, data = primals
        slope, along = jax.linearize(lambda point: gradient(point, data), values)
        curvatures = jax.vmap(along)(np.eye(len(values))[..., None] * jnp.ones_like(values))
        return slope, (curvatures * tangents[0][:, None]).sum(0)

    return value
