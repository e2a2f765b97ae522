"""Opening: the kind of an episode's first event."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxclem.arrays import namespace, solved
from jaxclem.model import priors
from jaxclem.model.counts import switch_table
from jaxclem.model.integral import EXCITATION_RATES, by_scale, fading
from jaxclem.model.kinds import ahead_of
from jaxclem.model.parameters import IDENTITY, SINE, Parameter, Params, Role, safe_log, share
from jaxclem.model.part import Part, Ratios, ScoredTerms, SufficientStats, daily_effect, daily_terms
from jaxclem.model.rows import MARKER, Rows, Wave


@dataclass(frozen=True, eq=False)
class Opening(Part):
    daily: bool
    memory: bool  # recent events add weight to their own kind
    sticky: bool  # the previous event's kind matters

    def parameters(self) -> list[Parameter]:
        if self.kinds.count == 1:
            return []
        memory = Parameter(
            "kind_memory", *priors.TYPICAL["kind_memory"], size=3, may_be_zero=True, pooled=False
        )
        stay = Parameter(
            "stay", 0.0, 3.0, (-30.0, 30.0), IDENTITY, between_sd=0.7,
            meaning="added log odds of opening with the previous event's kind",
        )  # fmt: skip
        parameters = self._many() if self.kinds.many else self._two()
        if self.memory:
            parameters.append(memory)
        if self.sticky:
            parameters.append(self.by_kind(self.kinds.vector(stay)) if self.kinds.many else stay)
        return parameters

    def _two(self) -> list[Parameter]:
        alpha = (
            share("alpha", *self.typical("alpha", (0.5, 3.0)))
            if self.unbounded
            else Parameter("alpha", 0.5, np.inf, link=SINE, may_be_zero=True)
        )
        meaning = "share of episodes that open with {1}"
        alpha = alpha._replace(role=Role.OPENING, meaning=meaning)
        return [alpha, daily_terms("alpha")] if self.daily else [alpha]

    def _many(self) -> list[Parameter]:
        count = self.kinds.count
        labels = self.kinds.labels
        opening = Parameter(
            "opening", 1.0, priors.TABLE_SPREAD, size=count, role=Role.OPENING, suffixes=labels,
            may_be_zero=True, rows=1, meaning="share of episodes that open with {}",
        )  # fmt: skip
        if not self.daily:
            return [self.by_kind(opening)]
        suffixes = tuple(f"{label}_{at}" for at in range(2) for label in labels)
        waves = daily_terms("opening")._replace(size=2 * count, suffixes=suffixes)
        return [self.by_kind(opening), waves]

    @property
    def closed_form(self) -> bool:
        return not (self.daily or self.memory or self.sticky)

    @property
    def follows_switches(self) -> bool:
        """The table of switches also weighs the kind that opens an episode."""
        return self.sticky and self.kinds.many

    def ratios(self, stats: SufficientStats) -> Ratios:
        if self.kinds.many:
            xp = namespace(stats.parents)
            level = xp.exp(xp.log(stats.parents.clip(1e-300)).mean(-1, keepdims=True))
            return {"opening": (stats.parents, level)}
        return {"alpha": (stats.parents[:, 1], stats.parents.sum(-1))}

    def _weights(self, params: Params, like: Array | float, wave: Wave) -> Array:
        if not self.kinds.many:
            alpha = params["alpha"] * jnp.ones(np.shape(like))
            return jnp.stack([1 - alpha, alpha * jnp.exp(daily_effect(params, "alpha", wave))])
        weights = ahead_of(params["opening"], like) * jnp.ones(np.shape(like))
        if self.daily and wave is not None:
            cosine, sine = jnp.split(ahead_of(params["opening_daily"], like), 2)
            weights *= jnp.exp(cosine * wave[0] + sine * wave[1])
        return weights

    def _habit(self, params: Params, previous: Array | int) -> Array:
        """The factor on each kind. One table of habits serves within and between episodes."""
        same = self.kinds.is_each(previous)
        lift = jnp.ones(())
        stay = params["stay"]
        if self.kinds.many:
            table = switch_table(params, self.kinds.count)
            usual = ahead_of(table.sum(0) / (self.kinds.count - 1), previous)
            lift = switch_table(params, self.kinds.count, previous) / jnp.maximum(usual, 1e-300)
            stay = ahead_of(stay, previous)
        return jnp.where(previous == MARKER, 1.0, jnp.where(same, jnp.exp(stay), lift))

    def chances(
        self,
        params: Params,
        previous: Array | int,
        wave: Wave,
        recent: Array | None = None,
        elapsed: Array | None = None,
    ) -> Array:
        """(kind, …): P(a parent is of that kind), after an event of kind `previous`."""
        weights = self._weights(params, previous, wave)
        if self.kinds.count == 1:
            return weights
        if self.sticky:
            weights *= self._habit(params, previous)
        if self.kinds.many or self.daily or self.sticky:
            weights /= weights.sum(0)
        if not self.memory or recent is None or elapsed is None:
            return weights
        faded = by_scale(params["kind_memory"], jnp.asarray(fading(EXCITATION_RATES, elapsed)))
        urn = (faded * recent).sum(1)
        return (weights + urn) / (1 + urn.sum(0))

    def log_weight(self, params: Params, rows: Rows) -> Array:
        if self.daily or self.memory or (self.sticky and not self.kinds.many):
            return self._log_chance(params, rows)
        if not self.sticky:  # a few logs will do for the whole block
            return self.kinds.pick(safe_log(self.chances(params, 0, None)), rows.kind)
        # Only totals over kinds are needed, and for those the rows can share one table.
        everything = jnp.append(jnp.arange(self.kinds.size), MARKER)
        weights = self._weights(params, 0, None)
        habits = self._habit({**params, "stay": np.zeros(np.shape(params["stay"]))}, everything)
        stay = jnp.append(jnp.expm1(params["stay"]) * weights, 0.0)
        totals = (weights[:, None] * habits).sum(0) + stay
        weight = weights[rows.kind] * habits[rows.kind, rows.previous]
        return safe_log(
            (weight + jnp.where(rows.kind == rows.previous, stay[rows.previous], 0.0))
            / totals[rows.previous]
        )

    def _log_chance(self, params: Params, rows: Rows) -> Array:
        chances = self.chances(params, rows.previous, rows.wave_at_end, rows.recent, rows.elapsed)
        return safe_log(self.kinds.pick(chances, rows.kind))

    def scored(self, params: Params, rows: Rows, parent: Array, offspring: Array) -> ScoredTerms:
        return [(parent, self._log_chance(params, rows))]

    def usual(self, params: Params, wave: Wave, last_kind: Callable[[Array], Array]) -> Array:
        """The shares of parents' kinds. `last_kind` maps them to those of episodes' last events."""
        if not self.sticky or self.kinds.count == 1:
            return self.chances(params, 0, wave)
        size = self.kinds.size
        after = jax.vmap(lambda kind: self.chances(params, kind, wave))(np.arange(size))
        chain = jax.vmap(last_kind)(jnp.eye(size)) @ after
        # The stationary distribution of the chain from one parent to the next.
        return solved((jnp.eye(size) * (1 + 1e-12) - chain + 1).T, np.ones(size))

    def findings(self, params: Params, labels: list[str]) -> list[str]:
        if self.kinds.count == 1 or self.sticky:
            return []
        kind = int(np.argmax(params["opening"])) if self.kinds.many else 1
        chance = params["opening"][kind] if self.kinds.many else params["alpha"]
        return [f"The chance that it opens with {labels[kind]} is {chance:.0%}."]
