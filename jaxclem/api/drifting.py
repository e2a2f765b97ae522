"""`fit_drift`."""

from dataclasses import replace
from typing import Literal

import numpy as np

from jaxclem.api.preparing import prepare_log
from jaxclem.api.run import Run
from jaxclem.arguments import Duration, Labels, Moment, Times, Zone
from jaxclem.data.clock import show_time
from jaxclem.data.histories import Subjects
from jaxclem.data.log import Log
from jaxclem.data.reading.arrays import Conventions, log_of_arrays
from jaxclem.data.reading.kinds import KindMap
from jaxclem.data.reading.read import Reading
from jaxclem.data.selection import Scope
from jaxclem.errors import InputError, check_number
from jaxclem.estimation.config import Options
from jaxclem.files import Location
from jaxclem.fitting import drift
from jaxclem.fitting.cautions import warn_of_input
from jaxclem.fitting.checkpoints import Checkpoints, data_digest
from jaxclem.fitting.result import Record
from jaxclem.model.spec import Model
from jaxclem.results.cohort import Cohort

_MOST_POINTS = 200


def fit_drift(
    times: Times,
    kinds: Labels | None = None,
    *,
    bandwidth: float | Literal["auto"] = "auto",
    every: float | None = None,
    model: Model | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    window: float = 1.0,
    tz: Zone | None = None,
    resolution: float | None = None,
    penalty: float | None = None,
    merge_within: Duration | None = None,
) -> Cohort:
    """Let one user's parameters drift: a fit at each of many days, weighting nearby ones more.

    Args:
        bandwidth: the Gaussian kernel's standard deviation in days. "auto" takes the one that
            best predicts sub-windows left out one at a time.
        every: days between fits; by default half the bandwidth, and at least one sub-window.
        window: the sub-window, in days, that shares one weight.

    The other arguments are those of `fit`.
    """
    scope = Scope(tz, start, end, None, resolution, merge_within)
    options = Options(
        Model() if model is None else model, window, 1.0 if penalty is None else penalty
    )
    return drifting(log_of_arrays(times, kinds), scope, options, bandwidth, every)


def drifting(
    log: Log,
    scope: Scope,
    options: Options,
    bandwidth: float | Literal["auto"],
    every: float | None,
    strict: bool = True,
    out: Location | None = None,
) -> Cohort:
    options = replace(options, window=options.window or 1.0)
    steady = options.model.steady  # no rule follows a drifting user
    options = replace(options, model=replace(options.model, steady=False))
    prepared = prepare_log(
        Reading(log, {}, [], len(log.time)), scope, options, Run(2, False), strict
    )
    warn_of_input(prepared)
    selection = prepared.selection
    options = replace(prepared.options, model=replace(prepared.options.model, steady=steady))
    assert selection is not None
    history, span, window = selection.histories, selection.histories.spans[0], options.window
    if len(history.time) < 2:
        raise InputError(f"There are {len(history.time)} event(s). A fit needs at least two.")
    events = {log.names[0]: len(log.time)}
    Checkpoints(
        out, data_digest(selection.subjects), {**options.settings(), "drift": bandwidth}, events
    )
    if bandwidth == "auto":
        scores = drift.bandwidth_scores(history, options)
        bandwidth = max(scores, key=scores.__getitem__)
    check_number("bandwidth", bandwidth)
    if every is None:
        every = window * np.ceil(max(bandwidth / 2, span.days / _MOST_POINTS) / window)
    check_number("every", every)
    edges = np.append(np.arange(0, span.days - 1e-9, every), span.days)
    near, found = drift.local_fits(history, options, (edges[1:] + edges[:-1]) / 2, bandwidth)
    raw = span.raw(edges).tolist()
    spans = list(map(span.part, raw, raw[1:]))
    periods = [show_time(own.start, span.clock) for own in spans]
    subjects = Subjects.of(replace(near, spans=spans), log.names * len(spans), periods)
    conventions = Conventions(KindMap(log.labels, log.kinds))
    return Cohort(
        Record(options, subjects.without_events(), found, conventions, bandwidth=float(bandwidth))
    )
