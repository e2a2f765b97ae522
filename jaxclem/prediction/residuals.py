"""Checks that time-rescaling residuals are independent unit exponentials."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import scipy

from jaxclem.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LAGS = 10


class ResidualChecks(NamedTuple):
    residuals: np.ndarray
    ks_statistic: float
    ks_p_value: float
    autocorrelation: np.ndarray  # of the residuals' uniform transforms, from lag 1
    autocorrelation_p_value: float  # Ljung and Box's test

    @property
    def qq(self) -> pd.DataFrame:
        count = len(self.residuals)
        expected = -np.log1p(-(np.arange(count) + 0.5) / count)
        return pd.DataFrame({"expected": expected, "observed": np.sort(self.residuals)})

    def plot(self, axes: "Sequence[Axes] | np.ndarray | None" = None) -> np.ndarray:
        """The QQ plot and the autocorrelations, on two axes."""
        from jaxclem.plots import checks

        return checks.residuals(self, axes)

    def __repr__(self) -> str:
        return (
            f"<{len(self.residuals):,} residuals: KS p = {self.ks_p_value:.3g}, "
            f"autocorrelation p = {self.autocorrelation_p_value:.3g}>"
        )


def check_residuals(residuals: np.ndarray) -> ResidualChecks:
    count = len(residuals)
    if count < 3:
        raise InputError(f"There are {count} residuals, too few to check. Use a longer history.")
    uniform = -np.expm1(-residuals)
    test = scipy.stats.kstest(uniform, "uniform")
    centred = uniform - uniform.mean()
    lags = np.arange(1, min(_LAGS, count - 2) + 1)
    correlation = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / max(
        centred @ centred, 1e-300
    )
    statistic = count * (count + 2) * np.sum(correlation**2 / (count - lags))
    return ResidualChecks(
        residuals,
        float(test.statistic),
        float(test.pvalue),
        correlation,
        float(scipy.special.chdtrc(len(lags), statistic)),
    )
