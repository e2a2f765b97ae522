"""Rows: the only form of data that compiled code sees.

A row is a wait and what ends it: an event, the edge of a sub-window, or the end of the span.
Rows that pad a block are waits of no length. Fields that a model does not need are None.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from jaxtyping import Array, Bool, Float, Int

BLOCK = 64
MARKER = -1  # the kind of a moment that is asked about, and of the event before the first
EXCITATION_DAYS = (1 / 24, 1 / 4, 2.0)


# The cosine and sine of the time of day; None in a model that has no use for them.
Wave: TypeAlias = Array | Sequence[Array] | None
_LEFT_OUT = cast(Array, None)  # the default of a field that is never read unless it was set


class Resets(NamedTuple):
    """The `Span.skips` within a block: clock changes, and periods that were not observed."""

    row: Array  # the row whose wait holds the change, or -1
    elapsed: Array  # how far into that wait all the skips begin, then how far they end
    clock: Array  # the same on the wall clock


class Rows(NamedTuple):
    """Stored as (block, …, row). Model code sees one block; the recursion, (row, lane)."""

    clock: Float[Array, "... row+1"] = _LEFT_OUT  # wall time, with the previous row's in front
    gap: Float[Array, "... row"] = _LEFT_OUT  # an event's wait, with a floor
    kind: Int[Array, "... row"] = _LEFT_OUT
    previous: Int[Array, "... row"] = _LEFT_OUT  # the previous event's kind
    event: Bool[Array, "... row"] = _LEFT_OUT
    pinned: Bool[Array, "... row"] = _LEFT_OUT  # cannot be an offspring
    switch: Bool[Array, "... row"] = _LEFT_OUT  # as an offspring, it would change the kind
    run: Int[Array, "... row"] = _LEFT_OUT  # events of one kind just before the row
    switches: Int[Array, "... row"] = _LEFT_OUT  # before the row
    added_log_odds: Array | None = None  # of a parent, from a cut-off or a known episode
    is_open: Array | None = None  # with those odds: whether the history has a doubtful gap
    timed: Array | None = None  # an event whose time is evidence, as it does not start the span
    tick: Array = _LEFT_OUT  # the block's clock resolution
    wave: Array | None = None  # cosine and sine of `clock`
    elapsed: Array = _LEFT_OUT  # the wait itself
    recent: Array = _LEFT_OUT  # (kind, time scale): decayed event counts as the wait begins
    pace: Array = _LEFT_OUT  # its log, as the last event left it
    resets: Resets | None = None
    weight: Array | None = None  # constant within a sub-window
    forced: Array | None = None  # the parents of the one labelling that is allowed
    hazard_shift: Array | None = None  # added to the log hazard during the wait
    rho_shift: Array | None = None  # and to the log rate of an offspring
    parent_shift: Array | None = None  # added to the log weight of the row as a parent

    def with_fields(self, **fields: np.ndarray) -> "Rows":
        """The host holds NumPy's arrays, which become JAX's as they enter a kernel."""
        return Rows._make(
            fields.get(name, old) for name, old in zip(self._fields, self, strict=True)
        )

    @property
    def structure(self) -> "Rows":
        """The fields that the recursion needs, so that the others cause no compiles."""
        return Rows(kind=self.kind, switch=self.switch, run=self.run, switches=self.switches)

    @property
    def past(self) -> tuple[Array, Array, Array]:
        return self.recent, self.elapsed, self.pace

    @property
    def wave_at_end(self) -> Wave:
        return None if self.wave is None else self.wave[:, 1:]

    @property
    def wave_at_start(self) -> Wave:
        return None if self.wave is None else self.wave[:, :-1]
