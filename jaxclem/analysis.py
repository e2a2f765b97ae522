"""Findings across a cohort. Estimates that the data do not identify are left out and counted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxclem.arguments import Seed
from jaxclem.errors import InputError, check_choice, check_count, check_number
from jaxclem.estimation.covariates import by_user
from jaxclem.estimation.flags import is_unidentified
from jaxclem.model.parameters import Role
from jaxclem.results.cohort import Cohort

__all__ = ["activity_groups", "correlations", "features", "hazard_components", "smooth"]

MEASURES = ("daily_hazard", "episode_size", "episode_minutes")
CORRELATED = ("alpha", "gamma", "mu1", "mu0", *MEASURES)
GROUPS = ("low", "medium", "high")
_MOST_CUTS = 1500  # candidate boundaries between groups
_DRAWS_AT_ONCE = 4_000_000


def _labels(cohort: Cohort) -> pd.Index:
    table = cohort.table
    return (
        pd.MultiIndex.from_frame(table[["user", "period"]])
        if table["period"].notna().any()
        else pd.Index(table["user"])
    )


def _unidentified(cohort: Cohort) -> pd.DataFrame:
    flags = is_unidentified(cohort._result.estimates.flags)
    return pd.DataFrame(flags, columns=cohort.model.layout.names)


def features(cohort: Cohort) -> pd.DataFrame:
    """Numbers for other models, indexed by user (and period), for the rows that were fitted.

    An unidentified estimate is NaN; `attrs["left_out"]` counts them by column.
    """
    table = cohort.table
    fitted = cohort.table["log_likelihood"].notna().to_numpy()
    names = [name for name in table if f"se_{name}" in table]
    numbers = table[["n_events", *names]]
    numbers = numbers.mask(_unidentified(cohort).reindex(columns=numbers.columns, fill_value=False))
    numbers = numbers.set_axis(_labels(cohort))[fitted]
    numbers.attrs["left_out"] = numbers.isna().sum().to_dict()
    return numbers


class Components(NamedTuple):
    mean: pd.Series  # the mean hazard, by hour
    functions: pd.DataFrame  # by hour; each has mean square one
    explained: np.ndarray  # shares of the variance
    scores: pd.DataFrame
    left_out: int


def hazard_components(cohort: Cohort, count: int = 3, *, shape_only: bool = False) -> Components:
    """Functional principal components of the daily hazards.

    With `shape_only`, each hazard is first divided by its mean, so that the busiest accounts do
    not decide the result.
    """
    check_count("count", count)
    hazards = cohort.hazards()
    fitted = cohort.table["log_likelihood"].notna().to_numpy()
    usable = fitted & ~_unidentified(cohort).to_numpy()[
        :, cohort.model.layout.having(Role.HAZARD)
    ].any(1)
    if usable.sum() <= count:
        raise InputError(
            f"{usable.sum()} usable fit(s) are too few for {count} components. Fit more users."
        )
    curves = hazards.to_numpy()[usable]
    curves = curves / curves.mean(1, keepdims=True) if shape_only else curves
    centred = curves - curves.mean(0)
    variances, vectors = np.linalg.eigh(centred.T @ centred)
    functions = vectors[:, ::-1][:, :count] * np.sqrt(len(vectors))
    functions *= np.sign(functions[np.abs(functions).argmax(0), np.arange(functions.shape[1])])
    names = [f"component_{k + 1}" for k in range(functions.shape[1])]
    hours = hazards.columns.rename("hour")
    return Components(
        pd.Series(curves.mean(0), hours),
        pd.DataFrame(functions, hours, names),
        variances[::-1][:count] / max(variances.sum(), 1e-300),
        pd.DataFrame(centred @ functions / len(vectors), _labels(cohort)[usable], names),
        int((fitted & ~usable).sum()),
    )


class Groups(NamedTuple):
    labels: pd.DataFrame  # low, medium or high, for each fit and measure
    values: pd.DataFrame
    table: pd.DataFrame  # each group's size, share, mean and range
    left_out: dict[str, int]


def _three_means(values: np.ndarray) -> np.ndarray:
    """The two lowest values of the upper groups. In one dimension all cuts can be tried."""
    ordered = np.sort(values)
    cuts = np.flatnonzero(np.diff(ordered)) + 1
    sums = np.append(0, np.cumsum(ordered - ordered.mean()))
    if len(cuts) > _MOST_CUTS:  # even in rank, and even in value, since the tails are long
        by_value = np.searchsorted(
            ordered[cuts], np.linspace(ordered[0], ordered[-1], _MOST_CUTS // 2)
        )
        cuts = cuts[
            np.union1d(np.linspace(0, len(cuts) - 1, _MOST_CUTS // 2).astype(int), by_value)
        ]
    low, high = (cuts[at] for at in np.triu_indices(len(cuts), 1))
    between = (
        sums[low] ** 2 / low
        + (sums[high] - sums[low]) ** 2 / (high - low)
        + sums[high] ** 2 / (len(values) - high)
    )
    return ordered[[low[between.argmax()], high[between.argmax()]]]


def activity_groups(
    cohort: Cohort, measures: Sequence[str] = MEASURES, *, log: bool = False
) -> Groups:
    """Low, medium and high groups by k-means on each measure, or with `log` on its logarithm."""
    known = features(cohort)
    labels = {}
    rows = []
    for name in measures:
        check_choice("measures", name, known.columns)
        values = known[name].dropna()
        if values.nunique() < 3:
            raise InputError(f"{name} has fewer than three distinct values. Fit more users.")
        # A length of zero, from single-event episodes, joins the lowest group.
        scaled = np.log(values.clip(lower=values[values > 0].min())) if log else values
        scaled = scaled if scaled.nunique() >= 3 else values
        codes = np.searchsorted(_three_means(scaled.to_numpy()), scaled, "right")
        labels[name] = pd.Series(
            pd.Categorical.from_codes(codes, GROUPS, ordered=True), values.index
        )
        for group, members in values.groupby(labels[name], observed=True):
            rows.append(
                (
                    name,
                    group,
                    len(members),
                    len(members) / len(values),
                    members.mean(),
                    members.min(),
                    members.max(),
                )
            )
    table = pd.DataFrame(
        rows, columns=["measure", "group", "size", "share", "mean", "least", "most"]
    )
    left_out = {name: known.attrs["left_out"][name] for name in measures}
    return Groups(pd.DataFrame(labels, known.index), known[list(measures)], table, left_out)


def _weighted_correlation(weights: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    x, y = ((v - v.mean()) / v.std() for v in (x, y))
    mx, my, xx, yy, xy = (weights @ np.column_stack([x, y, x * x, y * y, x * y]) / len(x)).T
    spread = (xx - mx**2) * (yy - my**2)
    return (xy - mx * my) / np.sqrt(np.where(spread > 1e-20, spread, np.nan))


def _bootstrap(
    x: np.ndarray, y: np.ndarray, replicates: int, rng: np.random.Generator
) -> np.ndarray:
    count = len(x)
    step = max(_DRAWS_AT_ONCE // len(x), 1)
    replicated = []
    for done in range(0, replicates, step):
        size = min(step, replicates - done)
        draws = rng.integers(count, size=(size, count)) + count * np.arange(size)[:, None]
        replicated.append(
            _weighted_correlation(
                np.bincount(draws.ravel(), minlength=size * count).reshape(size, count), x, y
            )
        )
    return np.concatenate(replicated)


def checked_covariates(covariates: pd.DataFrame, users: Sequence[str]) -> pd.DataFrame:
    """Numeric columns, indexed by user."""
    table = by_user(covariates, users).select_dtypes(["number", "bool"]).astype(float)
    if table.empty:
        raise InputError("No covariates match. Correlations need numeric columns beside `user`.")
    return table


def correlations(
    cohort: Cohort,
    covariates: pd.DataFrame,
    measures: Sequence[str] = CORRELATED,
    *,
    method: str = "pearson",
    replicates: int = 10_000,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Each measure's correlation with each covariate, with a bootstrap error and 95% interval.

    `covariates` has a `user` column or index. A user's periods are averaged first. `method` is
    "pearson", or "spearman" for the correlation of ranks.
    """
    check_choice("method", method, ("pearson", "spearman"))
    check_count("replicates", replicates, least=2)
    known = features(cohort).groupby(level="user").mean()
    rng = np.random.default_rng(seed)
    rows = []
    given = checked_covariates(covariates, cohort.table["user"]).reindex(known.index)
    if measures is CORRELATED:  # many kinds have other parameters
        measures = [name for name in measures if name in known]
    for name in measures:
        check_choice("measures", name, known.columns)
    for covariate in given:
        present = np.isfinite(given[covariate])
        for name in measures:
            pair = pd.concat([known[name], given[covariate]], axis=1)[present].dropna()
            x, y = (pair.rank() if method == "spearman" else pair).to_numpy().T
            result = [np.nan] * 4
            if len(x) > 2 and np.ptp(x) > 0 and np.ptp(y) > 0:
                draws = _bootstrap(x, y, replicates, rng)
                result = [
                    np.corrcoef(x, y)[0, 1],
                    np.nanstd(draws, ddof=1),
                    *np.nanquantile(draws, [0.025, 0.975]),
                ]
            rows.append((name, covariate, *result, len(x), present.sum() - len(x)))
    columns = ["measure", "covariate", "r", "std_error", "lower", "upper", "n", "left_out"]
    table = pd.DataFrame(rows, columns=columns)
    table.attrs["kinds"] = cohort.kinds
    return table


def smooth(
    times: ArrayLike | pd.Index, values: ArrayLike, bandwidth: float | None = None
) -> np.ndarray:
    """A Gaussian-kernel average at each time, skipping NaN. `bandwidth` is in days."""
    index = pd.Index(times)
    values = np.asarray(values, float)
    days = np.asarray(
        (index - index[0]) / pd.Timedelta(days=1) if isinstance(index, pd.DatetimeIndex) else index,
        float,
    )
    if bandwidth is None:
        bandwidth = max(np.ptp(days) / min(20, len(days)), 1e-9)
    check_number("bandwidth", bandwidth)
    known = np.isfinite(values)
    kernel = np.exp(-0.5 * ((days[:, None] - days[known]) / bandwidth) ** 2)
    return kernel @ values[known] / np.where(kernel.sum(1) > 1e-3, kernel.sum(1), np.nan)
