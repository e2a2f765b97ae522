"""Log likelihoods of other data."""

import numpy as np

from jaxclem.arguments import Window
from jaxclem.data.histories import Histories
from jaxclem.estimation.posterior import posterior_at
from jaxclem.model.blocks import build_blocks, chosen_window
from jaxclem.model.spec import Model
from jaxclem.prediction.outlook import log_unfinished


def score_histories(
    model: Model,
    free: np.ndarray,
    histories: Histories,
    window: Window | None = None,
    unfinished: bool = False,
) -> np.ndarray:
    """`free` has a row for each history."""
    window = chosen_window(window, histories.days.max())
    total = posterior_at(model, free, build_blocks(histories, model, window)).log_likelihood
    if model.axis.count == 1:
        total[histories.total(histories.kind == 0) > 0] = -np.inf
    if unfinished:
        total = total + np.where(
            np.isfinite(total), log_unfinished(model, free, histories, window), 0.0
        )
    return total
