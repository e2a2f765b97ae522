"""The M-step: closed form where the laws allow it, and a safeguarded Newton step elsewhere."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxclem.estimation.compiled import kernel
from jaxclem.model import laws, waits, weights
from jaxclem.model.parameters import SINE, Layout, Params
from jaxclem.model.rows import Rows
from jaxclem.model.spec import Model
from jaxclem.model.weights import BEGIN, EXTEND

_NOTHING = 1e-200  # an expected count that carries no information


class Tally(NamedTuple):
    """Expected complete-data counts; each is (original, repost) on its last axis."""

    parents: Any
    repeats: Any  # offspring of the same kind as the event before
    switches: Any
    gap_days: Any


class Statistics(NamedTuple):
    gradient: Any  # of the log likelihood, in free coordinates
    tally: Any  # (field of Tally, kind)
    information: dict[str, Any]  # of the complete data, for each part without a closed form


def closed_parts(model: Model) -> set[str]:
    plain = {
        "opening": "alpha" not in model.daily and not model.one_kind,
        "counts": not weights.ratio_has_parameters(model),
        "gaps": model.gaps == "exponential" and not model.threads and "gaps" not in model.daily,
    }
    return {part for part, closed in plain.items() if closed and not model.priors}


def _tally(rows: Rows, parent: Array, offspring: Array) -> Array:
    fields = (parent, offspring * ~rows.switch, offspring * rows.switch, offspring * rows.gap)
    return jnp.stack([jnp.sum(f * kind) for f in fields for kind in (rows.kind, ~rows.kind)])


def _log_means(model: Model, params: Params, rows: Rows) -> Array:
    counts = laws.counts_at(model, params, weights.wave_at_end(rows))
    both = (*counts.switches, *counts.of(rows.kind))
    return jnp.concatenate([jnp.broadcast_to(laws.safe_log(x), rows.gap.shape) for x in both])


def _channels(
    model: Model, params: Params, rows: Rows, parent: Array, offspring: Array
) -> dict[str, tuple[Array, Callable[[Params], Array]]]:
    """For each part, weights w and values f whose Σ w ∇f ∇fᵀ estimates its information."""
    wave = weights.wave_at_end(rows)
    counts = laws.counts_at(model, params, wave)
    trials = (parent, parent + offspring * rows.switch)
    steps = [model.count_law.first_step(*c) for c in (counts.switches, counts.of(rows.kind))]
    per_count = [n * w for n, s in zip(trials, steps, strict=True) for w in (s, (s / (1 + s)) ** 2)]
    return {
        "opening": (parent, lambda p: laws.log_opening(p, rows.kind, wave)),
        "counts": (jnp.concatenate(per_count), lambda p: _log_means(model, p, rows)),
        "gaps": (offspring, lambda p: weights.log_gap(model, p, rows)),
        "boost": (
            parent,
            lambda p: waits.log_boost(model, p, rows.clock[1:], rows.recent, rows.elapsed),
        ),
    }


def _block_statistics(model: Model, free: Array, rows: Rows, expected: Array) -> Statistics:
    layout, design = model.layout, waits.grid(model.shape).design
    if rows.weight is not None:
        expected = expected * rows.weight[None]
    _, pull_back = jax.vjp(
        lambda u, nudge: weights.row_terms(model, layout.params(u), rows, nudge),
        free,
        jnp.zeros(len(design)),
    )
    gradient, minus_mass = pull_back(expected)
    parent, offspring = expected[BEGIN] * rows.event, expected[EXTEND]
    # For β this is a Poisson regression on the grid, whose information is exact.
    information = {"hazard": -minus_mass @ np.einsum("gi,gj->gij", design, design).reshape(len(design), -1)}
    channels = _channels(model, layout.params(free), rows, parent, offspring)
    for part in layout.parts.keys() - closed_parts(model) - {"hazard"}:
        (weight, value), at = channels[part], layout.part(part)
        own = {p.name: p for p in layout.parts[part]}
        local = Layout({part: list(own.values())}, layout.params(free))
        slopes = jax.jacfwd(lambda u, f=value, local=local: f(local.params(u)))(free[at])
        information[part] = ((slopes * weight[:, None]).T @ slopes).ravel()
    return Statistics(gradient, _tally(rows, parent, offspring), information)


@kernel(0)
def statistics(
    model: Model, free: Float[Array, "block parameter"], rows: Rows, expected: Array
) -> Statistics:
    return jax.vmap(lambda *block: _block_statistics(model, *block))(free, rows, expected)


def as_tally(flat: np.ndarray) -> Tally:
    return Tally(*np.maximum(flat, 0.0).reshape(-1, 4, 2).swapaxes(0, 1))


def closed_forms(tally: Tally) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each estimate as a numerator and a denominator (paper, B.1)."""
    parents, segments = tally.parents.sum(-1), tally.parents + tally.switches
    offspring = tally.repeats + tally.switches
    forms = {"alpha": (tally.parents[:, 0], parents), "gamma": (tally.switches.sum(-1), parents)}
    for index, kind in enumerate("10"):
        forms[f"mu{kind}"] = tally.repeats[:, index], segments[:, index]
        forms[f"rho{kind}"] = offspring[:, index], tally.gap_days[:, index]
    return forms


