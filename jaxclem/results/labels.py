"""The input's rows, each with its episode."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxclem.errors import InputError
from jaxclem.estimation.labels import label, likeliest_parents
from jaxclem.events.histories import ranges
from jaxclem.model.blocks import build_blocks
from jaxclem.results.record import Origin, Record

_AT_ONCE = 2000  # histories, which bounds the memory of the batched methods


def fitted_parts(record: Record, fewest: int = 1) -> Iterator[tuple[np.ndarray, Record]]:
    """The fitted histories, some at a time, with their positions."""
    fitted = np.flatnonzero(record.estimates.fitted)
    if not fitted.size:
        raise InputError("Nothing was fitted. Lower min_events, or widen the span.")
    size = min(_AT_ONCE, max(-(-len(fitted) // fewest), 100))
    for start in range(0, len(fitted), size):
        yield (which := fitted[start : start + size]), record.take(which)


def event_probabilities(record: Record) -> np.ndarray:
    """For a record whose histories were all fitted."""
    blocks = build_blocks(record.events, record.model, record.options.window)
    return blocks.at_events(label(record.model, record.estimates.free, blocks).parent)


def label_table(record: Record) -> pd.DataFrame:
    histories = record.events
    # The last entry serves the rows that are no event.
    chance, starts = (
        np.full(len(histories.time) + 1, np.nan),
        np.zeros(len(histories.time) + 1, bool),
    )
    for which, part in fitted_parts(record):
        at = ranges(histories.firsts[which], histories.counts[which])
        blocks = build_blocks(part.events, part.model, part.options.window)
        starts[at] = blocks.at_events(likeliest_parents(part.model, part.estimates.free, blocks))
        chance[at] = event_probabilities(part)
    event, leads, index = record.origin or Origin.in_order(len(histories.time))
    episode = pd.arrays.IntegerArray((np.cumsum(starts) - 1)[event], np.isnan(chance[event]))
    return pd.DataFrame({"episode": episode, "parent_probability": chance[event] * leads}, index)
