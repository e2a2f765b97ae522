"""Compiling a fit's kernels side by side. A fit alone would meet them one after another."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np

from jaxclem.arrays import take_rows
from jaxclem.data.histories import Histories
from jaxclem.engine.compiled import to_numpy
from jaxclem.engine.lanes import Tile, on_cpu, piece_blocks, tile_blocks
from jaxclem.engine.threads import meanwhile
from jaxclem.engine.tiles import first_cap, next_cap
from jaxclem.estimation import estep, hessian, mstep, reported
from jaxclem.estimation.config import Config
from jaxclem.estimation.derived import derived_quantities
from jaxclem.estimation.memoryless.hessian import chunk_derivatives
from jaxclem.estimation.memoryless.modes import Problem
from jaxclem.fitting.batch import as_odds
from jaxclem.fitting.dataset import Dataset
from jaxclem.model.blocks import build_blocks
from jaxclem.model.rows import BLOCK
from jaxclem.model.spec import Model
from jaxclem.model.weights import term_count
from jaxclem.sessions.division import Rule

_MANY = 100  # histories; some of so many have episodes beyond the first cap
_done: set[Hashable] = set()


def precompiling(dataset: Dataset, config: Config, rule: Rule | None) -> AbstractContextManager:
    """Other threads compile while the block runs."""
    # On other devices the sizes of the tiles follow the data.
    if dataset.subjects is None or config.client or not on_cpu():
        return nullcontext()
    if not (dataset.subjects.n_events >= config.min_events).any():
        return nullcontext()
    return meanwhile(_empty_calls(config.model, as_odds(dataset.subjects.histories, config, rule)))


def _empty_calls(model: Model, histories: Histories) -> list[Callable[[], object]]:
    """Calls on a tile with no block in use, in the order in which a fit needs them."""
    ageing = model.parts.counts.ageing
    cap = first_cap(model)
    caps = [cap, int(next_cap(cap))] if len(histories) > _MANY and not ageing.memoryless else [cap]
    has_log_odds = histories.added_log_odds.any()
    key = (model, histories.spans[0].skips.shape[1], has_log_odds, len(caps))
    if key in _done:
        return []
    _done.add(key)

    first = histories.take(0)
    rows = build_blocks(first.keep(np.arange(len(first.time)) < 1), model).rows
    rows = rows._replace(added_log_odds=None, is_open=None)
    if has_log_odds:
        rows = rows._replace(added_log_odds=rows.gap.astype(np.float32), is_open=rows.event[:, 0])
    free = model.layout.centre[None]
    used = np.int32(0)
    tile = Tile(used, *take_rows((free, rows), np.zeros(tile_blocks(cap), int)))
    terms = [tile.rows.gap] * term_count(model)
    size = piece_blocks(cap, len(tile.free))
    piece_free, piece_rows, piece_terms = to_numpy((tile.free, tile.rows, terms), slice(size))
    slopes = [np.zeros((size, model.layout.joint, BLOCK))] * (len(terms) - 1)
    return [
        *(
            partial(estep.expectations, ageing, cap, False, used, terms, tile.rows.structure)
            for cap in caps
        ),
        partial(mstep.block_sums, model, tile, terms, terms[0]),
        partial(hessian.direct_part, model, Tile(used, piece_free, piece_rows), piece_terms),
        *(
            partial(
                hessian.indirect_part, ageing, cap, used, piece_terms, slopes, piece_rows.structure
            )
            for cap in caps
        ),
        *_calls_for_table(model),
    ]


def precompiling_memoryless(problem: Problem) -> AbstractContextManager:
    """While the population's loop compiles and runs, other threads compile what follows it."""
    model = problem.config.model

    def derivatives() -> None:
        chunks = problem.packed()
        free = np.tile(model.layout.centre, (chunks.width, 1))
        chunk_derivatives(model, take_rows(chunks.arrays, 0), free, np.False_)

    return meanwhile([derivatives, *_calls_for_table(model)])


def _calls_for_table(model: Model) -> list[Callable[[], object]]:
    free = model.layout.centre[None]
    return [
        partial(derived_quantities, model, free, np.ones(1), free[:, : model.layout.joint]),
        partial(reported.link_slopes, model, free),
    ]
