"""From a log, or a folder that a cluster reads, to batches of histories with settled options."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxclem.api.run import Run
from jaxclem.data.histories import Subjects
from jaxclem.data.log import Log
from jaxclem.data.reading.kinds import KindMap
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.read import Reading
from jaxclem.data.selection import Scope, Selection, select
from jaxclem.data.spans import Watching
from jaxclem.engine.batches import Batch, Loaded, batches_of
from jaxclem.errors import InputError
from jaxclem.estimation.config import Options, chosen_window
from jaxclem.fitting.checkpoints import data_digest
from jaxclem.fitting.partitions import survey_folder
from jaxclem.fitting.preparation import model_for, settled
from jaxclem.model.spec import Model


class Prepared(NamedTuple):
    options: Options
    scope: Scope
    kinds: KindMap
    watching: Watching
    log: Log  # of a folder, only a few events, which show what clock they are on
    batches: list[Batch]
    # What tells these data from others when a run resumes: a digest, and each user's events.
    identity: Callable[[], tuple[str, dict[str, int]]]
    selection: Selection | None = None  # if this process holds the events
    notes: list[str] = []

    @property
    def whole(self) -> list[Batch]:
        """The fewest batches that hold all the histories."""
        if self.selection is None:
            return self.batches
        subjects = self.selection.subjects
        return [Batch(subjects.users, lambda: partial(Loaded, subjects))]


def identity_of(subjects: Subjects) -> tuple[str, dict[str, int]]:
    return data_digest(subjects), pd.Series(subjects.n_events).groupby(
        subjects.users
    ).sum().to_dict()


def _decided(model: Model, scope: Scope, taught: bool) -> Model:
    return model.for_scale(scope.cutoff is not None or taught) if scope.leans else model.for_rule()


def prepare_log(
    reading: Reading, scope: Scope, options: Options, run: Run, strict: bool = False
) -> Prepared:
    """With `strict`, events outside the span are an error."""
    log = reading.log
    scope = run.scope(scope, options.model, log)
    selection = select(log, scope, strict, place=reading.place)
    histories, model = selection.histories, options.model.for_span(selection.watching.shows_days)
    if run.population is not None:
        if model.axis.count > 1 and not log.labels:
            raise InputError("The population has several kinds of event. Pass the kinds too.")
        model_for(model, False, log.kinds, not log.one_kind)
    else:
        # Alone, a user whose events are all originals is fitted with both kinds.
        one_kind = not log.labels if strict else log.one_kind
        model = model_for(model, one_kind, log.kinds, bool((histories.kind != 1).any()))
    model = _decided(model, scope, log.episode is not None)
    return Prepared(
        settled(replace(options, model=model), histories, run.least(model)),
        scope,
        KindMap(log.labels, log.kinds),
        selection.watching,
        log,
        batches_of(selection.subjects, run.least(model)),
        partial(identity_of, selection.subjects),
        selection,
    )


def prepare_folder(
    folder: Any, reading: ReadOptions, scope: Scope, options: Options, run: Run
) -> Prepared:
    if len(options.model.with_knots([4, 7])) > 1:
        raise InputError(
            'knots="auto" needs the events in one process. Choose the knots on a sample.'
        )
    found = survey_folder(folder, reading, partial(run.scope, scope, options.model), run.client)
    scope, watching = found.scope, found.scope.watching
    assert watching is not None
    if reading.episode is not None and scope.cutoff is None and scope.leans:
        raise InputError(
            "For this model, workers cannot learn a scale from each other's known episodes. Give "
            "cutoff too, or use the robust model."
        )
    model = options.model.for_span(watching.shows_days).with_knots([7])[0]
    one_kind = found.kinds.one_kind
    model = model_for(model, one_kind and not run.population, found.kinds.shown, not one_kind)
    window = chosen_window(options.window, found.days)
    return Prepared(
        replace(options, model=_decided(model, scope, False), window=window),
        scope,
        found.kinds,
        watching,
        found.sample,
        found.batches,
        lambda: (found.digest, found.events),
        notes=found.notes,
    )


def zone_of(spans: Any) -> str | None:
    """The name or offset of the zone that all the spans share."""
    clock, *others = {span.clock for span in spans}
    if others or clock is None or clock.naive or clock.changes:
        return None
    hours, minutes = np.divmod(abs(clock.offsets[0]) // (60 * 10**9), 60)
    return clock.zone or f"{'-' if clock.offsets[0] < 0 else '+'}{hours:02d}:{minutes:02d}"
