"""The direction of the next step: EM with a quasi-Newton correction, or plain L-BFGS.

A method's memory is a tree of arrays with a row for each job. A row of zeros knows nothing.
"""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxclem.arrays import AnyArray, choose, cleared, dot, namespace, put
from jaxclem.engine.compiled import in_chunks, kernel
from jaxclem.estimation.objective import Iterate

if TYPE_CHECKING:
    import optax

_PLAIN_STEPS = 2  # early on, EM is fast and the curvature misleads
_LARGEST_MATRIX = 128  # parameters
_MOST_UPDATES = 32
_LBFGS_JOBS = 64  # in one call


class AcceleratedEM:
    """The EM step plus S times the gradient, where BFGS learns S, the part that EM misses.

    This is the method QN2 of Jamshidian and Jennrich (1997). S is a sum of terms a bᵀ + b aᵀ.
    With many parameters the memory holds the terms themselves, and starts afresh when full.
    """

    def empty_memory(self, jobs: int, size: int) -> PyTree:
        if size <= _LARGEST_MATRIX:
            return np.zeros((jobs, size, size))
        return np.zeros((jobs, _MOST_UPDATES, 2, size)), np.zeros(jobs, int)

    def direction(
        self, memory: PyTree, old: Iterate, new: Iterate, moved: AnyArray, concave_steps: AnyArray
    ) -> tuple[AnyArray, PyTree]:
        """The next step, and the new memory. `concave_steps` is zero unless the last was one."""
        concave = concave_steps > 0
        if isinstance(memory, tuple):
            memory = cleared(memory[1] == _MOST_UPDATES, memory)
        s = new.free - old.free
        y = old.gradient - new.gradient
        hy = old.em_step - new.em_step + self._times(memory, y)
        rho = (concave_steps > _PLAIN_STEPS) / namespace(s).where(concave, dot(s, y), 1.0)
        half = rho[:, None] * ((1 + dot(y, hy) * rho)[:, None] * s / 2 - hy)
        memory = self._updated(memory, half, s, concave)
        return new.em_step + self._times(memory, new.gradient), memory

    def safe_direction(self, iterate: Iterate) -> AnyArray:
        return iterate.em_step

    def _times(self, memory: PyTree, vector: AnyArray) -> AnyArray:
        xp = namespace(vector)
        if not isinstance(memory, tuple):
            return xp.einsum("jpq,jq->jp", memory, vector)
        weights = xp.einsum("jkhp,jp->jkh", memory[0], vector)
        return xp.einsum("jkhp,jkh->jp", memory[0], weights[..., ::-1])

    def _updated(self, memory: PyTree, a: AnyArray, b: AnyArray, concave: AnyArray) -> PyTree:
        if not isinstance(memory, tuple):
            update = a[:, :, None] * b[:, None, :]
            return memory + update + update.swapaxes(1, 2)
        terms, count = memory
        at = (np.arange(len(count)), count)
        return put(terms, at, namespace(a).stack([a, b], 1)), count + concave


class LimitedMemoryBFGS:
    """Direct maximisation with optax. It uses the gradient alone, and no M-step."""

    def empty_memory(self, jobs: int, size: int) -> PyTree:
        with jax.enable_x64(True):
            shapes = jax.eval_shape(jax.vmap(_lbfgs().init), np.zeros((jobs, size)))
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)

    def direction(
        self, memory: PyTree, old: Iterate, new: Iterate, moved: AnyArray, concave_steps: AnyArray
    ) -> tuple[AnyArray, PyTree]:
        arguments = new.gradient, cleared(concave_steps == 0, memory), new.free
        if namespace(moved) is np:
            descent, updated = in_chunks(_compiled_lbfgs_update, _LBFGS_JOBS, *arguments)
        else:
            descent, updated = _lbfgs_update(*arguments)
        return -descent, choose(moved, updated, memory)

    def safe_direction(self, iterate: Iterate) -> AnyArray:
        size = namespace(iterate.gradient).abs(iterate.gradient)
        return iterate.gradient / size.max(1, keepdims=True).clip(1.0)


def _lbfgs() -> "optax.GradientTransformation":
    import optax  # slow to import, and the default method does without it

    return optax.scale_by_lbfgs(memory_size=20)


def _lbfgs_update(gradient: AnyArray, state: PyTree, free: AnyArray) -> tuple[Array, PyTree]:
    return jax.vmap(_lbfgs().update)(-gradient, state, free)


_compiled_lbfgs_update = kernel()(_lbfgs_update)

METHODS: dict[str, AcceleratedEM | LimitedMemoryBFGS] = {
    "clem": AcceleratedEM(),
    "lbfgs": LimitedMemoryBFGS(),
}
