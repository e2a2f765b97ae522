"""What may mark a start: the gaps around an event, the kinds, and the user's own columns."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxclem.data.histories import Histories
from jaxclem.errors import InputError

GAP = "the gap"
_FARTHEST = 8.0  # natural logs from the cut-off, beyond which gaps are all alike
_GAP_KNOTS = (-_FARTHEST, -4, -2.5, -1.5, -0.8, -0.3, 0.3, 0.8, 1.5, 2.5, 4, _FARTHEST)
_NEARBY = 5  # gaps on each side, that give the pace of the moment
_MOST_LEVELS = 400  # of one feature; rarer ones count as unseen
_FEW_VALUES = 12  # numbers with no more distinct values than this are codes

Feature: TypeAlias = np.ndarray | pd.Categorical  # NaN where it is missing


class Term(NamedTuple):
    """A feature's part in the log odds: linear between `knots`, or a value for each of `levels`.

    There is one more weight, for a missing value or an unseen level.
    """

    name: str
    knots: Sequence[float] = ()
    levels: Sequence[str] = ()

    @property
    def size(self) -> int:
        return len(self.knots) + len(self.levels) + 1

    def design(self, feature: Feature) -> list[tuple[np.ndarray, np.ndarray]]:
        """Pairs of a weight's position and its factor, for each event."""
        if isinstance(feature, pd.Categorical):
            at = np.append(pd.Index(self.levels).get_indexer(feature.categories), -1)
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


def term_for(name: str, feature: Feature) -> Term | None:
    """From the known events' values; None if they do not vary."""
    if name == GAP:
        return Term(name, _GAP_KNOTS)
    if isinstance(feature, pd.Categorical):
        counts = pd.Series(np.bincount(feature.codes.astype(int) + 1)[1:])
        counts = counts[counts > 1].rename(feature.categories.__getitem__).sort_index()
        common = counts.sort_values(ascending=False, kind="stable")[:_MOST_LEVELS]
        varies = len(common) and common.iloc[0] < len(feature)
        return Term(name, levels=tuple(common.index)) if varies else None
    values = feature[~np.isnan(feature)]
    knots = np.unique(
        np.quantile(values, [0.001, 0.15, 0.5, 0.85, 0.999]) if len(values) else values
    )
    return Term(name, tuple(map(float, knots))) if len(knots) > 1 else None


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


def _shifted(feature: Feature, by: int, histories: Histories) -> Feature:
    """The value `by` events earlier in the same history."""
    outside = np.roll(histories.owner, by) != histories.owner
    outside[:by] |= by > 0
    outside[len(outside) + min(by, 0) :] = True
    if isinstance(feature, pd.Categorical):
        codes = np.where(outside, -1, np.roll(feature.codes, by))
        return pd.Categorical.from_codes(codes, dtype=feature.dtype, validate=False)
    return np.where(outside, np.nan, np.roll(feature, by))


def _with_previous(name: str, feature: Feature, histories: Histories) -> dict[str, Feature]:
    previous = _shifted(feature, 1, histories)
    changed = np.where(pd.isna(feature) | pd.isna(previous), -1, feature != previous)
    return {
        name: feature,
        f"the previous {name.removeprefix('the ')}": previous,
        f"a change of {name.removeprefix('the ')}": pd.Categorical.from_codes(
            changed, ["no", "yes"]
        ),
    }


def log_gaps(histories: Histories, cutoff: float) -> np.ndarray:
    """The log of each gap over the cut-off; infinite for a history's first event."""
    shortest = np.maximum(histories.shortest_gap, 1e-16)[histories.owner]
    return np.log(np.maximum(histories.gaps, shortest) / cutoff)


def _of_gaps(histories: Histories, cutoff: float) -> dict[str, Feature]:
    later = ~histories.is_first
    owner = histories.owner
    gap = np.clip(log_gaps(histories, cutoff), -_FARTHEST, _FARTHEST) * later
    count = np.maximum(histories.counts - 1, 1)
    mean = histories.total(gap) / count
    spread = np.sqrt(np.maximum(histories.total(gap * gap) / count - mean**2, 0))
    index = np.arange(len(gap))
    sums = np.append(0, np.cumsum(gap))
    low = np.maximum(index - _NEARBY, histories.firsts[owner] + 1)
    high = np.minimum(index + _NEARBY + 1, (histories.firsts + histories.counts)[owner])
    nearby = (sums[high] - sums[low] - gap) / np.maximum(high - low - 1, 1)
    gap = np.where(later, gap, np.nan)
    return {
        GAP: gap,
        "the previous gap": _shifted(gap, 1, histories),
        "the next gap": _shifted(gap, -1, histories),
        "the gaps nearby": nearby,
        "the user's typical gap": mean[owner],
        "the spread of the user's gaps": spread[owner],
    }


def features(
    histories: Histories, cutoff: float, kinds: Sequence[str], columns: dict[str, bool]
) -> Iterator[tuple[str, Feature]]:
    """`kinds` are the labels of the codes, and `columns` is as `numeric_columns` gives it."""
    yield from _of_gaps(histories, cutoff).items()
    if kinds:
        kind = pd.Categorical.from_codes(histories.kind, kinds)
        yield from _with_previous("the kind", kind, histories).items()
        pair = np.roll(histories.kind, 1).astype(int) * len(kinds) + histories.kind
        pairs = pd.Index([f"{a} → {b}" for a in kinds for b in kinds])
        yield "the pair of kinds", pd.Categorical.from_codes(pair, pairs)
        yield "the kind before the previous", _shifted(kind, 2, histories)
        yield "the next kind", _shifted(kind, -1, histories)
    for name, numeric in columns.items():
        if histories.evidence is None or name not in histories.evidence:
            raise InputError(f"The population was taught with the column {name!r}. Add it.")
        column = histories.evidence[name]
        feature = _numbers(column) if numeric else _levels(column)
        yield from _with_previous(repr(name), feature, histories).items()
