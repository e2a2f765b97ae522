"""Histories cut into equal blocks of rows, the only form of data that compiled code sees.

A row is a wait and what ends it: an event, the edge of a sub-window, or the end of the span.
Rows that pad a block are waits of no length.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from jaxclem.events.histories import Histories, decayed_sums, positions_by_span, ranges
from jaxclem.model.hazards import daily_wave
from jaxclem.model.spec import EXCITATION_DAYS, Model

BLOCK = 64
MARKER = -1  # the kind of a row that only marks a moment
_TINY_GAP = 1e-17  # days; keeps logarithms finite when the resolution is zero


class Resets(NamedTuple):
    """Clock changes within a block."""

    row: Any  # the row whose wait holds the change, or -1
    elapsed: Any  # how far into that wait
    clock: Any  # all the readings before a change, then all those after


class Rows(NamedTuple):
    """Stored as (block, …, row). Model code sees one block; the recursion, (row, lane)."""

    clock: Any  # wall clock, with the previous row's in front
    gap: Any  # the wait as an offspring's gap, which has a floor
    kind: Any
    event: Any
    pinned: Any  # cannot be an offspring
    switch: Any  # differs in kind from the previous row
    run: Any  # events of one kind just before the row
    switches: Any  # switches before the row
    wave: Any = None  # cosine and sine of `clock`
    elapsed: Any = None  # the wait itself
    recent: Any = None  # (kind, time scale): decayed event counts as the wait begins
    resets: Resets | None = None
    weight: Any = None  # constant within a sub-window
    forced: Any = None  # the parents of the one labelling that is allowed


class Blocks(NamedTuple):
    rows: Rows
    first: np.ndarray  # each history's first block
    lengths: np.ndarray  # and its number of blocks
    time: np.ndarray  # (block, row): elapsed days
    events: np.ndarray  # each event's position among all rows

    def at_events(self, values: np.ndarray) -> np.ndarray:
        return values.ravel()[self.events]


def window_index(time: np.ndarray, window: float | None) -> np.ndarray:
    """The sub-window of each time. The nudge keeps 0.3 out of the window [0.2, 0.3)."""
    return np.zeros(np.shape(time), int) if window is None else (time / window + 1e-12).astype(int)


def window_count(days: Any, window: float | None) -> np.ndarray:
    return np.maximum(np.ceil(np.asarray(days) / (window or np.inf) - 1e-9), 1).astype(int)


def build_blocks(
    histories: Histories, model: Model, window: float | None = None, edges: bool = False
) -> Blocks:
    """With `edges`, each sub-window ends in a row of its own, so its terms can be told apart."""
    cut = window if edges else None
    closers = window_count(histories.days, cut)
    count = -(-(histories.counts + closers) // BLOCK)
    first, lengths = np.cumsum(count) - count, count * BLOCK
    before = np.minimum(window_index(histories.time, cut), closers[histories.owner] - 1)
    events = ranges(first * BLOCK, histories.counts) + before

    def spread(values: np.ndarray, fill: Any) -> np.ndarray:
        full = np.full(lengths.sum(), fill, values.dtype)
        full[events] = values
        return full

    taken, time = spread(np.ones(len(events), bool), False), spread(histories.time, 0.0)
    event = spread(histories.kind != MARKER, False)
    spare = lengths - histories.counts
    ends = np.repeat(histories.days, spare)
    time[~taken] = np.minimum(ranges(np.ones_like(spare), spare) * (cut or np.inf), ends)
    opens = histories.is_first | (np.diff(window_index(histories.time, window), prepend=0) != 0)
    pinned, kind = spread(opens | histories.pinned, True), spread(histories.kind == 1, True)

    elapsed = np.maximum(np.diff(time, prepend=0.0), 0.0)
    elapsed[first * BLOCK] = time[first * BLOCK]
    switch = (kind != np.roll(kind, 1)) & ~pinned
    gap = np.where(pinned, 1.0, np.maximum(elapsed, max(histories.shortest_gap, _TINY_GAP)))
    flat = (gap, kind, event, pinned, switch, *_runs(switch, pinned))
    clock = _wall_clock(histories, time, first, lengths)
    rows = Rows(clock, *cast(Any, [field.reshape(-1, BLOCK) for field in flat]))
    rows = rows._replace(resets=_resets(histories, time, first * BLOCK, lengths))
    if model.daily:
        rows = rows._replace(wave=np.stack(daily_wave(clock), axis=1))
    if model.excitation:
        recent = _recent_events(elapsed, event & kind, event & ~kind, first * BLOCK)
        rows = rows._replace(elapsed=elapsed.reshape(-1, BLOCK), recent=recent)
    return Blocks(rows, first, count, time.reshape(-1, BLOCK), events)


def _runs(switch: np.ndarray, pinned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    index = np.arange(len(switch), dtype=np.int32)
    run_start = np.maximum.accumulate(np.where(switch | pinned, index, 0))
    return np.roll(index - run_start + 1, 1), np.cumsum(switch, dtype=np.int32) - switch


def _wall_clock(
    histories: Histories, time: np.ndarray, first: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    wall: np.ndarray = np.empty(len(time))
    for span, at in positions_by_span(histories.spans, lengths):
        wall[at] = span.wall(time[at])
    wall = wall.reshape(-1, BLOCK)
    previous = np.roll(wall[:, -1], 1)
    previous[first] = [span.phase for span in histories.spans]
    return np.column_stack([previous, wall])


def _resets(
    histories: Histories, time: np.ndarray, starts: np.ndarray, lengths: np.ndarray
) -> Resets | None:
    found = []
    for span, start, length in zip(histories.spans, starts, lengths, strict=True):
        when, size = span.jumps
        if when.size:
            own = time[start : start + length]
            row, after = np.searchsorted(own, when), span.wall(when)
            found.append([start + row, when - np.where(row, own[row - 1], 0), after - size, after])
    if not found:
        return None
    position, *values = (np.concatenate(column) for column in zip(*found, strict=True))
    block, row = np.divmod(position, BLOCK)
    slot = np.arange(len(block)) - np.searchsorted(block, block)
    slots = 1 << int(slot.max()).bit_length()
    rows, table = np.full((len(time) // BLOCK, slots), -1), np.zeros((3, len(time) // BLOCK, slots))
    rows[block, slot], table[:, block, slot] = row, values
    return Resets(rows, table[0], np.concatenate(table[1:], axis=1))


def _recent_events(
    elapsed: np.ndarray, originals: np.ndarray, reposts: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    decay = np.exp(-elapsed / np.array(EXCITATION_DAYS)[:, None])
    decay[:, starts] = 0.0
    recent = np.roll(decayed_sums(np.stack([originals, reposts])[:, None], decay), 1, axis=-1)
    recent[..., starts] = 0.0
    return np.ascontiguousarray(np.moveaxis(recent.reshape(2, len(decay), -1, BLOCK), 2, 0))
