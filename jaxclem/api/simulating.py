"""`simulate`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxclem.arguments import Moment, Seed, Zone
from jaxclem.errors import InputError, check_count, check_number
from jaxclem.events.clock import Clock, Span, parse_moment
from jaxclem.events.spans import checked_span
from jaxclem.model.parameters import Params
from jaxclem.model.spec import Model, check_model
from jaxclem.model.values import model_of, to_free
from jaxclem.simulation.frames import simulated_frame


def _span(start: Any, end: Any, tz: Any) -> Span:
    zone = tz or getattr(start, "tzinfo", None) or getattr(end, "tzinfo", None)
    dated = not isinstance(end, int | float | np.number)
    clock = (Clock.of(zone) if zone else Clock(naive=True)) if dated else None
    return checked_span(
        Span(parse_moment("start", start, clock), parse_moment("end", end, clock), clock)
    )


def simulate(
    params: Params | Sequence[Params],
    *,
    model: Model | None = None,
    end: Moment,
    start: Moment = 0,
    seed: Seed = None,
    n_users: int | None = None,
    tz: Zone | None = None,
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
    model = model_of(each[0], model)
    free = np.stack([to_free(own, model) for own in each])
    return simulated_frame(
        model,
        np.repeat(free, count // len(each), 0),
        _span(start, end, tz),
        seed,
        resolution or 0.0,
    )
