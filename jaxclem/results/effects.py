"""The effects of covariates on a result's episodes, as numbers and in plain words."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxclem.effects.comparison import OUTCOMES, Design, Effect, design_of, effects_on
from jaxclem.effects.days import Days, Episodes, days_of
from jaxclem.effects.periods import Periods, periods_of
from jaxclem.errors import InputError, held_warnings, warn
from jaxclem.estimation.covariates import Column
from jaxclem.estimation.derived import derived_names
from jaxclem.fitting.episodes import divided_events
from jaxclem.fitting.result import Result
from jaxclem.model.moments import MINUTES
from jaxclem.results.verdict import scale_in
from jaxclem.wording import counted, number, printable

WORDS = dict(zip(OUTCOMES, ("episodes a day", "their size", "their length"), strict=True))
_PLAIN_UNITS = (0.1, 20.0)  # standard deviations between which one unit gives a readable ratio


def _starts(result: Result) -> np.ndarray:
    """Return whether each event starts an episode, for users with too few events to fit too."""
    histories = result.events
    starts = histories.is_first | histories.pinned | (histories.added_log_odds > 0)
    if (histories.is_first | histories.pinned | (histories.added_log_odds == -np.inf)).all():
        return starts
    unknown = ~starts & (histories.added_log_odds == 0)
    if result.estimates.fitted.any():
        chance, fitted_starts = divided_events(result)
        starts = np.where(np.isnan(chance), starts, fitted_starts)
        unknown &= np.isnan(chance)
    elif not result.rule:
        raise InputError(
            "Nothing was fitted, so nothing was divided. Fit with timeout (--timeout)."
        )
    return (
        starts | unknown & (histories.gaps > scale_in(result).cutoff) if unknown.any() else starts
    )


def _episodes(result: Result) -> Episodes:
    histories = result.events
    first = np.flatnonzero(_starts(result))
    size = np.diff(first, append=len(histories.time))
    start = histories.time[first]
    minutes = (histories.time[first + size - 1] - start) * MINUTES
    return Episodes(histories.owner[first], start, np.ones(len(first)), size, minutes)


def _sums_of_episodes(result: Result) -> Episodes:
    """A fit that workers made keeps only each user's totals."""
    estimates = result.estimates
    if result.bandwidth or (~estimates.fitted & (result.subjects.n_events > 0)).any():
        raise InputError(
            "These fits hold neither the events nor everyone's totals. Fit with fit_many in one "
            "process, or with pool=True."
        )
    at = np.flatnonzero(estimates.fitted)
    daily = estimates.derived[at, derived_names(result.model).index("episodes_per_day")]
    count = daily * result.histories.observed_days[at]
    size, minutes = estimates.observed[at, :2].T
    return Episodes(at, np.zeros(len(at)), count, count * size, count * minutes)


