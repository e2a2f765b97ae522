"""Cutting a cohort into batches, and running work on them here or on a Dask cluster."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from jaxclem.data.histories import Subjects
from jaxclem.engine import cluster
from jaxclem.engine.threads import parallel
from jaxclem.model.rows import BLOCK

BATCH_BLOCKS = 4096  # larger batches spend less on their last few users; smaller ones resume finer
_LEAST_BLOCKS = 256


class Loaded(NamedTuple):
    subjects: Subjects
    notes: Sequence[str] = ()  # of the reading, where a worker did it
    rows: Any = None  # for labels: the input's table, and each row's event


class Batch(NamedTuple):
    users: list[str]
    # The first call is made here, and gives what travels. The second is made where the work is.
    source: Callable[[], Callable[[], Loaded]]
    fitted: int = 0  # histories with enough events, where that is known before loading


def plan(counts: np.ndarray, least: int = 0) -> list[np.ndarray]:
    """Runs of about equal work. The data alone decide them, so that any machine can resume."""
    work = np.maximum(np.cumsum((counts // BLOCK + 1) * (counts >= least)), 1)
    pairs = -(-int(work[-1]) // (2 * BATCH_BLOCKS))
    batch = (work - 1) * min(2 * pairs, max(work[-1] // _LEAST_BLOCKS, 1)) // work[-1]
    return np.split(np.arange(len(counts)), np.flatnonzero(np.diff(batch)) + 1)


def batches_of(subjects: Subjects, least: int) -> list[Batch]:
    def batch(own: np.ndarray) -> Batch:
        users, fitted = (
            subjects.users[own[0] : own[-1] + 1],
            (subjects.n_events[own] >= least).sum(),
        )
        return Batch(users, lambda: partial(Loaded, subjects.take(own)), int(fitted))

    return list(map(batch, plan(subjects.n_events, least)))


def _loading(function: Callable[..., Any], load: Callable[[], Loaded], *more: Any) -> Any:
    return function(load(), *more)


class Runner:
    """With `keep`, a cluster's workers hold the events from one `map` to the next."""

    def __init__(
        self, batches: list[Batch], client: Any, progress: bool | None, keep: bool = False
    ) -> None:
        self.batches, self.client = batches, client
        self.shown = sys.stderr.isatty() if progress is None else progress
        self.held: dict[int, Any] | None = {} if keep and client is not None else None

    def _call(self, function: Callable[..., Any], number: int, more: Sequence[Any]) -> tuple:
        source = self.batches[number].source
        if self.held is None:
            return _loading, function, source(), *more
        if number not in self.held:
            self.held[number] = self.client.submit(cluster.work, source(), pure=False)
        return function, self.held[number], *more

    def map(
        self, function: Callable[..., Any], arguments: Mapping[int, Sequence[Any]], label: str = ""
    ) -> Iterator[tuple[int, Any]]:
        """`function(loaded, *more)` for the batches that have `arguments`, as they finish."""
        numbers = list(arguments)
        calls = [partial(self._call, function, number, arguments[number]) for number in numbers]
        sizes = [len(self.batches[number].users) for number in numbers]
        with tqdm(
            total=sum(sizes), desc=label, unit="fit", leave=False, delay=1, disable=not self.shown
        ) as bar:
            for position, result in run_calls(calls, self.client):
                bar.update(sizes[position])
                yield numbers[position], result


def run_calls(calls: Sequence[Callable[[], tuple]], client: Any) -> Iterator[tuple[int, Any]]:
    """Each of `calls` makes a function and its arguments. Yields positions and results."""

    def here(make: Callable[[], tuple]) -> Any:
        function, *arguments = make()
        return function(*arguments)

    return enumerate(parallel(here, calls)) if client is None else cluster.run(calls, client)
