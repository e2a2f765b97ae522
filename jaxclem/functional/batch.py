"""A cohort as one pytree of arrays.

Padding all users to the longest would waste most rows, and buckets by length would each compile.
So whole users lie end to end, in blocks of 64 rows, in a few lanes that run side by side.
"""

import heapq
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxclem.arguments import (
    Duration,
    DurationByUser,
    Events,
    Frame,
    MomentByUser,
    Names,
    Window,
    ZoneByUser,
)
from jaxclem.arrays import AnyArray, take_rows
from jaxclem.data.histories import Histories, ranges
from jaxclem.data.reading.options import MOST_KINDS
from jaxclem.data.reading.read import read
from jaxclem.engine.threads import devices
from jaxclem.errors import InputError, check_count
from jaxclem.estimation.config import Config
from jaxclem.estimation.hessian import daily_stretches
from jaxclem.estimation.starts import cutoff_starts, longest_episode
from jaxclem.files import Location
from jaxclem.fitting.batch import as_odds
from jaxclem.fitting.cautions import warn_of_input
from jaxclem.fitting.preparation import config_of, configure, prepare
from jaxclem.model.blocks import build_blocks
from jaxclem.model.rows import BLOCK, Rows
from jaxclem.model.spec import Model

_LANES_ON_CPU = 128  # more would not stay in its cache
_LANES_ELSEWHERE = 4096
_LEAST_AGES = 64
_SPARE_AGES = 8  # beyond the longest episode that the starting values see


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """What `pack` returns. Its public members are `model`, `users`, `periods`, `max_age`,
    `user_index` and `row_index`."""

    model: Model = field(metadata={"static": True})  # with every "auto" decided
    max_age: int = field(metadata={"static": True})
    lanes: int = field(metadata={"static": True})
    keys: tuple[tuple[str, str | None], ...] = field(
        metadata={"static": True}
    )  # of the whole cohort: user and period

    # By block. Those that only fill a lane belong to a user past the last.
    rows: Rows
    owner: Int[Array, "block"]
    source: Int[Array, "block row"]  # each event's row of the input, or -1
    new_stretch: Bool[Array, "block row"]  # begins a stretch of time that the sandwich sums over

    # By user.
    user_index: Int[AnyArray, "user"]  # positions in the whole cohort; -1 for padding
    start: Float[Array, "user position"]
    bounds: Float[Array, "user 2 position"]
    resolution: Float[Array, "user"]

    # By row of the input.
    row_index: Int[Array, "input"]  # positions in the whole input; -1 for padding
    merged: Bool[Array, "input"]  # folded into an earlier event

    @property
    def users(self) -> list[str]:
        """The names, in the order of the user axis."""
        return [self.keys[at][0] for at in np.ravel(self.user_index) if at >= 0]

    @property
    def periods(self) -> list[str | None]:
        """With `period`, each user has an entry for each of these."""
        return [self.keys[at][1] for at in np.ravel(self.user_index) if at >= 0]

    @property
    def size(self) -> int:
        return self.user_index.shape[-1]

    def __getitem__(self, at: int | Array) -> "Batch":
        if self.owner.ndim == 1:
            raise InputError("Only what split returns has parts. Call split(batch, count) first.")
        if isinstance(at, int) and at >= len(self.owner):
            raise IndexError(at)
        with jax.enable_x64(True):
            return take_rows(self, at)

    def __repr__(self) -> str:
        *parts, rows = np.shape(self.row_index)
        of = "".join(f"{count} parts of " for count in parts)
        return f"<Batch of {of}{self.size:,} users and {rows:,} rows, for {self.model}>"

    def to_lanes(self, blocks: Float[Array, "block row"]) -> Float[Array, "row lane"]:
        return blocks.reshape(self.lanes, -1).T

    def to_blocks(self, lanes: Float[Array, "row lane"]) -> Float[Array, "block row"]:
        return lanes.T.reshape(-1, BLOCK)

    @property
    def is_first(self) -> Bool[Array, "block row"]:
        """Whether each row is its user's first."""
        begins = jnp.diff(self.owner, prepend=-1) != 0
        return (begins | (self.owner == self.size))[:, None] & (np.arange(BLOCK) == 0)

    def of_blocks(self, values: Float[Array, "user position"]) -> Float[Array, "block position"]:
        """Return each block's parameters. Those of padding are constants, and spoil no gradient."""
        return jnp.vstack([values, np.full(values.shape[1], 0.5)])[self.owner]

    def by_user(self, blocks: PyTree) -> PyTree:
        """Return sums over each user's blocks."""
        return jax.tree.map(lambda a: jax.ops.segment_sum(a, self.owner, self.size), blocks)

    def at_events(self, values: Float[Array, "input"]) -> Float[Array, "block row"]:
        return jnp.append(values, 0.0)[self.source]

    def by_row(self, values: Array, dropped: float | bool) -> Float[Array, "input"]:
        """Return the events' values in the input's order. Rows outside the span are `dropped`."""
        blank = jnp.where(self.merged, 0, dropped).astype(values.dtype)
        return blank.at[self.source].set(values, mode="drop", wrap_negative_indices=False)


