"""`compare`: models ranked by how well they predict events that they have not seen."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclem.arguments import Duration, Events, Moment, MomentByUser, ZoneByUser
from jaxclem.data.clock import Span, parse_moment
from jaxclem.data.histories import Histories, Subjects
from jaxclem.data.reading.read import read
from jaxclem.data.selection import Scope, Selection, select
from jaxclem.data.spans import shows_days
from jaxclem.errors import InputError, check_choice, check_count
from jaxclem.estimation.config import Config
from jaxclem.estimation.estimates import Estimates
from jaxclem.fitting.cautions import warn_of_clock
from jaxclem.fitting.cohort import fit_dataset
from jaxclem.fitting.dataset import Dataset
from jaxclem.fitting.preparation import configure, with_knots
from jaxclem.model.choices import resolved
from jaxclem.model.spec import Model, check_model
from jaxclem.prediction.hawkes import Rival, log_likelihood
from jaxclem.prediction.hawkes_fitting import fit_rival
from jaxclem.prediction.scoring import score_histories

# The paper's model gets weak priors here: an estimate on a boundary would score minus infinity.
MODELS: dict[str, Model | Rival] = {
    "paper": Model(priors=True),
    "flexible": Model.flexible(),
    "predictive": Model.predictive(),
    "hawkes": Rival("strong", weekday=True),
    "hawkes_daily": Rival("daily"),
    "hawkes_stationary": Rival("stationary"),
    "poisson": Rival("poisson"),
}
_USUAL = [name for name in MODELS if name != "predictive"]


class Cases(NamedTuple):
    """Each history is fitted on its `past`, and scored on the rest of `whole`."""

    whole: Histories
    past: Histories
    labels: pd.DataFrame


class Comparison(NamedTuple):
    table: pd.DataFrame  # a row for each model, the best first
    scores: pd.DataFrame  # a row for each case: held-out log likelihood per event, by model

    def __repr__(self) -> str:
        head = (
            f"Held-out log likelihood per event (time in days), over {len(self.scores):,} case(s)"
        )
        return f"{head}\n{self.table.to_string(index=False, float_format='{:.3f}'.format)}"


def _cases(whole: Histories, cuts: list[float], labels: pd.DataFrame, min_events: int) -> Cases:
    whole = whole.untied()
    shared: dict[Span, Span] = {}
    spans = [
        shared.setdefault(s := replace(span, end=cut), s)
        for span, cut in zip(whole.spans, cuts, strict=True)
    ]
    days = np.array([span.days for span in spans])
    past = replace(whole.keep(whole.time < days[whole.owner]), spans=spans)
    labels = labels.assign(n_train=past.counts, n_test=whole.counts - past.counts)
    usable = np.flatnonzero(labels[["n_train", "n_test"]].min(axis=1) >= min_events)
    if not usable.size:
        raise InputError(
            f"No user has {min_events} events on both sides of a split. Lower min_events "
            "(--min-events)."
        )
    return Cases(whole.take(usable), past.take(usable), labels.iloc[usable].reset_index(drop=True))


def split_cases(selection: Selection, split: Moment, min_events: int) -> Cases:
    spans = selection.histories.spans
    if isinstance(split, float) and 0 < split < 1:
        cuts = [
            span.raw(np.round(split * span.days) if span.days >= 8 else split * span.days).item()
            for span in spans
        ]
    else:
        cuts = [parse_moment("split", split, span.clock) for span in spans]
    return _cases(
        selection.histories,
        cuts,
        pd.DataFrame({"user": selection.subjects.users, "period": None}),
        min_events,
    )


def period_cases(selection: Selection, min_events: int) -> Cases:
    """Each period predicts the next."""
    histories = selection.histories
    users = np.array(selection.subjects.users, object)
    first = np.flatnonzero(users[1:] == users[:-1])
    if not first.size:
        raise InputError("There is only one period, so none to predict. Choose a shorter one.")
    pairs = histories.take(np.column_stack([first, first + 1]).ravel())
    shift = np.column_stack([0 * first, pairs.days[::2]]).ravel()[pairs.owner]
    spans = [
        replace(a, end=b.end) for a, b in zip(pairs.spans[::2], pairs.spans[1::2], strict=True)
    ]
    whole = replace(
        pairs,
        time=pairs.time + shift,
        counts=pairs.counts.reshape(-1, 2).sum(1),
        spans=spans,
        resolution=pairs.resolution[::2],
    )
    labels = pd.DataFrame(
        {"user": users[first], "period": [selection.subjects.periods[at + 1] for at in first]}
    )
    return _cases(whole, [span.end for span in pairs.spans[::2]], labels, min_events)


def fit_past(
    model: Model, cases: Cases, one_kind: bool, kinds: Sequence[str], pool: bool | None
) -> tuple[Model, Estimates]:
    model = replace(model, censored=False)  # rivals give densities of the recorded times
    model = resolved(model, one_kind, kinds, shows_days(cases.past.days, cases.past.counts), "fit")
    subjects = Subjects.of(cases.past, cases.labels["user"])
    config = with_knots(configure(Config(), model, 2, pool), subjects)
    return config.model, fit_dataset(Dataset.in_memory(subjects, config), config).estimates


def held_out(
    model: Model | Rival,
    cases: Cases,
    one_kind: bool = False,
    kinds: Sequence[str] = (),
    pool: bool | None = None,
) -> np.ndarray:
    """The log likelihood of each case's later events given its earlier ones, per event."""
    if isinstance(model, Rival):
        model = replace(model, kinds=max(len(kinds), 2))
        weights, weeks = fit_rival(model, cases.past, one_kind)
        total = np.array(
            [
                log_likelihood(model, weights[at], cases.whole.take(at), cases.past.take(at), week)
                for at, week in enumerate(weeks)
            ]
        )
    else:
        model, estimates = fit_past(model, cases, one_kind, kinds, pool)
        free = np.where(estimates.fitted[:, None], estimates.free, model.layout.centre)
        whole, past = (score_histories(model, free, part, unfinished=True) for part in cases[:2])
        total = np.where(estimates.fitted, whole - past, np.nan)
    return total / cases.labels["n_test"].to_numpy()


