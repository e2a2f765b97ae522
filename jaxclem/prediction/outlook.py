"""What the filter says about any moment, from the events before it alone.

After an event the episode has ended, or will go on with the same kind, or with another. The
filter gives the odds of the three, and each implies a law for the wait.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxclem.data.histories import Histories, decayed_sums
from jaxclem.engine.compiled import in_chunks, kernel
from jaxclem.engine.lanes import Tile, burn_in, each_block, each_strip, to_blocks, to_lanes
from jaxclem.engine.tiles import Jobs, run_tiles
from jaxclem.estimation import estep
from jaxclem.estimation.estep import Terms
from jaxclem.model import weights
from jaxclem.model.blocks import Blocks, build_blocks, window_count, window_index
from jaxclem.model.continuation import next_offspring, odds_of_going_on
from jaxclem.model.hazards import daily_wave
from jaxclem.model.parameters import safe_log
from jaxclem.model.rows import BLOCK, MARKER, Rows
from jaxclem.model.spec import Model


class Outlook(NamedTuple):
    """For each event or marker, given the events before it."""

    log_survival: np.ndarray  # of the wait since the previous event
    log_intensity: np.ndarray  # (moment, kind)
    active: np.ndarray  # P(the last episode has not ended)
    log_unfinished: np.ndarray  # what letting that episode go on adds to the log likelihood
    waited: np.ndarray  # the rescaled wait since the previous event


@kernel(static=2)
def _continuations(model: Model, cap: int, tile: Tile, terms: Terms) -> PyTree:
    ageing = model.parts.counts.ageing

    def counts(free: Array, rows: Rows) -> Terms:
        return weights.count_terms(model, model.layout.params(free), rows)

    def of_strip(terms: Terms, carried: Terms, rows: Rows) -> PyTree:
        filtered, error = estep.filter_strip(ageing, cap, terms, rows)
        carried, rows = jax.tree.map(lambda a: to_lanes(a, cap), (carried, rows))
        at_row = odds_of_going_on(model, carried, rows, cap, smooth=False)
        counted = jnp.arange(burn_in(cap), len(rows.kind))
        odds = jax.lax.map(lambda row: at_row(*row), (counted, filtered.before))
        return error, [to_blocks(part) for part in odds]

    carried = each_block(counts, tile)
    return each_strip(ageing, of_strip, cap, tile.used, terms, carried, tile.rows.structure)


def _continuation_odds(model: Model, free: np.ndarray, histories: Histories) -> np.ndarray:
    """(2, event): after each event, the odds of the same and the other kind against an end."""
    blocks = build_blocks(histories, model)

    def of_tile(cap: int, tile: Tile) -> PyTree:
        return _continuations(model, cap, tile, estep.tile_terms(model, tile))

    odds = run_tiles(of_tile, blocks, Jobs.of(model, free)).values
    return np.stack([part.ravel()[blocks.events + 1] for part in odds])


@kernel(static=1)
def _parent_terms(model: Model, free: Array, rows: Rows) -> list[Array]:
    opening, _, _, waits = model.parts

    def of_block(free: Array, rows: Rows) -> list[Array]:
        params = model.layout.params(free)
        chances = opening.chances(
            params, rows.previous, rows.wave_at_end, rows.recent, rows.elapsed
        )
        arrives = waits.log_hazard(params, rows.clock[1:], *rows.past) + safe_log(chances)
        return [waits.rescaled(params, rows), arrives.T]

    return jax.vmap(of_block)(free, rows)


@kernel(static=1)
def _offspring_terms(
    model: Model, free: Array, kind: Array, gap: Array, clock: Array
) -> list[Array]:
    terms = next_offspring(model, model.layout.params(free.T), kind, daily_wave(clock), gap)
    return [term.T for term in terms]


@kernel(static=1)
def _wait_terms(model: Model, free: Array, rescaled: Array) -> list[Array]:
    waits = model.parts.waits
    params = model.layout.params(free.T)
    return [waits.log_survival(params, rescaled), waits.log_density(params, rescaled)]


def parent_terms(model: Model, free: np.ndarray, blocks: Blocks) -> list[np.ndarray]:
    """At each event: Λ over its wait, and the log hazard of a parent of each kind."""
    terms = in_chunks(
        partial(_parent_terms, model), 128, np.repeat(free, blocks.lengths, 0), blocks.rows
    )
    return [term.reshape(-1, *term.shape[2:])[blocks.events] for term in terms]


def offspring_terms(
    model: Model, free: np.ndarray, kind: np.ndarray, gap: np.ndarray, clock: np.ndarray
) -> list[np.ndarray]:
    """The three terms of `next_offspring` after events of `kind`, each as (event, next kind)."""
    return in_chunks(partial(_offspring_terms, model), 32 * BLOCK, free, kind, gap, clock)


def wait_terms(model: Model, free: np.ndarray, rescaled: np.ndarray) -> list[np.ndarray]:
    """The log survival and log density of rescaled waits."""
    if model.parts.waits.law.memoryless:
        return [-rescaled, -rescaled]
    return in_chunks(partial(_wait_terms, model), 32 * BLOCK, free, rescaled)


def with_markers(
    histories: Histories, time: np.ndarray, owner: np.ndarray
) -> tuple[Histories, np.ndarray]:
    """The histories with moments marked, and where those are. A marker precedes a tied event."""
    times = np.concatenate([time, histories.time])
    owners = np.concatenate([owner, histories.owner])
    order = np.lexsort((times, owners))
    kind = np.concatenate([np.full(len(time), MARKER, np.int8), histories.kind])[order]
    pinned, added_log_odds = (
        np.pad(known, (len(time), 0))[order]
        for known in (histories.pinned, histories.added_log_odds)
    )
    counts = np.bincount(owners, minlength=len(histories))
    marked = replace(
        replace(histories, probability=None),
        time=times[order],
        kind=kind,
        pinned=pinned,
        added_log_odds=added_log_odds,
        counts=counts,
    )
    return marked, np.argsort(order)[: len(time)]


def outlook(model: Model, free: np.ndarray, marked: Histories) -> Outlook:
    """`free` has a row for each history."""
    if not len(marked.time):
        return Outlook(np.empty(0), np.empty((0, model.axis.size)), *np.empty((3, 0)))
    event = marked.kind != MARKER
    first = marked.is_first
    piece, log_parent = parent_terms(model, free, build_blocks(marked, model))
    waited = decayed_sums(piece, 1.0 * ~(first | np.roll(event, 1)))
    free_by_event = free[marked.owner]
    quiet, ends = wait_terms(model, free_by_event, waited)

    previous = np.roll(np.maximum.accumulate(np.where(event, np.arange(len(event)), -1)), 1)
    follows = ~first & (previous >= marked.firsts[marked.owner])
    odds = np.zeros((2, len(event)))
    odds[:, event] = _continuation_odds(model, free, marked.keep(event))
    odds = np.where(follows, odds[:, previous], 0.0)
    kind = np.abs(marked.kind[previous])
    floor = np.maximum(marked.shortest_gap, 1e-17)[marked.owner]
    gap = np.where(follows, np.maximum(marked.time - marked.time[previous], floor), 1.0)
    chance, survival, density = offspring_terms(
        model, free_by_event, kind, gap, marked.wall()[previous]
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        chance = chance + np.log(
            np.where(kind[:, None] == np.arange(model.axis.size), *odds[..., None])
        )
        going_on = np.logaddexp.reduce(chance + survival, axis=1)
        waiting = np.logaddexp(quiet, going_on)
        arrivals = np.logaddexp(log_parent + ends[:, None], chance + density)
        return Outlook(
            waiting - np.log1p(odds.sum(0)),
            arrivals - waiting[:, None],
            np.exp(going_on - waiting),
            waiting - quiet,
            waited,
        )


def outlook_at(
    model: Model, free: np.ndarray, histories: Histories, time: np.ndarray, owner: np.ndarray
) -> Outlook:
    marked, at = with_markers(histories, time, owner)
    return Outlook(*(field[at] for field in outlook(model, free, marked)))


def log_unfinished(
    model: Model, free: np.ndarray, histories: Histories, window: float | None
) -> np.ndarray:
    """What letting the last episode go on past the end adds to each log likelihood."""
    index = window_index(histories.time, window)
    pinned = histories.pinned | (np.diff(index, prepend=0) != 0)
    ends = histories.days
    owners = np.arange(len(histories))
    added = outlook_at(model, free, replace(histories, pinned=pinned), ends, owners).log_unfinished
    # An episode cannot cross into a later sub-window, even an empty one.
    in_last_window = histories.total(index >= window_count(ends, window)[histories.owner] - 1) > 0
    return np.where(in_last_window, added, 0.0)
