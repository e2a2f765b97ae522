"""Running calls on a Dask cluster, and saying in one line what is wrong with it."""

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from operator import getitem
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxclem import __version__
from jaxclem.engine.threads import single_threaded
from jaxclem.errors import InputError, held_warnings, warn

if TYPE_CHECKING:
    from distributed import Client

_RESUME = "With --out (out=), finished batches are kept and the same command resumes."


class _Sealed:
    """Dask would look inside tuples and dataclasses for tasks, and rebuild them."""

    def __init__(self, value: object) -> None:
        self.value = value


def work(*call: object) -> object:
    """On a worker: a function, and then its arguments."""
    opened: list[Any] = [part.value if isinstance(part, _Sealed) else part for part in call]
    return single_threaded(partial(opened[0], *opened[1:]))


@contextmanager
def _explained(client: "Client") -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        yield
    except KilledWorker:
        raise InputError(
            f"Workers died again and again on one batch, perhaps for lack of memory. {_RESUME}"
        ) from None
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise InputError(f"The connection to the Dask scheduler was lost. {_RESUME}") from None


def _patience() -> float:
    return float(os.environ.get("JAXCLEM_WORKER_WAIT") or 20)


def _starts_workers(client: "Client") -> bool:
    return client.cluster is not None and bool(client.cluster.plan or client.cluster.requested)


def check_workers(client: "Client") -> None:
    def version() -> str:  # a local function travels as code, so it runs without jaxclem
        try:
            return __import__("jaxclem").__version__
        except ImportError:
            return ""

    patience = _patience()
    # A cluster that adapts starts workers only once there is a task.
    first = client.submit(int, pure=False)
    try:
        client.wait_for_workers(1, timeout=patience)
    except TimeoutError:
        if not _starts_workers(client):
            raise InputError(
                f"The cluster has no workers after {patience:g} seconds. Start some with "
                f"`dask worker {client.scheduler.address}`, or raise JAXCLEM_WORKER_WAIT."
            ) from None
    finally:
        first.release()
    with _explained(client):
        versions = client.run(version)
    for worker, installed in versions.items():
        if installed != __version__:
            has = f"has jaxclem {installed}" if installed else "lacks jaxclem"
            raise InputError(
                f"The worker at {worker} {has}. Install version {__version__} on each."
            )


def _reporting(*call: object) -> tuple[object, list[str]]:
    """Return what `work` does, and the warnings that would otherwise stay in the worker's log."""
    with held_warnings() as warnings:
        return work(*call), warnings


def sealed(call: Sequence[object]) -> list[object]:
    from distributed import Future

    return [part if isinstance(part, Future) else _Sealed(part) for part in call]


def _first_finished(futures: list[Any], client: "Client") -> set[Any]:
    from distributed import wait

    last_seen = time.monotonic()
    while not (done := {future for future in futures if future.done()}):
        with suppress(TimeoutError), client.as_current():
            wait(futures, timeout=1, return_when="FIRST_COMPLETED")
        if client.nthreads() or getattr(client.cluster, "_adaptive", None):  # which starts more
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > _patience():
            raise InputError(
                f"The cluster has lost its last worker, and none came in {_patience():g} seconds. "
                f"Start some, or raise JAXCLEM_WORKER_WAIT. {_RESUME}"
            )
    return done


def run(calls: Mapping[int, Callable[[], tuple]], client: "Client") -> Iterator[tuple[int, Any]]:
    """Each of `calls` makes a function and its arguments. Yields the results as they finish."""
    waiting = list(calls)[::-1]
    running: dict[Any, int] = {}
    while waiting or running:
        with _explained(client):
            # Only a few tasks are out at a time, so that the scheduler is not flooded with events.
            while waiting and len(running) < 2 * max(sum(client.nthreads().values()), 1):
                number = waiting.pop()
                call = sealed(calls[number]())
                running[client.submit(_reporting, *call, pure=False, retries=2)] = number
            future = _first_finished(list(running), client).pop()
            result, warnings = future.result()
        for message in warnings:
            warn(message)
        yield running.pop(future), result


class OnCluster(NamedTuple):
    """A shuffle whose rows go from worker to worker. Dask remakes those that a lost one held."""

    client: "Client"

    def run(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        calls = {at: partial(tuple, [function, item]) for at, item in enumerate(items)}
        results = dict(run(calls, self.client))
        return [results[at] for at in range(len(items))]

    def shuffled(self, splits: Sequence[Callable[[], list[list]]], count: int) -> list[Any]:
        with _explained(self.client):
            submit = partial(self.client.submit, pure=False)
            wholes = [submit(work, _Sealed(split)) for split in splits]
            pieces = [self.client.map(getitem, wholes, [at] * len(wholes)) for at in range(count)]
            return [submit(_joined, *own) for own in pieces]


def _joined(*lists: list) -> list:
    return [item for own in lists for item in own]
