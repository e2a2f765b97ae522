"""Fitting one batch of users on the memoryless path, given their population and its rule."""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from jaxclem.data.histories import Histories
from jaxclem.estimation import sandwich
from jaxclem.estimation.config import Options
from jaxclem.estimation.estimates import Caution, Estimates, Status
from jaxclem.estimation.estimator import default_covariance
from jaxclem.estimation.evidence import episodes_p_values
from jaxclem.estimation.flags import find_flags
from jaxclem.estimation.memoryless.hessian import derivatives, log_likelihoods
from jaxclem.estimation.memoryless.modes import fit_users, posterior
from jaxclem.estimation.population import Normal
from jaxclem.fitting.dividing import problem_of
from jaxclem.model.spec import Model
from jaxclem.sessions.rule import Rule, with_log_odds

_MACHINE_EVENTS = 200


def _turning_gaps(
    histories: Histories, model: Model, free: np.ndarray, derived: np.ndarray, cutoff: float
) -> np.ndarray:
    """The gap at which each user's model turns to a start, at their mean hazard and usual kinds."""
    values = dict(zip(sandwich.derived_names(model), derived.T[..., None], strict=True))
    params, owner = model.layout.params(free.T), histories.owner

    def mean_log(by_kind: np.ndarray) -> np.ndarray:
        return (histories.total(np.log(by_kind)[histories.kind, owner]) / histories.counts)[:, None]

    log_rate = mean_log(np.array(model.axis.stack(params, "rho")))
    sigmas = (
        [params["sigma"]] * model.axis.size if model.kinds else model.axis.stack(params, "sigma")
    )
    sigma = np.exp(mean_log(np.array(sigmas)))
    grid = np.log(cutoff) + np.linspace(-3, 3, 121)
    z, hazard = (grid + log_rate) / sigma, values["daily_hazard"]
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


def estimate_members(
    histories: Histories,
    options: Options,
    rule: Rule,
    normal: Normal,
    design: np.ndarray,
    initial: np.ndarray | None,
) -> tuple[Estimates, Histories]:
    """The estimates, and the histories with their division."""
    model, count = options.model, len(histories)
    problem = problem_of(histories, options, rule, design)
    modes = fit_users(problem, normal, initial)
    found = derivatives(problem, modes)
    shape = found.curvature
    flags = find_flags(options, modes.free, options.bounds(histories.resolution), shape.information)
    covariance, degrees = default_covariance(options, shape, flags)

    chance = posterior(problem.starts, modes) if rule.model_decides else problem.starts
    episodes = histories.total(chance)
    values, slopes = sandwich.derived(
        model, modes.free, episodes / histories.watched_days, shape.episode_slope
    )
    days = histories.total((1 - chance) * np.where(histories.is_first, 0.0, histories.gaps))
    cutoffs = np.full(count, rule.scale.cutoff)
    if rule.model_decides:
        cutoffs = _turning_gaps(histories, model, modes.free, values, rule.scale.cutoff)
    observed = [histories.counts / episodes, days * 1440 / episodes, cutoffs * 1440]
    traced = np.isfinite(modes.traces.T)
    status = np.where(modes.converged, Status.CONVERGED, Status.MAX_ITERATIONS)
    estimates = Estimates(
        status=np.where(traced[:, 0], status, Status.FAILED).astype(np.int8),
        free=modes.free,
        flags=flags,
        log_likelihood=log_likelihoods(problem, found),
        covariance=covariance,
        table_variance=np.tile(normal.table_variance, (count, 1)),
        degrees=degrees,
        derived=values,
        derived_slopes=slopes,
        observed=np.column_stack([*observed, episodes_p_values(histories)]),
        cautions=np.int16(Caution.MACHINE) * _machines(histories, rule.starts(chance)),
        iterations=traced[:, 1:].sum(1),
        traces=modes.traces.T[traced | (np.arange(traced.shape[1]) == 0)],
    )
    # With these log odds added, the general recursion gives the same probabilities.
    lean = logit(problem.starts) - (0.0 if rule.model_decides else modes.log_odds)
    return estimates, replace(with_log_odds(histories, lean), probability=chance)
