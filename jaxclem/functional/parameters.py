"""The way in and out of the functions: parameters by name, shifts by row, and 64-bit floats."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxclem.errors import InputError, check_choice
from jaxclem.functional.batch import Batch
from jaxclem.model.layout import Layout
from jaxclem.model.parameters import LOG, LOGIT, Link, Parameter, Params, square_table
from jaxclem.model.rows import Rows
from jaxclem.model.values import FARTHEST, checked, is_traced

Shifts: TypeAlias = Mapping[str, Any]
_NEEDS_FLOAT64 = (
    "JAX has rounded the inputs to float32, where a one-second gap can become zero. Call "
    'jax.config.update("jax_enable_x64", True) first, or use "with jax.enable_x64(True):" '
    "around the jit, grad or vmap, and make the arrays in float64."
)


class Inputs(NamedTuple):
    """What the compiled functions take."""

    values: Params  # as the laws take them, each perhaps with a first axis of users
    batch: Batch
    shifts: Shifts

    @property
    def layout(self) -> Layout:
        return self.batch.model.layout

    def is_shared(self, p: Parameter) -> bool:
        return np.ndim(self.values[p.name]) == bool(p.size)

    @property
    def natural(self) -> Float[Array, "user position"]:
        def columns(p: Parameter) -> Array:
            width = p.size or 1
            return jnp.broadcast_to(
                self.values[p.name].reshape(-1, width), (self.batch.size, width)
            )

        return jnp.hstack(list(map(columns, self.layout.parameters)))

    @property
    def free(self) -> Float[Array, "user position"]:
        """On the scale of the priors. Weights that only give shares are at their prior's level."""
        layout = self.layout
        free = jnp.clip(layout.free(self.natural), -FARTHEST, FARTHEST)
        for at in layout.distributions:
            free = free.at[:, at].add((layout.centre[at] - free[:, at]).mean(1, keepdims=True))
        return free

    @property
    def rows(self) -> Rows:
        """With the shifts. That of a rate holds over the wait which follows its event."""
        rows = self.batch.rows
        shifted = {name: self.batch.at_events(shift) for name, shift in self.shifts.items()}
        hazard, rho = (
            jnp.roll(shifted[name], 1) if name in shifted else None for name in ("hazard", "rho")
        )
        return rows._replace(hazard_shift=hazard, rho_shift=rho, parent_shift=shifted.get("parent"))


def require_float64(traced: PyTree) -> None:
    leaves = filter(is_traced, jax.tree.leaves(traced))
    if not jax.enable_x64.value or any(leaf.dtype == jnp.float32 for leaf in leaves):
        raise InputError(_NEEDS_FLOAT64)


def in_float64(function: Callable[[], PyTree], given: PyTree) -> PyTree:
    """Return what the function does. Unless JAX is set to 64 bits, only NumPy can hold that."""
    if is_traced(given):
        require_float64(given)
    if jax.enable_x64.value:
        return function()
    with jax.enable_x64(True):
        found = function()
    return found if is_traced(found) else jax.device_get(found)


def call(
    function: Callable[..., PyTree], params: Params, batch: Batch, shifts: Shifts | None, *more: Any
) -> Any:
    """Return `function(inputs, *more)`, once the public arguments are checked."""

    def run() -> PyTree:
        _check_batch(batch)
        inputs = Inputs(_values(params, batch), batch, _shifts(shifts or {}, batch))
        # A batch that `jit` closes over is a constant, which XLA would take long to fold.
        return function(inputs._replace(batch=jax.lax.optimization_barrier(batch)), *more)

    return in_float64(run, (params, batch))


def _check_batch(batch: Batch) -> None:
    if not isinstance(batch, Batch):
        raise InputError("batch must be what functional.pack returns. Pack the events first.")
    if batch.owner.ndim > 1:
        raise InputError("This batch is split into parts. Take one by its index, or use vmap.")


def _values(params: Params, batch: Batch) -> Params:
    values = checked(params, batch.model, batch.size)
    return {p.name: values[p.name] for p in batch.model.layout.parameters}


def _shifts(shifts: Shifts, batch: Batch) -> Shifts:
    if not isinstance(shifts, Mapping):
        raise InputError('shifts must be a dict, such as {"hazard": values}.')
    arrays = {
        name: jnp.asarray(shift, float) for name, shift in shifts.items() if shift is not None
    }
    for name, shift in arrays.items():
        check_choice("a shift", name, ("hazard", "rho", "parent"))
        if shift.shape != batch.merged.shape:
            raise InputError(
                f"The shift of {name} has the shape {shift.shape}. Give a value for each of the "
                f"batch's {len(batch.merged):,} rows."
            )
    return arrays


def by_name(layout: Layout, free: Float[Array, "user position"]) -> dict[str, Array]:
    """Return the parameters as users see them, with the user axis first."""
    named = layout.named(layout.reported(free).T)
    return {name: jnp.moveaxis(value, -1, 0) for name, value in named.items()}


def initial(batch: Batch) -> dict[str, Array]:
    """Return starting values for each user: the M-step, were every long gap to end an episode."""
    _check_batch(batch)
    return in_float64(lambda: by_name(batch.model.layout, batch.start), batch)


def _bijection(p: Parameter) -> Link:
    """A fit's roots reflect at the ends of their range, which would mislead a sampler."""
    return p.link if not p.link.mirrored else LOGIT if p.link.domain[1] == 1 else LOG


def unconstrain(params: Params, batch: Batch) -> dict[str, Array]:
    """Return the parameters as logs and logits, which may take any value."""

    def run() -> dict[str, Array]:
        values = _values(params, batch)
        return {
            p.name: jnp.clip(_bijection(p).free(jnp.asarray(values[p.name])), -FARTHEST, FARTHEST)
            for p in batch.model.layout.parameters
        }

    return in_float64(run, params)


def constrain(free: Params, batch: Batch) -> dict[str, Array]:
    """Return the parameters that `unconstrain` would turn into these."""
    layout = batch.model.layout
    if not isinstance(free, Mapping) or free.keys() != layout.slices.keys():
        raise InputError(f"free must be a dict with the keys {', '.join(layout.slices)}.")

    def natural(p: Parameter) -> Array:
        value = jnp.asarray(_bijection(p).natural(jnp.asarray(free[p.name], float)))
        if p.rows > 1:
            value = jnp.moveaxis(square_table(jnp.moveaxis(value, -1, 0), p.rows), (0, 1), (-2, -1))
        return value / value.sum(-1, keepdims=True) if p.rows else value

    return in_float64(lambda: {p.name: natural(p) for p in layout.parameters}, free)
