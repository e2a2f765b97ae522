"""Compilation and precision: how kernels are run."""

import functools
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from types import EllipsisType
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxclem.engine import cache
from jaxclem.engine.lanes import on_cpu
from jaxclem.engine.threads import check_process, collector_paused, devices, own_device, parallel
from jaxclem.model.counts import Ageing
from jaxclem.model.spec import Model

T = TypeVar("T")


class _Key(NamedTuple):
    """What tells one compiled kernel from another."""

    function: Callable
    static: tuple[Hashable, ...]
    structure: object  # of the arrays' tree
    types: tuple
    on_cpu: bool
    device: jax.Device


_known: dict[_Key, Callable] = {}
_locks: dict[_Key, threading.Lock] = {}  # so that threads do not compile one kernel twice


@functools.cache
def _compiler_options() -> dict[str, object]:
    """Faster code and faster compiles on a CPU, where this version of XLA offers them."""
    wanted = {
        # Tiles are small, and our own threads already fill the cores.
        "xla_cpu_multi_thread_eigen": False,
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_cpu_prefer_vector_width": 512,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_use_fusion_emitters": False,  # they take twice as long to compile
        "xla_backend_optimization_level": 2,
    }

    def accepted(options: dict[str, object]) -> bool:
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
    ):
        yield


def _describe(argument: Hashable) -> object | None:
    """A static argument as the cache knows it. It cannot vouch for the code of a user's law."""
    if isinstance(argument, Model):
        return None if argument.own_laws else argument.settings()
    if isinstance(argument, Ageing):
        return (argument.law.name, argument.daily) if argument.law.built_in else None
    return argument


def _compiled(
    function: Callable[..., T], key: _Key, tuning: Mapping[str, object], arrays: tuple
) -> Callable[..., T]:
    """From the disk, or else afresh."""
    described = list(map(_describe, key.static))
    name = f"{function.__module__}.{function.__name__}"
    description = (described, key.structure, key.types, key.on_cpu)
    path = None if None in described else cache.entry(name, description, key.device)
    if path and (loaded := cache.load(path, key.device)):
        return loaded
    with _usual_settings():
        options = _compiler_options()
    options = options | {name: value for name, value in tuning.items() if name in options}
    with jax.default_device(key.device), _usual_settings(), collector_paused():
        jitted = jax.jit(function, static_argnums=range(len(key.static)), compiler_options=options)
        compiled = jitted.lower(*key.static, *arrays).compile()
    if path:
        cache.store(path, compiled)
    return compiled


def kernel(static: int = 0, effort: int = 2) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Like `jax.jit` in float64, with so many `static` arguments first, and our own cache.

    `effort` is a CPU's optimisation level. The next takes half as long again, and seldom pays.
    """
    tuning = {"xla_backend_optimization_level": effort}

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.wraps(function)
        def call(*args: PyTree) -> T:
            check_process()
            fixed = tuple([a.for_kernels if isinstance(a, Model) else a for a in args[:static]])
            leaves, structure = jax.tree.flatten(args[static:])
            if isinstance(leaves[-1], jax.core.Tracer):  # it is a part of another kernel
                return function(*args)
            types = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
            key = _Key(function, fixed, structure, types, on_cpu(), own_device())
            with (
                jax.enable_x64(True),
                jax.debug_nans(False),
                jax.debug_infs(False),
                jax.disable_jit(False),
                jax.transfer_guard("allow"),
            ):
                if (compiled := _known.get(key)) is None:
                    with _locks.setdefault(key, threading.Lock()):
                        compiled = _known.get(key) or _compiled(
                            function, key, tuning, args[static:]
                        )
                        _known[key] = compiled
                return compiled(*args[static:])

        return call

    return decorate


def to_device(tree: PyTree) -> PyTree:
    with jax.enable_x64(True):
        return jax.device_put(jax.tree.map(np.asarray, tree), own_device())


def to_numpy(tree: PyTree, part: slice | EllipsisType = ...) -> PyTree:
    return jax.tree.map(lambda array: np.asarray(array)[part], tree)


def in_chunks(function: Callable[..., PyTree], size: int, *arrays: PyTree) -> PyTree:
    """Apply a batched kernel to `size` items at a time, so that it compiles for one shape."""
    count = len(jax.tree.leaves(arrays)[0])

    def chunk(start: int) -> PyTree:
        at = np.minimum(np.arange(start, start + size), count - 1)
        return to_numpy(function(*jax.tree.map(lambda array: array[at], arrays)))

    pieces = list(parallel(chunk, range(0, count, size)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *pieces)
