"""One step up the objective for many jobs at once: keep or refuse a trial, and choose the next.

A trial is kept only if the objective does not fall. Nothing here branches on the data, so the same
code runs under NumPy and, compiled, on a device.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxclem.arrays import choose, cleared, dot, namespace
from jaxclem.engine.tiles import CAP_TOLERANCE
from jaxclem.estimation.directions import METHODS
from jaxclem.estimation.objective import Point
from jaxclem.model.layout import Layout
from jaxclem.model.spec import Model
from jaxclem.model.weights import as_tally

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
