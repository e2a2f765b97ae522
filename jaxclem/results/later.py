"""Scoring each of a cohort's fits on that user's other events."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxclem.arguments import Events
from jaxclem.events.selection import Scope, select
from jaxclem.prediction.scoring import score_histories
from jaxclem.reading.arrays import check_kinds_given, zone_to_keep
from jaxclem.reading.options import ReadOptions
from jaxclem.reading.read import read
from jaxclem.results.labels import fitted_parts
from jaxclem.results.record import Record


def later_scores(record: Record, events: Events, scope: Scope, unfinished: bool) -> np.ndarray:
    kinds, merge_within, follow_data, *_ = record.conventions
    log = read(events, ReadOptions(original=kinds if kinds.codes else None), keep_strays=True).log
    check_kinds_given(log, kinds)
    clocks = dict(
        zip(record.subjects.users, (s.clock for s in record.histories.spans), strict=True)
    )
    zones = {user: zone for user in log.names if (zone := zone_to_keep(clocks.get(user), log))}
    scope = replace(
        scope, tz=scope.tz or zones or None, merge_within=merge_within, follow_data=follow_data
    )
    later, scores = select(log, scope).subjects, np.full(len(record.subjects), np.nan)
    for which, part in fitted_parts(record):
        at = pd.Index(later.users).get_indexer(part.subjects.users)
        if (seen := at >= 0).any():
            histories = replace(
                later.histories.take(at[seen]), resolution=part.histories.resolution[seen]
            )
            histories = record.for_scoring(histories)
            free, window = part.estimates.free[seen], record.options.window
            scores[which[seen]] = score_histories(record.model, free, histories, window, unfinished)
    return scores
