"""Simulating many histories with one compiled shape."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from jaxclem.arguments import Seed
from jaxclem.data.clock import Span
from jaxclem.data.histories import Histories, positions_by_span
from jaxclem.data.log import kind_column
from jaxclem.data.outages import unobserved_events
from jaxclem.engine.compiled import in_chunks, kernel
from jaxclem.errors import InputError
from jaxclem.model import sampler
from jaxclem.model.sampler import Clocks, State
from jaxclem.model.spec import Model

_LANES = 128
_STEPS = 64
_POOL = 32 * _LANES  # histories that advance together
_CELLS = 16
MOST_EVENTS = 20_000_000  # in one history


class Simulated(NamedTuple):
    histories: Histories
    parent: np.ndarray
    finished: np.ndarray  # false for a history stopped at its limit of events


@kernel(static=2)
def _peaks(model: Model, cells: int, free: Array) -> Array:
    return model.parts.waits.peaks(model.layout.params(free.T), cells).T


@kernel(static=1)
def _advance(
    model: Model, free: Array, peaks: Array, clocks: Clocks, state: State, uniform: Array
) -> PyTree:
    clocks, state, uniform = lanes_last((clocks, state, uniform))
    step = partial(sampler.step, model, model.layout.params(free.T), peaks.T, clocks)
    return lanes_first(jax.lax.scan(step, state, uniform))


def lanes_last(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda field: field.transpose(*range(1, field.ndim), 0), tree)


def lanes_first(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda field: field.transpose(-1, *range(field.ndim - 1)), tree)


def _clocks(spans: Sequence[Span]) -> Clocks:
    groups = list(positions_by_span(spans, np.ones(len(spans), int)))
    most = max(len(span.jumps[0]) for span, _ in groups)
    phase = np.zeros(len(spans))
    jumps = np.zeros((2, len(spans), max(1 << most.bit_length(), 4)))
    for span, at in groups:
        phase[at] = span.phase
        jumps[:, at, : len(span.jumps[0])] = np.array(span.jumps)[:, None]
    return Clocks._make([phase, *jumps])


def simulate_histories(
    model: Model,
    free: np.ndarray,
    spans: Sequence[Span],
    rng: np.random.Generator,
    limit: np.ndarray | int = MOST_EVENTS,
    state: State | None = None,
    cells: int = 1,
) -> Simulated:
    """One history for each row of `free`. An episode under way at the end is cut there.

    With the day in more `cells`, thinning refuses fewer candidates, and a seed gives other events.
    """
    days = np.array([span.days for span in spans])
    clocks = _clocks(spans)
    state = jax.tree.map(np.array, lanes_first(state or sampler.idle_state(model, len(free))))
    assert state is not None
    distinct = np.append(True, (free[1:] != free[:-1]).any(1))
    peaks = in_chunks(partial(_peaks, model, cells), _LANES, free[distinct])[distinct.cumsum() - 1]
    counts = np.zeros(len(free), int)
    events = []
    while (lanes := np.flatnonzero((state.now < days) & (counts < limit))[:_POOL]).size:
        arguments = jax.tree.map(lambda field: field[lanes], (free, peaks, clocks, state))
        uniform = rng.random((len(lanes), _STEPS, sampler.UNIFORMS))
        after, emitted = in_chunks(partial(_advance, model), _LANES, *arguments, uniform)
        for whole, part in zip(state, after, strict=True):
            whole[lanes] = part
        inside = emitted.time < days[lanes, None]
        counts[lanes] += inside.sum(1)
        events.append([np.repeat(lanes, inside.sum(1)), *(field[inside] for field in emitted)])
    owner, *fields = (np.concatenate(column) for column in zip(*events, strict=True))
    order = np.argsort(owner, kind="stable")
    time, kind, parent = (field[order] for field in fields)
    histories = Histories.of(time, kind, counts, spans, 0.0)
    if any(span.unobserved for span in spans):
        seen = ~unobserved_events(histories)
        histories = histories.keep(seen)
        parent = parent[seen]
    return Simulated(histories, parent, state.now >= days)


def rounded(histories: Histories, resolution: np.ndarray | float) -> Histories:
    """The times as clocks of these resolutions would record them."""
    resolution = resolution + np.zeros(len(histories))
    tick = resolution[histories.owner]
    time = np.floor(histories.time / tick) * tick if resolution.all() else histories.time
    return replace(histories, time=time, resolution=resolution)


def replicas(
    model: Model, free: np.ndarray, like: Histories, copies: int, rng: np.random.Generator
) -> Histories:
    """`copies` simulations of each history in `like`, on its span and at its resolution."""
    which = np.repeat(np.arange(len(like)), copies)
    # An excited hazard can run away; such a replica is stopped, far from the data in any case.
    limit = 20 * like.counts[which] + 1000
    spans = [like.spans[i] for i in which.tolist()]
    cells = _CELLS if model.parts.waits.law.memoryless else 1
    simulated = simulate_histories(model, free[which], spans, rng, limit, cells=cells)
    return rounded(simulated.histories, like.resolution[which])


_MOST_IN_ALL = 200_000_000


def user_names(count: int) -> list[str]:
    return [f"u{number:0{max(4, len(str(count)))}d}" for number in range(1, count + 1)]


def events_frame(histories: Histories, kinds: Sequence[str]) -> pd.DataFrame:
    """For simulated histories that share a span."""
    user = pd.array(user_names(len(histories)), dtype="str").take(histories.owner)
    time = histories.spans[0].times(histories.time)
    kind = histories.kind.astype(int)
    return pd.DataFrame({"user": user, "time": time, "kind": kind_column(kind, kinds)})


def plain_rates(model: Model, free: np.ndarray) -> np.ndarray:
    """For each row of `free`, roughly its parents a day without excitation."""
    curves = model.parts.waits.log_curve(model.layout.params(free.T), np.arange(48) / 48)
    return np.exp(curves).mean(0)


def simulated_frame(
    model: Model, free: np.ndarray, span: Span, seed: Seed, resolution: float = 0.0
) -> pd.DataFrame:
    limit = min(MOST_EVENTS, _MOST_IN_ALL // len(free))
    if model.can_explode:  # it can run away; stop far above what the plain hazard would give
        limit = int(min(limit, 10_000 + 1000 * plain_rates(model, free).max() * span.days))
    simulated = simulate_histories(
        model, free, [span] * len(free), np.random.default_rng(seed), limit
    )
    if not simulated.finished.all():
        raise InputError(
            f"A simulated user passed {limit:,} events. Lower the hazard or the excitation, "
            "or shorten the span."
        )
    frame = events_frame(rounded(simulated.histories, resolution), model.axis.labels)
    return frame.assign(parent=simulated.parent)
