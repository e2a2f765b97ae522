"""`Sessionizer`: find the rule that divides a log, keep it, and label with it."""

import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from jaxclem import wording
from jaxclem.arguments import Duration, DurationByUser, Events, Frame, Names, ZoneByUser
from jaxclem.data.clock import as_timedelta
from jaxclem.data.reading.frames import like, with_columns
from jaxclem.data.reading.kinds import KindMap
from jaxclem.data.reading.options import MOST_KINDS, ReadOptions, as_names
from jaxclem.data.reading.read import Reading, is_file, read
from jaxclem.data.reading.table import collected
from jaxclem.data.reading.users import read_outages
from jaxclem.data.selection import Scope, duration_in_days
from jaxclem.data.zones import zone_name
from jaxclem.errors import InputError, warn
from jaxclem.files import Location
from jaxclem.sessions import events as ordered
from jaxclem.sessions.division import Rule, Wishes, find_rule, kept_rule, reading_for, user_name
from jaxclem.sessions.labels import Labels, Totals
from jaxclem.sessions.sample import Sample
from jaxclem.sessions.saving import SavedRule, save_rule, saved_rule
from jaxclem.sessions.sql import query_for
from jaxclem.sessions.table import episode_table
from jaxclem.sessions.verdict import NO_EPISODES, shows_no_episodes, summary_of

_OF_READING = ("user", "time", "kind", "tz", "unit", "episode", "evidence", "max_kinds")
_OF_ONE_RUN = {"quiet", "details", "previous"}  # the rule does not depend on these


class NotFitted(InputError, AttributeError):
    """As in scikit-learn, so that `hasattr(sessionizer, "cutoff_")` tells whether it is fitted."""


class Plan(NamedTuple):
    """How to read the events, whose clocks they follow, and what is known of their rule."""

    asked: ReadOptions
    scope: Scope
    wishes: Wishes
    earlier: Rule | None

    def rule(self, kinds: KindMap, sample: Callable[[], Sample | None]) -> Rule:
        """Return the rule. A sample is drawn only if there is something to learn."""
        if kept := kept_rule(self.wishes, self.earlier, kinds):
            return kept
        rule = find_rule(sample(), self.wishes, kinds)
        if not rule.taught and rule.given is None and rule.scale and shows_no_episodes(rule.scale):
            warn(
                f"{NO_EPISODES} It is cut at {wording.duration(rule.gap.days)}; to choose, pass "
                "timeout (--timeout)."
            )
        return rule


