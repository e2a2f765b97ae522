"""From a selection of histories to a record that is ready to be fitted."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxclem.batching.local import fit_histories, unfitted
from jaxclem.errors import InputError
from jaxclem.estimation.options import Options, chosen_window
from jaxclem.events.histories import Histories
from jaxclem.events.selection import Scope, Selection, duration_in_days
from jaxclem.results.record import Record, count_ties

KNOT_CHOICES = (4, 5, 7, 9, 12, 16)
_SAMPLE = 256  # histories that choose the knots for a cohort


def settled(options: Options, histories: Histories, one_kind: bool, min_events: int) -> Options:
    """The options with every "auto" decided. A cohort shares one answer, and so its columns."""
    if options.model.one_kind and not histories.kind.all():
        raise InputError(
            "The model has one kind, but there are reposts. Leave one_kind out, or the kinds."
        )
    window = chosen_window(options.window, float(np.median(histories.days)))
    chosen_window(window, histories.days.max())
    options = replace(options, model=options.model.for_kinds(one_kind), window=window)
    if options.model.knots != "auto":
        return options
    eligible = np.flatnonzero(histories.counts >= max(min_events, 2))
    if options.model.hazard != "spline" or not eligible.size:
        return replace(options, model=replace(options.model, knots=7))
    sample = histories.take(eligible[:: -(-len(eligible) // _SAMPLE)])
    scores: dict[Options, np.ndarray] = {}
    for knots in KNOT_CHOICES:
        candidate = replace(options, model=replace(options.model, knots=knots))
        found = fit_histories(sample, candidate, 2)
        scores[candidate] = -2 * found.log_likelihood + np.log(sample.counts) * found.degrees
        best = min(scores, key=lambda other: np.nansum(scores[other]))
        if KNOT_CHOICES.index(knots) >= KNOT_CHOICES.index(best.model.knots) + 3:
            break
    return best


def blank_record(
    selection: Selection, options: Options, scope: Scope, labels: Any, min_events: int
) -> Record:
    histories = selection.histories
    merge = (
        None if scope.merge_within is None else duration_in_days("merge_within", scope.merge_within)
    )
    prepared = {
        "labels": dict(labels),
        "merge_within": merge,
        "min_events": int(max(min_events, 2)),
    }
    return Record(
        options, histories, unfitted(histories, options), selection.users, selection.periods,
        histories.counts, count_ties(histories), True, prepared,
    )  # fmt: skip
