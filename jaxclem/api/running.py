"""From events and options to a record: the path that every kind of fit takes."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxclem.api.cautions import warn_of_clock, warn_of_spans
from jaxclem.api.run import Run
from jaxclem.batching.checkpoints import Checkpoints, data_digest, digest
from jaxclem.batching.cohorts import Fitted, Order, compiling_ahead, fit_batches
from jaxclem.batching.partitions import Partitioned, survey_folder
from jaxclem.batching.preparation import model_for, settled
from jaxclem.batching.rounds import Pool, call_roll, fit_population
from jaxclem.batching.runner import Batch, Runner, batches_of
from jaxclem.errors import InputError, warn
from jaxclem.estimation.options import Options, chosen_window
from jaxclem.events.log import Log
from jaxclem.events.selection import Scope, Selection, duration_in_days, select
from jaxclem.events.subjects import Subjects
from jaxclem.model.spec import Model
from jaxclem.model.values import partly_free
from jaxclem.population import covariates as regression
from jaxclem.reading.arrays import Conventions
from jaxclem.reading.kinds import KindMap
from jaxclem.reading.options import ReadOptions
from jaxclem.reading.read import Reading
from jaxclem.results.cohort import Cohort
from jaxclem.results.fit import Fit
from jaxclem.results.record import Origin, Record


def _starts(initial: Any, model: Model, users: list[str]) -> np.ndarray | None:
    """(history, position); NaN where nothing is known."""
    if initial is None:
        return None
    if isinstance(initial, Fit | Cohort):
        record, layout = initial._record, initial.model.layout
        values = pd.DataFrame(layout.natural(record.estimates.free), columns=layout.names)
        values = values.groupby(record.subjects.users).last().reindex(columns=model.layout.names)
        values = (
            values.reindex(users) if isinstance(initial, Cohort) else values.iloc[[0] * len(users)]
        )
        free = model.layout.free(values.to_numpy())
    elif isinstance(initial, Mapping):
        free = np.tile(partly_free("initial", initial, model), (len(users), 1))
    else:
        raise InputError("initial must be a dict of parameters, a Fit or a Cohort.")
    return model.layout.off_boundary(free)


def _fit(
    batches: list[Batch], options: Options, run: Run, checkpoints: Checkpoints, least: int
) -> tuple[Fitted, Options, Pool | None]:
    pools, pool, shared = (
        run.pools(options.model),
        None,
        run.population._pool if run.population else None,
    )
    runner, order = Runner(batches, run.client, run.progress, keep=pools), Order(options, least)
    orders = [order] * len(batches)
    if (pools or shared or run.initial is not None) and (roll := call_roll(runner, order)).users:
        starts = _starts(run.initial, options.model, roll.users)
        if pools:
            pool, orders = fit_population(runner, order, roll, starts, run.covariates, checkpoints)
        elif pool := shared:
            prior = pool.normal.prior(regression.design(pool.columns, run.covariates, roll.users))
            starts = (
                prior.centre if starts is None else np.where(np.isnan(starts), prior.centre, starts)
            )
            orders = roll.orders(order._replace(explore=True), prior, starts)
        else:
            orders = roll.orders(order, None, starts)
    if run.episodes and run.out:
        orders = [
            own._replace(episodes=Path(run.out).resolve() / "episodes" / f"{n:06d}.csv")
            for n, own in enumerate(orders)
        ]
    fitted = fit_batches(runner, orders, checkpoints)
    if pool:
        centres = np.tile(pool.normal.coefficients[0], (len(fitted.subjects), 1))
        centres[fitted.subjects.n_events >= least] = np.vstack(
            [own.options.prior.centre for own in orders]
        )
        options = replace(
            options, population_prior=orders[0].options.prior._replace(centre=centres)
        )
        if not pool.converged and pools:
            warn(
                f"The population did not settle in {pool.rounds} rounds, so its estimates are "
                "rough."
            )
    return fitted, options, pool


def fit_subjects(
    subjects: Subjects, options: Options, run: Run
) -> tuple[Fitted, Options, Pool | None]:
    least = run.least(options.model)
    checkpoints = _checkpoints(
        run, lambda: data_digest(subjects), options, least,
        lambda: pd.Series(subjects.n_events).groupby(subjects.users).sum().to_dict(),
    )  # fmt: skip
    with compiling_ahead(subjects.histories, options, run.client):
        return _fit(batches_of(subjects, least), options, run, checkpoints, least)


def _checkpoints(run: Run, data: Any, options: Options, least: int, events: Any) -> Checkpoints:
    if run.out is None:
        return Checkpoints()
    settings = {**options.settings(), "min_events": least, "laws": options.model.own_laws}
    given = {
        "covariates": None if run.covariates is None else digest([run.covariates.to_csv()]),
        "population": run.population and digest(run.population._pool.normal),
        "pool": run.pools(options.model) or None,
    }
    return Checkpoints(run.out, data(), settings | given, events())


def _conventions(
    kinds: KindMap, scope: Scope, subjects: Subjects
) -> tuple[Conventions, float | None]:
    merge, cutoff = (
        None if (value := getattr(scope, name)) is None else duration_in_days(name, value)
        for name in ("merge_within", "cutoff")
    )
    return Conventions(
        kinds, merge, scope.own_spans, float(np.median(subjects.histories.resolution))
    ), cutoff


def prepared(
    log: Log, scope: Scope, options: Options, run: Run, strict: bool
) -> tuple[Selection, Options]:
    selection = select(log, scope, strict)
    histories, model = selection.histories, options.model.for_span(selection.shows_days)
    warn_of_clock(log, scope.tz, model)
    if run.population is not None:
        if model.axis.count > 1 and not log.labels:
            raise InputError("The population has several kinds of event. Pass the kinds too.")
        model_for(model, False, log.kinds, not log.one_kind)
    else:
        # Alone, a user whose events are all originals is fitted with both kinds.
        one_kind = not log.labels if strict else log.one_kind
        model = model_for(model, one_kind, log.kinds, bool((histories.kind != 1).any()))
    model = model.for_scale(scope.cutoff is not None or log.episode is not None)
    return selection, settled(replace(options, model=model), histories, run.least(model))


def fit_reading(
    reading: Reading, scope: Scope, options: Options, run: Run, strict: bool = False
) -> Record:
    """With `strict`, events outside the span are an error."""
    log, scope = reading.log, run.scope(scope, options.model)
    selection, options = prepared(log, scope, options, run, strict)
    subjects, least = selection.subjects, run.least(options.model)
    fitted, options, pool = fit_subjects(subjects, options, run)
    event, leads = np.full(reading.rows, -1), np.zeros(reading.rows, bool)
    rows = slice(None) if log.row is None else log.row
    event[rows], leads[rows] = selection.event_of_row, selection.leads
    origin = Origin(
        event,
        leads,
        pd.RangeIndex(reading.rows) if reading.row_labels is None else reading.row_labels,
    )
    conventions, cutoff = _conventions(KindMap(log.labels, log.kinds), scope, subjects)
    record = Record(
        options, subjects, fitted.estimates, conventions, least, origin, pool, cutoff=cutoff
    )
    warn_of_spans(record, scope)
    return record


def fit_folder(
    folder: Any, reading: ReadOptions, scope: Scope, options: Options, run: Run
) -> tuple[Record, list[str]]:
    """Parquet files that the cluster's workers read, and the notes of that reading."""
    if len(options.model.with_knots([4, 7])) > 1:
        raise InputError(
            'knots="auto" needs the events in one process. Choose the knots on a sample.'
        )
    if reading.episode is not None and scope.cutoff is None:
        raise InputError(
            "Workers cannot learn a scale from each other's known episodes. Give cutoff too."
        )
    found: Partitioned = survey_folder(folder, reading, run.scope(scope, options.model), run.client)
    model = options.model.for_span(bool(found.scope.shows_days)).with_knots([7])[0]
    model = model_for(
        model,
        found.kinds.one_kind and not run.population,
        found.kinds.shown,
        not found.kinds.one_kind,
    )
    model = model.for_scale(scope.cutoff is not None)
    options, least = (
        replace(options, model=model, window=chosen_window(options.window, found.days)),
        run.least(model),
    )
    warn_of_clock(found.sample, scope.tz, model)
    checkpoints = _checkpoints(run, lambda: found.digest, options, least, lambda: found.events)
    fitted, options, pool = _fit(found.batches, options, run, checkpoints, least)
    conventions, cutoff = _conventions(found.kinds, found.scope, fitted.subjects)
    record = Record(options, *fitted[:2], conventions, least, None, pool, cutoff=cutoff)
    warn_of_spans(record, scope)
    return record, [*found.notes, *fitted.notes]
