"""Checking the parameter values that users give, and knowing which of them cannot matter."""

import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxclem.errors import InputError
from jaxclem.model.parameters import Params, namespace
from jaxclem.model.spec import Model

_OF_REPOSTS = ("mu0", "rho0")


def without_effect(params: Params) -> dict[str, Any]:
    """Whether other parameters rule out the events that each of these describes."""
    no_switch = params["gamma"] == 0
    found = {}
    for kind, never in (("1", 0.0), ("0", 1.0)):
        found[f"mu{kind}"] = no_switch & (params["alpha"] == never)
        found[f"rho{kind}"] = found[f"mu{kind}"] | (no_switch & (params.get(f"mu{kind}", 0) == 0))
    return found


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _as_array(name: str, value: Any, size: int | None, model: Model) -> Any:
    try:
        array = jax.numpy.asarray(value, float) if is_traced(value) else np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r}; give a number.") from None
    if array.size != (size or 1):
        raise InputError(
            f"{name} has {array.size} values, but {model} needs {size or 1}. "
            "Pass the model that these parameters belong to."
        )
    return array.reshape(size or ())


def _check_range(name: str, value: np.ndarray, domain: tuple[float, float]) -> None:
    low, high = domain
    may_be_zero = re.fullmatch(r"alpha|gamma|kind_memory|(mu|thread_share|excitation)[01]", name)
    valid = np.isfinite(value) & (value <= high) & (value >= low if may_be_zero else value > low)
    if not valid.all():
        positive = "zero or more" if may_be_zero else "above zero"
        wanted = "between 0 and 1" if high == 1 else positive if low == 0 else "finite"
        raise InputError(f"{name} is {value[~valid].flat[0]:g}; it must be {wanted}.")


def checked(params: Params, model: Model) -> dict[str, Any]:
    """The parameters as float64 arrays. One without effect may be NaN, as a fit reports it."""
    layout = model.layout
    if not isinstance(params, Mapping):
        raise InputError(f"params must be a dict with the keys {', '.join(layout.slices)}.")
    optional = {*layout.constants, *_OF_REPOSTS}
    if missing := [name for name in layout.slices if name not in params]:
        raise InputError(f"params lacks {', '.join(missing)}, which {model} needs.")
    if unknown := sorted(params.keys() - layout.slices.keys() - optional):
        raise InputError(f"{model} has no parameter {', '.join(unknown)}. Pass the right model.")
    for name, value in layout.constants.items():
        if not is_traced(params.get(name)) and params.get(name, value) != value:
            raise InputError(
                f"{name} is {params[name]}, but with one kind it is {value:g}. Pass kinds too."
            )
    values = {p.name: _as_array(p.name, params[p.name], p.size, model) for p in layout.parameters}
    for name, idle in without_effect({**layout.constants, **values}).items():
        if name in values:
            xp = jax.numpy if is_traced([idle, values[name]]) else namespace(values[name])
            blank = xp.isnan(values[name]) | ((values[name] == 0) & name.startswith("rho"))
            values[name] = xp.where(idle & blank, 1.0, values[name])
    for p in layout.parameters:
        if not is_traced(values[p.name]):
            _check_range(p.name, values[p.name], p.link.domain)
    return {**layout.constants, **values}


def to_free(params: Params, model: Model) -> np.ndarray:
    return model.layout.free(model.layout.vector(checked(params, model)))
