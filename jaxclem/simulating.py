"""`simulate`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxclem.errors import InputError, check_count, check_number
from jaxclem.estimation.options import check_model
from jaxclem.estimation.simulation import MOST_EVENTS, rounded, simulate_histories
from jaxclem.events.clock import Clock, Span, parse_moment
from jaxclem.events.histories import Histories
from jaxclem.events.spans import checked_span
from jaxclem.model.parameters import Params
from jaxclem.model.spec import Model
from jaxclem.model.values import to_free

_MOST_IN_ALL = 200_000_000


def _span(start: Any, end: Any, tz: Any) -> Span:
    zone = tz or getattr(start, "tzinfo", None) or getattr(end, "tzinfo", None)
    dated = not isinstance(end, int | float | np.number)
    clock = (Clock.of(zone) if zone else Clock(naive=True)) if dated else None
    return checked_span(
        Span(parse_moment("start", start, clock), parse_moment("end", end, clock), clock)
    )


def user_names(count: int) -> list[str]:
    return [f"u{number:0{max(4, len(str(count)))}d}" for number in range(1, count + 1)]


def events_frame(histories: Histories) -> pd.DataFrame:
    """For simulated histories that share a span."""
    user = pd.array(user_names(len(histories)), dtype="str").take(histories.owner)
    time = histories.spans[0].times(histories.time)
    return pd.DataFrame({"user": user, "time": time, "kind": histories.kind.astype(int)})


def simulated_frame(
    model: Model, free: np.ndarray, span: Span, seed: Any, resolution: float = 0.0
) -> pd.DataFrame:
    limit = min(MOST_EVENTS, _MOST_IN_ALL // len(free))
    if model.excitation:  # it can run away; stop far above what the plain hazard would give
        plain = np.exp(
            model.layout.params(free.T)["beta"].T @ model.shape.design(np.arange(48) / 48).T
        ).mean(1)
        limit = int(min(limit, 10_000 + 1000 * plain.max() * span.days))
    found = simulate_histories(model, free, [span] * len(free), np.random.default_rng(seed), limit)
    if not found.finished.all():
        raise InputError(
            f"A simulated user passed {limit:,} events. Lower the hazard or the excitation, "
            "or shorten the span."
        )
    return events_frame(rounded(found.histories, resolution)).assign(parent=found.parent)


def simulate(
    params: Params | Sequence[Params],
    *,
    model: Model | None = None,
    end: Any,
    start: Any = 0,
    seed: Any = None,
    n_users: int | None = None,
    tz: Any = None,
    resolution: float | None = None,
) -> pd.DataFrame:
    """Events drawn from the model: a DataFrame of `user`, `time`, `kind` and `parent`.

    Args:
        params: one dict for all users, or a list with one for each.
        start, end: days, or dates. An episode under way at `end` is cut there.
        seed: anything that `numpy.random.default_rng` takes.
        n_users: how many independent users; one by default.
        tz: the zone, if `start` and `end` are dates.
        resolution: round times down to this many days, as a clock would.
    """
    check_model(model := model or Model())
    each = [params] if isinstance(params, Mapping) else list(params)
    check_count("n_users", count := len(each) if n_users is None else n_users)
    if len(each) not in (1, count):
        raise InputError(
            f"There are {len(each)} sets of parameters for {count} users. Leave n_users out."
        )
    if resolution is not None:
        check_number("resolution", resolution)
    model = model.for_kinds(all(isinstance(own, Mapping) and "alpha" not in own for own in each))
    free = np.stack([to_free(own, model) for own in each])
    return simulated_frame(
        model,
        np.repeat(free, count // len(each), 0),
        _span(start, end, tz),
        seed,
        resolution or 0.0,
    )
