"""From prepared events to a record: the path that every kind of fit takes."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxclem.api.preparing import Prepared, zone_of
from jaxclem.api.run import Run
from jaxclem.data.histories import Subjects
from jaxclem.data.reading.arrays import Conventions
from jaxclem.data.reading.read import Reading
from jaxclem.engine.batches import Runner, batches_of
from jaxclem.errors import InputError, noted_warnings
from jaxclem.estimation import covariates as regression
from jaxclem.estimation.config import Options
from jaxclem.estimation.population import Pool
from jaxclem.fitting import dividing
from jaxclem.fitting.batch import Fitted, Order, compiling_ahead, fit_batches
from jaxclem.fitting.cautions import warn_of_cutoff, warn_of_input, warn_of_results
from jaxclem.fitting.checkpoints import Checkpoints, digest
from jaxclem.fitting.dividing import choose_rule
from jaxclem.fitting.pooling import call_roll, fit_population
from jaxclem.fitting.result import Origin, Record
from jaxclem.model.spec import Model
from jaxclem.model.values import partly_free
from jaxclem.results.cohort import Cohort
from jaxclem.results.fit import Fit
from jaxclem.sessions.rule import Rule


class Sampled(NamedTuple):
    """What a sample of the cohort has decided."""

    rule: Rule
    sample: Subjects | None  # None if the rule came with a population
    census: dividing.Census
    runner: Runner  # that the census was taken with


def sample_rule(prepared: Prepared, run: Run, runner: Runner) -> Sampled | None:
    """None for a model that takes a cut-off as log odds, or if no history has enough events."""
    scope, model = prepared.scope, prepared.options.model
    if scope.leans:
        return None
    if prepared.selection is not None:
        runner = Runner(prepared.whole, None, False)
    census = dividing.take_census(runner, least := run.least(model))
    if not len(census.users):
        return None
    if run.population and run.population._rule and scope.cutoff is None:
        return Sampled(run.population._rule, None, census, runner)
    taught = sample = dividing.draw_sample(runner, census, least)
    if census.known.any() and len(sample) < len(census.users):
        taught = dividing.draw_sample(runner, census, least, known=True)
    warn_of_cutoff(sample.histories, scope.cutoff_days)
    kinds = prepared.kinds.shown if model.axis.count > 1 else ()
    silences = prepared.watching.shows_days and not prepared.watching.separate
    rule = choose_rule(
        sample.histories, taught.histories, model, kinds, scope.cutoff_days, silences
    )
    return Sampled(rule, sample, census, runner)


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


def _memoryless_orders(
    runner: Runner, order: Order, run: Run, sampled: Sampled
) -> tuple[Pool, list[Order]]:
    """The population from a sample, in one compiled loop; then an order for each batch."""
    options, users = order.options, sampled.census.users.tolist()
    starts = _starts(run.initial, options.model, users)
    if run.population:
        pool = run.population._pool
        design = regression.design(pool.columns, run.covariates, users, new=True)
    else:
        columns = regression.choose_columns(run.covariates, users)
        design, sample = regression.design(columns, run.covariates, users), sampled.sample
        assert sample is not None
        if columns and len(sample) < len(users):
            most = dividing.COVARIATE_EVENTS
            sample = dividing.draw_sample(sampled.runner, sampled.census, order.least, most)
        own = design[pd.Series(range(len(users))).groupby(users).first()[sample.users]]
        pool, modes = dividing.learn_population(sample, options, sampled.rule, columns, own)
        # If the model decides, users start from the centre, as they will under this population.
        if starts is None and not sampled.rule.model_decides and len(set(users)) == len(users):
            starts = pd.DataFrame(modes, sample.users).reindex(users).to_numpy()
    census = sampled.census if sampled.runner is runner else None
    sizes = census.sizes if census else [batch.fitted for batch in runner.batches]
    prior = pool.normal.prior(design)
    return pool, [
        order._replace(
            options=replace(options, population_prior=prior.of(at)),
            starts=None if starts is None else starts[at],
            population=(pool.normal, design[at]),
        )
        for at in np.split(np.arange(len(users)), np.cumsum(sizes)[:-1])
    ]


def _general_orders(
    runner: Runner, order: Order, run: Run, checkpoints: Checkpoints
) -> tuple[Pool | None, list[Order]]:
    """With pooling, rounds of fitting every user and then the population come first."""
    pools, given = run.pools(order.options.model), run.population and run.population._pool
    if (
        not (pools or given or run.initial is not None)
        or not (roll := call_roll(runner, order)).users
    ):
        return None, [order] * len(runner.batches)
    starts = _starts(run.initial, order.options.model, roll.users)
    if pools:
        return fit_population(runner, order, roll, starts, run.covariates, checkpoints)
    if not given:
        return None, roll.orders(order, None, starts)
    prior = given.normal.prior(
        regression.design(given.columns, run.covariates, roll.users, new=True)
    )
    starts = prior.centre if starts is None else np.where(np.isnan(starts), prior.centre, starts)
    return given, roll.orders(order._replace(explore=True), prior, starts)


def takes_memoryless_path(options: Options, run: Run) -> bool:
    usual = options.window is None and options.method == "clem" and options.starts is None
    if run.population:  # the general engine's populations correlate all their parameters
        return usual and run.population._pool.memoryless
    return usual and options.model.has_fast_path and run.pools(options.model)


def _fit(
    runner: Runner, order: Order, run: Run, checkpoints: Checkpoints, sampled: Sampled | None = None
) -> tuple[Fitted, Options, Pool | None]:
    options, pool = order.options, None
    if sampled and takes_memoryless_path(options, run):
        pool, orders = _memoryless_orders(runner, order, run, sampled)
    else:
        pool, orders = _general_orders(runner, order, run, checkpoints)
    if run.episodes and run.out:
        folder = Path(run.out).resolve() / "episodes"
        orders = [own._replace(episodes=folder / f"{n:06d}.csv") for n, own in enumerate(orders)]
    fitted = fit_batches(runner, orders, checkpoints)
    if pool:
        centres = np.tile(pool.normal.coefficients[0], (len(fitted.subjects), 1))
        enough = fitted.subjects.n_events >= order.least
        centres[enough] = np.vstack([own.options.prior.centre for own in orders])
        prior = orders[0].options.prior._replace(centre=centres)
        options = replace(options, population_prior=prior)
    return fitted, options, pool


def fit_subjects(subjects: Subjects, options: Options, run: Run) -> Fitted:
    """Histories as they stand, with no rule and nothing kept on disk."""
    least = run.least(options.model)
    runner = Runner(batches_of(subjects, least), run.client, run.progress)
    with compiling_ahead(subjects.histories, options):
        return _fit(runner, Order(options, least), run, Checkpoints())[0]


def _checkpoints(prepared: Prepared, run: Run) -> Checkpoints:
    if run.out is None:
        return Checkpoints()
    model, population = prepared.options.model, run.population
    data, events = prepared.identity()
    settings = prepared.options.settings() | {
        "min_events": run.least(model),
        "laws": model.own_laws,
        "covariates": None if run.covariates is None else digest([run.covariates.to_csv()]),
        "population": population and digest([*population._pool.normal, population._rule]),
        "pool": run.pools(model) or None,
        "cutoff": prepared.scope.cutoff_days,
    }
    return Checkpoints(run.out, data, settings, events)


def _origin(reading: Reading, prepared: Prepared) -> Origin:
    assert prepared.selection is not None
    event, leads = prepared.selection.of_input(reading.log, reading.rows)
    labels = pd.RangeIndex(reading.rows) if reading.row_labels is None else reading.row_labels
    return Origin(event, leads, labels)


def fit_prepared(
    prepared: Prepared, run: Run, reading: Reading | None = None
) -> tuple[Record, list[str]]:
    """The record, and the notes of any reading that workers did."""
    options, scope, selection = prepared.options, prepared.scope, prepared.selection
    warn_of_input(prepared)
    checkpoints, least = _checkpoints(prepared, run), run.least(options.model)
    runner = Runner(prepared.batches, run.client, run.progress, keep=options.model.pooled)
    sampled = sample_rule(prepared, run, runner)
    rule = sampled.rule if sampled else None
    order = Order(options, least, rule=rule, keep_events=bool(rule and selection))
    ahead = selection and run.client is None and not takes_memoryless_path(options, run)
    with compiling_ahead(selection.histories if selection and ahead else None, options):
        fitted, options, pool = _fit(runner, order, run, checkpoints, sampled)
    subjects = selection.subjects if selection and not rule else fitted.subjects
    conventions = Conventions(
        prepared.kinds,
        scope.merge_days,
        scope.follow_data,
        float(np.median(subjects.histories.resolution)),
        selection.cutoff if selection else scope.cutoff_days,
        zone_of(subjects.histories.spans),
    )
    record = Record(
        options,
        subjects,
        fitted.estimates,
        conventions,
        least,
        _origin(reading, prepared) if reading else None,
        pool,
        cutoff=scope.cutoff_days,
        rule=rule,
        separate=scope.follow_data and prepared.watching.separate,
    )
    warn_of_results(record, scope, run)
    return replace(record, warnings=noted_warnings()), [*prepared.notes, *fitted.notes]
