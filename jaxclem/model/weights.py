"""From parameters and rows to the weights that the recursion sums."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxclem.forward import Weights
from jaxclem.model import laws, waits
from jaxclem.model.laws import Count, Counts, safe_log
from jaxclem.model.parameters import Params
from jaxclem.model.rows import Rows
from jaxclem.model.spec import Model

BEGIN, EXTEND = 0, 1


def wave_at_end(rows: Rows) -> Any:
    return None if rows.wave is None else rows.wave[:, 1:]


def wave_at_start(rows: Rows) -> Any:
    return None if rows.wave is None else rows.wave[:, :-1]


def log_parent_kind(params: Params, rows: Rows, kind: Any) -> Float[Array, "row"]:
    memory = waits.kind_memory(params, rows.recent, rows.elapsed)
    return laws.log_opening(params, kind, wave_at_end(rows), memory)


def log_gap(model: Model, params: Params, rows: Rows) -> Float[Array, "row"]:
    components = laws.gap_components(model, params, rows.kind, rows.switch, wave_at_start(rows))
    return laws.log_gap_density(components, rows.gap)


def _count_steps(model: Model, counts: Counts, kind: Array, switch: Array) -> tuple[Array, Array]:
    """The counts' part in the log weights of a parent, and of an episode's first offspring."""
    law = model.count_law

    def of_kind(value: Callable[[Count], Array]) -> Array:
        return jnp.where(kind, value(counts.originals), value(counts.reposts))

    alone = of_kind(lambda count: law.log_zero(*count))
    same = of_kind(lambda count: safe_log(law.first_step(*count)))
    other = safe_log(law.first_step(*counts.switches)) + alone
    return law.log_zero(*counts.switches) + alone, jnp.where(switch, other, same)


def row_terms(
    model: Model, params: Params, rows: Rows, integral: Any = None
) -> list[Float[Array, "row"]]:
    """For one block: `begin` and `extend`, then whatever parameters the age ratio depends on.

    A caller that has the `integral` of the hazard already may pass it.
    """
    integral = waits.integrated_hazard(model, params, rows) if integral is None else integral
    counts = laws.counts_at(model, params, wave_at_end(rows))
    opens, grows = _count_steps(model, counts, rows.kind, rows.switch)
    arrives = waits.log_hazard(model, params, rows.clock[1:], rows.recent, rows.elapsed)
    parent = arrives + log_parent_kind(params, rows, rows.kind) + opens
    begin = jnp.where(rows.event, parent, 0.0) - integral
    extend = jnp.where(rows.pinned, -jnp.inf, log_gap(model, params, rows) + grows)
    carried = count_terms(model, params, rows) if ratio_has_parameters(model) else []
    return [begin, extend, *carried]


def term_count(model: Model) -> int:
    return 2 + ratio_has_parameters(model) * len(Counts._fields) * len(Count._fields)


def ratio_has_parameters(model: Model) -> bool:
    return model.count_law.dispersed or model.daily_counts


def count_terms(model: Model, params: Params, rows: Rows) -> list[Float[Array, "row"]]:
    counts = laws.counts_at(model, params, wave_at_end(rows))
    return [jnp.broadcast_to(term, rows.gap.shape) for term in jax.tree.leaves(counts)]


def carried_counts(terms: Any) -> Counts:
    return Counts(*(Count(terms[at], terms[at + 1]) for at in (2, 4, 6)))


def looking_back(values: Array, cap: int, skip: int = 0) -> Callable[[Array], Array]:
    """A function from a row to `values` at `skip`, `skip` + 1, … rows before it: (age, lane)."""
    backwards = jnp.pad(values, ((cap + skip, 0), (0, 0)), mode="edge")[::-1]
    return lambda row: jax.lax.dynamic_slice_in_dim(backwards, len(values) - 1 - row + skip, cap)


def episode_shape(rows: Rows, cap: int) -> Callable[[Array], tuple[Array, Array]]:
    """For each age of the episode that a row meets: its segments, and the last one's length."""
    earlier, ages = looking_back(rows.switches, cap), jnp.arange(1, cap + 1, dtype=jnp.int32)

    def shape(row: Array) -> tuple[Array, Array]:
        # An age that reaches into another history has no weight, but must stay a valid count.
        segments = jnp.maximum(1 + rows.switches[row][None] - earlier(row), 1)
        return segments, jnp.minimum(ages[:, None], rows.run[row][None])

    return shape


def counts_of_parents(terms: list[Array], cap: int) -> Callable[[Array], Counts]:
    """The count laws of the episode that a row meets, by age: those at its parent's time."""
    views = jax.tree.map(lambda term: looking_back(term, cap, 1), carried_counts(terms))
    return lambda row: jax.tree.map(lambda view: view(row), views)


def lane_weights(model: Model, terms: list[Array], rows: Rows, cap: int) -> Weights:
    """`rows` needs only `kind`, `switch`, `run` and `switches`, each as (row, lane)."""
    shape = episode_shape(rows, cap)
    at_parents = counts_of_parents(terms, cap) if model.daily_counts else None

    def ratio(row: Array) -> Array:
        kind, switch = rows.kind[row], rows.switch[row]
        count = jnp.where(switch, *shape(row)).astype(float)
        if not ratio_has_parameters(model):
            return model.count_law.taper(count, None)
        own = carried_counts([term[row] for term in terms])
        dispersion = jnp.where(switch, own.switches.dispersion, own.of(kind).dispersion)
        taper = model.count_law.taper(count, dispersion)
        if at_parents is None:
            return taper
        # `extend` holds the step at the row's own time of day; the parent's time is what counts.
        wanted, held = (_count_steps(model, c, kind, switch)[1] for c in (at_parents(row), own))
        usable = jnp.isfinite(wanted) & jnp.isfinite(held)
        return taper * jnp.exp(jnp.where(usable, wanted, 0.0) - jnp.where(usable, held, 0.0))

    return Weights(terms[BEGIN], terms[EXTEND], ratio)
