"""The likeliest episodes, as a table."""

import numpy as np
import pandas as pd

from jaxclem.estimation.labels import likeliest_episodes
from jaxclem.events.clock import Clock
from jaxclem.events.histories import Histories, positions_by_span
from jaxclem.results.record import Record


def event_times(histories: Histories) -> "np.ndarray | pd.DatetimeIndex":
    """On the users' clock if they share one, and else in UTC."""
    clocks = {span.clock for span in histories.spans}
    raw = np.empty(len(histories.time), float if None in clocks else np.int64)
    for span, at in positions_by_span(histories.spans, histories.counts):
        raw[at] = span.raw(histories.time[at])
    clock = clocks.pop() if len(clocks) == 1 else Clock()
    return clock.stamps(raw) if clock else raw


def episode_table(record: Record) -> pd.DataFrame:
    """For a record whose histories were all fitted."""
    histories = record.events
    first, size, probability = likeliest_episodes(
        record.model, record.estimates.free, histories, record.options.window
    )
    last, times, owner = first + size - 1, event_times(histories), histories.owner[first]
    letters = np.where(histories.kind, ord("O"), ord("R")).astype(np.uint8).tobytes().decode()
    originals = np.add.reduceat(histories.kind, first, dtype=int)
    return pd.DataFrame(
        {
            "user": np.array(record.users, object)[owner],
            "period": np.array(record.periods, object)[owner],
            "start": times[first],
            "end": times[last],
            "minutes": (histories.time[last] - histories.time[first]) * 1440,
            "size": size,
            "originals": originals,
            "reposts": size - originals,
            "kinds": [letters[a : b + 1] for a, b in zip(first, last, strict=True)],
            "probability": probability,
        }
    )