def _ranking(scores: pd.DataFrame) -> pd.DataFrame:
    usable = scores.fillna(-np.inf)
    columns = {
        "mean": usable.mean(),
        "median": usable.quantile(0.5, interpolation="nearest"),
        "best_in": usable.eq(usable.max(axis=1), axis=0).mean(),
    }
    if "hawkes" in scores:
        columns["beats_hawkes"] = (
            usable.gt(usable["hawkes"], axis=0).mean().where(scores.columns != "hawkes")
        )
    table = pd.DataFrame({**columns, "impossible": np.isinf(usable).mean()})
    return table.sort_values(["mean", "median"], ascending=False).rename_axis("model").reset_index()


def compare(
    events: Events,
    *,
    models: Sequence[str] | Mapping[str, Model | str] | None = None,
    split: Moment = 0.5,
    period: str | float | None = None,
    min_events: int = 30,
    start: MomentByUser | None = None,
    end: MomentByUser | None = None,
    tz: ZoneByUser | None = None,
    resolution: float | None = None,
    merge_within: Duration | None = None,
    pool: bool | None = None,
) -> Comparison:
    """Rank models by held-out log likelihood per event.

    All are scored on the same times, with ties moved a third of the resolution apart, and all
    know the training events when they predict.

    Args:
        models: some of "paper", "flexible", "hawkes", "hawkes_daily", "hawkes_stationary" and
            "poisson", which are the default, and "predictive"; or a dict from your own names to
            those or to a `Model`.
        split: the share of the span to fit on, or the time at which to cut it.
        period: in place of one split, let each period predict the next.
        min_events: needed on each side of a split.
        pool: pool the episode models over the cases, on their training events alone.
        events, start, end, tz, resolution, merge_within: as for `fit_many`.
    """
    check_count("min_events", min_events, least=0)
    named = (
        dict(models)
        if isinstance(models, Mapping)
        else {name: name for name in ([models] if isinstance(models, str) else models or _USUAL)}
    )
    for model in named.values():
        check_choice("models", model, MODELS) if isinstance(model, str) else check_model(model)
    log = read(events, keep_strays=True).log
    selection = select(log, Scope(tz, start, end, period, resolution, merge_within))
    warn_of_clock(log, tz, Model())
    cases = (
        split_cases(selection, split, max(min_events, 2))
        if period is None
        else period_cases(selection, max(min_events, 2))
    )
    scores = pd.DataFrame(
        {
            name: held_out(
                MODELS[model] if isinstance(model, str) else model,
                cases,
                log.one_kind,
                log.kinds,
                pool,
            )
            for name, model in named.items()
        }
    )
    return Comparison(_ranking(scores), pd.concat([cases.labels, scores], axis=1))
