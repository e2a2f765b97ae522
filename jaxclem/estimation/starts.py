"""Starting values, from cutting each history wherever a gap is long."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxclem.estimation.mstep import Tally, closed_forms
from jaxclem.events.histories import Histories
from jaxclem.model.spec import Model

_SECOND, _MINUTE, _HOUR = 1 / 86400, 1 / 1440, 1 / 24
# The longest gap within an episode, before an original and before a repost. The kinds have their
# own rates, so their optima can lie at different scales.
DEFAULT_CUTS = (
    (30 * _MINUTE, 30 * _MINUTE),
    (5 * _SECOND, 10 * _MINUTE),
    (10 * _MINUTE, 5 * _SECOND),
    (6 * _HOUR, 6 * _HOUR),
)
_SLOW_GAP = 1.5  # days
_LONGEST_START = 3.0  # mean counts; longer first guesses only drive the cap on age up
_HOURS = 24


def cuts_for(model: Model, count: int | None) -> np.ndarray:
    """The default cuts, then as many more as asked for, spread evenly over log time."""
    if count is None:
        # With a component for threads and priors on the rates, there is little to choose between.
        count = 1 if model.threads and model.priors else len(DEFAULT_CUTS)
    golden = np.arange(count)[:, None] * np.array([0.7548776662, 0.5698402910]) + 0.5
    varied = _SECOND * (12 * _HOUR / _SECOND) ** (golden % 1)
    return np.concatenate([DEFAULT_CUTS, varied])[:count]


def _pace(histories: Histories) -> np.ndarray:
    """The cuts suit people who post; far busier or quieter logs get them scaled."""
    mean_gap = histories.days / np.maximum(histories.counts, 1)
    return mean_gap / np.clip(mean_gap, _HOUR, 2.0)


def slow_branches(histories: Histories, model: Model) -> list[Callable[[np.ndarray], np.ndarray]]:
    """Starts at which a few offspring of one kind come very late. No cut leads to such optima."""
    layout = model.layout

    def slowed(kind: str, free: np.ndarray) -> np.ndarray:
        values = layout.natural(free)
        for name, least, most in (
            ("alpha", 0.05, 0.95),
            ("gamma", 0.08, np.inf),
            ("mu1", 0.01, np.inf),
            ("mu0", 0.01, np.inf),
        ):
            if name in layout.slices:
                values[:, layout.index(name)] = np.clip(values[:, layout.index(name)], least, most)
        values[:, layout.index(f"mu{kind}")] = 0.12
        values[:, layout.index(f"rho{kind}")] = 1 / (_SLOW_GAP * _pace(histories))
        return layout.free(values)

    return [] if model.priors else [partial(slowed, kind) for kind in model.kinds]


def starting_points(
    histories: Histories, model: Model, cuts: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Free parameters as (history, start, parameter)."""
    layout, owner, gaps = model.layout, histories.owner, histories.gaps
    pace = _pace(histories)
    switch = histories.kind != np.roll(histories.kind, 1)
    slot = 2 * owner + (histories.kind == 0)
    hour = owner * _HOURS + (histories.wall() % 1 * _HOURS).astype(int) % _HOURS

    def by_kind(values: np.ndarray) -> np.ndarray:
        return np.bincount(slot, values, 2 * len(histories)).reshape(-1, 2)

    points = np.tile(layout.centre, (len(histories), len(cuts), 1))
    for index, cut in enumerate(cuts):
        limit = np.maximum(pace[:, None] * cut, 1.5 * histories.resolution)
        inside = (gaps <= limit.ravel()[slot]) & ~histories.pinned
        lengths = np.where(inside, np.maximum(gaps, histories.shortest_gap), 0.0)
        # Half an observation of everything keeps each start off the boundary.
        counts = (by_kind(which) + 0.5 for which in (~inside, inside & ~switch, inside & switch))
        forms = closed_forms(Tally._make([*counts, by_kind(lengths) + limit / 3]))
        for p in (p for p in layout.parameters if p.name in forms):
            value = np.divide(*forms[p.name])
            value = value if p.name.startswith("rho") else np.minimum(value, _LONGEST_START)
            points[:, index, layout.slices[p.name].start] = p.link.free(value)
        parents = np.bincount(hour, ~inside, _HOURS * len(histories)).reshape(-1, _HOURS)
        points[:, index, layout.slices["beta"]] = _rough_hazard(model, parents, histories.days)
    return np.clip(points, bounds[0], bounds[1])


def _rough_hazard(model: Model, parents: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Coefficients that follow the log of a smoothed histogram of the parents' hours."""
    smooth = sum(np.roll(parents, lag, 1) * (3 - abs(lag)) / 9 for lag in range(-2, 3))
    log_rate = np.log((smooth + 0.02 * parents.mean(1, keepdims=True) + 1e-3) * _HOURS)
    design, flat = model.shape.design((np.arange(_HOURS) + 0.5) / _HOURS), model.shape.flat
    solve = np.linalg.solve(design.T @ design + 0.01 * np.eye(len(flat)), design.T)
    level = log_rate.mean(1, keepdims=True)
    # einsum, unlike BLAS, rounds each history the same way whatever else is in the batch.
    shape = np.einsum("hg,bg->hb", log_rate - level, solve)
    return shape + (level - np.log(days)[:, None]) * flat
