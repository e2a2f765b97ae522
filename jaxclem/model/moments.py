"""What the parameters imply for an episode."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxclem.model.hazards import daily_wave
from jaxclem.model.parameters import Params
from jaxclem.model.spec import Model

MINUTES = 1440


def _moments_at(model: Model, params: Params, wave: Array) -> Array:
    opening, counts, gaps, _ = model.parts
    opens = opening.usual(params, wave, lambda first: counts.visits(params, wave, first)[1])
    entered = counts.visits(params, wave, opens)[0]
    segments = opens + entered
    repeats = segments * counts.all_repeats(params, wave, 0).mean

    def of_kind(kind: Array) -> tuple[Array, Array, Array | float]:
        same, other = (gaps.law_of(params, kind, switch, wave) for switch in (False, True))
        return same.mean(), other.mean(), same.thread_share()

    after_same, after_other, in_thread = jax.vmap(of_kind)(jnp.arange(model.axis.size))
    size = (segments + repeats).sum()
    length = repeats @ after_same + entered @ after_other
    return jnp.stack([size, length, length + opens @ after_other, repeats @ in_thread])


def episode_moments(model: Model, params: Params) -> dict[str, Array]:
    """Means over episodes. Laws that vary by day are averaged over the parents' times."""
    waits = model.parts.waits
    if model.daily:
        hours = (np.arange(48) + 0.5) / 48
        moments = jax.vmap(lambda wave: _moments_at(model, params, wave))(
            np.stack(daily_wave(hours), 1)
        )
        means = jax.nn.softmax(waits.log_curve(params, hours)) @ moments
    else:
        means = _moments_at(model, params, jnp.zeros(2))
    size, length, paper_length, in_threads = means
    return {
        "episode_size": size,
        "episode_minutes": length * MINUTES,
        "paper_episode_minutes": paper_length * MINUTES,  # counts a gap before the parent too
        "daily_hazard": waits.daily_hazard(params),
        **({"thread_events": in_threads} if model.threads else {}),
    }


def moment_names(model: Model) -> list[str]:
    names = ["episode_size", "episode_minutes", "paper_episode_minutes", "daily_hazard"]
    return [*names, "thread_events"] if model.threads else names
