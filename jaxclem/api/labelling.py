"""`label`: the caller's rows, each with its episode."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxclem.arguments import Duration, Events, Frame, ZoneByUser
from jaxclem.data.reading.cells import typed_frame
from jaxclem.data.reading.options import MOST_KINDS, ReadOptions
from jaxclem.data.reading.read import is_file, read
from jaxclem.data.reading.users import read_outages
from jaxclem.data.selection import Scope
from jaxclem.errors import warn
from jaxclem.estimation.config import Config
from jaxclem.files import Location
from jaxclem.fitting.labelling import (
    configure_labelling,
    kept_names,
    label_reading,
    with_labels,
)
from jaxclem.results.population import Population, result_of


def label(
    events: Events,
    *,
    user: str | None = None,
    time: str | None = None,
    kind: str | None = None,
    tz: ZoneByUser | None = None,
    cutoff: Duration | None = None,
    episode: str | None = None,
    evidence: str | Sequence[str] | None = None,
    population: Population | Location | None = None,
    unobserved: Frame | Location | None = None,
    unit: str | None = None,
    max_kinds: int = MOST_KINDS,
) -> Any:
    """Divide a log into sessions: the same rows, with `episode_id` and `start_probability`.

    The division is that of `fit_many` with `Model.robust()`. An id depends only on the user and the
    episode's first moment, so it stays the same when the log grows.

    Args:
        events: a pandas, Polars or Arrow frame, which comes back as the same kind of frame; or
            anything else that `read_events` reads, which comes back as a pandas frame.
        user, time, kind: the columns, if their names are not usual ones; "none" ignores one.
        tz: the zone of the users' clocks, and of times written without one.
        cutoff: roughly, the longest gap within an episode, such as "30min". It picks among the
            scales that the gaps show. By default the clearest is taken.
        episode: a column of known episodes, blank where unknown. They are kept, and teach the rest.
        evidence: further columns that may mark a start, numbers or categories, to learn from.
        population: what an earlier fit learnt, or the file that it was saved to.
        unobserved: a frame of `start`, `end` and perhaps `user`: when nothing could be recorded.
        unit: what plain numbers count: "days", "h", "min", "s", "ms", "us" or "ns".
        max_kinds: past so many, the rarest kinds are joined as one.
    """
    events = events.collect() if hasattr(events, "collect") else events
    asked = ReadOptions(
        user=user,
        time=time,
        kind=kind,
        unit=unit,
        episode=episode,
        evidence=evidence,
        max_kinds=max_kinds,
        tz=tz,
        keep_rows=is_file(events),
    )
    scope = Scope(tz, cutoff=cutoff, unobserved=read_outages(unobserved))
    config = configure_labelling(Config(reading=asked, scope=scope), result_of(population))
    reading = read(events, config.reading, keep_strays=True)
    columns = label_reading(reading, config).columns
    return _with_columns(events if reading.cells is None else typed_frame(reading), columns)


def _with_columns(events: Any, columns: dict[str, pa.Array]) -> Any:
    events = pd.DataFrame(events) if isinstance(events, dict) else events
    library = type(events).__module__.partition(".")[0]
    if not (isinstance(events, pd.DataFrame | pa.RecordBatch) or library == "polars"):
        events = pa.table(events)
    names = list(events.column_names if hasattr(events, "column_names") else events.columns)
    renamed = {a: b for a, b in zip(names, kept_names(names, columns), strict=True) if a != b}
    if renamed:
        warn(f"The input has {' and '.join(renamed)}, now named {' and '.join(renamed.values())}.")
    if isinstance(events, pd.DataFrame):
        values = {name: column.to_pandas().array for name, column in columns.items()}
        return events.rename(columns=renamed).assign(**values)
    if library == "polars":
        import polars

        return events.rename(renamed).hstack(polars.DataFrame(pa.table(columns)))
    return with_labels(events, columns)
