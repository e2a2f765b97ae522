"""Counts: an episode's segments, their kinds, and the events in each."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxclem.arrays import AnyArray
from jaxclem.model import priors
from jaxclem.model.count_laws import CountLaw
from jaxclem.model.kinds import ahead_of
from jaxclem.model.parameters import SQUARE, Parameter, Params, Role, safe_log, square_table
from jaxclem.model.part import Part, Ratios, ScoredTerms, SufficientStats, daily_effect, daily_terms
from jaxclem.model.rows import Rows, Wave

_FOLLOWED = 64  # segments whose kinds are followed one by one; the chain has settled by then


class Count(NamedTuple):
    mean: Array
    dispersion: Array | float


class Ageing(NamedTuple):
    """All that the recursion needs of a model, so that models share its compiled code."""

    law: CountLaw
    daily: bool  # the counts' means follow the time of the episode's parent

    @property
    def memoryless(self) -> bool:
        """An episode's age does not matter."""
        return self.law.memoryless and not self.daily


def count_log_weights(
    law: CountLaw, switches: Count, repeats: Count, switch: Array | bool
) -> tuple[Array, Array]:
    """The counts' part in the log weights of a parent, and of an episode's first offspring."""
    alone = law.log_zero(*repeats)
    same = safe_log(law.first_step(*repeats))
    other = safe_log(law.first_step(*switches)) + alone
    return law.log_zero(*switches) + alone, jnp.where(switch, other, same)


def switch_table(params: Params, count: int, previous: Array | int | None = None) -> Array:
    """(kind, next kind, …): the next segment's chances. With `previous`, those rows alone."""
    table = square_table(jnp.asarray(params["switch"]), count)
    table /= jnp.maximum(table.sum(1, keepdims=True), 1e-300)
    if previous is None:
        return table
    if table.ndim == 2:
        return jnp.moveaxis(table[previous], -1, 0)
    return jnp.take_along_axis(table, jnp.maximum(previous, 0)[None, None], axis=0)[0]


