"""`label`: the caller's rows, each with its episode."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxclem.arguments import Duration, DurationByUser, Events, Frame, Names, ZoneByUser
from jaxclem.data.reading.frames import with_columns
from jaxclem.data.reading.options import MOST_KINDS, ReadOptions
from jaxclem.data.reading.read import Reading, is_file, read
from jaxclem.data.reading.table import collected
from jaxclem.errors import InputError
from jaxclem.files import Location
from jaxclem.sessions.labels import Labels
from jaxclem.sessions.saving import saved_rule
from jaxclem.sessions.sessionizer import Sessionizer
from jaxclem.sessions.verdict import summary_of

if TYPE_CHECKING:
    from jaxclem.fitting.labelling import ByModel


def label(
    events: Events,
    *,
    user: Names | None = None,
    time: str | None = None,
    kind: str | None = None,
    tz: ZoneByUser | None = None,
    timeout: DurationByUser | None = None,
    cutoff: Duration | None = None,
    episode: str | None = None,
    evidence: str | Sequence[str] | None = None,
    population: object = None,
    unobserved: Frame | Location | None = None,
    unit: str | None = None,
    max_kinds: int = MOST_KINDS,
    anonymous: str | None = None,
    duration: str | None = None,
    passive: Names | None = None,
    opens: Names | None = None,
    closes: Names | None = None,
    split_on: Names | None = None,
    midnight: bool = False,
    longest: Duration | None = None,
    details: bool = False,
    previous: Events | None = None,
    quiet: bool = False,
) -> Any:
    """Divide a log into sessions: the same rows, with `episode_id` and `start_probability`.

    It is `Sessionizer(...).fit_transform(events)`, whose options these are. The summary goes to
    standard error, unless `quiet`. A pandas, Polars or Arrow frame comes back as the same kind of
    frame, and anything else that `read_events` reads as a pandas frame.
    """
    sessionizer = Sessionizer(
        **{name: value for name, value in locals().items() if name != "events"}
    )
    events = collected(events)
    reading, labels, summary = labels_of(
        events, sessionizer, ReadOptions(keep_rows=is_file(events))
    )
    if not quiet:
        print(summary, file=sys.stderr)
    return with_columns(events, reading, labels.columns)


def needs_model(population: object) -> bool:
    return population is not None and saved_rule(population) is None


def labels_of(
    source: Any, sessionizer: Sessionizer, base: ReadOptions
) -> tuple[Reading, Labels, str]:
    """Return the reading, its labels and their summary. Some populations bring a model to fit."""
    if not needs_model(sessionizer.population):
        return *sessionizer._labels(source, base, refit=True), sessionizer.summary()
    model = by_model(sessionizer, base)
    reading = read(source, model.reading, keep_strays=True)
    labels = model.labels(reading)
    return reading, labels, summary_of(model.rule, labels.totals)


def by_model(sessionizer: Sessionizer, base: ReadOptions) -> "ByModel":
    from jaxclem.estimation.config import Config
    from jaxclem.fitting.labelling import ByModel
    from jaxclem.results.population import earlier_of

    if sessionizer.details or sessionizer.previous is not None or base.shown:
        raise InputError(
            "This population divides a log by its model, which gives no details and carries on no "
            "previous rows. Fit a Sessionizer without it."
        )
    asked = sessionizer._asked(base)
    config = Config(reading=asked, scope=sessionizer._scope(asked), wishes=sessionizer._wishes)
    return ByModel.of(config, earlier_of(sessionizer.population))
