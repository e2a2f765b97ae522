"""Sharing work among threads and devices."""

import gc
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np

from jaxclem.errors import InputError, warn

T = TypeVar("T")
Item = TypeVar("Item")
_worker = threading.local()
_started_in: list[int] = []  # the process whose JAX runtime this one has


class _Abandoned(Exception):
    """Ends a task whose result nobody will collect."""


def check_process() -> None:
    _started_in[:] = _started_in or [os.getpid()]
    if _started_in[0] != os.getpid():
        raise InputError(
            "This process was forked after a fit, and JAX would hang in it. Use fit_many, which "
            'fills all cores, or start processes with multiprocessing.get_context("spawn").'
        )


def check_wanted() -> None:
    """Threads cannot be interrupted, so long work asks now and then whether to go on."""
    if any(flag.is_set() for flag in getattr(_worker, "abandoned", ())):
        raise _Abandoned


def has_float64(device: jax.Device) -> bool:
    try:
        with jax.enable_x64(True):
            return float(jax.device_put(np.float64(1), device) + 1e-12) > 1
    except (RuntimeError, TypeError, ValueError):
        return False


@cache
def devices() -> list[jax.Device]:
    """JAX's own, unless they cannot compute in float64."""
    local = jax.local_devices()
    if local[0].platform == "cpu" or has_float64(local[0]):
        return local
    warn(f"{local[0].device_kind} has no float64, which short gaps need, so the CPU is used.")
    return jax.local_devices(backend="cpu")


def own_device() -> jax.Device:
    """The one that this thread computes on."""
    chosen = jax.default_device.value
    return chosen if chosen in devices() else devices()[0]


@cache
def cpu_quota(root: Path = Path("/sys/fs/cgroup")) -> int | None:
    """The cores that a container may keep busy, by either version of Linux's control groups."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # no such file, or "max"
            quota, period = map(int, " ".join((root / name).read_text() for name in names).split())
            return -(-quota // period) if quota > 0 else None
    return None


def worker_count() -> int:
    check_process()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = min(cores or 1, cpu_quota() or cores or 1)
    asked = os.environ.get("JAXCLEM_THREADS", "")
    count = len(devices())
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    return max(cores, count) if devices()[0].platform == "cpu" else 2 * count


@contextmanager
def meanwhile(tasks: Sequence[Callable[[], object]]) -> Iterator[None]:
    """While the block runs, work through tasks whose only use is to compile."""
    pool = ThreadPoolExecutor(worker_count())
    try:
        for task in tasks if worker_count() > 1 else ():
            pool.submit(single_threaded, task)
        yield
        pool.shutdown(cancel_futures=True)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes many objects that live on, and each sweep of them stalls all threads."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


def single_threaded(function: Callable[[], T]) -> T:
    """For a task whose scheduler already fills the cores."""
    _worker.budget = 1
    return function()


def parallel(function: Callable[[Item], T], items: Sequence[Item]) -> Iterator[T]:
    """Map in order over threads and devices. A nested map gets its caller's share of both."""
    budget = getattr(_worker, "budget", None) or worker_count()
    if len(items) < 2 or budget == 1:
        yield from map(function, items)
        return
    own_devices = getattr(_worker, "devices", None) or devices()
    abandoned = (*getattr(_worker, "abandoned", ()), threading.Event())

    def run(index: int) -> T:
        _worker.abandoned = abandoned
        stride = min(len(items), len(own_devices))
        _worker.budget = max(budget // len(items), 1)
        _worker.devices = own_devices[index % stride :: stride]
        with jax.default_device(_worker.devices[0]):
            return function(items[index])

    pool = ThreadPoolExecutor(budget)
    try:
        yield from pool.map(run, range(len(items)))
    finally:
        abandoned[-1].set()
        pool.shutdown(wait=False, cancel_futures=True)
