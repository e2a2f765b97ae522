"""One step of simulation, for many lanes at once. Parents come by thinning."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxclem.model import laws, waits
from jaxclem.model.hazards import daily_wave
from jaxclem.model.parameters import Params
from jaxclem.model.spec import Model

UNIFORMS = 5  # random numbers for one step


class State(NamedTuple):
    """Times are elapsed days; lanes are on the last axis."""

    now: Any  # nothing happens between the last event and this
    last: Any
    kind: Any
    repeats_left: Any  # in the current segment
    switches_left: Any
    parent_time: Any
    recent: Any  # (kind, time scale, lane): decayed event counts at `now`


class Clocks(NamedTuple):
    phase: Any
    jump_time: Any  # (change, lane)
    jump_size: Any

    def wall(self, time: Array) -> Array:
        return self.phase + time + jnp.where(time[None] >= self.jump_time, self.jump_size, 0).sum(0)


class Emitted(NamedTuple):
    time: Any  # infinite for a rejected proposal
    kind: Any
    parent: Any


def idle_state(lanes: int) -> State:
    zeros = np.zeros(lanes)
    recent = np.zeros((2, len(waits.EXCITATION_RATES), lanes))
    return State(zeros, zeros, np.ones(lanes, bool), zeros, zeros, zeros, recent)


def peak_hazard(model: Model, params: Params) -> Array:
    """A ceiling on the hazard without excitation; the margin covers the spaces in the grid."""
    daily = (model.shape.design(np.arange(1440) / 1440) @ params["beta"]).max(0)
    weekday = jnp.maximum(params["weekday"].max(0), 0.0) if model.weekday else 0.0
    return 1.02 * jnp.exp(daily + weekday)


def _offspring_gap(components: list[laws.Gap], quiet: Array, uniform: Array) -> Array:
    """A gap known to exceed `quiet`."""
    tails = [component.log_survival(quiet) for component in components]
    gaps = [
        g.law.inverse_survival(tail - g.log_share + jnp.log1p(-uniform[0]), **g.shapes)
        * jnp.exp(-g.log_rate)
        for g, tail in zip(components, tails, strict=True)
    ]
    in_thread = uniform[1] < jnp.exp(tails[-1] - laws.log_gap_survival(components, quiet))
    return jnp.maximum(jnp.where(in_thread, gaps[-1], gaps[0]), quiet)


def step(
    model: Model, params: Params, peak: Array, clocks: Clocks, state: State, uniform: Array
) -> tuple[State, Emitted]:
    def wave(time: Array) -> Any:
        return daily_wave(clocks.wall(time)) if model.daily else None

    active = state.repeats_left + state.switches_left > 0
    switch = active & (state.repeats_left == 0)
    components = laws.gap_components(model, params, state.kind ^ switch, switch, wave(state.last))
    offspring_time = state.last + _offspring_gap(components, state.now - state.last, uniform)

    raised = waits.excitation_levels(model, params, state.recent).sum(0) if model.excitation else 0
    ceiling = peak * (1 + raised)
    wait = -jnp.log1p(-uniform[0]) / ceiling
    time = jnp.where(active, offspring_time, state.now + wait)
    hazard = jnp.exp(waits.log_hazard(model, params, clocks.wall(time), state.recent, wait))
    parent = ~active & (uniform[1] * ceiling < hazard)
    happens = parent | active

    memory = waits.kind_memory(params, state.recent, wait)
    opens_original = uniform[2] < jnp.exp(laws.log_opening(params, True, wave(time), memory))
    kind = jnp.where(parent, opens_original, state.kind ^ switch)
    parent_time = jnp.where(parent, time, state.parent_time)
    counts, draw = laws.counts_at(model, params, wave(parent_time)), model.count_law.draw
    switches = draw(uniform[3] * parent, *counts.switches)
    repeats = draw(uniform[4] * (parent | switch), *counts.of(kind))
    recent = state.recent
    if model.excitation:
        pulse = jnp.stack([happens & kind, happens & ~kind])[:, None]
        recent = (
            recent * jnp.exp(-waits.EXCITATION_RATES[:, None] * (time - state.now)[None]) + pulse
        )
    after = State(
        time,
        jnp.where(happens, time, state.last),
        kind,
        jnp.where(parent | switch, repeats, state.repeats_left - active),
        jnp.where(parent, switches, state.switches_left - switch),
        parent_time,
        recent,
    )
    return after, Emitted(jnp.where(happens, time, jnp.inf), kind, parent)
