"""Compilation and precision: how kernels are run."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np

from jaxclem.engine import cache
from jaxclem.engine.lanes import on_cpu
from jaxclem.engine.threads import check_process, devices, own_device, parallel
from jaxclem.model.spec import Model

T = TypeVar("T")
_known: dict[tuple, Any] = {}
_locks: dict[tuple, threading.Lock] = {}  # so that threads do not compile one kernel twice


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """Faster code and faster compiles on a CPU, where this version of XLA offers them."""
    wanted = {
        # Tiles are small, and our own threads already fill the cores.
        "xla_cpu_multi_thread_eigen": False,
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_cpu_prefer_vector_width": 512,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 2,
    }

    def accepted(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: 0, compiler_options=options)()
        except (RuntimeError, ValueError):
            return False
        return True

    if devices()[0].platform != "cpu":
        return {}
    return wanted if accepted(wanted) else {k: v for k, v in wanted.items() if accepted({k: v})}


@contextmanager
def _usual_settings() -> Iterator[None]:
    """A user's stricter settings are for their own code."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
        jax.disable_jit(False),
    ):
        yield


def _compiled(function: Any, static: int, tuning: dict[str, Any], args: tuple, key: tuple) -> Any:
    """From the disk, or else afresh. A user's law is code that the cache cannot vouch for."""
    device, models = own_device(), [arg for arg in args[:static] if isinstance(arg, Model)]
    settings = [arg.settings() if arg in models else arg for arg in args[:static]]
    name, description = f"{function.__module__}.{function.__name__}", (settings, *key[1:-1])
    own_laws = any(model.own_laws for model in models)
    path = None if own_laws else cache.entry(name, description, device)
    if path and (found := cache.load(path, device)):
        return found
    with _usual_settings():
        options = _compiler_options()
    level = {k: v for k, v in tuning.items() if k in options}
    with jax.default_device(device), _usual_settings():
        jitted = jax.jit(function, static_argnums=range(static), compiler_options=options | level)
        found = jitted.lower(*args).compile()
    if path:
        cache.store(path, found)
    return found


def kernel(
    static: int = 0, effort: int = 2, scatters: bool = False
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Like `jax.jit` in float64, with so many `static` arguments first, and our own cache.

    `effort` is a CPU's optimisation level. The next takes half as long again, and seldom pays.
    A kernel that `scatters` needs XLA's newer emitters, which are slower to compile.
    """
    tuning = {"xla_backend_optimization_level": effort, "xla_cpu_use_fusion_emitters": scatters}

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.wraps(function)
        def call(*args: Any) -> T:
            check_process()
            leaves, structure = jax.tree.flatten(args[static:])
            types = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
            key = ((function, *args[:static]), structure, types, on_cpu(), own_device())
            with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
                if (found := _known.get(key)) is None:
                    with _locks.setdefault(key, threading.Lock()):
                        found = _known.get(key) or _compiled(function, static, tuning, args, key)
                        _known[key] = found
                return found(*args[static:])

        return call

    return decorate


def to_device(tree: Any) -> Any:
    with jax.enable_x64(True):
        return jax.device_put(jax.tree.map(np.asarray, tree), own_device())


def to_numpy(tree: Any, part: Any = ...) -> Any:
    return jax.tree.map(lambda array: np.asarray(array)[part], tree)


def in_chunks(function: Callable[..., Any], size: int, *arrays: Any) -> Any:
    """Apply a batched kernel to `size` items at a time, so that it compiles for one shape."""
    count = len(jax.tree.leaves(arrays)[0])

    def chunk(start: int) -> Any:
        at = np.minimum(np.arange(start, start + size), count - 1)
        return to_numpy(function(*jax.tree.map(lambda array: array[at], arrays)))

    pieces = list(parallel(chunk, range(0, count, size)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *pieces)
