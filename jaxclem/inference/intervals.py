"""The covariance methods that one fit offers besides its default, and profile intervals."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from jaxclem.arguments import Seed
from jaxclem.data.histories import Histories
from jaxclem.engine.tiles import Jobs
from jaxclem.errors import check_choice, check_count, warn
from jaxclem.estimation import sandwich
from jaxclem.estimation.config import Config
from jaxclem.estimation.flags import Flag, is_interior, is_unidentified, unfolded
from jaxclem.estimation.hessian import Curvature, curvature, daily_stretches
from jaxclem.estimation.loop import maximise
from jaxclem.estimation.reported import fixed_values, wald_limits
from jaxclem.estimation.search import objective_of, search
from jaxclem.fitting.result import Result
from jaxclem.model.blocks import build_blocks
from jaxclem.prediction.simulation import replicas

COVARIANCE_METHODS = ("sandwich", "windows", "simulation", "hessian", "bootstrap")
_PROFILE_STEPS, _CLOSE = 20, 2e-3  # the latter relative, in the fall and in the distance
SCORE_SPILL = 1e-3  # that the cap on age may leave in a simulation's score
_FARTHEST = 30.0  # that a profile looks, on the free scale


def scores_at(histories: Histories, config: Config, free: np.ndarray) -> np.ndarray:
    """The gradient of each history's log likelihood, at its own row of `free`."""
    objective = objective_of(histories, config, config.weak_prior)
    return objective.scores(Jobs.of(config.model, free), SCORE_SPILL)


def _curvature(
    histories: Histories, config: Config, free: np.ndarray, by_window: bool
) -> Curvature:
    blocks = build_blocks(histories, config.model, config.window, edges=by_window)
    stretch = blocks.windows(config.window) if by_window else daily_stretches(histories, blocks)
    return curvature(config.model, blocks, Jobs.of(config.model, free), stretch)[0]


def covariances(result: Result, method: str, replicates: int = 200, seed: Seed = 0) -> np.ndarray:
    """In free coordinates, for each history. NaN, with a warning, where the method cannot work."""
    estimates = result.estimates
    check_choice("method", method, COVARIANCE_METHODS)
    check_count("replicates", replicates, least=2)
    rng = np.random.default_rng(seed)
    if method == "sandwich":
        if np.isnan(estimates.covariance).any():
            warn(
                f"Events fall in fewer than {sandwich.FEWEST_STRETCHES} blocks of time, too few "
                'for the sandwich. Use method="hessian" or "bootstrap".'
            )
        return estimates.covariance
    rows = range(len(result.events))
    if method == "bootstrap":
        return np.stack([_bootstrap(result.take(row), replicates, rng) for row in rows])
    curved = _curvature(result.events, result.config, estimates.free, by_window=method == "windows")
    information = curved.information
    between_users = np.zeros(())
    if result.prior.is_population:
        information = sandwich.positive_part(information)
        between_users = result.prior.precision
    bread = sandwich.inverse_information(
        result.model.layout, result.prior, information, estimates.flags
    )
    if method == "hessian":
        return bread
    if method == "simulation":
        meat = [_simulated_meat(result.take(row), replicates, rng) for row in rows]
        return sandwich.sandwich(bread, np.stack(meat) + between_users, estimates.flags)
    return _over_windows(
        sandwich.sandwich(bread, curved.meat + between_users, estimates.flags),
        curved.stretches,
        estimates.flags,
    )


def _over_windows(covariance: np.ndarray, windows: np.ndarray, flags: np.ndarray) -> np.ndarray:
    parameters = is_interior(flags).sum(1)
    if (windows <= parameters).any():
        worst = np.argmin(windows - parameters)
        harm = "cannot be computed" if windows[worst] < 2 else "is singular and too small"
        warn(
            f"Too few blocks: with {windows[worst]} sub-window(s) for {parameters[worst]} "
            f"parameters, the sandwich over sub-windows {harm}. Use the default method."
        )
    # A parameter that one sub-window alone informs has a score of zero in all of them.
    covariance[windows < 2] = np.nan
    vanished = np.einsum("jpp->jp", covariance) < 1e-9 * (windows[:, None] < 1e4) / windows[:, None]
    return np.where(vanished[:, :, None] | vanished[:, None, :], 0.0, covariance)


def _replicas(result: Result, copies: int, rng: np.random.Generator) -> Histories:
    """Return simulations of one fit, divided as its events were."""
    simulated = replicas(result.model, result.estimates.free, result.events, copies, rng)
    return result.divided(simulated, result.subjects.users * copies)


def _simulated_meat(result: Result, copies: int, rng: np.random.Generator) -> np.ndarray:
    free = np.repeat(result.estimates.free, copies, axis=0)
    scores = scores_at(_replicas(result, copies, rng), result.config, free)
    scores = scores[:, : result.model.layout.joint]
    return scores.T @ scores / copies