def pack(
    events: Events,
    *,
    model: Model | None = None,
    start: MomentByUser | None = None,
    end: MomentByUser | None = None,
    max_age: int | None = None,
    min_events: int = 0,
    period: str | float | None = None,
    window: Window | None = None,
    tz: ZoneByUser | None = None,
    resolution: float | None = None,
    merge_within: Duration | None = None,
    cutoff: Duration | None = None,
    timeout: DurationByUser | None = None,
    episode: str | None = None,
    unobserved: Frame | Location | None = None,
    user: Names | None = None,
    time: str | None = None,
    kind: str | None = None,
    unit: str | None = None,
    max_kinds: int = MOST_KINDS,
    anonymous: str | None = None,
    duration: str | None = None,
    passive: Names | None = None,
    opens: Names | None = None,
    closes: Names | None = None,
    split_on: Names | None = None,
    midnight: bool = False,
    longest: Duration | None = None,
) -> Batch:
    """Return a cohort's events as a `Batch`. This runs on the host, so call it outside `jit`.

    Args:
        max_age: the number of events in an episode that the recursion tells apart. A user whose
            episodes may be longer gets NaN. By default it is 64, or above the longest that is seen.
        min_events: users with fewer are left out.

    The other arguments are those of `fit_many`.
    """
    config = configure(config_of(locals()), model, min_events, pool=False)
    if max_age is not None:
        check_count("max_age", max_age, least=2)
    reading = read(events, config.reading, keep_strays=True)
    prepared = prepare(reading, config)
    warn_of_input(prepared)
    config, selection = prepared.config, prepared.selection
    assert selection is not None
    # The likelihood is that of the events alone, unless something was said of their division.
    told = cutoff is not None or episode is not None or config.wishes.need_rule
    histories = as_odds(selection.histories, config, prepared.rule if told else None)
    if not (kept := np.flatnonzero(histories.counts >= min_events)).size:
        raise InputError(f"Nobody has {min_events} events. Lower min_events, or widen the span.")
    subjects = selection.subjects
    keys = tuple(zip(subjects.users, subjects.periods, strict=True))
    whole = in_one_lane(histories, config, *selection.of_input(reading.rows), max_age)
    packed = _part(whole, _dealt(whole, kept, 1)[0], all_rows=True)
    packed = replace(packed, keys=tuple(keys[at] for at in kept), user_index=np.arange(len(kept)))
    return _on_device(packed)


def split(batch: Batch, count: int) -> Batch:
    """Return the users in so many batches of one shape, stacked on a first axis.

    `vmap`, `scan` or shard over that axis, or index it for a minibatch. Each part's `user_index`
    and `row_index` pick its parameters and shifts from those of the whole.
    """
    check_count("count", count)
    if batch.owner.ndim > 1 or count > batch.size:
        raise InputError(f"{batch} cannot be split in {count}. Split a whole batch, in fewer.")
    batch = jax.device_get(batch)
    parts = [_part(batch, lanes) for lanes in _dealt(batch, np.arange(batch.size), count)]
    users, rows = max(part.size for part in parts), max(len(part.merged) for part in parts)
    padded = [_padded(part, users, rows) for part in parts]
    return _on_device(jax.tree.map(lambda *fields: np.stack(fields), *padded))


