"""Where to try next: EM with a quasi-Newton correction, or plain L-BFGS."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclem.engine.compiled import in_chunks, kernel, to_numpy
from jaxclem.estimation.objective import Point

_PLAIN_STEPS = 2  # early on, EM is fast and the curvature misleads
_CHUNK = 64
_LARGEST_MATRIX, _MOST_UPDATES = 128, 32


def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("jp,jp->j", left, right)


class AcceleratedEM:
    """The EM step plus S times the gradient, where BFGS learns S, the part that EM misses.

    This is the method QN2 of Jamshidian and Jennrich (1997).
    """

    def __init__(self, jobs: int, size: int) -> None:
        self.correction = (_Matrices if size <= _LARGEST_MATRIX else _Updates)(jobs, size)
        self.seen = np.zeros(jobs, int)

    def forget(self, jobs: np.ndarray) -> None:
        self.correction.clear(jobs)

    def learn(self, jobs: np.ndarray, old: Point, new: Point) -> None:
        """Only for steps along which the objective was concave."""
        self.seen[jobs] += 1
        self.correction.make_room(jobs)
        s, y = new.free - old.free, old.gradient - new.gradient
        hy = old.em_step - new.em_step + self.correction.times(jobs, y)
        inverse = (self.seen[jobs] > _PLAIN_STEPS) / dot(s, y)
        half = inverse[:, None] * ((1 + dot(y, hy) * inverse)[:, None] * s / 2 - hy)
        self.correction.add(jobs, half, s)

    def direction(self, jobs: np.ndarray, point: Point) -> np.ndarray:
        return point.em_step + self.correction.times(jobs, point.gradient)

    def fallback(self, point: Point) -> np.ndarray:
        return point.em_step


class _Matrices:
    """For each job, a sum of terms a bᵀ + b aᵀ."""

    def __init__(self, jobs: int, size: int) -> None:
        self.held = np.zeros((jobs, size, size))

    def clear(self, jobs: np.ndarray) -> None:
        self.held[jobs] = 0.0

    def make_room(self, jobs: np.ndarray) -> None:
        pass

    def add(self, jobs: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
        update = a[:, :, None] * b[:, None, :]
        self.held[jobs] = self.held[jobs] + update + update.swapaxes(1, 2)

    def times(self, jobs: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return np.einsum("jpq,jq->jp", self.held[jobs], vector)


class _Updates(_Matrices):
    """The same for many parameters, kept as the terms themselves. When full, it starts afresh."""

    def __init__(self, jobs: int, size: int) -> None:
        self.held, self.count = np.zeros((jobs, 2, _MOST_UPDATES, size)), np.zeros(jobs, int)

    def clear(self, jobs: np.ndarray) -> None:
        self.held[jobs], self.count[jobs] = 0.0, 0

    def make_room(self, jobs: np.ndarray) -> None:
        self.clear(jobs[self.count[jobs] == _MOST_UPDATES])

    def add(self, jobs: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
        self.held[jobs, :, self.count[jobs]] = np.stack([a, b], 1)
        self.count[jobs] += 1

    def times(self, jobs: np.ndarray, vector: np.ndarray) -> np.ndarray:
        terms = self.held[jobs, :, : self.count[jobs].max(initial=0)]
        return np.einsum("jhkp,jhk->jp", terms[:, ::-1], np.einsum("jhkp,jp->jhk", terms, vector))


def _lbfgs() -> Any:
    import optax  # slow to import, and the default method does without it

    return optax.scale_by_lbfgs(memory_size=20)


@kernel()
def _lbfgs_blank(free: Any) -> Any:
    return jax.tree.map(jnp.asarray, _lbfgs().init(free))


@kernel()
def _lbfgs_update(gradient: Any, state: Any, free: Any) -> Any:
    return jax.vmap(_lbfgs().update)(-gradient, state, free)


class LimitedMemoryBFGS:
    """Direct maximisation with optax. It uses the gradient alone, and no M-step."""

    def __init__(self, jobs: int, size: int) -> None:
        self.blank = to_numpy(_lbfgs_blank(np.zeros(size)))
        self.state = jax.tree.map(lambda leaf: np.repeat(leaf[None], jobs, 0), self.blank)
        self.concave = np.ones(jobs, bool)

    def _store(self, jobs: np.ndarray, state: Any) -> None:
        jax.tree.map(lambda whole, part: whole.__setitem__(jobs, part), self.state, state)

    def forget(self, jobs: np.ndarray) -> None:
        self._store(jobs, self.blank)

    def learn(self, jobs: np.ndarray, old: Point, new: Point) -> None:
        self.concave[jobs] = True

    def direction(self, jobs: np.ndarray, point: Point) -> np.ndarray:
        self.forget(jobs[~self.concave[jobs]])
        self.concave[jobs] = False
        state = jax.tree.map(lambda leaf: leaf[jobs], self.state)
        descent, state = in_chunks(_lbfgs_update, _CHUNK, point.gradient, state, point.free)
        self._store(jobs, state)
        return -descent

    def fallback(self, point: Point) -> np.ndarray:
        return point.gradient / np.maximum(np.abs(point.gradient).max(1, keepdims=True), 1.0)


METHODS: dict[str, Any] = {"clem": AcceleratedEM, "lbfgs": LimitedMemoryBFGS}
