"""Waits: the time from an episode's last event to the next parent.

The hazard λ(t) is a daily shape, times factors for the weekday, recent events and the pace. Its
integral Λ over a wait is the *rescaled wait*, which follows the part's law: exponential in the
paper.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxclem.arrays import AnyArray, SameArray, namespace
from jaxclem.model import integral, priors
from jaxclem.model.hazards import Hazard
from jaxclem.model.integral import EXCITATION_RATES, by_scale, by_weekday, fading
from jaxclem.model.laws import WaitLaw
from jaxclem.model.parameters import IDENTITY, Parameter, Params, Role, coefficients
from jaxclem.model.part import Part, ScoredTerms
from jaxclem.model.rows import Rows
from jaxclem.wording import clock_time

_HOURS = 24
_MOST_RECENT = 10  # events, at which saturating excitation levels off
_LEAST = 1e-12  # a rescaled wait; laws may be singular at zero


@dataclass(frozen=True, eq=False)
class Waits(Part):
    law: WaitLaw
    shape: Hazard
    excitation: bool
    weekday: bool
    censored: bool
    pace: bool
    saturating: bool

    def _beta(self) -> Parameter:
        flat = self.shape.flat
        if self.priors and self.shape.pieces > 1:
            beta = coefficients("beta", len(flat), 1.0, priors.smooth_day(len(flat), *priors.DAY))
        else:
            uneven = np.eye(len(flat)) - np.outer(flat, flat) / (flat @ flat)
            beta = coefficients("beta", len(flat), priors.PENALTY_SPREAD, uneven)
        return beta._replace(role=Role.HAZARD, between_sd=1.0)

    def parameters(self) -> list[Parameter]:
        excitation = self.kinds.shared(
            lambda x: Parameter(
                f"excitation{x}",
                *priors.TYPICAL[f"excitation{x}"],
                size=3,
                may_be_zero=True,
                pooled=False,
            )
        )
        # A fit has seen its whole span's level, so it undervalues the pace, as would a population.
        pace = Parameter("pace", *priors.TYPICAL["pace"], (-3.0, 3.0), IDENTITY, pooled=False)
        parameters = [self._beta()]
        if self.excitation:
            parameters += excitation
        if self.weekday:
            parameters.append(coefficients("weekday", 6, 1.0, priors.week(*priors.WEEK)))
        if self.pace:
            parameters.append(pace)
        shapes = [shape._replace(name=f"wait_{shape.name}") for shape in self.law.parameters()]
        return parameters + shapes

    @property
    def cycles(self) -> bool:
        return len(self.shape.flat) > 1

    @property
    def cells(self) -> int:
        return integral.grid(self.shape).cells

    def shapes(self, params: Params) -> dict[str, Array]:
        return {shape.name: params[f"wait_{shape.name}"] for shape in self.law.parameters()}

    @property
    def kept(self) -> float:
        """The share of earlier events' excitation that each event leaves."""
        return 1 - 1 / _MOST_RECENT if self.saturating else 1.0

    def raised(self, params: Params, recent: Array) -> Float[Array, "scale ..."]:
        """How far recent events have raised the hazard, for each time scale."""
        if self.kinds.many:
            return by_scale(params["excitation"], recent.sum(0))
        return reduce(
            jnp.add, [by_scale(params[f"excitation{x}"], recent[x]) for x in self.kinds.codes]
        )

    def log_level(self, params: Params, pace: Array) -> Array | float:
        """Log of the factor that holds throughout a wait."""
        return params["pace"] * pace if self.pace else 0.0

    def log_boost(
        self,
        params: Params,
        clock: Array,
        recent: Array,
        elapsed: Array,
        pace: Array,
    ) -> Array:
        """Log of the factor that weekday, pace and excitation put on the daily hazard."""
        boost = by_weekday([0.0, *params.get("weekday", ())], jnp.floor(clock))
        boost += self.log_level(params, pace)
        if not self.excitation:
            return boost
        faded = self.raised(params, recent) * fading(EXCITATION_RATES, elapsed)
        return boost + jnp.log(1 + faded.sum(0))

    def log_hazard(self, params: Params, clock: Array, *past: Array) -> Array:
        """`past` is as `log_boost` takes it."""
        daily = self.shape.log_rate(params["beta"], clock)
        return daily + self.log_boost(params, clock, *past)

    def rescaled(
        self, params: Params, rows: Rows, offset: Array | float = 0.0
    ) -> Float[Array, "row"]:
        """Λ over each wait of a block. The gradient for `offset` is the hazard's mass by cell."""
        factors = jnp.ones(1)
        if self.weekday:
            factors = jnp.exp(jnp.concatenate([jnp.zeros(1), params["weekday"]]))
        nodes = integral.at_nodes(self.shape, params["beta"], offset)
        plain, *faded = integral.over_waits(nodes, factors, rows, self.excitation)
        if self.excitation:
            plain += (self.raised(params, rows.recent) * jnp.stack(faded)).sum(0)
        if rows.hazard_shift is not None:
            plain *= jnp.exp(rows.hazard_shift)
        return plain * jnp.exp(self.log_level(params, rows.pace)) if self.pace else plain

    def log_survival(self, params: Params, rescaled: Array) -> Array:
        if self.law.memoryless:
            return -rescaled
        tail = self.law.log_survival(jnp.maximum(rescaled, _LEAST), **self.shapes(params))
        return jnp.where(rescaled > _LEAST, tail, 0.0)

    def log_density(self, params: Params, rescaled: Array) -> Array:
        """Of the rescaled wait."""
        if self.law.memoryless:
            return -rescaled
        return self.law.log_density(jnp.maximum(rescaled, _LEAST), **self.shapes(params))

    def log_weight(self, params: Params, rows: Rows, rescaled: Array) -> Array:
        """Of each row's wait, if it is ended by a parent or by no event."""
        log_hazard = self.log_hazard(params, rows.clock[1:], *rows.past)
        if rows.hazard_shift is not None:
            log_hazard += rows.hazard_shift
        timed = rows.event if rows.timed is None else rows.timed
        floored = rescaled
        half = jnp.zeros(())
        if rows.tick is not None:
            tied = rows.gap < 0.34 * rows.tick
            floored = jnp.where(tied, jnp.exp(log_hazard) * rows.gap, rescaled)
            half = jnp.where(tied & self.censored, np.log(0.5), 0.0)  # a tie's cell is half as wide
        ended = log_hazard + self.log_density(params, floored) + half
        return jnp.where(timed, ended, self.log_survival(params, rescaled))

    def log_mean(self, params: Params) -> Array:
        """Of the rescaled wait."""
        return jnp.log(self.law.mean(**self.shapes(params)))

    def scored(self, params: Params, rows: Rows, parent: Array, offspring: Array) -> ScoredTerms:
        terms: ScoredTerms = [(parent, self.log_boost(params, rows.clock[1:], *rows.past))]
        if self.law.parameters():
            # At a few quantiles of the law, the squared score averages to its information.
            shapes = self.shapes(params)
            levels = np.log((np.arange(len(rows.gap)) * 0.618034 + 0.3) % 1)
            quantiles = self.law.inverse_survival(levels, **jax.lax.stop_gradient(shapes))
            terms.append((parent.mean(), self.law.log_density(quantiles, **shapes)))
        return terms

    @cached_property
    def _outer(self) -> np.ndarray:
        design, weights, cells = integral.grid(self.shape)
        return np.einsum("inc,jnc->cij", design * weights * cells, design)

    def hazard_information(self, mass: AnyArray) -> AnyArray:
        """For β the M-step is a Poisson regression. Within a cell, the hazard is taken as level."""
        outer = self._outer
        cells = self.cells
        # A product for each job rounds it the same way whatever else is in the batch.
        return (mass[:, None] @ outer.reshape(cells, -1)).reshape(-1, *outer.shape[1:])

    @cached_property
    def _hourly_maps(self) -> tuple[np.ndarray, np.ndarray]:
        """One smooths the hours, and the other fits coefficients to them."""
        smooth = sum(np.roll(np.eye(_HOURS), lag, 1) * (3 - abs(lag)) / 9 for lag in range(-2, 3))
        design = self.shape.design((np.arange(_HOURS) + 0.5) / _HOURS)
        solve = np.linalg.solve(design.T @ design + 0.01 * np.eye(design.shape[1]), design.T)
        return smooth + np.full(_HOURS, 0.02 / _HOURS), solve

    def smoothed(self, hours: np.ndarray) -> np.ndarray:
        """Counts as (history, hour), with no hour empty."""
        # einsum, unlike BLAS, rounds each history the same way whatever else is in the batch.
        return np.einsum("hg,gf->hf", hours, self._hourly_maps[0]) + 1e-3

    def start(self, parents: np.ndarray, days: np.ndarray) -> np.ndarray:
        """Coefficients that follow the log of a smoothed histogram of the parents' hours."""
        if self.pooled and not self.cycles:
            return np.log((parents.sum(1) + 1e-3) / days)[:, None]
        log_rate = np.log(self.smoothed(parents) * _HOURS)
        level = log_rate.mean(1, keepdims=True)
        shape = np.einsum("hg,bg->hb", log_rate - level, self._hourly_maps[1])
        return shape + (level - np.log(days)[:, None]) * self.shape.flat

    def log_curve(self, params: Params, phases: SameArray) -> SameArray:
        """(phase, …): the log hazard on an average day, without excitation. NumPy or JAX alike."""
        curve = self.shape.design(phases) @ params["beta"]
        logs = params.get("weekday")
        xp = namespace(curve)
        return curve if logs is None else curve + xp.log((1 + xp.exp(logs).sum(0)) / 7)

    def daily_hazard(self, params: Params) -> Array:
        """The integral of that hazard over the day."""
        grid = integral.grid(self.shape)
        weekdays = (1 + jnp.exp(params["weekday"]).sum(0)) / 7 if self.weekday else 1.0
        return (grid.weights * integral.at_nodes(self.shape, params["beta"])).sum() * weekdays

    def peaks(self, params: Params, cells: int) -> Float[Array, "cell lane"]:
        """Ceilings on the hazard without excitation, in equal cells of the day."""
        minutes = np.arange(1440).reshape(cells, -1)
        design = self.shape.design(np.column_stack([minutes, minutes[:, -1] + 1]) / 1440)
        daily = (design @ params["beta"]).max(1)
        weekday = jnp.maximum(params["weekday"].max(0), 0.0) if self.weekday else 0.0
        # The margin covers the time between minutes. The floor keeps their running sum rising.
        return 1.02 * jnp.exp(jnp.maximum(daily, daily.max(0) - 12) + weekday)

    def findings(self, params: Params, labels: list[str]) -> list[str]:
        day = np.arange(288) / 288
        peak = day[np.argmax(self.shape.design(day) @ params["beta"])]
        sentences = []
        if self.cycles:
            sentences.append(f"An episode is likeliest to start at about {clock_time(peak)}.")
        if self.pace and np.isfinite(factor := (4 / 3) ** params["pace"]):
            sentences.append(
                f"After days twice as busy as usual, episodes start {factor:.2f} times as often."
            )
        return sentences
