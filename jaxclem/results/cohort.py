"""`Cohort`: the fits of many users, or of one user's periods."""

import html
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxclem.arguments import Duration, Events, MomentByUser, Seed, ZoneByUser
from jaxclem.data.reading.arrays import check_kinds_given, zone_to_keep
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.read import read
from jaxclem.data.selection import Scope, select
from jaxclem.engine.threads import parallel
from jaxclem.errors import InputError, check_level, warn
from jaxclem.files import Location
from jaxclem.fitting.episodes import episode_table, label_table
from jaxclem.fitting.result import Result
from jaxclem.inference import intervals
from jaxclem.inference.goodness import p_values
from jaxclem.model.spec import Model
from jaxclem.prediction.scoring import score_histories
from jaxclem.results import storage, summary
from jaxclem.results.effects import Comparison
from jaxclem.results.fit import Fit
from jaxclem.results.population import Population, observed_effects
from jaxclem.results.table import build_table
from jaxclem.results.verdict import Cutoff, cutoff_of
from jaxclem.sessions.teaching import FEWEST_KNOWN

Key = str | tuple[str, str]


class Cohort:
    """Many fits. `cohort["ann"]` or `cohort["ann", "2021-03"]` is one of them."""

    def __init__(self, result: Result, columns: dict[str, np.ndarray] | None = None) -> None:
        self._result = result
        self._columns = columns or {}

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for every user and period, fitted or not."""
        return build_table(self._result).assign(**self._columns)

    @property
    def model(self) -> Model:
        return self._result.model

    @property
    def bandwidth(self) -> float | None:
        """The kernel's standard deviation in days, for a result of `fit_drift`."""
        return self._result.bandwidth

    @property
    def kinds(self) -> list[str]:
        """The labels of the kinds. Of two, kind 0 comes first."""
        return self._result.kinds[-self.model.axis.count :]

    @cached_property
    def population(self) -> Population | None:
        """What the users were drawn from, if they were pooled."""
        if (fit := self._result.population) is None:
            return None
        comparison = self._comparison_to_tell(None) if fit.columns else None
        observed = observed_effects(fit, comparison) if isinstance(comparison, Comparison) else {}
        return Population(self._result, observed)

    @cached_property
    def cutoff(self) -> Cutoff:
        """The one cut-off nearest to the division, as `Timedelta`s: its `estimate`, the range from
        `lower` to `upper` that suits the gaps about as well, what was `given`, and `others` at
        which the gaps also break."""
        return cutoff_of(self._result)

    def agreement(self) -> pd.DataFrame:
        """The `precision`, `recall` and `f1` of finding known episodes' starts, out of sample: for
        the "model", and for a "cutoff" that is tuned on the same episodes."""
        if not (self._result.rule and (taught := self._result.rule.taught)):
            raise InputError(
                f"Agreement needs at least {FEWEST_KNOWN} known episodes, and as many gaps within "
                "them. Fit with Model.robust() and episode=."
            )
        return pd.DataFrame(taught.agreement, index=["precision", "recall", "f1"]).T

    @cached_property
    def _positions(self) -> dict[Key, int]:
        pairs = zip(self._result.subjects.users, self._result.subjects.periods, strict=True)
        return {
            user if period is None else (user, period): at
            for at, (user, period) in enumerate(pairs)
        }

    def _position(self, key: object) -> int | None:
        key = tuple(map(str, key)) if isinstance(key, tuple) else str(key)
        if key in self._positions or isinstance(key, tuple):
            return self._positions.get(key)
        # A period alone will do for a single user, and a user alone for a single period.
        matches = [
            at for pair, at in self._positions.items() if isinstance(pair, tuple) and key in pair
        ]
        return matches[0] if len(matches) == 1 else None

    def __getitem__(self, key: object) -> Fit:
        if (at := self._position(key)) is None:
            raise KeyError(f"No single fit for {key!r}. Keys look like {next(iter(self))!r}.")
        return Fit(self._result.one(at))

    def __contains__(self, key: object) -> bool:
        return self._position(key) is not None

    def __iter__(self) -> Iterator[Key]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._result.subjects.users)

    def effects(self, covariates: pd.DataFrame | None = None, level: float = 0.95) -> pd.DataFrame:
        """Return what each covariate multiplies the observed rate, size and length of episodes by.

        Args:
            covariates: numbers or categories, beside `user` for a table of everyone enrolled,
                `start` and `end` for a calendar, or all three. By default, the fit's own.

        The columns are `outcome`, `covariate`, `ratio`, `lower`, `upper`, `p_value` and `note`,
        which has any caution. A covariate that varies in time is estimated within users.
        """
        check_level(level)
        comparison = self._comparison(covariates)
        for caution in comparison.cautions():
            warn(caution)
        return comparison.table(level)

    def _comparison(self, covariates: pd.DataFrame | None) -> Comparison:
        return (
            self._own_comparison if covariates is None else Comparison.of(self._result, covariates)
        )

    @cached_property
    def _own_comparison(self) -> Comparison:
        return Comparison.of(self._result, None)

    def _comparison_to_tell(self, covariates: pd.DataFrame | None) -> Comparison | str | None:
        """For a summary or a report, which tell why there is none instead of failing."""
        if covariates is None and self._result.covariates is None:
            return None
        try:
            if covariates is None:
                return self._own_comparison
            return Comparison.of(self._result, covariates, strict=False)
        except InputError as error:
            return f"There are no effects to tell. {error}"

    def summary(self, covariates: pd.DataFrame | None = None) -> str:
        """The cohort in plain words, with the `effects` of these covariates or of the fit's."""
        told = (
            self._comparison_to_tell(None) if covariates is None else self._comparison(covariates)
        )
        return summary.cohort_summary(self._result, self.table, told)

    def __repr__(self) -> str:
        return f"<Cohort of {len(self):,} rows: {summary.status_counts(self.table)}>"

    def _repr_html_(self) -> str:
        shown = summary.brief_table(self.table.head(10)).to_html(index=False)
        return f"<pre>{html.escape(self.summary())}</pre>{shown}<p>The first rows of .table</p>"

    def _batches(self) -> Iterator[Result]:
        return (part for _, part in self._result.fitted_parts())

    def _for_all_rows(self, values: np.ndarray) -> np.ndarray:
        full = np.full((len(self), *values.shape[1:]), np.nan)
        full[self._result.estimates.fitted] = values
        return full

    def episodes(self) -> pd.DataFrame:
        """The likeliest episodes of every fit; see `Fit.episodes`."""
        tables = list(map(episode_table, self._batches()))
        if len({table["start"].dtype for table in tables}) > 1:
            tables = [
                t.assign(start=t["start"].dt.tz_convert("UTC"), end=t["end"].dt.tz_convert("UTC"))
                for t in tables
            ]
        return pd.concat(tables, ignore_index=True).assign(episode=lambda table: table.index)

    def labels(self) -> pd.DataFrame:
        """The input's rows, with its index: `episode`, a row of `episodes()`, and
        `parent_probability`. Both are missing for a row that was not fitted."""
        return label_table(self._result)

    def score(
        self,
        events: Events,
        *,
        start: MomentByUser | None = None,
        end: MomentByUser | None = None,
        tz: ZoneByUser | None = None,
        unfinished: bool = False,
    ) -> pd.Series:
        """For each row of `table`, the log likelihood of that user's other events; see `Fit.score`.

        It is NaN for a row that was not fitted, or whose user is not among the events.
        """
        scores = later_scores(self._result, events, Scope(tz, start, end), unfinished)
        return pd.Series(scores, name="log_likelihood")

    def forecast(
        self,
        horizons: Duration | Sequence[Duration] = 1.0,
        level: float = 0.9,
        *,
        simulations: int = 500,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """`Filter.forecast` from the end of each span: for each row of `table` and horizon.

        The last column, `now`, is the moment from which a row's forecast runs.
        """
        subjects = self._result.subjects

        def of_row(at: int) -> pd.DataFrame:
            filtered = Fit(self._result.take(at)).filter()
            # Users who shared their random numbers would all err the same way.
            name = zlib.crc32(repr((subjects.users[at], subjects.periods[at])).encode())
            row_seed = None if seed is None else [seed, name]
            table = filtered.forecast(horizons, level, simulations=simulations, seed=row_seed)
            return table.assign(now=filtered.now)

        fitted = np.concatenate([which for which, _ in self._result.fitted_parts()]).tolist()
        tables = pd.concat(parallel(of_row, fitted), keys=fitted)
        steps = range(len(tables) // len(fitted))
        tables = tables.reindex(pd.MultiIndex.from_product([range(len(self)), steps]))
        tables["horizon"] = tables["horizon"].groupby(level=1).transform("first")
        return self.table[["user", "period"]].join(tables.droplevel(1)).reset_index(drop=True)

    def hazards(self, hours: ArrayLike | None = None) -> pd.DataFrame:
        """Each row's parent hazard, per day, with a column for each of `hours`."""
        hours = (
            np.arange(48) / 2 + 0.25 if hours is None else np.atleast_1d(np.asarray(hours, float))
        )
        params = self.model.layout.params(self._result.estimates.free.T)
        curves = np.exp(self.model.parts.waits.log_curve(params, hours / 24))
        return pd.DataFrame(curves.T, columns=hours)

    def midpoints(self) -> pd.Index:
        """The middle of each row's span, as wall time or days."""
        spans = self._result.histories.spans
        if spans[0].clock is None:
            return pd.Index([(span.start + span.end) / 2 for span in spans])
        walls = {
            span: span.clock.wall(span.start // 2 + span.end // 2)
            for span in set(spans)
            if span.clock
        }
        return pd.DatetimeIndex(np.array([walls[span] for span in spans]).view("M8[ns]"))

    def conf_int(
        self,
        level: float = 0.95,
        *,
        method: str = "sandwich",
        replicates: int = 200,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Columns `lower_alpha`, `upper_alpha`, … for each row; see `Fit.conf_int`."""
        check_level(level)

        def limits(part: Result) -> np.ndarray:
            covariance = intervals.covariances(part, method, replicates, seed)
            return intervals.intervals(part, covariance, level)

        # Threads would draw from one generator in no fixed order.
        drawn = method in ("simulation", "bootstrap")
        parts = [part for _, part in self._result.fitted_parts(1 if drawn else 2)]
        by_part = map(limits, parts) if drawn else parallel(limits, parts)
        values = self._for_all_rows(np.concatenate(list(by_part))).reshape(len(self), -1)
        names = [f"{end}_{name}" for name in self.model.layout.names for end in ("lower", "upper")]
        return pd.concat(
            [self.table[["user", "period"]], pd.DataFrame(values, columns=names)], axis=1
        )

    def goodness_of_fit(self, *, seed: Seed = 0, simulations: int = 99) -> pd.Series:
        """Each fit's p-value from `Fit.goodness_of_fit`, also added to `table` as `gof_p_value`."""
        rng = np.random.default_rng(seed)
        by_part = [
            p_values(self.model, part.estimates.free, part.events, simulations, rng)
            for part in self._batches()
        ]
        self.table["gof_p_value"] = self._columns["gof_p_value"] = self._for_all_rows(
            np.concatenate(by_part)
        )
        return self.table["gof_p_value"]

    def save(self, path: Location) -> None:
        """Write the fits to one file that `jaxclem.load` opens, with their users' names, their
        events and the table of covariates."""
        storage.save(path, "cohort", self._result, self._columns)


def later_scores(result: Result, events: Events, scope: Scope, unfinished: bool) -> np.ndarray:
    kinds, merge_within, follow_data, *_ = result.conventions
    log = read(events, ReadOptions(original=kinds if kinds.codes else None), keep_strays=True).log
    check_kinds_given(log, kinds)
    clocks = dict(
        zip(result.subjects.users, (s.clock for s in result.histories.spans), strict=True)
    )
    zones = {user: zone for user in log.names if (zone := zone_to_keep(clocks.get(user), log))}
    scope = replace(
        scope, tz=scope.tz or zones or None, merge_within=merge_within, follow_data=follow_data
    )
    later = select(log, scope).subjects
    scores = np.full(len(result.subjects), np.nan)
    for which, part in result.fitted_parts():
        at = pd.Index(later.users).get_indexer(part.subjects.users)
        if (seen := at >= 0).any():
            histories = replace(
                later.histories.take(at[seen]), resolution=part.histories.resolution[seen]
            )
            histories = part.take(np.flatnonzero(seen)).for_scoring(histories)
            free = part.estimates.free[seen]
            window = result.config.window
            scores[which[seen]] = score_histories(result.model, free, histories, window, unfinished)
    return scores
