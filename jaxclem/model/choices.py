"""The options that a user leaves to the data. Every "auto" is resolved here."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxclem.errors import InputError
from jaxclem.model.spec import Model

KNOT_CHOICES = (4, 5, 7, 9, 12, 16)
_USUAL_KNOTS = 7

# What sets the time scale of episodes: a rule, the user's cut-off or episodes, or the fit alone.
ScaleSource: TypeAlias = Literal["rule", "user", "fit"]


def resolved(
    model: Model, one_kind: bool, labels: Sequence[str], shows_days: bool, scale: ScaleSource
) -> Model:
    """The model for some data, but for its knots, which take fits to choose.

    Freer laws divide worse unless something else sets the scale, and many kinds mark it.
    """
    model = with_kinds(model, one_kind, labels)
    automatic = {
        "hazard": "spline" if shows_days else "constant",
        "gaps": "bounded_lognormal" if scale == "fit" else "lognormal",
        "waits": "weibull" if scale == "user" and model.kinds else "exponential",
    }
    return _with_auto_from(model, automatic)


def _with_auto_from(model: Model, values: Mapping[str, Any]) -> Model:
    chosen = {name: value for name, value in values.items() if getattr(model, name) == "auto"}
    return replace(model, **chosen)


def resolved_like(model: Model, other: Model) -> Model:
    """With whatever is left to the data decided as in `other`."""
    model = replace(model, one_kind=other.one_kind, kinds=other.kinds, pooled=other.pooled)
    return _with_auto_from(model, other.settings())


def with_kinds(model: Model, one_kind: bool, labels: Sequence[str] = ()) -> Model:
    """For data with one kind, or with these `labels` if they are three or more."""
    if model.kinds or model.one_kind:
        return model
    if len(labels) > 2:
        return replace(model, kinds=labels)
    return replace(model, one_kind=one_kind)


def check_kinds(model: Model, labels: Sequence[str], has_several: bool) -> None:
    if model.one_kind and has_several:
        raise InputError(
            "The model has one kind, but the events have more, such as reposts. Leave one_kind "
            "out, or the kinds."
        )
    if model.kinds and tuple(model.kinds) != tuple(labels):
        raise InputError(f"The model has the kinds {', '.join(model.kinds)}. Pass events of those.")


def with_usual_knots(model: Model) -> Model:
    return _with_auto_from(model, {"knots": _USUAL_KNOTS})


def knot_candidates(model: Model) -> list[Model]:
    """The models that BIC is to choose among."""
    if model.knots == "auto" and model.hazard == "spline":
        return [replace(model, knots=knots) for knots in KNOT_CHOICES]
    return [with_usual_knots(model)]


def pools(model: Model, asked: bool | None, has_covariates: bool) -> bool:
    return model.pooled or has_covariates if asked is None else bool(asked)


def suits_memoryless_fit(model: Model) -> bool:
    """Whether it is the robust preset, but for the options that its estimator also takes."""
    open_options = ("hazard", "knots", "sticky", "kinds", "one_kind")
    chosen = {name: getattr(model, name) for name in open_options}
    preset = Model.robust(gaps="lognormal", waits="exponential", **chosen)
    return model == preset and model.hazard != "fourier"


_SECOND = 1 / 86400
_MINUTE = 1 / 1440
_HOUR = 1 / 24
# The longest gap within an episode, before an original and before a repost. The kinds have their
# own rates, so their optima can lie at different scales.
_CUTOFFS = (
    (30 * _MINUTE, 30 * _MINUTE),
    (5 * _SECOND, 10 * _MINUTE),
    (10 * _MINUTE, 5 * _SECOND),
    (6 * _HOUR, 6 * _HOUR),
    (5 * _SECOND, 6 * _HOUR),
)
_SHARES_OF_MEAN_GAP = ((1.0, 1.0), (0.05, 0.05))  # for a pooled model, which knows no unit of time


def starting_cutoffs(
    model: Model, mean_gap: np.ndarray, count: int | None
) -> Float[np.ndarray, "history start 2"]:
    """The cut-offs that give the starts: the usual ones, then more that are even in log time."""
    usual = np.array(_SHARES_OF_MEAN_GAP if model.pooled else _CUTOFFS)
    if count is None:
        # With a component for threads and priors on the rates, there is little to choose between.
        count = 1 if model.threads and model.priors else len(usual)
    quasi_random = (np.arange(count)[:, None] * np.array([0.7548776662, 0.5698402910]) + 0.5) % 1
    varied = _SECOND * (12 * _HOUR / _SECOND) ** quasi_random
    if model.pooled:
        scale = mean_gap
        varied = varied / (6 * _HOUR)
        usual = usual[::-1] if model.threads else usual
    else:  # the cut-offs suit people who post; far busier or quieter logs get them scaled
        scale = mean_gap / np.clip(mean_gap, _HOUR, 2.0)
    return scale[:, None, None] * np.concatenate([usual, varied])[:count]
