"""One row for each episode."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from jaxclem.data.clock import DAY, MINUTE, Clock
from jaxclem.data.reading.cells import decoded, taken
from jaxclem.data.reading.read import Reading
from jaxclem.sessions.episodes import id_column
from jaxclem.sessions.labels import Labels


def episode_table(
    reading: Reading, labels: Labels, tz: object, firsts: Sequence[str], lasts: Sequence[str]
) -> pa.Table:
    """Return the episodes that hold any new row. Earlier rows count in them too."""
    events, episodes, of_event, of_passive = labels.division
    timeline, log = events.timeline, events.log
    count = len(episodes.first)
    first, last = episodes.first, np.zeros(count, int)
    np.maximum.at(last, of_event, np.arange(len(of_event)))
    lengths = np.zeros(count, np.int64)
    ends = timeline.time + timeline.marks.get("duration", 0)
    np.maximum.at(lengths, of_event, ends - timeline.time[first][of_event])
    members = np.concatenate([of_event, of_passive[of_passive >= 0]])
    new = np.unique(events.by_row(of_event, -1, of_passive))
    new = new[new >= 0]
    first, last, lengths = first[new], last[new], lengths[new]

    start = log.time[events.rows[first]]
    if clock := log.clock:
        localised = clock.naive and (tz is not None or log.zones)
        clock = Clock("UTC") if localised else clock
        clock = clock if tz is None or hasattr(tz, "items") else Clock.of(tz)
    columns = {
        "episode_id": decoded(id_column(episodes.ids, new)),
        "user": pa.array(timeline.users, pa.large_string()).take(episodes.owner[new]),
        "start": clock.stamps(start) if clock else start,
        "end": clock.stamps(start + lengths) if clock else start + lengths / DAY,
        "minutes": lengths / MINUTE,
        "size": np.bincount(members, minlength=count)[new],
        "episode_number": episodes.numbers[new],
    }
    for side, names, at in (("first", firsts, first), ("last", lasts, last)):
        for name in names:
            columns[f"{side}_{name}"] = taken(
                reading.shown[name], events.input_row(events.rows[at])
            )
    return pa.table(columns)
