"""Parameters that drift over days, by kernel-weighted likelihood."""

from dataclasses import replace

import numpy as np

from jaxclem.data.histories import Histories
from jaxclem.estimation.config import Options
from jaxclem.estimation.estimates import Estimates
from jaxclem.estimation.estimator import estimate
from jaxclem.estimation.objective import Objective
from jaxclem.estimation.posterior import label
from jaxclem.estimation.search import search
from jaxclem.model.blocks import Blocks, build_blocks, window_count

_REACH = 4.0  # bandwidths beyond which the Gaussian kernel is taken as zero
_HELD_OUT = 60  # sub-windows, at most, in choosing the bandwidth
_CANDIDATES = 7


def _neighbourhoods(
    history: Histories, options: Options, centres: np.ndarray, bandwidth: float
) -> tuple[Histories, Blocks, np.ndarray]:
    """The whole sub-windows near each centre, and how far each row's window is from it."""
    window, span = options.window, history.spans[0]
    reach = _REACH * bandwidth + window
    first = np.maximum(np.floor((centres - reach) / window), 0) * window
    last = np.minimum(np.ceil((centres + reach) / window) * window, span.days)
    parts = []
    for start, end in zip(first, last, strict=True):
        part = history.keep((history.time >= start) & (history.time < end))
        local = span.part(span.raw(start).item(), span.raw(end).item())
        parts.append(replace(part, time=part.time - start, spans=[local]))
    near = Histories.join(parts)
    blocks = build_blocks(near, options.model, window, edges=True)
    offset = np.repeat(centres - first, blocks.lengths)[:, None]
    return near, blocks, (blocks.windows(window) + 0.5) * window - offset


def _weighted(blocks: Blocks, weight: np.ndarray) -> Blocks:
    return blocks._replace(rows=blocks.rows._replace(weight=weight))


def local_fits(
    history: Histories, options: Options, centres: np.ndarray, bandwidth: float
) -> tuple[Histories, Estimates]:
    """Centres with too few events in reach are not fitted."""
    near = _neighbourhoods(history, options, centres, bandwidth)[0]
    found = Estimates.unfitted(options.model, near.counts)
    if (busy := np.flatnonzero(near.counts >= 2)).size:
        own, blocks, distance = _neighbourhoods(history, options, centres[busy], bandwidth)
        # At this height Σ w² = Σ w, so the inverse Hessian is on the scale of the true variance.
        weight = np.sqrt(2) * np.exp(-0.5 * (distance / bandwidth) ** 2)
        found = found.replaced(busy, estimate(own, options, blocks=_weighted(blocks, weight)))
    return near, found


def bandwidth_scores(history: Histories, options: Options) -> dict[float, float]:
    """For each bandwidth, the log likelihood of sub-windows left out one at a time."""
    # Without priors, one event of a kind that the neighbours lack would score minus infinity.
    options = replace(options, model=replace(options.model, priors=True), tolerance=1e-4)
    window, days = options.window, float(history.days[0])
    windows = int(window_count(days, window))
    centres = (np.unique(np.linspace(0, windows - 1, _HELD_OUT).round()) + 0.5) * window
    narrowest = min(max(window, 10 * days / len(history.time)), days)
    scores = {}
    for bandwidth in np.unique(np.geomspace(narrowest, days, _CANDIDATES)):
        near, blocks, distance = _neighbourhoods(history, options, centres, bandwidth)
        held_out = np.abs(distance) < window / 4
        weight = np.where(held_out, 0.0, np.exp(-0.5 * (distance / bandwidth) ** 2))
        objective = Objective(options.model, _weighted(blocks, weight), options.prior)
        free = search(objective, near, options).summit.point.free
        scores[float(bandwidth)] = float(
            label(options.model, free, blocks).increments[held_out].sum()
        )
    return scores
