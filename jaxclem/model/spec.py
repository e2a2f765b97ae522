"""`Model`: the options that users give, and the four parts that they build."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

from jaxclem.errors import InputError, check_choice, check_count
from jaxclem.model.count_laws import COUNT_LAWS, CountLaw
from jaxclem.model.counts import Counts
from jaxclem.model.gaps import Gaps
from jaxclem.model.hazards import HAZARDS
from jaxclem.model.kinds import Kinds
from jaxclem.model.laws import GAP_LAWS, WAIT_LAWS, GapLaw, Registered, WaitLaw
from jaxclem.model.layout import Layout
from jaxclem.model.opening import Opening
from jaxclem.model.waits import Waits

DAILY_CHOICES = ("alpha", "gamma", "mu", "gaps")
MOST_KNOTS = 96
_UNTIL_RESOLVED = {"gaps": "bounded_lognormal", "waits": "exponential"}
_PAPERS_PARAMETERS = ("alpha", "gamma", "mu1", "mu0", "rho1", "rho0")


class Parts(NamedTuple):
    opening: Opening
    counts: Counts
    gaps: Gaps
    waits: Waits


class Laws(NamedTuple):
    gaps: GapLaw
    counts: CountLaw
    waits: WaitLaw


REGISTRIES: dict[str, Mapping[str, Registered]] = {
    "gaps": GAP_LAWS,
    "counts": COUNT_LAWS,
    "waits": WAIT_LAWS,
}


@dataclass(frozen=True, repr=False)
class Model:
    """The laws of an episode model. The default is the paper's; see docs/model.md.

    Args:
        hazard: the daily shape of the parent hazard: "spline", "fourier", "constant", or "auto"
            for a spline wherever the log is long enough to show a daily cycle.
        knots: the number of splines, or "auto" to choose it by BIC.
        gaps: "exponential", "weibull", "lognormal", "bounded_lognormal", or the name of your
            own `GapLaw`. "auto" is log-normal, and bounded if nothing sets the scale.
        counts: "poisson", "geometric", "negative_binomial", or the name of your own `CountLaw`.
        threads: add a fast component to the gaps between events of one kind.
        excitation: let recent events raise the parent hazard.
        weekday: scale the parent hazard by the day of the week.
        daily: which of "alpha", "gamma", "mu" and "gaps" vary with the time of day.
        priors: put weak priors on all parameters, which keeps predictions finite.
        one_kind: fix alpha = 1 and gamma = 0. Data without kinds turn this on.
        waits: the law of a parent's rescaled wait: "exponential", "weibull", "lognormal",
            "burr", or the name of your own `WaitLaw`. "auto" is exponential, or in a model that
            is not steady Weibull, with many kinds and a scale given.
        sticky: let an episode's opening kind depend on the previous event's kind.
        censored: take each gap as known only to the clock's tick.
        pooled: draw users' parameters from one population. `pool=True` turns this on.
        steady: divide at one scale for all users, which is found in the gaps or learnt from known
            episodes. Pooled users also share one shape of gaps.
        pace: let the hazard's level follow how busy the last few days were.
        saturating: let excitation level off, so that simulations cannot run away.
        kinds: the labels of three or more kinds. The data set this.
    """

    hazard: str = "spline"
    knots: int | Literal["auto"] = 7
    gaps: str = "exponential"
    counts: str = "poisson"
    threads: bool = False
    excitation: bool = False
    weekday: bool = False
    daily: Sequence[str] = ()
    priors: bool = False
    one_kind: bool = False
    waits: str = "exponential"
    sticky: bool = False
    censored: bool = False
    pooled: bool = False
    steady: bool = False
    pace: bool = False
    saturating: bool = False
    kinds: Sequence[str] = ()
    # What the names stood for when the model was made: a law may be redefined under its old name.
    _laws: Laws = field(default=None, kw_only=True)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        def settle(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        check_choice("hazard", self.hazard, [*HAZARDS, "auto"])
        if self.knots != "auto":
            check_count("knots", self.knots, least=4)
            if self.knots > MOST_KNOTS:
                raise InputError(f"knots is {self.knots}; use at most {MOST_KNOTS}.")
            settle("knots", int(self.knots))
        daily = (self.daily,) if isinstance(self.daily, str) else tuple(self.daily)
        for name in daily:
            check_choice("daily", name, DAILY_CHOICES)
        settle("daily", tuple(name for name in DAILY_CHOICES if name in daily))
        settle("kinds", tuple(map(str, self.kinds)))
        if self.kinds and (self.one_kind or not 2 < len(set(self.kinds)) == len(self.kinds)):
            raise InputError(f"kinds is {self.kinds}; give three or more distinct labels, or none.")
        settle("_laws", Laws._make(map(self._law, Laws._fields)))
        hash(self._laws)  # which checks a user's laws

    def _law(self, family: str) -> Registered:
        name = getattr(self, family)
        known = getattr(self._laws, family, None)
        name = _UNTIL_RESOLVED.get(family, name) if name == "auto" else name
        if known is not None and known.name == name:
            return known
        check_choice(family, name, REGISTRIES[family])
        return REGISTRIES[family][name]

    @classmethod
    def flexible(cls, **changes: Any) -> "Model":
        """A lighter preset for people who post; `changes` override its choices."""
        choices = {"knots": 12, "gaps": "lognormal", "counts": "geometric", "daily": ("alpha",)}
        switches = dict.fromkeys(("threads", "excitation", "weekday", "priors"), True)
        return cls(**{**choices, **switches, **changes})

    @classmethod
    def predictive(cls, **changes: Any) -> "Model":
        """The preset for predicting people who post. It is best with `pool=True`."""
        choices = {
            "waits": "burr",
            "counts": "negative_binomial",
            "pace": True,
            "saturating": True,
        }
        return cls.flexible(**{**choices, **changes})

    @classmethod
    def robust(cls, **changes: Any) -> "Model":
        """The preset for dividing any log into episodes; `changes` override its choices."""
        choices = {"hazard": "auto", "gaps": "auto", "waits": "auto", "counts": "geometric"}
        switches = dict.fromkeys(("sticky", "censored", "pooled", "steady"), True)
        return cls(**{**choices, **switches, **changes})

    def settings(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if not f.kw_only}

    @property
    def own_laws(self) -> dict[str, str]:
        """The fingerprints of the laws that a user defined."""
        return {k: law.fingerprint for k, law in self._laws._asdict().items() if not law.built_in}

    def check_laws(self) -> None:
        """In another process, a class that travelled by its name may be an older one."""
        for law in self._laws:
            if not law.built_in and not law.fingerprint.endswith(law.measured()):
                raise InputError(
                    f"A worker has another definition of the law {law.name!r}. Restart the workers."
                )

    def __repr__(self) -> str:
        defaults = {f.name: f.default for f in fields(self)}
        shown = [
            f"{k}={v!r}" if k != "kinds" or len(v) < 6 else f"kinds=<{len(v)} labels>"
            for k, v in self.settings().items()
            if v != defaults[k]
        ]
        return f"Model({', '.join(shown)})"

    def __reduce__(self) -> tuple:
        # Cached properties hold lambdas; a user's law has to travel to workers with its model.
        return _rebuild, (self.settings(), self._laws)

    @cached_property
    def axis(self) -> Kinds:
        return Kinds(len(self.kinds) or 2 - self.one_kind, tuple(self.kinds))

    @cached_property
    def parts(self) -> Parts:
        if self.knots == "auto" and self.hazard == "spline":
            raise InputError('knots="auto" is for fitting. Give a number, or use fit.model.')
        if self.hazard == "auto":
            raise InputError('hazard="auto" is for fitting. Name a hazard, or use fit.model.')
        common = (self.axis, self.priors, self.pooled, self.steady)
        return Parts(
            Opening(
                *common, daily="alpha" in self.daily, memory=self.excitation, sticky=self.sticky
            ),
            Counts(
                *common,
                law=self._laws.counts,
                daily_switches="gamma" in self.daily,
                daily_repeats="mu" in self.daily,
            ),
            Gaps(
                *common,
                law=self._laws.gaps,
                daily="gaps" in self.daily,
                threads=self.threads,
                censored=self.censored,
            ),
            Waits(
                *common,
                law=self._laws.waits,
                shape=HAZARDS[self.hazard](0 if self.knots == "auto" else self.knots),
                excitation=self.excitation,
                weekday=self.weekday,
                censored=self.censored,
                pace=self.pace,
                saturating=self.saturating,
            ),
        )

    @cached_property
    def layout(self) -> Layout:
        constants = {"alpha": 1.0, "gamma": 0.0} if self.one_kind else {}
        return Layout([p for part in self.parts for p in part.parameters()], constants)

    @property
    def headline(self) -> tuple[str, ...]:
        """The scalars that every table and `params` has, fitted or not."""
        return ("gamma",) if self.kinds else _PAPERS_PARAMETERS

    @cached_property
    def for_kernels(self) -> "Model":
        """Without what compiled code ignores, so that models which differ only there share it."""
        labels = tuple(map(str, range(len(self.kinds))))
        return replace(self, kinds=labels, knots=self.knots if self.hazard == "spline" else 7)

    # Code outside this package asks these questions, and reads no option.

    @property
    def uses_rule(self) -> bool:
        """A rule divides the log, and takes the cut-off. Other models take it as log odds."""
        return self.steady

    @property
    def spans_follow_data(self) -> bool:
        return self.hazard == "auto"

    @property
    def follows_clock(self) -> bool:
        """Something may vary with the time of day."""
        return bool(self.daily) or self.hazard != "constant"

    @property
    def can_explode(self) -> bool:
        """Events raise the hazard, so a simulation may run away."""
        return self.excitation

    @property
    def describes_threads(self) -> bool:
        return self.threads

    @property
    def floors_ties(self) -> bool:
        """A tie counts as a gap of a third of a tick, where it could be censored."""
        return not self.censored

    @property
    def has_joint_prior(self) -> bool:
        """The prior correlates parameters other than the hazard's."""
        return self.pooled or self.axis.many

    @property
    def is_nearly_mixture(self) -> bool:
        """Little but the count laws keeps events from being independent given the hazard."""
        opening, counts, gaps, waits = self.parts
        plain = opening.closed_form and counts.closed_form and gaps.closed_form
        return (
            plain
            and waits.law.memoryless
            and not (self.has_joint_prior or self.excitation or self.pace)
        )


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"model is {model!r}; pass jaxclem.Model(...) or Model.robust().")


def _rebuild(settings: dict[str, Any], laws: Laws) -> Model:
    return Model(**settings, _laws=laws)
