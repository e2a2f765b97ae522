"""The shapes that kernels see: tiles of blocks, cut into strips whose lanes run side by side.

The recursion goes row by row, so speed has to come from running many stretches of rows at once.
All histories are laid end to end in one stream of 64-row *blocks*. A *lane* is one or a few
consecutive blocks, a *strip* is the lanes that one scan advances together, and a *tile* is the
strips of one kernel call.

A long history fills several lanes, and a lane cannot wait for the one before it. So each lane
first runs over the end of that one, its *burn-in*, which lets the filter forget its arbitrary
start. A strip's first lane therefore repeats the last one of the strip before, and holds only
what the second lane's burn-in adds to it.
"""

import os
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float, PyTree

from jaxclem.arrays import AnyArray
from jaxclem.engine.threads import devices
from jaxclem.model.counts import Ageing
from jaxclem.model.rows import BLOCK, Rows

TILE = 512  # blocks
STRIP = 16  # lanes; fewer do not vectorise, and more slow a small fit down
DEVICE_TILES = (64, 256, 1024, 4096)  # each is one strip, as those devices want many lanes
_GROUP = 16
_PIECE = 64


class Tile(NamedTuple):
    used: AnyArray | np.int32  # the number of blocks that matter, which come first
    free: AnyArray  # (block, parameter)
    rows: Rows


def burn_in(cap: int) -> int:
    return cap


def lane_blocks(cap: int) -> int:
    return max(2 * burn_in(cap) // BLOCK, 1)


def _narrowest(cap: int) -> int:
    return (STRIP if cap <= 1024 else 4) * lane_blocks(cap)  # memory grows as cap²


def strip_blocks(cap: int, tile: int) -> int:
    return _narrowest(cap) if on_cpu() else tile


def tile_blocks(cap: int, left: int = 0) -> int:
    """The size of the next tile, with so many blocks `left` to place."""
    if on_cpu():
        return max(TILE, _narrowest(cap))
    filled = [size for size in DEVICE_TILES if 0.9 * size <= left and size * cap <= 1 << 18]
    return max(DEVICE_TILES[0], _narrowest(cap), *filled)


def piece_blocks(cap: int, tile: int) -> int:
    """For kernels with large results, which a CPU takes a piece of a tile at a time."""
    return max(_PIECE, _narrowest(cap)) if on_cpu() else tile


def to_lanes(blocks: Float[Array, "block row"], cap: int) -> Float[Array, "row lane"]:
    lanes = blocks.reshape(-1, lane_blocks(cap) * BLOCK).T
    before = jax.lax.pad(lanes[-burn_in(cap) :], jnp.ones((), lanes.dtype), [(0, 0, 0), (1, -1, 0)])
    return jnp.concatenate([before, lanes])


def to_blocks(lanes: Float[Array, "row ... lane"]) -> Float[Array, "block row ..."]:
    """For the lanes' own rows. The first lane gives zeros, so that strips add up."""
    counted = jnp.where(jnp.arange(lanes.shape[-1]) > 0, lanes, 0.0)
    return jnp.moveaxis(counted, -1, 0).reshape(-1, BLOCK, *lanes.shape[1:-1])


def each_block(function: Callable[..., PyTree], tile: Tile, *more: PyTree) -> PyTree:
    """`function(free, rows, *more)` for each block. Where strips overlap, results are summed."""
    arrays = (tile.free, tile.rows, *more)
    return each(function, tile.used, arrays, _GROUP, False)


def each_strip(
    ageing: Ageing,
    function: Callable[..., PyTree],
    cap: int,
    used: AnyArray | np.int32,
    *arrays: PyTree,
) -> PyTree:
    """`function(*arrays)` for each strip. Blocks come first, in `arrays` and in the results."""
    size = strip_blocks(cap, len(jax.tree.leaves(arrays)[0]))
    strips = jax.tree.map(lambda a: a.reshape(-1, size, *a.shape[1:]), arrays)
    results = each(function, -(-used // size), strips, 1, ageing.law.built_in)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), results)


@cache
def on_cpu() -> bool:
    """False on the path for other devices, which a CPU can be told to take."""
    return devices()[0].platform == "cpu" and not os.environ.get("JAXCLEM_DEVICE_PATH")


def can_fuse() -> bool:
    """XLA ends the process if it cannot fuse a loop as told, so only a tested release is told."""
    return on_cpu() and jax.lib.__version__.startswith("0.10.")


def each(
    function: Callable[..., PyTree],
    count: AnyArray | np.int32,
    arrays: PyTree,
    group: int,
    fuse: bool,
) -> PyTree:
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
        results = _loop(function, -(-count // group), arrays)
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), results)

    @jax.jit
    def fused(count: Array, arrays: PyTree) -> PyTree:
        # XLA cannot fuse a call with an unused argument. This uses each, and changes nothing.
        for array in jax.tree.leaves(arrays):
            count = lax.max(count, lax.min(0 * count, array[(0,) * array.ndim].astype(count.dtype)))
        return _loop(function, count, arrays)

    return set_xla_metadata(fused(count, arrays), xla_cpu_small_call=True, inlineable=False)


def _loop(function: Callable[..., PyTree], count: AnyArray | np.int32, arrays: PyTree) -> PyTree:
    function = jax.jit(function)  # to trace it once
    size = len(jax.tree.leaves(arrays)[0])
    items = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), arrays)
    blank = jax.tree.map(lambda a: jnp.ones((size, *a.shape), a.dtype), function.eval_shape(*items))

    def step(index: Array, results: PyTree) -> PyTree:
        at = {"index": index, "axis": 0, "allow_negative_indices": False}
        item = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, keepdims=False, **at), arrays)
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, **at),
            results,
            function(*item),
        )

    return lax.fori_loop(0, count, step, blank)