@dataclass(frozen=True, eq=False)
class Counts(Part):
    law: CountLaw
    daily_switches: bool
    daily_repeats: bool

    def _mean(self, name: str, meaning: str) -> Parameter:
        shape = (
            Parameter(name, *self.typical(name, (1.0, 4.0)))
            if self.unbounded
            else Parameter(name, 0.2, np.inf, link=SQUARE)
        )
        return self.limit_spread(shape, 0.7)._replace(
            role=Role.COUNT, meaning=meaning, may_be_zero=True, shapes_gaps=True, between_sd=0.7
        )

    def parameters(self) -> list[Parameter]:
        kinds = self.kinds
        gamma = [self._mean("gamma", "switches of kind in an episode")] if kinds.count > 1 else []
        mus = kinds.each(
            lambda x: self._mean(f"mu{x}", f"further events in a run that begins with {{{x}}}")
        )
        mus = list(map(self.by_kind, mus))
        parameters = gamma + mus
        if self.law.dispersed:
            parameters += [
                Parameter(f"{p.name}_dispersion", 1.0, 1.5, (1e-4, 50.0)) for p in gamma + mus
            ]
        if self.daily_switches:
            parameters += [daily_terms(p.name) for p in gamma]
        if self.daily_repeats:
            parameters += [daily_terms(p.name) for p in mus]
        if kinds.many:
            pairs = tuple(f"{a}_{b}" for a in kinds.labels for b in kinds.labels if a != b)
            switch = Parameter(
                "switch", 1.0, priors.TABLE_SPREAD, size=len(pairs), suffixes=pairs,
                may_be_zero=True, rows=kinds.count,
            )  # fmt: skip
            parameters.append(switch)
        return parameters

    @property
    def daily(self) -> bool:
        return self.daily_switches or self.daily_repeats

    @property
    def ageing(self) -> Ageing:
        return Ageing(self.law, self.daily)

    @property
    def largest_start(self) -> float:
        """Of a mean count. Where age matters, larger first guesses only drive its cap up."""
        return np.inf if self.pooled and self.ageing.memoryless else 3.0

    @property
    def closed_form(self) -> bool:
        return not (self.law.dispersed or self.daily)

    def ratios(self, stats: SufficientStats) -> Ratios:
        repeats, segments = (
            self.kinds.by_name("mu", values)
            for values in (stats.repeats, stats.parents + stats.switches)
        )
        return {
            "gamma": (stats.switches.sum(-1), stats.parents.sum(-1)),
            **{name: (repeats[name], segments[name]) for name in repeats},
        }

    def switch_information(self, params: Params, stats: SufficientStats) -> AnyArray:
        """For each entry of the table of switches, its expected count."""
        weights = params["switch"].T.reshape(*stats.leaving.shape, -1)
        expected = stats.leaving[..., None] * weights / weights.sum(-1, keepdims=True)
        return expected.reshape(len(expected), -1)

    def switches(self, params: Params, wave: Wave) -> Count:
        """Of an episode whose parent comes at the time of `wave`."""
        mean = params["gamma"] * jnp.exp(daily_effect(params, "gamma", wave))
        return Count(mean, params.get("gamma_dispersion", 1.0))

    def repeats(self, params: Params, wave: Wave, kind: Array | int) -> Count:
        kinds = self.kinds
        factor = jnp.exp(kinds.pick_shared(lambda x: daily_effect(params, f"mu{x}", wave), kind))
        return Count(
            kinds.pick(kinds.stack(params, "mu"), kind) * factor,
            kinds.pick_shared(lambda x: params.get(f"mu{x}_dispersion", 1.0), kind),
        )

    def all_repeats(self, params: Params, wave: Wave, like: Array | float) -> Count:
        """With the kinds on a first axis, and the axes of `like` behind."""
        by_kind = jax.vmap(lambda kind: self.repeats(params, wave, kind + jnp.zeros_like(like)))(
            np.arange(self.kinds.size)
        )
        shape = (self.kinds.size, *np.shape(like))
        return Count(*(jnp.broadcast_to(ahead_of(f, like), shape) for f in by_kind))

    def log_weights(self, params: Params, rows: Rows) -> tuple[Array, Array]:
        switches = self.switches(params, rows.wave_at_end)
        if self.daily:
            repeats = self.repeats(params, rows.wave_at_end, rows.kind)
            opens, grows = count_log_weights(self.law, switches, repeats, rows.switch)
        else:  # a few logs will do for the whole block
            repeats = self.all_repeats(params, None, 0)
            (opens, same), (_, other) = (
                count_log_weights(self.law, switches, repeats, s) for s in (False, True)
            )
            opens, same, other = (self.kinds.pick(v, rows.kind) for v in (opens, same, other))
            grows = jnp.where(rows.switch, other, same)
        if self.kinds.many:
            chance = switch_table(params, self.kinds.count)[rows.previous, rows.kind]
            grows += jnp.where(rows.switch, safe_log(chance), 0.0)
        return opens, grows

    def log_next_kinds(self, params: Params, kind: Array | int) -> Array:
        """(next kind, …): log P, given that it differs from `kind`."""
        if self.kinds.many:
            return safe_log(switch_table(params, self.kinds.count, kind))
        return jnp.where(self.kinds.is_each(kind), -jnp.inf, 0.0)

    def scored(self, params: Params, rows: Rows, parent: Array, offspring: Array) -> ScoredTerms:
        wave = rows.wave_at_end
        terms: ScoredTerms = []
        for draws, count in (
            (parent, self.switches(params, wave)),
            (parent + offspring * rows.switch, self.repeats(params, wave, rows.kind)),
        ):
            step = self.law.first_step(*count)  # the information about a log mean, per draw
            mean, dispersion = (jnp.divide(x, jax.lax.stop_gradient(x + 1e-200)) for x in count)
            terms += [(draws * step, mean), (draws * (step / (1 + step)) ** 2, dispersion)]
        return terms

    def visits(self, params: Params, wave: Wave, opening: Array) -> tuple[Array, Array]:
        """By kind: an episode's expected segments after its first, and the chance of being last."""
        law = self.law
        switches = self.switches(params, wave)
        if not self.kinds.many:
            # Kinds alternate, so an odd number of switches favours the kind that did not open.
            odd = -jnp.expm1(law.log_generating(-1.0, *switches)) / 2
            return switches.mean / 2 + (0.5 - opening) * odd, opening + (1 - 2 * opening) * odd
        table = switch_table(params, self.kinds.count)
        counts = jnp.arange(1.0, _FOLLOWED + 1)
        steps = safe_log(law.first_step(*switches) * law.taper(counts, switches.dispersion))
        exactly = jnp.exp(law.log_zero(*switches) + jnp.cumsum(jnp.append(0.0, steps)))
        at_least = 1 - jnp.cumsum(exactly)
        later = jax.lax.scan(lambda p, _: (p @ table,) * 2, opening, length=_FOLLOWED)[1]
        settled = later[_FOLLOWED // 2 :].mean(0)
        entered = at_least[:-1] @ later + (switches.mean - at_least[:-1].sum()) * settled
        return entered, exactly[0] * opening + exactly[1:] @ later + at_least[-1] * settled

    def without_effect(self, params: Params) -> dict[str, Array]:
        """Whether other parameters rule out the events that each of these describes."""
        if self.kinds.many:
            return {}
        no_switch = params["gamma"] == 0
        idle = {}
        for x, never in (("1", 0.0), ("0", 1.0)):
            idle[f"mu{x}"] = no_switch & (params["alpha"] == never)
            idle[f"rho{x}"] = idle[f"mu{x}"] | (no_switch & (params.get(f"mu{x}", 0) == 0))
        return idle
