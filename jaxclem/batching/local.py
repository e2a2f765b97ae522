"""Cutting a cohort into batches, and fitting them here or on a Dask cluster."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from jaxclem.batching.checkpoints import Checkpoints
from jaxclem.estimation.ahead import compilations
from jaxclem.estimation.estimates import Estimates, Status, estimate
from jaxclem.estimation.options import Options
from jaxclem.estimation.threads import meanwhile, parallel, single_threaded
from jaxclem.events.histories import Histories
from jaxclem.model.rows import BLOCK
from jaxclem.results.record import Record

BATCH_BLOCKS = 4096  # larger batches spend less on their last few users; smaller ones resume finer
_LEAST_BLOCKS = 256


def plan(counts: np.ndarray) -> list[np.ndarray]:
    """Runs of about equal work. The data alone decide them, so that any machine can resume."""
    work = np.cumsum(counts // BLOCK + 1)
    if not work.size:
        return []
    pairs = -(-int(work[-1]) // (2 * BATCH_BLOCKS))
    batch = (work - 1) * min(2 * pairs, max(work[-1] // _LEAST_BLOCKS, 1)) // work[-1]
    return np.split(np.arange(len(counts)), np.flatnonzero(np.diff(batch)) + 1)


def run_tasks(
    function: Callable[[Any], Any], tasks: Sequence[Any], client: Any
) -> Iterator[tuple[int, Any]]:
    """Each task's position and result. `tasks` are callables that make the function's argument."""
    if client is None:
        yield from enumerate(parallel(lambda task: function(task()), tasks))
        return
    from distributed import as_completed

    # Only a few tasks are out at a time, so that the scheduler never holds all the events.
    waiting, running, positions = list(enumerate(tasks))[::-1], as_completed(loop=client.loop), {}
    while waiting or not running.is_empty():
        while waiting and running.count() < 2 * max(sum(client.nthreads().values()), 1):
            position, task = waiting.pop()
            future = client.submit(
                single_threaded, partial(function, task()), pure=False, retries=2
            )
            positions[future.key] = position
            running.add(future)
        future = next(running)
        yield positions.pop(future.key), future.result()


def progress_bar(total: int, show: bool | None, unit: str = "fit") -> tqdm:
    return tqdm(
        total=total,
        unit=unit,
        leave=False,
        disable=not (sys.stderr.isatty() if show is None else show),
    )


def _estimate(options: Options, histories: Histories) -> Estimates:
    return estimate(histories, options)


def unfitted(histories: Histories, options: Options) -> Estimates:
    return Estimates.blank(
        options.model, np.where(histories.counts, Status.TOO_FEW_EVENTS, Status.NO_EVENTS)
    )


def fit_record(
    record: Record,
    min_events: int,
    checkpoints: Checkpoints | None = None,
    client: Any = None,
    progress: bool | None = False,
) -> Record:
    """The record with estimates for every history that has enough events."""
    histories, options = record.histories, record.options
    checkpoints = checkpoints or Checkpoints(None, "", {})
    enough = histories.counts >= max(min_events, 2)
    eligible = np.flatnonzero(enough)
    batches = [eligible[batch] for batch in plan(histories.counts[eligible])]
    done: dict[int, Estimates] = {}
    for number, batch in enumerate(batches if checkpoints.folder else []):
        labels = ([values[at] for at in batch] for values in (record.users, record.periods))
        if part := checkpoints.load(number, *labels):  # type: ignore[arg-type]
            done[number] = part.estimates
    left = [number for number in range(len(batches)) if number not in done]
    ahead = (
        meanwhile(compilations(options.model, histories))
        if left and client is None
        else nullcontext()
    )
    with ahead, progress_bar(sum(len(batches[number]) for number in left), progress) as bar:
        tasks = [partial(histories.take, batches[number]) for number in left]
        for position, found in run_tasks(partial(_estimate, options), tasks, client):
            done[number := left[position]] = found
            if checkpoints.folder:
                checkpoints.save(number, replace(record.take(batches[number]), estimates=found))
            bar.update(len(batches[number]))
    rest = np.flatnonzero(~enough)
    joined = Estimates.join(
        [*(done[number] for number in range(len(batches))), record.estimates.take(rest)]
    )
    return replace(record, estimates=joined.take(np.argsort(np.concatenate([eligible, rest]))))


def fit_histories(histories: Histories, options: Options, min_events: int) -> Estimates:
    labels: list[Any] = [None] * len(histories)
    blank = Record(
        options,
        histories,
        unfitted(histories, options),
        labels,
        labels,
        histories.counts,
        histories.counts,
    )
    return fit_record(blank, min_events).estimates
