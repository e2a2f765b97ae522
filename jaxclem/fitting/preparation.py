"""From a user's arguments and events to a dataset, and a configuration with nothing left open."""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxclem.data.histories import Subjects
from jaxclem.data.reading.kinds import KindMap
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.read import Reading
from jaxclem.data.reading.users import read_outages
from jaxclem.data.selection import Scope, select
from jaxclem.errors import InputError, check_count
from jaxclem.estimation.config import Config
from jaxclem.estimation.covariates import of_users
from jaxclem.fitting.checkpoints import identity_of
from jaxclem.fitting.cohort import fit_dataset
from jaxclem.fitting.dataset import Dataset, Earlier, Prepared
from jaxclem.fitting.dividing import divided
from jaxclem.fitting.partitions import survey_folder
from jaxclem.fitting.result import Result
from jaxclem.model import choices
from jaxclem.model.blocks import chosen_window
from jaxclem.model.spec import Model, check_model
from jaxclem.sessions.division import Rule, Wishes, find_rule, kept_rule, reading_for
from jaxclem.sessions.sample import Sample
from jaxclem.sessions.timeline import Timeline

_USUAL_MIN_EVENTS = 30
_KNOT_SAMPLE = 256  # histories that choose the knots for a cohort


def config_of(options: Mapping[str, Any]) -> Config:
    """Return the public arguments, each in the part of a `Config` that has a field of its name."""
    options = {**options, "unobserved": read_outages(options.get("unobserved"))}

    def part(cls: Any) -> Any:
        given = {field.name: options.get(field.name) for field in fields(cls)}
        return cls(**{name: value for name, value in given.items() if value is not None})

    return replace(
        part(Config), reading=part(ReadOptions), scope=part(Scope), wishes=Wishes.of(options)
    )


def configure(
    config: Config,
    model: Model | None,
    min_events: int | None = None,
    pool: bool | None = None,
    earlier: Earlier | None = None,
) -> Config:
    """Complete `config` with the arguments whose defaults depend on one another.

    An earlier population brings its model. It, or an earlier rule, says how events are to be read.
    """
    earlier = earlier or Earlier()
    if model is not None:
        check_model(model)
    if min_events is not None:
        check_count("min_events", min_events, least=0)
    if config.write_episodes and config.out is None:
        raise InputError("episodes=True writes files. Give out= too.")
    wishes = config.wishes.under(earlier.rule)
    config = replace(
        config, wishes=wishes, scope=replace(config.scope, midnight=wishes.conditions.midnight)
    )
    if earlier.fit is None:
        config = _for_new_cohort(config, model or Model(), pool, earlier)
    else:
        config = _for_newcomers(config, model, pool, earlier.fit)

    if config.pool or earlier.fit:
        min_events = max(min_events or 1, 1)
    else:
        min_events = max(_USUAL_MIN_EVENTS if min_events is None else int(min_events), 2)
    return replace(config, min_events=min_events, reading=_reading(config, earlier))


def _for_new_cohort(config: Config, model: Model, pool: bool | None, earlier: Earlier) -> Config:
    if pool is False and of_users(config.covariates) is not None:
        raise InputError("Covariates shift a population's centre. Pass pool=True with them.")
    pool = choices.pools(model, pool, of_users(config.covariates) is not None)
    if saved := earlier.saved:
        reading = saved.inherited_by(config.reading)
        scope = replace(config.scope, tz=config.scope.tz or reading.tz, usual_zone=saved.usual_zone)
        config = replace(config, reading=reading, scope=scope)
    by_rule = model.uses_rule or earlier.rule or config.wishes.need_rule
    scope = replace(config.scope, follow_data=model.spans_follow_data, cutoff_as_odds=not by_rule)
    return replace(
        config, model=replace(model, pooled=True) if pool else model, pool=pool, scope=scope
    )


def _for_newcomers(
    config: Config, model: Model | None, pool: bool | None, earlier: Result
) -> Config:
    if pool:
        raise InputError("pool=True estimates a population, and population= gives one. Choose.")
    if model is not None and choices.resolved_like(model, earlier.model) != earlier.model:
        raise InputError(f"The population has the model {earlier.model}. Leave model out.")
    scope = config.scope
    known = earlier.conventions
    cutoff_as_odds = earlier.rule is None and not config.wishes.need_rule
    scope = replace(
        scope,
        usual_zone=known.zone,
        merge_within=known.merge_within if scope.merge_within is None else scope.merge_within,
        cutoff=known.cutoff if scope.cutoff is None and cutoff_as_odds else scope.cutoff,
        follow_data=known.follow_data,
        cutoff_as_odds=cutoff_as_odds,
        usual_resolution=known.resolution,
        shows_days=earlier.model.parts.waits.cycles if known.follow_data else None,
    )
    return replace(
        config,
        model=earlier.model,
        fixed={**(earlier.config.fixed or {}), **(config.fixed or {})},
        scope=scope,
    )


