"""The log weights that the recursion sums.

A labelling says of each event whether it is a parent, and its log likelihood is a sum over events.
A parent adds `begin`: the density of its wait, the chance of its kind, and the chance that its
episode ends at once. An offspring adds `extend`, the density of its gap and the odds that the
episode grows by one event, and the log of a ratio that depends on the episode's age.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxclem.forward import Weights
from jaxclem.model.counts import Ageing, Count, count_log_weights
from jaxclem.model.parameters import Params
from jaxclem.model.rows import Rows
from jaxclem.model.spec import Model

BEGIN = 0
EXTEND = 1


def row_terms(
    model: Model, params: Params, rows: Rows, rescaled: Array | None = None
) -> list[Float[Array, "row"]]:
    """For one block: `begin` and `extend`, then whatever parameters the age ratio depends on.

    A caller that has the `rescaled` waits already may pass them.
    """
    opening, counts, gaps, waits = model.parts
    rescaled = waits.rescaled(params, rows) if rescaled is None else rescaled
    ends_at_once, grows = counts.log_weights(params, rows)
    parent = jnp.where(rows.event, opening.log_weight(params, rows) + ends_at_once, 0.0)
    begin = parent + waits.log_weight(params, rows, rescaled)
    extend = jnp.where(rows.pinned, -jnp.inf, gaps.log_weight(params, rows) + grows)
    if rows.added_log_odds is not None:
        begin += jnp.minimum(rows.added_log_odds, 0)
        extend -= jnp.maximum(rows.added_log_odds, 0)
    if rows.parent_shift is not None:
        begin += rows.parent_shift
    return [begin, extend, *_ageing_terms(model, params, rows)]


def lane_weights(ageing: Ageing, terms: Sequence[Array], rows: Rows, cap: int) -> Weights:
    """The terms, with the ratio P(count + 1) / P(count) over P(1) / P(0) at each age.

    `rows` needs only its `structure`, each field as (row, lane).
    """
    law = ageing.law
    shape = episode_shape(rows, cap)

    def count_at(row: Array) -> Float[Array, "age lane"]:
        return jnp.where(rows.switch[row], *shape(row)).astype(float)

    def ratio(row: Array) -> Array:
        return law.taper(count_at(row), terms[2][row][None] if law.dispersed else 1.0)

    if not ageing.daily:
        return Weights(terms[BEGIN], terms[EXTEND], ratio)
    at_parents = counts_of_parents(terms[2:], cap)

    def daily_ratio(row: Array) -> Array:
        kind = rows.kind[row]
        switch = rows.switch[row]
        at_row = Carried.of([term[row] for term in terms[2:]])
        dispersion = jnp.where(switch, at_row.switches.dispersion, at_row.of_kind(kind).dispersion)
        # `extend` has the counts' means at the row's own time of day, but the parent's time counts.
        wanted, included = (
            count_log_weights(law, counts.switches, counts.of_kind(kind), switch)[1]
            for counts in (at_parents(row), at_row)
        )
        usable = jnp.isfinite(wanted) & jnp.isfinite(included)
        correction = jnp.where(usable, wanted, 0.0) - jnp.where(usable, included, 0.0)
        return law.taper(count_at(row), dispersion) * jnp.exp(correction)

    return Weights(terms[BEGIN], terms[EXTEND], daily_ratio)


def _ageing_terms(model: Model, params: Params, rows: Rows) -> list[Float[Array, "row"]]:
    """As few as will do, since the recursion is differentiated for each at every age."""
    counts = model.parts.counts
    if counts.daily:
        return count_terms(model, params, rows)
    if counts.closed_form:
        return []
    switches = counts.switches(params, None)
    repeats = counts.repeats(params, None, rows.kind)
    return [jnp.where(rows.switch, switches.dispersion, repeats.dispersion)]


def term_count(model: Model) -> int:
    counts = model.parts.counts
    return 4 + 2 * model.axis.size if counts.daily else 2 + counts.law.dispersed


def count_terms(model: Model, params: Params, rows: Rows) -> list[Float[Array, "row"]]:
    """The count laws of an episode that each row would open."""
    counts = model.parts.counts
    wave = rows.wave_at_end
    repeats = counts.all_repeats(params, wave, rows.kind)
    terms = (*counts.switches(params, wave), *repeats.mean, *jnp.asarray(repeats.dispersion))
    return [jnp.broadcast_to(term, rows.gap.shape) for term in terms]


class Carried(NamedTuple):
    """What `count_terms` gives, by name."""

    switches: Count
    repeats: list[Count]

    @staticmethod
    def of(terms: list[Array]) -> "Carried":
        means = terms[2 : len(terms) // 2 + 1]
        dispersions = terms[len(terms) // 2 + 1 :]
        return Carried(Count(*terms[:2]), list(map(Count, means, dispersions)))

    def of_kind(self, kind: Array) -> Count:
        chosen = self.repeats[0]
        for code, count in enumerate(self.repeats[1:], 1):
            chosen = Count(
                *(jnp.where(kind == code, a, b) for a, b in zip(count, chosen, strict=True))
            )
        return chosen


def looking_back(values: Array, cap: int, skip: int = 0) -> Callable[[Array | int], Array]:
    """A function from a row to `values` at `skip`, `skip` + 1, … rows before it: (age, lane)."""
    backwards = jnp.pad(values, ((cap + skip, 0), (0, 0)), mode="edge")[::-1]
    return lambda row: jax.lax.dynamic_slice_in_dim(backwards, len(values) - 1 - row + skip, cap)


def episode_shape(rows: Rows, cap: int) -> Callable[[Array | int], tuple[Array, Array]]:
    """For each age of the episode that a row meets: its segments, and the last one's length."""
    earlier = looking_back(rows.switches, cap)
    ages = jnp.arange(1, cap + 1, dtype=jnp.int32)

    def shape(row: Array | int) -> tuple[Array, Array]:
        # An age that reaches into another history has no weight, but must stay a valid count.
        segments = jnp.maximum(1 + rows.switches[row][None] - earlier(row), 1)
        return segments, jnp.minimum(ages[:, None], rows.run[row][None])

    return shape


def counts_of_parents(carried: Sequence[Array], cap: int) -> Callable[[Array | int], Carried]:
    """The count laws of the episode that a row meets, by age: those at its parent's time."""
    views = [looking_back(term, cap, 1) for term in carried]
    return lambda row: Carried.of([view(row) for view in views])
