"""Mapping a function over the used part of a tile, in the way that suits the device."""

import os
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from jaxclem.engine.threads import devices


@cache
def on_cpu() -> bool:
    """False on the path for other devices, which a CPU can be told to take."""
    return devices()[0].platform == "cpu" and not os.environ.get("JAXCLEM_DEVICE_PATH")


def can_fuse() -> bool:
    """XLA ends the process if it cannot fuse a loop as told, so only a tested release is told."""
    return on_cpu() and jax.lib.__version__.startswith("0.10.")


def each(function: Callable[..., Any], count: Array, arrays: Any, group: int, fuse: bool) -> Any:
    """`jax.vmap` for the first `count` items at least. Others give ones, which suit any sequel.

    A CPU loops, to stay within its cache and to skip the rest. With `fuse` the whole loop becomes
    one machine function; otherwise each step has overheads, which `group` items at a time share.
    `function` must take all traced values as arguments.
    """
    if not on_cpu():
        return jax.vmap(function)(*arrays)
    fuse = fuse and can_fuse()
    if not fuse:
        function = jax.vmap(function)
        arrays = jax.tree.map(lambda a: a.reshape(-1, group, *a.shape[1:]), arrays)
        found = _loop(function, -(-count // group), arrays)
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), found)

    @jax.jit
    def fused(count: Array, arrays: Any) -> Any:
        # XLA cannot fuse a call with an unused argument. This uses each, and changes nothing.
        for array in jax.tree.leaves(arrays):
            count = lax.max(count, lax.min(0 * count, array[(0,) * array.ndim].astype(count.dtype)))
        return _loop(function, count, arrays)

    return set_xla_metadata(fused(count, arrays), xla_cpu_small_call=True, inlineable=False)


def _loop(function: Callable[..., Any], count: Array, arrays: Any) -> Any:
    function, size = jax.jit(function), len(jax.tree.leaves(arrays)[0])  # jit, to trace it once
    items = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), arrays)
    blank = jax.tree.map(lambda a: jnp.ones((size, *a.shape), a.dtype), function.eval_shape(*items))

    def step(index: Array, results: Any) -> Any:
        at = {"index": index, "axis": 0, "allow_negative_indices": False}
        item = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, keepdims=False, **at), arrays)
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, **at),
            results,
            function(*item),
        )

    return lax.fori_loop(0, count, step, blank)
