"""How a cohort is to be fitted, and what a given population decides of that."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from jaxclem.batching import cluster
from jaxclem.errors import InputError, check_count
from jaxclem.estimation.options import Options
from jaxclem.events.selection import Scope
from jaxclem.files import Location
from jaxclem.model.spec import Model
from jaxclem.reading.kinds import KindMap
from jaxclem.reading.options import ReadOptions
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


def check_cluster(run: Run) -> None:
    if run.client is not None:
        cluster.check_workers(run.client)
