"""How a cohort is to be fitted, and what a given population decides of that."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from jaxclem.data.log import Log
from jaxclem.data.reading.kinds import KindMap
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.selection import Scope
from jaxclem.engine import cluster
from jaxclem.errors import InputError, check_count
from jaxclem.estimation.config import Options
from jaxclem.files import Location
from jaxclem.model.spec import Model
from jaxclem.results.population import Population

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
        """Kinds are named as the population, or the model, names them; and so is the evidence."""
        rule = self.population and self.population._rule
        if reading.evidence and not (rule or (model.steady and reading.episode)):
            raise InputError(
                "Evidence is learnt from known episodes, by the robust model. Give episode "
                "(--episode) too, or leave evidence out."
            )
        if rule:
            reading = replace(reading, evidence=rule.evidence)
        known = (
            self.population._conventions.kind_map if self.population else KindMap.of(model.kinds)
        )
        if rule and not known.codes and reading.kind is None:
            return replace(reading, kind="none")
        if known.codes and reading.original is None:
            return replace(reading, original=known)
        return reading

    def scope(self, scope: Scope, model: Model, log: Log | None) -> Scope:
        """With what the model needs, and what the population remembers."""
        if self.population is None:
            return replace(scope, follow_data=model.for_any_log, leans=not model.steady)
        known, leans = self.population._conventions, self.population._rule is None
        lacks_zone = log and log.clock and not log.zones and (log.clock.naive or not log.zone_known)
        return replace(
            scope,
            tz=known.zone if scope.tz is None and lacks_zone else scope.tz,
            merge_within=known.merge_within if scope.merge_within is None else scope.merge_within,
            cutoff=known.cutoff if scope.cutoff is None and leans else scope.cutoff,
            follow_data=known.follow_data,
            leans=leans,
            usual_resolution=known.resolution,
            shows_days=model.parts.waits.cycles if known.follow_data else None,
        )


def check_cluster(run: Run) -> None:
    if run.client is not None:
        cluster.check_workers(run.client)