def in_one_lane(
    histories: Histories,
    config: Config,
    event_of_row: np.ndarray,
    leads: np.ndarray,
    max_age: int | None,
) -> Batch:
    """Return the histories end to end, as NumPy's arrays."""
    model = config.model
    blocks = build_blocks(histories, model, config.window)
    source = np.full(blocks.time.size, -1)
    source[blocks.events[event_of_row[leads]]] = np.flatnonzero(leads)
    new_stretch = np.diff(daily_stretches(histories, blocks).ravel(), prepend=-1) != 0
    new_stretch[blocks.first * BLOCK] = True
    bounds = config.bounds(histories.resolution)
    unpinned = np.diff(np.flatnonzero(blocks.rows.pinned), prepend=0).max()
    max_age = max_age or max(longest_episode(histories, model) + _SPARE_AGES, _LEAST_AGES)
    arrays: dict[str, Any] = {
        "owner": np.repeat(np.arange(len(histories)), blocks.lengths),
        "source": source.reshape(-1, BLOCK),
        "new_stretch": new_stretch.reshape(-1, BLOCK),
        "user_index": np.arange(len(histories)),
        "start": np.clip(cutoff_starts(histories, model, 1)[:, 0], bounds[:, 0], bounds[:, 1]),
        "bounds": bounds,
        "resolution": histories.resolution,
        "row_index": np.arange(len(leads)),
        "merged": (event_of_row >= 0) & ~leads,
    }
    return Batch(model, cap_for(model, int(unpinned), max_age), 1, (), blocks.rows, **arrays)


def cap_for(model: Model, longest: int, max_age: int) -> int:
    """Return the cap on age, if no episode can hold more than `longest` events."""
    return 2 if model.parts.counts.ageing.memoryless else max(min(longest + 1, max_age), 2)


def _dealt(batch: Batch, users: np.ndarray, parts: int) -> Int[np.ndarray, "part lane block"]:
    """Return the blocks that fill each lane, or -1. The longest user goes to the emptiest lane."""
    present, first, lengths = np.unique(batch.owner, return_index=True, return_counts=True)
    wanted = np.isin(present, users)
    first, lengths = first[wanted], lengths[wanted]
    most = _LANES_ON_CPU if devices()[0].platform == "cpu" else _LANES_ELSEWHERE
    lanes = parts * int(np.clip(lengths.sum() // (lengths.max() * parts), 1, most))
    loads = [(0, lane) for lane in range(lanes)]
    places = np.empty((len(lengths), 2), int)
    for user in np.argsort(-lengths, kind="stable").tolist():
        load, lane = places[user] = loads[0]
        heapq.heapreplace(loads, (load + int(lengths[user]), lane))
    blocks = np.full((lanes, max(loads)[0]), -1)
    blocks[np.repeat(places[:, 1], lengths), ranges(places[:, 0], lengths)] = ranges(first, lengths)
    return blocks.reshape(-1, parts, blocks.shape[1]).swapaxes(0, 1)


def _part(batch: Any, blocks: Int[np.ndarray, "lane block"], all_rows: bool = False) -> Batch:
    """Return these blocks, with their users and rows numbered afresh."""
    at = blocks.ravel()
    used = at >= 0
    users = np.unique(batch.owner[at[used]])
    source = np.where(used[:, None], batch.source[at], -1)
    rows = np.arange(len(batch.merged)) if all_rows else np.sort(source[source >= 0])
    taken = take_rows(batch.rows, at)
    by_user = ("user_index", "start", "bounds", "resolution")
    return replace(
        batch,
        lanes=len(blocks),
        rows=taken._replace(pinned=taken.pinned | ~used[:, None]),
        owner=np.where(used, np.searchsorted(users, batch.owner[at]), len(users)),
        source=np.where(source >= 0, source if all_rows else np.searchsorted(rows, source), -1),
        new_stretch=batch.new_stretch[at] | ~used[:, None],
        row_index=batch.row_index[rows],
        merged=batch.merged[rows],
        **{name: getattr(batch, name)[users] for name in by_user},
    )


def _padded(batch: Any, users: int, rows: int) -> Batch:
    """Return it with further users, who have no events and no span, and rows that are no events."""
    again = np.minimum(np.arange(users), batch.size - 1)
    more_rows = (0, rows - len(batch.merged))
    return replace(
        batch,
        owner=np.where(batch.owner == batch.size, users, batch.owner),
        user_index=np.pad(batch.user_index, (0, users - batch.size), constant_values=-1),
        row_index=np.pad(batch.row_index, more_rows, constant_values=-1),
        merged=np.pad(batch.merged, more_rows, constant_values=True),
        **{name: getattr(batch, name)[again] for name in ("start", "bounds", "resolution")},
    )


def _on_device(batch: Batch) -> Batch:
    with jax.enable_x64(True):
        return jax.device_put(batch)