def _nearest_free(parameter: Any, value: np.ndarray, current: np.ndarray) -> np.ndarray:
    """A mirrored link has many free values for one natural value: stay on the current branch."""
    free = parameter.link.free(value)
    if not parameter.link.mirrored:
        return free
    origin = np.pi * np.round(current / np.pi) if parameter.link is SINE else 0.0
    return origin + np.copysign(free, current - origin)


def _newton(information: np.ndarray, gradient: np.ndarray, stuck: np.ndarray) -> np.ndarray:
    moving = ~stuck[:, :, None] & ~stuck[:, None, :]
    diagonal = np.abs(np.einsum("jii->ji", information)) * 1e-9 + 1e-9 + stuck
    matrix = information * moving + diagonal[:, :, None] * np.eye(gradient.shape[1])
    return np.linalg.solve(matrix, gradient[..., None])[..., 0]


def m_step(
    model: Model, free: np.ndarray, found: Statistics, penalty: float, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step to the next parameters, and the gradient with its blocked directions removed."""
    layout, step = model.layout, np.zeros_like(free)
    lower, upper = bounds[:, 0], bounds[:, 1]
    stuck = ((free <= lower) & (found.gradient <= 0)) | ((free >= upper) & (found.gradient >= 0))
    gradient, forms = np.where(stuck, 0.0, found.gradient), closed_forms(as_tally(found.tally))
    for parameter in (p for part in closed_parts(model) for p in layout.parts[part]):
        at, (count, exposure) = layout.slices[parameter.name].start, forms[parameter.name]
        informed = (exposure > _NOTHING) & (parameter.link.mirrored | (count > _NOTHING))
        value = np.where(informed, count, 1.0) / np.where(informed, exposure, 1.0)
        target = _nearest_free(parameter, value, free[:, at])
        step[:, at] = np.where(informed, target - free[:, at], 0.0)
    for part, flat in found.information.items():
        at = layout.part(part)
        prior = penalty * layout.precision[at, at]
        move = _newton(flat.reshape(-1, *prior.shape) + prior, gradient[:, at], stuck[:, at])
        # If a full step would change a log rate by at most m, log(1 + m) / m of it is certain to
        # raise a Poisson regression's likelihood. The same damping serves the other parts.
        reach = np.abs(move).sum(-1) if model.hazard == "fourier" else np.abs(move).max(-1)
        reach = np.maximum(reach, 1e-12)[:, None]
        step[:, at] = move * np.log1p(reach) / reach
    return np.clip(free + step, lower, upper) - free, gradient
