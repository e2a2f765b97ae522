"""Finding the rule that divides a log, and applying it. Labels and fits both come this way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxclem.arguments import Duration
from jaxclem.data.clock import DAY
from jaxclem.data.known import cut_interval
from jaxclem.data.reading.kinds import KindMap
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.selection import positive_days
from jaxclem.errors import InputError, warn
from jaxclem.sessions.hazard import Tuning, hazard_curve
from jaxclem.sessions.rules import Cutoff, GapRule, SavedCutoff, Timeout
from jaxclem.sessions.sample import Sample
from jaxclem.sessions.scale import Odds, Scale, find_scale
from jaxclem.sessions.teaching import Taught, teach
from jaxclem.sessions.timeline import Timeline
from jaxclem.wording import duration

FEWEST_GAPS = 20  # that can show a log to have no episodes, or a cut-off to be absurd


@dataclass(frozen=True)
class Wishes:
    """What a user asks of the division. `Sessionizer` describes the fields."""

    cutoff: Duration | None = None
    timeout: Duration | None = None

    def __post_init__(self) -> None:
        if self.given is not None and self.exact is not None:
            raise InputError("timeout is exact, and cutoff is a rough hint. Give one of the two.")

    @property
    def need_rule(self) -> bool:
        """Whether they go beyond the rough cut-off that any model takes as a hint."""
        return self.timeout is not None

    @property
    def given(self) -> float | None:
        """The rough cut-off, in days."""
        return None if self.cutoff is None else positive_days("cutoff", self.cutoff)

    @property
    def exact(self) -> Timeout | None:
        if self.timeout is None:
            return None
        return Timeout(round(positive_days("timeout", self.timeout) * DAY) / 1e9)


class Rule(NamedTuple):
    gap: GapRule
    scale: Scale | None  # None for a timeout, which asks nothing of the log
    given: float | None  # the user's rough cut-off, in days
    kinds: KindMap

    @property
    def taught(self) -> Taught | None:
        return self.gap if isinstance(self.gap, Taught) else None

    @property
    def evidence(self) -> list[str]:
        return list(self.taught.columns) if self.taught else []

    @property
    def model_decides(self) -> bool:
        return isinstance(self.gap, SavedCutoff) and not self.gap.slope

    @property
    def leaves_doubt(self) -> bool:
        """Whether a fit may weigh the gaps near the cut-off itself, as its intervals need."""
        suits = isinstance(self.gap, Cutoff) and self.scale is not None and self.scale.suits_model
        return suits or self.model_decides

    def by_times(self) -> "Rule":
        """Return the nearest rule that needs no further columns, for simulated or scored events."""
        if not self.evidence:
            return self
        return self._replace(
            gap=Cutoff.of(self.gap.days, Odds.rough(self.gap.days, Tuning().reach))
        )

    def probabilities(self, timeline: Timeline) -> np.ndarray:
        """Return each event's chance of starting an episode."""
        chance = self.gap.probabilities(timeline)
        if timeline.inside is not None:
            chance[timeline.inside] = 0.0
        if timeline.pinned is not None:
            chance[timeline.pinned] = 1.0
        chance[timeline.firsts[timeline.counts > 0]] = 1.0
        return chance

    def starts(self, probabilities: np.ndarray) -> np.ndarray:
        return probabilities > (min(self.taught.threshold, 1 - 1e-12) if self.taught else 0.5)


def kept_rule(wishes: Wishes, earlier: Rule | None, kinds: KindMap) -> Rule | None:
    """Return the rule if nothing need be learnt from the log: a timeout, or an earlier rule."""
    if earlier and wishes.cutoff is None and wishes.timeout is None:
        return earlier
    if earlier and earlier.taught:
        name = "timeout" if wishes.cutoff is None else "cutoff"
        warn(
            f"The population was taught, and {name} replaces what it learnt. Leave {name} out to "
            "use that."
        )
    return Rule(exact, None, None, kinds) if (exact := wishes.exact) else None


def reading_for(earlier: Rule | None, asked: ReadOptions, wishes: Wishes) -> ReadOptions:
    """Return the reader's options, with the kinds and the evidence that an earlier rule needs."""
    if earlier is None:
        if asked.evidence and (asked.episode is None or wishes.timeout is not None):
            raise InputError(
                "Evidence is learnt from known episodes, by the robust model. Give episode "
                "(--episode) and no timeout, or leave evidence out."
            )
        return asked
    if unused := [name for name in asked.evidence if name not in earlier.evidence]:
        warn(
            f"The population's rule was not taught with {unused[0]!r}, so that evidence is not "
            "used. To teach anew, leave population out."
        )
    asked = replace(asked, evidence=earlier.evidence)
    if not earlier.kinds.codes and asked.kind is None:
        return replace(asked, kind="none")
    if earlier.taught and earlier.kinds.codes and asked.original is None:
        return replace(asked, original=earlier.kinds)
    return asked


def find_rule(sample: Sample | None, given: float | None, kinds: KindMap) -> Rule:
    """Return the rule that known episodes teach, or else the one that the gaps show."""
    tuning = Tuning()
    if sample is None:
        scale, odds = find_scale(None, given, tuning)
        return Rule(Cutoff.of(scale.cutoff, odds), scale, given, kinds)
    _warn_of_cutoff(sample.timeline, given)
    curve = hazard_curve(sample, tuning)
    if sample.taught and (taught := teach(sample.taught, labels_of(kinds))):
        best = taught.days
        scale = find_scale(curve, best, tuning)[0]._replace(cutoff=best, lower=best, upper=best)
        return Rule(taught, scale, given, kinds)
    scale, odds = find_scale(curve, given or _implied_cutoff(sample.taught), tuning)
    return Rule(Cutoff.of(scale.cutoff, odds), scale, given, kinds)


def labels_of(kinds: KindMap) -> Sequence[str]:
    """Return the label of each code; none for a log of one kind."""
    return () if kinds.one_kind else kinds.shown


def _implied_cutoff(timeline: Timeline | None) -> float | None:
    """Known episodes that are too few to learn from may still show the scale."""
    if timeline is None or timeline.known is None:
        return None
    known = timeline.known >= 0
    shorter, longer = cut_interval(timeline.gaps[known] / DAY, 2.0 * timeline.known[known] - 1)
    return float(np.sqrt(shorter * longer)) if shorter > 0 and longer < np.inf else None


def _warn_of_cutoff(timeline: Timeline, cutoff: float | None) -> None:
    if cutoff is not None:
        span = (float(timeline.time.max()) - float(timeline.time.min())) / DAY
        warn_of_cutoff(timeline.gaps[~timeline.is_first] / DAY, max(span, 1.0), cutoff)


def warn_of_cutoff(gaps: np.ndarray, span: float, cutoff: float) -> None:
    """Warn if a cut-off seems to lack its unit. All three are in days."""
    if len(gaps) < FEWEST_GAPS:
        return
    # Visitors who come once have no long gaps, and any cut-off well within the span suits them.
    longer = (gaps > cutoff).mean() < 0.001 and cutoff > span / 4
    if longer or (gaps > 5 * cutoff).mean() > 0.999:
        warn(
            f"The cut-off, {duration(cutoff)}, is {'longer' if longer else 'shorter'} than nearly "
            f"all gaps, whose median is {duration(np.median(gaps))}. A number counts days; write "
            'a unit, as in "30min".'
        )
