"""The path that every fit takes from prepared events to its result."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxclem.data.histories import Subjects
from jaxclem.data.reading.arrays import Conventions
from jaxclem.data.zones import shared_zone
from jaxclem.errors import noted_warnings
from jaxclem.estimation.config import Config
from jaxclem.estimation.covariates import choose_columns, design_matrix, of_users
from jaxclem.estimation.estimates import Estimates
from jaxclem.estimation.population import PopulationFit
from jaxclem.fitting import pooling
from jaxclem.fitting.batch import fit_batches
from jaxclem.fitting.cautions import warn_of_input, warn_of_result
from jaxclem.fitting.checkpoints import Checkpoints, open_checkpoints
from jaxclem.fitting.dataset import Dataset, Prepared
from jaxclem.fitting.precompiling import precompiling
from jaxclem.fitting.result import Origin, Result
from jaxclem.model.layout import Prior
from jaxclem.model.values import partly_free
from jaxclem.sessions.division import Rule


def fit_prepared(prepared: Prepared) -> Result:
    warn_of_input(prepared)
    checkpoints = open_checkpoints(prepared)
    config = prepared.config
    result = fit_dataset(prepared.dataset, config, prepared.rule, prepared.population, checkpoints)
    result = _with_input(result, prepared)
    warn_of_result(result, config.scope)
    return replace(result, warnings=noted_warnings())


def fit_dataset(
    dataset: Dataset,
    config: Config,
    rule: Rule | None = None,
    population: PopulationFit | None = None,
    checkpoints: Checkpoints | None = None,
) -> Result:
    """First the population, if one is to be learnt; then each batch of users."""
    checkpoints = checkpoints or Checkpoints()
    memoryless = config.is_memoryless(population)
    with nullcontext() if memoryless else precompiling(dataset, config, rule):
        initial = _initial_values(dataset, config)
        design = None
        covariates = of_users(config.covariates)
        if not ((config.pool or population) and (users := dataset.members.users.tolist())):
            population = None
        elif population:
            design = design_matrix(population.columns, covariates, users, new=True)
        else:
            columns = choose_columns(covariates, users)
            design = design_matrix(columns, covariates, users)
            if memoryless:
                population, modes = pooling.learn_from_sample(
                    dataset, config, rule, columns, design
                )
                initial = modes if initial is None else initial
            else:
                population, initial = pooling.learn_population(
                    dataset, config, rule, columns, design, initial, checkpoints
                )
        batches = fit_batches(dataset, config, rule, population, design, initial, checkpoints)

    subjects = dataset.subjects
    if subjects is None or rule:  # the batches have the division as the model took it
        subjects = Subjects.join([batch.subjects for batch in batches])
    members = subjects.n_events >= config.min_events
    return Result(
        config=config.portable(),
        subjects=subjects,
        estimates=Estimates.join([batch.estimates for batch in batches]),
        population=population,
        population_prior=population and _prior_of_all(population, design, members),
        rule=rule,
        notes=tuple(note for batch in batches for note in batch.notes),
    )


def _initial_values(
    dataset: Dataset, config: Config
) -> Float[np.ndarray, "member position"] | None:
    """NaN where nothing is known."""
    initial = config.initial
    if initial is None:
        return None
    layout = config.model.layout
    users = dataset.members.users
    if isinstance(initial, pd.DataFrame):
        free = layout.free(initial.reindex(index=users, columns=layout.names).to_numpy())
    elif isinstance(initial, pd.Series):
        free = np.tile(layout.free(initial.reindex(layout.names).to_numpy()), (len(users), 1))
    else:
        free = np.tile(partly_free("initial", initial, config.model), (len(users), 1))
    return layout.off_boundary(free)


def _prior_of_all(population: PopulationFit, design: Any, members: np.ndarray) -> Prior:
    """Return the prior, in which the histories that are no members get the population's centre."""
    prior = population.prior(design)
    centres = np.tile(population.coefficients[0], (len(members), 1))
    centres[members] = prior.centre
    return prior._replace(centre=centres)


def _with_input(result: Result, prepared: Prepared) -> Result:
    """With how the events were prepared, and which rows of the input they came from."""
    scope = prepared.config.scope
    selection = prepared.selection
    reading = prepared.reading
    covariates = prepared.config.covariates
    conventions = Conventions(
        kind_map=prepared.kinds,
        merge_within=scope.merge_days,
        follow_data=scope.follow_data,
        resolution=float(np.median(result.histories.resolution)),
        cutoff=selection.cutoff if selection else scope.cutoff_days,
        zone=shared_zone(result.histories.spans),
    )
    origin = None
    if selection and reading:
        index = pd.RangeIndex(reading.rows) if reading.row_labels is None else reading.row_labels
        origin = Origin(*selection.of_input(reading.rows), index)
    return replace(
        result,
        conventions=conventions,
        origin=origin,
        cutoff=scope.cutoff_days,
        covariates=None if covariates is None else covariates.copy(),
        separate=scope.follow_data and prepared.observation.separate,
        notes=(*prepared.notes, *result.notes),
    )
