"""The histories of a fit, in batches, whether this process or a cluster's workers hold them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclem.data.histories import Subjects
from jaxclem.data.log import Log
from jaxclem.data.reading.kinds import KindMap
from jaxclem.data.reading.read import Reading
from jaxclem.data.selection import Selection
from jaxclem.data.spans import Observation
from jaxclem.engine.batches import Batch, Loaded, Runner, batches_of
from jaxclem.estimation.config import Config
from jaxclem.estimation.population import PopulationFit
from jaxclem.fitting.result import Result
from jaxclem.sessions.division import Rule
from jaxclem.sessions.saving import SavedRule

SAMPLE_EVENTS = 1 << 18  # a larger log is learnt from a sample of half as many
_EVENTS_EACH = 30_000  # of a longer history, only the first so many are sampled
_LEAST_WORK = 64  # a user costs as much as so many events


class Members(NamedTuple):
    """The histories that have enough events to be fitted, in the order of their batches."""

    users: np.ndarray
    counts: np.ndarray  # of events
    sampling_key: np.ndarray  # a hash of the first times
    batch_sizes: np.ndarray

    @property
    def by_batch(self) -> list[np.ndarray]:
        return np.split(np.arange(len(self.users)), np.cumsum(self.batch_sizes)[:-1])

    @property
    def owner(self) -> np.ndarray:
        """A number for each user, who may have several periods."""
        return pd.factorize(self.users)[0]


@dataclass(frozen=True, eq=False)
class Dataset:
    runner: Runner
    min_events: int
    subjects: Subjects | None = None  # if this process holds the events

    @staticmethod
    def of(batches: list[Batch], config: Config, subjects: Subjects | None = None) -> "Dataset":
        runner = Runner(batches, config.client, config.progress, keep=config.pool)
        return Dataset(runner, config.min_events, subjects)

    @staticmethod
    def in_memory(subjects: Subjects, config: Config) -> "Dataset":
        return Dataset.of(batches_of(subjects, config.min_events), config, subjects)

    @cached_property
    def members(self) -> Members:
        of_batch = partial(_members, min_events=self.min_events)
        if self.subjects is None:
            parts = self.runner.in_order(self.runner.for_all(of_batch), "counting")
            return Members(*map(np.concatenate, zip(*parts, strict=True)))
        sizes = [len(batch.users) for batch in self.runner.batches]
        enough = self.subjects.n_events >= self.min_events
        batch_sizes = np.add.reduceat(enough, np.cumsum(sizes) - sizes, dtype=int)
        return of_batch(Loaded(self.subjects))._replace(batch_sizes=batch_sizes)

    def sample(self, most_events: int = SAMPLE_EVENTS) -> Subjects:
        """Whole histories. The events alone decide which, so that a cluster draws the same."""
        members = self.members
        order = np.argsort(members.sampling_key, kind="stable")
        work = np.clip(members.counts[order], _LEAST_WORK, _EVENTS_EACH)
        if work.sum() > most_events:
            order = order[np.cumsum(work) <= most_events // 2]
        if self.subjects is not None:
            return _sampled(Loaded(self.subjects), self.min_events, order)
        chosen = np.isin(np.arange(len(members.users)), order)
        tasks = {
            number: partial(_sampled, min_events=self.min_events, members=chosen[rows])
            for number, rows in enumerate(members.by_batch)
            if chosen[rows].any()
        }
        sample = Subjects.join(self.runner.in_order(tasks, "sampling"))
        return sample.take(np.argsort(np.argsort(order)))


def _members(loaded: Loaded, min_events: int) -> Members:
    histories = loaded.subjects.histories
    enough = np.flatnonzero(histories.counts >= min_events)
    counts = histories.counts[enough]
    firsts = histories.firsts[enough]
    times = histories.time[firsts] + np.pi * histories.time[firsts + np.minimum(counts - 1, 2)]
    return Members(
        users=np.array(loaded.subjects.users, object)[enough],
        counts=counts,
        sampling_key=pd.util.hash_array(times.round(9)),
        batch_sizes=np.array([len(enough)]),
    )


def _sampled(loaded: Loaded, min_events: int, members: np.ndarray) -> Subjects:
    chosen = loaded.subjects.take(np.flatnonzero(loaded.subjects.n_events >= min_events)[members])
    return replace(chosen, histories=chosen.histories.first_events(_EVENTS_EACH))


class Earlier(NamedTuple):
    """What the argument `population` brings: a pooled fit, or a rule alone."""

    fit: Result | None = None
    saved: SavedRule | None = None

    @property
    def rule(self) -> Rule | None:
        source = self.fit or self.saved
        return source.rule if source else None


class Prepared(NamedTuple):
    """A dataset with its configuration, and what else is known of the input."""

    config: Config
    dataset: Dataset
    log: Log  # of a folder, only a few events, which show what clock they are on
    kinds: KindMap
    one_kind: bool
    observation: Observation
    span_days: np.ndarray  # of the histories; of a folder, only a few
    # What tells these data from others when a run resumes: a digest, and each user's events.
    identity: Callable[[], tuple[str, dict[str, int]]]
    rule: Rule | None = None  # that has divided the events
    population: PopulationFit | None = None  # that was given
    selection: Selection | None = None  # if this process holds the events
    reading: Reading | None = None
    notes: Sequence[str] = ()  # of a folder's reading
