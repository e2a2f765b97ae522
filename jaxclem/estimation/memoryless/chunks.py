"""Events as flat arrays, in chunks of one shape that hold whole histories.

A history takes a row for each event, and one for the wait from its last event to its span's end.
Every log fills more or fewer chunks of the same shape, so one kernel serves them all.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxclem.arrays import AnyArray
from jaxclem.data.histories import Histories, positions_by_span, ranges
from jaxclem.engine.lanes import on_cpu
from jaxclem.model.gaps import FINE_TICKS
from jaxclem.model.spec import Model

_ROWS = 4096  # of a chunk, which then stays within a CPU's cache
# A shorter gap needs the quadrature over its tick, and a longer one only a term of a series.
_COARSE_TICKS = 16


class Chunk(NamedTuple):
    """Each field has a first axis of chunks, which a kernel takes one at a time."""

    # By row:
    history: AnyArray  # within the chunk
    pair: AnyArray  # the previous event's kind and this one's, as one code
    clock: AnyArray  # wall time, in days since a Monday's midnight
    log_gap: AnyArray
    rounding: AnyArray  # the variance that the clock adds to a gap, over twice the gap's square
    coarse: AnyArray  # its place among the coarse gaps, counted from one; or zero
    follows: AnyArray  # it has the previous row's history
    event: AnyArray
    timed: AnyArray  # an event whose time is evidence, as it is not what starts the span
    tied: AnyArray
    start: AnyArray  # its probability, before the model is heard
    # By distinct gap of a few ticks:
    coarse_law: AnyArray  # the history and the kind, as one code
    coarse_gap: AnyArray
    coarse_tick: AnyArray
    # By stretch of the wall clock that a row's wait does not include:
    skip_row: AnyArray
    skip_clock: AnyArray  # (2, skip): from and to


class Chunks(NamedTuple):
    arrays: Chunk
    used: int
    slots: np.ndarray  # each history's position among all chunks' histories
    rows: np.ndarray  # each event's position among all chunks' rows
    ends: np.ndarray  # the same of each history's last row
    width: int  # histories in a chunk

    def by_slot(self, values: np.ndarray) -> np.ndarray:
        """(chunk, history, …). Empty slots copy the first history, so that they stay finite."""
        which = np.zeros(len(self.arrays.history) * self.width, int)
        which[self.slots] = np.arange(len(self.slots))
        return values[which].reshape(-1, self.width, *values.shape[1:])

    def of_histories(self, values: AnyArray) -> np.ndarray:
        values = np.asarray(values)
        return values.reshape(-1, *values.shape[2:])[self.slots]

    def of_events(self, values: AnyArray) -> np.ndarray:
        return np.asarray(values).ravel()[self.rows]


def _assigned(needs: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each history's chunk, and its first place there for each of the (need, history) `needs`."""
    after = np.cumsum(needs, axis=1)
    before = after - needs
    firsts = [0]
    while (first := firsts[-1]) < needs.shape[1]:
        limits = before[:, first] + room
        firsts.append(min(map(lambda a, b: int(a.searchsorted(b, "right")), after, limits)))
    chunk = np.repeat(np.arange(len(firsts) - 1), np.diff(firsts))
    return chunk, chunk * room[:, None] + before - before[:, np.array(firsts)[chunk]]


