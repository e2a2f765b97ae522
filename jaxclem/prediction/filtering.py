"""`Filter`: what one user's past says about any moment."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxclem.arguments import Duration, Labels, Moment, Seed, Times
from jaxclem.data.clock import Span, parse_moment, show_time
from jaxclem.data.histories import Histories
from jaxclem.data.log import USUAL_KINDS, Log
from jaxclem.data.reading.arrays import Conventions, log_of_arrays
from jaxclem.data.selection import duration_in_days, thread_leads
from jaxclem.data.zones import localise
from jaxclem.errors import InputError, check_count, check_level, check_number
from jaxclem.model.spec import Model
from jaxclem.prediction.forecasting import extended, futures, shortest_interval
from jaxclem.prediction.outlook import Outlook, outlook, outlook_at
from jaxclem.prediction.residuals import ResidualChecks, check_residuals
from jaxclem.prediction.simulation import plain_rates
from jaxclem.wording import duration

_NEXT_POINTS = 2000
_TAKEN = ("time", "total", "horizon", "mean", "lower", "upper", "coverage")  # names of columns


def _several(values: object) -> bool:
    return np.ndim(cast(ArrayLike, values)) > 0


def _listed(values: object) -> Any:
    return values if _several(values) else [values]


class NextEvent(NamedTuple):
    """The law of the wait, in days from now, and of the next event's kind."""

    table: pd.DataFrame  # wait, probability (of an event by then), and each kind's density
    original: float  # the probability that it is an original; NaN with three or more kinds

    @property
    def kinds(self) -> pd.Series:
        """The probability of each kind."""
        return pd.Series(self.table.attrs["kinds"])

    def quantile(self, level: ArrayLike) -> np.ndarray | float:
        """The wait, in days, that the next event beats with this probability."""
        return np.interp(
            np.asarray(level, float), self.table["probability"], self.table["wait"], right=np.inf
        )

    def __repr__(self) -> str:
        wait = duration(float(self.quantile(0.5)))
        kinds = self.kinds
        return f"<Next event: median wait {wait}, {kinds.max():.0%} {kinds.idxmax()}>"


