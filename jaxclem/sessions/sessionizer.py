"""`Sessionizer`: find the rule that divides a log, keep it, and label with it."""

import inspect
import sys
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from jaxclem.arguments import Duration, Events, Frame, ZoneByUser
from jaxclem.data.clock import as_timedelta
from jaxclem.data.reading.frames import with_columns
from jaxclem.data.reading.kinds import KindMap
from jaxclem.data.reading.options import MOST_KINDS, ReadOptions
from jaxclem.data.reading.read import Reading, is_file, read
from jaxclem.data.reading.table import collected
from jaxclem.data.reading.users import read_outages
from jaxclem.data.selection import Scope, duration_in_days
from jaxclem.data.zones import zone_name
from jaxclem.errors import InputError, warn
from jaxclem.files import Location
from jaxclem.sessions import labels
from jaxclem.sessions.division import Rule, Wishes, find_rule, kept_rule, reading_for
from jaxclem.sessions.labels import Labels, Totals
from jaxclem.sessions.sample import Sample
from jaxclem.sessions.saving import SavedRule, save_rule, saved_rule
from jaxclem.sessions.verdict import NO_EPISODES, shows_no_episodes, summary_of
from jaxclem.wording import duration

_OF_READING = ("user", "time", "kind", "tz", "unit", "episode", "evidence", "max_kinds")


class NotFitted(InputError, AttributeError):
    """As in scikit-learn, so that `hasattr(sessionizer, "cutoff_")` tells whether it is fitted."""


