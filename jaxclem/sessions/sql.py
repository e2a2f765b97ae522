"""A fitted rule as one query, which a warehouse runs. See docs/production.md.

The query is a chain of steps, each of which adds some columns to the last. Users' names and values
never enter its text: they are put into SQLGlot's tree, which quotes them for the dialect.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from jaxclem.data.clock import DAY, Clock
from jaxclem.data.reading.identity import NOBODY
from jaxclem.data.reading.kinds import normal
from jaxclem.data.reading.looks import MISSING
from jaxclem.data.reading.options import UNITS, as_names
from jaxclem.errors import InputError, check_choice
from jaxclem.sessions.dialects import DIALECTS
from jaxclem.sessions.rules import TimeoutByUser
from jaxclem.sessions.saving import SavedRule

_SO_FAR = "ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW"


def cannot(what: str, remedy: str) -> InputError:
    return InputError(f"{what} cannot be written as SQL. {remedy}")


class Query:
    """The columns that a rule may ask for. Each is added when it is first wanted."""

    def __init__(self, saved: SavedRule, dialect: str, order: str | None) -> None:
        self.saved = saved
        self.dialect = DIALECTS[dialect]
        self.conditions = saved.rule.conditions
        self.quoted: dict[tuple[bool, str], str] = {}  # a stand-in for each name, or else value
        self.steps: list[dict[str, str]] = []
        self._added: dict[str, tuple[str, int]] = {}
        self._order = order

    def _stand_in(self, is_name: bool, text: str) -> str:
        return self.quoted.setdefault((is_name, text), f"_quoted_{len(self.quoted)}_")

    def column(self, name: str) -> str:
        """Return one of the input's columns, as the first step has copied it."""
        return self.add(self._stand_in(True, name))

    def literal(self, text: str) -> str:
        return self._stand_in(False, text)

    def add(self, expression: str) -> str:
        """Return the name of a column that holds it, in the first step that has all it needs."""
        if expression not in self._added:
            step = 1 + max(
                (at for name, at in self._added.values() if name in expression), default=-1
            )
            self.steps += [{} for _ in range(step + 1 - len(self.steps))]
            self.steps[step][name := f"_jaxclem_{len(self._added)}_"] = expression
            self._added[expression] = name, step
        return self._added[expression][0]

    def text(self, name: str) -> str:
        return f"TRIM(CAST({self.column(name)} AS {self.dialect.text}))"

    def is_in(self, expression: str, texts: Sequence[str]) -> str:
        return f"{expression} IN ({', '.join(map(self.literal, texts))})"

    def value(self, name: str) -> str:
        """Return a column as text, or null where it is missing."""
        missing = self.is_in(f"LOWER({self.text(name)})", MISSING)
        return self.add(f"CASE WHEN NOT {missing} THEN {self.text(name)} END")

    def role(self, role: str) -> str | None:
        name = self.saved.columns.get(role)
        if role == "time" and (name is None or "date" in self.saved.columns):
            raise cannot("A time in two columns, or none,", "Make it one column, and fit again.")
        return name

    @cached_property
    def kind(self) -> str:
        if (name := self.role("kind")) is None:
            raise cannot("A rule with kinds but no kind column", "Name that with kind.")
        return self.add(f"LOWER({self.value(name)})")

    def is_kind(self, kinds: Sequence[str]) -> str:
        """Return a column of ones and zeros."""
        spellings = [normal(kind) for kind in kinds]
        spellings += [f"{digit}.0" for digit in spellings if digit in ("0", "1")]
        return self.add(f"CASE WHEN {self.is_in(self.kind, spellings)} THEN 1 ELSE 0 END")

    def _name(self, column: str) -> str:
        return self.add(
            f"CASE WHEN NOT {self.is_in(self.text(column), sorted(NOBODY))} THEN "
            f"{self.text(column)} END"
        )

    @cached_property
    def _named_user(self) -> str:
        asked = as_names("user", self.saved.options.get("user"))
        if len(asked) < 2:
            if name := self.role("user"):
                return self._name(name)
            if "file" in self.saved.columns:
                raise cannot("A user that a file's name gives", "Make it a column, and fit again.")
            return self.add(
                f"CAST({'NULL' if self.conditions.anonymous else self.literal('all')} AS "
                f"{self.dialect.text})"
            )
        slash, two, bar, escaped, empty = map(self.literal, ("\\", "\\\\", "|", "\\|", ""))
        parts = list(map(self._name, asked))
        texts = (
            f"REPLACE(REPLACE(COALESCE({p}, {empty}), {slash}, {two}), {bar}, {escaped})"
            for p in parts
        )
        return self.add(
            f"CASE WHEN COALESCE({', '.join(parts)}) IS NOT NULL THEN "
            f"{f' || {bar} || '.join(texts)} END"
        )

    @cached_property
    def user(self) -> str:
        """The name, as `episodes` gives it."""
        return self._identity[0]

    @cached_property
    def _identity(self) -> tuple[str, str]:
        """The name, and what tells it from that of an anonymous id which is spelled alike."""
        user = self._named_user
        if self.conditions.anonymous is None:
            return user, user
        own = self._name(self.conditions.anonymous)
        by_id = f"PARTITION BY {own}, {self.time} IS NULL"
        place = self.add(f"ROW_NUMBER() OVER ({by_id} ORDER BY {self._in_order})")
        seen = [
            f"MAX({user}) OVER ({by_id}, "
            f"{self.add(f'COUNT({user}) OVER ({by_id} ORDER BY {place} {way} {_SO_FAR})')})"
            for way in ("DESC", "ASC")
        ]
        known = self.add(
            f"COALESCE({user}, CASE WHEN {own} IS NOT NULL THEN COALESCE({', '.join(seen)}) END)"
        )
        name = self.add(f"COALESCE({known}, {own})")
        return name, f"{name}, {known} IS NULL"

    @cached_property
    def _zone(self) -> Clock | None:
        tz = self.saved.options.get("tz") or self.saved.usual_zone
        if not isinstance(tz, str | None) or (
            tz is None and {"tz", "offset"} & self.saved.columns.keys()
        ):
            raise cannot(
                "A time zone for each user", "Give one tz, or times with a zone and no midnight."
            )
        zone = tz or self.saved.written.get("zone")
        return None if zone in (None, "several") else Clock.of(zone)

    def _moment(self, name: str, how: str, wall: bool = False) -> str:
        """Return a column's nanoseconds: as an instant, or on the users' wall clock."""
        column, dialect = self.column(name), self.dialect
        if how in UNITS:
            whole = f"CAST(FLOOR({column}) AS BIGINT)"
            micros = f"CAST(ROUND(({column} - {whole}) * {UNITS[how] / 1000}) AS BIGINT)"
            moment = f"({whole} * {UNITS[how]} + {micros} * 1000)"
            if not wall or self._zone is None:
                return moment
            column = dialect.timestamp.format(moment)
        elif how not in ("naive", "aware"):
            raise cannot(
                f"A time that is written as {how}", "Convert it to a timestamp, and fit again."
            )
        elif (how == "naive") == wall or self._zone is None:
            return dialect.instant.format(column)
        assert self._zone is not None
        if self._zone.zone is None:  # a fixed offset
            plain = moment if how in UNITS else dialect.instant.format(column)
            return f"{plain} + {self._zone.offsets[0] * (1 if wall else -1)}"
        return (dialect.to_wall if wall else dialect.to_instant).format(
            column, self.literal(self._zone.zone)
        )

    @cached_property
    def time(self) -> str:
        return self.add(self._moment(str(self.role("time")), self.saved.written["time"]))

    @cached_property
    def day(self) -> str:
        """The first moment of the local day."""
        if self.saved.written.get("zone") == "several" and not self.saved.options.get("tz"):
            raise cannot("Midnight by each row's own offset", "Give tz.")
        wall = self.add(self._moment(str(self.role("time")), self.saved.written["time"], wall=True))
        return self.add(f"{wall} - MOD(MOD({wall}, {DAY}) + {DAY}, {DAY})")

    @cached_property
    def end(self) -> str:
        if (name := self.conditions.duration) is None:
            return self.time
        how = self.saved.written["duration"]
        if how == "end":
            return self.add(
                f"COALESCE({self._moment(name, self.saved.written['time'])}, {self.time})"
            )
        if how in UNITS:
            length = f"CAST(ROUND({self.column(name)} * {float(UNITS[how]):e}) AS BIGINT)"
        elif self.dialect.interval is None:
            raise cannot("For this dialect, a duration that is an interval", "Give it as a number.")
        else:
            length = self.dialect.interval.format(self.column(name))
        return self.add(f"{self.time} + COALESCE({length}, 0)")

    @cached_property
    def _in_order(self) -> str:
        tie = (
            self.column(self._order)
            if self._order
            else self.dialect.row and self.add(self.dialect.row)
        )
        return f"{self.time}, {tie}" if tie else self.time

    @cached_property
    def of_user(self) -> str:
        """The window of all a user's rows."""
        return f"PARTITION BY {self._identity[1]}, {self.time} IS NULL"

    @cached_property
    def place(self) -> str:
        """A number for each row. Every window sorts by it, so that all break ties alike."""
        return self.add(f"ROW_NUMBER() OVER ({self.of_user} ORDER BY {self._in_order})")

    @cached_property
    def passive(self) -> str:
        return self.is_kind(self.conditions.passive) if self.conditions.passive else "0"

    @cached_property
    def of_events(self) -> str:
        """The window of a user's active rows."""
        return f"{self.of_user}, {self.passive}" if self.conditions.passive else self.of_user

    def previous(self, column: str, by: int = 1, among: str | None = None) -> str:
        """Return its value so many events earlier, or later if that is negative."""
        window = f"{self.of_events}, {among}" if among else self.of_events
        shift = "LAG" if by > 0 else "LEAD"
        return self.add(f"{shift}({column}, {abs(by)}) OVER ({window} ORDER BY {self.place})")

    def so_far(self, total: str, column: str, inclusive: bool = True) -> str:
        """Return the SUM or the MAX over the user's active rows up to each row."""
        frame = _SO_FAR if inclusive else _SO_FAR.replace("CURRENT ROW", "1 PRECEDING")
        active = (
            f"CASE WHEN {self.passive} = 0 THEN {column} END" if self.conditions.passive else column
        )
        return self.add(f"{total}({active}) OVER ({self.of_user} ORDER BY {self.place} {frame})")

    @cached_property
    def gap(self) -> str:
        """Nanoseconds since the latest end of the user's earlier events; null before the first."""
        until = self.so_far("MAX", self.end, inclusive=False)
        return self.add(f"CASE WHEN {self.time} < {until} THEN 0 ELSE {self.time} - {until} END")


