"""A log's events in order, and the way back to the input's rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclem.data.log import Log
from jaxclem.data.reading.read import Reading
from jaxclem.data.selection import Scope, select
from jaxclem.data.zones import instants_of, with_days
from jaxclem.sessions.timeline import Timeline, nanoseconds


class Passive(NamedTuple):
    """The passive rows that follow an active one of their user."""

    rows: np.ndarray  # positions in the log
    after: np.ndarray  # that event
    time: np.ndarray


class Events(NamedTuple):
    timeline: Timeline  # without the passive rows
    log: Log  # with its times as instants
    rows: np.ndarray  # each event's position in the log
    input_rows: int
    previous_rows: int = 0  # of those, the first so many were labelled earlier
    passive: Passive | None = None

    @staticmethod
    def of(reading: Reading, scope: Scope) -> "Events":
        given = _without_repeats(reading.log) if reading.previous_rows else reading.log
        scope = scope.for_log(given) if len(given.time) else Scope()
        log = replace(given, time=instants_of(given, scope.tz))
        log = with_days(log, given, scope.tz) if scope.midnight else log
        rows = log.order()
        passive = None
        if "passive" in log.marks:
            rows, passive = _set_aside(log, rows)
        if scope.unobserved and len(rows):  # outages belong to spans, which a fit's selection finds
            scope = replace(scope, follow_data=True, cutoff_as_odds=False, check_strays=False)
            timeline = Timeline.of_selection(select(given, scope, place=reading.place))
        else:
            timeline = Timeline.of_rows(log, rows)
            if log.episode is not None:
                timeline = timeline.with_episodes(log.episode[rows])
        return Events(timeline, log, rows, reading.rows, reading.previous_rows, passive)

    def input_row(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.log.row is None else self.log.row[rows]

    def by_row(
        self, values: np.ndarray, blank: float, passive: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the events' values, and any of the passive rows, in the order of the new rows."""
        whole = len(self.rows) == self.input_rows
        column = np.empty_like(values) if whole else np.full(self.input_rows, blank, values.dtype)
        column[self.input_row(self.rows)] = values
        if self.passive and passive is not None:
            column[self.input_row(self.passive.rows)] = passive
        return column[self.previous_rows :]


def _set_aside(log: Log, order: np.ndarray) -> tuple[np.ndarray, Passive]:
    is_passive = log.marks["passive"][order]
    active, at = order[~is_passive], np.flatnonzero(is_passive)
    after = at - np.arange(len(at)) - 1
    rows, after = order[at][after >= 0], after[after >= 0]
    same = log.user[rows] == log.user[active[after]]
    rows, after = rows[same], after[same]
    # Plain numbers are rounded as those of the active rows are.
    time = log.time[rows] if log.clock else nanoseconds(log.time[rows], log.time)
    return active, Passive(rows, after, time)


def _without_repeats(log: Log) -> Log:
    """Where a new row is also among the earlier ones, as in a rerun, it takes that one's place."""
    earlier = log.marks["earlier"]
    if earlier.all() or not earlier.any():
        return log
    rows = np.flatnonzero(
        np.where(earlier, log.time >= log.time[~earlier].min(), log.time <= log.time[earlier].max())
    )
    marks = {name: values[rows] for name, values in log.marks.items() if "earlier" not in name}
    keys = pd.DataFrame(
        {"user": log.user[rows], "time": log.time[rows], "kind": log.kind[rows], **marks}
    )
    keys["copy"] = keys.groupby([*keys, earlier[rows]]).cumcount()
    names = list(keys)
    keys["row"] = rows
    pairs = keys[earlier[rows]].merge(keys[~earlier[rows]], on=names, suffixes=("_old", "_new"))
    if pairs.empty:
        return log
    marks = dict(log.marks)
    for name in ("earlier", "earlier_id", "earlier_number"):
        marks[name] = marks[name].copy()
        marks[name][pairs["row_new"]] = marks[name][pairs["row_old"]]
    return replace(log, marks=marks).keep(np.delete(np.arange(len(earlier)), pairs["row_old"]))
