"""Many sorted event histories, stored end to end."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxclem.data.clock import Span

_PIECE = 1 << 16


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The concatenation of `arange(start, start + length)` for each pair."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def in_pieces(count: int) -> list[slice]:
    """Return slices so short that the scratch arrays which NumPy makes stay in the cache."""
    return [slice(at, at + _PIECE) for at in range(0, count, _PIECE)]


def looked_up(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return `table[codes]`, for codes that are known to be valid."""
    values = np.empty(len(codes), table.dtype)
    for piece in in_pieces(len(codes)):
        table.take(codes[piece], out=values[piece], mode="clip")
    return values


def tally(codes: np.ndarray, size: int) -> np.ndarray:
    """Return how often each code occurs. Unlike `bincount`, it does not copy narrow codes."""
    counts = np.zeros(size, int)
    for piece in in_pieces(len(codes)):
        np.add.at(counts, codes[piece], 1)
    return counts


def positions_by_span(
    spans: Sequence[Span], counts: np.ndarray
) -> Iterator[tuple[Span, np.ndarray]]:
    """Each distinct span with its positions in an array that has `counts` items for each span."""
    members: dict[int, list[int]] = {}
    for index, span in enumerate(spans):
        members.setdefault(id(span), []).append(index)
    firsts = np.cumsum(counts) - counts
    for group in members.values():
        yield spans[group[0]], ranges(firsts[group], counts[group])


def decayed_sums(pulses: np.ndarray, decay: np.ndarray) -> np.ndarray:
    """Solve `sums[l] = decay[l] * sums[l - 1] + pulses[l]` along the last axis, by doubling."""
    sums = pulses * np.ones_like(decay)
    decay = decay.copy()
    reach = 1
    while reach < sums.shape[-1] and decay[..., reach:].max() > 1e-30:
        sums[..., reach:] += decay[..., reach:] * sums[..., :-reach]
        decay[..., reach:] = decay[..., reach:] * decay[..., :-reach]
        decay[decay < 1e-100] = 0.0  # subnormal numbers are slow
        reach *= 2
    return sums


PER_EVENT = ("time", "kind", "pinned", "added_log_odds")


def user_weights(counts: np.ndarray) -> np.ndarray:
    """The weight of each of a user's events, so that a crawler cannot outweigh the people."""
    usual = np.median(counts[counts > 2]) if (counts > 2).any() else 1
    return np.minimum(max(5 * usual, 100) / np.maximum(counts, 1), 1.0) ** 2


