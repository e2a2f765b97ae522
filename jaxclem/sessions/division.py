"""Finding the rule that divides a log, and applying it. Labels and fits both come this way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxclem.arguments import Duration
from jaxclem.data.clock import DAY
from jaxclem.data.known import cut_interval
from jaxclem.data.reading.cells import as_text
from jaxclem.data.reading.identity import joined_name
from jaxclem.data.reading.kinds import KindMap
from jaxclem.data.reading.options import KIND_OPTIONS, ReadOptions
from jaxclem.data.selection import positive_days
from jaxclem.errors import InputError, warn
from jaxclem.sessions.boundaries import Conditions
from jaxclem.sessions.hazard import Tuning, hazard_curve
from jaxclem.sessions.rules import Cutoff, GapRule, SavedCutoff, Timeout, TimeoutByUser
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
    timeout: Any = None  # a duration, or a dict of them by user
    conditions: Conditions = Conditions()

    def __post_init__(self) -> None:
        if self.given is not None and self.timeout is not None:
            raise InputError("timeout is exact, and cutoff is a rough hint. Give one of the two.")
        self.exact  # noqa: B018 (a fault in it shows before the reading)

    @staticmethod
    def of(options: Mapping[str, Any]) -> "Wishes":
        return Wishes(options.get("cutoff"), options.get("timeout"), Conditions.of(options))

    def under(self, earlier: "Rule | None") -> "Wishes":
        """Return them with an earlier rule's conditions, where no others were given."""
        return (
            replace(self, conditions=self.conditions.over(earlier.conditions)) if earlier else self
        )

    @property
    def need_rule(self) -> bool:
        """Whether they go beyond the rough cut-off that any model takes as a hint."""
        return self.timeout is not None or bool(self.conditions.given)

    @property
    def given(self) -> float | None:
        """The rough cut-off, in days."""
        return None if self.cutoff is None else positive_days("cutoff", self.cutoff)

    @cached_property
    def exact(self) -> Timeout | TimeoutByUser | None:
        @cache
        def seconds(timeout: Duration) -> float:
            return round(positive_days("timeout", timeout) * DAY) / 1e9

        if not hasattr(self.timeout, "items"):
            return None if self.timeout is None else Timeout(seconds(self.timeout))
        if not len(self.timeout):
            raise InputError("timeout is an empty dict. Give a time, or one for each user.")
        return TimeoutByUser({user_name(user): seconds(own) for user, own in self.timeout.items()})


def user_name(user: object) -> str:
    return joined_name(user) if isinstance(user, tuple) else (as_text(user) or "").strip()


class Rule(NamedTuple):
    gap: GapRule
    scale: Scale | None  # None for a timeout, which asks nothing of the log
    given: float | None  # the user's rough cut-off, in days
    kinds: KindMap
    conditions: Conditions = Conditions()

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
        gap = self.gap
        if self.evidence:
            gap = Cutoff.of(gap.days, Odds.rough(gap.days, Tuning().reach))
        return self._replace(gap=gap, conditions=Conditions(longest=self.conditions.longest))

    def cutoffs(self, users: Sequence[str]) -> np.ndarray:
        """Return each user's cut-off, in nanoseconds."""
        if isinstance(self.gap, TimeoutByUser):
            return self.gap.of_users(users)
        return np.full(len(users), round(self.gap.days * DAY))

    def probabilities(self, timeline: Timeline) -> np.ndarray:
        """Return each event's chance of starting an episode."""
        return self.divide(timeline).chance

    def divide(self, timeline: Timeline, explain: bool = False) -> "Starts":
        chance = self.gap.probabilities(timeline) if len(timeline.time) else np.empty(0)
        if timeline.inside is not None:
            chance[timeline.inside] = 0.0
        reasons: list[tuple[str, np.ndarray]] = [("first", timeline.firsts[timeline.counts > 0])]
        if explain:
            reasons.append(("taught" if self.taught else "gap", self.starts(chance)))
        forced = [(own.option, own.starts(timeline)) for own in self.conditions.boundaries]
        if timeline.pinned is not None:
            forced.append(("known", timeline.pinned))
        for _, where in (reasons[0], *forced):
            chance[where] = 1.0
        ends = None
        if limit := self.conditions.limit:
            ends = limit.ends(timeline.time, self.starts(chance))
            forced.append(("longest", np.diff(ends, prepend=0) != 0))
            chance[forced[-1][1] & ~self.starts(chance)] = 1.0
        return Starts(chance, self.starts(chance), [*reasons, *forced] * explain, ends)

    def starts(self, probabilities: np.ndarray) -> np.ndarray:
        return probabilities > (min(self.taught.threshold, 1 - 1e-12) if self.taught else 0.5)


class Starts(NamedTuple):
    """By event."""

    chance: np.ndarray
    is_start: np.ndarray
    reasons: Sequence[tuple[str, np.ndarray]] = ()  # each with its events; the first counts
    latest: np.ndarray | None = None  # moment that its episode may hold, under `longest`


def kept_rule(wishes: Wishes, earlier: Rule | None, kinds: KindMap) -> Rule | None:
    """Return the rule if nothing need be learnt from the log: a timeout, or an earlier rule."""
    if earlier and wishes.cutoff is None and wishes.timeout is None:
        return earlier._replace(conditions=wishes.conditions)
    if earlier and earlier.taught:
        name = "timeout" if wishes.cutoff is None else "cutoff"
        warn(
            f"The population was taught, and {name} replaces what it learnt. Leave {name} out to "
            "use that."
        )
    return Rule(wishes.exact, None, None, kinds, wishes.conditions) if wishes.exact else None


def reading_for(earlier: Rule | None, asked: ReadOptions, wishes: Wishes) -> ReadOptions:
    """Return the reader's options, with what the conditions and any earlier rule need."""
    needs = wishes.conditions._asdict()
    asked = replace(asked, **{name: needs[name] for name in needs if hasattr(asked, name)})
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
    is_new = any(getattr(asked, name) != getattr(earlier.conditions, name) for name in KIND_OPTIONS)
    asked = replace(
        asked, evidence=earlier.evidence, kinds_must_occur=asked.kinds_must_occur and is_new
    )
    if not (earlier.kinds.codes or asked.kind or asked.passive or asked.opens or asked.closes):
        return replace(asked, kind="none")
    if earlier.taught and earlier.kinds.codes and asked.original is None:
        return replace(asked, original=earlier.kinds)
    return asked


def find_rule(sample: Sample | None, wishes: Wishes, kinds: KindMap) -> Rule:
    """Return the rule that known episodes teach, or else the one that the gaps show."""
    tuning, given, conditions = Tuning(), wishes.given, wishes.conditions
    curve = known = None
    if sample:
        _warn_of_cutoff(sample.timeline, given)
        curve = hazard_curve(sample, tuning)
        known = sample.taught and _left_by(conditions, sample.taught)
    if known and (taught := teach(known, labels_of(kinds))):
        best = taught.days
        scale = find_scale(curve, best, tuning)[0]._replace(cutoff=best, lower=best, upper=best)
        return Rule(taught, scale, given, kinds, conditions)
    scale, odds = find_scale(curve, given or _implied_cutoff(known), tuning)
    return Rule(Cutoff.of(scale.cutoff, odds), scale, given, kinds, conditions)


def _left_by(conditions: Conditions, timeline: Timeline) -> Timeline:
    """Where a boundary starts an episode, there is nothing to learn."""
    assert timeline.known is not None
    known = timeline.known.copy()
    for boundary in conditions.boundaries:
        known[boundary.starts(timeline)] = -1
    return replace(timeline, known=known)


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
