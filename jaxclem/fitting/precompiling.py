"""Compiling a fit's kernels side by side. A fit alone would meet them one after another."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxclem.data.histories import Histories
from jaxclem.engine.compiled import to_numpy
from jaxclem.engine.lanes import Tile, on_cpu, piece_blocks, tile_blocks
from jaxclem.engine.tiles import first_cap, next_cap
from jaxclem.estimation import estep, mstep, reported, sandwich
from jaxclem.estimation import hessian as curvature
from jaxclem.model.blocks import build_blocks
from jaxclem.model.rows import BLOCK
from jaxclem.model.spec import Model
from jaxclem.model.weights import term_count

_MANY = 100  # histories; some of so many have episodes beyond the first cap
_planned: set[tuple[Any, ...]] = set()


def compilations(model: Model, histories: Histories) -> list[Callable[[], Any]]:
    """Calls on a tile with no block in use, in the order in which a fit needs them."""
    if not on_cpu():  # the sizes of its tiles follow the data
        return []
    first, changes = first_cap(model), histories.spans[0].skips.shape[1]
    caps = [first, int(next_cap(first))][: 1 + (len(histories) > _MANY and not model.memoryless)]
    if (key := (model, changes, histories.lean.any(), len(caps))) in _planned:
        return []
    _planned.add(key)

    sample = histories.take(0)
    rows = build_blocks(sample.keep(np.arange(len(sample.time)) < 1), model).rows
    rows = rows._replace(lean=rows.gap.astype(np.float32) if histories.lean.any() else None)
    size, free, used = tile_blocks(first), model.layout.centre[None], np.int32(0)
    tile = Tile(used, *jax.tree.map(lambda field: np.repeat(field[:1], size, 0), (free, rows)))
    terms, structure = [tile.rows.gap] * term_count(model), estep.structure(tile.rows)
    piece = piece_blocks(first, size)
    *few, few_terms, few_rows = to_numpy((tile.free, tile.rows, terms, structure), slice(piece))
    slopes = [np.zeros((piece, model.layout.joint, BLOCK))] * (len(terms) - 1)
    return [
        *(partial(estep.posterior, model, cap, False, used, terms, structure) for cap in caps),
        partial(mstep.statistics, model, tile, terms, terms[0]),
        partial(curvature.direct_part, model, Tile(used, *few), few_terms),
        *(
            partial(curvature.indirect_part, model, c, used, few_terms, slopes, few_rows)
            for c in caps
        ),
        partial(sandwich.derived, model, free, np.ones(1), free[:, : model.layout.joint]),
        partial(reported.link_slopes, model, free),
    ]