class Sessionizer:
    """Divides logs into sessions, by scikit-learn's conventions. See docs/episodes.md.

    Args:
        user, time, kind: the columns, if their names are not usual ones; "none" ignores one.
            Several columns together may be the user.
        tz: the zone of the users' clocks, and of times written without one.
        timeout: the exact rule: a gap longer than this, such as "30min", starts an episode. It may
            be a dict by user, with the key None for everyone else.
        cutoff: roughly, the longest gap within an episode. It picks among the levels that the gaps
            show. By default the coarsest is taken.
        episode: a column of known episodes, blank where unknown. They are kept, and teach the rest.
        evidence: further columns that may mark a start, numbers or categories, to learn from.
        population: an earlier `Sessionizer` or pooled population, or the file that it was saved to.
        unobserved: a frame of `start`, `end` and perhaps `user`: when nothing could be recorded.
        unit: what plain numbers count: "days", "h", "min", "s", "ms", "us" or "ns".
        max_kinds: past so many, the rarest kinds are joined as one.
        anonymous: a column of ids. A row without a user belongs to the user that its id is next
            seen with, else was last seen with, else to the id itself.
        duration: a column of durations, of end times, or of numbers in its header's unit. A gap
            runs from the latest end of the user's earlier rows.
        passive: kinds that neither start nor extend an episode.
        opens, closes: kinds that are an episode's first event; its last.
        split_on: columns. A value that differs from the user's last one starts an episode.
        midnight: whether local midnight ends every episode.
        longest: a longer episode is cut into pieces of this length, counted from its start.
        details: whether to add `gap`, `start_reason` and `episode_number`.
        previous: rows that were labelled earlier. New rows carry on their ids and numbers.
        quiet: whether `fit_transform` keeps the summary off standard error.
    """

    _fitted: SavedRule | None = None
    _totals: Totals | None = None

    def __init__(
        self,
        *,
        user: Names | None = None,
        time: str | None = None,
        kind: str | None = None,
        tz: ZoneByUser | None = None,
        timeout: DurationByUser | None = None,
        cutoff: Duration | None = None,
        episode: str | None = None,
        evidence: str | Sequence[str] | None = None,
        population: object = None,
        unobserved: Frame | Location | None = None,
        unit: str | None = None,
        max_kinds: int = MOST_KINDS,
        anonymous: str | None = None,
        duration: str | None = None,
        passive: Names | None = None,
        opens: Names | None = None,
        closes: Names | None = None,
        split_on: Names | None = None,
        midnight: bool = False,
        longest: Duration | None = None,
        details: bool = False,
        previous: Events | None = None,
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
        self.anonymous = anonymous
        self.duration = duration
        self.passive = passive
        self.opens = opens
        self.closes = closes
        self.split_on = split_on
        self.midnight = midnight
        self.longest = longest
        self.details = details
        self.previous = previous
        self.quiet = quiet

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the options, by name."""
        return {name: getattr(self, name) for name in inspect.signature(Sessionizer).parameters}

    def set_params(self, **options: Any) -> "Sessionizer":
        """Change some options, and forget the rule that was fitted under the others."""
        if unknown := options.keys() - self.get_params():
            raise InputError(f"Sessionizer has no option {min(unknown)!r}. See help(Sessionizer).")
        vars(self).update(options)
        if options.keys() - _OF_ONE_RUN:
            self._fitted = self._totals = None
        return self

    def fit(self, events: Events, y: object = None) -> "Sessionizer":
        """Find the rule for a frame or file of events."""
        self._labels(collected(events), ReadOptions(), refit=True)
        return self

    def transform(self, events: Events, previous: Events | None = None) -> Any:
        """Return the same rows, with `episode_id` and `start_probability`.

        A pandas, Polars or Arrow frame comes back as the same kind of frame, and a file as a pandas
        frame. An id depends only on the user and the episode's first moment.
        """
        return self._after(previous)._labelled(events, refit=False)

    def fit_transform(self, events: Events, y: object = None) -> Any:
        """Fit and transform, with one reading of the events."""
        labelled = self._labelled(events, refit=True)
        if not self.quiet:
            print(self.summary(), file=sys.stderr)
        return labelled

    def episodes(
        self,
        events: Events,
        first: Names | None = None,
        last: Names | None = None,
        previous: Events | None = None,
    ) -> Any:
        """Return a frame with a row for each episode. If there is no rule yet, it is fitted first.

        `first` and `last` name columns, whose values in each episode's first or last event it adds.
        """
        events = collected(events)
        firsts, lasts = as_names("first", first), as_names("last", last)
        base = ReadOptions(shown=(*firsts, *lasts))
        own = self._after(previous)
        reading, found = own._labels(events, base, refit=self._fitted is None)
        self._fitted, self._totals = own._fitted, own._totals
        return like(events, self._table(reading, found, firsts, lasts))

    def sql(
        self, table: str | Sequence[str], dialect: str = "duckdb", order: str | None = None
    ) -> str:
        """Return one SELECT that adds `episode_start` and `episode_number` to a table's columns.

        Args:
            table: its name, such as "shop.events"; or a list of the name's parts.
            dialect: "duckdb", "postgres", "spark", "bigquery" or "snowflake".
            order: a column that orders a user's rows with the same time.
        """
        return query_for(self._fitted or self._without_fit(), table, dialect, order)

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

    def _without_fit(self) -> SavedRule:
        """Return a timeout's rule, where it does not matter how the times are written."""
        wishes = self._wishes
        if (
            self.population is not None
            and wishes == Wishes()
            and (saved := saved_rule(self.population))
        ):
            return saved
        if wishes.exact is None or self.tz is not None or self.duration is not None:
            return self._saved_rule()
        users = as_names("user", self.user or "user")
        columns = {"time": self.time or "time", "user": users[0], "kind": self.kind or "kind"}
        given = {name: value for name, value in self.get_params().items() if value is not None}
        rule = Rule(wishes.exact, None, None, KindMap(), wishes.conditions)
        columns = {role: name for role, name in columns.items() if name != "none"}
        return SavedRule(
            rule, given, columns, None, {"time": ReadOptions(unit=self.unit).unit or "naive"}
        )

    def _after(self, previous: Events | None) -> "Sessionizer":
        return self if previous is None else copy(self).set_params(previous=previous)

    def _table(
        self, reading: Reading, found: Labels, firsts: Sequence[str], lasts: Sequence[str]
    ) -> pa.Table:
        saved = self._saved_rule()
        return episode_table(reading, found, saved.options.get("tz"), firsts, lasts)

    def _labelled(self, events: Events, refit: bool) -> Any:
        events = collected(events)
        reading, found = self._labels(events, ReadOptions(keep_rows=is_file(events)), refit)
        return with_columns(events, reading, found.columns)

    def _plan(self, base: ReadOptions, refit: bool) -> Plan:
        earlier = None
        kept = not refit and self._fitted is not None
        if kept or not (refit or self.timeout is not None or self.population is not None):
            earlier = self._saved_rule()
        elif self.population is not None and (earlier := saved_rule(self.population)) is None:
            raise InputError(
                "This population divides a log by its model, and not by a rule. Pass it to "
                "jaxclem.label, or fit a Sessionizer without it."
            )
        rule = earlier and earlier.rule
        wishes = (Wishes() if kept else self._wishes).under(rule)
        asked = replace(
            self._asked(base), episode_optional=not refit, kinds_must_occur=self.previous is None
        )
        asked = earlier.inherited_by(asked) if earlier else asked
        asked = reading_for(rule, replace(asked, evidence=()) if kept else asked, wishes)
        zone = earlier.usual_zone if earlier else None
        scope = replace(self._scope(asked), usual_zone=zone, midnight=wishes.conditions.midnight)
        return Plan(asked, scope, wishes, rule)

    def _asked(self, base: ReadOptions) -> ReadOptions:
        return replace(base, every_row=True, **{name: getattr(self, name) for name in _OF_READING})

    def _scope(self, asked: ReadOptions) -> Scope:
        return Scope(tz=asked.tz, cutoff=self.cutoff, unobserved=read_outages(self.unobserved))

    @property
    def _wishes(self) -> Wishes:
        return Wishes.of(vars(self))

    def _labels(self, source: Any, base: ReadOptions, refit: bool) -> tuple[Reading, Labels]:
        """`base` has the reader's options that only the command offers."""
        plan = self._plan(base, refit)
        reading = read(source, plan.asked, keep_strays=True, previous=self.previous)
        events = ordered.Events.of(reading, plan.scope)
        rule = plan.rule(
            KindMap(reading.log.labels, reading.log.kinds), lambda: Sample.of(events.timeline)
        )
        found = Labels.by_rule(rule, events, self.details)
        if refit:
            self._keep(rule, plan, reading.columns, reading.log.written, found.totals)
        return reading, found

    def _keep(
        self,
        rule: Rule,
        plan: Plan,
        columns: Mapping[str, str],
        written: Mapping[str, str],
        totals: Totals,
    ) -> None:
        asked, scope = plan.asked.for_columns(list(columns.values())), plan.scope
        options = {
            name: value
            for name, value in self.get_params().items()
            if name not in ("population", "previous", "quiet")
        }
        options["kind"] = self.kind or (asked.kind if asked.kind != "none" else None)
        options |= {name: getattr(asked, name) for name in ("user", "time", "unit")}
        options |= rule.conditions._asdict() | {"evidence": rule.evidence}
        options["tz"] = _for_each(asked.tz, zone_name)
        options["cutoff"] = _for_each(self.cutoff, _written)
        options["timeout"] = _for_each(self.timeout, _written)
        if scope.unobserved:
            user, *ends = zip(*scope.unobserved, strict=True)
            start, end = ([str(moment) for moment in moments] for moments in ends)
            options["unobserved"] = {"user": user, "start": start, "end": end}
        else:
            del options["unobserved"]
        given = {name: value for name, value in options.items() if value}
        self._fitted = SavedRule(rule, given, columns, scope.usual_zone, written)
        self._totals = totals


def _written(value: Duration) -> str | float:
    return value if isinstance(value, str) else duration_in_days("", value)


def _for_each(value: Any, convert: Any) -> Any:
    """Return an option as JSON can hold it, whether it is one value or one for each user."""
    if hasattr(value, "items"):
        return {user_name(user): convert(own) for user, own in value.items()}
    return None if value is None else convert(value)
