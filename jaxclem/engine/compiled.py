"""Compilation and precision: how kernels are run."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, wraps
from typing import Any, TypeVar

import jax
import numpy as np

from jaxclem.engine.threads import check_process, devices, parallel

T = TypeVar("T")


@cache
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


def _on_usable_device() -> AbstractContextManager:
    device = devices()[0]
    return nullcontext() if device == jax.local_devices()[0] else jax.default_device(device)


def kernel(*static: int, effort: int = 2) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` in float64, set up on first use so that importing starts no backend.

    `effort` is a CPU's optimisation level. The next takes half as long again, and seldom pays.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @cache
        def jitted() -> Any:
            options = _compiler_options()
            level = {"xla_backend_optimization_level": effort} if options else {}
            return jax.jit(function, static_argnums=static, compiler_options=options | level)

        @wraps(function)
        def call(*args: Any) -> T:
            check_process()
            with jax.enable_x64(True), _on_usable_device():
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
