"""Whether two fits differ: a score test at their joint optimum, ranked among shuffles of the days.

Two halves of one real account often settle on different optima, so their estimates cannot be
compared. At one optimum for both, each day has a score. If the two histories share their
parameters, it should not matter to which of them a day belongs.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float, Int

from jaxclem.data.histories import Histories
from jaxclem.engine.tiles import Jobs
from jaxclem.errors import InputError, check_choice, warn
from jaxclem.estimation import reported, sandwich
from jaxclem.estimation.flags import Flag, find_flags, is_interior, snapped, unfolded
from jaxclem.estimation.hessian import derivatives
from jaxclem.estimation.objective import Objective
from jaxclem.estimation.search import search
from jaxclem.fitting.result import Result
from jaxclem.model.blocks import build_blocks, window_index
from jaxclem.model.layout import Layout
from jaxclem.model.parameters import Role
from jaxclem.sessions.hazard import Tuning
from jaxclem.wording import number

_SHUFFLES = 1999
_FEWEST_DAYS = 14  # in both spans together; with fewer, equal parts of them are shuffled
_PARTS = 30
_FEWEST_AS_LARGE = 10  # shuffles, below which a rank is too coarse for a p-value


class Difference(NamedTuple):
    """A test that two fits of separate events have the same parameters."""

    statistic: float  # the χ² that has this p-value
    degrees_of_freedom: int
    p_value: float
    table: pd.DataFrame  # each parameter's two estimates, z and p-value
    left_out: list[str]  # fixed, unidentified or on a boundary

    def __repr__(self) -> str:
        head = (
            f"χ² = {number(self.statistic)} on {self.degrees_of_freedom} degrees of freedom, p = "
            f"{self.p_value:.3g}"
        )
        lines = [head, self.table.to_string(float_format=number)]
        if self.left_out:
            lines.append(f"Left out, as flagged: {', '.join(self.left_out)}")
        return "\n".join(lines)


class _Test(NamedTuple):
    tested: Int[np.ndarray, "position"]
    p_value: float
    z: Float[np.ndarray, "position"]


class _Days(NamedTuple):
    """The days that hold events, at the joint optimum."""

    influence: Float[np.ndarray, "day position"]  # on the estimates
    events: Int[np.ndarray, "day"]
    history: Int[np.ndarray, "day"]
    covariance: Float[np.ndarray, "position position"]  # the model's own


def difference(first: Result, second: Result, parameters: str | Sequence[str] | None) -> Difference:
    if first.model != second.model:
        raise InputError(
            f"The fits have different models, {first.model} and {second.model}. Refit one."
        )
    layout = first.model.layout
    asked = _positions(layout, parameters)
    joint = asked[asked < layout.joint]
    if first.subjects.has_events and second.subjects.has_events:
        test = _score_test(first, second, joint)
    else:
        warn(
            "A fit does not hold its events, so the estimates are compared by their errors, which "
            "finds differences too often. Fit these events with fit or fit_many."
        )
        test = None
    tested, p_value, z = test or _wald_test(first, second, joint)
    values = [reported.values(fit.config, fit.estimates)[0, tested] for fit in (first, second)]
    table = pd.DataFrame(
        {
            "first": values[0],
            "second": values[1],
            "z": z,
            "p_value": 2 * scipy.special.ndtr(-abs(z)),
        },
        index=[layout.names[at] for at in tested],
    )
    degrees = _degrees(layout, tested)
    left_out = [layout.names[at] for at in asked if at not in tested]
    return Difference(
        float(scipy.special.chdtri(degrees, p_value)), degrees, p_value, table, left_out
    )


def _positions(layout: Layout, parameters: str | Sequence[str] | None) -> np.ndarray:
    if parameters is None:
        roles = (Role.OPENING, Role.COUNT, Role.RATE)
        parameters = [p.name for p in layout.parameters if p.role in roles]
    elif isinstance(parameters, str):
        parameters = list(layout.slices) if parameters == "all" else [parameters]
    chosen = np.zeros(layout.size, bool)
    for name in parameters:
        check_choice("parameters", name, {**layout.slices, **dict.fromkeys(layout.names)})
        chosen[layout.slices.get(name) or layout.index(name)] = True
    return np.flatnonzero(chosen)


def _degrees(layout: Layout, tested: np.ndarray) -> int:
    """Shares sum to one, so each set of them has one degree of freedom fewer."""
    whole = [np.isin(np.arange(d.start, d.stop), tested).all() for d in layout.distributions]
    return len(tested) - int(sum(whole))


def _score_test(first: Result, second: Result, asked: np.ndarray) -> _Test | None:
    """Return None if the joint optimum leaves nothing to test."""
    # The longer history brings the prior, so that the order of the two makes no difference.
    swapped = second.subjects.n_events[0] > first.subjects.n_events[0]
    days = _days_at_joint_optimum(*((second, first) if swapped else (first, second)))
    if not (tested := asked[days.covariance.diagonal()[asked] > 0]).size:
        return None
    influence = days.influence[:, tested]
    covariance = days.covariance[np.ix_(tested, tested)] + influence.T @ influence

    shuffled = np.tile(days.history, (1 + _SHUFFLES, 1))
    shuffled[1:] = np.random.default_rng(0).permuted(shuffled[1:], axis=1)
    share = (shuffled @ days.events / days.events.sum())[:, None]
    change = (shuffled - share) @ influence / np.sqrt(share * (1 - share))
    overall = (change @ np.linalg.pinv(covariance, 1e-12, hermitian=True) * change).sum(1)
    ways = scipy.special.comb(len(days.history), days.history.sum())
    p_values = np.maximum(_ranked(np.column_stack([overall, change**2])), 1 / ways)
    sign = np.sign(change[0]) * (-1 if swapped else 1)
    return _Test(tested, float(p_values[0]), -sign * scipy.special.ndtri(p_values[1:] / 2))


def _ranked(statistics: Float[np.ndarray, "shuffle statistic"]) -> np.ndarray:
    """Return the first row's p-values. Far out, a gamma law stands in for the other rows."""
    observed, others = statistics[0], statistics[1:]
    as_large = (statistics >= observed * (1 - 1e-9)).sum(0)
    scale = np.maximum(others.var(0) / np.maximum(others.mean(0), 1e-300), 1e-300)
    tail = scipy.special.gammaincc(others.mean(0) / scale, observed / scale)
    rank = as_large / len(statistics)
    return np.where(as_large < _FEWEST_AS_LARGE, np.minimum(tail, rank), rank)


