"""The normal population from which pooled users' free parameters are drawn."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxclem.estimation.covariates import Column
from jaxclem.model.layout import Layout, Prior

# The covariance has a prior worth this many users with the parameters' usual spreads, and as many
# more users as there are parameters, with the fitted spreads and no correlations.
PRIOR_USERS = 2.0
EFFECT_SPREAD = 5.0  # the prior's, of the effect of one standard deviation of a covariate


class PopulationFit(NamedTuple):
    coefficients: Float[np.ndarray, "column position"]  # the centre, then the covariates' effects
    covariance: np.ndarray  # among users, of the joint positions
    table_variance: np.ndarray  # and of each entry of a large table
    sampling_covariance: np.ndarray  # of the joint coefficients, flattened
    spread_error: np.ndarray  # of the log of each standard deviation
    columns: Sequence[Column] = ()
    members: int = 0
    rounds: int = 0
    converged: bool = False
    memoryless: bool = False  # `estimation.memoryless` fitted it

    @staticmethod
    def around(layout: Layout, centre: np.ndarray, columns: Sequence[Column]) -> "PopulationFit":
        """A first guess, with no effects and the usual spreads."""
        joint = layout.joint
        coefficients = np.zeros((1 + len(columns), layout.size))
        coefficients[0] = centre
        variances = layout.between_sd**2
        return PopulationFit(
            coefficients=coefficients,
            covariance=np.diag(variances[:joint]),
            table_variance=variances[joint:],
            sampling_covariance=np.zeros((len(coefficients) * joint,) * 2),
            spread_error=np.ones(joint),
            columns=columns,
        )

    @property
    def spread(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal())

    def prior(self, design: Float[np.ndarray, "history column"]) -> Prior:
        shape = (len(self.coefficients), len(self.covariance))
        return Prior(
            centre=design @ self.coefficients,
            precision=np.linalg.inv(self.covariance),
            table_precision=1 / self.table_variance,
            # The columns are centred and scaled, so this is the uncertainty for a typical user.
            centre_covariance=np.einsum("cpcq->pq", self.sampling_covariance.reshape(shape * 2)),
        )