class Sessionizer:
    """Divides logs into sessions, by scikit-learn's conventions. See docs/episodes.md.

    Args:
        user, time, kind: the columns, if their names are not usual ones; "none" ignores one.
        tz: the zone of the users' clocks, and of times written without one.
        timeout: the exact rule: a gap longer than this, such as "30min", starts an episode.
        cutoff: roughly, the longest gap within an episode. It picks among the levels that the gaps
            show. By default the coarsest is taken.
        episode: a column of known episodes, blank where unknown. They are kept, and teach the rest.
        evidence: further columns that may mark a start, numbers or categories, to learn from.
        population: an earlier `Sessionizer` or pooled population, or the file that it was saved to.
        unobserved: a frame of `start`, `end` and perhaps `user`: when nothing could be recorded.
        unit: what plain numbers count: "days", "h", "min", "s", "ms", "us" or "ns".
        max_kinds: past so many, the rarest kinds are joined as one.
        quiet: whether `fit_transform` keeps the summary off standard error.
    """

    _fitted: SavedRule | None = None
    _totals: Totals | None = None

    def __init__(
        self,
        *,
        user: str | None = None,
        time: str | None = None,
        kind: str | None = None,
        tz: ZoneByUser | None = None,
        timeout: Duration | None = None,
        cutoff: Duration | None = None,
        episode: str | None = None,
        evidence: str | Sequence[str] | None = None,
        population: object = None,
        unobserved: Frame | Location | None = None,
        unit: str | None = None,
        max_kinds: int = MOST_KINDS,
        quiet: bool = True,
    ) -> None:
        self.user = user
        self.time = time
        self.kind = kind
        self.tz = tz
        self.timeout = timeout
        self.cutoff = cutoff
        self.episode = episode
        self.evidence = evidence
        self.population = population
        self.unobserved = unobserved
        self.unit = unit
        self.max_kinds = max_kinds
        self.quiet = quiet

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the options, by name."""
        return {name: getattr(self, name) for name in inspect.signature(Sessionizer).parameters}

    def set_params(self, **options: Any) -> "Sessionizer":
        """Change some options, and forget the rule that was fitted under the others."""
        if unknown := options.keys() - self.get_params():
            raise InputError(f"Sessionizer has no option {min(unknown)!r}. See help(Sessionizer).")
        vars(self).update(options)
        if options.keys() - {"quiet"}:
            self._fitted = self._totals = None
        return self

    def fit(self, events: Events, y: object = None) -> "Sessionizer":
        """Find the rule for a frame or file of events."""
        self._labels(collected(events), ReadOptions(), refit=True)
        return self

    def transform(self, events: Events) -> Any:
        """Return the same rows, with `episode_id` and `start_probability`.

        A pandas, Polars or Arrow frame comes back as the same kind of frame, and a file as a pandas
        frame. An id depends only on the user and the episode's first moment.
        """
        return self._labelled(events, refit=False)

    def fit_transform(self, events: Events, y: object = None) -> Any:
        """Fit and transform, with one reading of the events."""
        labelled = self._labelled(events, refit=True)
        if not self.quiet:
            print(self.summary(), file=sys.stderr)
        return labelled

    @property
    def cutoff_(self) -> pd.Timedelta:
        """The gap past which an event starts an episode. If taught, the best such gap."""
        return as_timedelta(self._saved_rule().rule.gap.days)

    @property
    def levels_(self) -> list[pd.Timedelta]:
        """The cut-offs at which the log divides, from finest to coarsest. None under a timeout."""
        scale = self._saved_rule().rule.scale
        return [as_timedelta(level) for level in (scale.levels if scale else ())]

    def summary(self) -> str:
        """Return what was found and how clear it is, in plain words."""
        return summary_of(self._saved_rule().rule, self._totals)

    def save(self, path: Location) -> None:
        """Write the rule and the options as JSON, for `jaxclem.load` and `population=`."""
        save_rule(path, self._saved_rule())

    def __repr__(self) -> str:
        usual = Sessionizer().get_params()
        given = {
            name: value for name, value in self.get_params().items() if value is not usual[name]
        }
        shown = (f"{name}={'…' if hasattr(v, 'columns') else repr(v)}" for name, v in given.items())
        return f"Sessionizer({', '.join(shown)})"

    def __sklearn_is_fitted__(self) -> bool:
        return self._fitted is not None

    def __sklearn_tags__(self) -> object:
        from sklearn.utils import Tags, TargetTags, TransformerTags

        return Tags(None, TargetTags(required=False), transformer_tags=TransformerTags())

    @staticmethod
    def _loaded(saved: SavedRule) -> "Sessionizer":
        sessionizer = Sessionizer(**saved.options)
        sessionizer._fitted = saved
        return sessionizer

    def _saved_rule(self) -> SavedRule:
        if self._fitted is None:
            raise NotFitted("This Sessionizer is not fitted. Call fit(events) first.")
        return self._fitted

    def _labelled(self, events: Events, refit: bool) -> Any:
        events = collected(events)
        reading, found = self._labels(events, ReadOptions(keep_rows=is_file(events)), refit)
        return with_columns(events, reading, found.columns)

    def _plan(self, base: ReadOptions, refit: bool) -> tuple[ReadOptions, Scope, SavedRule | None]:
        """Return how to read the events and whose clocks they follow, and any earlier rule."""
        earlier = None
        if not refit and (self._fitted or (self.timeout is None and self.population is None)):
            earlier = self._saved_rule()
        elif self.population is not None and (earlier := saved_rule(self.population)) is None:
            raise InputError(
                "This population divides a log by its model, and not by a rule. Pass it to "
                "jaxclem.label, or fit a Sessionizer without it."
            )
        asked = replace(self._asked(base), episode_optional=not refit)
        asked = earlier.inherited_by(asked) if earlier else asked
        if earlier and not refit and self._fitted:
            asked = replace(asked, evidence=())
        scope = replace(self._scope(asked), usual_zone=earlier.usual_zone if earlier else None)
        return reading_for(earlier and earlier.rule, asked, self._wishes), scope, earlier

    def _asked(self, base: ReadOptions) -> ReadOptions:
        return replace(base, every_row=True, **{name: getattr(self, name) for name in _OF_READING})

    def _scope(self, asked: ReadOptions) -> Scope:
        return Scope(tz=asked.tz, cutoff=self.cutoff, unobserved=read_outages(self.unobserved))

    @property
    def _wishes(self) -> Wishes:
        return Wishes(**{field.name: getattr(self, field.name) for field in fields(Wishes)})

    def _labels(self, source: Any, base: ReadOptions, refit: bool) -> tuple[Reading, Labels]:
        """`base` has the reader's options that only the command offers."""
        asked, scope, earlier = self._plan(base, refit)
        reading = read(source, asked, keep_strays=True)
        events = labels.Events.of(reading, scope)
        if earlier and not refit and self._fitted:
            rule = earlier.rule
        else:
            kinds = KindMap(reading.log.labels, reading.log.kinds)
            kept = kept_rule(self._wishes, earlier and earlier.rule, kinds)
            rule = kept or self._found(Sample.of(events.timeline), kinds)
        found = Labels.by_rule(rule, events)
        if refit:
            self._keep(rule, asked, scope, reading.columns, found.totals)
        return reading, found

    def _found(self, sample: Sample | None, kinds: KindMap) -> Rule:
        rule = find_rule(sample, self._wishes.given, kinds)
        if not rule.taught and rule.given is None and rule.scale and shows_no_episodes(rule.scale):
            warn(
                f"{NO_EPISODES} It is cut at {duration(rule.gap.days)}; to choose, pass timeout "
                "(--timeout)."
            )
        return rule

    def _keep(
        self,
        rule: Rule,
        asked: ReadOptions,
        scope: Scope,
        columns: Mapping[str, str],
        totals: Totals,
    ) -> None:
        options = self.get_params() | {
            name: getattr(asked, name) for name in ("user", "time", "unit")
        }
        del options["population"], options["quiet"]
        options["evidence"] = rule.evidence or None
        options["tz"] = _for_each(asked.tz, zone_name)
        for name in ("cutoff", "timeout"):
            options[name] = _for_each(options[name], _written)
        if scope.unobserved:
            user, *ends = zip(*scope.unobserved, strict=True)
            start, end = ([str(moment) for moment in moments] for moments in ends)
            options["unobserved"] = {"user": user, "start": start, "end": end}
        given = {name: value for name, value in options.items() if value is not None}
        self._fitted = SavedRule(rule, given, columns, scope.usual_zone)
        self._totals = totals


def _written(value: Duration) -> str | float:
    return value if isinstance(value, str) else duration_in_days("", value)


def _for_each(value: Any, convert: Any) -> Any:
    """Return an option as JSON can hold it, whether it is one value or one for each user."""
    if hasattr(value, "items"):
        return {str(user): convert(own) for user, own in value.items()}
    return None if value is None else convert(value)
