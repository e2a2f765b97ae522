"""What the four parts of a model have in common, and the counts that they learn from."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array

from jaxclem.arrays import AnyArray
from jaxclem.model import priors
from jaxclem.model.kinds import Kinds
from jaxclem.model.parameters import Parameter, Params, coefficients
from jaxclem.model.rows import Rows, Wave

Ratios = dict[str, tuple[AnyArray, AnyArray]]
ScoredTerms: TypeAlias = list[tuple[Array | float, Array]]
_UNSET = np.empty(0)


class SufficientStats(NamedTuple):
    """Sums over events, weighted by the posterior. The last axis is the event's kind."""

    parents: AnyArray
    repeats: AnyArray  # offspring of the same kind as the event before
    switches: AnyArray
    gap_days: AnyArray
    # Starting values have no need of the rest.
    log_gaps: AnyArray = _UNSET
    waits: AnyArray = _UNSET  # parents that follow an event
    wait_days: AnyArray = _UNSET
    log_waits: AnyArray = _UNSET
    leaving: AnyArray = _UNSET  # draws of another kind, by the kind that is left

    @property
    def offspring(self) -> AnyArray:
        return self.repeats + self.switches

    @property
    def events(self) -> AnyArray:
        return (self.parents + self.offspring).sum(-1)


@dataclass(frozen=True, eq=False)
class Part:
    """Besides these methods, each part gives its log weights and draws its samples."""

    kinds: Kinds
    priors: bool
    pooled: bool
    steady: bool

    def parameters(self) -> list[Parameter]:
        raise NotImplementedError

    @property
    def closed_form(self) -> bool:
        """Whether `ratios` is the M-step, for those parameters that have no prior."""
        return False

    def ratios(self, stats: SufficientStats) -> Ratios:
        """Estimates as numerators and denominators (paper, B.1). They also serve as starts."""
        return {}

    def scored(self, params: Params, rows: Rows, parent: Array, offspring: Array) -> ScoredTerms:
        """Pairs (w, f) by row, such that Σ w ∇f ∇fᵀ estimates the others' information."""
        raise NotImplementedError

    def findings(self, params: Params, labels: list[str]) -> list[str]:
        """Sentences about reported parameters, which are NaN where unknown."""
        return []

    @property
    def unbounded(self) -> bool:
        """A normal prior needs a scale without ends: logs and logits, in place of roots."""
        return self.priors or self.pooled

    def limit_spread(self, parameter: Parameter, widest: float) -> Parameter:
        """With a limit to its spread among users, if they are to be steady."""
        return (
            parameter._replace(between_sd=widest, max_between_sd=widest)
            if self.steady
            else parameter
        )

    def by_kind(self, parameter: Parameter) -> Parameter:
        """A user has few events of each of many kinds, so there steady users differ even less."""
        return self.limit_spread(parameter, 0.3) if self.kinds.many else parameter

    def typical(self, name: str, weak: tuple[float, float]) -> tuple[float, float]:
        """A prior's centre and spread: `weak`, unless those for social media are asked for."""
        return priors.TYPICAL[name] if self.priors else weak


def daily_terms(name: str) -> Parameter:
    return coefficients(f"{name}_daily", 2, priors.DAILY_SPREAD)


def daily_effect(params: Params, name: str, wave: Wave) -> Array | float:
    """What the time of day adds to the parameter's log or logit."""
    terms = params.get(f"{name}_daily")
    return 0.0 if terms is None or wave is None else terms[0] * wave[0] + terms[1] * wave[1]
