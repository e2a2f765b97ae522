"""Deciding every "auto" in the options. A cohort shares one answer, and so its columns."""

from dataclasses import replace

import numpy as np

from jaxclem.data.histories import Histories
from jaxclem.errors import InputError
from jaxclem.estimation.config import Options, chosen_window
from jaxclem.fitting.batch import fit_histories
from jaxclem.model.spec import Model

KNOT_CHOICES = (4, 5, 7, 9, 12, 16)
_SAMPLE = 256  # histories that choose the knots for a cohort


def model_for(model: Model, one_kind: bool, kinds: tuple[str, ...], reposts: bool) -> Model:
    """`kinds` are the data's labels."""
    if model.one_kind and reposts:
        raise InputError(
            "The model has one kind, but the events have more, such as reposts. Leave one_kind "
            "out, or the kinds."
        )
    if model.kinds and tuple(model.kinds) != kinds:
        raise InputError(f"The model has the kinds {', '.join(model.kinds)}. Pass events of those.")
    return model.for_kinds(one_kind, kinds)


def settled(options: Options, histories: Histories, least: int) -> Options:
    window = chosen_window(options.window, float(np.median(histories.days)))
    chosen_window(window, histories.days.max())
    options, candidates = replace(options, window=window), options.model.with_knots(KNOT_CHOICES)
    eligible = np.flatnonzero(histories.counts >= max(least, 2))
    if len(candidates) == 1 or not eligible.size:
        return replace(options, model=options.model.with_knots([7])[0])
    sample, scores = histories.take(eligible[:: -(-len(eligible) // _SAMPLE)]), []
    for model in candidates:
        found = fit_histories(sample, replace(options, model=model))
        scores.append(np.nansum(-2 * found.log_likelihood + np.log(sample.counts) * found.degrees))
        if len(scores) > np.argmin(scores) + 3:
            break
    return replace(options, model=candidates[np.argmin(scores)])