def _skips(histories: Histories) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How many each history has, their rows within it, and their (2, skip) wall times.

    The integral of the hazard runs from Monday's midnight, so the first skip ends at the span's
    start. The others are changes of the clock, and periods in which nothing was observed.
    """
    counts = np.empty(len(histories), int)
    groups = []
    for span, members in positions_by_span(histories.spans, np.ones(len(histories), int)):
        counts[members] = 1 + span.skips.shape[1]
        groups.append((span, members))
    firsts = np.cumsum(counts) - counts
    row = np.zeros(counts.sum(), int)
    clock = np.zeros((2, counts.sum()))
    for span, members in groups:
        clock[1, firsts[members]] = span.phase
        if span.skips.size:
            sizes = histories.counts[members]
            time = histories.time[ranges(histories.firsts[members], sizes)]
            for number, (begins, _, *wall) in enumerate(span.skips.T, 1):
                earlier = np.add.reduceat(time < begins, np.cumsum(sizes) - sizes, dtype=int)
                row[firsts[members] + number] = earlier
                clock[:, firsts[members] + number] = np.array(wall)[:, None]
    return counts, row, clock


def pack(histories: Histories, model: Model, starts: np.ndarray) -> Chunks:
    """Every history must have events. `starts` has each one's probability of being a start."""
    owner = histories.owner
    first = histories.is_first
    kinds = model.axis.count
    tick = np.maximum(histories.resolution, 1e-16)[owner]
    gap = np.maximum(np.where(first, histories.time, histories.gaps), tick / 3)
    ticks = gap / tick
    kind = histories.kind.astype(np.int32) - (kinds == 1)

    short = np.flatnonzero((ticks < _COARSE_TICKS - 0.5) & ~first)
    law = owner[short] * kinds + kind[short]
    key = law * (_COARSE_TICKS << 16) + np.round(ticks[short] * (1 << 16)).astype(np.int64)
    _, distinct, place = np.unique(key, return_index=True, return_inverse=True)
    coarse = short[distinct]
    coarse_counts = np.bincount(owner[coarse], minlength=len(histories))
    skip_counts, skip_row, skip_clock = _skips(histories)

    needs = np.stack([histories.counts + 1, np.ones_like(skip_counts), coarse_counts, skip_counts])
    room = np.array([_ROWS, 16 if model.axis.many else 64, _ROWS // 8, _ROWS // 16])
    room = room if on_cpu() else 32 * room
    while (needs.max(1) > room).any():
        room = room * [8, 1, 8, 8]
    chunk, (row_at, slots, coarse_at, skip_at) = _assigned(needs, room)
    used = int(chunk[-1]) + 1
    rows = ranges(row_at, histories.counts)
    ends = row_at + histories.counts
    coarse_rows = ranges(coarse_at, coarse_counts)
    skip_rows = ranges(skip_at, skip_counts)

    def placed(values: np.ndarray, at: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
        full = np.full(used * size, fill, values.dtype)
        full[at] = values
        return full.reshape(used, size)

    def by_row(values: np.ndarray, at_end: ArrayLike = 0, fill: float = 0) -> np.ndarray:
        full = placed(values, rows, room[0], fill)
        full.ravel()[ends] = at_end
        return full

    local = (slots % room[1]).astype(np.int32)
    coarse_place = np.zeros(len(gap), np.int32)
    coarse_place[short] = coarse_rows[place] % room[2] + 1
    series = (ticks >= _COARSE_TICKS - 0.5) & (ticks < FINE_TICKS)
    arrays = Chunk(
        history=by_row(local[owner], local),
        pair=by_row(np.where(first, 0, np.roll(kind, 1) + 1) * kinds + kind),
        clock=by_row(histories.wall(), [span.last_wall for span in histories.spans]),
        log_gap=by_row(np.log(gap)),
        rounding=by_row(series / (12 * ticks * ticks)),
        coarse=by_row(coarse_place),
        follows=by_row(~first, True),
        event=by_row(np.ones(len(gap), bool)),
        timed=by_row(~first | (histories.time > 0)),
        tied=by_row(ticks < 0.34),
        start=by_row(np.where(first, 1.0, starts), 1.0, 1.0),
        coarse_law=placed(local[owner[coarse]] * kinds + kind[coarse], coarse_rows, room[2]),
        coarse_gap=placed(gap[coarse], coarse_rows, room[2], gap[-1]),
        coarse_tick=placed(tick[coarse], coarse_rows, room[2], tick[-1]),
        skip_row=placed(
            (np.repeat(row_at % room[0], skip_counts) + skip_row).astype(np.int32),
            skip_rows,
            room[3],
        ),
        skip_clock=np.stack(
            [placed(ends_of_skips, skip_rows, room[3]) for ends_of_skips in skip_clock], axis=1
        ),
    )
    return Chunks(arrays, used, slots, rows, ends, int(room[1]))
