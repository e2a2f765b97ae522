"""How a log was divided, and how far to trust that."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclem.data.clock import as_timedelta
from jaxclem.data.histories import Histories
from jaxclem.data.known import cut_interval
from jaxclem.fitting.episodes import divided_events
from jaxclem.fitting.result import Result
from jaxclem.sessions.hazard import Curve, Tuning, hazard_curve
from jaxclem.sessions.sample import Sample
from jaxclem.sessions.scale import Scale, find_scale
from jaxclem.sessions.timeline import Timeline
from jaxclem.sessions.verdict import findings, other_levels
from jaxclem.wording import duration, number

_MOST_EVENTS = 200_000
_DOUBTFUL = (0.1, 0.9)
SENSITIVITY = 3.0  # the factor by which the cut-off is varied


class Cutoff(NamedTuple):
    """The one cut-off that comes nearest to a division."""

    estimate: pd.Timedelta
    lower: pd.Timedelta  # from here to `upper`, cut-offs suit the gaps about as well
    upper: pd.Timedelta
    given: pd.Timedelta | None
    others: list[pd.Timedelta]  # the other levels at which the log divides

    def __repr__(self) -> str:
        def show(value: pd.Timedelta) -> str:
            return duration(value / pd.Timedelta(days=1))

        given = f"; given {show(self.given)}" if self.given is not None else ""
        others = f"; others {', '.join(map(show, self.others))}" if self.others else ""
        interval = f"{show(self.lower)} to {show(self.upper)}"
        return f"<Cutoff of {show(self.estimate)} ({interval}){given}{others}>"


def fitted_events(result: Result) -> Histories:
    fitted = result.estimates.fitted
    return result.events if fitted.all() else result.events.take(np.flatnonzero(fitted))


def later_gaps(result: Result) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the fitted events after a first: the gap, the chance of a start, and whether it is one."""
    if result.events.probability is None:  # the recursion must run, and a sample will do
        fitted = np.flatnonzero(result.estimates.fitted)
        result = result.take(fitted[:: 1 + result.subjects.n_events[fitted].sum() // _MOST_EVENTS])
    chance, starts = divided_events(result)
    later = ~result.events.is_first & ~np.isnan(chance)
    return result.events.gaps[later], chance[later], starts[later]


def curve_in(result: Result) -> Curve | None:
    """Return the hazard ratio that the rule was found from, or else that of the fitted events."""
    if result.rule and result.rule.scale and result.rule.scale.curve:
        return result.rule.scale.curve
    histories = fitted_events(result)
    timeline = Timeline.of_histories(histories, [""] * len(histories))
    sample = Sample.of(timeline)
    return hazard_curve(sample, Tuning()) if sample else None


def scale_in(result: Result, later: tuple[np.ndarray, ...] | None = None) -> Scale:
    """The rule's scale; or, where no cut-off divided the log, the one that comes nearest."""
    rule = result.rule
    if rule and rule.scale is None:
        return Scale(rule.gap.days, rule.gap.days, rule.gap.days, (), 0.0, False)
    if rule and rule.scale and not (rule.model_decides and result.subjects.has_events):
        return rule.scale
    gaps, _, starts = later or later_gaps(result)
    shorter, longer = cut_interval(gaps, 2.0 * starts - 1)
    if rule and rule.scale:
        scale = rule.scale
    else:
        middle = np.sqrt(max(shorter, longer / 100) * min(longer, 100 * shorter))
        scale, _ = find_scale(
            curve_in(result), float(middle) if 0 < middle < np.inf else None, Tuning()
        )
    cutoff = float(np.clip(scale.cutoff, shorter, longer))
    return scale._replace(
        cutoff=cutoff,
        lower=min(scale.lower, shorter or cutoff),
        upper=max(scale.upper, longer if longer < np.inf else cutoff),
    )


def cutoff_of(result: Result) -> Cutoff:
    scale = scale_in(result)
    given = result.cutoff
    if rule := result.rule:
        given = rule.given if rule.scale else rule.gap.days
    return Cutoff(
        estimate=as_timedelta(scale.cutoff),
        lower=as_timedelta(scale.lower),
        upper=as_timedelta(scale.upper),
        given=None if given is None else as_timedelta(given),
        others=list(map(as_timedelta, scale.others)),
    )


def sensitivity(histories: Histories, cutoffs: np.ndarray) -> pd.DataFrame:
    """The number of episodes, and their mean length in days, were the log cut at each of these."""
    gaps = np.sort(histories.gaps[~histories.is_first])
    inside = np.searchsorted(gaps, cutoffs, "right")
    episodes = len(histories.time) - inside
    days = np.append(0.0, np.cumsum(gaps))[inside] / episodes
    return pd.DataFrame({"cutoff": cutoffs, "episodes": episodes, "days": days})


def verdict(result: Result) -> list[str]:
    """What was given, what was found, and how much hangs on it."""
    fitted = result.estimates.fitted
    rule = result.rule
    if not result.subjects.has_events or not fitted.any():
        return findings(rule) if rule and fitted.any() else []
    if not (result.subjects.n_events[fitted] > 1).any():
        return []
    later = later_gaps(result)
    scale = scale_in(result, later)
    if rule:
        sentences = findings(rule)
    else:
        given = f"A cut-off of {duration(result.cutoff)} was given. " if result.cutoff else ""
        turn = f"A new episode is likelier than not after a gap of {duration(scale.cutoff)}."
        sentences = [" ".join([given + turn, *other_levels(scale)])]
    chance = later[1]
    doubtful = np.mean((chance > _DOUBTFUL[0]) & (chance < _DOUBTFUL[1]))
    table = sensitivity(fitted_events(result), scale.cutoff * SENSITIVITY ** np.arange(-1.0, 2))
    shorter, middle, longer = table.itertuples()
    doubt = f"{doubtful:.1%} of gaps are doubtful. " if doubtful else ""
    return [
        *sentences,
        f"{doubt}Cutting at {duration(middle.cutoff)} gives "
        f"{number(middle.episodes)} episodes, of {duration(middle.days)} on average. Three times "
        f"shorter gives {number(shorter.episodes)}, of {duration(shorter.days)}, and three times "
        f"longer {number(longer.episodes)}, of {duration(longer.days)}.",
    ]
