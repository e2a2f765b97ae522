"""The episodes of a divided log: their ids and numbers, carried on from any earlier run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxclem.data.clock import DAY
from jaxclem.errors import warn
from jaxclem.sessions.events import Events
from jaxclem.wording import counted

_DIGITS = np.frombuffer(bytes(range(256)).hex().encode(), np.uint16)
_ID_LENGTH = 16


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


def numbered(starts: np.ndarray) -> np.ndarray:
    """Return each event's episode, counted from zero."""
    episode = starts.astype(np.int32)
    episode[:1] -= 1
    return np.cumsum(episode, out=episode)


def _ranks(owner: np.ndarray) -> np.ndarray:
    """Return each item's place, from one, among those of its owner. The owners are sorted."""
    counts = np.bincount(owner)
    return np.arange(1, len(owner) + 1) - np.repeat(np.cumsum(counts) - counts, counts)


class Episodes(NamedTuple):
    """Each field has an entry for each episode, in order of user and time."""

    first: np.ndarray  # event
    owner: np.ndarray
    ids: np.ndarray
    carried_numbers: np.ndarray | None = None

    @staticmethod
    def of(events: Events, first: np.ndarray) -> "Episodes":
        timeline = events.timeline
        if timeline.dated:
            microseconds = (timeline.time[first] + 500) // 1000
        else:
            days = events.log.time[events.rows[first]]
            microseconds = np.round(days * (DAY / 1000)).astype(np.int64)
        counts = np.diff(np.searchsorted(first, timeline.firsts), append=len(first))
        owner = np.repeat(np.arange(len(counts)), counts)
        return Episodes(first, owner, episode_ids(timeline.users, owner, microseconds))

    @property
    def numbers(self) -> np.ndarray:
        return _ranks(self.owner) if self.carried_numbers is None else self.carried_numbers


def carried_on(events: Events, starts: np.ndarray) -> tuple[Episodes, np.ndarray]:
    """Return the episodes and each event's, where some events were labelled earlier.

    Those keep their ids. A new event takes that of the last earlier one which the rule puts in its
    episode, or else of the next. An episode without any is new, and gets its user's next number.
    """
    marks = events.timeline.marks
    earlier, index = marks["earlier"], np.arange(len(starts))
    by_rule = numbered(starts)
    before = np.maximum.accumulate(np.where(earlier, index, 0))
    after = np.minimum.accumulate(np.where(earlier, index, len(index) - 1)[::-1])[::-1]
    follows, precedes = (earlier[other] & (by_rule[other] == by_rule) for other in (before, after))
    old = marks["earlier_id"]
    if (bridges := np.flatnonzero(follows & precedes & (old[before] != old[after]))).size:
        one, other = (old[side[bridges[:1]]].tobytes().hex() for side in (before, after))
        warn(
            f"{counted(len(bridges), 'late row')} would join two earlier episodes, which keep "
            f"their "
            f"ids. Each took the earlier id; the first lies between {one} and {other}."
        )
    source = np.where(follows, before, after)
    joined = follows | precedes
    fresh = Episodes.of(events, np.flatnonzero(starts)).ids[by_rule]
    while (
        clash := ~joined & np.isin(fresh, old[earlier])
    ).any():  # a late start in the same millisecond
        fresh[clash] = pd.util.hash_array(fresh[clash])
    episode, ids = pd.factorize(np.where(joined, old[source], fresh))
    first = np.unique(episode, return_index=True)[1]

    owner = events.timeline.owner[first]
    numbers = np.where(joined, marks["earlier_number"][source], 0)[first]
    highest = np.zeros(len(events.timeline.counts), int)
    np.maximum.at(highest, owner, numbers)
    for blank in (joined[first] & (numbers == 0), ~joined[first]):
        numbers[blank] = highest[owner[blank]] + _ranks(owner[blank])
        np.maximum.at(highest, owner, numbers)
    return Episodes(first, owner, ids, numbers), episode.astype(np.int32)
