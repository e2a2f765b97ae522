"""A rival's intensity is linear in features: a daily basis, then kernels of past events.

Past events excite from two sources. With two kinds these are the kinds. With more, each kind has
its own pair: the other kinds, and itself.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.interpolate import BSpline

from jaxclem.data.histories import Histories, decayed_sums, ranges
from jaxclem.errors import check_choice, check_number
from jaxclem.model.hazards import Constant, Hazard, Spline

VARIANTS = ("strong", "stationary", "daily", "poisson")
TIME_SCALES = tuple(seconds / 86400 for seconds in (1, 10, 60, 600, 3600, 6 * 3600))
KERNEL_KNOTS = np.linspace(0, 0.03, 4)  # the paper's: cubic, with two inner knots
SPLINE_KERNELS = BSpline(np.pad(KERNEL_KNOTS, 3, mode="edge"), np.eye(6), 3)


class RivalPrior(NamedTuple):
    """Normal on log weights. `experiments.priors` tunes it just as it does the flexible model's."""

    # Typical branching ratios by (kind, source kind, time scale), reposts first.
    branching: tuple[float, ...] = (
        *(0.002, 0.036, 0.043, 0.028, 0.107, 0.088),
        *(0.00056, 0.0011, 0.005, 0.009, 0.042, 0.008),
        *(0.001, 0.002, 0.011, 0.049, 0.097, 0.065),
        *(0.032, 0.0015, 0.016, 0.021, 0.11, 0.071),
    )
    spread: float = 0.96
    source_spread: float = 0.37
    level: float = 0.89
    shared_shape: float = 3.4
    own_shape: float = 0.33
    shape_hours: float = 4.5
    roughness: float = 0.2


