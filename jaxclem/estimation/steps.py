"""One step up the objective for many jobs at once: keep or refuse a trial, and choose the next.

A trial is kept only if the objective does not fall. Nothing here branches on the data, so the same
code runs under NumPy and, compiled, on a device.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclem.arrays import choose, cleared, dot, namespace, put
from jaxclem.engine.compiled import in_chunks, kernel
from jaxclem.engine.tiles import CAP_TOLERANCE
from jaxclem.estimation.objective import Point
from jaxclem.model.layout import Layout
from jaxclem.model.spec import Model
from jaxclem.model.statistics import as_tally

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


_LONGEST_STEP = 2.0  # in any free coordinate, unless EM itself goes further
_SHRINK = 0.3
_RETRIES = 2  # shorter steps along a direction, before falling back
_LAST_TRY = 16
# While a step promises this much, the cap on age need not be exact: most such points are left.
_FAR, _ROUGH = 0.3, 1e-4
_RARE = 0.1  # expected occurrences, in the whole history, of what a parameter governs


class Climbers(NamedTuple):
    """Each field has a row for each job."""

    point: Point  # the best so far
    step: Any
    trial: Any  # the next point to evaluate
    spill: Any  # the error that its cap may leave
    stretch: Any
    promise: Any  # a guess at the gain still to come
    memory: Any
    concave_steps: Any
    failures: Any  # in a row
    passes: Any
    active: Any
    converged: Any

    @staticmethod
    def at(model: Model, method: str, starts: np.ndarray, active: np.ndarray) -> "Climbers":
        count, size = starts.shape
        return Climbers(
            point=Point.unknown(model, starts.copy()),
            step=np.zeros_like(starts),
            trial=starts,
            spill=np.full(count, _ROUGH),
            stretch=np.ones(count),
            promise=np.full(count, np.inf),
            memory=METHODS[method].blank(count, size),
            concave_steps=np.zeros(count, int),
            failures=np.zeros(count, int),
            passes=np.zeros(count, int),
            active=active,
            converged=np.zeros(count, bool),
        )


def _leaving_boundary(layout: Layout, point: Point) -> Any:
    """How far each coordinate is from a boundary that it is leaving, or else zero.

    Next to a boundary the gradient vanishes, even if the maximum is elsewhere.
    """
    away = point.free - layout.nearest_boundary(point.free)
    return away * ((point.em_step * away > 1e-3 * away**2) & (abs(away) > 1e-7) & layout.mirrored)


def _limited(step: Any, point: Point, away: Any, expected: Any) -> Any:
    xp = namespace(step)
    # EM can take a hundred steps to creep off a boundary, so the distance is at least doubled.
    rare = away**2 * as_tally(point.tally).events[:, None] < _RARE
    step = xp.where(rare & (expected[:, None] < _FAR) & (step * away < away**2), away, step)
    longest = xp.maximum(abs(point.em_step).max(1), _LONGEST_STEP)
    return step * (longest / xp.maximum(abs(step).max(1), longest))[:, None]


def advanced(
    model: Model, method: str, tolerance: Any, old: Climbers, tried: Point, bounds: Any
) -> Climbers:
    """The climbers after their trials. Those that rose have no `failures`."""
    xp, rule, first = namespace(old.step), METHODS[method], old.passes == 0
    rose = first | (tried.objective >= old.point.objective)
    point, failures = choose(rose, tried, old.point), xp.where(rose, 0, old.failures + 1)
    bend = dot(point.free - old.point.free, old.point.gradient - point.gradient)
    concave = ~first & (bend > 1e-30)
    concave_steps = old.concave_steps + concave
    # Where the surface curves upwards, ever longer steps get out of the trough.
    stretch = xp.where(rose & ~first & ~concave, xp.minimum(2.5 * old.stretch, 1e6), 1.0)

    step, memory = rule.aim(old.memory, old.point, point, rose, concave_steps * concave)
    afresh = xp.where(rose, ~(dot(step, point.gradient) > 0), failures == _RETRIES + 1)
    step = xp.where(rose[:, None], step, _SHRINK * old.step)
    step = xp.where(afresh[:, None], rule.fallback(point), step)
    by_em, away = dot(point.em_step, point.gradient), _leaving_boundary(model.layout, point)
    expected = xp.maximum(dot(step, point.gradient), by_em)
    step = choose(rose, _limited(step * stretch[:, None], point, away, expected), step)

    noise, usable = xp.maximum(tolerance, 1e-14 * abs(point.objective)), point.objective > -np.inf
    # If even a step that must climb does not, rounding hides what little is left.
    hidden = (by_em < 100 * noise) & (failures > _RETRIES + 1)
    converged = usable & xp.where(rose, (expected < noise) & ~away.any(1), hidden)
    gained = xp.where(usable, point.objective, 0.0) - old.point.objective
    return Climbers(
        point,
        step,
        xp.clip(point.free + step, bounds[:, 0], bounds[:, 1]),
        xp.where(dot(step, point.gradient) > _FAR, _ROUGH, CAP_TOLERANCE),
        stretch,
        xp.where(rose, xp.maximum(expected, gained), old.promise),
        cleared(afresh, memory),
        concave_steps,
        failures,
        old.passes + 1,
        usable & ~converged & (failures < _LAST_TRY),
        converged,
    )


# A start is given up if it trails the leader by more than the margin and so many times its
# promise; or has all but stopped; or is about to join the leader.
_MARGIN, _HOPE, _STUCK, _SAME_HILL = 0.5, 4.0, 1e-2, 0.6
_SWAPPED_PASSES = 4  # in a row, after which a start is not expected to turn back


class Race(NamedTuple):
    """Each field has an entry for each job."""

    dropped_for: Any  # the leader that it was given up for, or -1
    swapped_passes: Any

    @staticmethod
    def start(behind: np.ndarray, rivals: int) -> "Race":
        """`behind` counts within each run."""
        first = np.arange(len(behind)) // rivals * rivals
        return Race(np.where(behind < 0, -1, first + behind), np.zeros(len(behind), int))


def leaders(point: Point, rivals: int) -> Any:
    """The best job of each run, unswapped if any is."""
    value, ordered = (a.reshape(-1, rivals) for a in (point.objective, point.ordered))
    value = namespace(value).where(ordered | ~ordered.any(1, keepdims=True), value, -np.inf)
    return value.argmax(1) + np.arange(len(value)) * rivals


def thinned(climbers: Climbers, race: Race, rivals: int) -> tuple[Any, Race]:
    """Who goes on. A start gets its turn again if it leads, or if the one it gave way to swaps.

    On its own hill the first start has the right of way, so the others change a fit only when they
    find a better hill.
    """
    point, promise, xp = climbers.point, climbers.promise, namespace(climbers.promise)
    own, leader = np.arange(len(promise)), leaders(point, rivals).repeat(rivals)
    first, place, passed = own - own % rivals, abs(point.free), race.dropped_for
    swapped_passes = xp.where(point.ordered, 0, race.swapped_passes + 1)
    revived = (passed >= 0) & (~point.ordered[passed] | (leader == own))
    active = revived | (climbers.active & (swapped_passes < _SWAPPED_PASSES))
    running = active & point.ordered

    def joins(other: Any) -> Any:
        return abs(place - place[other]).max(1) < _SAME_HILL

    hope = _HOPE * xp.where(running, promise, 0) + _MARGIN
    hopeless = (point.objective[leader] > point.objective + hope) | (promise < _STUCK)
    beaten = running & (leader != own) & xp.where(joins(leader), own != first, hopeless)
    yields = running & (own != first) & running[first] & joins(first)
    passed = xp.where(beaten, leader, xp.where(yields, first, xp.where(revived, -1, passed)))
    return active & ~beaten & ~yields, Race(passed, swapped_passes)
