"""Giving each row of a log its episode."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxclem.data.clock import DAY
from jaxclem.data.log import Log
from jaxclem.data.reading.read import Reading
from jaxclem.data.selection import Scope, select
from jaxclem.data.zones import instants_of
from jaxclem.sessions.division import Rule
from jaxclem.sessions.timeline import Timeline

_DIGITS = np.frombuffer(bytes(range(256)).hex().encode(), np.uint16)
_ID_LENGTH = 16
_BINS = 4000  # for each factor of e in an episode's length, which then keeps four digits


class Events(NamedTuple):
    """A log's events in order, and the way back to the input's rows."""

    timeline: Timeline
    log: Log  # with its times as instants
    rows: np.ndarray  # each event's position in the log
    input_rows: int

    @staticmethod
    def of(reading: Reading, scope: Scope) -> "Events":
        scope = scope.for_log(reading.log)
        if not len(reading.log.time):
            scope = Scope()
        if scope.unobserved:  # outages belong to spans, which a fit's selection finds
            scope = replace(scope, follow_data=True, cutoff_as_odds=False, check_strays=False)
            selection = select(reading.log, scope, place=reading.place)
            return Events(
                Timeline.of_selection(selection), selection.log, selection.rows, reading.rows
            )
        log = replace(reading.log, time=instants_of(reading.log, scope.tz))
        rows = log.order()
        timeline = Timeline.of_rows(log, rows)
        if log.episode is not None:
            timeline = timeline.with_episodes(log.episode[rows])
        return Events(timeline, log, rows, reading.rows)

    def by_row(self, values: np.ndarray, blank: float) -> np.ndarray:
        """Return the events' values in the input's order. A row that is no event gets `blank`."""
        whole = len(self.rows) == self.input_rows
        column = np.empty_like(values) if whole else np.full(self.input_rows, blank, values.dtype)
        column[self.rows if self.log.row is None else self.log.row[self.rows]] = values
        return column

    def ids(self, first: np.ndarray) -> np.ndarray:
        """Return the ids of the episodes that start at these events."""
        timeline = self.timeline
        if timeline.dated:
            microseconds = (timeline.time[first] + 500) // 1000
        else:
            microseconds = np.round(self.log.time[self.rows[first]] * (DAY / 1000)).astype(np.int64)
        episodes = np.diff(np.searchsorted(first, timeline.firsts), append=len(first))
        return episode_ids(
            timeline.users, np.repeat(np.arange(len(episodes)), episodes), microseconds
        )


def episode_ids(users: Sequence[str], owner: np.ndarray, microseconds: np.ndarray) -> np.ndarray:
    """Return a hash of each episode's user and first millisecond, since 1970 or day zero."""
    of_users = pd.util.hash_array(np.array(users, object), categorize=False)
    keys = of_users[owner] ^ pd.util.hash_array(microseconds // 1000)
    # Episodes can begin within one millisecond, and are then told apart by their order.
    if (again := keys[1:] == keys[:-1]).any():
        index = np.arange(len(keys))
        keys += (index - np.maximum.accumulate(index * np.append(True, ~again))).astype(np.uint64)
    return pd.util.hash_array(keys)


def id_column(ids: np.ndarray, episode: np.ndarray) -> pa.DictionaryArray:
    """Return sixteen hexadecimal digits for each of `episode`, or nothing where that is -1."""
    digits = pa.py_buffer(_DIGITS.take(ids.view(np.uint8)))
    texts = pa.Array.from_buffers(pa.binary(_ID_LENGTH), len(ids), [None, digits])
    indices = pa.array(episode, mask=episode < 0 if episode.min(initial=0) < 0 else None)
    return pa.DictionaryArray.from_arrays(indices, texts, safe=False)


class Totals(NamedTuple):
    """What a summary says of a division. The parts of a log add up."""

    rows: int
    users: int
    sizes: np.ndarray  # the number of episodes of each size
    lengths: np.ndarray  # and in each bin of the log of their nanoseconds

    @staticmethod
    def of(rows: int, timeline: Timeline, first: np.ndarray) -> "Totals":
        sizes = np.diff(first, append=len(timeline.time))
        lengths = timeline.time[first + sizes - 1] - timeline.time[first]
        bins = np.round(np.log(np.maximum(lengths, 1)) * _BINS).astype(int)
        users = int(np.count_nonzero(timeline.counts))
        return Totals(rows, users, np.bincount(sizes), np.bincount(bins))

    def plus(self, other: "Totals") -> "Totals":
        def added(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            size = max(len(a), len(b))
            return np.pad(a, (0, size - len(a))) + np.pad(b, (0, size - len(b)))

        counts = added(self.sizes, other.sizes), added(self.lengths, other.lengths)
        return Totals(self.rows + other.rows, self.users + other.users, *counts)

    @property
    def median_size(self) -> int:
        return int(self.sizes.cumsum().searchsorted(self.sizes.sum() / 2))

    @property
    def median_days(self) -> float:
        place = self.lengths.cumsum().searchsorted(self.lengths.sum() / 2)
        return float(np.exp(place / _BINS)) / DAY if place else 0.0


class Labels(NamedTuple):
    columns: dict[str, pa.Array]  # to add to the input
    totals: Totals

    @staticmethod
    def by_rule(rule: Rule, events: Events) -> "Labels":
        chance = rule.probabilities(events.timeline) if len(events.rows) else np.empty(0)
        return Labels.of(events, chance, rule.starts(chance))

    @staticmethod
    def of(events: Events, chance: np.ndarray, starts: np.ndarray) -> "Labels":
        first = np.flatnonzero(starts)
        # Most of the time goes into waiting for memory, which two threads do at once.
        with ThreadPoolExecutor(1) as other:
            ids = other.submit(events.ids, first)
            probability = other.submit(events.by_row, chance, 0.0)
            totals = other.submit(Totals.of, events.input_rows, events.timeline, first)
            episode = starts.astype(np.int32)
            episode[:1] -= 1
            episode = events.by_row(np.cumsum(episode, out=episode), -1)
            missing = None if len(episode) == len(starts) else episode < 0
            columns = {
                "episode_id": id_column(ids.result(), episode),
                "start_probability": pa.array(probability.result(), mask=missing),
            }
            return Labels(columns, totals.result())
