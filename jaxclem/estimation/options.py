"""How a fit is made."""

from dataclasses import dataclass, fields
from typing import Any

from jaxclem.errors import InputError, check_choice, check_count, check_number
from jaxclem.estimation.directions import METHODS
from jaxclem.model.parameters import Prior
from jaxclem.model.spec import Model

_PAPER_WINDOWS, _PAPER_DAYS = 20, 100  # fix c in M = c T^(2/5)
MOST_WINDOWS = 10_000_000


@dataclass(frozen=True)
class Options:
    model: Model
    window: Any = None
    penalty: float = 1.0
    method: str = "clem"
    starts: int | None = None
    max_iterations: int = 500
    tolerance: float = 1e-8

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
        return self.model.layout.prior(self.penalty)

    def settings(self) -> dict[str, Any]:
        """As JSON can hold them."""
        values = {f.name: getattr(self, f.name) for f in fields(self)}
        plain = {
            name: getattr(value, "item", lambda v=value: v)() for name, value in values.items()
        }
        return {**plain, "model": self.model.settings()}


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(f"model is {model!r}; pass jaxclem.Model(...) or Model.flexible().")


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
