"""Plots. Each takes matplotlib axes, or makes them, and returns them."""

from jaxclem.plots.checks import goodness_of_fit, residuals
from jaxclem.plots.choices import gaps, hazard_ratio, sensitivity
from jaxclem.plots.cohorts import components, correlations, distributions, groups
from jaxclem.plots.covariates import by_day, effects
from jaxclem.plots.over_time import hazard_over_time, parameters_over_time
from jaxclem.plots.single import hazard, timeline

__all__ = [
    "by_day",
    "components",
    "correlations",
    "distributions",
    "effects",
    "gaps",
    "goodness_of_fit",
    "groups",
    "hazard",
    "hazard_over_time",
    "hazard_ratio",
    "parameters_over_time",
    "residuals",
    "sensitivity",
    "timeline",
]
