"""Packing the blocks of many histories into tiles of one shape, and running kernels on them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclem.estimation.compiled import to_numpy
from jaxclem.estimation.estep import lane_length
from jaxclem.estimation.threads import parallel
from jaxclem.events.histories import ranges
from jaxclem.model.rows import BLOCK, Blocks, Rows
from jaxclem.model.spec import Model

FIRST_CAP, LAST_CAP = 16, 1 << 14
CAP_TOLERANCE = 1e-9  # on the share of weight in a block that the shortcuts could misplace


class Tile(NamedTuple):
    cap: int
    free: np.ndarray  # (block, parameter)
    rows: Rows


@dataclass
class Jobs:
    """Histories to evaluate, each with its own parameters. A history may appear many times."""

    history: np.ndarray
    free: np.ndarray
    cap: np.ndarray  # raised in place when it proves too small

    @staticmethod
    def of(model: Model, free: np.ndarray, history: Any = None) -> "Jobs":
        history = np.arange(len(free)) if history is None else history
        return Jobs(history, free, np.full(len(free), 2 if model.memoryless else FIRST_CAP))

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


def tile_blocks(cap: int) -> int:
    """A tile fits a CPU's cache; other devices want many more lanes."""
    return max(128 if jax.default_backend() == "cpu" else 8192, 8 * lane_length(cap) // BLOCK)


def _cuts(count: int, cap: int) -> Iterator[np.ndarray]:
    """Positions in a stream of `count` blocks, each tile repeating one lane of the last."""
    size, lead = tile_blocks(cap), lane_length(cap) // BLOCK
    for start in range(0, count, size - lead):
        yield np.arange(start - lead, start - lead + size)


def _stitch(pieces: list[np.ndarray], lead: int, count: int, additive: bool) -> np.ndarray:
    stream = np.concatenate([piece[lead:] for piece in pieces])
    step = len(pieces[0]) - lead
    for index, piece in enumerate(pieces[1:] if additive else [], 1):
        stream[index * step - lead : index * step] += piece[:lead]
    return stream[:count]


# A tile kernel returns each block's error; values that are sums over labellings, to which the
# repeated lane adds its part; and plain values, for which the repeated lane is dropped.
TileKernel = Callable[[Tile], tuple[Any, Any, Any]]


def _run_at_cap(function: TileKernel, blocks: Blocks, jobs: Jobs, cap: int) -> tuple[Any, ...]:
    counts = blocks.lengths[jobs.history]
    source = ranges(blocks.first[jobs.history], counts)
    owner = np.repeat(np.arange(len(counts)), counts)

    def run(positions: np.ndarray) -> Any:
        # Padding repeats the stream from its start, where a history begins and nothing leaks in.
        at = positions % len(source)
        rows = jax.tree.map(lambda field: field.take(source[at], axis=0), blocks.rows)
        return to_numpy(function(Tile(cap, jobs.free[owner[at]], rows)))

    results = list(parallel(run, list(_cuts(len(source), cap))))
    lead = lane_length(cap) // BLOCK
    return tuple(
        jax.tree.map(
            lambda *pieces, additive=part == 1: _stitch(list(pieces), lead, len(source), additive),
            *(result[part] for result in results),
        )
        for part in range(3)
    )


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
        error, *found = _run_at_cap(function, blocks, jobs.take(now), cap)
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


def next_cap(cap: int) -> int:
    """Each cap costs a compile, so the rare large ones are spaced widely."""
    return min(4 * cap, LAST_CAP)
