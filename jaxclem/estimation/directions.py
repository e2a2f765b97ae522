"""Where to try next: EM with a quasi-Newton correction, or plain L-BFGS.

A method's *memory* is a tree of arrays with a row for each job. A row of zeros knows nothing.
"""

from typing import Any

import jax
import numpy as np

from jaxclem.arrays import choose, cleared, dot, namespace, put
from jaxclem.engine.compiled import in_chunks, kernel
from jaxclem.estimation.objective import Point

_PLAIN_STEPS = 2  # early on, EM is fast and the curvature misleads
_CHUNK = 64
_LARGEST_MATRIX, _MOST_UPDATES = 128, 32


class AcceleratedEM:
    """The EM step plus S times the gradient, where BFGS learns S, the part that EM misses.

    This is the method QN2 of Jamshidian and Jennrich (1997). S is a sum of terms a bᵀ + b aᵀ.
    With many parameters the memory holds the terms themselves, and starts afresh when full.
    """

    def blank(self, jobs: int, size: int) -> Any:
        if size <= _LARGEST_MATRIX:
            return np.zeros((jobs, size, size))
        return np.zeros((jobs, _MOST_UPDATES, 2, size)), np.zeros(jobs, int)

    def _times(self, memory: Any, vector: Any) -> Any:
        xp = namespace(vector)
        if not isinstance(memory, tuple):
            return xp.einsum("jpq,jq->jp", memory, vector)
        weights = xp.einsum("jkhp,jp->jkh", memory[0], vector)
        return xp.einsum("jkhp,jkh->jp", memory[0], weights[..., ::-1])

    def _added(self, memory: Any, a: Any, b: Any, concave: Any) -> Any:
        if not isinstance(memory, tuple):
            update = a[:, :, None] * b[:, None, :]
            return memory + update + update.swapaxes(1, 2)
        terms, count = memory
        at = (np.arange(len(count)), count)
        return put(terms, at, namespace(a).stack([a, b], 1)), count + concave

    def aim(self, memory: Any, old: Point, new: Point, moved: Any, concave_steps: Any) -> Any:
        """The next step, and the new memory. `concave_steps` is zero unless the last was one."""
        xp, concave = namespace(moved), concave_steps > 0
        if isinstance(memory, tuple):
            memory = cleared(memory[1] == _MOST_UPDATES, memory)
        s, y = new.free - old.free, old.gradient - new.gradient
        hy = old.em_step - new.em_step + self._times(memory, y)
        inverse = (concave_steps > _PLAIN_STEPS) / xp.where(concave, dot(s, y), 1.0)
        half = inverse[:, None] * ((1 + dot(y, hy) * inverse)[:, None] * s / 2 - hy)
        memory = self._added(memory, half, s, concave)
        return new.em_step + self._times(memory, new.gradient), memory

    def fallback(self, point: Point) -> Any:
        return point.em_step


def _lbfgs() -> Any:
    import optax  # slow to import, and the default method does without it

    return optax.scale_by_lbfgs(memory_size=20)


@kernel()
def _lbfgs_update(gradient: Any, state: Any, free: Any) -> Any:
    return jax.vmap(_lbfgs().update)(-gradient, state, free)


class LimitedMemoryBFGS:
    """Direct maximisation with optax. It uses the gradient alone, and no M-step."""

    def blank(self, jobs: int, size: int) -> Any:
        with jax.enable_x64(True):
            shapes = jax.eval_shape(jax.vmap(_lbfgs().init), np.zeros((jobs, size)))
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)

    def aim(self, memory: Any, old: Point, new: Point, moved: Any, concave_steps: Any) -> Any:
        given = new.gradient, cleared(concave_steps == 0, memory), new.free
        if namespace(moved) is np:
            descent, updated = in_chunks(_lbfgs_update, _CHUNK, *given)
        else:
            descent, updated = _lbfgs_update.__wrapped__(*given)  # type: ignore[attr-defined]
        return -descent, choose(moved, updated, memory)

    def fallback(self, point: Point) -> Any:
        return point.gradient / abs(point.gradient).max(1, keepdims=True).clip(1.0)


METHODS: dict[str, Any] = {"clem": AcceleratedEM(), "lbfgs": LimitedMemoryBFGS()}
