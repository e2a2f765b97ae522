"""The weak priors. `python -m experiments.priors` tunes them; docs/prediction.md says on what.

They are normal on the log or logit scale, and suit people who post on social media.
"""

from typing import Any

import numpy as np

PENALTY_SPREAD = 5.0  # the default model's only prior: of log hazards about their mean
DAILY_SPREAD = 0.5
TABLE_SPREAD = 1.5  # of the log weights of three or more kinds

# The centre, on the natural scale, and the standard deviation.
TYPICAL: dict[str, tuple[Any, float]] = {
    "alpha": (0.8, 1.5),
    "kind_memory": ((0.055, 0.05, 0.065), 1.2),
    "gamma": (0.05, 1.35),
    "mu1": (0.25, 1.2),
    "mu0": (0.2, 1.0),
    "rho1": (250.0, 1.5),
    "rho0": (280.0, 1.5),
    "thread_share1": (0.3, 1.8),
    "thread_share0": (0.05, 2.0),
    "thread_rho": (156000.0, 1.3),
    "excitation1": ((0.58, 0.16, 0.11), 1.2),
    "excitation0": ((0.78, 0.18, 0.11), 1.2),
    "pace": (1.0, 0.2),
}
# Each of three or more kinds has the prior of an original.
TYPICAL |= {name: TYPICAL[f"{name}1"] for name in ("mu", "rho", "thread_share", "excitation")}
DAY = (3.0, 4.5, 0.31)  # the arguments of `smooth_day`
WEEK = (0.17, 0.9)  # and of `week`


def daily_kernel(knots: int, hours: float) -> np.ndarray:
    """Correlations between times of day that fade over about `hours`."""
    lag = (np.arange(knots)[:, None] - np.arange(knots)) / knots
    return np.exp(-2 * (np.sin(np.pi * lag) / (2 * np.pi * hours / 24)) ** 2)


def smooth_day(knots: int, swing: float, hours: float, roughness: float) -> np.ndarray:
    """The precision of spline coefficients that vary smoothly about a free level."""
    precision = np.linalg.inv(swing**2 * daily_kernel(knots, hours) + roughness**2 * np.eye(knots))
    return precision - np.outer(precision.sum(0), precision.sum(0)) / precision.sum()


def week(daily: float, weekend: float) -> np.ndarray:
    """The precision of six days' log factors relative to Monday; the weekend moves together."""
    is_weekend = np.arange(6) >= 4
    return np.linalg.inv(daily**2 * (np.eye(6) + 1) + weekend**2 * np.outer(is_weekend, is_weekend))
