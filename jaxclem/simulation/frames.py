"""Simulated events as the frames that users get."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxclem.arguments import Seed
from jaxclem.errors import InputError
from jaxclem.events.clock import Span
from jaxclem.events.histories import Histories
from jaxclem.events.log import kind_column
from jaxclem.model.spec import Model
from jaxclem.simulation.paths import MOST_EVENTS, rounded, simulate_histories

_MOST_IN_ALL = 200_000_000


def user_names(count: int) -> list[str]:
    return [f"u{number:0{max(4, len(str(count)))}d}" for number in range(1, count + 1)]


def events_frame(histories: Histories, kinds: Sequence[str]) -> pd.DataFrame:
    """For simulated histories that share a span."""
    user = pd.array(user_names(len(histories)), dtype="str").take(histories.owner)
    time, kind = histories.spans[0].times(histories.time), histories.kind.astype(int)
    return pd.DataFrame({"user": user, "time": time, "kind": kind_column(kind, kinds)})


def plain_rates(model: Model, free: np.ndarray) -> np.ndarray:
    """For each row of `free`, roughly its parents a day without excitation."""
    curves = model.parts.waits.log_curve(model.layout.params(free.T), np.arange(48) / 48)
    return np.exp(curves).mean(0)


def simulated_frame(
    model: Model, free: np.ndarray, span: Span, seed: Seed, resolution: float = 0.0
) -> pd.DataFrame:
    limit = min(MOST_EVENTS, _MOST_IN_ALL // len(free))
    if model.excitation:  # it can run away; stop far above what the plain hazard would give
        limit = int(min(limit, 10_000 + 1000 * plain_rates(model, free).max() * span.days))
    found = simulate_histories(model, free, [span] * len(free), np.random.default_rng(seed), limit)
    if not found.finished.all():
        raise InputError(
            f"A simulated user passed {limit:,} events. Lower the hazard or the excitation, "
            "or shorten the span."
        )
    frame = events_frame(rounded(found.histories, resolution), model.kinds)
    return frame.assign(parent=found.parent)
