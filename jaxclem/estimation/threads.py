"""Sharing work among threads and devices."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax

T = TypeVar("T")
_worker = threading.local()


def worker_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked, devices = os.environ.get("JAXCLEM_THREADS", ""), jax.local_device_count()
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    return max(cores or 1, devices) if jax.default_backend() == "cpu" else 2 * devices


@contextmanager
def meanwhile(tasks: Sequence[Callable[[], Any]]) -> Iterator[None]:
    """While the block runs, work through tasks whose only use is to compile."""
    pool = ThreadPoolExecutor(worker_count())
    try:
        for task in tasks if worker_count() > 1 else ():
            pool.submit(single_threaded, task)
        yield
    finally:
        pool.shutdown(cancel_futures=True)


def single_threaded(function: Callable[[], T]) -> T:
    """For a task whose scheduler already fills the cores."""
    _worker.budget = 1
    return function()


def parallel(function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    """Map in order over threads and devices. A nested map gets its caller's share of both."""
    budget = getattr(_worker, "budget", None) or worker_count()
    if len(items) < 2 or budget == 1:
        yield from map(function, items)
        return
    devices = getattr(_worker, "devices", None) or jax.local_devices()

    def run(index: int) -> T:
        stride = min(len(items), len(devices))
        _worker.budget, _worker.devices = (
            max(budget // len(items), 1),
            devices[index % stride :: stride],
        )
        if jax.local_device_count() == 1:  # naming the only device would compile everything again
            return function(items[index])
        with jax.default_device(_worker.devices[0]):
            return function(items[index])

    pool = ThreadPoolExecutor(budget)
    try:
        yield from pool.map(run, range(len(items)))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