def _labels(query: Query) -> tuple[str, str]:
    """Return the expressions for `episode_start` and `episode_number`."""
    rule, time = query.saved.rule, query.time
    reasons = [f"{query.gap} IS NULL", rule.gap.sql(query)]
    reasons += [boundary.sql(query) for boundary in rule.conditions.boundaries]
    start = query.add(f"CASE WHEN {' OR '.join(reasons)} THEN 1 ELSE 0 END")
    by_user = rule.gap.of_user_sql(query) if isinstance(rule.gap, TimeoutByUser) else None
    goes_on = (
        [f"{query.gap} <= {by_user or round(rule.gap.days * DAY)}"]
        if rule.conditions.passive
        else []
    )
    if limit := rule.conditions.limit:
        length, began = (
            limit.nanoseconds,
            query.so_far("MAX", f"CASE WHEN {start} = 1 THEN {time} END"),
        )
        since = query.add(f"GREATEST({time} - {began} - 1, 0)")
        piece = query.add(f"{began} + {since} - MOD({since}, {length})")
        start = query.add(
            f"CASE WHEN {start} = 1 OR {piece} <> {query.previous(piece)} THEN 1 ELSE 0 END"
        )
        if goes_on:
            latest = query.so_far("MAX", time)
            since = query.add(f"GREATEST({latest} - {began} - 1, 0)")
            goes_on.append(f"{time} <= {began} + {since} - MOD({since}, {length}) + {length}")
    labelled = f"{query.user} IS NOT NULL AND {time} IS NOT NULL"
    if by_user:
        labelled += f" AND {by_user} IS NOT NULL"
    if goes_on:
        if closes := rule.conditions.closes:
            still_open = query.so_far(
                "MAX", f"CASE WHEN {query.is_kind(closes)} = 0 THEN {query.place} END"
            )
            goes_on.append(f"{still_open} = {query.so_far('MAX', query.place)}")
        if rule.conditions.midnight:
            goes_on.append(f"{query.day} = {query.so_far('MAX', query.day)}")
        labelled += f" AND ({query.passive} = 0 OR {' AND '.join(goes_on)})"
    return (
        f"CASE WHEN {labelled} THEN {start} = 1 AND {query.passive} = 0 END",
        f"CASE WHEN {labelled} THEN CAST({query.so_far('SUM', start)} AS BIGINT) END",
    )


