"""How far to trust a coefficient: its error by user and by day, and its rank among other dates."""

from typing import NamedTuple

import numpy as np

from jaxclem.effects.regression import Regression, matching_margins

_PERSISTENT = 0.5  # a covariate's correlation from one day to the next


class Clusters(NamedTuple):
    variance: float  # the sandwich, with no correction
    count: int
    effective: float  # so many equal clusters would share the information as evenly


class Sandwich(NamedTuple):
    users: Clusters
    days: Clusters
    both: float  # the variance with each user's day as a cluster, which the two others both count

    def error(self, by_user: bool, parameters: int) -> tuple[float, float]:
        """Return the standard error, and its degrees of freedom.

        The covariate differs among the users, or else among the days, and that sandwich counts
        whole. The other adds only what it finds beyond a user's day, as in Cameron, Gelbach and
        Miller (2011), and never subtracts. `parameters` are those that these clusters share.
        """
        main, other = (self.users, self.days) if by_user else (self.days, self.users)
        degrees = min(main.effective - 1, main.count - parameters)
        if degrees < 1 - 1e-6 or not main.variance > 0:
            return np.nan, np.nan
        factor = max(main.effective / (main.effective - 1), main.count / (main.count - parameters))
        parts = np.array([factor * main.variance, max(other.variance - self.both, 0.0)])
        # Welch and Satterthwaite's degrees of freedom for a sum of variances.
        degrees = parts.sum() ** 2 / (parts**2 / [degrees, max(other.effective - 1, 1)]).sum()
        return float(np.sqrt(parts.sum())), float(degrees)


def sandwich(regression: Regression, column: int, user: np.ndarray, day: np.ndarray) -> Sandwich:
    """The parts of one user's day must be next to one another."""
    influence, share = regression.influence(column)

    def clusters(codes: np.ndarray) -> Clusters:
        sums, shares = np.bincount(codes, influence), np.bincount(codes, share)
        return Clusters(sums @ sums, np.count_nonzero(shares), 1 / (shares @ shares))

    begins = np.append(True, (user[1:] != user[:-1]) | (day[1:] != day[:-1]))
    sums = np.add.reduceat(influence, np.flatnonzero(begins))
    return Sandwich(clusters(user), clusters(day), sums @ sums)


class Rank(NamedTuple):
    as_large: int
    dates: int


def rank_among_dates(regression: Regression, column: int, day: np.ndarray) -> Rank | None:
    """Return how many other dates show as large a change; None if the covariate often changes.

    The covariate's course is moved by each number of days, and scored against what the rest of
    the regression leaves unexplained.
    """
    totals = regression.totals
    x = regression.partialled.design[:, column][totals.row]
    mean = np.exp(regression.log_mean - regression.coefficients[column] * x)
    mean = matching_margins(totals, mean)
    expected = np.bincount(day, mean)
    seen = expected > 0
    expected = expected[seen]
    residual = np.bincount(day, totals.y)[seen] - expected
    course = np.bincount(day, mean * x)[seen] / expected
    centred = course - course.mean()
    changes = np.count_nonzero(np.abs(np.diff(course)) > 1e-9)
    if changes > 2 and centred[1:] @ centred[:-1] < _PERSISTENT * centred @ centred:
        return None

    def score(shift: int) -> float:
        moved = course.take(np.arange(len(course)) + shift, mode="clip")
        moved = moved - np.average(moved, weights=expected)
        varies = np.ptp(moved) > 1e-9
        return abs(moved @ residual) / np.sqrt(expected @ moved**2) if varies else np.nan

    others = np.array([score(shift) for shift in range(-len(course), len(course)) if shift])
    return Rank(int(np.count_nonzero(others >= score(0))), int(np.isfinite(others).sum()))
