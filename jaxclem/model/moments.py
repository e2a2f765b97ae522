"""What the parameters imply for an episode."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxclem.model import laws, waits
from jaxclem.model.hazards import daily_wave
from jaxclem.model.parameters import Params
from jaxclem.model.spec import Model

MINUTES = 1440


def _mean_gaps(model: Model, params: Params, kind: bool, switch: bool, wave: Array) -> Array:
    """The mean gap in days, and the chance that it is a thread's."""
    parts = laws.gap_components(model, params, kind, switch, wave)
    mean = sum(jnp.exp(g.log_share - g.log_rate) * g.law.mean(**g.shapes) for g in parts)
    return jnp.stack([mean, jnp.exp(parts[1].log_share) if model.threads else 0.0])


def _moments_at(model: Model, params: Params, wave: Array) -> Array:
    counts = laws.counts_at(model, params, wave)
    # Kinds alternate, so an odd number of switches favours the kind that did not open.
    odd = -jnp.expm1(model.count_law.log_generating(-1.0, *counts.switches)) / 2
    size, inside, opening_gap = jnp.zeros(()), jnp.zeros(2), jnp.zeros(())
    for kind in (True, False):
        opens = jnp.exp(laws.log_opening(params, kind, wave))
        entered = counts.switches.mean / 2 + (0.5 - opens) * odd
        segments = opens + entered
        repeats = segments * counts.of(kind).mean
        after_same, after_other = (_mean_gaps(model, params, kind, s, wave) for s in (False, True))
        size += segments + repeats
        inside += repeats * after_same + entered * after_other
        opening_gap += opens * after_other[0]
    return jnp.stack([size, inside[0], inside[0] + opening_gap, inside[1]])


def episode_moments(model: Model, params: Params) -> dict[str, Array]:
    """Means over episodes. Laws that vary by day are averaged over the parents' times."""
    if model.daily:
        hours = (np.arange(48) + 0.5) / 48
        moments = jax.vmap(lambda wave: _moments_at(model, params, wave))(
            np.stack(daily_wave(hours), 1)
        )
        found = jax.nn.softmax(model.shape.design(hours) @ params["beta"]) @ moments
    else:
        found = _moments_at(model, params, jnp.zeros(2))
    size, length, paper_length, in_threads = found
    return {
        "episode_size": size,
        "episode_minutes": length * MINUTES,
        "paper_episode_minutes": paper_length * MINUTES,  # counts a gap before the parent too
        "daily_hazard": waits.daily_hazard(model, params),
        **({"thread_events": in_threads} if model.threads else {}),
    }


def moment_names(model: Model) -> list[str]:
    names = ["episode_size", "episode_minutes", "paper_episode_minutes", "daily_hazard"]
    return names + ["thread_events"] * model.threads
