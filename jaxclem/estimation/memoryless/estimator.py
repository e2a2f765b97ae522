"""Fitting one batch of users, given their population and the rule that divides their events."""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from jaxclem.data.histories import Histories
from jaxclem.estimation.derived import derived_names, derived_quantities
from jaxclem.estimation.estimates import Caution, Estimates, Status
from jaxclem.estimation.evidence import episodes_p_values
from jaxclem.estimation.flags import find_flags
from jaxclem.estimation.memoryless.hessian import derivatives, log_likelihoods
from jaxclem.estimation.memoryless.modes import Problem, fit_users
from jaxclem.estimation.population import PopulationFit
from jaxclem.estimation.sandwich import default_covariance
from jaxclem.model.moments import MINUTES
from jaxclem.model.spec import Model
from jaxclem.sessions.division import Rule

_MACHINE_EVENTS = 200


def estimate_members(
    problem: Problem, population: PopulationFit, rule: Rule, initial: np.ndarray | None
) -> tuple[Estimates, Histories]:
    """The estimates, and the histories with their division."""
    histories = problem.histories
    config = problem.config
    model = config.model
    prior = population.prior(problem.design)
    modes = fit_users(problem, population, initial)
    at_modes = derivatives(problem, modes)
    curved = at_modes.curvature
    flags = find_flags(
        config, prior, modes.free, config.bounds(histories.resolution), curved.information
    )
    covariance, degrees = default_covariance(config, prior, curved, flags)

    # Only a population of format 3 lets the model change a label.
    chance = modes.start_probabilities(problem) if rule.model_decides else problem.starts
    episodes = histories.total(chance)
    daily_episodes = episodes / histories.observed_days
    derived, slopes = derived_quantities(model, modes.free, daily_episodes, curved.episode_slope)
    days = histories.total((1 - chance) * np.where(histories.is_first, 0.0, histories.gaps))
    cutoffs = np.full(len(histories), rule.gap.days)
    if rule.model_decides:
        cutoffs = _implied_cutoffs(histories, model, modes.free, derived, rule.gap.days)
    observed = [histories.counts / episodes, days * MINUTES / episodes, cutoffs * MINUTES]

    traced = np.isfinite(modes.traces.T)
    status = np.where(modes.converged, Status.CONVERGED, Status.MAX_ITERATIONS)
    estimates = Estimates(
        status=np.where(traced[:, 0], status, Status.FAILED).astype(np.int8),
        free=modes.free,
        flags=flags,
        log_likelihood=log_likelihoods(problem, at_modes),
        covariance=covariance,
        table_variance=np.tile(population.table_variance, (len(histories), 1)),
        degrees=degrees,
        derived=derived,
        derived_slopes=slopes,
        observed=np.column_stack([*observed, episodes_p_values(histories)]),
        cautions=np.int16(Caution.MACHINE) * _machines(histories, rule.starts(chance)),
        iterations=traced[:, 1:].sum(1),
        traces=modes.traces.T[traced | (np.arange(traced.shape[1]) == 0)],
    )
    # With these log odds added, the general recursion gives the same probabilities.
    log_odds = logit(problem.starts) - (0.0 if rule.model_decides else modes.log_odds)
    return estimates, replace(histories.with_log_odds(log_odds), probability=chance)


def _implied_cutoffs(
    histories: Histories, model: Model, free: np.ndarray, derived: np.ndarray, cutoff: float
) -> np.ndarray:
    """The gap past which a start is the likelier, at each user's mean hazard and usual kinds."""
    values = dict(zip(derived_names(model), derived.T[..., None], strict=True))
    params = model.layout.params(free.T)
    owner = histories.owner

    def mean_log(by_kind: np.ndarray) -> np.ndarray:
        return (histories.total(np.log(by_kind)[histories.kind, owner]) / histories.counts)[:, None]

    log_rate = mean_log(np.array(model.axis.stack(params, "rho")))
    sigmas = (
        [params["sigma"]] * model.axis.size
        if model.axis.labels
        else model.axis.stack(params, "sigma")
    )
    sigma = np.exp(mean_log(np.array(sigmas)))
    grid = np.log(cutoff) + np.linspace(-3, 3, 121)
    z = (grid + log_rate) / sigma
    hazard = values["daily_hazard"]
    extend = (
        np.log(values["episode_size"] - 1 + 1e-12) - z * z / 2 - np.log(sigma * np.sqrt(2 * np.pi))
    )
    turned = (np.log(hazard) + grid - hazard * np.exp(grid) > extend) & (z > 0)
    turned[:, -1] = True
    return np.exp(grid[turned.argmax(1)])


def _machines(histories: Histories, starts: np.ndarray) -> np.ndarray:
    """Busy users whose gaps within episodes are as even as a timer's, or who never pause."""
    inside = ~starts
    logs = np.log(np.where(inside, histories.gaps, 1.0) + histories.resolution[histories.owner] / 3)
    count = np.maximum(histories.total(inside), 1)
    mean = histories.total(inside * logs) / count
    even = histories.total(inside * logs**2) / count - mean**2 < 0.4**2
    first = np.flatnonzero(starts)
    sizes = np.diff(first, append=len(starts))
    endless = (histories.time[first + sizes - 1] - histories.time[first] > 1) & (sizes > 1000)
    tireless = np.bincount(histories.owner[first], endless, len(histories)) > 0
    return (count >= _MACHINE_EVENTS) & (even | tireless)
