"""`fit`, `fit_many`, `fit_drift` and `load`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxclem.batching.checkpoints import Checkpoints, data_digest
from jaxclem.batching.local import fit_record
from jaxclem.batching.partitions import fit_partitions, parquet_files
from jaxclem.batching.preparation import blank_record, settled
from jaxclem.errors import InputError, check_count, check_number, warn
from jaxclem.estimation import drift
from jaxclem.estimation.options import Options
from jaxclem.events.clock import Span, show_time
from jaxclem.events.log import Log
from jaxclem.events.selection import Scope, Selection, select
from jaxclem.model.spec import Model
from jaxclem.reading.arrays import log_of_arrays
from jaxclem.reading.options import ReadOptions
from jaxclem.reading.read import read
from jaxclem.results.cohort import Cohort
from jaxclem.results.fit import Fit
from jaxclem.results.record import Record, count_ties
from jaxclem.results.storage import load_record

SAVED_NAME = "fits.npz"
_MOST_DRIFT_POINTS = 200


def warn_if_utc(log: Log, tz: Any, model: Model) -> None:
    if (
        tz is None
        and not log.zone_known
        and not log.zones
        and (model.hazard != "constant" or model.daily)
    ):
        warn(
            "No time zone is known, so the daily cycle is fitted in UTC. Pass tz (--tz) for local "
            "time."
        )


def _options(model: Model | None, window: Any, penalty: float | None, *search: Any) -> Options:
    return Options(
        Model() if model is None else model, window, 1.0 if penalty is None else penalty, *search
    )


def _one_history(
    log: Log, scope: Scope, options: Options, strict: bool = True
) -> tuple[Selection, Record]:
    selection = select(log, scope, strict)
    if (count := len(selection.histories.time)) < 2:
        raise InputError(
            f"There are {count} event(s). A fit needs at least two, and some dozens to mean much."
        )
    warn_if_utc(log, scope.tz, options.model)
    options = settled(options, selection.histories, not log.labels, 2)
    return selection, blank_record(selection, options, scope, log.labels, 2)


def fit(
    times: Any,
    kinds: Any = None,
    *,
    model: Model | None = None,
    start: Any = None,
    end: Any = None,
    window: Any = None,
    tz: Any = None,
    resolution: float | None = None,
    penalty: float | None = None,
    pinned: Any = None,
    merge_within: Any = None,
    method: str = "clem",
    starts: int | None = None,
    max_iterations: int = 500,
    tolerance: float = 1e-8,
) -> Fit:
    """Fit one user's events.

    Args:
        times: numbers of days (midnight at the integers) or datetimes, in any order. A frame
            of one user's events will also do.
        kinds: 1 for an original and 0 for a repost, or labels. None gives the one-kind model.
        model: the paper's by default.
        start, end: the span watched; by default the midnights around the events. `end` is
            exclusive. "first" and "last" mean the events' own.
        window: the length of the paper's sub-windows in days, "auto", or None for none.
        tz: the zone whose clock gives the time of day; by default the times' own.
        resolution: the clock's tick in days; by default inferred.
        penalty: the weight of the weak priors; 1 by default, and 0 for none.
        pinned: events known to be parents, as booleans or positions.
        merge_within: fold each event this close (days, or "60s") to the one before into it.
        method: "clem", or "lbfgs" for direct maximisation.
        starts: run this many starts, each to its end. By default poor ones are given up early.
        max_iterations: passes over the data, for each start.
        tolerance: stop when the objective is predicted to rise by less than this.
    """
    options = _options(model, window, penalty, method, starts, max_iterations, tolerance)
    scope = Scope(tz, start, end, None, resolution, merge_within)
    selection, blank = _one_history(log_of_arrays(times, kinds, pinned), scope, options)
    return Fit(
        fit_record(blank, 2), {"event_of_row": selection.event_of_row, "leads": selection.leads}
    )


def fit_many(
    events: Any,
    *,
    period: Any = None,
    min_events: int = 30,
    model: Model | None = None,
    start: Any = None,
    end: Any = None,
    window: Any = None,
    tz: Any = None,
    resolution: float | None = None,
    penalty: float | None = None,
    merge_within: Any = None,
    method: str = "clem",
    starts: int | None = None,
    max_iterations: int = 500,
    tolerance: float = 1e-8,
    out: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> Cohort:
    """Fit every user, and every period if asked, each with its own parameters.

    Args:
        events: a frame with `user`, `time` and `kind`, or anything that `read_events` reads.
            A boolean column `pinned` marks known parents.
        period: "day", "week", "month", "quarter", "year", or a number of days.
        min_events: fewer are listed, but not fitted.
        tz, start, end: one for all, or a dict by user. Events outside the span are left out.
        out: a folder that keeps finished batches, so that a rerun resumes.
        client: a Dask client. With a folder of Parquet files, workers read their own users.
        progress: show a bar; by default, on a terminal.

    The other arguments are those of `fit`.
    """
    options = _options(model, window, penalty, method, starts, max_iterations, tolerance)
    scope = Scope(tz, start, end, period, resolution, merge_within)
    return fit_source(events, ReadOptions(), scope, options, min_events, out, client, progress)


def fit_source(
    events: Any,
    reading: ReadOptions,
    scope: Scope,
    options: Options,
    min_events: int,
    out: Any,
    client: Any,
    progress: bool | None,
) -> Cohort:
    check_count("min_events", min_events, least=0)
    if client is not None and parquet_files(events):
        record, sample = fit_partitions(
            events, reading, scope, options, min_events, out, client, progress
        )
        warn_if_utc(sample, scope.tz, options.model)
        return Cohort(record)
    log = read(events, reading, keep_strays=True).log
    selection = select(log, scope)
    warn_if_utc(log, scope.tz, options.model)
    options = settled(options, selection.histories, log.one_kind, min_events)
    blank = blank_record(selection, options, scope, log.labels, min_events)
    del log, selection
    data = "" if out is None else data_digest(blank.histories, blank.users, blank.periods)
    checkpoints = Checkpoints(out, data, {**options.settings(), "min_events": int(min_events)})
    return Cohort(fit_record(blank, min_events, checkpoints, client, progress))


def fit_drift(
    times: Any,
    kinds: Any = None,
    *,
    bandwidth: Any = "auto",
    every: float | None = None,
    model: Model | None = None,
    start: Any = None,
    end: Any = None,
    window: float = 1.0,
    tz: Any = None,
    resolution: float | None = None,
    penalty: float | None = None,
    merge_within: Any = None,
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
    return drifting(
        log_of_arrays(times, kinds), scope, _options(model, window, penalty), bandwidth, every
    )


def drifting(
    log: Log,
    scope: Scope,
    options: Options,
    bandwidth: Any,
    every: float | None,
    strict: bool = True,
) -> Cohort:
    blank = _one_history(log, scope, replace(options, window=options.window or 1.0), strict)[1]
    window = blank.options.window
    history, span = blank.histories, blank.histories.spans[0]
    if bandwidth == "auto":
        scores = drift.bandwidth_scores(history, blank.options)
        bandwidth = max(scores, key=scores.__getitem__)
    check_number("bandwidth", bandwidth)
    if every is None:
        every = window * np.ceil(max(bandwidth / 2, span.days / _MOST_DRIFT_POINTS) / window)
    check_number("every", every)
    edges = np.append(np.arange(0, span.days - 1e-9, every), span.days)
    near, found = drift.local_fits(history, blank.options, (edges[1:] + edges[:-1]) / 2, bandwidth)
    raw = span.raw(edges).tolist()
    spans = [Span(a, b, span.clock) for a, b in zip(raw, raw[1:], strict=False)]
    record = Record(
        blank.options, replace(near, spans=spans), found, blank.users * len(spans),
        [show_time(own.start, span.clock) for own in spans], near.counts, count_ties(near), True,
        {**blank.input, "bandwidth": float(bandwidth)},
    )  # fmt: skip
    return Cohort(record.without_events())


def load(path: Any) -> Fit | Cohort:
    """Open a saved `Fit` or `Cohort`, or the folder that `jaxclem fit --out` wrote."""
    kind, record, extra = load_record(Path(path) / SAVED_NAME if Path(path).is_dir() else path)
    return Fit(record, extra) if kind == "fit" else Cohort(record, extra)
