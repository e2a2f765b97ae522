"""Parameters that drift over days, by kernel-weighted likelihood."""

from dataclasses import replace
from itertools import pairwise
from typing import Literal

import numpy as np

from jaxclem.data.clock import show_time
from jaxclem.data.histories import Histories, Subjects
from jaxclem.data.reading.arrays import Conventions
from jaxclem.data.reading.read import Reading
from jaxclem.errors import InputError, check_number
from jaxclem.estimation.config import Config
from jaxclem.estimation.estimates import Estimates
from jaxclem.estimation.estimator import estimate
from jaxclem.estimation.objective import Objective
from jaxclem.estimation.posterior import posterior_at
from jaxclem.estimation.search import search
from jaxclem.fitting.archive import packed_config
from jaxclem.fitting.cautions import warn_of_input
from jaxclem.fitting.checkpoints import Checkpoints
from jaxclem.fitting.preparation import prepare
from jaxclem.fitting.result import Result
from jaxclem.model.blocks import Blocks, build_blocks, window_count
from jaxclem.sessions.division import Wishes

_REACH = 4.0  # bandwidths beyond which the Gaussian kernel is taken as zero
_HELD_OUT = 60  # sub-windows, at most, in choosing the bandwidth
_CANDIDATES = 7
_MOST_POINTS = 200


def fit_drifting(
    reading: Reading,
    config: Config,
    bandwidth: float | Literal["auto"],
    every: float | None,
    strict: bool = True,
) -> Result:
    """With `strict`, events outside the span are an error. No rule or population applies."""
    config = replace(
        config,
        window=config.window or 1.0,
        min_events=2,
        pool=False,
        wishes=Wishes(),
        scope=replace(config.scope, cutoff_as_odds=True),
    )
    prepared = prepare(reading, config, one_user=strict)
    warn_of_input(prepared)
    assert prepared.selection is not None
    config = prepared.config.portable()
    history = prepared.selection.histories
    span = history.spans[0]
    if len(history.time) < 2:
        raise InputError(f"There are {len(history.time)} event(s). A fit needs at least two.")
    if config.out:  # a folder that cannot be used is refused before the work
        data, events = prepared.identity()
        Checkpoints(config.out, data, {**packed_config(config), "drift": bandwidth}, events)

    if bandwidth == "auto":
        scores = _bandwidth_scores(history, config)
        bandwidth = max(scores, key=scores.__getitem__)
    check_number("bandwidth", bandwidth)
    if every is None:
        every = config.window * np.ceil(
            max(bandwidth / 2, span.days / _MOST_POINTS) / config.window
        )
    check_number("every", every)
    edges = np.append(np.arange(0, span.days - 1e-9, every), span.days)
    near, estimates = local_fits(history, config, (edges[1:] + edges[:-1]) / 2, bandwidth)

    spans = [span.part(*ends) for ends in pairwise(span.raw(edges).tolist())]
    periods = [show_time(part.start, span.clock) for part in spans]
    subjects = Subjects.of(replace(near, spans=spans), reading.log.names * len(spans), periods)
    conventions = Conventions(prepared.kinds)
    return Result(
        config, subjects.without_events(), estimates, conventions, bandwidth=float(bandwidth)
    )


def _neighbourhoods(
    history: Histories, config: Config, centres: np.ndarray, bandwidth: float
) -> tuple[Histories, Blocks, np.ndarray]:
    """The whole sub-windows near each centre, and how far each row's window is from it."""
    window = config.window
    span = history.spans[0]
    reach = _REACH * bandwidth + window
    first = np.maximum(np.floor((centres - reach) / window), 0) * window
    last = np.minimum(np.ceil((centres + reach) / window) * window, span.days)
    parts = []
    for start, end in zip(first, last, strict=True):
        part = history.keep((history.time >= start) & (history.time < end))
        local = span.part(span.raw(start).item(), span.raw(end).item())
        parts.append(replace(part, time=part.time - start, spans=[local]))
    near = Histories.join(parts)
    blocks = build_blocks(near, config.model, window, edges=True)
    offset = np.repeat(centres - first, blocks.lengths)[:, None]
    return near, blocks, (blocks.windows(window) + 0.5) * window - offset


def local_fits(
    history: Histories, config: Config, centres: np.ndarray, bandwidth: float
) -> tuple[Histories, Estimates]:
    """Centres with too few events in reach are not fitted."""
    near = _neighbourhoods(history, config, centres, bandwidth)[0]
    estimates = Estimates.unfitted(config.model, near.counts)
    if (busy := np.flatnonzero(near.counts >= 2)).size:
        enough, blocks, distance = _neighbourhoods(history, config, centres[busy], bandwidth)
        # At this height Σ w² = Σ w, so the inverse Hessian is on the scale of the true variance.
        weight = np.sqrt(2) * np.exp(-0.5 * (distance / bandwidth) ** 2)
        estimates = estimates.replaced(
            busy,
            estimate(enough, config, config.weak_prior, blocks=blocks.with_fields(weight=weight)),
        )
    return near, estimates


def _bandwidth_scores(history: Histories, config: Config) -> dict[float, float]:
    """For each bandwidth, the log likelihood of sub-windows left out one at a time."""
    # Without priors, one event of a kind that the neighbours lack would score minus infinity.
    config = replace(config, model=replace(config.model, priors=True), tolerance=1e-4)
    window = config.window
    days = float(history.days[0])
    windows = int(window_count(days, window))
    centres = (np.unique(np.linspace(0, windows - 1, _HELD_OUT).round()) + 0.5) * window
    narrowest = min(max(window, 10 * days / len(history.time)), days)
    scores = {}
    for bandwidth in np.unique(np.geomspace(narrowest, days, _CANDIDATES)):
        near, blocks, distance = _neighbourhoods(history, config, centres, bandwidth)
        held_out = np.abs(distance) < window / 4
        weight = np.where(held_out, 0.0, np.exp(-0.5 * (distance / bandwidth) ** 2))
        objective = Objective(config.model, blocks.with_fields(weight=weight), config.weak_prior)
        free = search(objective, near, config).free
        scores[float(bandwidth)] = float(
            posterior_at(config.model, free, blocks).increments[held_out].sum()
        )
    return scores
