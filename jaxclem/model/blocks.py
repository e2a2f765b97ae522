"""Cutting histories into equal blocks of rows."""

from typing import NamedTuple

import numpy as np

from jaxclem.arguments import Window
from jaxclem.arrays import AnyArray, Numeric
from jaxclem.data.histories import Histories, decayed_sums, positions_by_span, ranges
from jaxclem.errors import InputError, check_number
from jaxclem.model.hazards import daily_wave
from jaxclem.model.pace import pace_of_rows
from jaxclem.model.rows import BLOCK, EXCITATION_DAYS, MARKER, Resets, Rows
from jaxclem.model.spec import Model

_TINY_GAP = 1e-17  # days; keeps logarithms finite when the resolution is zero
_PAPER_WINDOWS, _PAPER_DAYS = 20, 100  # fix c in M = c T^(2/5)
_MOST_WINDOWS = 10_000_000


class Blocks(NamedTuple):
    rows: Rows
    first: np.ndarray  # each history's first block
    lengths: np.ndarray  # and its number of blocks
    time: np.ndarray  # (block, row): elapsed days
    events: np.ndarray  # each event's position among all rows

    def at_events(self, values: AnyArray) -> np.ndarray:
        return np.ravel(values)[self.events]

    def with_fields(self, **fields: np.ndarray) -> "Blocks":
        return self._replace(rows=self.rows.with_fields(**fields))

    def windows(self, window: float | None) -> np.ndarray:
        """Each row's sub-window. A row that closes one lies on its far edge."""
        closed = window_count(self.time, window) - 1
        return np.where(self.rows.event, window_index(self.time, window), closed)


def window_index(time: np.ndarray, window: float | None) -> np.ndarray:
    """The sub-window of each time. The offset keeps 0.3 out of the window [0.2, 0.3)."""
    return np.zeros(np.shape(time), int) if window is None else (time / window + 1e-12).astype(int)


def window_count(days: Numeric, window: float | None) -> np.ndarray:
    return np.maximum(np.ceil(np.asarray(days) / (window or np.inf) - 1e-9), 1).astype(int)


def chosen_window(window: Window | None, days: float) -> float | None:
    """For "auto", the paper's M = c T^(2/5) sub-windows, in whole days where that is possible."""
    if window is None:
        return None
    if window == "auto":
        length = days / max(_PAPER_WINDOWS * (days / _PAPER_DAYS) ** 0.4, 1.0)
        return float(max(round(length), min(days, 1.0)))
    check_number("window", window)
    if days / window > _MOST_WINDOWS:
        raise InputError(f"window={window:g} days is too short for this span. Lengthen it.")
    return float(window)


def build_blocks(
    histories: Histories, model: Model, window: float | None = None, edges: bool = False
) -> Blocks:
    """With `edges`, each sub-window ends in a row of its own, so its terms can be told apart.

    A wait whose law has a memory cannot be cut, so it stays with the sub-window in which it ends.
    """
    waits = model.parts.waits
    cut = window if edges and waits.law.memoryless else None
    closers = window_count(histories.days, cut)
    count = -(-(histories.counts + closers) // BLOCK)
    first = np.cumsum(count) - count
    lengths = count * BLOCK
    before = np.minimum(window_index(histories.time, cut), closers[histories.owner] - 1)
    events = ranges(first * BLOCK, histories.counts) + before

    def spread(values: np.ndarray, fill: float) -> np.ndarray:
        full = np.full(lengths.sum(), fill, values.dtype)
        full[events] = values
        return full

    taken = spread(np.ones(len(events), bool), False)
    time = spread(histories.time, 0.0)
    event = spread(histories.kind != MARKER, False)
    spare = lengths - histories.counts
    ends = np.repeat(histories.days, spare)
    time[~taken] = np.minimum(ranges(np.ones_like(spare), spare) * (cut or np.inf), ends)
    opens = histories.is_first | (np.diff(window_index(histories.time, window), prepend=0) != 0)
    pinned = spread(opens | histories.pinned, True)
    kind = spread(np.abs(histories.kind), 1)  # any valid kind will do for a marker
    previous = spread(histories.previous_kind, MARKER)

    elapsed = np.maximum(np.diff(time, prepend=0.0), 0.0)
    elapsed[first * BLOCK] = time[first * BLOCK]
    switch = (kind != previous) & ~pinned
    floor = np.repeat(np.maximum(histories.shortest_gap, _TINY_GAP), lengths)
    gap = np.where(event, np.maximum(elapsed, floor), 1.0)
    run, switches = _runs(switch, pinned)
    flat = {
        "gap": gap,
        "kind": kind,
        "previous": previous,
        "event": event,
        "pinned": pinned,
        "switch": switch,
        "run": run,
        "switches": switches,
    }
    if histories.added_log_odds.any():
        flat["added_log_odds"] = spread(histories.added_log_odds, 0)
        flat["added_log_odds"][pinned] = 0
    if model.pooled or not waits.law.memoryless:
        flat["timed"] = event & ((time > 0) | (previous != MARKER))
    if model.excitation:
        flat["elapsed"] = elapsed
    if model.pace:
        flat["pace"] = pace_of_rows(histories, events, len(time), first * BLOCK)
    fields = {name: field.reshape(-1, BLOCK) for name, field in flat.items()}
    fields["clock"] = _wall_clock(histories, time, first, lengths)
    if "added_log_odds" in fields:
        doubtful = histories.total(
            ~(opens | histories.pinned) & (histories.added_log_odds > -np.inf)
        )
        fields["is_open"] = np.repeat(doubtful > 0, count)
    if model.censored or not waits.law.memoryless:
        fields["tick"] = 3 * floor[::BLOCK]
    if model.daily:
        fields["wave"] = np.stack(daily_wave(fields["clock"]), axis=1)
    if model.excitation:
        pulses = event & (kind == np.arange(model.axis.size)[:, None])
        fields["recent"] = _recent_events(elapsed, pulses, first * BLOCK, waits.kept)
    rows = Rows(resets=_resets(histories, time, first * BLOCK, lengths)).with_fields(**fields)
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
    skips = []
    for span, start, length in zip(histories.spans, starts, lengths, strict=True):
        if span.skips.size:
            times = time[start : start + length]
            row = np.searchsorted(times, span.skips[0])
            elapsed = span.skips[:2] - np.where(row, times[row - 1], 0)
            skips.append([start + row, *elapsed, *span.skips[2:]])
    if not skips:
        return None
    position, *values = (np.concatenate(column) for column in zip(*skips, strict=True))
    block, row = np.divmod(position, BLOCK)
    slot = np.arange(len(block)) - np.searchsorted(block, block)
    slots = 1 << int(slot.max()).bit_length()
    rows = np.full((len(time) // BLOCK, slots), -1)
    table = np.zeros((4, len(time) // BLOCK, slots))
    rows[block, slot] = row
    table[:, block, slot] = values
    return Resets._make([rows, np.hstack(list(table[:2])), np.hstack(list(table[2:]))])


def _recent_events(
    elapsed: np.ndarray, pulses: np.ndarray, starts: np.ndarray, kept: float
) -> np.ndarray:
    decay = np.exp(-elapsed / np.array(EXCITATION_DAYS)[:, None]) * np.where(pulses.any(0), kept, 1)
    decay[:, starts] = 0.0
    recent = np.roll(decayed_sums(pulses[:, None], decay), 1, axis=-1)
    recent[..., starts] = 0.0
    return np.ascontiguousarray(np.moveaxis(recent.reshape(*recent.shape[:2], -1, BLOCK), 2, 0))
