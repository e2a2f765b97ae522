"""How a log was divided, and how far to trust that."""

import textwrap
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclem.data.histories import Histories
from jaxclem.data.known import cut_interval
from jaxclem.fitting.episodes import divided_events
from jaxclem.fitting.result import Result
from jaxclem.sessions.rule import Rule
from jaxclem.sessions.scale import Scale, scale_of
from jaxclem.wording import duration, number

_WIDTH = 96
_MOST_EVENTS = 200_000
_CLARITY = ((0.95, "clear"), (0.75, "fairly clear"), (0.0, "unclear"))
_DOUBTFUL = (0.1, 0.9)
SENSITIVITY = 3.0  # the factor by which the cut-off is varied


class Cutoff(NamedTuple):
    """The one cut-off that comes nearest to a division."""

    estimate: pd.Timedelta
    lower: pd.Timedelta  # from here to `upper`, cut-offs suit the gaps about as well
    upper: pd.Timedelta
    given: pd.Timedelta | None
    others: list[pd.Timedelta]  # further scales at which the gaps break, the clearest first

    def __repr__(self) -> str:
        def show(value: pd.Timedelta) -> str:
            return duration(value / pd.Timedelta(days=1))

        given = f"; given {show(self.given)}" if self.given is not None else ""
        others = f"; others {', '.join(map(show, self.others))}" if self.others else ""
        interval = f"{show(self.lower)} to {show(self.upper)}"
        return f"<Cutoff of {show(self.estimate)} ({interval}){given}{others}>"


def wrapped(sentences: Iterable[str], prefix: str = "") -> list[str]:
    indent = "  " if prefix else ""
    wrapper = textwrap.TextWrapper(_WIDTH, prefix, indent, break_on_hyphens=False)
    return list(map(wrapper.fill, sentences))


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


def scale_in(result: Result, later: tuple[np.ndarray, ...] | None = None) -> Scale:
    """The rule's scale; or, where no cut-off divided the log, the one that comes nearest."""
    rule = result.rule
    if rule and not result.subjects.has_events:
        return rule.scale
    gaps, _, starts = later or later_gaps(result)
    shorter, longer = cut_interval(gaps, 2.0 * starts - 1)
    if rule:
        scale = rule.scale
    else:
        middle = np.sqrt(max(shorter, longer / 100) * min(longer, 100 * shorter))
        scale = scale_of(fitted_events(result), float(middle) if 0 < middle < np.inf else None)
    cutoff = float(np.clip(scale.cutoff, shorter, longer))
    return scale._replace(
        cutoff=cutoff,
        lower=min(scale.lower, shorter or cutoff),
        upper=max(scale.upper, longer if longer < np.inf else cutoff),
    )


def cutoff_of(result: Result) -> Cutoff:
    def delta(days: float) -> pd.Timedelta:
        return pd.Timedelta(round(min(days, 100_000) * 864e11), "ns")

    scale = scale_in(result)
    given = result.rule.given if result.rule else result.cutoff
    return Cutoff(
        estimate=delta(scale.cutoff),
        lower=delta(scale.lower),
        upper=delta(scale.upper),
        given=None if given is None else delta(given),
        others=list(map(delta, scale.others)),
    )


def clarity_word(scale: Scale) -> str:
    return next(word for least, word in _CLARITY if scale.clarity >= least)


def rule_findings(rule: Rule, scale: Scale | None = None) -> list[str]:
    """What was given, what was found, and how clear it is."""
    scale = scale or rule.scale
    classifier = rule.classifier
    cutoff = duration(scale.cutoff)
    if classifier:
        model, plain = (classifier.agreement[name][2] for name in ("model", "cutoff"))
        learnt = f"The division was learnt from {classifier.starts:,} known starts"
        if model <= plain:
            return [
                f"{learnt}. Nothing beat a cut-off of {cutoff}, whose F1 is {plain:.2f} out of "
                "sample."
            ]
        return [
            f"{learnt}. Out of sample its F1 is {model:.2f}, where the best cut-off, "
            f"{duration(classifier.cutoff)}, gets {plain:.2f}.",
            f"What most marks a start is {', then '.join(classifier.marks) or 'the gap'}.",
        ]
    if rule.given is None:
        sentences = [f"No cut-off was given. The division is nearest to one of {cutoff}."]
    elif cutoff == duration(rule.given):
        sentences = [f"The cut-off of {cutoff} was given."]
    else:
        sentences = [
            f"A cut-off of {duration(rule.given)} was given, and the gaps moved it to {cutoff}."
        ]
    if scale.has_break:
        link = "but" if clarity_word(scale) == "unclear" else "and"
        sentences.append(
            f"The gaps show a break there, {link} the division is {clarity_word(scale)}."
        )
    else:
        whose = "a guess" if rule.given is None else "your choice, and not a finding"
        sentences.append(f"The gaps show no clear break there, so that scale is {whose}.")
    if rule.model_decides:
        sentences.append(
            "The model describes these gaps, so it weighs the doubtful ones for each user."
        )
    return [" ".join([*sentences, *_other_scales(scale)])]


def _other_scales(scale: Scale) -> list[str]:
    if not scale.others:
        return []
    return [
        f"The gaps also divide at about {' and '.join(map(duration, scale.others))}; to take such "
        "a scale instead, pass it as cutoff (--cutoff)."
    ]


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
        return rule_findings(rule) if rule and fitted.any() else []
    if not (result.subjects.n_events[fitted] > 1).any():
        return []
    later = later_gaps(result)
    scale = scale_in(result, later)
    if rule:
        sentences = rule_findings(rule, scale)
    else:
        given = f"A cut-off of {duration(result.cutoff)} was given. " if result.cutoff else ""
        turn = f"A new episode is likelier than not after a gap of {duration(scale.cutoff)}."
        sentences = [" ".join([given + turn, *_other_scales(scale)])]
    chance = later[1]
    doubtful = np.mean((chance > _DOUBTFUL[0]) & (chance < _DOUBTFUL[1]))
    table = sensitivity(fitted_events(result), scale.cutoff * SENSITIVITY ** np.arange(-1.0, 2))
    shorter, middle, longer = table.itertuples()
    return [
        *sentences,
        f"{doubtful:.1%} of gaps are doubtful. Cutting at {duration(middle.cutoff)} gives "
        f"{number(middle.episodes)} episodes, of {duration(middle.days)} on average. Three times "
        f"shorter gives {number(shorter.episodes)}, of {duration(shorter.days)}, and three times "
        f"longer {number(longer.episodes)}, of {duration(longer.days)}.",
    ]
