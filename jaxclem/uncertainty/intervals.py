"""The covariance methods that one fit offers besides its default, and profile intervals."""

from dataclasses import replace

import numpy as np
import scipy

from jaxclem.arguments import Seed
from jaxclem.engine.tiles import Jobs
from jaxclem.errors import check_choice, check_count, warn
from jaxclem.estimation.climb import climb
from jaxclem.estimation.options import Options
from jaxclem.estimation.search import objective_of, search
from jaxclem.events.histories import Histories
from jaxclem.model.blocks import build_blocks
from jaxclem.simulation.paths import replicas
from jaxclem.uncertainty import sandwich
from jaxclem.uncertainty.curvature import Curvature, curvature, day_groups
from jaxclem.uncertainty.estimates import Estimates
from jaxclem.uncertainty.flags import Flag, is_interior, is_unidentified, unfolded
from jaxclem.uncertainty.reported import fixed_values, wald_limits

COVARIANCE_METHODS = ("sandwich", "windows", "simulation", "hessian", "bootstrap")
_PROFILE_STEPS = 14
_FARTHEST = 30.0  # that a profile looks, on the free scale


def scores_at(histories: Histories, options: Options, free: np.ndarray) -> np.ndarray:
    """The gradient of each history's log likelihood, at its own row of `free`."""
    unbounded = np.broadcast_to([[-np.inf], [np.inf]], (len(free), 2, free.shape[1]))
    objective = objective_of(histories, replace(options, penalty=0.0, population_prior=None))
    return objective.at(Jobs.of(options.model, free), unbounded).gradient


def _curvature(
    histories: Histories, options: Options, free: np.ndarray, by_window: bool
) -> Curvature:
    blocks = build_blocks(histories, options.model, options.window, edges=by_window)
    groups = blocks.windows(options.window) if by_window else day_groups(histories, blocks)
    return curvature(options.model, blocks, Jobs.of(options.model, free), groups)


def covariances(
    histories: Histories,
    options: Options,
    found: Estimates,
    method: str,
    replicates: int = 200,
    seed: Seed = 0,
) -> np.ndarray:
    """In free coordinates, for each history. NaN, with a warning, where the method cannot work."""
    check_choice("method", method, COVARIANCE_METHODS)
    check_count("replicates", replicates, least=2)
    rng = np.random.default_rng(seed)
    if method == "sandwich":
        if np.isnan(found.covariance).any():
            warn(
                f"Events fall in fewer than {sandwich.FEWEST_BLOCKS} blocks of time, too few for "
                'the sandwich. Use method="hessian" or "bootstrap".'
            )
        return found.covariance
    if method == "bootstrap":
        return np.stack([
            _bootstrap(histories.take(i), options.of(i), found.take(i), replicates, rng)
            for i in range(len(histories))
        ])  # fmt: skip
    shape = _curvature(histories, options, found.free, by_window=method == "windows")
    information, between_users = shape.information, np.zeros(())
    if options.population_prior is not None:
        information, between_users = sandwich.without_negative(information), options.prior.precision
    bread = sandwich.inverse_information(options, information, found.flags)
    if method == "hessian":
        return bread
    if method == "simulation":
        meat = [
            _simulated_meat(histories.take(i), options.of(i), found.free[i], replicates, rng)
            for i in range(len(histories))
        ]
        return sandwich.sandwich(bread, np.stack(meat) + between_users, found.flags)
    return _over_windows(
        sandwich.sandwich(bread, shape.meat + between_users, found.flags), shape.blocks, found.flags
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


def _simulated_meat(
    history: Histories, options: Options, free: np.ndarray, copies: int, rng: np.random.Generator
) -> np.ndarray:
    simulated = replicas(options.model, free[None], history, copies, rng)
    scores = scores_at(simulated, options, np.tile(free, (copies, 1)))[
        :, : options.model.layout.joint
    ]
    return scores.T @ scores / copies


def _bootstrap(
    history: Histories, options: Options, found: Estimates, copies: int, rng: np.random.Generator
) -> np.ndarray:
    simulated = replicas(options.model, found.free, history, copies, rng)
    simulated = simulated.take(np.flatnonzero(simulated.counts > 1))
    if len(simulated) < 2:
        warn("The simulated histories have too few events to refit. Use another method.")
        return np.full_like(found.covariance[0], np.nan)
    point = search(objective_of(simulated, options), simulated, options).summit.point
    refits = unfolded(options.model.layout, point.free[np.isfinite(point.objective)])
    return sandwich.kept_only(
        np.atleast_2d(np.cov(refits.T[: options.model.layout.joint]))[None], found.flags
    )[0]


def profile_limits(
    histories: Histories, options: Options, found: Estimates, level: float
) -> np.ndarray:
    """For each boundary estimate, the free value at which its profile has fallen far enough.

    The interval between the two is a likelihood-ratio interval. NaN for the other parameters.
    """
    limits = np.full(found.free.shape, np.nan)
    history, index = np.nonzero(found.flags == Flag.BOUNDARY)
    if not history.size:
        return limits
    layout, objective = options.model.layout, objective_of(histories, options)
    held, problems = options.bounds(histories.resolution)[history], np.arange(len(history))
    lowest, highest = held[problems, :, index].T
    estimate = found.free[history, index]
    periodic = layout.periodic[index]
    inwards = np.where((estimate >= highest - 1e-6) | (periodic & (estimate > 1)), -1, 1)
    room = np.where(periodic, np.pi / 2, np.minimum(highest - lowest, _FARTHEST))
    peak = found.log_likelihood + options.prior.log_density(found.free)
    target = peak[history] - scipy.special.ndtri((1 + level) / 2) ** 2 / 2

    # Other boundary estimates start just inside, or they could not move.
    start = found.free[history] + 0.01 * (layout.mirrored & (found.flags[history] == Flag.BOUNDARY))
    near, far = np.log(room * 1e-6), np.log(room)
    for _ in range(_PROFILE_STEPS):
        middle = (near + far) / 2
        start[problems, index] = estimate + inwards * np.exp(middle)
        held[problems, :, index] = start[problems, index, None]
        summit = climb(
            objective, start[:, None], held, history=history, tolerance=1e-4, max_iterations=100
        )
        inside = summit.point.objective > target
        near, far = np.where(inside, middle, near), np.where(inside, far, middle)
    unbounded = (far == np.log(room)) & ~periodic
    limits[history, index] = estimate + inwards * np.where(unbounded, np.inf, np.exp(far))
    return limits


def intervals(
    histories: Histories, options: Options, found: Estimates, covariance: np.ndarray, level: float
) -> np.ndarray:
    """(history, parameter, 2): Wald inside, profile on a boundary, the domain if unidentified."""
    layout = options.model.layout
    limits = wald_limits(layout, found._replace(covariance=covariance), level)
    ends = np.stack([found.free, profile_limits(histories, options, found, level)])
    profiles = np.sort(np.moveaxis(layout.natural(ends), 0, -1), axis=-1)
    limits = np.where((found.flags == Flag.BOUNDARY)[..., None], profiles, limits)
    # The floor under ties makes gaps look longer, so a rate that it distorts has no upper limit.
    limits[found.flags == Flag.UNRESOLVED, 1] = np.inf
    limits = np.where(
        (found.flags == Flag.FIXED)[..., None], fixed_values(options)[:, None], limits
    )
    return np.where(is_unidentified(found.flags)[..., None], layout.domains, limits)
