"""`Model`: which laws are in use, and so which parameters there are."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxclem.errors import InputError, check_choice, check_count
from jaxclem.model import priors
from jaxclem.model.counts import COUNT_LAWS, CountLaw
from jaxclem.model.gaps import GAP_LAWS, GapLaw
from jaxclem.model.hazards import HAZARDS, Hazard
from jaxclem.model.parameters import (
    LOGIT,
    SINE,
    SQUARE,
    Layout,
    Parameter,
    coefficients,
)

EXCITATION_DAYS = (1 / 24, 1 / 4, 2.0)
DAILY_CHOICES = ("alpha", "gamma", "mu", "gaps")
MOST_KNOTS = 96
_RATE_LIMITS = (1e-6, 1e15)


@dataclass(frozen=True, repr=False)
class Model:
    """The laws of an episode model. The default is the paper's; see docs/model.md.

    Args:
        hazard: the daily shape of the parent hazard: "spline", "fourier" or "constant".
        knots: the number of splines, or "auto" to choose it by BIC.
        gaps: "exponential", "weibull", "lognormal", or the name of your own `GapLaw`.
        counts: "poisson", "geometric" or "negative_binomial".
        threads: add a fast component to the gaps between events of one kind.
        excitation: let recent events raise the parent hazard.
        weekday: scale the parent hazard by the day of the week.
        daily: which of "alpha", "gamma", "mu" and "gaps" vary with the time of day.
        priors: put weak priors on all parameters, which keeps predictions finite.
        one_kind: fix alpha = 1 and gamma = 0. Data without kinds turn this on.
    """

    hazard: str = "spline"
    knots: Any = 7
    gaps: str = "exponential"
    counts: str = "poisson"
    threads: bool = False
    excitation: bool = False
    weekday: bool = False
    daily: tuple[str, ...] = ()
    priors: bool = False
    one_kind: bool = False
    # Compared too, so that a law redefined under its old name is compiled afresh.
    gap_law: GapLaw = field(init=False)

    def __post_init__(self) -> None:
        check_choice("hazard", self.hazard, HAZARDS)
        check_choice("gaps", self.gaps, GAP_LAWS)
        check_choice("counts", self.counts, COUNT_LAWS)
        if self.knots != "auto":
            check_count("knots", self.knots, least=4)
            if self.knots > MOST_KNOTS:
                raise InputError(f"knots is {self.knots}; use at most {MOST_KNOTS}.")
            object.__setattr__(self, "knots", int(self.knots))
        daily = (self.daily,) if isinstance(self.daily, str) else tuple(self.daily)
        for name in daily:
            check_choice("daily", name, DAILY_CHOICES)
        object.__setattr__(self, "daily", tuple(name for name in DAILY_CHOICES if name in daily))
        object.__setattr__(self, "gap_law", GAP_LAWS[self.gaps])

    @classmethod
    def flexible(cls, **changes: Any) -> "Model":
        """The combination that predicts real accounts best; `changes` override its choices."""
        choices = {"knots": 12, "gaps": "lognormal", "counts": "geometric", "daily": ("alpha",)}
        switches = dict.fromkeys(("threads", "excitation", "weekday", "priors"), True)
        return cls(**{**choices, **switches, **changes})

    def settings(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.init}

    def __repr__(self) -> str:
        defaults = {f.name: f.default for f in fields(self)}
        shown = [f"{k}={v!r}" for k, v in self.settings().items() if v != defaults[k]]
        return f"Model({', '.join(shown)})"

    def __reduce__(self) -> tuple[Any, ...]:
        # Cached properties hold lambdas; a user's law has to travel to workers with its model.
        return _rebuild, (self.settings(), self.gap_law)

    @property
    def shape(self) -> Hazard:
        if self.knots == "auto" and self.hazard == "spline":
            raise InputError('knots="auto" is for fitting. Give a number, or use fit.model.')
        return HAZARDS[self.hazard](self.knots)

    @property
    def count_law(self) -> CountLaw:
        return COUNT_LAWS[self.counts]

    @property
    def daily_counts(self) -> bool:
        return "gamma" in self.daily or "mu" in self.daily

    @property
    def memoryless(self) -> bool:
        return self.count_law.memoryless and not self.daily_counts

    @property
    def kinds(self) -> str:
        """The suffixes of the parameters that each kind has."""
        return "1" if self.one_kind else "10"

    @cached_property
    def layout(self) -> Layout:
        parts = {
            "opening": _opening(self),
            "counts": _counts(self),
            "gaps": _gaps(self),
            "hazard": _hazard(self),
            "boost": _boost(self),
        }
        constants = {"alpha": 1.0, "gamma": 0.0} if self.one_kind else {}
        return Layout({name: part for name, part in parts.items() if part}, constants)

    def for_kinds(self, one_kind: bool) -> "Model":
        return replace(self, one_kind=True) if one_kind and not self.one_kind else self


def _rebuild(settings: dict[str, Any], gap_law: GapLaw) -> Model:
    GAP_LAWS.setdefault(settings["gaps"], gap_law)
    return Model(**settings)


def _share(name: str, typical: float, spread: float) -> Parameter:
    return Parameter(name, typical, spread, (1e-12, 1 - 1e-12), LOGIT)


def _waves(model: Model, choice: str, names: list[str]) -> list[Parameter]:
    spread = priors.DAILY_SPREAD
    return [coefficients(f"{name}_daily", 2, spread) for name in names if choice in model.daily]


def _opening(model: Model) -> list[Parameter]:
    if model.one_kind:
        return []
    free = Parameter("alpha", 0.5, np.inf, link=SINE)
    memory = Parameter("kind_memory", *priors.TYPICAL["kind_memory"], size=len(EXCITATION_DAYS))
    return [
        _share("alpha", *priors.TYPICAL["alpha"]) if model.priors else free,
        *_waves(model, "alpha", ["alpha"]),
        *([memory] if model.excitation else []),
    ]


def _counts(model: Model) -> list[Parameter]:
    gamma, mus = [] if model.one_kind else ["gamma"], [f"mu{kind}" for kind in model.kinds]
    means = [
        Parameter(name, *priors.TYPICAL[name])
        if model.priors
        else Parameter(name, 0.2, np.inf, link=SQUARE)
        for name in gamma + mus
    ]
    dispersions = [
        Parameter(f"{name}_dispersion", 1.0, 1.5, (1e-4, 50.0))
        for name in gamma + mus
        if model.count_law.dispersed
    ]
    return [*means, *dispersions, *_waves(model, "gamma", gamma), *_waves(model, "mu", mus)]


def _gaps(model: Model) -> list[Parameter]:
    names = [f"rho{kind}" for kind in model.kinds]
    rates = [Parameter(name, *priors.TYPICAL[name], _RATE_LIMITS) for name in names]
    shapes = [
        shape._replace(name=f"{shape.name}{kind}")
        for shape in model.gap_law.parameters()
        for kind in model.kinds
    ]
    threads = [
        *(_share(f"thread_share{x}", *priors.TYPICAL[f"thread_share{x}"]) for x in model.kinds),
        # A thread's typical gap is under a minute, or it could trade places with the other gaps.
        Parameter("thread_rho", *priors.TYPICAL["thread_rho"], (1440.0, _RATE_LIMITS[1])),
    ]
    return [
        *(rate if model.priors else rate._replace(spread=np.inf) for rate in rates),
        *shapes,
        *_waves(model, "gaps", names),
        *(threads if model.threads else []),
    ]


def _hazard(model: Model) -> list[Parameter]:
    flat = model.shape.flat
    uneven = np.eye(len(flat)) - np.outer(flat, flat) / (flat @ flat)
    if model.priors and model.hazard == "spline":
        return [coefficients("beta", len(flat), 1.0, priors.smooth_day(len(flat), *priors.DAY))]
    return [coefficients("beta", len(flat), priors.PENALTY_SPREAD, uneven)]


def _boost(model: Model) -> list[Parameter]:
    excitation = [
        Parameter(f"excitation{x}", *priors.TYPICAL[f"excitation{x}"], size=len(EXCITATION_DAYS))
        for x in model.kinds
        if model.excitation
    ]
    weekday = [coefficients("weekday", 6, 1.0, priors.week(*priors.WEEK))] if model.weekday else []
    return excitation + weekday
