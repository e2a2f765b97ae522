"""What may mark a start: the gaps around an event, the kinds, and the user's own columns."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxclem.errors import InputError
from jaxclem.sessions.timeline import Timeline

GAP = "the gap"
FARTHEST = 8.0  # natural logs from the cut-off, beyond which gaps are all alike
_GAP_KNOTS = (-FARTHEST, -4, -2.5, -1.5, -0.8, -0.3, 0.3, 0.8, 1.5, 2.5, 4, FARTHEST)
NEARBY = 5  # gaps on each side, that give the pace of the moment
_MOST_LEVELS = 400  # of one feature; rarer ones count as unseen
_FEW_VALUES = 12  # numbers with no more distinct values than this are codes

_SAME = 1e-9  # the relative difference that rounding explains
_CLOSEST_KNOTS = 1e-3  # as a share of their range
_MOSTLY = 0.5

Feature: TypeAlias = np.ndarray | pd.Categorical  # NaN where it is missing


class Term(NamedTuple):
    """A feature's part in the log odds: linear between `knots`, or a value for each of `levels`.

    There is one more weight, for a missing value or an unseen level.
    """

    name: str
    knots: Sequence[float] = ()
    levels: Sequence[str] = ()
    coverage: float = 1.0  # the share of values in teaching whose level had been seen twice before

    @property
    def size(self) -> int:
        return len(self.knots) + len(self.levels) + 1

    def positions(self, values: Sequence[str]) -> list[int]:
        """Return each value's level, or -1. Formats spell one value differently, as 007 and 7."""
        exact = {level: at for at, level in enumerate(self.levels)}
        alike = {spelled(level): at for level, at in reversed(exact.items())}
        return [exact.get(value, alike.get(spelled(value), -1)) for value in values]

    def mostly_unseen(self, feature: Feature) -> bool:
        if not isinstance(feature, pd.Categorical):
            return False
        present = feature.codes[feature.codes >= 0]
        unseen = np.array(self.positions(feature.categories))[present] < 0
        # A column of many rare values, such as ids, was mostly unseen in teaching too.
        return unseen.sum() > _MOSTLY * len(present) and self.coverage > _MOSTLY

    def design(self, feature: Feature) -> list[tuple[np.ndarray, np.ndarray]]:
        """Pairs of a weight's position and its factor, for each event."""
        if isinstance(feature, pd.Categorical):
            at = np.append(self.positions(feature.categories), -1)
            return [(at[feature.codes] % self.size, np.ones(len(feature)))]
        missing = np.isnan(feature)
        place = np.interp(np.nan_to_num(feature), self.knots, np.arange(len(self.knots)))
        left = np.minimum(place.astype(int), len(self.knots) - 2)
        right = np.where(missing, 0.0, place - left)
        return [(np.where(missing, self.size - 1, left), 1 - right), (left + 1, right)]

    def effect(self, feature: Feature, weights: np.ndarray) -> np.ndarray:
        if isinstance(feature, pd.Categorical):
            return weights[self.design(feature)[0][0]]
        return np.where(
            np.isnan(feature), weights[-1], np.interp(feature, self.knots, weights[:-1])
        )


def spelled(value: str) -> str:
    """Return the one spelling of a number or a truth value; other text stays as it is."""
    if (truth := {"true": "1", "false": "0"}.get(value.lower())) is not None:
        return truth
    if number := re.fullmatch(r"\+?(-?)0*(\d+)(?:\.0*|(\.\d*[1-9])0*)?", value):
        return f"{float(value):.15g}" if number[3] else number[1] + number[2]
    return value


def term_for(name: str, feature: Feature) -> Term | None:
    """From the known events' values; None if they do not vary."""
    if name == GAP:
        return Term(name, _GAP_KNOTS)
    if isinstance(feature, pd.Categorical):
        counts = pd.Series(np.bincount(feature.codes.astype(int) + 1)[1:])
        counts = counts[counts > 1].rename(feature.categories.__getitem__).sort_index()
        common = counts.sort_values(ascending=False, kind="stable")[:_MOST_LEVELS]
        varies = len(common) and common.iloc[0] < len(feature)
        coverage = float((common - 2).sum() / max(np.count_nonzero(feature.codes >= 0), 1))
        return Term(name, levels=tuple(common.index), coverage=coverage) if varies else None
    values = feature[~np.isnan(feature)]
    knots = np.unique(
        np.quantile(values, [0.001, 0.15, 0.5, 0.85, 0.999]) if len(values) else values
    )
    if len(knots) < 2 or np.ptp(knots) <= _SAME * np.abs(knots).max():
        return None
    # The penalty on a curve's slope between knots that all but coincide has no finite precision.
    knots = knots[np.diff(knots, prepend=-np.inf) > _CLOSEST_KNOTS * np.ptp(knots)]
    return Term(name, tuple(map(float, knots)))


