"""One step of simulation, for many lanes at once. A step need not end in an event."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxclem.model.hazards import daily_wave
from jaxclem.model.integral import EXCITATION_RATES
from jaxclem.model.pace import PACE_DAYS, log_pace
from jaxclem.model.parameters import Params, safe_log
from jaxclem.model.rows import MARKER, Wave
from jaxclem.model.spec import Model
from jaxclem.model.waits import Waits

UNIFORMS = 5  # random numbers for one step
_STRIDE = 1 / 24  # days over which a hazard is taken as log-linear
_GAUSS = 0.5 + np.array([-1, 1]) / np.sqrt(12)


class State(NamedTuple):
    """Times are elapsed days; lanes are on the last axis."""

    now: Array  # nothing happens between the last event and this
    last: Array
    kind: Array
    repeats_left: Array  # in the current segment
    switches_left: Array
    parent_time: Array
    recent: Array  # (kind, time scale, lane): decayed event counts at `now`
    waited: Array  # the rescaled wait so far
    lately: Array  # the counts that set the pace, at `last`
    seen: Array

    @property
    def pace(self) -> Array:
        return log_pace(self.lately, self.seen, self.last)


class Clocks(NamedTuple):
    phase: Array
    jump_time: Array  # (change, lane)
    jump_size: Array

    def wall(self, time: Array) -> Array:
        return self.phase + time + jnp.where(time[None] >= self.jump_time, self.jump_size, 0).sum(0)


class Emitted(NamedTuple):
    time: Array  # infinite for a step without an event
    kind: Array
    parent: Array


def idle_state(model: Model, lanes: int, **known: np.ndarray) -> State:
    """With no episode under way, and no past but what is `known`."""
    kinds = model.axis.size if model.excitation else 1
    fields = {
        "kind": np.full(lanes, MARKER, np.int8),
        "recent": np.zeros((kinds, len(EXCITATION_RATES), lanes)),
        **known,
    }
    return State._make(fields.get(name, np.zeros(lanes)) for name in State._fields)


def _log_hazard(waits: Waits, params: Params, clocks: Clocks, state: State, wait: Array) -> Array:
    return waits.log_hazard(params, clocks.wall(state.now + wait), state.recent, wait, state.pace)


def _until_spent(peaks: Array, phase: Array, amount: Array) -> tuple[Array, Array]:
    """The days until the ceilings, from `phase` on, integrate to `amount`; and the ceiling then."""
    if (cells := len(peaks)) == 1:
        return amount / peaks[0], peaks[0]
    index = np.arange(1.0 * cells)[:, None]
    until = jnp.cumsum(peaks, axis=0)
    reached = (peaks * jnp.clip(phase[None] * cells - index, 0, 1)).sum(0) + amount * cells
    days = jnp.floor(reached / until[-1])
    rest = (reached - days * until[-1])[None]
    place = jnp.clip((rest - until) * (1 / peaks) + 1, 0, 1).sum(0)
    ceiling = jnp.where(jnp.minimum(jnp.floor(place), cells - 1)[None] == index, peaks, 0.0).sum(0)
    return jnp.maximum(days + place / cells - phase, 0.0), ceiling


def _by_thinning(
    waits: Waits, params: Params, peaks: Array, clocks: Clocks, state: State, uniform: Array
) -> tuple[Array, Array, Array | float]:
    """The time that passes, whether a parent then comes, and the hazard that is spent."""
    factor = 1 + (waits.raised(params, state.recent).sum(0) if waits.excitation else 0)
    factor *= jnp.exp(waits.log_level(params, state.pace))
    wall = clocks.wall(state.now)
    wait, ceiling = _until_spent(peaks, wall - jnp.floor(wall), -jnp.log1p(-uniform[0]) / factor)
    arrives = uniform[1] * factor * ceiling < jnp.exp(
        _log_hazard(waits, params, clocks, state, wait)
    )
    if len(peaks) == 1:
        return wait, arrives, 0.0
    # A change of the clock moves the cells, so the wait begins anew there.
    ahead = clocks.jump_time - state.now[None]
    change = jnp.where(ahead > 0, ahead, jnp.inf).min(0)
    return jnp.minimum(wait, change), arrives & (wait < change), 0.0


def _by_inversion(
    waits: Waits, params: Params, peaks: Array, clocks: Clocks, state: State, uniform: Array
) -> tuple[Array, Array, Array | float]:
    """The same for a law with a memory, whose hazard may have no ceiling."""
    log_hazard = partial(_log_hazard, waits, params, clocks, state)
    tail = waits.log_survival(params, state.waited) + jnp.log1p(-uniform[0])
    left = jnp.maximum(waits.law.inverse_survival(tail, **waits.shapes(params)) - state.waited, 0)
    if not (waits.cycles or waits.excitation or waits.weekday):
        return left * jnp.exp(-log_hazard(0 * left)), jnp.ones(left.shape, bool), left
    # The stride must not depend on the draw, which is made afresh in each step.
    stride = jnp.minimum(_STRIDE, 1 - clocks.wall(state.now) % 1 + 1e-9)
    early, late = (log_hazard(stride * node) for node in _GAUSS)
    slope = (late - early) * np.sqrt(3)
    slope = jnp.where(jnp.abs(slope) < 1e-9, 1e-9, slope)
    scale = jnp.exp((early + late - slope) / 2) * stride / slope
    whole = scale * jnp.expm1(slope)
    spent = jnp.minimum(left, whole)
    return (
        jnp.where(left < whole, jnp.log1p(spent / scale) / slope, 1) * stride,
        left < whole,
        spent,
    )


def step(
    model: Model, params: Params, peaks: Array, clocks: Clocks, state: State, uniform: Array
) -> tuple[State, Emitted]:
    opening, counts, gaps, waits = model.parts

    def wave(time: Array) -> Wave:
        return daily_wave(clocks.wall(time)) if model.daily else None

    active = state.repeats_left + state.switches_left > 0
    switch = active & (state.repeats_left == 0)
    other = model.axis.other(
        state.kind, lambda: counts.log_next_kinds(params, state.kind), uniform[2]
    )
    kind = jnp.where(switch, other, state.kind)
    gap = gaps.law_of(params, kind, switch, wave(state.last)).draw(state.now - state.last, uniform)

    advance = _by_thinning if waits.law.memoryless else _by_inversion
    wait, arrives, spent = advance(waits, params, peaks, clocks, state, uniform)
    time = jnp.where(active, state.last + gap, state.now + wait)
    parent = ~active & arrives
    happens = parent | active

    chances = opening.chances(params, state.kind, wave(time), state.recent, wait)
    kind = jnp.where(parent, model.axis.draw(safe_log(chances), uniform[2]), kind)
    parent_time = jnp.where(parent, time, state.parent_time)
    switches = counts.law.draw(uniform[3] * parent, *counts.switches(params, wave(parent_time)))
    repeats = counts.law.draw(
        uniform[4] * (parent | switch), *counts.repeats(params, wave(parent_time), kind)
    )
    recent = state.recent
    if model.excitation:
        decay = jnp.exp(-EXCITATION_RATES[:, None] * (time - state.now)[None])
        decay *= jnp.where(happens, waits.kept, 1.0)
        recent = recent * decay + (happens & model.axis.is_each(kind))[:, None]
    lately = state.lately
    if model.pace:
        lately = jnp.where(happens, 1 + lately * jnp.exp((state.last - time) / PACE_DAYS), lately)
    after = State(
        time,
        jnp.where(happens, time, state.last),
        kind,
        jnp.where(parent | switch, repeats, state.repeats_left - active),
        jnp.where(parent, switches, state.switches_left - switch),
        parent_time,
        recent,
        jnp.where(happens, 0.0, state.waited + spent),
        lately,
        state.seen + happens,
    )
    return after, Emitted(jnp.where(happens, time, jnp.inf), kind, parent)
