"""Packing the blocks of many histories into tiles of one shape, and running kernels on them.

A *job* is a history with one set of parameters. For each pass, the blocks of the jobs in hand are
copied into tiles, so no size of data causes a compile and a finished job costs nothing. A kernel
returns values and an error for each block. The error is the weight that the *cap* on an episode's
age, or a lane's run-up, could have misplaced; a job with too much is run again with a higher cap.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclem.engine.lanes import Tile, lane_blocks, strip_blocks, tile_blocks
from jaxclem.engine.threads import check_wanted, parallel
from jaxclem.events.histories import ranges
from jaxclem.model.blocks import Blocks
from jaxclem.model.spec import Model

FIRST_CAP, LAST_CAP = 16, 1 << 14
CAP_TOLERANCE = 1e-9  # on the share of weight in a block that the shortcuts could misplace
_ALIGNMENT = 64  # bytes


@dataclass
class Jobs:
    """Histories to evaluate, each with its own parameters. A history may appear many times."""

    history: np.ndarray
    free: np.ndarray
    cap: np.ndarray  # raised in place when it proves too small

    @staticmethod
    def of(model: Model, free: np.ndarray, history: Any = None) -> "Jobs":
        history = np.arange(len(free)) if history is None else history
        return Jobs(history, free, np.full(len(free), first_cap(model)))

    def take(self, which: np.ndarray) -> "Jobs":
        return Jobs(self.history[which], self.free[which], self.cap[which])


class PerBlock(NamedTuple):
    """A kernel's results for every block of every job, in the jobs' order."""

    values: Any
    firsts: np.ndarray  # each job's first block
    exact: np.ndarray  # false where even the last cap was too small

    def totals(self, values: Any = None) -> Any:
        chosen = self.values if values is None else values
        return jax.tree.map(lambda array: np.add.reduceat(array, self.firsts), chosen)


# From a cap and a tile to each block's error, and to values that add up over strips.
TileKernel = Callable[[int, Tile], tuple[Any, Any]]


def _stitch(pieces: list[np.ndarray], cap: int, count: int) -> np.ndarray:
    """One entry for each block of the stream, from strips that overlap by a lane."""
    lead, shape = lane_blocks(cap), pieces[0].shape[1:]
    strips = [piece.reshape(-1, strip_blocks(cap), *shape) for piece in pieces]
    stream = np.concatenate([part[:, lead:] for part in strips])
    stream[:-1, -lead:] += np.concatenate([part[:, :lead] for part in strips])[1:]
    return stream.reshape(-1, *shape)[:count]


def _run_at_cap(function: TileKernel, blocks: Blocks, jobs: Jobs, cap: int) -> tuple[Any, Any]:
    counts = blocks.lengths[jobs.history]
    source = ranges(blocks.first[jobs.history], counts)
    owner = np.repeat(np.arange(len(counts)), counts)
    size, strip, lead = tile_blocks(cap), strip_blocks(cap), lane_blocks(cap)
    starts = np.arange(-lead, len(source) - lead, strip - lead)
    positions = (starts[:, None] + np.arange(strip)).ravel()

    def run(start: int) -> Any:
        check_wanted()
        own = positions[start : start + size]
        # Padding repeats the stream from its start, where a history begins and nothing leaks in.
        # So one block of it is in use, to shield the stream from the unused ones.
        at, used = own % len(source), np.int32((own <= len(source)).sum())
        rows = jax.tree.map(partial(_gather, source[at], size), blocks.rows)
        tile = Tile(used, _gather(owner[at], size, jobs.free), rows)
        return jax.tree.map(lambda found: np.asarray(found)[: len(own)], function(cap, tile))

    results = parallel(run, range(0, len(positions), size))
    return jax.tree.map(lambda *pieces: _stitch(list(pieces), cap, len(source)), *results)


def _gather(at: np.ndarray, size: int, field: np.ndarray) -> np.ndarray:
    """`field[at]`, then unset room up to `size` entries; aligned, so that JAX need not copy it."""
    length = size * field[0].nbytes
    memory = np.empty(length + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    room = memory[start : start + length].view(field.dtype).reshape(size, *field.shape[1:])
    field.take(at, axis=0, out=room[: len(at)], mode="clip")
    return room


def run_tiles(
    function: TileKernel, blocks: Blocks, jobs: Jobs, tolerance: Any = CAP_TOLERANCE
) -> PerBlock:
    """Run a kernel on all jobs, and again with a higher cap on those that need one."""
    counts = blocks.lengths[jobs.history]
    firsts, exact = np.cumsum(counts) - counts, np.zeros(len(counts), bool)
    waiting, values = np.ones(len(counts), bool), None
    while waiting.any():
        cap = int(jobs.cap[waiting].min())
        now = np.flatnonzero(waiting & (jobs.cap == cap))
        error, found = _run_at_cap(function, blocks, jobs.take(now), cap)
        if len(now) == len(counts):
            values = found
        else:
            if values is None:
                values = jax.tree.map(
                    lambda a: np.empty((counts.sum(), *a.shape[1:]), a.dtype), found
                )
            at = ranges(firsts[now], counts[now])
            jax.tree.map(lambda whole, part, at=at: whole.__setitem__(at, part), values, found)
        worst = np.maximum.reduceat(error, np.cumsum(counts[now]) - counts[now])
        exact[now] = ~(worst > np.broadcast_to(tolerance, len(counts))[now])
        waiting[now] = ~exact[now] & (cap < LAST_CAP)
        jobs.cap[now[waiting[now]]] = next_cap(cap)
    return PerBlock(values, firsts, exact)


def first_cap(model: Model) -> int:
    return 2 if model.memoryless else FIRST_CAP


def next_cap(cap: int) -> int:
    """Each cap costs a compile, so the rare large ones are spaced widely."""
    return min(4 * cap, LAST_CAP)
