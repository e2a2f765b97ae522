"""A taught rule's log odds in SQL: the same features as in `features.py`, by the same names."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jaxclem.data.clock import DAY
from jaxclem.data.reading.kinds import NO_KIND, OTHER
from jaxclem.sessions.features import FARTHEST, GAP, NEARBY, Term, spelled

if TYPE_CHECKING:
    from jaxclem.sessions.sql import Query
    from jaxclem.sessions.teaching import Taught

Features = dict[str, Callable[[], str]]  # each is made only if a term needs it


def _real(value: float) -> str:
    """With an exponent, so that it is a float and no decimal."""
    return f"({value:.16e})"


def _of_gaps(query: "Query", taught: "Taught") -> Features:
    days = f"GREATEST({query.gap} / {_real(DAY)}, {_real(taught.tick / 3)})"
    clipped = (
        f"LEAST(GREATEST(LN({days} / {_real(taught.days)}), {_real(-FARTHEST)}), {_real(FARTHEST)})"
    )
    gap = query.add(f"CASE WHEN {query.gap} IS NOT NULL THEN {clipped} END")
    frame = f"ROWS BETWEEN {NEARBY} PRECEDING AND {NEARBY} FOLLOWING"
    near = f"OVER ({query.of_events} ORDER BY {query.place} {frame})"

    def mean(value: str) -> str:
        return query.add(f"AVG({value}) OVER ({query.of_events})")

    return {
        GAP: lambda: gap,
        "the previous gap": partial(query.previous, gap),
        "the next gap": partial(query.previous, gap, -1),
        "the gaps nearby": lambda: query.add(
            f"(SUM({gap}) {near} - {gap}) / GREATEST(COUNT({gap}) {near} - 1, 1)"
        ),
        "the user's typical gap": partial(mean, gap),
        "the spread of the user's gaps": lambda: query.add(
            f"SQRT(GREATEST({mean(f'{gap} * {gap}')} - {mean(gap)} * {mean(gap)}, 0))"
        ),
    }


def _with_previous(query: "Query", name: str, value: Callable[[], str]) -> Features:
    def change() -> str:
        now, before = value(), query.previous(value())
        no, yes = query.literal("no"), query.literal("yes")
        return query.add(
            f"CASE WHEN {now} = {before} THEN {no} WHEN {now} <> {before} THEN {yes} END"
        )

    return {
        name: value,
        f"the previous {name.removeprefix('the ')}": lambda: query.previous(value()),
        f"a change of {name.removeprefix('the ')}": change,
    }


def _of_kinds(query: "Query", taught: "Taught") -> Features:
    def kind() -> str:
        codes = query.saved.rule.kinds.codes
        label = f"COALESCE({query.kind}, {query.literal(NO_KIND)})"
        cases = (
            f"WHEN {query.is_in(label, spellings)} THEN {query.literal(shown)}"
            for code, shown in enumerate(taught.kinds)
            if (spellings := [name for name in codes if codes[name] == code])
        )
        unseen = taught.kinds[codes.get(OTHER, -1)]
        return query.add(f"CASE {' '.join(cases)} ELSE {query.literal(unseen)} END")

    return _with_previous(query, "the kind", kind) | {
        "the pair of kinds": lambda: query.add(
            f"{query.previous(kind())} || {query.literal(' → ')} || {kind()}"
        ),
        "the kind before the previous": lambda: query.previous(kind(), 2),
        "the next kind": lambda: query.previous(kind(), -1),
    }


def _effect(query: "Query", term: Term, weights: list[float], value: str) -> str:
    if term.levels:
        # An engine spells a number or a truth value in its own way.
        plain = set(map(spelled, term.levels))
        texts = sorted({*term.levels, *plain, *(f"{own}.0" for own in plain), "true", "false"})
        spellings = defaultdict(list)
        for text, at in zip(texts, term.positions(texts), strict=True):
            spellings[at].append(text)
        cases = [
            f"WHEN {query.is_in(value, spellings[at])} THEN {_real(weights[at])}"
            for at in range(len(term.levels))
        ]
        return f"CASE {' '.join(cases)} ELSE {_real(weights[-1])} END"
    slopes = np.diff(weights[:-1]) / np.diff(term.knots)
    pieces = (
        f" + {_real(slope)} * (LEAST(GREATEST({value}, {_real(low)}), {_real(high)}) - "
        f"{_real(low)})"
        for slope, low, high in zip(slopes, term.knots, term.knots[1:], strict=False)
    )
    line = _real(weights[0]) + "".join(pieces)
    return f"CASE WHEN {value} IS NULL THEN {_real(weights[-1])} ELSE {line} END"


def log_odds_sql(query: "Query", taught: "Taught") -> str:
    features = _of_gaps(query, taught) | _of_kinds(query, taught)

    def number(name: str) -> str:
        return query.add(f"CAST({query.value(name)} AS {query.dialect.real})")

    for name, numeric in taught.columns.items():
        features |= _with_previous(
            query, repr(name), partial(number if numeric else query.value, name)
        )
    effects = (
        query.add(_effect(query, term, weights, features[term.name]()))
        for term, weights in zip(taught.terms, taught.weights, strict=True)
    )
    return query.add(" + ".join(effects))
