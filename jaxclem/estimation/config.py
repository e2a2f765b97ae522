"""How a fit is made."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from jaxclem.errors import InputError, check_choice, check_count, check_number
from jaxclem.estimation.steps import METHODS
from jaxclem.model.layout import Prior
from jaxclem.model.spec import Model, check_model
from jaxclem.model.values import partly_free

_PAPER_WINDOWS, _PAPER_DAYS = 20, 100  # fix c in M = c T^(2/5)
MOST_WINDOWS = 10_000_000


@dataclass(frozen=True, eq=False)
class Options:
    model: Model
    window: Any = None
    penalty: float = 1.0
    method: str = "clem"
    starts: int | None = None
    max_iterations: int = 500
    tolerance: float = 1e-8
    fixed: Mapping[str, Any] | None = None
    population_prior: Prior | None = None  # with a centre for each history

    def __post_init__(self) -> None:
        check_model(self.model)
        if self.window is not None and self.window != "auto":
            check_number("window", self.window)
        check_number("penalty", self.penalty, zero=True)
        check_choice("method", self.method, METHODS)
        if self.starts is not None:
            check_count("starts", self.starts)
        check_count("max_iterations", self.max_iterations)
        check_number("tolerance", self.tolerance)

    @property
    def prior(self) -> Prior:
        return self.population_prior or self.model.layout.prior(self.penalty)

    def of(self, histories: Any) -> "Options":
        """For some of the histories."""
        prior = self.population_prior
        return self if prior is None else replace(self, population_prior=prior.of(histories))

    @property
    def held(self) -> np.ndarray:
        """The free values of the fixed parameters; NaN for the others."""
        return partly_free("fixed", {} if self.fixed is None else self.fixed, self.model)

    def bounds(self, resolution: np.ndarray) -> np.ndarray:
        """(history, 2, position)."""
        limits, held = (
            self.model.layout.bounds(self.model.parts.gaps.shortest(resolution)),
            self.held,
        )
        return np.where(np.isnan(held), limits, held)

    def settings(self) -> dict[str, Any]:
        """As JSON can hold them."""
        values = {f.name: getattr(self, f.name) for f in fields(self)[:-2]}
        plain = {
            name: getattr(value, "item", lambda v=value: v)() for name, value in values.items()
        }
        fixed = self.fixed and {k: np.asarray(v, float).tolist() for k, v in self.fixed.items()}
        return {**plain, "model": self.model.settings(), "fixed": fixed or None}


def chosen_window(window: Any, days: float) -> float | None:
    """For "auto", the paper's M = c T^(2/5) sub-windows, in whole days where that is possible."""
    if window == "auto":
        length = days / max(_PAPER_WINDOWS * (days / _PAPER_DAYS) ** 0.4, 1.0)
        return float(max(round(length), min(days, 1.0)))
    if window is not None:
        check_number("window", window)
        if days / window > MOST_WINDOWS:
            raise InputError(f"window={window:g} days is too short for this span. Lengthen it.")
    return None if window is None else float(window)
