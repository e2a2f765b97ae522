"""Cutting a cohort into batches, and running tasks on them here or on a Dask cluster."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from tqdm import tqdm

from jaxclem.data.histories import Subjects
from jaxclem.engine import cluster
from jaxclem.engine.threads import parallel
from jaxclem.model.rows import BLOCK

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
BATCH_BLOCKS = 4096  # larger batches spend less on their last few users; smaller ones resume finer
_LEAST_BLOCKS = 256


class Loaded(NamedTuple):
    """A batch's histories, in the process that works on them."""

    subjects: Subjects
    notes: Sequence[str] = ()  # of the reading, where a worker did it


class Batch(NamedTuple):
    users: list[str]
    load: Callable[..., Loaded]
    partition: object = None  # on a cluster, that `load` takes


def plan(counts: np.ndarray, min_events: int = 0) -> list[np.ndarray]:
    """Runs of about equal work. The data alone decide them, so that any machine can resume."""
    work = np.maximum(np.cumsum((counts // BLOCK + 1) * (counts >= min_events)), 1)
    pairs = -(-int(work[-1]) // (2 * BATCH_BLOCKS))
    batch = (work - 1) * min(2 * pairs, max(work[-1] // _LEAST_BLOCKS, 1)) // work[-1]
    return np.split(np.arange(len(counts)), np.flatnonzero(np.diff(batch)) + 1)


def batches_of(subjects: Subjects, min_events: int) -> list[Batch]:
    def batch(rows: np.ndarray) -> Batch:
        return Batch(subjects.users[rows[0] : rows[-1] + 1], lambda: Loaded(subjects.take(rows)))

    return list(map(batch, plan(subjects.n_events, min_events)))


def _on_loaded(task: Callable[[Loaded], T], load: Callable[..., Loaded], *rows: object) -> T:
    return task(load(*rows))


class Runner:
    """With `keep`, a cluster's workers hold the events from one call to the next."""

    def __init__(
        self, batches: list[Batch], client: "Client | None", progress: bool | None, keep: bool
    ) -> None:
        self.batches = batches
        self._client = client
        self._shows_progress = sys.stderr.isatty() if progress is None else progress
        self._keep = keep
        self._kept: dict[int, object] = {}  # futures

    def for_all(self, task: Callable[[Loaded], T]) -> dict[int, Callable[[Loaded], T]]:
        return dict.fromkeys(range(len(self.batches)), task)

    def as_finished(
        self, tasks: Mapping[int, Callable[[Loaded], T]], label: str = ""
    ) -> Iterator[tuple[int, T]]:
        """Run each task on the batch of its number."""
        numbers = list(tasks)
        results: Iterator[tuple[int, T]]
        if self._client is None:
            results = zip(
                numbers, parallel(lambda n: tasks[n](self.batches[n].load()), numbers), strict=True
            )
        else:
            calls = {n: partial(self._remote_call, self._client, tasks[n], n) for n in numbers}
            results = cluster.run(calls, self._client)
        total = sum(len(self.batches[number].users) for number in numbers)
        hidden = not self._shows_progress
        with tqdm(total=total, desc=label, unit="fit", leave=False, delay=1, disable=hidden) as bar:
            for number, result in results:
                bar.update(len(self.batches[number].users))
                yield number, result

    def in_order(self, tasks: Mapping[int, Callable[[Loaded], T]], label: str = "") -> list[T]:
        results = dict(self.as_finished(tasks, label))
        return [results[number] for number in sorted(results)]

    def _remote_call(self, client: "Client", task: Callable[[Loaded], T], number: int) -> tuple:
        if number in self._kept:
            return task, self._kept[number]
        batch = self.batches[number]
        load = (Loaded, *batch.load()) if batch.partition is None else (batch.load, batch.partition)
        if not self._keep:
            return _on_loaded, task, *load
        self._kept[number] = client.submit(cluster.work, *cluster.sealed(load), pure=False)
        return task, self._kept[number]