def _bootstrap(result: Result, copies: int, rng: np.random.Generator) -> np.ndarray:
    config = result.config
    estimates = result.estimates
    simulated = _replicas(result, copies, rng)
    simulated = simulated.take(np.flatnonzero(simulated.counts > 1))
    if len(simulated) < 2:
        warn("The simulated histories have too few events to refit. Use another method.")
        return np.full_like(estimates.covariance[0], np.nan)
    best = search(objective_of(simulated, config, result.prior.of(0)), simulated, config).iterate
    refits = unfolded(config.model.layout, np.asarray(best.free)[np.isfinite(best.objective)])
    return sandwich.interior_only(
        np.atleast_2d(np.cov(refits.T[: config.model.layout.joint]))[None], estimates.flags
    )[0]


def _crossing(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Where each rising `function(which, x)` passes zero; `high` if it never does.

    A profile falls about as the square of the distance, so in logs a few secant steps find it.
    They come from far out, since a profile can rise again towards another optimum.
    """
    x = (low + 3 * high) / 4
    stride = (high - low) / 8
    slope = np.full(len(low), 2.0)
    at = np.arange(len(x))
    last = np.full((2, len(x)), np.nan)
    bracketed = np.zeros(len(x), bool)
    for step in range(_PROFILE_STEPS):
        value = function(at, x[at])
        low[at], high[at] = np.where(value < 0, [x[at], high[at]], [low[at], x[at]])
        bracketed[at] |= value >= 0
        secant = (value - last[1, at]) / (x[at] - last[0, at])
        slope[at], last[:, at] = np.where(secant > 0.05, secant, slope[at]), (x[at], value)
        move = -value / slope[at] if step else -np.sign(value) * stride
        guess = x[at] + np.clip(move, -stride[at], stride[at])
        # The next guess is then far closer still.
        close = (np.abs(value) < 10 * _CLOSE) & (step > 0)
        # A profile that jumps between optima defeats the secant, and is bisected.
        trusted = (low[at] < guess) & (guess < high[at]) & (step < 6)
        otherwise = np.where(bracketed[at], (low[at] + high[at]) / 2, high[at])
        x[at] = np.where(close | trusted, np.minimum(guess, high[at]), otherwise)
        if not (at := at[~close & (high[at] - low[at] > _CLOSE)]).size:
            break
    return x


def profile_limits(result: Result, level: float) -> np.ndarray:
    """For each boundary estimate, the free value at which its profile has fallen far enough.

    The interval between the two is a likelihood-ratio interval. NaN for the other parameters.
    """
    histories = result.events
    config = result.config
    estimates = result.estimates
    limits = np.full(estimates.free.shape, np.nan)
    history, index = np.nonzero(estimates.flags == Flag.BOUNDARY)
    if not history.size:
        return limits
    layout = config.model.layout
    objective = objective_of(histories, config, result.prior)
    held = config.bounds(histories.resolution)[history]
    problems = np.arange(len(history))
    lowest, highest = held[problems, :, index].T
    estimate = estimates.free[history, index]
    periodic = layout.periodic[index]
    inwards = np.where((estimate >= highest - 1e-6) | (periodic & (estimate > 1)), -1, 1)
    room = np.where(periodic, np.pi / 2, np.minimum(highest - lowest, _FARTHEST))
    peak = estimates.log_likelihood + result.prior.log_density(estimates.free)
    if histories.probability is not None:  # that log likelihood is without the rule's log odds
        peak = objective.evaluate(
            Jobs.of(config.model, estimates.free), config.bounds(histories.resolution)
        ).objective
    rough = replace(config, method="clem", tolerance=1e-3, max_iterations=100)
    wanted = scipy.special.ndtri((1 + level) / 2) ** 2 / 2
    # Other boundary estimates start just inside, or they could not move.
    start = estimates.free[history] + 0.01 * (
        layout.mirrored & (estimates.flags[history] == Flag.BOUNDARY)
    )

    def log_fall(at: np.ndarray, log_distance: np.ndarray) -> np.ndarray:
        """Relative to the one that is wanted."""
        held[at, :, index[at]] = (estimate[at] + inwards[at] * np.exp(log_distance))[:, None]
        best = maximise(objective, rough, start[at, None], held[at], history[at]).iterate
        fall = (peak[history[at]] - best.objective) / wanted
        return np.log(np.clip(fall, 1e-6, 1e6))

    far = _crossing(log_fall, np.log(room * 1e-6), np.log(room))
    unbounded = (far == np.log(room)) & ~periodic
    limits[history, index] = estimate + inwards * np.where(unbounded, np.inf, np.exp(far))
    return limits


def intervals(result: Result, covariance: np.ndarray, level: float) -> np.ndarray:
    """(history, parameter, 2): Wald inside, profile on a boundary, the domain if unidentified."""
    config = result.config
    estimates = result.estimates
    layout = config.model.layout
    limits = wald_limits(layout, estimates._replace(covariance=covariance), level)
    ends = np.stack([estimates.free, profile_limits(result, level)])
    profiles = np.sort(np.moveaxis(layout.natural(ends), 0, -1), axis=-1)
    limits = np.where((estimates.flags == Flag.BOUNDARY)[..., None], profiles, limits)
    # The floor under ties makes gaps look longer, so a rate that it distorts has no upper limit.
    limits[estimates.flags == Flag.UNRESOLVED, 1] = np.inf
    limits = np.where(
        (estimates.flags == Flag.FIXED)[..., None], fixed_values(config)[:, None], limits
    )
    return np.where(is_unidentified(estimates.flags)[..., None], layout.domains, limits)
