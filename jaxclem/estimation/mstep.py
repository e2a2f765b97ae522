"""The M-step: closed form where the laws allow it, and a safeguarded Newton step elsewhere."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxclem.estimation.compiled import kernel
from jaxclem.estimation.estep import Terms
from jaxclem.estimation.lanes import Tile, each_block
from jaxclem.model import laws, waits, weights
from jaxclem.model.parameters import SINE, Parameter, Params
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

    @property
    def events(self) -> Any:
        return (self.parents + self.repeats + self.switches).sum(-1)


class Statistics(NamedTuple):
    log_likelihood: Any
    gradient: Any  # of the log likelihood, in free coordinates
    tally: Any  # (field of Tally, kind)
    hazard_mass: Any  # the expected integral of the hazard over each cell of the day
    information: Any  # of the complete data, for each other parameter without a closed form


def closed_parts(model: Model) -> set[str]:
    plain = {
        "opening": "alpha" not in model.daily and not model.excitation and not model.one_kind,
        "counts": not weights.ratio_has_parameters(model),
        "gaps": model.gaps == "exponential" and not model.threads and "gaps" not in model.daily,
    }
    return {part for part, closed in plain.items() if closed and not model.priors}


def _tally(rows: Rows, parent: Array, offspring: Array) -> Array:
    fields = (parent, offspring * ~rows.switch, offspring * rows.switch, offspring * rows.gap)
    return (jnp.stack(fields)[:, None] * jnp.stack([rows.kind, ~rows.kind])).sum(-1).ravel()


def _weighted_logs(
    model: Model, params: Params, rows: Rows, parent: Array, offspring: Array
) -> Array:
    """Terms √w f, row by row, such that Σ w ∇f ∇fᵀ estimates the complete-data information."""
    wave = weights.wave_at_end(rows)
    counts = laws.counts_at(model, params, wave)
    terms = [
        (parent, weights.log_parent_kind(params, rows, rows.kind)),
        (offspring, weights.log_gap(model, params, rows)),
        (parent, waits.log_boost(model, params, rows.clock[1:], rows.recent, rows.elapsed)),
    ]
    segments = parent + offspring * rows.switch
    for draws, count in ((parent, counts.switches), (segments, counts.of(rows.kind))):
        step = model.count_law.first_step(*count)  # the information about a log mean, per draw
        terms.append((draws * step, count.mean / jax.lax.stop_gradient(count.mean + _NOTHING)))
        terms.append(
            (
                draws * (step / (1 + step)) ** 2,
                count.dispersion / jax.lax.stop_gradient(count.dispersion),
            )
        )
    weighted = [jax.lax.stop_gradient(jnp.sqrt(jnp.maximum(w, 0.0))) * f for w, f in terms]
    return reduce(jnp.add, weighted).sum()


def _numerical_parts(model: Model) -> list[str]:
    return [part for part in model.layout.parts if part not in {"hazard", *closed_parts(model)}]


def _information(model: Model, free: Array, rows: Rows, *posterior: Array) -> Array:
    """With its own copy of the parameters in each row, one gradient gives every row's score."""
    layout = model.layout
    params = layout.params(free)
    varied = [p for part in _numerical_parts(model) for p in layout.parts[part]]

    def copies(p: Parameter) -> Array:
        return jnp.broadcast_to(params[p.name][..., None], params[p.name].shape + rows.gap.shape)

    scores = jax.grad(lambda own: _weighted_logs(model, {**params, **own}, rows, *posterior))(
        {p.name: copies(p) for p in varied}
    )
    squares = [
        jnp.atleast_1d((scores[p.name] ** 2).sum(-1)) if p.name in scores else 0 * free[at]
        for p, at in zip(layout.parameters, layout.slices.values(), strict=True)
    ]
    return jnp.concatenate(squares) * jax.grad(lambda u: layout.natural(u).sum())(free) ** 2


@kernel(0)
def statistics(
    model: Model, tile: Tile, expected: Terms, increments: Float[Array, "block row"]
) -> Statistics:
    """Each block's part."""

    def of_block(free: Array, rows: Rows, expected: Terms, increments: Array) -> Statistics:
        if rows.weight is not None:
            increments, *expected = (term * rows.weight for term in (increments, *expected))

        def terms(u: Array, nudge: Array) -> Terms:
            params = model.layout.params(u)
            integral = waits.integrated_hazard(model, params, rows, nudge)
            return weights.row_terms(model, params, rows, integral)

        _, pull_back = jax.vjp(terms, free, jnp.zeros(waits.grid(model.shape).cells))
        gradient, minus_mass = pull_back(expected)
        posterior = expected[BEGIN] * rows.event, expected[EXTEND]
        others = _information(model, free, rows, *posterior) if _numerical_parts(model) else None
        return Statistics(increments.sum(), gradient, _tally(rows, *posterior), -minus_mass, others)

    return each_block(model, of_block, tile, expected, increments)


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


def _hazard_information(model: Model, mass: np.ndarray) -> np.ndarray:
    """For β the M-step is a Poisson regression. Within a cell, the hazard is taken as level."""
    design, share, cells = waits.grid(model.shape)
    outer = np.einsum("inc,jnc->cij", design * share * cells, design)
    # A product for each job rounds it the same way whatever else is in the batch.
    return (mass[:, None] @ outer.reshape(cells, -1)).reshape(-1, *outer.shape[1:])


def _damped(move: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """If a Newton step changes no log rate by more than `reach`, log(1 + reach) / reach of it is
    certain to raise a Poisson regression's likelihood. The same damping serves the other laws."""
    reach = np.maximum(reach, 1e-12)
    return move * np.log1p(reach) / reach


def m_step(
    model: Model, free: np.ndarray, found: Statistics, precision: np.ndarray, bounds: np.ndarray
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
    at = layout.slices["beta"]
    information = _hazard_information(model, found.hazard_mass) + precision[at, at]
    move = _newton(information, gradient[:, at], stuck[:, at])
    step[:, at] = _damped(move, model.shape.largest_change(move)[:, None])
    for at in map(layout.part, _numerical_parts(model)):
        move = gradient[:, at] / (found.information[:, at] + precision[at, at].diagonal() + 1e-9)
        step[:, at] = _damped(move, np.abs(move))
    return np.clip(free + step, lower, upper) - free, gradient
