"""Likelihoods, parent probabilities and the likeliest episodes at given parameters."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxclem.data.histories import Histories
from jaxclem.engine.lanes import Tile
from jaxclem.engine.tiles import Jobs, run_tiles
from jaxclem.estimation import estep
from jaxclem.model.blocks import Blocks, build_blocks
from jaxclem.model.rows import BLOCK
from jaxclem.model.spec import Model
from jaxclem.model.weights import BEGIN, EXTEND


class Posterior(NamedTuple):
    log_likelihood: Float[np.ndarray, "history"]
    parent: Float[np.ndarray, "block row"]
    increments: Float[np.ndarray, "block row"]  # what each row adds to the log likelihood


class Episodes(NamedTuple):
    first: np.ndarray  # positions among the events
    size: np.ndarray
    probability: np.ndarray  # of exactly this episode: its start, its end and no cut between


def posterior_at(model: Model, free: np.ndarray, blocks: Blocks, best: bool = False) -> Posterior:
    """`free` has a row for each history. Impossible data give minus infinity."""
    by_block = run_tiles(partial(_tile_posterior, model, best), blocks, Jobs.of(model, free))
    parent, increments = by_block.values
    total = by_block.totals(increments.sum(1))
    parent[np.repeat(~np.isfinite(total), blocks.lengths)] = np.nan
    return Posterior(np.where(by_block.exact, total, np.nan), np.clip(parent, 0, 1), increments)


def _tile_posterior(model: Model, best: bool, cap: int, tile: Tile) -> tuple[Array, PyTree]:
    forced = tile.rows.forced
    rows = tile.rows._replace(forced=None)
    terms: list = estep.tile_terms(model, tile._replace(rows=rows))
    if forced is not None:
        terms[BEGIN] = np.where(forced, terms[BEGIN], -np.inf)
        terms[EXTEND] = np.where(forced, -np.inf, terms[EXTEND])
    ageing = model.parts.counts.ageing
    expected = estep.expectations(ageing, cap, best, tile.used, terms, rows.structure)
    return expected.error, (expected.gradients[BEGIN], expected.increments)


def likeliest_parents(model: Model, free: np.ndarray, blocks: Blocks) -> np.ndarray:
    # Of labellings that tie, each gets a share; any consistent choice among them would do.
    return (posterior_at(model, free, blocks, best=True).parent >= 0.5) | blocks.rows.pinned


def likeliest_episodes(
    model: Model, free: np.ndarray, histories: Histories, window: float | None
) -> Episodes:
    blocks = build_blocks(histories, model, window)
    marginal = posterior_at(model, free, blocks)
    parents = likeliest_parents(model, free, blocks)
    forced = posterior_at(model, free, blocks.with_fields(forced=parents))
    first = np.flatnonzero(blocks.at_events(parents))
    size = np.diff(first, append=len(blocks.events))
    if not first.size:
        return Episodes(first, size, np.empty(0))
    # Given that the next row is a parent, the filter alone says how old the episode was.
    log_share = np.add.reduceat(blocks.at_events(forced.increments - marginal.increments), first)
    following = np.divmod(blocks.events[first + size - 1] + 1, BLOCK)
    return Episodes(first, size, np.minimum(np.exp(log_share) * marginal.parent[following], 1.0))
