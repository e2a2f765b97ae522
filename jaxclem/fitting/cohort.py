"""The path that every fit takes from prepared events to its result."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxclem.data.clock import shared_zone
from jaxclem.data.histories import Subjects
from jaxclem.data.reading.arrays import Conventions
from jaxclem.errors import noted_warnings
from jaxclem.estimation.config import Config
from jaxclem.estimation.covariates import choose_columns, design_matrix
from jaxclem.estimation.estimates import Estimates
from jaxclem.estimation.population import PopulationFit
from jaxclem.fitting import dividing, pooling
from jaxclem.fitting.batch import fit_batches
from jaxclem.fitting.cautions import warn_of_input, warn_of_result
from jaxclem.fitting.checkpoints import Checkpoints, open_checkpoints
from jaxclem.fitting.dataset import Dataset, Prepared
from jaxclem.fitting.precompiling import precompiling
from jaxclem.fitting.result import Origin, Result
from jaxclem.model.values import partly_free


def fit_prepared(prepared: Prepared) -> Result:
    warn_of_input(prepared)
    checkpoints = open_checkpoints(prepared)
    config = replace(prepared.config, rule=dividing.find_rule(prepared))
    result = _with_input(fit_dataset(prepared.dataset, config, checkpoints), prepared)
    warn_of_result(result, config.scope)
    return replace(result, warnings=noted_warnings())


def fit_dataset(dataset: Dataset, config: Config, checkpoints: Checkpoints | None = None) -> Result:
    """First the population, if there is to be one; then each batch of users."""
    checkpoints = checkpoints or Checkpoints()
    with precompiling(dataset, config):
        initial = _initial_values(dataset, config)
        design = None
        if (config.pool or config.population) and dataset.members.users.size:
            population, design, initial = _population(dataset, config, initial, checkpoints)
            config = replace(
                config, population=population, population_prior=population.prior(design)
            )
        else:
            config = replace(config, population=None)
        batches = fit_batches(dataset, config, design, initial, checkpoints)

    subjects = dataset.subjects
    if subjects is None or config.rule:  # the batches say how the rule has divided the events
        subjects = Subjects.join([batch.subjects for batch in batches])
    return Result(
        config=_with_all_centres(config.portable(), subjects),
        subjects=subjects,
        estimates=Estimates.join([batch.estimates for batch in batches]),
        notes=tuple(note for batch in batches for note in batch.notes),
    )


def _population(
    dataset: Dataset, config: Config, initial: np.ndarray | None, checkpoints: Checkpoints
) -> tuple[PopulationFit, np.ndarray, np.ndarray | None]:
    """The population, its members' design matrix, and where their own fits are to start."""
    users = dataset.members.users.tolist()
    if given := config.population:
        design = design_matrix(given.columns, config.covariates, users, new=True)
        return given, design, initial
    columns = choose_columns(config.covariates, users)
    design = design_matrix(columns, config.covariates, users)
    if config.memoryless:
        population, modes = dividing.learn_population(dataset, config, columns, design)
        return population, design, modes if initial is None else initial
    population, modes = pooling.learn_population(
        dataset, config, columns, design, initial, checkpoints
    )
    return population, design, modes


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


def _with_all_centres(config: Config, subjects: Subjects) -> Config:
    """The prior has a centre for each member. The other histories get the population's."""
    if config.population is None:
        return config
    centres = np.tile(config.population.coefficients[0], (len(subjects), 1))
    centres[subjects.n_events >= config.min_events] = config.prior.centre
    return replace(config, population_prior=config.prior._replace(centre=centres))


def _with_input(result: Result, prepared: Prepared) -> Result:
    """With how the events were prepared, and which rows of the input they came from."""
    scope = prepared.config.scope
    selection = prepared.selection
    reading = prepared.reading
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
        origin = Origin(*selection.of_input(reading.log, reading.rows), index)
    return replace(
        result,
        conventions=conventions,
        origin=origin,
        cutoff=scope.cutoff_days,
        separate=scope.follow_data and prepared.observation.separate,
        notes=(*prepared.notes, *result.notes),
    )