@dataclass(frozen=True, eq=False)
class Comparison:
    """A result's episodes by user and day, beside the covariates that hold then."""

    result: Result
    periods: Periods
    days: Days
    design: Design
    warnings: Sequence[str]  # about the table

    @staticmethod
    def of(result: Result, covariates: pd.DataFrame | None, strict: bool = True) -> "Comparison":
        """Without `covariates` it takes the fit's, of which some may be of no use."""
        if covariates is None and result.covariates is None:
            raise InputError("The fit had no covariates. Pass a table of them.")
        strict = strict and covariates is not None
        covariates = result.covariates if covariates is None else covariates
        subjects = result.subjects
        periods = periods_of(covariates, subjects.users, result.histories.spans[0].clock)
        if periods.has_times and not subjects.has_events:
            raise InputError(
                "Covariates of time need the events, which these fits do not hold. Fit without a "
                "client (--scheduler)."
            )
        episodes = _episodes(result) if subjects.has_events else _sums_of_episodes(result)
        days = days_of(subjects, episodes, periods)
        with held_warnings() as warnings:
            design = design_of(periods, days, strict)
            _warn_of_users(len(set(subjects.users)), periods, days)
        return Comparison(result, periods, days, design, warnings)

    def on(self, outcome: str) -> list[Effect]:
        return effects_on(outcome, self.days, self.periods, self.design)

    @cached_property
    def effects(self) -> list[Effect]:
        """Each column's, for one outcome after another."""
        by_outcome = list(map(self.on, OUTCOMES))
        return [effect for of_column in zip(*by_outcome, strict=True) for effect in of_column]

    @property
    def by_column(self) -> list[list[Effect]]:
        step = len(OUTCOMES)
        return [self.effects[at : at + step] for at in range(0, len(self.effects), step)]

    def table(self, level: float = 0.95) -> pd.DataFrame:
        def row(effect: Effect) -> tuple:
            ratios = np.exp([effect.estimate, *effect.limits(level)])
            notes = list(effect.cautions)
            if (units := units_of(effect.column)) != 1:
                ratio = _ratio(effect, units, level)
                notes.append(f"For one standard deviation, {number(units)}, the ratio is {ratio}.")
            return effect.outcome, effect.column.name, *ratios, effect.p_value, " ".join(notes)

        names = ["outcome", "covariate", "ratio", "lower", "upper", "p_value", "note"]
        with np.errstate(over="ignore"):
            return pd.DataFrame(list(map(row, self.effects)), columns=names)

    def findings(self) -> list[str]:
        """Who was counted, and then a sentence for each column."""
        users = int(np.count_nonzero(np.bincount(self.days.user)))
        idle = users - len(np.unique(self.days.user[self.days.of_episode]))
        opening = f"The effects count {counted(users, 'user')}"
        opening += f", of whom {idle:,} had no events." if idle else "."
        if not self.result.rule:
            opening += (
                " Each has a division of their own, which a covariate may shift; timeout "
                "(--timeout) divides everyone alike."
            )
        return [opening, *map(sentence, self.by_column)]

    def cautions(self) -> list[str]:
        """About the table, and then about each column."""
        cautions = list(self.warnings)
        for effects in self.by_column:
            if first := next((effect for effect in effects if effect.cautions), None):
                about = f"About {printable(first.column.name)} and {WORDS[first.outcome]}"
                cautions.append(
                    f"{about.replace('their ', 'episode ')}: {' '.join(first.cautions)}"
                )
        return cautions


def _warn_of_users(in_cohort: int, periods: Periods, days: Days) -> None:
    if not periods.is_calendar and (
        lacking := np.setdiff1d(np.arange(in_cohort), periods.user).size
    ):
        warn(
            f"The covariates have no row for {lacking:,} of the {in_cohort:,} users in the log, "
            "who are left out of the effects. Check that both tables spell the users alike."
        )
    if len(periods.users) > in_cohort and not (days.same_spans or periods.has_times):
        warn(
            "Users have spans of their own, but those without events are taken as watched "
            "throughout. Add the columns start and end to the covariates, to say when each was."
        )


def units_of(column: Column) -> float:
    """Return how much of a covariate an effect is told for."""
    plain = column.level is not None or _PLAIN_UNITS[0] <= column.scale <= _PLAIN_UNITS[1]
    return 1.0 if plain or _is_flag(column) else column.scale


def _is_flag(column: Column) -> bool:
    """Only zeros and ones have this variance for their mean."""
    return bool(np.isclose(column.scale**2, column.mean * (1 - column.mean), rtol=1e-9, atol=0))


def _ratio(effect: Effect, units: float, level: float = 0.95) -> str:
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp(units * np.array([effect.estimate, *effect.limits(level)]))
    return number(ratio) + (f" ({number(lower)} to {number(upper)})" if lower < upper else "")


def sentence(effects: Sequence[Effect]) -> str:
    """For one column's effects on the outcomes."""
    column = effects[0].column
    name, units = printable(column.name), units_of(column)
    if column.level:
        subject = f"Against {printable(column.reference)}, having {name}"
    elif column.level == "" or _is_flag(column):
        subject = f"Having {name}"
    elif units == 1:
        subject = f"One more unit of {name}"
    else:
        subject = f"One standard deviation more of {name}, which is {number(units)},"
    if effects[0].within_users:
        subject = f"Within users, {subject[0].lower()}{subject[1:]}"
    ratios = ", ".join(f"{WORDS[e.outcome]} by {_ratio(e, units)}" for e in effects)
    is_clear = any(effect.p_value < 0.05 for effect in effects)
    doubt = "" if is_clear else " None of these is clearly a difference."
    return f"{subject} multiplies {ratios}.{doubt}"
