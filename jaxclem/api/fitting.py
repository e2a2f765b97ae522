"""`fit`, `fit_many`, `fit_drift` and `load`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import pandas as pd
from numpy.typing import ArrayLike

from jaxclem.arguments import (
    Duration,
    DurationByUser,
    Events,
    Frame,
    Labels,
    Moment,
    MomentByUser,
    Names,
    Times,
    Window,
    Zone,
    ZoneByUser,
)
from jaxclem.data.reading.arrays import log_of_arrays, read_arrays
from jaxclem.data.reading.options import MOST_KINDS, ReadOptions
from jaxclem.data.reading.read import Reading, read
from jaxclem.data.reading.sources import parquet_folder
from jaxclem.data.reading.users import read_outages
from jaxclem.data.selection import Scope
from jaxclem.engine.cluster import check_workers
from jaxclem.errors import InputError, noting_warnings
from jaxclem.estimation.config import Config
from jaxclem.files import Location
from jaxclem.fitting.cohort import fit_prepared
from jaxclem.fitting.drift import fit_drifting
from jaxclem.fitting.preparation import config_of, configure, prepare
from jaxclem.model.spec import Model
from jaxclem.results import storage
from jaxclem.results.cohort import Cohort
from jaxclem.results.fit import Fit
from jaxclem.results.population import Population, earlier_of
from jaxclem.sessions.division import Wishes
from jaxclem.sessions.saving import is_rule_file, saved_rule
from jaxclem.sessions.sessionizer import Sessionizer

if TYPE_CHECKING:
    from distributed import Client

Values = Mapping[str, ArrayLike]


@noting_warnings()
def fit(
    times: Times,
    kinds: Labels | None = None,
    *,
    model: Model | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    window: Window | None = None,
    tz: Zone | None = None,
    resolution: float | None = None,
    penalty: float | None = None,
    pinned: Labels | None = None,
    merge_within: Duration | None = None,
    method: str = "clem",
    starts: int | None = None,
    max_iterations: int = 500,
    tolerance: float = 1e-8,
    cutoff: Duration | None = None,
    episode: Labels | str | None = None,
    population: Population | None = None,
    covariates: Mapping[str, object] | None = None,
    fixed: Values | None = None,
    initial: Fit | Values | None = None,
    max_kinds: int = MOST_KINDS,
    unobserved: Frame | Location | None = None,
) -> Fit:
    """Fit one user's events.

    Args:
        times: numbers of days (midnight at the integers) or datetimes, in any order. A frame
            of one user's events will also do.
        kinds: 1 for an original and 0 for a repost, or any labels. None gives the one-kind model.
        model: the paper's by default.
        start, end: the span observed; by default the midnights around the events. `end` is
            exclusive. "first" and "last" mean the events' own.
        window: the length of the paper's sub-windows in days, "auto", or None for none.
        tz: the zone whose clock gives the time of day; by default the times' own.
        resolution: the clock's tick in days; by default inferred.
        penalty: the weight of the weak priors; 1 by default, and 0 for none.
        pinned: events known to be parents, as booleans or positions.
        merge_within: fold each event this close (days, or "60s") to the one before into it.
        method: "clem", or "lbfgs" for direct maximisation.
        starts: run this many starts, each to its end. By default poor ones are given up early.
        max_iterations: passes over the data, for each start.
        tolerance: stop when the objective is predicted to rise by less than this.
        cutoff: roughly, the longest gap within an episode: days, or text such as "30min".
        episode: each event's known episode, missing where unknown; or that column's name.
        population: a pooled cohort's, as the prior for this newcomer. It brings its model.
        covariates: the newcomer's, by name.
        fixed: parameters to hold at given values.
        initial: parameters, or an earlier fit, to start from.
        max_kinds: past so many, the rarest kinds are joined as one.
        unobserved: a frame of `start`, `end` and perhaps `user`: when nothing could be recorded.
    """
    if covariates is not None and population is None:
        raise InputError("One user's covariates need a population. Pass population= too.")
    config = Config(
        window=window,
        penalty=1.0 if penalty is None else penalty,
        method=method,
        starts=starts,
        max_iterations=max_iterations,
        tolerance=tolerance,
        fixed=fixed,
        initial=_initial(initial),
        reading=ReadOptions(max_kinds=max_kinds),
        scope=Scope(
            tz, start, end, None, resolution, merge_within, cutoff, read_outages(unobserved)
        ),
        wishes=Wishes(cutoff),
    )
    earlier = earlier_of(population)
    config = configure(config, model, min_events=0, pool=False, earlier=earlier)
    reading = read_arrays(times, kinds, pinned, config.reading, None, episode)
    if (count := len(reading.log.time)) < config.min_events:
        raise InputError(
            f"There are {count} event(s). A fit needs at least two, and some dozens to mean much."
        )
    if covariates is not None:
        config = replace(config, covariates=pd.DataFrame([dict(covariates)], reading.log.names))
    result = fit_prepared(prepare(reading, config, earlier, one_user=True))
    if result.subjects.n_events[0] < config.min_events:
        raise InputError("One event is left after merging. A fit needs at least two.")
    return Fit(result)


@noting_warnings()
def fit_many(
    events: Events,
    *,
    period: str | float | None = None,
    min_events: int | None = None,
    model: Model | None = None,
    start: MomentByUser | None = None,
    end: MomentByUser | None = None,
    window: Window | None = None,
    tz: ZoneByUser | None = None,
    resolution: float | None = None,
    penalty: float | None = None,
    merge_within: Duration | None = None,
    method: str = "clem",
    starts: int | None = None,
    max_iterations: int = 500,
    tolerance: float = 1e-8,
    out: Location | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
    cutoff: Duration | None = None,
    episode: str | None = None,
    pool: bool | None = None,
    covariates: pd.DataFrame | None = None,
    population: Population | Sessionizer | Location | None = None,
    fixed: Values | None = None,
    initial: Cohort | Fit | Values | None = None,
    max_kinds: int = MOST_KINDS,
    episodes: bool = False,
    user: Names | None = None,
    time: str | None = None,
    kind: str | None = None,
    unit: str | None = None,
    evidence: str | Sequence[str] | None = None,
    unobserved: Frame | Location | None = None,
    timeout: DurationByUser | None = None,
    anonymous: str | None = None,
    duration: str | None = None,
    passive: Names | None = None,
    opens: Names | None = None,
    closes: Names | None = None,
    split_on: Names | None = None,
    midnight: bool = False,
    longest: Duration | None = None,
) -> Cohort:
    """Fit every user, and every period if asked, each with its own parameters.

    Args:
        events: a frame with `user`, `time` and `kind`, or anything that `read_events` reads.
            A boolean column `pinned` marks known parents.
        period: "day", "week", "month", "quarter", "year", or a number of days.
        min_events: fewer are listed, but not fitted. It is 30, or with a population 1.
        tz, start, end: one for all, or a dict by user. Events outside the span are left out.
        out: a folder that keeps finished batches, so that a rerun resumes.
        client: a Dask client. With a folder of Parquet files, workers read their own users.
        progress: show a bar; by default, on a terminal.
        episode: a column of known episodes, blank where unknown.
        pool: draw users' parameters from one population, which is estimated too. It is on for
            `Model.robust()`, and with covariates.
        covariates: a frame as for `Cohort.effects`, whose effects the summary then tells. Those
            of users shift the population too.
        initial: as for `fit`; or an earlier cohort, from which each user has their own start.
        episodes: have whoever fits each batch write its episodes, to `out`/episodes.
        user, time, kind, unit, evidence, timeout: as for `Sessionizer`. A timeout is exact
            for any model.
        anonymous, duration, passive, opens, closes, split_on, midnight, longest: likewise. With
            any of these, every model takes the division that `Sessionizer` gives.

    The other arguments are those of `fit`.
    """
    config = config_of(
        locals() | {"initial": _initial(initial), "write_episodes": episodes, "pool": None}
    )
    earlier = earlier_of(population)
    config = configure(config, model, min_events, pool, earlier)
    if client is not None:
        check_workers(client)
    folder = None if client is None else parquet_folder(events)
    source = folder or read(events, config.reading, keep_strays=True)
    return Cohort(fit_prepared(prepare(source, config, earlier)))


def _initial(initial: Cohort | Fit | Values | None) -> Values | pd.Series | pd.DataFrame | None:
    if initial is None or isinstance(initial, Mapping):
        return initial
    if not isinstance(initial, Fit | Cohort):
        raise InputError("initial must be a dict of parameters, a Fit or a Cohort.")
    result = initial._result
    layout = result.model.layout
    values = pd.DataFrame(layout.natural(result.estimates.free), columns=layout.names)
    by_user = values.groupby(result.subjects.users).last()
    return by_user if isinstance(initial, Cohort) else by_user.iloc[0]


def fit_drift(
    times: Times,
    kinds: Labels | None = None,
    *,
    bandwidth: float | Literal["auto"] = "auto",
    every: float | None = None,
    model: Model | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    window: float = 1.0,
    tz: Zone | None = None,
    resolution: float | None = None,
    penalty: float | None = None,
    merge_within: Duration | None = None,
) -> Cohort:
    """Let one user's parameters drift: a fit at each of many days, weighting nearby ones more.

    Args:
        bandwidth: the Gaussian kernel's standard deviation in days. "auto" takes the one that
            best predicts sub-windows left out one at a time.
        every: days between fits; by default half the bandwidth, and at least one sub-window.
        window: the sub-window, in days, that shares one weight.

    The other arguments are those of `fit`.
    """
    scope = Scope(tz, start, end, resolution=resolution, merge_within=merge_within)
    config = Config(window=window, penalty=1.0 if penalty is None else penalty, scope=scope)
    log = log_of_arrays(times, kinds)
    reading = Reading(log, {}, [], len(log.time))
    return Cohort(fit_drifting(reading, configure(config, model, pool=False), bandwidth, every))


def load(path: Location) -> Fit | Cohort | Population | Sessionizer:
    """Open what `save` wrote, or the folder that `jaxclem fit --out` wrote."""
    if is_rule_file(path) and (saved := saved_rule(path)):
        return Sessionizer._loaded(saved)
    kind, result, columns = storage.load(path)
    if kind == "population":
        return Population(result, columns)
    return Fit(result) if kind == "fit" else Cohort(result, columns)
