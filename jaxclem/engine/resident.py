"""Passes over events that stay on a device, whose results stay there too.

A *plan* says which blocks go into which tile. It is all that the host sends, and it serves for
several passes, which the host queues without waiting for any.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxclem.engine.compiled import kernel, to_device
from jaxclem.engine.lanes import Tile
from jaxclem.engine.tiles import TileKernel, kept_on_device, rows_at, stream_of, tile_positions
from jaxclem.model.blocks import Blocks
from jaxclem.model.rows import Rows

Load = Int[Array, "3 block"]  # each block's source and job, and whether it is more than padding


def plan(blocks: Blocks, history: np.ndarray, cap: np.ndarray) -> list[tuple[int, Load]]:
    """The tiles, each with its cap, for the jobs whose `cap` is not zero."""
    caps, loads = [], []
    for own in np.unique(cap[cap > 0]).tolist():
        jobs = np.flatnonzero(cap == own)
        source, owner = stream_of(blocks, history[jobs])
        for positions in tile_positions(len(source), own):
            at = positions % len(source)
            caps.append(own)
            loads.append(np.array([source[at], jobs[owner[at]], at == positions]))
    return list(zip(caps, to_device(loads), strict=True))


@kernel()
def _gathered(rows: Rows, free: Array, load: Load) -> Tile:
    source, job, _ = load
    return Tile(jnp.int32(len(job)), free[job], rows_at(rows, source))


@kernel()
def _added(worst: Array, sums: Array, load: Load, error: Array, values: Array) -> Any:
    job = jnp.where(load[2], load[1], len(sums))
    return worst.at[job].max(error, mode="drop"), sums.at[job].add(values, mode="drop")


def run_plan(
    function: TileKernel,
    blocks: Blocks,
    loads: Sequence[tuple[int, Load]],
    free: Array,
    zeros: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Each job's worst error, and the sum of its blocks' values, starting from `zeros`."""
    rows, found = kept_on_device(blocks.rows), zeros
    for cap, load in loads:
        found = _added(*found, load, *function(cap, _gathered(rows, free, load)))
    return found
