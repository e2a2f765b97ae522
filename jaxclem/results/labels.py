"""The input's rows, each with its episode."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxclem.data.histories import ranges
from jaxclem.errors import InputError, warn
from jaxclem.estimation.posterior import label, likeliest_parents
from jaxclem.fitting.result import Origin, Record
from jaxclem.model.blocks import build_blocks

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
    if record.events.probability is not None:
        return record.events.probability
    blocks = build_blocks(record.events, record.model, record.options.window)
    return blocks.at_events(label(record.model, record.estimates.free, blocks).parent)


def divided_events(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Each event's chance of being a start, NaN if it was not fitted; and whether it is one."""
    histories = record.events
    if record.rule and histories.probability is not None:
        return histories.probability, record.rule.starts(histories.probability)
    chance, starts = np.full(len(histories.time), np.nan), np.zeros(len(histories.time), bool)
    for which, part in fitted_parts(record):
        at = ranges(histories.firsts[which], histories.counts[which])
        blocks = build_blocks(part.events, part.model, part.options.window)
        starts[at] = blocks.at_events(likeliest_parents(part.model, part.estimates.free, blocks))
        chance[at] = event_probabilities(part)
    return chance, starts


def label_table(record: Record) -> pd.DataFrame:
    chance, starts = divided_events(record)
    event, leads, index = record.origin or Origin.in_order(len(chance))
    chance = np.append(chance, np.nan)[event]  # the last entry serves the rows that are no event
    episode = pd.arrays.IntegerArray((np.cumsum(starts) - 1)[event], np.isnan(chance))
    return pd.DataFrame({"episode": episode, "parent_probability": chance * leads}, index)


def joinable_labels(record: Record) -> pd.DataFrame:
    table = label_table(record)
    if table.index.has_duplicates:
        warn(
            "The input's index repeats, so a join on it would multiply the rows. Use "
            "jaxclem.label, or assign these labels by position."
        )
    return table
