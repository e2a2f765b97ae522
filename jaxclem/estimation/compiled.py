"""Compilation, precision and threads: how kernels are run."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")
_worker = threading.local()


@cache
def _compiler_options() -> dict[str, Any]:
    """Faster code and faster compiles on a CPU, where this version of XLA offers them."""
    wanted = {
        # Tiles are small, and our own threads already fill the cores.
        "xla_cpu_multi_thread_eigen": False,
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        "xla_cpu_prefer_vector_width": 512,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_use_fusion_emitters": False,
    }

    def accepted(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: 0, compiler_options=options)()
        except (RuntimeError, ValueError):
            return False
        return True

    if jax.default_backend() != "cpu":
        return {}
    return wanted if accepted(wanted) else {k: v for k, v in wanted.items() if accepted({k: v})}


def kernel(*static: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` in float64, set up on first use so that importing starts no backend."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @cache
        def jitted() -> Any:
            return jax.jit(function, static_argnums=static, compiler_options=_compiler_options())

        @wraps(function)
        def call(*args: Any) -> T:
            with jax.enable_x64(True):
                return jitted()(*args)

        return call

    return decorate


def to_numpy(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def in_chunks(function: Callable[..., Any], size: int, *arrays: Any) -> Any:
    """Apply a batched kernel to `size` items at a time, so that it compiles for one shape."""
    count = len(jax.tree.leaves(arrays)[0])

    def chunk(start: int) -> Any:
        at = np.minimum(np.arange(start, start + size), count - 1)
        return to_numpy(function(*jax.tree.map(lambda array: array[at], arrays)))

    pieces = list(parallel(chunk, range(0, count, size)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *pieces)


def worker_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked, devices = os.environ.get("JAXCLEM_THREADS", ""), jax.local_device_count()
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    return max(cores or 1, devices) if jax.default_backend() == "cpu" else 2 * devices


@contextmanager
def meanwhile(task: Callable[[], Any]) -> Iterator[None]:
    """Run a task whose only use is to compile, while the block runs."""
    if worker_count() == 1:
        yield
        return
    with ThreadPoolExecutor(1) as pool:
        pool.submit(single_threaded, task)
        yield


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
