"""Checking the parameter values that users give."""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxclem.arrays import AnyArray, namespace
from jaxclem.errors import InputError
from jaxclem.model.choices import with_kinds
from jaxclem.model.parameters import Parameter, Params
from jaxclem.model.spec import Model

FARTHEST = 60.0  # stands for an end of a log's or a logit's range


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _as_array(p: Parameter, value: ArrayLike, model: Model, users: int | None = None) -> AnyArray:
    try:
        array = jax.numpy.asarray(value, float) if is_traced(value) else np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{p.name} is {value!r}; give a number.") from None
    shape = (p.rows, p.rows) if p.rows > 1 else (p.size,) if p.size else ()
    if array.shape != (users, *shape):
        if array.size != np.prod(shape):
            raise InputError(
                f"{p.name} has {array.size} values, but {model} needs {int(np.prod(shape))}. "
                "Pass the model that these parameters belong to."
                if users is None
                else f"{p.name} has the shape {array.shape}. Give {(users, *shape)} for a value "
                f"for each user, or {shape} for one that they share."
            )
        array = array.reshape(shape)
    if p.rows and not is_traced(array):
        hollow = p.rows == 1 or not array.diagonal(0, -2, -1).any()
        if not (hollow and np.allclose(array.sum(-1), 1, atol=1e-3)):
            rule = "have a zero diagonal and rows that sum" if p.rows > 1 else "sum"
            raise InputError(f"{p.name} must {rule} to one.")
    return array[..., ~np.eye(p.rows, dtype=bool)] if p.rows > 1 else array


def _check_range(p: Parameter, values: AnyArray) -> None:
    value = np.asarray(values)
    low, high = p.link.domain
    valid = np.isfinite(value) & (value <= high) & (value >= low if p.may_be_zero else value > low)
    if not valid.all():
        positive = "zero or more" if p.may_be_zero else "above zero"
        least = positive if low == 0 else f"above {low:g}" if low > 0 else "finite"
        wanted = f"between {low:g} and {high:g}" if high < np.inf else least
        raise InputError(f"{p.name} is {value[~valid].flat[0]:g}; it must be {wanted}.")


def checked(params: Params, model: Model, users: int | None = None) -> Params:
    """Return the parameters as float64 arrays, each perhaps with a first axis of so many `users`.

    One without effect may be NaN, as a fit reports it.
    """
    layout = model.layout
    if not isinstance(params, Mapping):
        raise InputError(f"params must be a dict with the keys {', '.join(layout.slices)}.")
    if missing := [name for name in layout.slices if name not in params]:
        raise InputError(f"params lacks {', '.join(missing)}, which {model} needs.")
    if unknown := sorted(params.keys() - layout.slices.keys() - {*model.headline}):
        raise InputError(f"{model} has no parameter {', '.join(unknown)}. Pass the right model.")
    for name, value in layout.constants.items():
        if not is_traced(params.get(name)) and np.any(params.get(name, value) != value):
            raise InputError(
                f"{name} is {params[name]}, but with one kind it is {value:g}. Pass kinds too."
            )
    values = {p.name: _as_array(p, params[p.name], model, users) for p in layout.parameters}
    idle = model.parts.counts.without_effect({**layout.constants, **values})
    for p in layout.parameters:
        if p.name in idle:
            given = values[p.name]
            xp = jax.numpy if is_traced([idle[p.name], given]) else namespace(given)
            blank = xp.isnan(given) | ((given == 0) & (not p.may_be_zero))
            unused = idle[p.name] if given.ndim else xp.all(idle[p.name])
            values[p.name] = xp.where(unused & blank, 1.0, given)
        if not is_traced(values[p.name]):
            _check_range(p, values[p.name])
    return {**layout.constants, **values}


def to_free(params: Params, model: Model) -> np.ndarray:
    return model.layout.free(model.layout.vector(checked(params, model)))


def partly_free(name: str, params: Params, model: Model) -> np.ndarray:
    """The free vector of some parameters, or of single entries such as "beta_0"; NaN elsewhere."""
    layout = model.layout
    if not isinstance(params, Mapping):
        raise InputError(f"{name} must be a dict of parameters, such as {{'gamma': 0}}.")
    natural = np.full(layout.size, np.nan)
    whole = {p.name: p for p in layout.parameters}
    for key, value in params.items():
        if key in whole:
            p = whole[key]
            at = layout.slices[key]
        elif key in layout.names and not layout.entries[layout.index(key)].rows:
            at = slice(layout.index(key), layout.index(key) + 1)
            p = layout.entries[at.start]._replace(name=key, size=None)
        elif key in model.headline and (
            key not in layout.constants or layout.constants[key] == value
        ):
            continue  # of the kind that the data lack
        else:
            raise InputError(f"{name} names {key!r}, but the parameters are {', '.join(whole)}.")
        natural[at] = array = _as_array(p, value, model)
        _check_range(p, array[~np.isnan(array)])
    return np.clip(layout.free(natural), -FARTHEST, FARTHEST)


def model_of(params: Params, model: Model) -> Model:
    """For parameters that come without data: their shapes tell the number of kinds."""
    if not isinstance(params, Mapping):
        return model
    labels = [str(kind) for kind in range(np.size(params.get("opening", ())))]
    return with_kinds(model, "alpha" not in params, labels)