def _days_at_joint_optimum(longer: Result, shorter: Result) -> _Days:
    config, prior, model = longer.config, longer.prior, longer.model
    both = Histories.join([_divided_alike(longer, shorter), _divided_alike(shorter, longer)])
    blocks = build_blocks(both, model, config.window)
    # No episode runs from one history into the next, so their blocks may count as one history's.
    as_one = blocks._replace(first=blocks.first[:1], lengths=blocks.lengths.sum(keepdims=True))
    starts = model.layout.off_boundary(np.vstack([longer.estimates.free, shorter.estimates.free]))
    finest = replace(both.take(0), resolution=both.resolution.min(keepdims=True))
    optimum = search(Objective(model, as_one, prior), finest, config, starts[None])
    free = snapped(model.layout, optimum.free, both.counts.sum(keepdims=True))
    free = unfolded(model.layout, free)

    found = derivatives(model, as_one, Jobs(np.arange(1), free, optimum.cap))
    flags = find_flags(config, prior, free, optimum.bounds, found.information)
    information = found.information
    if prior.is_population:
        information = sandwich.positive_part(information)
    [bread] = sandwich.inverse_information(model.layout, prior, information, flags)
    firsts = _first_events_of_days(both)
    scores = np.add.reduceat(found.scores, blocks.events[firsts])
    return _Days(scores @ bread, np.diff(firsts, append=len(both.time)), both.owner[firsts], bread)


def _divided_alike(result: Result, other: Result) -> Histories:
    """Two cut-offs that were found would pass for a change, so both give way to one midway.

    The model weighs the gaps near it, if it did so in either fit.
    """
    histories, rule = result.events, result.rule
    if not rule:
        return histories
    starts = histories.pinned | (histories.added_log_odds > 0)
    if histories.probability is not None:
        starts = rule.starts(histories.probability)
    log_odds = np.where(starts, np.inf, -np.inf)
    if rule.scale and other.rule and other.rule.scale and not rule.taught:
        ratio = histories.gaps / np.sqrt(rule.gap.days * other.rule.gap.days)
        weighs = result.model.uses_rule and (rule.leaves_doubt or other.rule.leaves_doubt)
        reach = Tuning().reach if weighs else 1.0
        by_gap = np.select([ratio > reach, ratio > 1 / reach], [np.inf, 0.0], -np.inf)
        log_odds = np.where(starts == (histories.gaps > rule.gap.days), by_gap, log_odds)
    return histories.unlabelled().with_log_odds(log_odds)


def _first_events_of_days(histories: Histories) -> np.ndarray:
    days = histories.observed_days.sum()
    day = window_index(histories.time, 1.0 if days >= _FEWEST_DAYS else days / _PARTS)
    return np.flatnonzero(histories.is_first | (np.diff(day, prepend=-1) != 0))


def _wald_test(first: Result, second: Result, asked: np.ndarray) -> _Test:
    """Compare the two estimates by their errors, which needs no events."""
    layout = first.model.layout
    fits = (first.estimates, second.estimates)
    flags = np.array([fit.flags[0, : layout.joint] for fit in fits])
    # One estimate on a boundary can still be told from another that is well inside.
    on_boundary = layout.mirrored[: layout.joint] & (flags == Flag.BOUNDARY)
    usable = (is_interior(flags) | on_boundary).all(0)
    covariance = fits[0].covariance[0] + fits[1].covariance[0]
    covariance += np.diag(covariance.diagonal() * on_boundary.any(0))
    if not (tested := asked[(usable & (covariance.diagonal() > 0))[asked]]).size:
        raise InputError("These parameters have no standard errors in the fits. Choose others.")
    change = (fits[1].free - fits[0].free)[0, tested]
    covariance = covariance[np.ix_(tested, tested)]
    statistic = change @ np.linalg.pinv(covariance, 1e-12, hermitian=True) @ change
    p_value = scipy.special.chdtrc(_degrees(layout, tested), statistic)
    return _Test(tested, float(p_value), change / np.sqrt(covariance.diagonal()))
