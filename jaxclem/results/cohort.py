"""`Cohort`: the fits of many users, or of one user's periods."""

import html
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxclem.diagnostics.goodness import p_values
from jaxclem.errors import InputError, check_level
from jaxclem.estimation import uncertainty
from jaxclem.model.spec import Model
from jaxclem.model.waits import weekday_mean
from jaxclem.results import storage, summary
from jaxclem.results.episodes import episode_table
from jaxclem.results.fit import Fit
from jaxclem.results.record import Record
from jaxclem.results.table import build_table

_AT_ONCE = 2000  # histories, which bounds the memory of the batched methods


class Cohort:
    """Many fits. `cohort["ann"]` or `cohort["ann", "2021-03"]` is one of them."""

    def __init__(self, record: Record, columns: dict[str, np.ndarray] | None = None) -> None:
        self._record, self._columns = record, columns or {}

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for every user and period, fitted or not."""
        return build_table(self._record).assign(**self._columns)

    @property
    def model(self) -> Model:
        return self._record.model

    @property
    def bandwidth(self) -> float | None:
        """The kernel's standard deviation in days, for a result of `fit_drift`."""
        return self._record.input.get("bandwidth")

    @cached_property
    def _positions(self) -> dict[Any, int]:
        pairs = zip(self._record.users, self._record.periods, strict=True)
        return {
            user if period is None else (user, period): at
            for at, (user, period) in enumerate(pairs)
        }

    def _position(self, key: Any) -> int | None:
        key = tuple(map(str, key)) if isinstance(key, tuple) else str(key)
        if key in self._positions or isinstance(key, tuple):
            return self._positions.get(key)
        # A period alone will do for a single user, and a user alone for a single period.
        matches = [
            at for pair, at in self._positions.items() if isinstance(pair, tuple) and key in pair
        ]
        return matches[0] if len(matches) == 1 else None

    def __getitem__(self, key: Any) -> Fit:
        if (at := self._position(key)) is None:
            raise KeyError(f"No single fit for {key!r}. Keys look like {next(iter(self))!r}.")
        return Fit(self._record.take(at))

    def __contains__(self, key: Any) -> bool:
        return self._position(key) is not None

    def __iter__(self) -> Iterator[Any]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._record.users)

    def summary(self) -> str:
        """The cohort in plain words."""
        return summary.cohort_summary(self._record, self.table)

    def __repr__(self) -> str:
        return f"<Cohort of {len(self):,} rows: {summary.status_counts(self.table)}>"

    def _repr_html_(self) -> str:
        shown = summary.brief_table(self.table.head(10)).to_html(index=False)
        return f"<pre>{html.escape(self.summary())}</pre>{shown}<p>The first rows of .table</p>"

    def _batches(self) -> list[Record]:
        fitted = np.flatnonzero(self._record.estimates.fitted)
        if not fitted.size:
            raise InputError("Nothing was fitted. Lower min_events, or widen the span.")
        return [
            self._record.take(fitted[at : at + _AT_ONCE]) for at in range(0, len(fitted), _AT_ONCE)
        ]

    def _for_all_rows(self, values: np.ndarray) -> np.ndarray:
        full = np.full((len(self), *values.shape[1:]), np.nan)
        full[self._record.estimates.fitted] = values
        return full

    def episodes(self) -> pd.DataFrame:
        """The likeliest episodes of every fit; see `Fit.episodes`."""
        tables = list(map(episode_table, self._batches()))
        if len({table["start"].dtype for table in tables}) > 1:
            tables = [
                t.assign(start=t["start"].dt.tz_convert("UTC"), end=t["end"].dt.tz_convert("UTC"))
                for t in tables
            ]
        return pd.concat(tables, ignore_index=True)

    def hazards(self, hours: Any = None) -> pd.DataFrame:
        """Each row's parent hazard, per day, with a column for each of `hours`."""
        hours = (
            np.arange(48) / 2 + 0.25 if hours is None else np.atleast_1d(np.asarray(hours, float))
        )
        params = self.model.layout.params(self._record.estimates.free.T)
        daily = np.exp(self.model.shape.design(hours / 24) @ params["beta"])
        return pd.DataFrame((daily * weekday_mean(params)).T, columns=hours)

    def midpoints(self) -> pd.Index:
        """The middle of each row's span, as wall time or days."""
        spans = self._record.histories.spans
        if spans[0].clock is None:
            return pd.Index([(span.start + span.end) / 2 for span in spans])
        walls = {
            span: span.clock.wall(span.start // 2 + span.end // 2)
            for span in set(spans)
            if span.clock
        }
        return pd.DatetimeIndex(np.array([walls[span] for span in spans]).view("M8[ns]"))

    def conf_int(
        self, level: float = 0.95, *, method: str = "sandwich", replicates: int = 200, seed: Any = 0
    ) -> pd.DataFrame:
        """Columns `lower_alpha`, `upper_alpha`, … for each row; see `Fit.conf_int`."""
        check_level(level)

        def limits(part: Record) -> np.ndarray:
            given = (part.events, part.options, part.estimates)
            return uncertainty.intervals(
                *given, uncertainty.covariances(*given, method, replicates, seed), level
            )

        values = self._for_all_rows(np.concatenate(list(map(limits, self._batches())))).reshape(
            len(self), -1
        )
        names = [f"{end}_{name}" for name in self.model.layout.names for end in ("lower", "upper")]
        return pd.concat(
            [self.table[["user", "period"]], pd.DataFrame(values, columns=names)], axis=1
        )

    def goodness_of_fit(self, *, seed: Any = 0, simulations: int = 99) -> pd.Series:
        """Each fit's p-value from `Fit.goodness_of_fit`, also added to `table` as `gof_p_value`."""
        rng = np.random.default_rng(seed)
        found = [
            p_values(self.model, part.estimates.free, part.events, simulations, rng)
            for part in self._batches()
        ]
        self.table["gof_p_value"] = self._columns["gof_p_value"] = self._for_all_rows(
            np.concatenate(found)
        )
        return self.table["gof_p_value"]

    def save(self, path: Any) -> None:
        """Write all the fits to one file that `jaxclem.load` opens."""
        storage.save_record(path, "cohort", self._record, self._columns)
