"""Rows: the only form of data that compiled code sees.

A row is a wait and what ends it: an event, the edge of a sub-window, or the end of the span.
Rows that pad a block are waits of no length. Fields that a model does not need are None.
"""

from typing import Any, NamedTuple

BLOCK = 64
MARKER = -1  # the kind of a moment that is asked about, and of the event before the first
EXCITATION_DAYS = (1 / 24, 1 / 4, 2.0)


class Resets(NamedTuple):
    """The `Span.skips` within a block: clock changes, and periods that were not observed."""

    row: Any  # the row whose wait holds the change, or -1
    elapsed: Any  # how far into that wait all the skips begin, then how far they end
    clock: Any  # the same on the wall clock


class Rows(NamedTuple):
    """Stored as (block, …, row). Model code sees one block; the recursion, (row, lane)."""

    clock: Any = None  # wall clock, with the previous row's in front
    gap: Any = None  # an event's wait, with a floor
    kind: Any = None
    previous: Any = None  # the previous event's kind
    event: Any = None
    pinned: Any = None  # cannot be an offspring
    switch: Any = None  # would be an offspring of another kind than the previous event
    run: Any = None  # events of one kind just before the row
    switches: Any = None  # switches before the row
    added_log_odds: Any = None  # log odds of a parent that the user adds
    timed: Any = None  # an event whose time is evidence, as it is not what starts the span
    tick: Any = None  # the block's clock resolution
    wave: Any = None  # cosine and sine of `clock`
    elapsed: Any = None  # the wait itself
    recent: Any = None  # (kind, time scale): decayed event counts as the wait begins
    pace: Any = None  # its log, as the last event left it
    resets: Resets | None = None
    weight: Any = None  # constant within a sub-window
    forced: Any = None  # the parents of the one labelling that is allowed

    @property
    def structure(self) -> "Rows":
        """The fields that the recursion needs, so that the others cause no compiles."""
        return Rows(kind=self.kind, switch=self.switch, run=self.run, switches=self.switches)

    @property
    def past(self) -> tuple[Any, Any, Any]:
        return self.recent, self.elapsed, self.pace

    @property
    def wave_at_end(self) -> Any:
        return None if self.wave is None else self.wave[:, 1:]

    @property
    def wave_at_start(self) -> Any:
        return None if self.wave is None else self.wave[:, :-1]