def _numbers(column: pd.Series) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float)
    else:
        text = pd.Categorical(column)
        values = np.append(pd.to_numeric(text.categories, errors="coerce"), np.nan)[text.codes]
    return np.where(np.isfinite(values), values, np.nan)


def _levels(column: pd.Series) -> pd.Categorical:
    values = pd.Categorical(column)
    if pd.api.types.is_numeric_dtype(column):
        return values.rename_categories([f"{number:.17g}" for number in values.categories])
    return values


def numeric_columns(evidence: pd.DataFrame | None) -> dict[str, bool]:
    """For each column, whether it holds quantities rather than categories."""
    is_numeric = {}
    for name, column in ({} if evidence is None else evidence).items():
        values = pd.Series(_numbers(column))
        is_numeric[name] = bool(
            values.count() >= 0.99 * column.count() and values.nunique() > _FEW_VALUES
        )
    return is_numeric


def _shifted(feature: Feature, by: int, timeline: Timeline) -> Feature:
    """The value `by` events earlier in the same user's events."""
    outside = np.roll(timeline.owner, by) != timeline.owner
    outside[:by] |= by > 0
    outside[len(outside) + min(by, 0) :] = True
    if isinstance(feature, pd.Categorical):
        codes = np.where(outside, -1, np.roll(feature.codes, by))
        return pd.Categorical.from_codes(codes, dtype=feature.dtype, validate=False)
    return np.where(outside, np.nan, np.roll(feature, by))


def _with_previous(name: str, feature: Feature, timeline: Timeline) -> dict[str, Feature]:
    previous = _shifted(feature, 1, timeline)
    changed = np.where(pd.isna(feature) | pd.isna(previous), -1, feature != previous)
    return {
        name: feature,
        f"the previous {name.removeprefix('the ')}": previous,
        f"a change of {name.removeprefix('the ')}": pd.Categorical.from_codes(
            changed, ["no", "yes"]
        ),
    }


def _of_gaps(timeline: Timeline, log_gap: np.ndarray) -> dict[str, Feature]:
    later = ~timeline.is_first
    owner = timeline.owner
    gap = np.clip(log_gap, -FARTHEST, FARTHEST) * later
    count = np.maximum(timeline.counts - 1, 1)
    mean = timeline.total(gap) / count
    spread = np.sqrt(np.maximum(timeline.total(gap * gap) / count - mean**2, 0))
    index = np.arange(len(gap))
    sums = np.append(0, np.cumsum(gap))
    low = np.maximum(index - NEARBY, timeline.firsts[owner] + 1)
    high = np.minimum(index + NEARBY + 1, (timeline.firsts + timeline.counts)[owner])
    nearby = (sums[high] - sums[low] - gap) / np.maximum(high - low - 1, 1)
    gap = np.where(later, gap, np.nan)
    return {
        GAP: gap,
        "the previous gap": _shifted(gap, 1, timeline),
        "the next gap": _shifted(gap, -1, timeline),
        "the gaps nearby": nearby,
        "the user's typical gap": mean[owner],
        "the spread of the user's gaps": spread[owner],
    }


def features(
    timeline: Timeline, log_gap: np.ndarray, kinds: Sequence[str], columns: dict[str, bool]
) -> Iterator[tuple[str, Feature]]:
    """Yield each feature, by name.

    `log_gap` is relative to the cut-off, `kinds` are the labels of the codes, and `columns` is as
    `numeric_columns` gives it.
    """
    yield from _of_gaps(timeline, log_gap).items()
    if kinds and timeline.kind is not None:
        kind = pd.Categorical.from_codes(timeline.kind, kinds)
        yield from _with_previous("the kind", kind, timeline).items()
        pair = np.roll(timeline.kind, 1).astype(int) * len(kinds) + timeline.kind
        pairs = pd.Index([f"{a} → {b}" for a in kinds for b in kinds])
        yield "the pair of kinds", pd.Categorical.from_codes(pair, pairs)
        yield "the kind before the previous", _shifted(kind, 2, timeline)
        yield "the next kind", _shifted(kind, -1, timeline)
    for name, numeric in columns.items():
        if timeline.columns is None or name not in timeline.columns:
            raise InputError(f"The rule was taught with the column {name!r}. Add it.")
        column = timeline.columns[name]
        feature = _numbers(column) if numeric else _levels(column)
        yield from _with_previous(repr(name), feature, timeline).items()