@dataclass(frozen=True)
class Rival:
    variant: str = "strong"
    time_scales: tuple[float, ...] = TIME_SCALES  # days; of the strong rival's exponentials
    prior: RivalPrior = RivalPrior()
    penalty: float = 1.0  # the prior's weight
    kinds: int = 2
    weekday: bool = False  # the day of the week scales the baseline

    def __post_init__(self) -> None:
        check_choice("variant", self.variant, VARIANTS)
        check_number("penalty", self.penalty)
        for scale in self.time_scales:
            check_number("A time scale", scale)

    @property
    def least_squares(self) -> bool:
        return self.variant in ("stationary", "daily")

    @cached_property
    def baseline(self) -> Hazard:
        return {"stationary": Constant(1), "daily": Spline(10)}.get(self.variant, Spline(24))

    @property
    def kernels(self) -> int:
        """For each kind of source."""
        return 6 if self.least_squares else len(self.time_scales) * (self.variant == "strong")

    def sources(self, history: Histories) -> list[tuple[np.ndarray, Histories]]:
        """Groups of kinds, each with the history whose kinds are that group's sources."""
        if self.kinds == 2:
            return [(np.arange(2), history)]
        indicators = [(history.kind == kind).astype(np.int8) for kind in range(self.kinds)]
        return [(np.array([at]), replace(history, kind=kind)) for at, kind in enumerate(indicators)]

    def split(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The baseline's weights, and the kernels' as (…, source kind, kernel)."""
        knots = self.baseline.knots
        return weights[..., :knots], weights[..., knots:].reshape(
            *weights.shape[:-1], 2, self.kernels
        )

    def by_source(self, weights: np.ndarray) -> np.ndarray:
        """The kernels' weights as (kind, source kind, kernel)."""
        kernels = self.split(weights)[1]
        same = np.eye(self.kinds, dtype=bool)[..., None]
        return kernels if self.kinds == 2 else np.where(same, kernels[:, 1:], kernels[:, :1])


def _exponentials(
    rival: Rival, history: Histories, time: np.ndarray, past: np.ndarray
) -> np.ndarray:
    """Σ exp(-age / scale) over the first `past` events, as (time, source kind, scale)."""
    rates = 1 / np.array(rival.time_scales[: rival.kernels])
    pulses = np.eye(2)[:, np.append(0, history.kind)] * (np.arange(len(history.time) + 1) > 0)
    events = np.append(0.0, history.time)
    sums = (
        decayed_sums(pulses[:, None], np.exp(-np.outer(rates, np.diff(events, prepend=0.0))))
        if rates.size
        else np.zeros((2, 0, len(events)))
    )
    return np.moveaxis(sums[..., past] * np.exp(-np.outer(rates, time - events[past])), -1, 0)


def _splines(history: Histories, time: np.ndarray, past: np.ndarray) -> np.ndarray:
    first = np.minimum(np.searchsorted(history.time, time - KERNEL_KNOTS[-1], "right"), past)
    sums = np.zeros((6, 2 * len(time)))
    # A few million pairs at a time, since a dense log has very many within reach.
    for part in np.split(
        np.arange(len(time)), np.flatnonzero(np.diff(np.cumsum(past - first) >> 21)) + 1
    ):
        source = ranges(first[part], (past - first)[part])
        target = np.repeat(part, (past - first)[part])
        values = SPLINE_KERNELS(time[target] - history.time[source])
        sums += [
            np.bincount(2 * target + history.kind[source], column, 2 * len(time))
            for column in values.T
        ]
    return sums.T.reshape(len(time), 2, 6)


def weekdays(history: Histories, time: np.ndarray) -> np.ndarray:
    return history.spans[0].wall(time).astype(int) % 7


def baseline_basis(
    rival: Rival, history: Histories, time: np.ndarray, week: np.ndarray | None
) -> np.ndarray:
    """(spline, time). `week` has the factors of Monday to Sunday."""
    basis = rival.baseline.basis(history.spans[0].wall(time))
    return basis if week is None else basis * week[weekdays(history, time)]


def features(
    rival: Rival, history: Histories, time: np.ndarray | None = None, week: np.ndarray | None = None
) -> np.ndarray:
    """(time, feature) for one history; at its own events unless `time` is given."""
    past = np.arange(len(history.time)) if time is None else np.searchsorted(history.time, time)
    time = history.time if time is None else time
    if rival.least_squares:
        excited = _splines(history, time, past)
    else:
        excited = _exponentials(rival, history, time, past) / rival.time_scales[: rival.kernels]
    return np.column_stack(
        [
            baseline_basis(rival, history, time, week).T,
            excited.reshape(len(time), 2 * rival.kernels),
        ]
    )


def quadrature(rival: Rival, history: Histories) -> tuple[np.ndarray, np.ndarray]:
    """Gauss nodes and weights between all points where a polynomial feature changes its piece."""
    span = history.spans[0]
    knots = rival.baseline.knots
    changes = np.concatenate([[0.0], span.jumps[0], [span.days]])
    breaks = [
        changes,
        (history.time[:, None] + (KERNEL_KNOTS if rival.least_squares else 0.0)).ravel(),
    ]
    for start, end, clock in zip(changes, changes[1:], span.wall(changes), strict=False):
        breaks.append(np.arange(start + -clock % (1 / knots), end, 1 / knots))
    edges = np.unique(np.minimum(np.concatenate(breaks), span.days))
    nodes, weights = leggauss(4 if rival.least_squares else 2)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def wait_integrals(rival: Rival, history: Histories, week: np.ndarray | None = None) -> np.ndarray:
    """(wait, feature): integrals up to each event, then to the end. Not for spline kernels."""
    time, weight = quadrature(rival, history)
    wait = np.searchsorted(history.time, time)
    count = len(history.time) + 1
    daily = [
        np.bincount(wait, weight * column, count)
        for column in baseline_basis(rival, history, time, week)
    ]
    starts = np.append(0.0, history.time)
    lengths = np.diff(starts, append=history.days[0])[:, None, None]
    spent = _exponentials(rival, history, starts, np.arange(count)) * -np.expm1(
        -lengths / rival.time_scales[: rival.kernels]
    )
    return np.column_stack([*daily, spent.reshape(count, 2 * rival.kernels)])


def rescaled_waits(
    rival: Rival, weights: np.ndarray, history: Histories, week: np.ndarray | None = None
) -> np.ndarray:
    """The total intensity's integral up to each event, then to the end."""
    total = np.zeros(len(history.time) + 1)
    for kinds, sources in rival.sources(history):
        if rival.least_squares:
            time, weight = quadrature(rival, history)
            intensity = np.maximum(features(rival, sources, time) @ weights[kinds].T, 0.0).sum(1)
            total += np.bincount(
                np.searchsorted(history.time, time), weight * intensity, len(total)
            )
        else:
            total += wait_integrals(rival, sources, week) @ weights[kinds].sum(0)
    return total


def intensities(
    rival: Rival, weights: np.ndarray, history: Histories, week: np.ndarray | None = None
) -> np.ndarray:
    """At each event, of its own kind. `weights` is (kind, feature)."""
    intensity = np.zeros(len(history.time))
    for kinds, sources in rival.sources(history):
        in_group = np.isin(history.kind, kinds)
        intensity[in_group] = (features(rival, sources, week=week) * weights[history.kind]).sum(1)[
            in_group
        ]
    return np.maximum(intensity, 0.0)


def log_likelihood(
    rival: Rival,
    weights: np.ndarray,
    history: Histories,
    given: Histories | None = None,
    week: np.ndarray | None = None,
) -> float:
    """`given` is an earlier part of the history, to condition on."""
    known = 0 if given is None else len(given.time)
    waited = rescaled_waits(rival, weights, history, week).sum()
    if given is not None:
        waited -= rescaled_waits(rival, weights, given, week).sum()
    with np.errstate(divide="ignore"):
        return float(np.log(intensities(rival, weights, history, week))[known:].sum() - waited)
