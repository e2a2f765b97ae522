"""Running calls on a Dask cluster, and saying in one line what is wrong with it."""

import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from jaxclem import __version__
from jaxclem.engine.threads import single_threaded
from jaxclem.errors import InputError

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


def check_workers(client: "Client") -> None:
    def version() -> str:  # a local function travels as code, so it runs without jaxclem
        try:
            return __import__("jaxclem").__version__
        except ImportError:
            return ""

    patience = float(os.environ.get("JAXCLEM_WORKER_WAIT") or 20)
    # A cluster that adapts starts workers only once there is a task.
    first = client.submit(int, pure=False)
    try:
        client.wait_for_workers(1, timeout=patience)
    except TimeoutError:
        if client.cluster is None or not (client.cluster.plan or client.cluster.requested):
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


def run(calls: Mapping[int, Callable[[], tuple]], client: "Client") -> Iterator[tuple[int, Any]]:
    """Each of `calls` makes a function and its arguments. Yields the results as they finish."""
    from distributed import Future, as_completed

    waiting = list(calls)[::-1]
    running = as_completed(loop=client.loop)
    numbers = {}
    while waiting or not running.is_empty():
        with _explained(client):
            # Only a few tasks are out at a time, so that the scheduler is not flooded with events.
            while waiting and running.count() < 2 * max(sum(client.nthreads().values()), 1):
                number = waiting.pop()
                sealed = [a if isinstance(a, Future) else _Sealed(a) for a in calls[number]()]
                future = client.submit(work, *sealed, pure=False, retries=2)
                numbers[future.key] = number
                running.add(future)
            future = next(running)
            result = future.result()
        yield numbers.pop(future.key), result
