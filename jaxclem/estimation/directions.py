"""Where to try next: EM with a quasi-Newton correction, or plain L-BFGS."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclem.engine.compiled import in_chunks, kernel, to_numpy
from jaxclem.estimation.objective import Point

_PLAIN_STEPS = 2  # early on, EM is fast and the curvature misleads
_CHUNK = 64


def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("jp,jp->j", left, right)


class AcceleratedEM:
    """The EM step plus S times the gradient, where BFGS learns S, the part that EM misses.

    This is the method QN2 of Jamshidian and Jennrich (1997).
    """

    def __init__(self, jobs: int, size: int, joint: int) -> None:
        self.joint = slice(joint)  # a large table of kinds is left to plain EM
        self.correction = np.zeros((jobs, joint, joint))
        self.seen = np.zeros(jobs, int)

    def forget(self, jobs: np.ndarray) -> None:
        self.correction[jobs] = 0.0

    def learn(self, jobs: np.ndarray, old: Point, new: Point) -> None:
        """Only for steps along which the objective was concave."""
        self.seen[jobs] += 1
        s, y = (new.free - old.free)[:, self.joint], (old.gradient - new.gradient)[:, self.joint]
        correction = self.correction[jobs]
        hy = (old.em_step - new.em_step)[:, self.joint] + np.einsum("jpq,jq->jp", correction, y)
        inverse = (self.seen[jobs] > _PLAIN_STEPS) / np.where(dot(s, y) > 1e-30, dot(s, y), np.inf)
        half = inverse[:, None] * ((1 + dot(y, hy) * inverse)[:, None] * s / 2 - hy)
        update = half[:, :, None] * s[:, None, :]
        self.correction[jobs] = correction + update + update.swapaxes(1, 2)

    def direction(self, jobs: np.ndarray, point: Point) -> np.ndarray:
        step, gradient = point.em_step.copy(), point.gradient[:, self.joint]
        step[:, self.joint] += np.einsum("jpq,jq->jp", self.correction[jobs], gradient)
        return step

    def fallback(self, point: Point) -> np.ndarray:
        return point.em_step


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

    def __init__(self, jobs: int, size: int, joint: int) -> None:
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