class Filter:
    """Predictions from the events so far, at fixed parameters. Get one from `Fit.filter`.

    An answer for a moment uses only the events before it. Past `now`, it supposes no new event.
    """

    def __init__(
        self,
        model: Model,
        free: np.ndarray,
        history: Histories,
        conventions: Conventions = Conventions(),  # noqa: B008
        covariance: np.ndarray | None = None,
        seen: Histories | None = None,
    ) -> None:
        self._model = model
        self._free = free
        self._history = history
        self._conventions = conventions
        self._covariance = covariance
        self._seen = seen or history  # before threads are merged

    @property
    def _span(self) -> Span:
        return self._history.spans[0]

    def _by_kind(self, values: np.ndarray, suffix: str = "") -> dict[str, np.ndarray]:
        """Columns. With two kinds they keep the paper's names."""
        names = self._model.axis.labels or USUAL_KINDS
        codes = self._model.axis.codes if self._model.axis.many else (1, 0)
        columns = {code: f"{names[code]}{suffix}" for code in codes}
        return {f"kind_{n}" if n in _TAKEN else n: values[code] for code, n in columns.items()}

    @property
    def now(self) -> pd.Timestamp | float:
        """The end of what has been observed."""
        return self._span.times(self._span.days)[0]

    def __repr__(self) -> str:
        return f"<Filter of {len(self._history.time):,} events up to {self.now}>"

    def _raw(self, log: Log) -> np.ndarray:
        clock = self._span.clock
        if (log.clock is None) != (clock is None) or (
            clock and log.clock and clock.naive and not log.clock.naive
        ):
            wanted = (
                "numbers of days"
                if clock is None
                else "dates without a zone"
                if clock.naive
                else "dates"
            )
            raise InputError(f"The times must be {wanted}, like those of the fit.")
        return (
            localise(log.time, log.user, clock)
            if clock and log.clock and log.clock.naive
            else log.time
        )

    def _elapsed(self, times: Times | Moment) -> np.ndarray:
        if not _several(times):
            elapsed = np.array([self._span.elapsed(parse_moment("time", times, self._span.clock))])
        else:
            elapsed = self._span.elapsed(
                self._raw(log_of_arrays(times, None, like=self._span.clock, moments=True))
            )
        if (elapsed < 0).any():
            raise InputError(
                f"A time is before the start, {show_time(self._span.start, self._span.clock)}. Ask "
                "for later ones."
            )
        return elapsed

    def _at(self, elapsed: np.ndarray) -> Outlook:
        history = extended(self._history, elapsed.max(initial=0.0))
        return outlook_at(self._model, self._free, history, elapsed, np.zeros(len(elapsed), int))

    def intensity(self, times: Times | Moment) -> pd.DataFrame:
        """The exact conditional intensity, per day, of each kind and in `total`."""
        elapsed = self._elapsed(times)
        rates = np.exp(self._at(elapsed).log_intensity.T)
        columns = {"time": self._span.times(elapsed), **self._by_kind(rates)}
        return pd.DataFrame({**columns, "total": rates.sum(0)})

    def active_probability(self, times: Times | Moment | None = None) -> np.ndarray | float:
        """The probability that an episode is under way, at these times or `now`."""
        active = self._at(self._history.days if times is None else self._elapsed(times)).active
        return active if _several(times) else float(active[0])

    def residuals(self) -> np.ndarray:
        """The intensity's integral over each wait: unit exponentials, if the model is right."""
        return -outlook(self._model, self._free, self._history).log_survival

    def residual_checks(self) -> ResidualChecks:
        return check_residuals(self.residuals())

    def next_event(self) -> NextEvent:
        """The distribution of the next event's time and kind, on a fine grid of waits."""
        now = self._span.days
        steps = np.concatenate(
            [[0], np.geomspace(1e-9, 1, _NEXT_POINTS), np.linspace(0, 1, _NEXT_POINTS)]
        )
        reach = 40 / plain_rates(self._model, self._free)[0]
        for _ in range(8):  # quiet hours and heavy tails need more
            waits = np.unique(steps) * reach
            ahead = self._at(now + waits)
            quiet = np.exp(ahead.log_survival - ahead.log_survival[0])
            reach = 10 * reach
            if quiet[-1] < 1e-4 or reach > 3e4:
                break
        densities = np.exp(ahead.log_intensity.T) * quiet
        shares = np.exp(ahead.log_intensity.T) + 1e-300
        shares /= shares.sum(0)
        chances = (shares[:, 1:] + shares[:, :-1]) / 2 @ -np.diff(quiet) + quiet[-1] * shares[:, -1]
        table = pd.DataFrame(
            {"wait": waits, "probability": 1 - quiet, **self._by_kind(densities, "_density")}
        )
        labels = self._model.axis.labels or self._conventions.kind_map.shown
        table.attrs["kinds"] = {labels[at]: float(chances[at]) for at in self._model.axis.codes}
        return NextEvent(table, np.nan if self._model.axis.many else float(chances[1]))

    def forecast(
        self,
        horizons: Duration | Sequence[Duration] = 1.0,
        level: float = 0.9,
        *,
        simulations: int = 2000,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """The number of events from `now` to each horizon (days, or text such as "6h").

        `lower` to `upper` is the narrowest range with at least `level` of the probability, and
        `coverage` is what it has. It allows for the uncertainty of the estimates.
        """
        check_level(level)
        check_count("simulations", simulations)
        days = [duration_in_days("horizon", h) for h in _listed(horizons)]
        check_number("horizon", max(days, default=0))
        paths = futures(
            self._model, self._free, self._covariance, self._history, max(days), simulations, seed
        )
        rows = []
        for horizon in days:
            within = paths.time < self._span.days + horizon
            counts = paths.total(within)
            means = np.bincount(paths.kind[within], minlength=self._model.axis.size) / simulations
            lower, upper = shortest_interval(counts, level)
            coverage = np.mean((counts >= lower) & (counts <= upper))
            rows.append(
                {"horizon": horizon, "mean": counts.mean(), "lower": lower, "upper": upper}
                | {
                    "coverage": coverage,
                    **self._by_kind(means, "" if self._model.axis.many else "s"),
                }
            )
        return pd.DataFrame(rows)

    def update(
        self,
        times: Times | Moment = (),
        kinds: Labels | object = None,
        *,
        now: Moment | None = None,
    ) -> "Filter":
        """A new filter with these later events, observed up to `now` or to the last of them."""
        old = self._seen
        span = self._span
        if not _several(times):
            times = _listed(times)
            kinds = None if kinds is None else [kinds]
        if len(_listed(times)) and kinds is None and self._model.axis.count > 1:
            raise InputError("This fit has several kinds of event. Pass the kinds too.")
        log = log_of_arrays(
            times, kinds, kind_map=self._conventions.kind_map, like=span.clock, moments=True
        )
        raw = self._raw(log)
        order = log.order()
        time = np.concatenate([old.time, span.elapsed(raw[order])])
        if len(raw) and time[len(old.time)] < old.time.max(initial=0.0):
            raise InputError(
                "New events must not come before those that the filter has. Make a new filter."
            )
        end = (
            (raw.max().item() if len(raw) else span.end)
            if now is None
            else parse_moment("now", now, span.clock)
        )
        if end <= span.start or span.elapsed(end) < time.max(initial=0.0):
            raise InputError("now is before the last event. Give a later time.")
        if span.elapsed(end) == time.max(initial=0.0):  # an event counts only once it is past
            end += 1000 if span.clock else 1e-10
        kind = np.concatenate([old.kind, log.kind[order]])
        seen = Histories.single(time, kind, replace(span, end=end), old.resolution)
        known: dict[str, Any] = {
            name: np.pad(getattr(old, name), (0, len(raw))) for name in ("pinned", "added_log_odds")
        }
        seen = replace(seen, **known)
        history = seen.keep(thread_leads(seen, self._conventions.merge_within))
        return Filter(self._model, self._free, history, self._conventions, self._covariance, seen)
