"""The paper's checks of a fit (B.3 and C)."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxclem.arguments import Seed
from jaxclem.data.histories import Histories
from jaxclem.data.log import USUAL_KINDS
from jaxclem.estimation.config import Config
from jaxclem.estimation.posterior import posterior_at
from jaxclem.inference.envelopes import Envelopes, envelopes
from jaxclem.inference.intervals import scores_at
from jaxclem.model.blocks import build_blocks
from jaxclem.model.parameters import Role
from jaxclem.model.spec import Model
from jaxclem.prediction import outlook
from jaxclem.prediction.simulation import replicas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Z = 1.959963984540054
_TYPICAL_GAPS = 128  # whose laws are averaged, as they may differ by time of day


class GoodnessOfFit(NamedTuple):
    """A small `p_value` says that the model does not reproduce the gaps between events."""

    p_value: float
    envelopes: dict[str, pd.DataFrame]  # "all", "original", "repost"; or each label of many
    laws: dict[str, pd.DataFrame]  # "F1" and "F0" for offspring, "F2" for parents' rescaled waits

    def plot(self, axes: "Sequence[Axes] | np.ndarray | None" = None) -> np.ndarray:
        """One panel for each envelope, then one for each law."""
        from jaxclem.plots import checks

        return checks.goodness_of_fit(self, axes)

    def __repr__(self) -> str:
        verdict = "rejected" if self.p_value <= 0.05 else "not rejected"
        return f"<Goodness of fit: p = {self.p_value:.3g}, {verdict} at the 5% level>"


def _envelopes(
    model: Model, free: np.ndarray, histories: Histories, simulations: int, seed: Seed
) -> Iterator[Envelopes]:
    layout = model.layout
    # The parameters that shape the gaps most: each kind's counts and rates, and the hazard's level.
    owners = np.array([p.name for p in layout.entries])
    shaping = [1.0 * (owners == p.name) for p in layout.parameters if p.shapes_gaps]
    level = np.zeros(layout.size)
    level[layout.having(Role.HAZARD)] = model.parts.waits.shape.flat

    def simulate(which: np.ndarray, copies: int, rng: np.random.Generator) -> Histories:
        return replicas(model, free[which], histories.take(which), copies, rng)

    def scores_of(which: np.ndarray, scored: Histories) -> np.ndarray:
        return (
            scores_at(scored.unlabelled(), Config(model), free[which])
            @ np.vstack([*shaping, level]).T
        )

    return envelopes(histories, model.axis.size, simulate, simulations, seed, scores_of)


def p_values(
    model: Model, free: np.ndarray, histories: Histories, simulations: int, seed: Seed
) -> np.ndarray:
    batches = _envelopes(model, free, histories, simulations, seed)
    return np.concatenate([batch.p_value for batch in batches])


def _weighted_distribution(
    values: np.ndarray, weight: np.ndarray, grid: np.ndarray, expected: np.ndarray
) -> pd.DataFrame:
    """With a pointwise 95% band that takes the gaps as independent."""
    cell = np.searchsorted(grid, values)
    share, squares = (
        np.bincount(cell, w, len(grid) + 1).cumsum()
        for w in (weight / weight.sum(), (weight / weight.sum()) ** 2)
    )
    observed = share[:-1]
    below = squares[:-1]
    above = squares[-1] - squares[:-1]
    reach = _Z * np.sqrt(np.maximum(below * (1 - observed) ** 2 + above * observed**2, 0.0))
    lower, upper = np.clip([observed - reach, observed + reach], 0, 1)
    return pd.DataFrame(
        {"gap": grid, "observed": observed, "lower": lower, "upper": upper, "model": expected}
    )


def _laws(
    model: Model, free: np.ndarray, history: Histories, window: float | None, grid: np.ndarray
) -> dict[str, pd.DataFrame]:
    blocks = build_blocks(history, model, window)
    parent = blocks.at_events(posterior_at(model, free, blocks).parent)
    laws = {}
    for kind in model.axis.codes:
        weight = (1 - parent) * (history.kind == kind) * ~history.is_first
        if weight.sum() < 0.5:
            continue
        typical = np.searchsorted(
            np.cumsum(weight), (np.arange(_TYPICAL_GAPS) + 0.5) / _TYPICAL_GAPS * weight.sum()
        )
        previous = np.repeat(typical - 1, len(grid))
        tails = outlook.offspring_terms(
            model,
            np.repeat(free, len(previous), 0),
            history.kind[previous],
            np.tile(grid, _TYPICAL_GAPS),
            history.wall()[previous],
        )
        expected = -np.expm1(tails[1][:, kind]).reshape(-1, len(grid)).mean(0)
        laws[f"F_{model.axis.labels[kind]}" if model.axis.labels else f"F{kind}"] = (
            _weighted_distribution(history.gaps, weight, grid, expected)
        )
    rescaled = outlook.parent_terms(model, free, blocks)[0]
    unit = np.linspace(0, 6, 61)
    waits = -outlook.wait_terms(model, np.repeat(free, len(rescaled), 0), rescaled)[0]
    return {**laws, "F2": _weighted_distribution(waits, parent, unit, -np.expm1(-unit))}


def goodness_of_fit(
    model: Model,
    free: np.ndarray,
    history: Histories,
    window: float | None,
    simulations: int,
    seed: Seed,
    labels: Sequence[str],
) -> GoodnessOfFit:
    compared = next(_envelopes(model, free, history, simulations, seed))
    tables = compared.tables(model.axis.labels)
    laws = _laws(model, free, history, window, compared.gaps[0])
    return titled(GoodnessOfFit(float(compared.p_value[0]), tables, laws), history, labels)


def titled(checks: GoodnessOfFit, history: Histories, labels: Sequence[str]) -> GoodnessOfFit:
    """With a title in each table that is to be drawn: those of the commonest kinds."""
    many = len(labels) > 2
    common = np.argsort(-np.bincount(history.kind, minlength=len(labels)), kind="stable")[:2]
    titles = {"all": "All gaps", "F2": "Parents' waits"}
    for kind in common:
        titles.setdefault(
            labels[kind] if many else USUAL_KINDS[kind], f"Gaps before {labels[kind]}"
        )
        titles[f"F_{labels[kind]}" if many else f"F{kind}"] = f"Offspring: {labels[kind]}"
    for name, table in (*checks.envelopes.items(), *checks.laws.items()):
        table.attrs["title"] = titles.get(name)
    return checks