def _reading(config: Config, earlier: Earlier) -> ReadOptions:
    """Kinds are named as the population, or the model, names them; and so is the evidence."""
    reading = config.reading
    if config.scope.cutoff_as_odds:  # there is no rule to teach
        reading_for(None, replace(reading, episode=None), config.wishes)
    reading = reading_for(earlier.rule, reading, config.wishes)
    kinds = (
        earlier.fit.conventions.kind_map if earlier.fit else KindMap.of(config.model.axis.labels)
    )
    return replace(reading, original=kinds) if kinds.codes and reading.original is None else reading


def prepare(
    source: Reading | Path, config: Config, earlier: Earlier | None = None, one_user: bool = False
) -> Prepared:
    """`source` is what was read, or a folder of Parquet files that workers are to read.

    For `one_user`, events outside the span are an error.
    """
    earlier = earlier or Earlier()
    if isinstance(source, Reading):
        prepared = _select(source, config, earlier, one_user)
        taught = source.log.episode is not None
    else:
        _check_folder(config)
        prepared = survey_folder(source, config, earlier.rule)
        taught = False

    config = prepared.config
    scale: choices.ScaleSource = "rule"
    if config.scope.cutoff_as_odds:
        scale = "user" if taught or config.scope.cutoff is not None else "fit"
    one_kind = prepared.one_kind and earlier.fit is None
    labels = prepared.kinds.shown
    choices.check_kinds(config.model, labels, _has_several_kinds(prepared))
    model = choices.resolved(config.model, one_kind, labels, prepared.observation.shows_days, scale)

    window = chosen_window(config.window, float(np.median(prepared.span_days)))
    chosen_window(window, prepared.span_days.max())  # which checks that it suits the longest
    config = replace(config, model=model, window=window)
    return prepared._replace(
        config=with_knots(config, prepared.dataset.subjects, prepared.rule),
        population=earlier.fit.population if earlier.fit else None,
    )


def _select(reading: Reading, config: Config, earlier: Earlier, one_user: bool) -> Prepared:
    log = reading.log
    config = replace(config, scope=config.scope.for_log(log))
    selection = select(log, config.scope, one_user, place=reading.place)
    if earlier.fit and config.model.axis.count > 1 and not log.labels:
        raise InputError("The population has several kinds of event. Pass the kinds too.")
    kinds = KindMap(log.labels, log.kinds)
    rule = None
    if not config.scope.cutoff_as_odds and len(selection.rows):
        timeline = Timeline.of_selection(selection)
        rule = kept_rule(config.wishes, earlier.rule, kinds)
        rule = rule or find_rule(Sample.of(timeline), config.wishes, kinds)
        selection = divided(selection, timeline, rule)
    return Prepared(
        config=config,
        dataset=Dataset.in_memory(selection.subjects, config),
        log=log,
        kinds=kinds,
        rule=rule,
        # Alone, a user whose events are all originals is fitted with both kinds.
        one_kind=not log.labels if one_user else log.one_kind,
        observation=selection.observation,
        span_days=selection.histories.days,
        identity=partial(identity_of, selection.subjects),
        selection=selection,
        reading=reading,
    )


def _has_several_kinds(prepared: Prepared) -> bool:
    if prepared.selection is None:
        return not prepared.one_kind
    return bool((prepared.selection.histories.kind != 1).any())


def _check_folder(config: Config) -> None:
    if len(choices.knot_candidates(config.model)) > 1:
        raise InputError(
            'knots="auto" needs the events in one process. Choose the knots on a sample.'
        )
    scope = config.scope
    if config.reading.episode is not None and scope.cutoff is None and scope.cutoff_as_odds:
        raise InputError(
            "For this model, workers cannot learn a scale from each other's known episodes. Give "
            "cutoff too, or use the robust model."
        )


def with_knots(config: Config, subjects: Subjects | None, rule: Rule | None = None) -> Config:
    """Knots that are left open are chosen by BIC. A cohort shares them, and so its columns."""
    candidates = choices.knot_candidates(config.model)
    counts = np.empty(0) if subjects is None else subjects.n_events
    eligible = np.flatnonzero(counts >= max(config.min_events, 2))
    if subjects is None or len(candidates) == 1 or not eligible.size:
        return replace(config, model=choices.with_usual_knots(config.model))

    sample = subjects.take(eligible[:: -(-len(eligible) // _KNOT_SAMPLE)])
    alone = replace(
        config.portable(), pool=False, min_events=2, progress=False, write_episodes=False
    )
    dataset = Dataset.in_memory(sample, alone)
    bic = []
    for model in candidates:
        estimates = fit_dataset(dataset, replace(alone, model=model), rule).estimates
        bic.append(
            np.nansum(-2 * estimates.log_likelihood + np.log(sample.n_events) * estimates.degrees)
        )
        if len(bic) > np.argmin(bic) + 3:
            break
    return replace(config, model=candidates[np.argmin(bic)])
