"""Likelihoods, parent probabilities and the likeliest episodes at given parameters."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxclem.data.histories import Histories
from jaxclem.data.known import best_cut
from jaxclem.engine.lanes import Tile
from jaxclem.engine.tiles import Jobs, run_tiles
from jaxclem.estimation import estep
from jaxclem.model.blocks import Blocks, build_blocks
from jaxclem.model.rows import BLOCK
from jaxclem.model.spec import Model
from jaxclem.model.weights import BEGIN, EXTEND


class Labelling(NamedTuple):
    log_likelihood: np.ndarray  # for each history
    parent: np.ndarray  # (block, row)
    increments: np.ndarray  # (block, row)


def _tile(model: Model, best: bool, cap: int, tile: Tile) -> tuple[Any, Any]:
    rows, forced = tile.rows._replace(forced=None), tile.rows.forced
    terms: list[Any] = estep.tile_terms(model, tile._replace(rows=rows))
    if forced is not None:
        terms[BEGIN] = np.where(forced, terms[BEGIN], -np.inf)
        terms[EXTEND] = np.where(forced, -np.inf, terms[EXTEND])
    expected, sweep = estep.posterior(model, cap, best, tile.used, terms, estep.structure(rows))
    return sweep.error, (expected[BEGIN], sweep.increments)


def label(model: Model, free: np.ndarray, blocks: Blocks, best: bool = False) -> Labelling:
    """`free` has a row for each history. Impossible data give minus infinity."""
    found = run_tiles(partial(_tile, model, best), blocks, Jobs.of(model, free))
    parent, increments = found.values
    total = found.totals(increments.sum(1))
    parent[np.repeat(~np.isfinite(total), blocks.lengths)] = np.nan
    return Labelling(np.where(found.exact, total, np.nan), np.clip(parent, 0, 1), increments)


def observed_episodes(histories: Histories, blocks: Blocks, parent: np.ndarray) -> list[np.ndarray]:
    """Each history's mean size and minutes, weighted by the posterior, and its implied cut-off."""
    parent, gaps, follows = blocks.at_events(parent), histories.gaps, ~histories.is_first
    weight = (
        np.ones(len(gaps)) if blocks.rows.weight is None else blocks.at_events(blocks.rows.weight)
    )
    episodes = np.maximum(histories.total(weight * parent), 1e-300)
    days = histories.total(weight * (1 - parent) * np.where(follows, gaps, 0.0))
    cutoffs = np.full(len(histories), np.nan)
    for at in np.flatnonzero(histories.counts > 2):
        own = slice(histories.firsts[at] + 1, histories.firsts[at] + histories.counts[at])
        cutoffs[at] = best_cut(gaps[own], weight[own] * (2 * parent[own] - 1))
    return [
        histories.total(weight) / episodes,
        np.maximum(days, 0) * 1440 / episodes,
        cutoffs * 1440,
    ]


class Episodes(NamedTuple):
    first: np.ndarray  # positions among the events
    size: np.ndarray
    probability: np.ndarray  # of exactly this episode: its start, its end and no cut between


def likeliest_parents(model: Model, free: np.ndarray, blocks: Blocks) -> np.ndarray:
    # Of labellings that tie, each gets a share; any consistent choice among them would do.
    return (label(model, free, blocks, best=True).parent >= 0.5) | blocks.rows.pinned


def likeliest_episodes(
    model: Model, free: np.ndarray, histories: Histories, window: float | None
) -> Episodes:
    blocks = build_blocks(histories, model, window)
    marginal = label(model, free, blocks)
    chosen = likeliest_parents(model, free, blocks)
    forced = label(model, free, blocks._replace(rows=blocks.rows._replace(forced=chosen)))
    first = np.flatnonzero(blocks.at_events(chosen))
    size = np.diff(first, append=len(blocks.events))
    if not first.size:
        return Episodes(first, size, np.empty(0))
    # Given that the next row is a parent, the filter alone says how old the episode was.
    log_share = np.add.reduceat(blocks.at_events(forced.increments - marginal.increments), first)
    following = np.divmod(blocks.events[first + size - 1] + 1, BLOCK)
    return Episodes(first, size, np.minimum(np.exp(log_share) * marginal.parent[following], 1.0))
