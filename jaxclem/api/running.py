"""From events and options to a record: the path that every kind of fit takes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxclem.batching import cluster
from jaxclem.batching.checkpoints import Checkpoints, data_digest, digest
from jaxclem.batching.cohorts import Fitted, Order, compiling_ahead, fit_batches
from jaxclem.batching.partitions import Partitioned, survey_folder
from jaxclem.batching.preparation import model_for, settled
from jaxclem.batching.rounds import Pool, call_roll, fit_population
from jaxclem.batching.runner import Batch, Runner, batches_of
from jaxclem.errors import InputError, check_count, warn
from jaxclem.estimation.options import Options, chosen_window
from jaxclem.events.log import Log
from jaxclem.events.selection import Scope, Selection, duration_in_days, select
from jaxclem.events.subjects import Subjects
from jaxclem.files import Location
from jaxclem.model.spec import Model
from jaxclem.model.values import partly_free
from jaxclem.population import covariates as regression
from jaxclem.reading.arrays import Conventions
from jaxclem.reading.kinds import KindMap
from jaxclem.reading.options import ReadOptions
from jaxclem.reading.read import Reading
from jaxclem.results.cohort import Cohort
from jaxclem.results.fit import Fit
from jaxclem.results.population import Population
from jaxclem.results.record import Origin, Record
from jaxclem.uncertainty.estimates import Caution
from jaxclem.wording import counted

USUAL_MIN_EVENTS = 30


@dataclass(frozen=True)
class Run:
    """How a cohort is fitted, besides the options of each fit."""

    min_events: int | None = None
    pool: bool | None = None
    covariates: pd.DataFrame | None = None
    population: Population | None = None
    initial: Any = None
    out: Location | None = None
    client: Any = None
    progress: bool | None = False
    episodes: bool = False  # the workers write them

    def __post_init__(self) -> None:
        if self.min_events is not None:
            check_count("min_events", self.min_events, least=0)
        if not isinstance(self.population, Population | None):
            raise InputError(
                "population must be a pooled cohort's .population, or one that was loaded."
            )
        if self.pool is False and self.covariates is not None and self.population is None:
            raise InputError("Covariates shift a population's centre. Pass pool=True with them.")
        if self.pool and self.population is not None:
            raise InputError("pool=True estimates a population, and population= gives one. Choose.")
        if self.episodes and self.out is None:
            raise InputError("episodes=True writes files. Give out= too.")

    def pools(self, model: Model) -> bool:
        usual = model.pooled or self.covariates is not None
        return self.population is None and (usual if self.pool is None else bool(self.pool))

    def least(self, model: Model) -> int:
        if self.pools(model) or self.population is not None:
            return max(self.min_events or 1, 1)
        return max(USUAL_MIN_EVENTS if self.min_events is None else int(self.min_events), 2)

    def options(self, options: Options, model_given: bool = True) -> Options:
        """With the model that pooling, or the given population, needs."""
        if self.population is None:
            return (
                replace(options, model=replace(options.model, pooled=True))
                if self.pools(options.model)
                else options
            )
        own = self.population._options
        if model_given and options.model.decided_as(own.model) != own.model:
            raise InputError(f"The population has the model {own.model}. Leave model out.")
        return replace(
            options, model=own.model, fixed={**(own.fixed or {}), **(options.fixed or {})}
        )

    def reading(self, reading: ReadOptions, model: Model) -> ReadOptions:
        """Kinds are named as the population, or the model, names them."""
        known = (
            self.population._conventions.kind_map if self.population else KindMap.of(model.kinds)
        )
        return (
            replace(reading, original=known)
            if known.codes and reading.original is None
            else reading
        )

    def scope(self, scope: Scope, model: Model) -> Scope:
        if self.population is None:
            return replace(scope, own_spans=model.for_any_log)
        _, merge_within, own_spans, resolution = self.population._conventions
        return replace(
            scope,
            merge_within=merge_within if scope.merge_within is None else scope.merge_within,
            own_spans=own_spans,
            usual_resolution=resolution,
            shows_days=model.parts.waits.cycles if own_spans else None,
        )


def warn_of_clock(log: Log, tz: Any, model: Model) -> None:
    cycles = model.daily or model.with_knots([7])[0].for_span(True).parts.waits.cycles
    if tz is None and not log.zone_known and not log.zones and cycles:
        warn(
            "No time zone is known, so the daily cycle is fitted in UTC. Pass tz (--tz) for local time."
        )
    if log.clock is None and len(log.time) > 1 and not (log.time % 1).any():
        warn(
            "Every time is a whole number, and numbers are days, so these are dates with no time "
            "of day. If they count something else, convert them to days or give their unit."
        )


def _warn_of_spans(record: Record, scope: Scope) -> None:
    for caution, name, own, side in (
        (Caution.JOINS_LATE, "start", "first", "before the first"),
        (Caution.LEAVES_EARLY, "end", "last", "after the last"),
    ):
        count = int(np.count_nonzero(record.estimates.cautions & caution))
        if count and scope.period is None and getattr(scope, name) is None:
            warn(
                f"For {counted(count, 'fit')}, most of the span lies {side} event, which distorts "
                f'the episodes. If those users were not watched then, pass {name}="{own}" (--{name} {own}).'
            )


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
                f"The population did not settle in {pool.rounds} rounds, so its estimates are rough."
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
    _warn_of_spans(record, scope)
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
    _warn_of_spans(record, scope)
    return record, [*found.notes, *fitted.notes]


def check_cluster(run: Run) -> None:
    if run.client is not None:
        cluster.check_workers(run.client)
