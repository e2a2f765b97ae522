"""Simulating the future of a history, from the filter's view of its last episode."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxclem.arguments import Seed
from jaxclem.data.histories import Histories
from jaxclem.engine.compiled import in_chunks, kernel
from jaxclem.engine.lanes import Tile, each_strip, to_blocks
from jaxclem.engine.tiles import Jobs, run_tiles
from jaxclem.errors import warn
from jaxclem.estimation import estep
from jaxclem.estimation.estimates import Estimates
from jaxclem.model import sampler
from jaxclem.model.blocks import build_blocks
from jaxclem.model.counts import Ageing
from jaxclem.model.hazards import daily_wave
from jaxclem.model.integral import EXCITATION_RATES
from jaxclem.model.pace import pace_counts
from jaxclem.model.parameters import Role
from jaxclem.model.rows import BLOCK, Rows
from jaxclem.model.spec import Model
from jaxclem.prediction.outlook import offspring_terms, outlook_at
from jaxclem.prediction.simulation import plain_rates, simulate_histories

_LANES = 512
_MOST_IN_ALL = 100_000_000  # simulated events


@kernel(static=2)
def _age_shares(ageing: Ageing, cap: int, used: Array, terms: estep.Terms, rows: Rows) -> PyTree:
    def of_strip(terms: estep.Terms, rows: Rows) -> PyTree:
        filtered, error = estep.filter_strip(ageing, cap, terms, rows)
        return error, to_blocks(filtered.before)

    return each_strip(ageing, of_strip, cap, used, terms, rows)


def _last_ages(model: Model, free: np.ndarray, history: Histories) -> np.ndarray:
    def of_tile(cap: int, tile: Tile) -> PyTree:
        terms = estep.tile_terms(model, tile)
        return _age_shares(model.parts.counts.ageing, cap, tile.used, terms, tile.rows.structure)

    count = len(history.time)
    shares = run_tiles(of_tile, build_blocks(history, model), Jobs.of(model, free)).values
    return shares[divmod(count, BLOCK)][:count]


@kernel(static=1)
def _remaining(
    model: Model, free: Array, kind: Array, clock: Array, reached: Array, uniform: Array
) -> list[Array]:
    """For episodes that have `reached` (switches, repeats): the odds of more, and draws of both."""
    counts = model.parts.counts
    params = model.layout.params(free.T)
    wave = daily_wave(clock)
    laws = (counts.switches(params, wave), counts.repeats(params, wave, kind))
    law = counts.law
    both = zip(laws, reached.T, uniform.T, strict=True)
    return [
        jnp.stack([law.odds_of_more(least + 1, *count, False), law.draw(u, *count, least)], axis=1)
        for count, least, u in both
    ]


def _state_now(
    model: Model, free: np.ndarray, history: Histories, copies: int, rng: np.random.Generator
) -> sampler.State:
    now = history.days
    time = history.time
    kind = history.kind
    view = outlook_at(model, free, history, now, np.zeros(1, int))
    waiting = {"now": np.repeat(now, copies), "waited": np.repeat(view.waited, copies)}
    state = sampler.idle_state(model, copies, **waiting)
    if not len(time):
        return state
    shares = _last_ages(model, free, history)
    ages = np.arange(len(shares))
    switched = np.append(0, np.cumsum(np.diff(kind[::-1][: len(ages)]) != 0))
    reached = np.column_stack([switched, np.minimum(ages, (switched == 0).sum() - 1)]).astype(float)
    opened = time[::-1][: len(ages)]

    def remaining(age: np.ndarray, least: np.ndarray) -> list[np.ndarray]:
        given = (
            np.repeat(free, len(age), 0),
            np.repeat(kind[-1], len(age)),
            history.spans[0].wall(opened[age]),
        )
        return in_chunks(
            partial(_remaining, model), _LANES, *given, least, rng.random((len(age), 2))
        )

    switch, repeat = (pair[:, 0] for pair in remaining(ages, reached))
    quiet = np.maximum(now - time[-1], np.maximum(history.shortest_gap, 1e-17))
    tails = np.add(*offspring_terms(model, free, kind[-1:], quiet, history.wall()[-1:])[:2])[0]
    tails = np.array([np.logaddexp.reduce(np.delete(tails, kind[-1])), tails[kind[-1]]])
    with np.errstate(divide="ignore"):
        branches = np.log(shares * np.array([switch, repeat * (1 + switch)])) + tails[:, None]
    active = rng.random(copies) < view.active
    branch, age = np.zeros((2, copies), int)
    if active.any():
        chance = np.exp(branches - branches.max()).ravel()
        branch, age = np.divmod(rng.choice(len(chance), copies, p=chance / chance.sum()), len(ages))
    drawn = remaining(age, reached[age] + np.eye(2)[branch])
    switches, repeats = (pair[:, 1] - reached[age, at] for at, pair in enumerate(drawn))
    kept = model.parts.waits.kept ** np.arange(len(time))[::-1]
    pulses = kept * (kind == np.arange(len(state.recent))[:, None])
    recent = pulses @ np.exp(-np.outer(now - time, EXCITATION_RATES))
    lately, seen = (np.repeat(count[-1], copies) for count in pace_counts(history))
    return sampler.idle_state(
        model,
        copies,
        **waiting,
        lately=lately,
        seen=seen,
        last=np.repeat(time[-1], copies),
        kind=np.repeat(kind[-1], copies),
        repeats_left=repeats * (active & (branch == 1)),
        switches_left=switches * active,
        parent_time=opened[age],
        recent=np.repeat(recent[..., None], copies, -1),
    )


def extended(history: Histories, days: float) -> Histories:
    """The same events, with no others up to `days`."""
    span = history.spans[0]
    if days <= span.days:
        return history
    return replace(
        history,
        spans=[replace(span, end=span.raw(days).item() + (1000 if span.clock else 0))],
    )


def forecast_covariance(model: Model, estimates: Estimates) -> np.ndarray:
    """The uncertainty that forecasts draw from: of the episode parameters and the hazard's level.

    A quiet hour's log hazard is uncertain downwards only, and normal draws would also raise it.
    """
    layout = model.layout
    rate = estimates.derived[0, 0]
    kept = (
        np.eye(layout.size, layout.joint)
        * layout.having(Role.OPENING, Role.COUNT, Role.RATE)[:, None]
    )
    level = np.outer(model.parts.waits.shape.flat, estimates.derived_slopes[0, 0] / rate)
    kept[layout.having(Role.HAZARD)] = level
    return kept @ np.nan_to_num(estimates.covariance[0]) @ kept.T


def futures(
    model: Model,
    free: np.ndarray,
    covariance: np.ndarray | None,
    history: Histories,
    horizon: float,
    copies: int,
    seed: Seed,
) -> Histories:
    rng = np.random.default_rng(seed)
    now = history.days[0]
    state = _state_now(model, free, history, copies, rng)
    spans = extended(history, now + horizon).spans
    drawn = np.repeat(free, copies, 0)
    if covariance is not None:
        drawn += rng.multivariate_normal(0 * free[0], covariance, copies, check_valid="ignore")
    limit = _MOST_IN_ALL // copies
    if model.can_explode:  # it can run away
        usual = max(len(history.time) / now, 10 * plain_rates(model, free)[0])
        limit = min(limit, int(1000 + 100 * usual * horizon))
    simulated = simulate_histories(model, drawn, list(spans) * copies, rng, limit, state)
    if (stopped := (~simulated.finished).mean()) > 0.01:
        warn(
            f"{stopped:.0%} of the simulated futures were stopped at {limit:,} events, so the "
            "forecast is too low. Use a shorter horizon, or fewer simulations."
        )
    return simulated.histories


def shortest_interval(counts: np.ndarray, level: float) -> tuple[int, int]:
    """The narrowest range that holds at least `level` of the counts; of those, the fullest."""
    ordered = np.sort(counts)
    need = int(np.ceil(level * len(counts)))
    lower = ordered[: len(ordered) - need + 1]
    upper = ordered[need - 1 :]
    held = np.searchsorted(ordered, upper, "right") - np.searchsorted(ordered, lower)
    best = np.lexsort((-held, upper - lower))[0]
    return int(lower[best]), int(upper[best])