class Runs:
    """Sorted runs of events, end to end."""

    time: np.ndarray
    counts: np.ndarray

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def gaps(self) -> np.ndarray:
        raise NotImplementedError

    @cached_property
    def firsts(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def owner(self) -> np.ndarray:
        return np.repeat(np.arange(len(self)), self.counts)

    @cached_property
    def is_first(self) -> np.ndarray:
        first = np.zeros(len(self.time), bool)
        first[self.firsts[self.counts > 0]] = True
        return first

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum per-event values over each run."""
        return np.bincount(self.owner, values, len(self))


@dataclass(frozen=True, eq=False)
class Histories(Runs):
    time: np.ndarray  # days since the start of the history's own span
    kind: np.ndarray  # of two, 1 for an original and 0 for a repost
    pinned: np.ndarray  # known to be a parent
    added_log_odds: np.ndarray  # of a parent, by the user; minus infinity for an offspring
    counts: np.ndarray  # events in each history
    spans: Sequence[Span]
    resolution: np.ndarray  # of each history's clock, in days
    probability: np.ndarray | None = None  # that each event is a start, if a rule has divided them

    @staticmethod
    def of(
        time: np.ndarray,
        kind: np.ndarray,
        counts: ArrayLike,
        spans: Sequence[Span],
        resolution: np.ndarray | float,
    ) -> "Histories":
        """Of which nothing more is known."""
        pinned = np.zeros(len(time), bool)
        added_log_odds = np.zeros(len(time), np.float32)
        ticks = resolution + np.zeros(len(spans))
        return Histories(
            time, kind.astype(np.int8), pinned, added_log_odds, np.asarray(counts), spans, ticks
        )

    @staticmethod
    def single(
        time: np.ndarray, kind: np.ndarray, span: Span, resolution: np.ndarray | float
    ) -> "Histories":
        return Histories.of(time, kind, [len(time)], [span], resolution)

    @staticmethod
    def join(parts: Sequence["Histories"]) -> "Histories":
        arrays = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in (*PER_EVENT, "counts", "resolution")
        }
        if all(part.probability is not None for part in parts):
            arrays["probability"] = np.concatenate([part.probability for part in parts])
        return Histories(spans=[span for part in parts for span in part.spans], **arrays)

    @cached_property
    def days(self) -> np.ndarray:
        return np.array([span.days for span in self.spans], float)

    @cached_property
    def observed_days(self) -> np.ndarray:
        return np.array([span.observed_days for span in self.spans], float)

    @cached_property
    def gaps(self) -> np.ndarray:
        """Days since the previous event; infinite for the first of a history."""
        return np.where(self.is_first, np.inf, np.diff(self.time, prepend=0.0))

    @property
    def previous_kind(self) -> np.ndarray:
        """Of the event before, or -1. Negative kinds mark moments, and are passed over."""
        index = np.arange(len(self.kind))
        last = np.roll(np.maximum.accumulate(np.where(self.kind >= 0, index, -1)), 1)
        follows = (last >= np.repeat(self.firsts, self.counts)) & (last < index)
        return np.where(follows, self.kind[last], -1).astype(np.int8)

    @property
    def extents(self) -> np.ndarray:
        """(2, history): the times of the first and last events; zeros without any."""
        ends = np.where(self.counts > 0, [self.firsts, self.firsts + self.counts - 1], -1)
        return np.append(self.time, 0.0)[ends]

    @property
    def shortest_gap(self) -> np.ndarray:
        """The mean true gap behind two events that the clock shows as tied."""
        return self.resolution / 3

    def take(self, which: ArrayLike) -> "Histories":
        which = np.atleast_1d(np.asarray(which, int))
        at = ranges(self.firsts[which], self.counts[which])
        return Histories(
            counts=self.counts[which],
            spans=[self.spans[index] for index in which],
            resolution=self.resolution[which],
            **self.at(at),
        )

    def at(self, events: np.ndarray) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in (*PER_EVENT, "probability")}
        return {name: field[events] for name, field in values.items() if field is not None}

    def first_events(self, most: int) -> "Histories":
        """Longer histories are cut short, and their spans with them."""
        if not (long := np.flatnonzero(self.counts > most)).size:
            return self
        spans = list(self.spans)
        ends = self.days.copy()
        ends[long] = self.time[self.firsts[long] + most] + self.resolution[long]
        for at in long:
            spans[at] = spans[at].part(spans[at].start, spans[at].raw(ends[at]).item())
        early = np.arange(len(self.time)) - self.firsts[self.owner] < most
        return replace(self.keep(early), spans=spans)

    def keep(self, events: np.ndarray) -> "Histories":
        return replace(self, counts=self.total(events).astype(int), **self.at(events))

    def unlabelled(self) -> "Histories":
        return Histories.of(self.time, self.kind, self.counts, self.spans, self.resolution)

    def with_log_odds(self, log_odds: np.ndarray) -> "Histories":
        """Return them with these log odds of a start as pins and odds, which any model takes."""
        certain = log_odds == np.inf
        return replace(
            self,
            pinned=certain & ~self.is_first | self.pinned,
            added_log_odds=np.where(certain, 0.0, log_odds).astype(np.float32),
        )

    def wall(self) -> np.ndarray:
        """Each event's wall clock, in days since a Monday's midnight."""
        if len(self) and all(span is self.spans[0] for span in self.spans):
            return self.spans[0].wall(self.time)
        wall = np.empty(len(self.time))
        for span, at in positions_by_span(self.spans, self.counts):
            wall[at] = span.wall(self.time[at])
        return wall

    def untied(self) -> "Histories":
        """Tied events moved `shortest_gap` apart, so that any point process can score them."""
        time = self.time.copy()
        first = self.is_first
        least = self.shortest_gap[self.owner]
        late = np.flatnonzero(self.gaps < least)
        while late.size:
            time[late] = time[late - 1] + least[late]
            late = late[late + 1 < len(time)] + 1
            late = late[~first[late] & (time[late] < time[late - 1] + least[late])]
        last_moment = np.nextafter(self.days, 0)[self.owner]
        return replace(self, time=np.minimum(time, last_moment))


@dataclass(frozen=True, eq=False)
class Subjects:
    histories: Histories
    users: list[str]
    periods: list[str | None]
    n_events: np.ndarray
    n_ties: np.ndarray
    has_events: bool = True  # false for a partitioned data set, which no process held whole

    @staticmethod
    def of(
        histories: Histories,
        users: Iterable[str] | None = None,
        periods: Iterable[str | None] | None = None,
    ) -> "Subjects":
        ties = np.bincount(histories.owner[histories.gaps == 0], minlength=len(histories))
        users = list(map(str, range(len(histories)))) if users is None else list(users)
        periods = [None] * len(histories) if periods is None else periods
        return Subjects(histories, users, list(periods), histories.counts, ties)

    def __len__(self) -> int:
        return len(self.users)

    def take(self, which: ArrayLike) -> "Subjects":
        which = np.atleast_1d(which)
        return Subjects(
            self.histories.take(which),
            [self.users[at] for at in which],
            [self.periods[at] for at in which],
            self.n_events[which],
            self.n_ties[which],
            self.has_events,
        )

    def without_events(self) -> "Subjects":
        nothing = np.zeros(len(self.histories.time), bool)
        return replace(self, histories=self.histories.keep(nothing), has_events=False)

    @staticmethod
    def join(parts: Sequence["Subjects"]) -> "Subjects":
        return Subjects(
            Histories.join([part.histories for part in parts]),
            [user for part in parts for user in part.users],
            [period for part in parts for period in part.periods],
            np.concatenate([part.n_events for part in parts]),
            np.concatenate([part.n_ties for part in parts]),
            parts[0].has_events,
        )
