"""Packing the blocks of many histories into tiles of one shape, and running kernels on them.

A *job* is a history with one set of parameters. For each pass, the blocks of the jobs in hand are
copied into tiles, so no size of data causes a compile and a finished job costs nothing. A kernel
returns values and an error for each block. The error is the weight that the *cap* on an episode's
age, or a lane's burn-in, could have misplaced; a job with too much is run again with a higher cap.
"""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxclem.arrays import AnyArray, Numeric, namespace, take_rows
from jaxclem.data.histories import ranges
from jaxclem.engine.compiled import kernel, to_device, to_numpy
from jaxclem.engine.lanes import Tile, lane_blocks, on_cpu, strip_blocks, tile_blocks
from jaxclem.engine.threads import check_wanted, own_device, parallel
from jaxclem.model.blocks import Blocks
from jaxclem.model.rows import Rows
from jaxclem.model.spec import Model

FIRST_CAP = 16
LAST_CAP = 1 << 14
EXACT_SPILL = 1e-9  # on the share of weight in a block that the shortcuts could misplace
_ALIGNMENT = 64  # bytes
_on_device: dict[tuple[int, jax.Device], Array] = {}


@dataclass
class Jobs:
    """Histories to evaluate, each with its own parameters. A history may appear many times."""

    history: np.ndarray
    free: np.ndarray
    cap: np.ndarray  # raised in place when it proves too small

    @staticmethod
    def of(model: Model, free: np.ndarray, history: np.ndarray | None = None) -> "Jobs":
        history = np.arange(len(free)) if history is None else history
        return Jobs(history, free, np.full(len(free), first_cap(model)))

    def take(self, which: np.ndarray) -> "Jobs":
        return Jobs(self.history[which], self.free[which], self.cap[which])


class PerBlock(NamedTuple):
    """A kernel's results for every block of every job, in the jobs' order."""

    values: PyTree
    firsts: np.ndarray  # each job's first block
    exact: np.ndarray  # false where even the last cap was too small

    def totals(self, values: PyTree = None) -> PyTree:
        chosen = self.values if values is None else values
        return jax.tree.map(lambda array: np.add.reduceat(array, self.firsts), chosen)


# From a cap and a tile to each block's error, and to values that add up over strips.
TileKernel = Callable[[int, Tile], tuple[AnyArray, PyTree]]


def padded(count: int) -> int:
    """The next power of two, so that arrays on a device take few shapes."""
    return 1 << (count - 1).bit_length()


def kept_on_device(rows: Rows) -> Rows:
    """Each field is sent once, and stays for as long as the host's copy lives."""

    def kept(field: np.ndarray) -> PyTree:
        if (key := (id(field), own_device())) not in _on_device:
            _on_device[key] = to_device(field.take(np.arange(padded(len(field))), 0, mode="clip"))
            weakref.finalize(field, _on_device.pop, key, None)
        return _on_device[key]

    return jax.tree.map(kept, rows)


_taken = kernel()(take_rows)


