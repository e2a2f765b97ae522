"""How far to trust a coefficient: its error by user and by day, and its rank among other dates."""

from typing import NamedTuple

import numpy as np

from jaxclem.effects.regression import Regression, matching_margins

_PERSISTENT = 0.5  # a covariate's correlation from one day to the next
_MOST_LEVERAGE = 0.9  # at one, nothing would be left to estimate from


class Clusters(NamedTuple):
    variance: float  # the sandwich, with no correction
    jackknife: float  # from the step that each cluster's absence would cause
    degrees: float  # of freedom, for that
    number: int
    effective: float  # so many equal clusters would share the information as evenly


class Sandwich(NamedTuple):
    users: Clusters
    days: Clusters
    both: float  # the variance with each user's day as a cluster, which the two others both count

    def error(self, by_user: bool, parameters: int) -> tuple[float, float]:
        """Return the standard error, and its degrees of freedom.

        The covariate differs among the users, or else among the days, and those clusters count
        whole. The others add only what they find beyond a user's day, as in Cameron, Gelbach and
        Miller (2011), and never subtract. `parameters` are those that these clusters share.
        """
        main, other = (self.users, self.days) if by_user else (self.days, self.users)
        degrees = min(main.degrees, main.number - parameters)
        if degrees < 1 - 1e-6 or not main.variance > 0:
            return np.nan, np.nan
        parts = np.array([main.jackknife, max(other.variance - self.both, 0.0)])
        # Welch and Satterthwaite's degrees of freedom for a sum of variances.
        degrees = parts.sum() ** 2 / (parts**2 / [degrees, max(other.degrees, 1)]).sum()
        return float(np.sqrt(parts.sum())), float(degrees)


def sandwich(regression: Regression, column: int, user: np.ndarray, day: np.ndarray) -> Sandwich:
    """The parts of one user's day must be next to one another."""
    influence, share = regression.influence(column)
    weight, second = regression.weight, regression.totals.second
    of_second = np.bincount(second, weight)

    def clusters(codes: np.ndarray, cells: np.ndarray) -> Clusters:
        """A cell is the part of a cluster that has one intercept of time."""
        sums, shares = np.bincount(codes, influence), np.bincount(codes, share)
        # A heavy cluster pulls the intercepts and the coefficient to itself, and so looks ordinary.
        leverage = np.bincount(cells, weight)[cells] / of_second[second]
        steps = np.bincount(codes, influence / (1 - np.minimum(leverage, _MOST_LEVERAGE)))
        squares = (steps / (1 - np.minimum(shares, _MOST_LEVERAGE))) ** 2
        effective = float(1 / (shares @ shares))
        by_tails = 3 * squares.sum() ** 2 / max(squares @ squares, 1e-300)
        return Clusters(
            variance=float(sums @ sums),
            jackknife=float(squares.sum() * (1 - 1 / effective)),
            degrees=min(effective - 1, by_tails),
            number=int(np.count_nonzero(shares)),
            effective=effective,
        )

    user_day = np.cumsum(np.append(True, (user[1:] != user[:-1]) | (day[1:] != day[:-1])))
    sums = np.bincount(user_day, influence)
    users = clusters(user, user_day if second.any() else user)
    return Sandwich(users, clusters(day, day), float(sums @ sums))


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
