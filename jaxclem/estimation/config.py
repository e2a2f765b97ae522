"""The options of a fit. What it learns is in its `Result`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.selection import Scope
from jaxclem.errors import check_choice, check_count, check_number
from jaxclem.estimation.directions import METHODS
from jaxclem.estimation.population import PopulationFit
from jaxclem.files import Location
from jaxclem.model.choices import suits_memoryless_fit
from jaxclem.model.layout import Prior
from jaxclem.model.spec import Model, check_model
from jaxclem.model.values import partly_free
from jaxclem.sessions.division import Wishes

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True, eq=False)
class Config:
    """`fit` and `fit_many` describe most fields. `fitting.preparation.configure` completes one."""

    # The estimator.
    model: Model = Model()
    window: Any = None  # days, None, or until the data are prepared "auto"
    penalty: float = 1.0
    method: str = "clem"
    starts: int | None = None
    max_iterations: int = 500
    tolerance: float = 1e-8
    fixed: Mapping[str, ArrayLike] | None = None
    # Parameters by name; or an earlier fit's estimates; or a table of those by user.
    initial: Mapping[str, ArrayLike] | pd.Series | pd.DataFrame | None = None

    # The events.
    reading: ReadOptions = ReadOptions()
    scope: Scope = Scope()
    wishes: Wishes = Wishes()
    min_events: int = 2

    # What the users share.
    pool: bool = False  # the population is to be learnt
    covariates: pd.DataFrame | None = None

    # Where the work is done and kept.
    client: "Client | None" = None
    progress: bool | None = False
    out: Location | None = None
    write_episodes: bool = False

    def __post_init__(self) -> None:
        check_model(self.model)
        if self.window is not None and self.window != "auto":
            check_number("window", self.window)
        check_number("penalty", self.penalty, zero=True)
        check_choice("method", self.method, METHODS)
        if self.starts is not None:
            check_count("starts", self.starts)
        check_count("max_iterations", self.max_iterations)
        check_number("tolerance", self.tolerance)

    @cached_property
    def weak_prior(self) -> Prior:
        """For users who are not pooled."""
        return self.model.layout.prior(self.penalty)

    @cached_property
    def fixed_free(self) -> Float[np.ndarray, "position"]:
        """The fixed parameters on the free scale; NaN for the others."""
        return partly_free("fixed", {} if self.fixed is None else self.fixed, self.model)

    @property
    def estimated(self) -> Bool[np.ndarray, "position"]:
        return np.isnan(self.fixed_free)

    def bounds(self, resolution: np.ndarray) -> Float[np.ndarray, "history 2 position"]:
        limits = self.model.layout.bounds(self.model.parts.gaps.shortest(resolution))
        return np.where(self.estimated, limits, self.fixed_free)

    @property
    def centre_prior(self) -> Prior:
        """Of a population's centre. The priors for social media are in seconds, so it has none."""
        layout = self.model.layout
        weak = replace(self.model, priors=False).layout.prior(self.penalty)
        centre = np.where([p.pooled for p in layout.entries], weak.centre, layout.centre)
        return weak._replace(centre=np.where(self.estimated, centre, self.fixed_free))

    def most_rounds(self, usual: int) -> int:
        """Return the cap on a population's rounds, which grows with `max_iterations`."""
        return max(usual, usual * self.max_iterations // Config.max_iterations)

    def is_memoryless(self, population: PopulationFit | None) -> bool:
        """Return whether `estimation.memoryless` takes this fit, under any earlier population."""
        usual = self.window is None and self.method == "clem" and self.starts is None
        if population:  # the two estimators' populations have different covariances
            return usual and population.memoryless
        return usual and self.pool and suits_memoryless_fit(self.model)

    def portable(self) -> "Config":
        """For a worker or a result, which need neither the input's description nor a client."""
        return replace(
            self,
            initial=None,
            reading=ReadOptions(),
            scope=Scope(),
            wishes=Wishes(),
            covariates=None,
            client=None,
        )