def stream_of(blocks: Blocks, history: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The blocks of these histories end to end, and the position of each one's history."""
    counts = blocks.lengths[history]
    return ranges(blocks.first[history], counts), np.repeat(np.arange(len(counts)), counts)


def tile_positions(count: int, cap: int) -> list[np.ndarray]:
    """For each tile, its blocks' places in a stream. Strips overlap by a lane, and may overrun."""
    lead = lane_blocks(cap)
    done = 0
    tiles = []
    while done < count:
        size = tile_blocks(cap, count - done)
        strip = strip_blocks(cap, size)
        starts = np.arange(done, count, strip - lead)[: size // strip]
        tiles.append((starts[:, None] + np.arange(-lead, strip - lead)).ravel())
        done = tiles[-1][-1] + 1
    return tiles


def _run_at_cap(
    function: TileKernel, blocks: Blocks, jobs: Jobs, cap: int
) -> tuple[AnyArray, PyTree]:
    source, owner = stream_of(blocks, jobs.history)
    tiles = tile_positions(len(source), cap)

    def run(positions: np.ndarray) -> PyTree:
        check_wanted()
        # Padding repeats the stream from its start, where a history begins and nothing leaks in.
        # So one block of it is in use, to shield the stream from the unused ones.
        at = positions % len(source)
        used = np.int32((positions <= len(source)).sum())
        if on_cpu():
            gather = partial(_gather, source[at], size := tile_blocks(cap))
            free = _gather(owner[at], size, jobs.free)
            rows = jax.tree.map(gather, blocks.rows)
        else:
            free = jobs.free[owner[at]]
            rows = _taken(kept_on_device(blocks.rows), source[at])
        return to_numpy(function(cap, Tile(used, free, rows)), slice(len(positions)))

    # A block in a strip's first lane was in the strip before, and adds to its values there.
    stream: PyTree = None
    done = 0
    for positions, values in zip(tiles, parallel(run, tiles), strict=True):
        if stream is None:
            stream = jax.tree.map(lambda a: np.empty((len(source), *a.shape[1:]), a.dtype), values)
        new = positions > np.maximum.accumulate(np.concatenate([[done - 1], positions[:-1]]))
        firsts = np.flatnonzero(new)[: len(source) - done]
        again = np.flatnonzero(~new & (positions >= 0))
        for whole, part in zip(*map(jax.tree.leaves, (stream, values)), strict=True):
            whole[done : done + len(firsts)] = part[firsts]
            whole[positions[again]] += part[again]
        done += len(firsts)
    return stream


def _gather(at: np.ndarray, size: int, field: np.ndarray) -> np.ndarray:
    """`field[at]`, then unset room up to `size` entries; aligned, so that JAX need not copy it."""
    length = size * field[0].nbytes
    memory = np.empty(length + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    room = memory[start : start + length].view(field.dtype).reshape(size, *field.shape[1:])
    field.take(at, axis=0, out=room[: len(at)], mode="clip")
    return room


def run_tiles(
    function: TileKernel, blocks: Blocks, jobs: Jobs, tolerance: Numeric = EXACT_SPILL
) -> PerBlock:
    """Run a kernel on all jobs, and again with a higher cap on those that need one."""
    counts = blocks.lengths[jobs.history]
    firsts = np.cumsum(counts) - counts
    exact = np.zeros(len(counts), bool)
    waiting = np.ones(len(counts), bool)
    values = None
    while waiting.any():
        cap = int(jobs.cap[waiting].min())
        now = np.flatnonzero(waiting & (jobs.cap == cap))
        error, computed = _run_at_cap(function, blocks, jobs.take(now), cap)
        if len(now) == len(counts):
            values = computed
        else:
            if values is None:
                values = jax.tree.map(
                    lambda a: np.empty((counts.sum(), *a.shape[1:]), a.dtype), computed
                )
            at = ranges(firsts[now], counts[now])
            jax.tree.map(lambda whole, part, at=at: whole.__setitem__(at, part), values, computed)
        worst = np.maximum.reduceat(error, np.cumsum(counts[now]) - counts[now])
        exact[now] = ~(worst > np.broadcast_to(tolerance, len(counts))[now])
        waiting[now] = ~exact[now] & (cap < LAST_CAP)
        jobs.cap[now[waiting[now]]] = next_cap(cap)
    return PerBlock(values, firsts, exact)


def first_cap(model: Model) -> int:
    return 2 if model.parts.counts.ageing.memoryless else FIRST_CAP


def next_cap(cap: AnyArray | int) -> AnyArray:
    """Each cap costs a compile, so the rare large ones are spaced widely."""
    return namespace(cap).minimum(4 * cap, LAST_CAP)


Load = Int[Array, "3 block"]  # each block's source and job, and whether it is more than padding


def plan_tiles(blocks: Blocks, history: np.ndarray, cap: np.ndarray) -> list[tuple[int, Load]]:
    """The tiles, each with its cap, for the jobs whose `cap` is not zero."""
    caps = []
    loads = []
    for tile_cap in np.unique(cap[cap > 0]).tolist():
        jobs = np.flatnonzero(cap == tile_cap)
        source, owner = stream_of(blocks, history[jobs])
        for positions in tile_positions(len(source), tile_cap):
            at = positions % len(source)
            caps.append(tile_cap)
            loads.append(np.array([source[at], jobs[owner[at]], at == positions]))
    return list(zip(caps, to_device(loads), strict=True))


@kernel()
def _gathered(rows: Rows, free: Array, load: Load) -> Tile:
    source, job, _ = load
    return Tile(jnp.int32(len(job)), free[job], take_rows(rows, source))


@kernel()
def _added(worst: Array, sums: Array, load: Load, error: Array, values: Array) -> PyTree:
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
    rows = kept_on_device(blocks.rows)
    totals = zeros
    for cap, load in loads:
        totals = _added(*totals, load, *function(cap, _gathered(rows, free, load)))
    return totals