def query_for(saved: SavedRule, table: str | Sequence[str], dialect: str, order: str | None) -> str:
    """Return the rule as a SELECT of the table's columns, `episode_start` and `episode_number`."""
    dialect = {"postgresql": "postgres"}.get(dialect, dialect)
    check_choice("dialect", dialect, DIALECTS)
    try:
        import sqlglot
        from sqlglot import exp
    except ImportError:
        raise InputError(
            'SQL needs SQLGlot. In the jaxclem folder, run: pip install ".[sql]"'
        ) from None
    for name in ("unobserved", "pinned"):
        if name in saved.options or name in saved.columns:
            raise cannot(f"A rule with {name}", "Fit it without that.")
    if "time" not in saved.written:
        raise cannot(
            "A rule that does not know its columns", "Fit a Sessionizer with it as population."
        )
    parts = table.split(".") if isinstance(table, str) else list(table)
    if not (0 < len(parts) <= 3 and all(parts)):
        raise InputError(f"table is {table!r}. Give a name, such as events or shop.events.")

    query = Query(saved, dialect, order)
    start, number = _labels(query)
    whole_row = query.dialect.whole_row
    source, kept, steps = (
        "_jaxclem_table AS _jaxclem_input",
        f"{whole_row} AS _jaxclem_row" if whole_row else "*",
        [],
    )
    for at, step in enumerate(query.steps):
        added = ", ".join(f"{expression} AS {name}" for name, expression in step.items())
        steps.append(f"_jaxclem_step_{at} AS (SELECT {kept}, {added} FROM {source})")
        source, kept = f"_jaxclem_step_{at}", "*"
    columns = query.dialect.columns.format(", ".join(name for step in query.steps for name in step))
    ours = f"{start} AS episode_start, {number} AS episode_number"
    text = f"WITH {', '.join(steps)} SELECT {columns}, {ours} FROM {source}"

    stood_for = {stand_in: own for own, stand_in in query.quoted.items()}

    def quoted(node: Any) -> Any:
        if isinstance(node, exp.Table) and node.name == "_jaxclem_table":
            names = [exp.to_identifier(part, quoted=True) for part in parts[::-1]]
            return exp.Table(
                **dict(zip(("this", "db", "catalog"), names, strict=False)),
                alias=node.args["alias"],
            )
        if isinstance(node, exp.Column) and node.name in stood_for:
            is_name, own = stood_for[node.name]
            return (
                exp.Column(this=exp.to_identifier(own, quoted=True))
                if is_name
                else exp.Literal.string(own)
            )
        return node

    return sqlglot.parse_one(text, dialect).transform(quoted).sql(dialect, pretty=True)
