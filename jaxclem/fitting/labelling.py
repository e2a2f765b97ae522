"""Each event's episode, by an id that outlasts a longer log."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from jaxclem.data.histories import Histories, Subjects
from jaxclem.engine.batches import Loaded
from jaxclem.estimation.config import Options
from jaxclem.estimation.population import Normal
from jaxclem.files import written_atomically
from jaxclem.fitting.dividing import start_probabilities
from jaxclem.sessions.rule import Rule

LABEL_COLUMNS = ("episode_id", "start_probability")
_DIGITS = np.frombuffer(bytes(range(256)).hex().encode(), np.uint16)


class Totals(NamedTuple):
    """What the command says of a division. Parts of a log add up."""

    rows: int
    users: int
    sizes: pd.Series  # the number of episodes of each size
    lengths: pd.Series  # and of each length in days, to about four digits

    def plus(self, other: "Totals") -> "Totals":
        counts = (a.add(b, fill_value=0) for a, b in zip(self[2:], other[2:], strict=True))
        return Totals(self.rows + other.rows, self.users + other.users, *counts)


def _milliseconds(histories: Histories, events: np.ndarray) -> np.ndarray:
    """Of some events, since 1970 or day zero. Finer digits would depend on where a span starts."""
    starts = np.array([span.start for span in histories.spans])[histories.owner[events]]
    if histories.spans[0].clock:
        return (starts // 1000 + np.round(histories.time[events] * 864e8).astype(np.int64)) // 1000
    return np.round((starts + histories.time[events]) * 864e8).astype(np.int64) // 1000


def episode_ids(subjects: Subjects, first: np.ndarray) -> pa.Array:
    """Sixteen hexadecimal digits: a hash of the user and of the episode's first moment."""
    histories = subjects.histories
    users = pd.util.hash_array(np.array(subjects.users, object), categorize=False)
    keys = users[histories.owner[first]] ^ pd.util.hash_array(_milliseconds(histories, first))
    # Episodes can begin within one millisecond, and are then told apart by their order.
    index = np.arange(len(keys))
    repeat = index - np.maximum.accumulate(np.where(keys != np.roll(keys, 1), index, 0))
    digits = _DIGITS[pd.util.hash_array(keys + repeat.astype(np.uint64)).view(np.uint8)]
    offsets = np.arange(len(keys) + 1, dtype=np.int64) * 16
    return pa.LargeStringArray.from_buffers(len(keys), pa.py_buffer(offsets), pa.py_buffer(digits))


def label_columns(
    subjects: Subjects, chance: np.ndarray, starts: np.ndarray, event_of_row: np.ndarray
) -> tuple[dict[str, pa.Array], Totals]:
    """For the input's rows. One that is no event, at -1, gets missing values."""
    first, missing = np.flatnonzero(starts), event_of_row < 0
    episode = pa.array((np.cumsum(starts, dtype=np.int32) - 1)[event_of_row], mask=missing)
    columns = (
        episode_ids(subjects, first).take(episode),
        pa.array(chance[event_of_row], mask=missing),
    )
    sizes, time = np.diff(first, append=len(starts)), subjects.histories.time
    lengths = np.exp(np.log(time[first + sizes - 1] - time[first] + 1e-15).round(4))
    counts = (pd.Series(own).value_counts(sort=False) for own in (sizes, lengths))
    totals = Totals(len(event_of_row), int(np.count_nonzero(subjects.n_events)), *counts)
    return dict(zip(LABEL_COLUMNS, columns, strict=True)), totals


def kept_names(names: list[str]) -> list[str]:
    """The input's columns, renamed where ours would replace them."""
    taken, found = {*names, *LABEL_COLUMNS}, []
    for name in names:
        if name in LABEL_COLUMNS:
            while name in taken:
                name = f"input_{name}"
        found.append(name)
    return found


def with_labels(table: pa.Table, columns: dict[str, pa.Array]) -> pa.Table:
    if (names := kept_names(table.column_names)) != table.column_names:
        table = table.rename_columns(names)
    for name, column in columns.items():
        table = table.append_column(name, column)
    return table


def batch_probabilities(
    loaded: Loaded, options: Options, rule: Rule, normal: Normal | None
) -> np.ndarray:
    return start_probabilities(loaded.subjects.histories, options, rule, normal)


def write_labelled(
    loaded: Loaded, options: Options, rule: Rule, normal: Normal | None, path: Path
) -> Totals:
    """One batch of a partitioned folder, as one Parquet file."""
    assert loaded.rows is not None
    (table, event_of_row), chance = loaded.rows, batch_probabilities(loaded, options, rule, normal)
    columns, totals = label_columns(loaded.subjects, chance, rule.starts(chance), event_of_row)
    with written_atomically(path) as file:
        parquet.write_table(with_labels(table, columns), file)
    return totals
