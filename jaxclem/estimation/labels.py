"""Likelihoods, parent probabilities and the likeliest episodes at given parameters."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxclem.estimation import estep
from jaxclem.estimation.lanes import Tile
from jaxclem.estimation.tiles import Jobs, run_tiles
from jaxclem.events.histories import Histories
from jaxclem.model.rows import BLOCK, Blocks, build_blocks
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


class Episodes(NamedTuple):
    first: np.ndarray  # positions among the events
    size: np.ndarray
    probability: np.ndarray  # of exactly this episode: its start, its end and no cut between


def likeliest_episodes(
    model: Model, free: np.ndarray, histories: Histories, window: float | None
) -> Episodes:
    blocks = build_blocks(histories, model, window)
    marginal = label(model, free, blocks)
    # Of labellings that tie, each gets a share; any consistent choice among them would do.
    chosen = (label(model, free, blocks, best=True).parent >= 0.5) | blocks.rows.pinned
    forced = label(model, free, blocks._replace(rows=blocks.rows._replace(forced=chosen)))
    first = np.flatnonzero(blocks.at_events(chosen))
    size = np.diff(first, append=len(blocks.events))
    if not first.size:
        return Episodes(first, size, np.empty(0))
    # Given that the next row is a parent, the filter alone says how old the episode was.
    log_share = np.add.reduceat(blocks.at_events(forced.increments - marginal.increments), first)
    following = np.divmod(blocks.events[first + size - 1] + 1, BLOCK)
    return Episodes(first, size, np.minimum(np.exp(log_share) * marginal.parent[following], 1.0))
